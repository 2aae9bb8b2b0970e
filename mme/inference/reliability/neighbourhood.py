"""The effects that a local rule can take together with a term of related levels.

They are independent terms of three kinds: one that goes with the animal (its permanent environment), one that goes
with its dam, and one that goes with its litter. Every other effect is taken as known, and its part is sampled.
"""

from dataclasses import dataclass, field

import numpy as np

from mme.arrays import Codes
from mme.model.design import Design, RandomTerm

_LEAST_SHARE = 0.9  # of the records, for which a litter must be one family, or a level one dam


@dataclass
class Neighbourhood:
    """Terms are given by their places, and animals for each record."""

    term: int
    animals: Codes
    mothers: Codes | None = None  # the second animal of a record: its dam, or a sire's maternal grandsire
    companions: dict[str, int] = field(default_factory=dict)  # any of "permanent", "maternal" and "litter"

    @property
    def terms(self) -> list[int]:
        return [self.term, *self.companions.values()]


def has_local_rule(term: RandomTerm) -> bool:
    """Tell whether a term's errors can be approximated from the information on each of its levels."""
    if not (term.structure.has_approximate_errors and term.columns) or term.incidence.ragged is not None:
        return False
    return term.structure.is_independent or len(term.incidence.level_columns()) <= (2 if term.structure.pedigree else 1)


def neighbourhoods(design: Design) -> list[Neighbourhood]:
    """Return that of each term whose levels are related. No term is in two."""
    available = [
        index
        for index, term in enumerate(design.terms)
        if term.structure.is_independent and len(term.incidence.level_columns()) == 1
    ]
    available.sort(key=lambda index: design.terms[index].structure.size)
    of_terms = []
    for index, term in enumerate(design.terms):
        if term.structure.is_independent:
            continue
        animals, *mothers = _columns_of(term)
        neighbourhood = Neighbourhood(index, animals, mothers[0] if mothers else None)
        for other in list(available):
            if _adopt(neighbourhood, term, other, design.terms[other]):
                available.remove(other)
        of_terms.append(neighbourhood)
    return of_terms


def held_groups(term: RandomTerm) -> int:
    """Return how many of a term's first levels are random groups that are taken as known. In single step none are."""
    return term.structure.pedigree_alone.groups if term.structure.pedigree_alone else 0


def owners(levels: Codes, values: Codes, count: int) -> Codes:
    """Return, for each level, the value of one of its records; -1 for a level without any."""
    of_level = np.full(count + 1, -1, values.dtype)
    has_value = values >= 0
    of_level[levels[has_value]] = values[has_value]
    return of_level[:-1]


def _columns_of(term: RandomTerm) -> list[Codes]:
    """Return the term's columns of animals, with the offspring before their dams."""
    columns = term.incidence.level_columns()
    pedigree = term.structure.pedigree
    if pedigree and len(columns) == 2:
        first, second = columns
        if np.count_nonzero(pedigree.dam[second] == first) > np.count_nonzero(pedigree.dam[first] == second):
            return [second, first]
    return columns


def _share_determined(levels: Codes, values: Codes, count: int) -> float:
    """Return the share of the records with a level that have that level's one value."""
    has_level = levels >= 0
    agreeing = (owners(levels, values, count)[levels] == values) & has_level & (values >= 0)
    return int(np.count_nonzero(agreeing)) / max(int(np.count_nonzero(has_level)), 1)


def _adopt(neighbourhood: Neighbourhood, term: RandomTerm, index: int, other: RandomTerm) -> bool:
    """Add an independent term to a neighbourhood, if it is of a kind that is still lacking."""
    companions, animals, pedigree = neighbourhood.companions, neighbourhood.animals, term.structure.pedigree
    levels, count, size = other.incidence.level_columns()[0], other.structure.size, term.structure.size
    if _share_determined(levels, animals, count) == 1:
        return companions.setdefault("permanent", index) == index
    if not pedigree:
        return False
    matings = (pedigree.sire[animals].astype(np.int64) + 1) * (size + 1) + pedigree.dam[animals] + 1
    is_litter = min(_share_determined(levels, matings, count), _share_determined(animals, levels, size))
    if "litter" not in companions and is_litter >= _LEAST_SHARE:
        companions["litter"] = index
        return True
    mothers = neighbourhood.mothers
    if mothers is None:
        mothers = np.where(animals < 0, animals, pedigree.dam[animals])
    is_of_mother = min(_share_determined(levels, mothers, count), _share_determined(mothers, levels, size))
    if "maternal" not in companions and is_of_mother >= _LEAST_SHARE:
        companions["maternal"] = index
        if neighbourhood.mothers is None:
            neighbourhood.mothers = np.where(levels < 0, np.int32(-1), mothers)
        return True
    return False
