"""Vectors and sparse matrices whose levels are divided among MPI ranks, a range of levels to each."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from mme.arrays import Codes, Matrix, Sparse
from mme.mpi import collectives
from mme.runtime.jit import kernel


@kernel
def add_rows(target: Matrix, rows: Codes, values: Matrix) -> None:
    """target[rows] += values, where rows may repeat."""
    for i in range(len(rows)):
        for k in range(values.shape[1]):
            target[rows[i], k] += values[i, k]


class Halo:
    """The levels that this rank reads or adds to, and the way to their owners. Arrays have a row for each level."""

    def __init__(self, wanted: Codes, cuts: Sequence[int]) -> None:
        """`wanted` is sorted, and `cuts` is where each rank's own levels start."""
        levels_here = collectives.own_part(cuts)
        self.size = len(wanted)
        self._first = levels_here.start
        self.owned = levels_here.stop - levels_here.start
        self._wanted_counts = np.diff(np.searchsorted(wanted, cuts))  # from each rank
        self._lent_counts = np.array(collectives.exchanged(self._wanted_counts.tolist()))  # to each rank
        lent = collectives.swapped(wanted.astype(np.int32), self._wanted_counts, self._lent_counts)
        self._lent = lent - np.int32(levels_here.start)

    def codes(self) -> Codes:
        """Return the wanted levels, which are not kept."""
        return self.fetch(np.arange(self._first, self._first + self.owned, dtype=np.int32))

    def summed(self, wanted: Matrix) -> Matrix:
        """Return, for this rank's own levels, the sum of all ranks' wanted rows."""
        return self.add(np.zeros((self.owned, wanted.shape[1])), wanted)

    def _plan(self, rank: int | None) -> tuple[Codes, Codes, Codes]:
        """Return the rows that this rank lends, how many to each rank, and how many it wants from each.

        With `rank`, only that rank wants any.
        """
        if rank is None:
            return self._lent, self._lent_counts, self._wanted_counts
        start = self._lent_counts[:rank].sum()
        lent = self._lent[start : start + self._lent_counts[rank]]
        lent_counts = np.where(np.arange(collectives.count()) == rank, self._lent_counts, 0)
        wanted_counts = self._wanted_counts if rank == collectives.index() else np.zeros_like(self._wanted_counts)
        return lent, lent_counts, wanted_counts

    def fetch(self, owned: np.ndarray, rank: int | None = None) -> np.ndarray:
        """Return the wanted rows, from each owner's. With `rank`, only that rank gets any."""
        lent, lent_counts, wanted_counts = self._plan(rank)
        return collectives.swapped(owned.take(lent, axis=0), lent_counts, wanted_counts)

    def add(self, owned: Matrix, wanted: Matrix, rank: int | None = None) -> Matrix:
        """Add the wanted rows to their owners'. With `rank`, only that rank's are added."""
        lent, lent_counts, wanted_counts = self._plan(rank)
        add_rows(owned, lent, collectives.swapped(wanted[: wanted_counts.sum()], wanted_counts, lent_counts))
        return owned


class DividedMatrix:
    """Z, with this rank's observations as rows. It multiplies, and its transpose gives, this rank's own unknowns."""

    def __init__(self, z: Any, cuts: Sequence[int]) -> None:
        """`z` is held by record, over the levels of all the ranks."""
        wanted = np.unique(np.concatenate(z.level_columns()))
        wanted = wanted[wanted >= 0]
        self.halo = Halo(wanted, cuts)
        self._width = z.width
        self._transposed = False
        # The same observations, with columns for the wanted levels alone.
        self.local = z.with_levels(lambda levels: np.searchsorted(wanted, levels), len(wanted))
        self.shape = (z.shape[0], self.halo.owned * z.width)
        self.nnz = z.nnz

    def with_local(self, local: Sparse) -> "DividedMatrix":
        """Return the matrix with other values in the same columns."""
        other = copy.copy(self)
        other.local = local
        return other

    @property
    def T(self) -> "DividedMatrix":
        other = copy.copy(self)
        other._transposed = not self._transposed
        return other

    def __pow__(self, power: int) -> "DividedMatrix":
        return self.with_local(self.local**power)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        if self._transposed:
            return self.summed(self.local.T @ values)
        by_level = values.reshape(self.halo.owned, self._width, *values.shape[1:])
        return self.local @ self.halo.fetch(by_level).reshape(self.local.shape[1], *values.shape[1:])

    def add_product(self, values: np.ndarray, product: np.ndarray) -> None:
        product += self @ values

    def transposed_times(self, values: np.ndarray, sums: np.ndarray) -> None:
        sums += self.T @ values

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Return, for this rank's own unknowns, the sum of all ranks' values for the columns of `local`."""
        columns = self._width * int(np.prod(values.shape[1:]))
        owned = self.halo.summed(values.reshape(self.halo.size, columns))
        return owned.reshape(self.shape[1], *values.shape[1:])


def on_first(rows: np.ndarray) -> np.ndarray:
    """Return all ranks' rows on the first rank, and none elsewhere."""
    counts = np.array(collectives.gathered(len(rows)))
    received = counts if collectives.index() == 0 else np.zeros_like(counts)
    return collectives.swapped(rows, _only_on_first(len(rows)), received)


def from_first(whole: np.ndarray, cuts: list[int]) -> np.ndarray:
    """Return this rank's range of the rows that the first rank has."""
    counts = np.diff(cuts)
    sent = counts if collectives.index() == 0 else np.zeros_like(counts)
    return collectives.swapped(whole, sent, _only_on_first(counts[collectives.index()]))


def _only_on_first(count: int) -> Codes:
    """Return a count for each rank: this one for the first, and 0 for the others."""
    return np.where(np.arange(collectives.count()) == 0, count, 0)


def local(z: Any) -> Sparse:
    """Return the sparse matrix that this process holds."""
    return z.local if isinstance(z, DividedMatrix) else z
