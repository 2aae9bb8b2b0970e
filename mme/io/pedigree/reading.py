"""Pedigree tables, one or several: from their labels to codes."""

import os
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError, PedigreeError, counted, listing
from mme.io.headings import role_of
from mme.io.labels import as_labels, comparable, factorise, lookup, unknown_as_null
from mme.io.missing import MissingCodes, holds_code
from mme.io.pedigree.columns import Columns, column_of, given_columns, has_columns, is_fam, is_header, pedigree_columns
from mme.io.pedigree.parentage import MOST_FAULTS, Fault, Parentage
from mme.io.pedigree.placeholders import looks_like_placeholder, placeholders
from mme.io.spellings import match_ids, note_alike, one_spelling
from mme.io.tables import Table
from mme.mpi import collectives
from mme.runtime.journal import note

__all__ = ["PedigreeRows", "PedigreeTables", "column_of", "match_ids", "recorded_animals", "role_of", "unknown_as_null"]


def sources_of(source: Any) -> list[Any]:
    """Return one pedigree, or several, as a list."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("The list of pedigrees is empty. Give a path or a table.")
    return sources


@dataclass(frozen=True)
class PedigreeTables:
    """The tables of a pedigree, each with its own headings. Rows are numbered through, table after table."""

    tables: list[Table]
    columns: list[Columns]

    @classmethod
    def open(cls, source: Any, columns: Any, divided: bool) -> "PedigreeTables":
        sources, given, tables = sources_of(source), given_columns(columns), []
        for number, own in enumerate(sources, 1):
            role = "the pedigree" if len(sources) == 1 else f"pedigree {number}"
            fam = isinstance(own, str | os.PathLike) and is_fam(os.fspath(own))
            tables.append(Table(own, role, (), partial(is_header, given=given, fam=fam), divided))
        # The columns given are for the tables that have them. If none has, the first says what it lacks.
        fitting = [table for table in tables if given and has_columns(table, given)] or tables
        return cls(tables, [pedigree_columns(table, given if table in fitting else None) for table in tables])

    @property
    def name(self) -> str:
        return " + ".join(table.name for table in self.tables)

    @property
    def starts(self) -> Codes:
        return np.cumsum([0, *(table.height for table in self.tables)])

    def remedy(self, role: str, code: str) -> str:
        """Return the options that make a code unknown in the columns of one parent."""
        found = (columns.get(role) or (role == "dam" and columns.get("mgs")) for columns in self.columns)
        headings = dict.fromkeys(heading for heading in found if heading)
        return " ".join(f"--missing {shlex.quote(f'{heading}={code}')}" for heading in headings)

    def where(self, row: int) -> str:
        if len(self.tables) == 1:
            return self.tables[0].where(row)
        place = int(np.searchsorted(self.starts, row, "right")) - 1
        return f"{self.tables[place].where(int(row - self.starts[place]))} of {self.tables[place].name}"

    def text(self, role: str) -> pl.Series | None:
        """Return the column of birth dates or of sexes, under the name that it first has; None if no table has one."""
        names = [column_of(table, role) for table in self.tables]
        if not any(names):
            return None
        parts = [
            (table.labels(name) if name else _absent(table)).cast(pl.String)
            for table, name in zip(self.tables, names, strict=True)
        ]
        return pl.concat(parts).alias(next(name for name in names if name))

    def ancestors(self) -> list[str]:
        """Return the roles of the sire, the dam or mgs, and any parents of the dam."""
        roles = {role for columns in self.columns for role in columns}
        by_grandsire = [
            table.name
            for table, own in zip(self.tables, self.columns, strict=True)
            if "mgs" in own and "dam" not in own
        ]
        if by_grandsire and "dam" in roles:
            raise PedigreeError(
                f"{by_grandsire[0]} has maternal grandsires in place of dams, and cannot be merged with a pedigree "
                "that has dams. Give it a column of dams."
            )
        if by_grandsire:
            return ["sire", "mgs"]
        return ["sire", "dam", "mgs", "mgd"] if roles & {"mgs", "mgd"} else ["sire", "dam"]

    def labels(self, missing: MissingCodes) -> list[pl.Series]:
        """Return the animals and then their `ancestors`, in one type, with null for unknown."""
        pairs, roles = list(zip(self.tables, self.columns, strict=True)), self.ancestors()
        for table, columns in pairs:
            born = column_of(table, "year")
            table.load([*columns.values(), *([born] if born else [])], columns.values())
        ids = [_labels(table, columns["id"], missing.only_for(columns["id"])) for table, columns in pairs]
        general = [code for code in missing.everywhere if not self._is_animal(code, ids)]
        by_table = []
        for (table, columns), animals in zip(pairs, ids, strict=True):
            labels = [animals]
            for role in roles:
                name = columns.get(role)
                codes = [*general, *missing.only_for(role), *missing.only_for(name or role)]
                labels.append(_labels(table, name, codes) if name else _absent(table))
            by_table.append(_within_families(table, columns["family"], labels) if "family" in columns else labels)
        return comparable(*(pl.concat(comparable(*parts), rechunk=True) for parts in zip(*by_table, strict=True)))

    def _is_animal(self, code: str, ids: list[pl.Series]) -> bool:
        """A missing code that is meant for traits or genotypes must not erase the animal with that ID."""
        if looks_like_placeholder(pl.Series([code])).item():
            return False
        if not collectives.anywhere(any(holds_code(own, [code]).any() for own in ids)):
            return False
        note(
            f"{self.name}: the missing code {code} is the ID of an animal with a row, and stays so. If it means an "
            f"unknown parent, add {self.remedy('sire', code)} {self.remedy('dam', code)}."
        )
        return True

    def years(self, missing: MissingCodes, strict: bool) -> Codes | None:
        names = [column_of(table, "year") for table in self.tables]
        if not any(names):
            return None
        parts = [
            birth_years(table, name, [*missing.everywhere, *missing.only_for(name)], strict)
            if name
            else np.zeros(table.height, np.int16)
            for table, name in zip(self.tables, names, strict=True)
        ]
        return np.concatenate(parts)


def _absent(table: Table) -> pl.Series:
    return pl.repeat(None, table.height, dtype=pl.Int64, eager=True)


def _without_codes(column: pl.Series, codes: Sequence[str]) -> pl.Series:
    if not codes:
        return column
    plain = column if column.dtype.is_numeric() else column.cast(pl.String)
    return plain.set(holds_code(plain, codes), None)


def _labels(table: Table, name: str, codes: Sequence[str]) -> pl.Series:
    labels = as_labels(_without_codes(table.column(name), codes), table.fault)
    return unknown_as_null(labels.cast(pl.String) if collectives.anywhere(labels.dtype == pl.String) else labels)


def _within_families(table: Table, column: str, labels: list[pl.Series]) -> list[pl.Series]:
    """PLINK's IDs need be unique only within a family. If they repeat between families, each gets its family's name."""
    families = table.labels(column).cast(pl.String).fill_null("0")
    own = pl.DataFrame({"family": families, "id": labels[0]}).drop_nulls()
    if not pl.concat(collectives.gathered(own)).unique()["id"].is_duplicated().any():
        return labels
    note(f"{table.name}: IDs repeat between families, so each animal is called FAMILY_ID.")
    return [families + "_" + ids.cast(pl.String) for ids in labels]


@dataclass(frozen=True)
class PedigreeRows:
    """A pedigree's tables as labels. Under MPI it may hold this rank's rows alone."""

    tables: PedigreeTables
    ids: pl.Series
    parents: list[pl.Series]  # the sire and the dam or mgs; beside a dam, perhaps her sire and dam too
    rows: Codes  # of the tables
    grandsires: bool
    groups: tuple[str, ...]
    group_codes: Codes | None  # (parents, rows)
    years: Codes | None
    faults: list[Fault]

    @classmethod
    def read(
        cls, source: Any, missing: Any, prefix: str | None, span: int | None, columns: Any = None, divided: bool = False
    ) -> "PedigreeRows":
        if prefix == "" or not (span is None or (isinstance(span, Integral) and span > 0)):
            raise InputError("groups takes a prefix that is not empty, and group_years a whole number, 1 or more.")
        tables, missing = PedigreeTables.open(source, columns, divided), MissingCodes.read(missing)
        ids, *parents = tables.labels(missing)
        if len(parents) > 2:
            parents[2:] = _of_known_dams(tables.name, parents[1], parents[2:], prefix)
        remedy = "the animal has no ID (0 and NA mean unknown). Give it one, or remove the row."
        nameless = ids.is_null().arg_true()[:MOST_FAULTS]
        faults = [Fault("no ID", None, f"{tables.name}, {tables.where(row)}: {remedy}") for row in nameless]
        keep, codes, names = ids.is_not_null(), None, pl.Series(dtype=pl.String)
        if prefix is not None:
            keep &= ~_is_group(ids, prefix)  # a group needs no row of its own
            pairs = [(labels, _is_group(labels, prefix)) for labels in parents]
            codes, names = factorise(pl.concat(labels.set(~mask, None).filter(keep) for labels, mask in pairs))
            if not len(names):
                raise InputError(
                    f"{tables.name}: no parent's code starts with '{prefix}'. Check the prefix given for the groups."
                )
            parents, codes = [labels.set(mask, None) for labels, mask in pairs], codes.reshape(len(parents), -1)
        rows, years = np.arange(len(ids), dtype=np.int32), tables.years(missing, bool(span))
        if not keep.all():
            ids, *parents = (labels.filter(keep) for labels in (ids, *parents))
            rows, years = rows[keep.to_numpy()], None if years is None else years[keep.to_numpy()]
        grandsires = tables.ancestors()[1] == "mgs"
        return cls(tables, ids, parents, rows, grandsires, tuple(names.cast(pl.String)), codes, years, faults)

    @property
    def name(self) -> str:
        return self.tables.name

    @property
    def parts(self) -> list[slice]:
        """Each table's share of the rows."""
        cuts = np.searchsorted(self.rows, self.tables.starts.astype(np.int32)).tolist()
        return [slice(start, stop) for start, stop in pairwise(cuts)]

    def with_groups(self, *parents: Codes) -> list[Codes]:
        if self.group_codes is None:
            return list(parents)
        return [np.where(g >= 0, -2 - g, own) for g, own in zip(self.group_codes, parents, strict=True)]

    def _ids_as_first_spelt(self) -> pl.Series:
        """Return each row's ID, spelt as in the first table that has the animal."""
        if self.ids.dtype == pl.Int64:
            return self.ids
        ids = self.ids[self.parts[0]]
        for part in self.parts[1:]:
            earlier = ids.unique(maintain_order=True)
            places = pl.Series(match_ids(self.ids[part], earlier, self.name)).replace(-1, None)
            ids = pl.concat([ids, earlier.gather(places).fill_null(self.ids[part])], rechunk=True)
        return ids

    def parentage(self) -> Parentage:
        """Return the animals in the tables' order, followed by the parents that have no row."""
        ids = self._ids_as_first_spelt()
        animals = lookup(ids, ids)
        if not (once := animals == np.arange(len(animals), dtype=np.int32)).all():
            ids, animals = ids.filter(once), (np.cumsum(once, dtype=np.int32) - 1)[animals]
        note_alike(ids, self.name)
        listed, parents = len(ids), []
        for labels in self.parents:
            codes = match_ids(labels, ids, self.name)
            if np.count_nonzero(codes < 0) > labels.null_count():  # parents without rows
                rowless = (codes < 0) & labels.is_not_null().to_numpy()
                strangers = one_spelling(labels.filter(rowless), self.name)
                added = strangers.unique(maintain_order=True)
                codes[rowless] = len(ids) + lookup(strangers, added)
                ids = pl.concat([ids, added], rechunk=True)
            parents.append(codes)
        sire, dam, *grandparents = self.with_groups(*parents)
        faults = (*self.faults, *placeholders(self.name, ids, listed, sire, dam, *grandparents))
        by_row = Parentage(self.name, ids.alias("id"), sire, dam, self.grandsires, self.groups, self.years, self.rows)
        by_row = replace(by_row, line=self.tables.where, faults=faults)
        by_animal = by_row.merged(animals, [part.start for part in self.parts])
        by_animal, remarks = by_animal.with_grandparents(dam, grandparents)
        for remark in remarks:
            note(remark.about(ids[remark.animal]))
        return by_animal


def _is_group(labels: pl.Series, prefix: str) -> pl.Series:
    return labels.cast(pl.String).str.starts_with(prefix).fill_null(False)


def _of_known_dams(name: str, dams: pl.Series, grandparents: list[pl.Series], prefix: str | None) -> list[pl.Series]:
    """Return the maternal grandparents of the animals whose dam is known, since they enter as her parents."""
    unknown = dams.is_null() if prefix is None else dams.is_null() | _is_group(dams, prefix)
    for role, labels in zip(("mgs", "mgd"), grandparents, strict=True):
        named = labels.is_not_null() if prefix is None else labels.is_not_null() & ~_is_group(labels, prefix)
        if lost := collectives.total(int((unknown & named).sum())):
            note(
                f"{name}: the {role} of {counted(lost, 'animal')} is not used, since the dam is unknown. "
                "To use it, give each such dam an ID of her own."
            )
    return [labels.set(unknown, None) for labels in grandparents]


def birth_years(table: Table, column: str, missing: Sequence[str], strict: bool) -> Codes:
    """Return the year of a number, or of a date that starts or ends with one; 0 where there is none."""
    values = _without_codes(table.column(column), missing)
    if values.dtype.is_integer() and values.is_between(0, 9999).all():
        return values.fill_null(0).cast(pl.Int16).to_numpy()
    text = values.unique().drop_nulls().cast(pl.String)
    years = text.str.extract(r"^([0-9]{1,4})(?:\.0+)?$").fill_null(text.str.extract(r"^([0-9]{4})(?:\d{4}$|\D)"))
    years = years.fill_null(text.str.extract(r"\D([0-9]{4})$")).cast(pl.Int16)
    years = values.cast(pl.String).replace_strict(text, years, default=None, return_dtype=pl.Int16)
    unread = years.is_null() & values.is_not_null()
    if unread.any():
        row = unread.arg_true()[0]
        message = f"'{values[row]}' in column '{column}' holds no year. Write 2004 or 2004-03-01."
        if strict:
            raise table.fault(row, message)
        if not years.count():  # such as a spreadsheet's serial numbers of days
            note(f"{table.name} gives no years of birth: {message}")
    return years.fill_null(0).to_numpy()


def recorded_animals(source: Any, columns: list[str], missing: Iterable[object]) -> pl.Series:
    """Return the IDs in these columns of a table; by default in the one whose heading says so, or the only one."""
    table, codes = Table(source, "the table of records"), MissingCodes.read(missing)
    if not (named := columns or list(filter(None, [column_of(table, "id")])) or table.names * (len(table.names) == 1)):
        raise InputError(
            f"{table.name} has no column called id. Name the animals' with --id: {listing(table.names, 20)}."
        )
    return pl.concat(comparable(*(_labels(table, name, codes.only_for(name)) for name in named)))
