"""The numerator relationship matrix of a pedigree that is divided among MPI ranks."""

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.mpi import collectives
from mme.mpi.matrices import Halo
from mme.relationship.pedigree import lineage
from mme.relationship.structure import ByPrecision, Offspring, offspring_counts


class DividedAdditive(ByPrecision):
    """A, over this rank's animals. Their parents on other ranks, all earlier ones, stand before them as ghosts."""

    def __init__(self, sire: Codes, dam: Codes, mendelian: Vector, excess: Vector, share: float) -> None:
        """The arrays are of this rank's animals, and the parents are coded over all ranks."""
        self.cuts = collectives.cuts_of(len(sire))
        self.excess = excess
        self.share = share
        start = self.cuts[collectives.index()]
        ghosts = np.union1d(sire[(sire >= 0) & (sire < start)], dam[(dam >= 0) & (dam < start)])
        self._halo = Halo(ghosts, self.cuts)
        self._here = slice(len(ghosts), None)  # this rank's animals, in an array that starts with the ghosts

        def placed(parents: Codes) -> Codes:
            among_ghosts = np.where(parents < 0, -1, np.searchsorted(ghosts, parents))
            places = np.where(parents >= start, parents - start + len(ghosts), among_ghosts)
            return np.pad(places.astype(np.int32), (len(ghosts), 0), constant_values=-1)

        self._sire = placed(sire)
        self._dam = placed(dam)
        self._mendelian = np.pad(mendelian, (len(ghosts), 0), constant_values=np.inf)  # a ghost adds nothing of its own

    @property
    def size(self) -> int:
        return len(self._sire) - self._halo.size

    @property
    def offspring(self) -> Offspring:
        return Offspring(self._returned(offspring_counts(self._sire, self._dam)), self.share)

    @property
    def logdet(self) -> float:
        return collectives.total(float(np.log(self._mendelian[self._here]).sum()))

    @property
    def diagonal(self) -> Vector:
        return 1 + self.excess

    @property
    def inverse_diagonal(self) -> Vector:
        extended = lineage.inverse_diagonal(self._sire, self._dam, self.share, self._mendelian)
        return self._returned(extended[:, None])[:, 0]

    def _returned(self, extended: Matrix) -> Matrix:
        """Return this rank's rows, with what all ranks have for them as ghosts added."""
        return self._halo.add(extended[self._here], extended[: self._halo.size])

    def inverse_times(self, values: Matrix) -> Matrix:
        extended = np.concatenate([self._halo.fetch(values), values])
        return self._returned(lineage.inverse_times(self._sire, self._dam, self.share, self._mendelian, extended))

    def _with_ghosts(self, values: Matrix) -> Matrix:
        """Return a copy with a row of zeros for each ghost."""
        return np.pad(np.ascontiguousarray(values), ((self._halo.size, 0), (0, 0)))

    def passed_down(self, values: Matrix, scale: Vector) -> Matrix:
        """Return (I - P)⁻¹ diag(scale) values. Each rank needs the results of those before it."""
        extended = self._with_ghosts(values)
        for rank in range(collectives.count()):
            ghosts = self._halo.fetch(extended[self._here], rank)
            if rank == collectives.index():
                extended[: self._halo.size] = ghosts
                scales = np.pad(scale, (self._halo.size, 0), constant_values=1)
                lineage.pass_down(self._sire, self._dam, self.share, scales, extended)
        return extended[self._here]

    def gathered_up(self, values: Matrix) -> Matrix:
        """Return (I - P')⁻¹ values. Each rank needs the results of those after it."""
        extended = self._with_ghosts(values)
        for rank in reversed(range(collectives.count())):
            if rank == collectives.index():
                lineage.gather_up(self._sire, self._dam, self.share, extended)
            self._halo.add(extended[self._here], extended[: self._halo.size], rank)
        return extended[self._here]

    def times(self, values: Matrix) -> Matrix:
        return self.passed_down(self.gathered_up(values), self._mendelian[self._here])

    def root_times(self, values: Matrix) -> Matrix:
        return self.passed_down(values, np.sqrt(self._mendelian[self._here]))
