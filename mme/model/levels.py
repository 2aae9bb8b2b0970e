"""The levels of a random term, their covariance, and each record's level: from a factor, a pedigree or a matrix."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask
from mme.errors import InputError, counted, listing, suggestion
from mme.io.headings import names_a_parent, role_of
from mme.io.labels import lookup, unknown_as_null
from mme.io.pedigree.placeholders import looks_like_placeholder
from mme.io.spellings import match_ids, spelt_alike
from mme.io.tables import Table
from mme.model.coding import Factor, Rows
from mme.model.formula.grammar import Grouping
from mme.model.sources.genomics import Genomics
from mme.mpi import collectives
from mme.mpi.pedigrees import DividedGroups, DividedPedigree, spelt_as_one
from mme.relationship.pedigree.groups import GeneticGroups, GroupShares
from mme.relationship.pedigree.pedigree import Pedigree
from mme.relationship.structure import Additive, GivenInverse, Independent, Structure
from mme.relationship.user_matrices import GivenMatrix
from mme.runtime.journal import note


@dataclass(frozen=True)
class Relatives:
    """What relates the levels of random terms."""

    pedigree: Pedigree | DividedPedigree | None
    matrices: Mapping[str, GivenMatrix]
    inbreeding: bool
    random_groups: bool
    genomics: Genomics | None
    animal_columns: frozenset[str] = frozenset()  # those that any term looks up in the pedigree, in lower case
    ids_as_written: bool = False  # as fits saved by version 0.1 have them: only ped() knows 0, and case matters


@dataclass(frozen=True)
class Levels:
    labels: pl.Series
    structure: Structure
    codes: list[Codes]  # of the records in use: for each column of ped(), else one
    recode: Callable[[Table], list[Codes]]
    groups: GroupShares | None = None  # fixed unknown-parent groups
    cuts: list[int] | None = None  # where each MPI rank's levels start; the codes are then of all levels


def levels_of(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    build = {None: _independent, "geno": _genotyped, "cov": _given}.get(grouping.structure, _animals)
    levels = build(grouping, table, used, relatives)
    for codes, column in zip(levels.codes, grouping.columns if grouping.structure else [grouping.name], strict=True):
        if missing := collectives.total(np.count_nonzero(codes < 0)):
            note(
                f"{counted(missing, 'record')} with no {column} kept, with nothing added by it in {grouping.name}. "
                "--drop-incomplete drops such records."
            )
    return levels


def known_levels(table: Table, grouping: Grouping, column: str, relatives: Relatives | None = None) -> Mask:
    """Return which records have a known level in one column of a grouping."""
    return _known_labels(table, grouping, column, relatives).is_not_null().to_numpy()


def _known_labels(table: Table, grouping: Grouping, column: str, relatives: Relatives | None) -> pl.Series:
    """Return a column's labels, with null for an unknown animal: 0, or the code of an unknown-parent group."""
    labels = table.labels(column)
    if not grouping.needs_pedigree and not _zero_is_unknown(labels, grouping, column, relatives):
        return labels
    labels = unknown_as_null(labels)
    if relatives is None or relatives.pedigree is None or not relatives.pedigree.groups:
        return labels
    return labels.set(labels.cast(pl.String).is_in(relatives.pedigree.groups).fill_null(False), None)


def _zero_is_unknown(labels: pl.Series, grouping: Grouping, column: str, relatives: Relatives | None) -> bool:
    if relatives is not None:
        if relatives.ids_as_written:
            return False
        matrix = relatives.matrices.get(str(grouping.matrix))
        if matrix is not None and unknown_as_null(matrix.levels).has_nulls():  # the matrix has a level 0
            return False
        if column.casefold() in relatives.animal_columns:
            return True
    if not names_a_parent(column):
        return False
    # A column `male` of 0 and 1 tells the sex.
    return labels.dtype != pl.Int64 or collectives.anywhere(not labels.is_between(0, 1).all())


def _as_in_pedigree(labels: pl.Series, pedigree: Pedigree | DividedPedigree, source: str) -> pl.Series:
    """Where records spell an animal in two ways, make them one level, as they are in ped()."""
    if labels.dtype == pl.Int64:
        return labels
    if not len(spelt_alike(pl.concat(collectives.gathered(labels.drop_nulls().unique())).unique())):
        return labels
    codes = pedigree._index.find(labels, source)
    strangers = spelt_as_one(labels.set(pl.Series(codes >= 0), None), source)
    return pedigree._labels_of(codes).cast(pl.String).fill_null(strangers).alias(labels.name)


def _independent(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    animals = [
        column
        for column in grouping.columns
        if names_a_parent(column) or role_of(column) == "id" or column.casefold() in relatives.animal_columns
    ]
    if animals and not relatives.ids_as_written:
        table = _with_animals(table, grouping, animals, relatives)
    factor, codes = Factor.learn(grouping.columns, table, used)
    cuts = collectives.even_cuts(len(factor)) if collectives.divided() else None
    labels = factor.labels[collectives.own_part(cuts)] if cuts else factor.labels

    def recode(other: Table) -> list[Codes]:
        if not animals or relatives.pedigree is None:
            return [factor.codes(other)]
        pairs = zip(grouping.columns, factor.levels, strict=True)
        found = [
            match_ids(other.labels(column), levels, other.name)
            if column in animals
            else lookup(other.labels(column), levels)
            for column, levels in pairs
        ]
        return [factor.cell_of(found)]

    return Levels(labels, Independent(len(labels)), [codes], recode, cuts=cuts)


def _with_animals(table: Table, grouping: Grouping, animals: list[str], relatives: Relatives) -> Table:
    """Return the grouping's columns, with those that hold animals read as ped() reads them."""
    changed = {}
    for column in animals:
        labels = _known_labels(table, grouping, column, relatives)
        if relatives.pedigree is not None:
            labels = _as_in_pedigree(labels, relatives.pedigree, table.name)
        if names_a_parent(column):
            codes = pl.concat(collectives.gathered(labels.filter(looks_like_placeholder(labels)).head(1)))
            if len(codes):
                note(
                    f"{table.name}: '{codes[0]}' in column '{column}' is taken as one animal in {grouping.name}. "
                    f"If it means unknown, add --missing {column}={codes[0]}."
                )
        if collectives.anywhere(not labels.equals(table.labels(column))):
            changed[column] = labels
    if not changed:
        return table
    return Table({column: changed.get(column, table.column(column)) for column in grouping.columns}, table.name)


def _given(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    name, (column,) = str(grouping.matrix), grouping.columns
    if name not in relatives.matrices:
        known = suggestion(name, relatives.matrices) if relatives.matrices else ""
        raise InputError(
            f"{grouping.name} needs the matrix {name}. Give it with --matrix or --inverse. {known}".strip()
        )
    given, labels = relatives.matrices[name], _known_labels(table, grouping, column, relatives)[used]
    codes = match_ids(labels, given.levels, table.name, relatives.ids_as_written)
    if len(absent := labels.filter(codes < 0).drop_nulls().unique(maintain_order=True)):
        raise InputError(
            f"{table.name}: the matrix {name} lacks the {column} {listing(absent)}. Add to it, or drop those records."
        )
    structure = GivenInverse(given.inverse, grouping.name)
    return Levels(
        given.levels, structure, [codes], lambda other: [match_ids(other.labels(column), given.levels, other.name)]
    )


def genotyped(table: Table, column: str, genomics: Genomics, ids_as_written: bool = False) -> Mask:
    """Return which records are of an animal with a genotype."""
    labels, genotypes = table.labels(column), genomics.markers.genotypes
    if not (found := match_ids(labels, genotypes.ids, table.name, ids_as_written) >= 0).any():
        raise _no_match(f"{table.name}: no ID in column '{column}'", labels, genotypes.name, genotypes.ids)
    return found


def _no_match(what: str, labels: pl.Series, where: str, ids: pl.Series) -> InputError:
    examples = listing(labels.drop_nulls().unique(maintain_order=True).head(3))
    return InputError(
        f"{what} ({examples}, …) is in {where} ({listing(ids.head(3))}, …). Check that both use the same IDs."
    )


def _genotyped(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    assert relatives.genomics
    ids = relatives.genomics.markers.genotypes.ids

    def recode(other: Table) -> list[Codes]:
        return [match_ids(other.labels(column), ids, other.name) for column in grouping.columns]

    return Levels(ids, relatives.genomics.root(), [codes[used] for codes in recode(table)], recode)


def _animals(grouping: Grouping, table: Table, used: Rows, relatives: Relatives) -> Levels:
    if (pedigree := relatives.pedigree) is None:
        raise InputError(f"The term {grouping.name} needs a pedigree. Give one with --pedigree (pedigree= in Python).")
    index, names, all_codes = pedigree._index, pedigree.groups, []

    def animals(source: Table, column: str) -> pl.Series:
        return _known_labels(source, grouping, column, relatives)

    columns = [(table.name, f" in column '{column}'", animals(table, column)[used]) for column in grouping.columns]
    if genomics := relatives.genomics if grouping.needs_genotypes else None:
        columns.append((genomics.markers.genotypes.name, "", genomics.markers.genotypes.ids))
    for source, column, labels in columns:
        if relatives.ids_as_written:
            codes = match_ids(labels, index.ids, source, zeros_only=True)
        else:
            codes = index.find(labels, source)
        absent = (codes < 0) & labels.is_not_null().to_numpy()
        if collectives.anywhere(absent.any()):
            strangers, before = labels.filter(absent), index.size
            examples = pl.concat(collectives.gathered(strangers.unique(maintain_order=True).head(3)))
            if not collectives.anywhere(((codes >= 0) & (codes < pedigree._index.size)).any()):
                raise _no_match(f"{source}: no ID{column}", examples, pedigree._name, pedigree._parentage.ids)
            if not relatives.ids_as_written:
                strangers = spelt_as_one(strangers, source)
            index, codes[absent] = index.extended(strangers)
            note(
                f"{source}: {counted(index.size - before, 'animal')}{column}, such as {examples[0]}, "
                f"not found in {pedigree._name} and added as founders{', in no group' * bool(names)}."
            )
        all_codes.append(codes)
    founders, random = index.size - pedigree._index.size, bool(names) and relatives.random_groups
    structure: Structure
    shares: GroupShares | None
    if isinstance(pedigree, DividedPedigree):
        structure = divided = pedigree.structure(founders)
        ids, cuts = index.owned([*pedigree.cuts[:-1], index.size]), divided.cuts
        shares = DividedGroups(pedigree, divided) if names and not random else None
    else:
        additive, ids, cuts = pedigree._structure(founders, relatives.inbreeding), index.ids, None
        structure = GeneticGroups.of(additive, pedigree._parentage).as_random(additive) if random else additive
        shares = GeneticGroups.of(additive, pedigree._parentage) if names and not random else None
    if random:
        ids = pl.concat([pl.Series(names[: 0 if collectives.index() else None], dtype=pl.String), ids.cast(pl.String)])
        all_codes = [np.where(codes < 0, codes, codes + len(names)) for codes in all_codes]

    if genomics:
        assert isinstance(structure, Additive)
        for animal in genomics.markers.genotypes.ids.filter(pl.Series(all_codes[-1]).is_duplicated())[:1]:
            raise InputError(f"{columns[-1][0]}: {animal} has two genotypes, under two spellings. Keep one.")
        structure = genomics.single_step(structure, all_codes.pop())

    def recode(other: Table) -> list[Codes]:
        return [match_ids(animals(other, column), ids, other.name) for column in grouping.columns]

    return Levels(ids, structure, all_codes, recode, shares, cuts)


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
