"""A model as BLUPF90 states it, by numbered effects and levels, and its translation into the general one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.errors import InputError, ModelError
from mme.io.pedigree.parentage import renumbered
from mme.model.covariance import Covariance
from mme.model.design import Design, FixedEffects, RandomTerm
from mme.model.groups import with_group_columns
from mme.model.incidence import Entry, Incidence, Observations
from mme.model.residual import Residual
from mme.model.sources.genomics import Genomics
from mme.model.sources.matrices import fixed_from_matrix
from mme.relationship.pedigree import lineage
from mme.relationship.pedigree.groups import GeneticGroups
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.structure import Additive, GivenInverse, Independent, Structure

_DIFFUSE = 1e6  # the variance of a group that is as good as fixed


@dataclass(frozen=True)
class Effect:
    levels: int  # 0 for one that adds to the equations of the next
    classes: tuple[str | None, ...]  # for each trait, the column with the level, counted from 1; 0 is none
    covariates: tuple[str | None, ...]  # a trait with neither lacks the effect
    labels: pl.Series | None = None  # of the levels, in place of their numbers


@dataclass(frozen=True)
class Lineage:
    """A pedigree over an effect's levels. A parent without a line of its own is a fixed group."""

    sire: Codes
    dam: Codes
    mendelian: Vector  # NaN for a level without a line
    grandsires: bool = False
    inbred: bool = False  # the Mendelian variances allow for inbreeding


@dataclass(frozen=True)
class Group:
    effects: tuple[int, ...]
    covariance: Matrix  # by effect, then trait
    lineage: Lineage | None = None
    inverse: Sparse = None  # a user's K⁻¹
    genotyped: Codes | None = None  # the level of each of the model's genotypes

    @property
    def slots(self) -> list[tuple[int, int]]:
        """The trait and the effect's place in the group, of each row with a variance, in the order of the term."""
        return [(int(t), int(k)) for t, k in np.argwhere(np.diag(self.covariance).reshape(len(self.effects), -1).T)]


@dataclass(frozen=True)
class NumberedSource:
    formulas: tuple[str, ...]  # a line that says where the model is from
    traits: tuple[str, ...]
    records: pl.DataFrame  # a column for each trait, NaN where it is missing; any `weight` and `class`; the effects'
    effects: tuple[Effect, ...]
    groups: tuple[Group, ...]
    genomics: Genomics | None = None

    def design(self) -> Design:
        return Translation(self).design

    def with_responses(self, names: Sequence[str], values: Matrix) -> "NumberedSource":
        return replace(self, records=self.records.with_columns(map(pl.Series, self.traits, values.T)))


class Translation:
    """The design, and BLUPF90's equation for each of its columns of X and random unknowns."""

    def __init__(self, source: NumberedSource) -> None:
        self.source, records, count = source, source.records, len(source.traits)
        self._starts = count * np.cumsum([0, *(effect.levels for effect in source.effects)])
        y = records.select(source.traits).to_numpy()
        weights = records["weight"].to_numpy() if "weight" in records else None
        observed = ~np.isnan(y) if weights is None else ~np.isnan(y) & (weights > 0)[:, None]
        for trait in np.array(source.traits)[~observed.any(axis=0)]:
            raise InputError(f"No record has a value of {trait}. Check its column, and the code for a missing value.")
        used, (self._record, self._trait) = observed.any(axis=1), np.nonzero(observed)
        self._used, self._observations = used, Observations.of(observed[used])
        self._columns: list[list[Codes]] = [[] for _ in source.traits]  # the equations of each trait's X
        self._unknowns: list[Codes] = [np.empty(0, int)]
        self.grouped: list[tuple[int, int, Codes, Vector]] = []  # term, slot, the groups' equations and their K⁻¹
        fixed = [self._fixed(trait) for trait in range(count)]
        terms = [self._term(i, group) for i, group in enumerate(source.groups)]
        classes, names = None, ["residual"]
        if "class" in records:
            found, classes = np.unique(records["class"].to_numpy()[used], return_inverse=True)
            names = [f"residual[{number}]" for number in found]
        residual = Residual(
            source.traits,
            observed[used],
            None if weights is None else weights[used],
            classes,
            names,
            observations=self._observations,
        )
        rows = (self._record.astype(np.int32), self._observations.trait)
        self.design = with_group_columns(Design(source.traits, y[observed], *rows, len(y), fixed, terms, residual))
        self.fixed = np.concatenate([np.empty(0, int), *(own for trait in self._columns for own in trait)])
        self.random = np.concatenate(self._unknowns)

    def _lines(self, effect: int, trait: int) -> list[tuple[str | None, str | None]]:
        """Return the level and covariate columns of an effect, and of those without levels just before it."""
        effects, first = self.source.effects, effect
        while first and not effects[first - 1].levels:
            first -= 1
        pairs = ((own.classes[trait], own.covariates[trait]) for own in effects[first : effect + 1])
        return [pair for pair in pairs if any(pair)]

    def _entries(self, effect: int, trait: int) -> tuple[Codes, Codes, Vector]:
        """Return the observations, levels and values of an effect's design."""
        rows, found = np.flatnonzero(self._trait == trait), [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for columns in self._lines(effect, trait):
            level, value = (
                self.source.records[own].to_numpy()[self._record[rows]] if own else np.ones(len(rows), int)
                for own in columns
            )
            own = (level > 0) & (value != 0)
            found.append((rows[own], level[own] - 1, value[own]))
        rows, levels, values = map(np.concatenate, zip(*found, strict=True))
        return rows, levels, values

    def _labels(self, effect: int, levels: Codes) -> pl.Series:
        labels = self.source.effects[effect].labels
        return pl.Series(levels + 1, dtype=pl.Int64) if labels is None else labels.gather(levels)

    def _equations(self, effect: int, trait: int, levels: Codes) -> Codes:
        return self._starts[effect] + len(self.source.traits) * levels.astype(np.int64) + trait

    def _fixed(self, trait: int) -> FixedEffects:
        random, place = {i for group in self.source.groups for i in group.effects}, np.cumsum(self._trait == trait) - 1
        matrices, first, factors = [sp.csc_array((place[-1] + 1, 0))], [np.empty(0, bool)], 0
        names = [pl.DataFrame(schema={"term": pl.String, "level": pl.String})]
        for i, effect in enumerate(self.source.effects):
            if i in random or not effect.levels:
                continue
            rows, levels, values = self._entries(i, trait)
            seen, lines = np.flatnonzero(np.bincount(levels)), self._lines(i, trait)
            matrices.append(sp.csc_array((values, (place[rows], levels)), (place[-1] + 1, effect.levels))[:, seen])
            label = self._labels(i, seen).cast(pl.String) if any(own for own, _ in lines) else [None] * len(seen)
            names.append(pl.DataFrame({"term": [f"effect{i + 1}"] * len(seen), "level": label}, names[0].schema))
            is_factor = len(seen) > 0 and not any(own for _, own in lines)
            first.append((np.arange(len(seen)) == 0) & (is_factor and factors > 0))
            factors += is_factor
            self._columns[trait].append(self._equations(i, trait, seen))
        x, reference = sp.csc_array(sp.hstack(matrices)), np.concatenate(first)
        order = np.argsort(reference, kind="stable")
        return replace(fixed_from_matrix(x), names=pl.concat(names), preference=order, reference=reference)

    def _term(self, index: int, group: Group) -> RandomTerm:
        count, name = len(self.source.traits), "+".join(f"effect{i + 1}" for i in group.effects)
        slots = group.slots
        for trait, k in np.ndindex(count, len(group.effects)):
            if self._lines(group.effects[k], trait) and (trait, k) not in slots:
                raise ModelError(
                    f"Effect {group.effects[k] + 1} has no variance for trait {trait + 1}, yet a position in the data, "
                    f"so "
                    "BLUPF90 would take it as fixed there. Set that position to 0, or give the variance."
                )
        if not slots:
            raise ModelError(f"{name} has no variance and no position for any trait. Remove it.")
        levels, structure, fixed = self._relation(group)
        place = np.full(self.source.effects[group.effects[0]].levels, -1, np.int64)
        place[levels], moments = np.arange(len(levels)), np.ones(len(slots))
        for slot, (trait, k) in enumerate(slots):
            rows, own, values = self._entries(group.effects[k], trait)
            for level in own[place[own] < 0][:1]:
                raise InputError(
                    f"Level {level + 1} of effect {group.effects[k] + 1} has records but is not in its pedigree or "
                    f"matrix, "
                    f"so BLUPF90 would take it as fixed. Add it there, as in the line '{level + 1} 0 0'."
                )
            moments[slot] = values @ values / len(np.unique(rows)) if len(rows) else 1
            if fixed:
                self._columns[trait].append(equations := self._equations(group.effects[k], trait, fixed[1]))
                self.grouped.append((index, slot, equations, fixed[2]))
        z = self._incidence(group, place, len(levels))
        self._unknowns.append(np.column_stack([self._equations(group.effects[k], t, levels) for t, k in slots]).ravel())
        keys, effects = self._slot_names(group)
        names, traits = tuple((self.source.traits[t], effects[k]) for t, k in slots), np.array([t for t, _ in slots])
        own = [k * count + t for t, k in slots]
        shape = Covariance(name, names, group.covariance[np.ix_(own, own)] != 0, traits, np.diag(moments), len(levels))
        distinct = tuple(dict.fromkeys(keys))
        return RandomTerm(
            shape,
            self._labels(group.effects[0], levels),
            structure,
            z,
            columns=distinct,
            genetic=group.lineage is not None,
            roles=tuple(distinct.index(keys[k]) for _, k in slots) if keys else (),
            groups=fixed[0] if fixed else None,
        )

    def _incidence(self, group: Group, place: Codes, levels: int) -> Incidence:
        """Return a term's Z. Traits that take an effect from the same columns share it."""
        lines = [(k, tuple(self._lines(group.effects[k], trait))) for trait, k in group.slots]
        effects = list(dict.fromkeys(lines))
        slots = np.full((len(effects), len(self.source.traits)), -1, np.int32)
        for slot, (trait, _) in enumerate(group.slots):
            slots[effects.index(lines[slot]), trait] = slot
        records, place = self.source.records.filter(self._used), np.append(-1, place).astype(np.int32)
        codes: dict[str | None, Codes] = {None: np.full(len(records), place[1])}
        entries = []
        for effect, (_, columns) in enumerate(effects):
            for level, covariate in columns:
                if level is not None and level not in codes:
                    codes[level] = place[records[level].to_numpy()]
                entries.append(Entry(codes[level], records[covariate].to_numpy() if covariate else None, effect))
        return Incidence(self._observations, levels, slots, tuple(entries))

    def _slot_names(self, group: Group) -> tuple[list[str], list[str]]:
        """Return the column that gives each effect's level, if one does, and the effects' names."""
        lines = [[self._lines(i, t) for t in range(len(self.source.traits))] for i in group.effects]
        firsts = [next((own[0] for own in each if own), (None, None)) for each in lines]
        keys = [(level or "").partition(".")[0] for level, _ in firsts]
        keys = ["sire"] if group.lineage and group.lineage.grandsires and len(keys) == 1 else keys
        names = [
            covariate or (key if len(set(keys)) > 1 else "Intercept")
            for key, (_, covariate) in zip(keys, firsts, strict=True)
        ]
        names = names if len(set(names)) == len(names) and all(names) else [f"effect{i + 1}" for i in group.effects]
        return keys if all(keys) and all(len(own) < 2 for each in lines for own in each) else [], names

    def _relation(self, group: Group) -> tuple[Codes, Structure, tuple[GeneticGroups, Codes, Vector] | None]:
        """Return a term's levels and their covariance; and any fixed groups, their levels and diagonal of K⁻¹."""
        size, own = self.source.effects[group.effects[0]].levels, group.lineage
        if group.inverse is not None:
            levels = np.flatnonzero(group.inverse.diagonal())
            return levels, GivenInverse(group.inverse[levels][:, levels], f"effect {group.effects[0] + 1}"), None
        if own is None:
            return np.arange(size), Independent(size), None
        order, listed, share = (
            lineage.parents_first(own.sire, own.dam),
            ~np.isnan(own.mendelian),
            0.25 if own.grandsires else 0.5,
        )
        parents = np.append(own.sire, own.dam)
        animals, groups = order[listed[order]], np.unique(parents[(parents >= 0) & ~listed[parents]])
        levels, place = np.append(groups, animals), np.full(size, -1, np.int32)
        place[levels] = np.arange(len(levels))
        sire, dam = (renumbered(codes[levels], place) for codes in (own.sire, own.dam))
        known = [np.where(codes < len(groups), np.int32(-1), codes) for codes in (sire, dam)]
        f = inbreeding(known[0], known[1]) if own.inbred or group.genotyped is not None else np.zeros(len(levels))
        joint = Additive(sire, dam, np.nan_to_num(own.mendelian[levels], nan=_DIFFUSE), f * own.inbred, share)
        if group.genotyped is not None and self.source.genomics:
            related = Additive.of(known[0], known[1], f)
            same = not len(groups) and np.allclose(related.mendelian, joint.mendelian, 1e-12, 0)
            return (
                levels,
                self.source.genomics.single_step(joint, place[group.genotyped], None if same else related),
                None,
            )
        if not len(groups):
            return levels, joint, None
        first = np.int32(len(groups))
        sire, dam = (
            np.where(codes >= first, codes - first, np.where(codes < 0, codes, -2 - codes))[first:]
            for codes in (sire, dam)
        )
        additive = Additive(sire.clip(-1), dam.clip(-1), joint.mendelian[first:], joint.excess[first:], share)
        names = tuple(self._labels(group.effects[0], groups).cast(pl.String))
        shares = GeneticGroups(names, sire.astype(np.int32), dam.astype(np.int32), share)
        return animals, additive, (shares, groups, joint.inverse_diagonal[:first] - 1 / _DIFFUSE)
