"""The equations without the animals that carry no information: those with no record, and no descendant with one.

Such an animal's equation only says that it is its parents' mean, so it is absorbed exactly and solved afterwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mme.arrays import Codes, Mask, Matrix
from mme.equations.layout import Layout
from mme.model.design import RandomTerm
from mme.relationship.pedigree import lineage
from mme.runtime.journal import progress

FEWEST_ANIMALS = 20_000
_LEAST_SHARE = 0.3  # of the equations, below which absorbing costs more than it saves


@dataclass(frozen=True)
class _Barren:
    """One term's animals that are left out. Those that are kept have no parents here, and no Mendelian variance."""

    sire: Codes
    dam: Codes
    share: float
    mendelian: Matrix  # (animals, 1)


class Pruning:
    def __init__(self, layout: Layout, kept: dict[int, Mask]) -> None:
        """`kept` has, for some terms by their place, which animals stay."""
        terms = [_subset(term, kept[i]) if i in kept else term for i, term in enumerate(layout.terms)]
        self._whole = layout
        self.layout = Layout(replace(layout.design, terms=terms), layout.basis)
        self._rows = np.ones(layout.size, bool)
        self._barren: dict[int, _Barren] = {}
        for i, stays in kept.items():
            pedigree = layout.terms[i].structure.pedigree_alone
            assert pedigree
            self._rows[layout.slices[i]] = np.repeat(stays, layout.terms[i].width)
            sire, dam = (np.where(stays, np.int32(-1), parents) for parents in (pedigree.sire, pedigree.dam))
            self._barren[i] = _Barren(sire, dam, pedigree.share, (pedigree.mendelian * ~stays)[:, None])
        progress(f"Leaving out {layout.size - self.layout.size:,} equations of animals that carry no information")

    @classmethod
    def of(cls, layout: Layout) -> "Pruning | None":
        """Return the smaller equations, where they are worth having."""
        kept, saved = {}, 0
        for i, term in enumerate(layout.terms):
            pedigree = term.structure.pedigree_alone
            if pedigree is None or pedigree.size < FEWEST_ANIMALS:
                continue
            recorded = np.zeros(pedigree.size + 1, bool)  # the last is for records without an animal
            for levels in term.incidence.level_columns():
                recorded[levels] = True
            recorded[: pedigree.groups] = True
            if np.count_nonzero(recorded[:-1]) < (1 - _LEAST_SHARE) * pedigree.size:
                kept[i] = lineage.with_ancestors(pedigree.sire, pedigree.dam, recorded[:-1])
                saved += term.width * int(np.count_nonzero(~kept[i]))
        return cls(layout, kept) if saved > _LEAST_SHARE * layout.size else None

    def kept(self, unknowns: Matrix) -> Matrix:
        return unknowns.compress(self._rows, axis=0)

    def padded(self, solutions: Matrix) -> Matrix:
        """Return the smaller equations' solutions among all the unknowns, with zeros for the animals left out."""
        whole = np.zeros((len(self._rows), solutions.shape[1]))
        whole[self._rows] = solutions
        return whole

    def absorbed(self, rhs: Matrix) -> Matrix:
        """Return right-hand sides in which each such animal has passed its own up to its parents."""
        if not rhs.compress(~self._rows, axis=0).any():  # as for any that come from records
            return rhs
        rhs = np.array(rhs, order="C")
        for i, barren in self._barren.items():
            by_animal = self._whole.terms[i].by_level(rhs[self._whole.slices[i]])
            lineage.gather_up(barren.sire, barren.dam, barren.share, by_animal)
        return rhs

    def restored(self, solutions: Matrix, absorbed: Matrix, covariances: Sequence[Matrix]) -> Matrix:
        """Return the solutions of all the unknowns: an animal left out is its parents' mean plus dG₀ times its sum."""
        whole = self.padded(solutions)
        for i, barren in self._barren.items():
            term, rows = self._whole.terms[i], self._whole.slices[i]
            by_animal = term.by_level(whole[rows])
            by_animal += barren.mendelian * term.by_level(term.slot_times(covariances[i], absorbed[rows]))
            lineage.pass_down(barren.sire, barren.dam, barren.share, np.ones(len(barren.sire)), by_animal)
        return whole


def _subset(term: RandomTerm, kept: Mask) -> RandomTerm:
    assert term.structure.pedigree_alone
    structure = term.structure.pedigree_alone.subset(kept)
    place = np.cumsum(kept, dtype=np.int32) - 1
    return replace(
        term,
        covariance=replace(term.covariance, levels=structure.size),
        levels=term.levels.filter(kept),
        structure=structure,
        z=term.incidence.with_levels(place.__getitem__, structure.size),
        groups=term.whole_groups.subset(kept) if term.groups else None,
    )
