"""A₂₂, the pedigree relationships of some animals, through their ancestors alone."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.linalg.cholesky import Cholesky
from mme.linalg.ginverse import column_blocks
from mme.relationship.pedigree.lineage import gather_up, pass_down, with_ancestors
from mme.relationship.structure import Additive
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel, shares

_COLUMNS = 32


class PedigreeBlock:
    def __init__(self, additive: Additive, animals: Codes) -> None:
        kept = with_ancestors(additive.sire, additive.dam, np.bincount(animals, minlength=additive.size) > 0)
        self._pedigree, self._own = additive.subset(kept), (np.cumsum(kept) - 1)[animals]
        self.size = len(animals)

    def times(self, values: Matrix) -> Matrix:
        spread = np.zeros((self._pedigree.size, values.shape[1]))
        spread[self._own] = values
        return self._pedigree.times(spread)[self._own]

    def add_to(self, target: Matrix, share: float, rows: Codes, columns: Codes) -> None:
        """Add share·A₂₂[rows, columns] to a matrix, a few columns at a time."""
        block = PedigreeBlock(self._pedigree, self._own[np.append(rows, columns)])
        own, (rows, columns) = block._pedigree, np.split(block._own, [len(rows)])
        # On the way up only the columns' ancestors have anything to pass on.
        passing = with_ancestors(own.sire, own.dam, np.bincount(columns, minlength=own.size) > 0)
        sire, dam = (np.where(passing, parents, np.int32(-1)) for parents in (own.sire, own.dam))

        def add(mine: slice) -> None:
            work = np.empty((own.size, _COLUMNS))
            for start in range(mine.start, mine.stop, _COLUMNS):
                part = slice(start, min(start + _COLUMNS, mine.stop))
                work.fill(0)
                work[columns[part], np.arange(len(columns[part]))] = share
                gather_up(sire, dam, own.share, work)
                pass_down(own.sire, own.dam, own.share, own.mendelian, work)
                _add_rows(work, rows, target[:, part])

        in_parallel(add, shares(target.shape[1], 256) if share else ())

    @cached_property
    def diagonal(self) -> Vector:
        return self._pedigree.diagonal[self._own]

    @cached_property
    def _blocks(self) -> tuple[Sparse, Sparse, Sparse]:
        """A¹¹, A¹² and A²², where 1 is the other ancestors."""
        inverse, others = self._pedigree.inverse, np.setdiff1d(np.arange(self._pedigree.size), self._own)
        return inverse[others][:, others], inverse[others][:, self._own], inverse[self._own][:, self._own]

    @cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky.of(self._blocks[0])

    def inverse_times(self, values: Matrix) -> Matrix:
        """A₂₂⁻¹ = A²² - A²¹(A¹¹)⁻¹A¹²."""
        _, across, own = self._blocks
        return own @ values - (across.T @ self._cholesky.solve(across @ values) if across.shape[0] else 0)

    def dense_inverse(self) -> Matrix:
        result, identity = np.empty((self.size,) * 2, order="F"), sp.eye_array(self.size, format="csc")
        for part in column_blocks(self.size, self._pedigree.size):
            result[:, part] = self.inverse_times(identity[:, part].toarray())
        return result

    @property
    def rough_inverse_diagonal(self) -> Vector:
        """With A¹¹ taken as diagonal, which is enough for a preconditioner."""
        others, across, own = self._blocks
        return own.diagonal() - (1 / others.diagonal()) @ across**2

    @property
    def logdet(self) -> float:
        return self._pedigree.logdet + (self._cholesky.logdet if self._blocks[0].shape[0] else 0.0)


@kernel
def _add_rows(source: Matrix, rows: Codes, target: Matrix) -> None:
    for i in range(len(rows)):
        for k in range(target.shape[1]):
            target[i, k] += source[rows[i], k]
