"""The random part of the formulas, as terms: levels, their covariance K, and Z."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.errors import ModelError
from mme.io.tables import Table
from mme.linalg.products import compact
from mme.model.coding import Block, Rows, TermCoder
from mme.model.covariance import Covariance
from mme.model.design import RandomTerm, incidence_matrix
from mme.model.formula.grammar import Bar, Grouping, Term, term_name
from mme.model.incidence import Entry, Incidence, Observations
from mme.model.levels import Relatives, levels_of
from mme.mpi import collectives
from mme.mpi.matrices import DividedMatrix

MAX_SLOTS = 100


@dataclass(frozen=True)
class _Slot:
    trait: int
    column: int  # among the level columns
    effect: Term
    part: int  # among the effect's columns


def random_term(
    bars: Sequence[tuple[int, Bar]],  # the bars of one grouping, each with a trait that has it
    traits: Sequence[str],
    table: Table,
    used: Rows,
    observations: Observations,  # of the records in use
    relatives: Relatives,
    diagonal: bool,
) -> RandomTerm:
    grouping = bars[0][1].grouping
    levels = levels_of(grouping, table, used, relatives)
    coders: dict[Term, TermCoder] = {}
    for effect in dict.fromkeys(effect for _, bar in bars for effect in bar.effects):
        users = [t for t, bar in bars if effect in bar.effects]
        rows = _rows_with(users, observations, table, used) if effect else used
        coders[effect] = TermCoder.learn(term_name(effect), effect, table, rows)[0]
    slots, free = _slots(bars, coders, 1 if grouping.shares else len(levels.codes), grouping)
    size, names = (
        levels.cuts[-1] if levels.cuts else levels.structure.size,
        tuple((traits[s.trait], _effect_name(s, coders[s.effect], grouping)) for s in slots),
    )

    effects = list(dict.fromkeys(replace(slot, trait=0) for slot in slots))  # what the traits share
    places = np.full((len(effects), len(traits)), -1, np.int32)
    for place, slot in enumerate(slots):
        places[effects.index(replace(slot, trait=0)), slot.trait] = place

    def values_of(source: Table, rows: Rows, wanted: list[_Slot]) -> list[Vector | None]:
        columns = {effect: _columns(coder, source, rows) for effect, coder in coders.items()}
        return [columns[slot.effect][slot.part] for slot in wanted]

    codes_of = levels.recode  # the term keeps this, and not the records' codes

    def recode(other: Table) -> tuple[Sparse, Mask]:
        """A row of the result has the slots of all the traits."""
        codes, values = codes_of(other), values_of(other, slice(None), slots)

        def layer(column: int | None) -> Sparse:
            chosen = (codes[slot.column if column is None else column] for slot in slots)
            blocks = [Block(size, *pair) for pair in zip(chosen, values, strict=True)]
            return incidence_matrix(blocks, other.height, interleaved=True)

        z = (
            sum(share * layer(column) for column, share in enumerate(grouping.shares))
            if grouping.shares
            else layer(None)
        )
        return compact(z), np.min(codes, axis=0) < 0

    def covariates(other: Table) -> Matrix:
        columns = values_of(other, slice(None), slots)
        return np.column_stack([np.ones(other.height) if column is None else column for column in columns])

    # A record may lack a covariate that none of its traits has.
    values = [None if column is None else np.nan_to_num(column) for column in values_of(table, used, effects)]
    z = Incidence(observations, size, places, tuple(_entries(effects, values, levels.codes, grouping.shares)))
    # What a record's variance gains beyond G₀: the squares of overlaid shares, or the scale of a user's matrix.
    gain = np.square(grouping.shares or 1).sum() * (levels.structure.diagonal.mean() if grouping.matrix else 1)
    moments = gain * _moments(slots, [values[effects.index(replace(slot, trait=0))] for slot in slots], observations)
    filled = collectives.total([_has_levels(z, place) for place in range(len(slots))])
    for (own_trait, label), moment, count in zip(names, np.diag(moments), filled, strict=True):
        if not moment or not count:
            raise ModelError(f"No record of {own_trait} has a value for {label} in {grouping.name}. Drop the term.")
    free = np.eye(len(slots), dtype=bool) if diagonal else free
    return RandomTerm(
        Covariance(grouping.name, names, free, np.array([slot.trait for slot in slots]), moments, size),
        levels.labels,
        levels.structure,
        DividedMatrix(z, levels.cuts) if levels.cuts else z,
        columns=grouping.columns,
        genetic=grouping.needs_pedigree or grouping.needs_genotypes,
        roles=tuple(slot.column for slot in slots),
        gain=float(gain),
        groups=levels.groups,
        recode=recode,
        covariates=covariates,
    )


def _rows_with(traits: list[int], observations: Observations, table: Table, used: Rows) -> Rows:
    """Return the table's rows that have any of these traits."""
    if observations.is_complete:
        return used
    chosen = np.zeros(observations.records, bool)
    for trait in traits:
        chosen[observations.records_of(trait)] = True
    return np.arange(table.height)[used][chosen]


def _entries(
    effects: list[_Slot], covariates: list[Vector | None], codes: list[Codes], shares: Sequence[float]
) -> Iterator[Entry]:
    """With `shares`, as in sire + 0.5*mgs, each effect goes through every column of levels."""
    codes = [column.astype(np.int32, copy=False) for column in codes]
    for place, (effect, covariate) in enumerate(zip(effects, covariates, strict=True)):
        if not shares:
            yield Entry(codes[effect.column], covariate, place)
        for column, share in zip(codes, shares, strict=False):
            values = np.ones(len(column)) if covariate is None else covariate
            yield Entry(column, covariate if share == 1 else share * values, place)


def _has_levels(z: Incidence, slot: int) -> bool:
    """Tell whether any record of a slot's trait has a level for it."""
    effect, trait = np.argwhere(z.slots == slot)[0]
    columns = (entry.levels for entry in z.entries if entry.effect == effect and entry.levels is not None)
    return any(levels[z.observations.records_of(trait)].max(initial=-1) >= 0 for levels in columns)


def _columns(coder: TermCoder, table: Table, rows: Rows) -> list[Vector | None]:
    """Return an effect's covariates. A factor gives an indicator for each level."""
    if not coder.variables:
        return [None]
    columns: list[Vector | None] = []
    for block in coder.blocks(table):
        scale = 1.0 if block.values is None else block.values[rows]
        if block.codes is None:
            columns.append(np.asarray(scale))
        else:
            known = np.where(block.codes[rows] < 0, np.nan, scale)
            columns += [known * (block.codes[rows] == level) for level in range(block.size)]
    return columns


def _slots(
    bars: Sequence[tuple[int, Bar]], coders: dict[Term, TermCoder], columns: int, grouping: Grouping
) -> tuple[list[_Slot], np.ndarray]:
    """Return the slots, by trait and then effect, and which of their covariances are free."""
    member: dict[_Slot, tuple[int, bool]] = {}
    for trait in dict.fromkeys(trait for trait, _ in bars):
        for place, bar in enumerate(bar for t, bar in bars if t == trait):
            for column in range(columns):
                for effect in bar.effects:
                    for part in _parts(coders[effect], bar):
                        slot = _Slot(trait, column, effect, part)
                        if slot in member:
                            raise ModelError(f"{grouping.name} has the effect {term_name(effect)} twice. Keep one.")
                        member[slot] = (place, bar.correlated)
    if len(member) > MAX_SLOTS:
        raise ModelError(
            f"{grouping.name} has {len(member):,} effects for each level; the limit is {MAX_SLOTS}. "
            "For a factor within a group, write (1|group:factor)."
        )
    place, correlated = np.array(list(member.values())).T
    together = (place[:, None] == place) & (np.outer(correlated, correlated) > 0)
    return list(member), together | np.eye(len(member), dtype=bool)


def _parts(coder: TermCoder, bar: Bar) -> list[int]:
    """Return an effect's columns, less first levels where the bar has the margin, as in R."""
    parts = np.arange(len(coder.labels))
    if coder.factor is None:
        return parts.tolist()
    others = [set(effect) for effect in bar.effects]
    contrasted = [set(coder.variables) - {variable} in others for variable in coder.factor_variables]
    return parts[~(coder.factor.cells[parts % len(coder.factor)][:, contrasted] == 0).any(axis=1)].tolist()


def _effect_name(slot: _Slot, coder: TermCoder, grouping: Grouping) -> str:
    level = coder.labels[slot.part]
    name = coder.name if level is None else f"{coder.name}[{level}]"
    if not grouping.structure or grouping.shares or len(grouping.columns) == 1:
        return name
    return grouping.columns[slot.column] + (f":{name}" if slot.effect else "")


def _moments(slots: list[_Slot], values: list[Vector | None], observations: Observations) -> Matrix:
    moments, columns = np.zeros((len(slots), len(slots))), [np.ones(()) if own is None else own for own in values]
    for (a, first), (b, second) in combinations_with_replacement(enumerate(slots), 2):
        if (first.trait, first.column) == (second.trait, second.column):
            product = columns[a] * columns[b]
            moments[a, b] = moments[b, a] = (
                collectives.mean(product[observations.records_of(first.trait)]) if product.ndim else 1.0
            )
    return moments
