"""The levels and the covariance K of one of BLUPF90's random groups, by BLUPF90's rules."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mme.arrays import Codes, Vector
from mme.io.pedigree.parentage import renumbered
from mme.relationship.pedigree.groups import GeneticGroups
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.pedigree.lineage import parents_first
from mme.relationship.structure import Additive, GivenInverse, Independent, Structure

if TYPE_CHECKING:
    from mme.model.sources.numbered import Group, Lineage, NumberedSource

_DIFFUSE = 1e6  # the variance of a genetic group that is as good as fixed


@dataclass(frozen=True)
class FixedGroups:
    """Parents without a line in the pedigree. They are levels of the effect to BLUPF90, and columns of X here."""

    shares: GeneticGroups
    levels: Codes  # of the effect
    inverse_diagonal: Vector  # of BLUPF90's A⁻¹, at those levels


@dataclass(frozen=True)
class TermLevels:
    levels: Codes  # the effect's levels that are the term's, in the term's order
    structure: Structure
    fixed_groups: FixedGroups | None = None


def term_levels(source: "NumberedSource", group: "Group") -> TermLevels:
    first_effect = group.effects[0]
    if group.inverse is not None:
        levels = np.flatnonzero(group.inverse.diagonal())
        return TermLevels(levels, GivenInverse(group.inverse[levels][:, levels], f"effect {first_effect + 1}"))
    if group.lineage is not None:
        return _pedigree_levels(source, group, group.lineage)
    size = source.effects[first_effect].levels
    return TermLevels(np.arange(size), Independent(size))


def _pedigree_levels(source: "NumberedSource", group: "Group", lineage: "Lineage") -> TermLevels:
    effect = source.effects[group.effects[0]]
    genetic_groups, animals = _groups_and_animals(lineage)
    levels = np.append(genetic_groups, animals)
    place = np.full(effect.levels, -1, np.int32)
    place[levels] = np.arange(len(levels))
    sire = renumbered(lineage.sire[levels], place)
    dam = renumbered(lineage.dam[levels], place)

    # Genetic groups are unknown parents where inbreeding and A₂₂ are concerned.
    real_sire = np.where(sire < len(genetic_groups), np.int32(-1), sire)
    real_dam = np.where(dam < len(genetic_groups), np.int32(-1), dam)
    needs_inbreeding = lineage.inbred or group.genotyped is not None
    coefficients = inbreeding(real_sire, real_dam) if needs_inbreeding else np.zeros(len(levels))
    mendelian = np.nan_to_num(lineage.mendelian[levels], nan=_DIFFUSE)
    excess = coefficients if lineage.inbred else np.zeros(len(levels))
    with_groups = Additive(sire, dam, mendelian, excess, 0.25 if lineage.grandsires else 0.5)

    if group.genotyped is not None and source.genomics:
        for_a22 = Additive.of(real_sire, real_dam, coefficients)
        is_same = not len(genetic_groups) and np.allclose(for_a22.mendelian, mendelian, rtol=1e-12, atol=0)
        structure = source.genomics.single_step(with_groups, place[group.genotyped], None if is_same else for_a22)
        return TermLevels(levels, structure)
    if not len(genetic_groups):
        return TermLevels(levels, with_groups)
    names = tuple(effect.labels_of(genetic_groups).cast(pl.String))
    additive, shares = _without_groups(with_groups, names)
    inverse_diagonal = with_groups.inverse_diagonal[: len(names)] - 1 / _DIFFUSE
    return TermLevels(animals, additive, FixedGroups(shares, genetic_groups, inverse_diagonal))


def _groups_and_animals(lineage: "Lineage") -> tuple[Codes, Codes]:
    """Return the parents without a line, and the levels with one, parents first."""
    has_line = ~np.isnan(lineage.mendelian)
    parents = np.append(lineage.sire, lineage.dam)
    order = parents_first(lineage.sire, lineage.dam)
    return np.unique(parents[(parents >= 0) & ~has_line[parents]]), order[has_line[order]]


def _without_groups(with_groups: Additive, names: tuple[str, ...]) -> tuple[Additive, GeneticGroups]:
    """Split a pedigree whose first levels are these genetic groups into the animals' A and the groups' shares."""
    count = np.int32(len(names))

    def recoded(parents: Codes) -> Codes:
        """An animal is counted from 0, an unknown parent is -1, and group g is -2 - g."""
        unknown_or_group = np.where(parents < 0, parents, -2 - parents)
        return np.where(parents >= count, parents - count, unknown_or_group)[count:]

    sire = recoded(with_groups.sire)
    dam = recoded(with_groups.dam)
    share = with_groups.share
    additive = Additive(sire.clip(-1), dam.clip(-1), with_groups.mendelian[count:], with_groups.excess[count:], share)
    return additive, GeneticGroups(names, sire.astype(np.int32), dam.astype(np.int32), share)
