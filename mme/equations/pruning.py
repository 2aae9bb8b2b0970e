"""The equations without the animals that carry no information: those with no record, and no descendant with one.

Such an animal's equation only says that it is its parents' mean, so it is absorbed exactly and solved afterwards.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mme.arrays import Codes, Mask, Matrix
from mme.equations.layout import Layout
from mme.model.design import RandomTerm
from mme.relationship.pedigree import lineage
from mme.relationship.structure import Additive
from mme.runtime.journal import progress

FEWEST_ANIMALS = 20_000
_LEAST_SHARE = 0.3  # of the equations, below which absorbing costs more than it saves


class Pruning:
    def __init__(self, layout: Layout, kept: dict[int, Mask]) -> None:
        terms = [_subset(term, kept[i]) if i in kept else term for i, term in enumerate(layout.terms)]
        self._whole, self.layout = layout, Layout(replace(layout.design, terms=terms), layout.basis)
        self._rows = np.ones(layout.size, bool)
        self._barren: dict[int, tuple[Codes, Codes, float, Matrix]] = {}
        for i, own in kept.items():
            term, additive = layout.terms[i], layout.terms[i].structure
            assert isinstance(additive, Additive)
            self._rows[layout.slices[i]] = np.repeat(own, term.width)
            sire, dam = (np.where(own, np.int32(-1), parents) for parents in (additive.sire, additive.dam))
            self._barren[i] = (sire, dam, additive.share, (additive.mendelian * ~own)[:, None])
        progress(f"Leaving out {layout.size - self.layout.size:,} equations of animals that carry no information")

    @classmethod
    def of(cls, layout: Layout) -> "Pruning | None":
        """Return the smaller equations, where they are worth having."""
        kept, saved = {}, 0
        for i, term in enumerate(layout.terms):
            if isinstance(own := term.structure, Additive) and own.size >= FEWEST_ANIMALS:
                recorded = np.zeros(own.size + 1, bool)
                for levels in term.incidence.level_columns():
                    recorded[levels] = True
                recorded[: own.groups] = True
                if np.count_nonzero(recorded[:-1]) < (1 - _LEAST_SHARE) * own.size:
                    kept[i] = lineage.with_ancestors(own.sire, own.dam, recorded[:-1])
                    saved += term.width * np.count_nonzero(~kept[i])
        return cls(layout, kept) if saved > _LEAST_SHARE * layout.size else None

    def kept(self, unknowns: Matrix) -> Matrix:
        return unknowns.compress(self._rows, axis=0)

    def absorbed(self, rhs: Matrix) -> Matrix:
        """Return right-hand sides in which each such animal has passed its own up to its parents."""
        if not rhs.compress(~self._rows, axis=0).any():  # as for any that come from records
            return rhs
        rhs = np.array(rhs, order="C")
        for i, (sire, dam, share, _) in self._barren.items():
            lineage.gather_up(sire, dam, share, self._whole.terms[i].by_level(rhs[self._whole.slices[i]]))
        return rhs

    def restored(self, solutions: Matrix, absorbed: Matrix, covariances: Sequence[Matrix]) -> Matrix:
        whole = np.zeros(absorbed.shape)
        whole[self._rows] = solutions
        for i, (sire, dam, share, mendelian) in self._barren.items():
            term, own = self._whole.terms[i], self._whole.slices[i]
            values = term.by_level(whole[own])
            values += mendelian * term.by_level(term.slot_times(covariances[i], absorbed[own]))
            lineage.pass_down(sire, dam, share, np.ones(len(sire)), values)
        return whole


def _subset(term: RandomTerm, kept: Mask) -> RandomTerm:
    assert isinstance(term.structure, Additive)
    structure, place = term.structure.subset(kept), np.cumsum(kept, dtype=np.int32) - 1
    return replace(
        term,
        covariance=replace(term.covariance, levels=structure.size),
        levels=term.levels.filter(kept),
        structure=structure,
        z=term.incidence.with_levels(place.__getitem__, structure.size),
        groups=term.whole_groups.subset(kept) if term.groups else None,
    )
