"""The genomic relationship matrix G = MM'/k, with M the dosages less 2p and k = 2Σp(1 - p) (VanRaden 2008)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg import blas, lapack

from mme.arrays import Codes, Matrix, Vector
from mme.io.genotypes.calls import Genotypes
from mme.linalg import ternary
from mme.linalg.dense import row_blocks
from mme.relationship.factored import Factored
from mme.runtime.journal import stage
from mme.runtime.memory import available_bytes
from mme.runtime.threads import all_threads

_THIN = 8  # columns, up to which a product works on the packed calls
_RANK = 1e-10  # of the largest variance


@dataclass(frozen=True, eq=False)
class Markers(Factored):
    """G by its root M/√k, which has a column for each marker. A missing call is taken as the mean."""

    genotypes: Genotypes
    frequencies: Vector  # p, of each marker's counted allele

    @property
    def size(self) -> int:
        return self.genotypes.shape[0]

    @property
    def draws(self) -> int:
        return self.genotypes.shape[1]

    @property
    def markers(self) -> "Markers":
        return self

    @cached_property
    def scale(self) -> float:
        """1/√k."""
        return float(2 * self.frequencies @ (1 - self.frequencies)) ** -0.5

    @cached_property
    def _values(self) -> Matrix:
        """(markers, 4): the root's element for each call."""
        return (np.arange(4) - 2 * self.frequencies[:, None]) * [1, 1, 1, 0] * self.scale

    def rows(self, part: slice | Codes, dtype: DTypeLike = float, markers: slice = slice(None)) -> Matrix:
        """Return some animals' rows of M/√k, at all markers or a range of them."""
        block = self.genotypes.block(part, markers, 2 * self.frequencies, dtype)
        block *= self.scale
        return block

    @cached_property
    def diagonal(self) -> Vector:
        if self.genotypes.dosages is None:
            return self.genotypes.by_animal(self._values**2)
        return np.concatenate([np.square(self.rows(part)).sum(axis=1) for part in row_blocks(self.size, self.draws)])

    def _on_calls(self, values: Matrix) -> bool:
        """Whether a product with these values is quicker on the packed calls than on unpacked blocks."""
        return self.genotypes.dosages is None and 0 < values.shape[1] <= _THIN

    def root_times(self, values: Matrix) -> Matrix:
        if not self._on_calls(values):
            return super().root_times(values)
        products = [self.genotypes.by_animal(self._values * column[:, None]) for column in values.T]
        return np.column_stack(products)

    def root_transposed(self, values: Matrix, power: int = 1) -> Matrix:
        if not self._on_calls(values):
            return super().root_transposed(values, power)
        products = [(self.genotypes.by_marker(column) * self._values**power).sum(axis=1) for column in values.T]
        return np.column_stack(products)

    @cached_property
    def _shifts(self) -> Vector | None:
        """With X the dosages less 1, kG = XX' + s1' + 1s'. Return s, if X has nothing but -1, 0 and 1."""
        genotypes = self.genotypes
        if genotypes.dosages is not None or genotypes.call_rates(np.ones(self.draws, bool)).min() < 1:
            return None
        offsets = 1 - 2 * self.frequencies  # M - X, by marker
        return genotypes.by_animal(np.outer(offsets, [-1, 0, 1, 0])) + offsets @ offsets / 2

    def relationship(self, animals: Codes | None = None) -> Matrix:
        """Return the lower triangle of G, or of its block for some animals, in Fortran's order."""
        rows = np.arange(self.size) if animals is None else animals
        total = np.zeros((len(rows),) * 2, order="F")
        if self._shifts is None:
            with all_threads():
                for part in row_blocks(self.draws, len(rows), least=2048):
                    blas.dsyrk(1.0, self.rows(rows, float, part).T, 1.0, total, True, True, overwrite_c=True)
            return total
        bits = ternary.planes(self.genotypes.calls[rows])
        shifts = self._shifts[rows]
        ternary.add_products(bits, bits, total.T, upper=True)
        for j, column in enumerate(total.T):
            column[:j] = 0
            column[j:] = (column[j:] + shifts[j:] + shifts[j]) * self.scale**2
        return total

    def across(self, blocks: Iterable[Codes], columns: Codes) -> Iterator[NDArray[np.float32]]:
        """Yield G[rows, columns] in single precision, for each block of rows."""
        calls = self.genotypes.calls
        shifts = self._shifts
        right = self.rows(columns, np.float32).T if shifts is None else ternary.planes(calls[columns])
        for rows in blocks:
            if shifts is None:
                with all_threads():
                    block = self.rows(rows, np.float32) @ right
            else:
                block = np.add.outer(shifts[rows], shifts[columns])
                ternary.add_products(ternary.planes(calls[rows]), right, block)
                block *= self.scale**2
            yield block.astype(np.float32, copy=False)


class AnimalRoot(Factored):
    """G by its pivoted Cholesky factor, which has a column for each animal that is no combination of the others."""

    def __init__(self, markers: Markers) -> None:
        self._markers = markers

    @property
    def markers(self) -> Markers:
        return self._markers

    @property
    def size(self) -> int:
        return self._markers.size

    @cached_property
    def _root(self) -> Matrix:
        with stage("genomic", f"G of {self.size:,} animals"), all_threads():
            matrix = self.markers.relationship()
            factor, order, rank, _ = lapack.dpstrf(matrix, _RANK * self.diagonal.max(), lower=True, overwrite_a=True)
            return factor[:, :rank][np.argsort(order)]

    @property
    def draws(self) -> int:
        return self._root.shape[1]

    @property
    def diagonal(self) -> Vector:
        return self.markers.diagonal

    def rows(self, part: slice) -> Matrix:
        return self._root[part]


def smaller_root(markers: Markers) -> Factored:
    """Return G by animals or by markers, whichever makes the smaller system. The second needs no dense matrix."""
    if markers.size <= markers.draws and 24 * markers.size**2 < available_bytes():
        return AnimalRoot(markers)
    return markers
