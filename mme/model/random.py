"""The random part of the formulas, as terms: levels, their covariance K, and Z."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.errors import InputError, ModelError, counted, listing
from mme.io.labels import comparable, lookup
from mme.io.pedigrees import match_ids, unknown_as_null
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Codes, Vector
from mme.model.coding import Block, Factor, Rows, TermCoder
from mme.model.design import RandomTerm, incidence_matrix
from mme.model.formula import Bar, Grouping, Term, term_name
from mme.model.parameters import Covariance
from mme.relationship.pedigree import Pedigree
from mme.relationship.structures import Independent, Structure

MAX_SLOTS = 100


@dataclass(frozen=True)
class _Levels:
    labels: pl.Series
    structure: Structure
    codes: list[Codes]  # of the records in use, for each column that has an effect of its own
    recode: Callable[[Table], list[Codes]]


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
    record: Codes,  # of each observation, among those in use
    trait: Codes,
    pedigree: Pedigree | None,
) -> RandomTerm:
    grouping = bars[0][1].grouping
    levels = _animals(grouping, table, used, pedigree) if grouping.structure else _independent(grouping, table, used)
    coders: dict[Term, TermCoder] = {}
    values: dict[Term, list[Vector | None]] = {}
    for effect in dict.fromkeys(effect for _, bar in bars for effect in bar.effects):
        users = [t for t, bar in bars if effect in bar.effects]
        rows = np.arange(table.height)[used][np.unique(record[np.isin(trait, users)])] if effect else used
        coders[effect] = TermCoder.learn(term_name(effect), effect, table, rows)[0]
        values[effect] = _columns(coders[effect], table, used)
    slots, free = _slots(bars, coders, len(levels.codes), grouping)
    blocks, size = [], levels.structure.size
    for slot in slots:
        codes, covariate = levels.codes[slot.column], values[slot.effect][slot.part]
        if len(traits) > 1:
            codes = np.where(trait == slot.trait, codes[record], -1)
            covariate = None if covariate is None else np.nan_to_num(covariate[record])
        blocks.append(Block(size, codes, covariate))
    names = tuple((traits[slot.trait], _effect_name(slot, coders[slot.effect], grouping)) for slot in slots)
    moments = _moments(slots, blocks, trait)
    for (own_trait, label), moment, block in zip(names, np.diag(moments), blocks, strict=True):
        if not moment or np.max(block.codes) < 0:
            raise ModelError(f"No record of {own_trait} has a value for {label} in {grouping.name}. Drop the term.")

    def incidence(other: Table) -> list[Block]:
        codes, columns = levels.recode(other), {e: _columns(coder, other, slice(None)) for e, coder in coders.items()}
        return [Block(size, codes[slot.column], columns[slot.effect][slot.part]) for slot in slots]

    covariance = Covariance(grouping.name, names, free, np.array([slot.trait for slot in slots]), moments, size)
    z = incidence_matrix(blocks, len(trait), interleaved=True)
    return RandomTerm(
        covariance,
        levels.labels,
        levels.structure,
        z,
        grouping.columns,
        bool(grouping.structure),
        incidence,
        tuple(slot.column for slot in slots),
    )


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
    return list(member), (place[:, None] == place) & np.outer(correlated, correlated).astype(bool) | np.eye(
        len(member), dtype=bool
    )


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
    if not grouping.structure or len(grouping.columns) == 1:
        return name
    return grouping.columns[slot.column] + (f":{name}" if slot.effect else "")


def _moments(slots: list[_Slot], blocks: list[Block], trait: Codes) -> np.ndarray:
    moments = np.zeros((len(slots), len(slots)))
    for a, (first, left) in enumerate(zip(slots, blocks, strict=True)):
        for b, (second, right) in enumerate(zip(slots[: a + 1], blocks, strict=False)):
            if (first.trait, first.column) == (second.trait, second.column):
                product = (1.0 if left.values is None else left.values) * (
                    1.0 if right.values is None else right.values
                )
                moments[a, b] = moments[b, a] = (
                    np.mean(product, where=trait == first.trait) if np.ndim(product) else 1.0
                )
    return moments


def _independent(grouping: Grouping, table: Table, used: Rows) -> _Levels:
    factor, codes = Factor.learn(grouping.columns, table, used)
    _note_missing(codes, grouping.name, grouping)
    return _Levels(factor.labels, Independent(len(factor)), [codes], lambda other: [factor.codes(other)])


def _animals(grouping: Grouping, table: Table, used: Rows, pedigree: Pedigree | None) -> _Levels:
    if pedigree is None:
        raise InputError(f"The term {grouping.name} needs a pedigree. Give one with --pedigree (pedigree= in Python).")
    ids, all_codes = pedigree._labels, []
    for column in grouping.columns:
        labels = unknown_as_null(table.labels(column))[used]
        codes = match_ids(labels, ids, table.name)
        absent = (codes < 0) & labels.is_not_null().to_numpy()
        if absent.any():
            strangers = labels.filter(absent).unique(maintain_order=True)
            if not ((codes >= 0) & (codes < len(pedigree))).any():
                raise InputError(
                    f"{table.name}: no ID in column '{column}' ({listing(strangers.head(3))}, …) is in "
                    f"{pedigree._name} ({listing(ids.head(3))}, …). Check that both use the same IDs."
                )
            note(
                f"{table.name}: {counted(len(strangers), 'animal')} in column '{column}', such as {strangers[0]}, "
                f"not found in {pedigree._name} and added as founders."
            )
            codes[absent] = len(ids) + lookup(labels.filter(absent), strangers)
            ids = pl.concat(comparable(ids, strangers))
        _note_missing(codes, column, grouping)
        all_codes.append(codes)

    def recode(other: Table) -> list[Codes]:
        return [match_ids(unknown_as_null(other.labels(column)), ids, other.name) for column in grouping.columns]

    return _Levels(ids, pedigree._structure(len(ids) - len(pedigree)), all_codes, recode)


def _note_missing(codes: Codes, column: str, grouping: Grouping) -> None:
    if missing := np.count_nonzero(codes < 0):
        note(
            f"{counted(missing, 'record')} with no {column} kept, with nothing added by {grouping.name}. "
            "--drop-incomplete drops such records."
        )
