"""The numerator relationship matrix of a pedigree that is divided among MPI ranks."""

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.mpi import collectives
from mme.mpi.matrices import Halo
from mme.relationship.pedigree import lineage
from mme.relationship.structure import Additive, ByPrecision, Offspring, offspring_counts


class DividedAdditive(ByPrecision):
    """A, over this rank's animals. Their parents on other ranks, all earlier ones, stand before them as ghosts."""

    def __init__(
        self, sire: Codes, dam: Codes, mendelian: Vector, excess: Vector, share: float, groups: int = 0
    ) -> None:
        """The arrays are of this rank's animals, and the parents are coded over all ranks."""
        self.groups = groups  # how many of the first rank's first levels are genetic groups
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
    def groups_here(self) -> int:
        return self.groups if collectives.index() == 0 else 0

    @property
    def mendelian(self) -> Vector:
        return self._mendelian[self._here]

    @property
    def local(self) -> Additive:
        """The pedigree of the ghosts and then this rank's animals. Only its inverse has a meaning."""
        return Additive(self._sire, self._dam, self._mendelian, np.empty(0), self.share, self.groups_here)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Return the rows of the ghosts, from their owners, and then those of this rank's animals."""
        return np.concatenate([self._halo.fetch(values), values])

    def parents(self) -> Codes:
        """Return (animals, 2): the parents of this rank's animals, coded over all ranks."""
        here = collectives.own_part(self.cuts)
        codes = np.append(self.extended(np.arange(here.start, here.stop, dtype=np.int32)), np.int32(-1))
        return np.column_stack([codes[self._sire[self._here]], codes[self._dam[self._here]]])

    def ancestry(self, animals: Codes) -> tuple[Codes, Additive]:
        """Return the codes of the groups, any ranks' animals and all their ancestors; and the parents among those."""
        parents_here = self.parents()
        is_known = np.zeros(self.cuts[-1], bool)
        newest = np.union1d(animals, np.arange(self.groups)).astype(np.int32)
        codes, parents = [newest[:0]], [parents_here[:0]]
        while collectives.anywhere(len(newest)):
            is_known[newest] = True
            codes.append(newest)
            parents.append(Halo(newest, self.cuts).fetch(parents_here))
            named = parents[-1][parents[-1] >= 0]
            newest = np.unique(named[~is_known[named]])
        order = np.argsort(np.concatenate(codes))
        members = np.concatenate(codes)[order]
        sire, dam = (
            np.where(of_role < 0, -1, np.searchsorted(members, of_role)).astype(np.int32)
            for of_role in np.concatenate(parents)[order].T
        )
        return members, Additive(sire, dam, np.empty(0), np.empty(0), self.share, self.groups)

    @property
    def offspring(self) -> Offspring:
        return Offspring(self._returned(offspring_counts(self._sire, self._dam)), self.share)

    @property
    def logdet(self) -> float:
        return collectives.total(float(np.log(self.mendelian).sum()))

    @property
    def diagonal(self) -> Vector:
        return 1 + self.excess

    @property
    def inverse_diagonal(self) -> Vector:
        extended = lineage.inverse_diagonal(self._sire, self._dam, self.share, self._mendelian)
        return self._returned(extended[:, None])[:, 0]

    @property
    def diagonal_from_others(self) -> Vector:
        """The part of `inverse_diagonal` that comes from offspring on other ranks."""
        extended = lineage.inverse_diagonal(self._sire, self._dam, self.share, self._mendelian)
        extended[self._here] = 0
        return self._returned(extended[:, None])[:, 0]

    def _returned(self, extended: Matrix) -> Matrix:
        """Return this rank's rows, with what all ranks have for them as ghosts added."""
        return self._halo.add(extended[self._here], extended[: self._halo.size])

    def inverse_times(self, values: Matrix) -> Matrix:
        extended = self.extended(values)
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
        return self.passed_down(self.gathered_up(values), self.mendelian)

    def root_times(self, values: Matrix) -> Matrix:
        return self.passed_down(values, np.sqrt(self.mendelian))
