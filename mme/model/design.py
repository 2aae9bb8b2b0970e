"""The general mixed model, as matrices: y = Xβ + Σ Zu + e, with Var u = K ⊗ G₀ and Var e = R₀/weight a record.

An observation is one trait of one record. Observations are sorted by record, then by trait.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.io.tables import Table
from mme.kernels import Codes, Mask, Matrix, Sparse, Vector, kernel
from mme.linalg.products import compact, parts
from mme.model.coding import Block, TermCoder
from mme.model.parameters import Covariance, Parameters
from mme.model.residual import Residual
from mme.relationship.structures import Structure


@dataclass(frozen=True)
class FixedEffects:
    """One trait's X, with a column for every level, and so seldom of full rank."""

    blocks: list[Block]  # over the trait's observations
    names: pl.DataFrame  # term and level of each column
    preference: Codes  # the columns, in the order in which to keep them
    coders: list[TermCoder] = field(default_factory=list)  # of the terms, where they come from a formula
    rest: Sparse = None  # columns after the blocks, of a user's matrix
    reference: Mask | None = None  # the first levels, which R's contrasts leave out
    recode: Callable[[Table], tuple[Sparse, Mask]] | None = None  # another table's rows of X, and which are complete

    def matrix(self, rows: int, blocks: list[Block] | None = None) -> Sparse:
        x = incidence_matrix(self.blocks if blocks is None else blocks, rows)
        return x if self.rest is None else compact(sp.hstack([x, self.rest]))


@dataclass(frozen=True)
class RandomTerm:
    covariance: Covariance
    levels: pl.Series
    structure: Structure
    z: Sparse  # (observations, levels × slots), a level's slots side by side
    columns: tuple[str, ...] = ()  # of the records, that name the level
    genetic: bool = False
    incidence: Callable[[Table], list[Block]] | None = None  # each slot's levels and covariate in another table

    @property
    def name(self) -> str:
        return self.covariance.term

    @property
    def width(self) -> int:
        return len(self.covariance)

    def level_times(self, values: Matrix) -> Matrix:
        """Return (K ⊗ I) values, for (levels × slots, m) values."""
        return self.structure.times(values.reshape(self.structure.size, -1)).reshape(values.shape)

    def level_solve(self, values: Matrix) -> Matrix:
        """Return (K⁻¹ ⊗ I) values."""
        return self.structure.inverse_times(values.reshape(self.structure.size, -1)).reshape(values.shape)

    def slot_times(self, matrix: Matrix, values: Matrix) -> Matrix:
        """Return (I ⊗ matrix) values, for (levels × slots, m) values."""
        if self.width == 1:
            return values * matrix[0, 0]
        by_level = values.reshape(self.structure.size, self.width, -1)
        return np.einsum("ab,lbm->lam", matrix, by_level, optimize=True).reshape(values.shape)


@dataclass(frozen=True)
class Design:
    traits: tuple[str, ...]
    y: Vector  # (observations,)
    record: Codes  # (observations,) the row of the user's table
    trait: Codes  # (observations,)
    height: int  # of the user's table
    fixed: list[FixedEffects]  # of each trait
    terms: list[RandomTerm]
    residual: Residual

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters([term.covariance for term in self.terms] + self.residual.covariances)

    @property
    def records_used(self) -> int:
        return self.residual.records

    def rows_of(self, trait: int) -> Codes | slice:
        return slice(None) if len(self.traits) == 1 else np.flatnonzero(self.trait == trait)

    @cached_property
    def fixed_slices(self) -> list[slice]:
        """Each trait's columns of X."""
        return list(starmap(slice, pairwise(accumulate((len(x.names) for x in self.fixed), initial=0))))

    def fixed_matrix(self) -> Sparse:
        """Return X, with all its columns."""
        return self.by_record(
            [x.matrix(rows) for x, rows in zip(self.fixed, np.bincount(self.trait).tolist(), strict=True)]
        )

    def by_record(self, matrices: Sequence[Sparse]) -> Sparse:
        """Join a matrix for each trait into one with a row for each observation."""
        if len(matrices) == 1:
            return matrices[0]
        return compact(sp.block_diag(matrices))[np.argsort(np.argsort(self.trait, kind="stable"))]

    @cached_property
    def fixed_names(self) -> pl.DataFrame:
        """The term, level and trait of every column of X."""
        return pl.concat(x.names.with_columns(trait=pl.lit(t)) for t, x in zip(self.traits, self.fixed, strict=True))


def incidence_matrix(blocks: Sequence[Block], rows: int, interleaved: bool = False) -> Sparse:
    """Return blocks as CSR: one after the other, or with their columns of each level side by side."""
    count = np.full(rows, sum(block.codes is None for block in blocks), np.int32)
    for block in blocks:
        if block.codes is not None:
            count += block.codes >= 0
    indptr = np.zeros(rows + 1, np.int32 if rows * len(blocks) < 2**31 else np.int64)
    np.cumsum(count, out=indptr[1:])
    indices, values, free, start = np.empty(indptr[-1], indptr.dtype), np.empty(indptr[-1]), indptr[:-1].copy(), 0
    for i, block in enumerate(blocks):
        first, step = (i, len(blocks)) if interleaved else (start, 1)
        codes = np.empty(0, np.int32) if block.codes is None else np.require(block.codes, np.int32, "CW")
        weights = np.empty(0) if block.values is None else np.require(block.values, float, "CW")
        _append(codes, weights, first, step, free, indices, values)
        start += block.size
    return sp.csr_array((values, indices, indptr), (rows, start))


def level_blocks(z: Sparse, width: int, precision: Sparse) -> Matrix:
    """Return (levels, width, width): the diagonal blocks of Z'R⁻¹Z."""
    return _level_blocks(*parts(z), *parts(precision), z.shape[1] // width, width)


@kernel
def _level_blocks(
    indptr: Codes, indices: Codes, z: Vector, r_indptr: Codes, r_indices: Codes, r: Vector, levels: int, width: int
) -> Matrix:
    blocks = np.zeros((levels * width, width))
    for row in range(len(r_indptr) - 1):
        for a in range(indptr[row], indptr[row + 1]):
            first = indices[a] if width == 1 else indices[a] - indices[a] % width
            for pair in range(r_indptr[row], r_indptr[row + 1]):
                for b in range(indptr[r_indices[pair]], indptr[r_indices[pair] + 1]):
                    if 0 <= indices[b] - first < width:
                        blocks[indices[a], indices[b] - first] += z[a] * r[pair] * z[b]
    return blocks.reshape(levels, width, width)


@kernel
def _append(codes: Codes, weights: Vector, first: int, step: int, free: Codes, indices: Codes, values: Vector) -> None:
    for row in range(len(free)):
        code = codes[row] if len(codes) else 0
        if code >= 0:
            indices[free[row]], values[free[row]] = first + code * step, weights[row] if len(weights) else 1.0
            free[row] += 1
