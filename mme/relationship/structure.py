"""The covariance K among the levels of a random term, behind one protocol."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.errors import ModelError, NotPositiveDefiniteError
from mme.io.pedigree.parentage import renumbered
from mme.linalg.cholesky import Cholesky
from mme.relationship.pedigree import lineage


class Structure(Protocol):
    size: int

    @property
    def draws(self) -> int:
        """The columns of the root F."""

    @property
    def inverse(self) -> Sparse:
        """K⁻¹ in CSR."""

    @property
    def logdet(self) -> float: ...

    @property
    def diagonal(self) -> Vector: ...

    @property
    def inverse_diagonal(self) -> Vector: ...

    def times(self, values: Matrix) -> Matrix:
        """Return K values, for (size, m) values."""

    def inverse_times(self, values: Matrix) -> Matrix: ...

    def root_times(self, values: Matrix) -> Matrix:
        """Return F values, for a fixed F with F F' = K."""


class Independent:
    """K = I."""

    logdet = 0.0

    def __init__(self, size: int) -> None:
        self.size = self.draws = size

    @cached_property
    def inverse(self) -> Sparse:
        return sp.eye_array(self.size, format="csr")

    @property
    def diagonal(self) -> Vector:
        return np.ones(self.size)

    inverse_diagonal = diagonal

    def times(self, values: Matrix) -> Matrix:
        return values

    inverse_times = root_times = times


class Additive:
    """The numerator relationship matrix A = (I - P)⁻¹ D (I - P)⁻ᵀ of a pedigree with parents first."""

    def __init__(
        self, sire: Codes, dam: Codes, mendelian: Vector, excess: Vector, share: float, groups: int = 0
    ) -> None:
        self.groups = groups  # how many of the first levels are genetic groups
        self.size, self.draws, self.sire, self.dam, self.share = len(sire), len(sire), sire, dam, share
        self.mendelian, self.excess = mendelian, excess  # the diagonal less 1: F, and what random groups add

    @classmethod
    def of(cls, sire: Codes, dam: Codes, inbreeding: Vector, share: float = 0.5) -> "Additive":
        return cls(sire, dam, lineage.mendelian_variance(sire, dam, share, inbreeding), inbreeding, share)

    @property
    def has_group_parent(self) -> Mask:
        """Which animals have a random group for a parent. Unlike an animal, it takes nothing off their d."""
        outbred = lineage.mendelian_variance(self.sire, self.dam, self.share, np.zeros(self.size))
        return self.mendelian > outbred + 1e-9

    def subset(self, kept: Mask) -> "Additive":
        """Return the block of some animals, among which are all their ancestors."""
        place = np.cumsum(kept, dtype=np.int32) - 1
        sire, dam = (renumbered(codes[kept], place) for codes in (self.sire, self.dam))
        return Additive(sire, dam, self.mendelian[kept], self.excess[kept], self.share, int(kept[: self.groups].sum()))

    @cached_property
    def inverse(self) -> Sparse:
        members = np.column_stack([self.sire, self.dam, np.arange(self.size, dtype=np.int32)])
        known = members >= 0
        indptr = np.append(0, np.cumsum(known.sum(axis=1))).astype(np.int32)
        weights = np.broadcast_to([-0.5, -self.share, 1.0], members.shape)[known]
        deviation = sp.csr_array((weights, members[known], indptr), (self.size, self.size))
        weighted = sp.csr_array((weights / np.repeat(self.mendelian, np.diff(indptr)), deviation.indices, indptr))
        return sp.csr_array(deviation.T) @ weighted

    @cached_property
    def logdet(self) -> float:
        return float(np.log(self.mendelian).sum())

    @property
    def diagonal(self) -> Vector:
        return 1 + self.excess

    @property
    def inverse_diagonal(self) -> Vector:
        return lineage.inverse_diagonal(self.sire, self.dam, self.share, self.mendelian)

    def times(self, values: Matrix) -> Matrix:
        values = np.array(values, order="C")
        lineage.gather_up(self.sire, self.dam, self.share, values)
        lineage.pass_down(self.sire, self.dam, self.share, self.mendelian, values)
        return values

    def inverse_times(self, values: Matrix) -> Matrix:
        return lineage.inverse_times(self.sire, self.dam, self.share, self.mendelian, np.ascontiguousarray(values))

    def root_times(self, values: Matrix) -> Matrix:
        values = np.array(values, order="C")
        lineage.pass_down(self.sire, self.dam, self.share, np.sqrt(self.mendelian), values)
        return values


class GivenInverse:
    """A user's K⁻¹, which is factored for the products with K."""

    def __init__(self, inverse: Sparse, name: str) -> None:
        inverse, (self.size, self.draws) = sp.csr_array(inverse, dtype=float), inverse.shape
        if abs(inverse - inverse.T).max() > 1e-6 * abs(inverse).max():
            raise ModelError(f"The inverse covariance matrix of {name} is not symmetric. Give both of its triangles.")
        self.inverse = sp.csr_array((inverse + inverse.T) / 2)
        try:
            self._cholesky = Cholesky.of(self.inverse)
        except NotPositiveDefiniteError:
            raise ModelError(
                f"The inverse covariance matrix of {name} is not positive definite. Check how it was computed."
            ) from None
        self.logdet, self.inverse_diagonal = -self._cholesky.logdet, self.inverse.diagonal()

    @cached_property
    def diagonal(self) -> Vector:
        levels = np.arange(self.size)
        return self._cholesky.selected_inverse()[self._cholesky.locate(levels, levels)]

    @cached_property
    def _triangle(self) -> Sparse:
        return self._cholesky.triangle()

    def times(self, values: Matrix) -> Matrix:
        return self._cholesky.solve(values)

    def inverse_times(self, values: Matrix) -> Matrix:
        return self.inverse @ values

    def root_times(self, values: Matrix) -> Matrix:
        return self.times((self._triangle @ values)[self._cholesky.place])


def offspring_counts(sire: Codes, dam: Codes) -> Matrix:
    """Return (animals, 2): how many offspring each has as a sire, and as a dam."""
    counts = [np.bincount(parents + 1, minlength=len(sire) + 1)[1:] for parents in (sire, dam)]
    return np.column_stack(counts).astype(float)
