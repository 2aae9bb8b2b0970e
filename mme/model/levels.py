"""The levels of a random term, their covariance, and each record's level: from a factor, a pedigree or a matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme import ranks
from mme.errors import InputError, counted, listing, suggestion
from mme.io.pedigrees import match_ids, role_of, unknown_as_null
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Codes, Sparse
from mme.model.coding import Factor, Rows
from mme.model.formula import Grouping
from mme.relationship.divided import DividedPedigree
from mme.relationship.given import GivenMatrix
from mme.relationship.groups import contributions, with_groups
from mme.relationship.pedigree import Pedigree
from mme.relationship.structures import GivenInverse, Independent, Structure


@dataclass(frozen=True)
class Relatives:
    """What relates the levels of random terms."""

    pedigree: Pedigree | DividedPedigree | None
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
    cuts: list[int] | None = None  # where each MPI rank's levels start; the codes are then of all levels


def levels_of(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    if ranks.divided() and grouping.structure not in (None, "ped"):
        raise InputError(f"{grouping.name} cannot be divided among MPI ranks. Run without mpiexec.")
    build = {None: _independent, "ped": _animals, "cov": _given}[grouping.structure]
    levels = build(grouping, table, used, relatives)
    for codes, column in zip(levels.codes, grouping.columns if grouping.structure else [grouping.name], strict=True):
        if missing := ranks.total(np.count_nonzero(codes < 0)):
            note(
                f"{counted(missing, 'record')} with no {column} kept, with nothing added by it in {grouping.name}. "
                "--drop-incomplete drops such records."
            )
    return levels


def _independent(grouping: Grouping, table: Table, used: Rows, _: Relatives) -> Levels:
    factor, codes = Factor.learn(grouping.columns, table, used)
    cuts = ranks.even_cuts(len(factor)) if ranks.divided() else None
    labels = factor.labels[ranks.own_part(cuts)] if cuts else factor.labels
    return Levels(labels, Independent(len(labels)), [codes], lambda other: [factor.codes(other)], cuts=cuts)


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
    index, names, all_codes = pedigree._index, pedigree.groups, []

    def animals(source: Table, column: str) -> pl.Series:
        labels = unknown_as_null(source.labels(column))
        return labels.set(labels.cast(pl.String).is_in(names).fill_null(False), None) if names else labels

    for column in grouping.columns:
        labels = animals(table, column)[used]
        codes = index.find(labels, table.name)
        absent = (codes < 0) & labels.is_not_null().to_numpy()
        if ranks.anywhere(absent.any()):
            strangers, before = labels.filter(absent), index.size
            examples = pl.concat(ranks.gathered(strangers.unique(maintain_order=True).head(3))).head(3)
            if not ranks.anywhere(((codes >= 0) & (codes < pedigree._index.size)).any()):
                raise InputError(
                    f"{table.name}: no ID in column '{column}' ({listing(examples)}, …) is in "
                    f"{pedigree._name} ({listing(pedigree._parentage.ids.head(3))}, …). Check that both use the "
                    "same IDs."
                )
            index, codes[absent] = index.extended(strangers)
            note(
                f"{table.name}: {counted(index.size - before, 'animal')} in column '{column}', such as {examples[0]}, "
                f"not found in {pedigree._name} and added as founders{', in no group' * bool(names)}."
            )
        all_codes.append(codes)
    founders, random = index.size - pedigree._index.size, bool(names) and relatives.random_groups
    structure: Structure
    if isinstance(pedigree, DividedPedigree):
        structure = divided = pedigree.structure(founders)
        ids, cuts = index.owned([*pedigree.cuts[:-1], index.size]), divided.cuts
        shares = pedigree.contributions(divided) if names and not random else None
    else:
        additive, ids, cuts = pedigree._structure(founders, relatives.inbreeding), index.ids, None
        structure = with_groups(additive, pedigree._parentage) if random else additive
        shares = contributions(additive, pedigree._parentage) if names and not random else None
    if random:
        ids = pl.concat([pl.Series(names[: 0 if ranks.index() else None], dtype=pl.String), ids.cast(pl.String)])
        all_codes = [np.where(codes < 0, codes, codes + len(names)) for codes in all_codes]

    def recode(other: Table) -> list[Codes]:
        return [match_ids(animals(other, column), ids, other.name) for column in grouping.columns]

    return Levels(ids, structure, all_codes, recode, None if shares is None else (shares, names), cuts)


def is_parent(column: str) -> bool:
    return role_of(column) in ("sire", "dam", "mgs")


def add_parents(table: Table, column: str, animal: str, pedigree: Pedigree | DividedPedigree) -> None:
    """Give the records a column of sires, dams or maternal grandsires, from the pedigree."""
    role, grandsires = role_of(column), pedigree._parentage.grandsires
    if role == "dam" and grandsires:
        return
    codes = pedigree._index.find(table.labels(animal), table.name)
    for step in ("sire",) if role == "sire" else ("dam",) if role == "dam" or grandsires else ("dam", "sire"):
        codes = pedigree._parents_of(codes, step)
    table.add(pedigree._labels_of(codes).alias(column))
    note(f"{table.name} has no column '{column}', so it is taken from the pedigree, by '{animal}'.")
