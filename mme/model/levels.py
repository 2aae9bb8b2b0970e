"""The levels of a random term, their covariance, and each record's level: from a factor, a pedigree or a matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.errors import InputError, counted, listing, suggestion
from mme.io.labels import comparable, lookup
from mme.io.pedigrees import match_ids, role_of, unknown_as_null
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Codes, Sparse
from mme.model.coding import Factor, Rows
from mme.model.formula import Grouping
from mme.relationship.given import GivenMatrix
from mme.relationship.groups import contributions, with_groups
from mme.relationship.pedigree import Pedigree
from mme.relationship.structures import GivenInverse, Independent, Structure


@dataclass(frozen=True)
class Relatives:
    """What relates the levels of random terms."""

    pedigree: Pedigree | None
    matrices: Mapping[str, GivenMatrix]
    inbreeding: bool
    random_groups: bool


@dataclass(frozen=True)
class Levels:
    labels: pl.Series
    structure: Structure
    codes: list[Codes]  # of the records in use: for each column of ped(), else one
    recode: Callable[[Table], list[Codes]]
    groups: tuple[Sparse, tuple[str, ...]] | None = None  # Q and the names of fixed unknown-parent groups


def levels_of(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    build = {None: _independent, "ped": _animals, "cov": _given}[grouping.structure]
    levels = build(grouping, table, used, relatives)
    for codes, column in zip(levels.codes, grouping.columns if grouping.structure else [grouping.name], strict=True):
        if missing := np.count_nonzero(codes < 0):
            note(
                f"{counted(missing, 'record')} with no {column} kept, with nothing added by it in {grouping.name}. "
                "--drop-incomplete drops such records."
            )
    return levels


def _independent(grouping: Grouping, table: Table, used: Rows, _: Relatives) -> Levels:
    factor, codes = Factor.learn(grouping.columns, table, used)
    return Levels(factor.labels, Independent(len(factor)), [codes], lambda other: [factor.codes(other)])


def _given(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    name, (column,) = str(grouping.matrix), grouping.columns
    if name not in relatives.matrices:
        known = suggestion(name, relatives.matrices) if relatives.matrices else ""
        raise InputError(
            f"{grouping.name} needs the matrix {name}. Give it with --matrix or --inverse. {known}".strip()
        )
    given, labels = relatives.matrices[name], table.labels(column)[used]
    codes = match_ids(labels, given.levels, table.name)
    if len(absent := labels.filter(codes < 0).drop_nulls().unique(maintain_order=True)):
        raise InputError(
            f"{table.name}: the matrix {name} lacks the {column} {listing(absent)}. Add to it, or drop those records."
        )
    structure = GivenInverse(given.inverse, grouping.name)
    return Levels(
        given.levels, structure, [codes], lambda other: [match_ids(other.labels(column), given.levels, other.name)]
    )


def _animals(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    if (pedigree := relatives.pedigree) is None:
        raise InputError(f"The term {grouping.name} needs a pedigree. Give one with --pedigree (pedigree= in Python).")
    ids, names, all_codes = pedigree._labels, pedigree.groups, []

    def animals(source: Table, column: str) -> pl.Series:
        labels = unknown_as_null(source.labels(column))
        return labels.set(labels.cast(pl.String).is_in(names).fill_null(False), None) if names else labels

    for column in grouping.columns:
        labels = animals(table, column)[used]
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
                f"not found in {pedigree._name} and added as founders{', in no group' * bool(names)}."
            )
            codes[absent] = len(ids) + lookup(labels.filter(absent), strangers)
            ids = pl.concat(comparable(ids, strangers))
        all_codes.append(codes)
    structure, fixed = pedigree._structure(len(ids) - len(pedigree), relatives.inbreeding), None
    if names and relatives.random_groups:
        structure, ids = with_groups(structure, pedigree._parentage), pl.concat([pl.Series(names), ids.cast(pl.String)])
        all_codes = [np.where(codes < 0, codes, codes + len(names)) for codes in all_codes]
    elif names:
        fixed = contributions(structure, pedigree._parentage), names

    def recode(other: Table) -> list[Codes]:
        return [match_ids(animals(other, column), ids, other.name) for column in grouping.columns]

    return Levels(ids, structure, all_codes, recode, fixed)


def is_parent(column: str) -> bool:
    return role_of(column) in ("sire", "dam", "mgs")


def add_parents(table: Table, column: str, animal: str, pedigree: Pedigree) -> None:
    """Give the records a column of sires, dams or maternal grandsires, from the pedigree."""
    sire, dam, role = np.append(pedigree.sire, -1), np.append(pedigree.dam, -1), role_of(column)
    if role == "dam" and pedigree._parentage.grandsires:
        return
    parents = sire if role == "sire" else dam if role == "dam" or pedigree._parentage.grandsires else sire[dam]
    codes = parents[match_ids(table.labels(animal), pedigree._labels, table.name)]
    table.add(pedigree._labels.gather(pl.Series(codes).replace(-1, None)).alias(column))
    note(f"{table.name} has no column '{column}', so it is taken from the pedigree, by '{animal}'.")
