"""The tables of a pedigree, one or several, and their columns of animals and of birth years."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError, PedigreeError
from mme.io.labels import as_labels, comparable, unknown_as_null
from mme.io.missing import MissingCodes, holds_code
from mme.io.pedigree.columns import given_columns, has_columns, is_header, pedigree_columns
from mme.io.pedigree.guessing import Columns, is_fam
from mme.io.pedigree.placeholders import looks_like_placeholder
from mme.io.tables import Table
from mme.mpi import collectives
from mme.runtime.journal import note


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
        """Open each source and find its columns. `columns` is the option --pedigree-columns."""
        sources = sources_of(source)
        given = given_columns(columns)
        tables = []
        for number, one_source in enumerate(sources, 1):
            role = "the pedigree" if len(sources) == 1 else f"pedigree {number}"
            fam = isinstance(one_source, str | os.PathLike) and is_fam(os.fspath(one_source))
            tables.append(Table(one_source, role, (), partial(is_header, given=given, fam=fam), divided))
        # The columns given are for the tables that have them. If none has, the first says what it lacks.
        fitting = [table for table in tables if given and has_columns(table, given)] or tables
        return cls(tables, [pedigree_columns(table, given if table in fitting else None) for table in tables])

    @property
    def name(self) -> str:
        return " + ".join(table.name for table in self.tables)

    @property
    def starts(self) -> Codes:
        """The first row of each table, and then the number of all rows."""
        return np.cumsum([0, *(table.height for table in self.tables)])

    def remedy(self, role: str, code: str) -> str:
        """Return the options that make a code unknown in the columns of one parent."""
        options = []
        for columns in self.columns:
            heading = columns.get(role)
            if not heading and role == "dam":
                heading = columns.get("mgs")
            if heading:
                options.append(f"--missing {shlex.quote(f'{heading}={code}')}")
        return " ".join(dict.fromkeys(options))

    def where(self, row: int) -> str:
        """Return a row's line, and its table if there are several."""
        if len(self.tables) == 1:
            return self.tables[0].where(row)
        place = int(np.searchsorted(self.starts, row, "right")) - 1
        return f"{self.tables[place].where(int(row - self.starts[place]))} of {self.tables[place].name}"

    def text(self, role: str) -> pl.Series | None:
        """Return the column of birth dates or of sexes, under the name that it first has; None if no table has one."""
        names = [table.column_of(role) for table in self.tables]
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
            for table, columns in zip(self.tables, self.columns, strict=True)
            if "mgs" in columns and "dam" not in columns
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
        roles = self.ancestors()
        tables = list(zip(self.tables, self.columns, strict=True))
        for table, columns in tables:
            names = list(columns.values())
            if year := table.column_of("year"):
                names.append(year)
            table.load(names, columns.values())
        ids_by_table = [animal_ids(table, columns["id"], missing.only_for(columns["id"])) for table, columns in tables]
        general_codes = [code for code in missing.everywhere if not self._is_animal(code, ids_by_table)]
        labels_by_table = []
        for (table, columns), ids in zip(tables, ids_by_table, strict=True):
            labels = [ids]
            for role in roles:
                if name := columns.get(role):
                    codes = [*general_codes, *missing.only_for(role), *missing.only_for(name)]
                    labels.append(animal_ids(table, name, codes))
                else:
                    labels.append(_absent(table))
            if "family" in columns:
                labels = _within_families(table, columns["family"], labels)
            labels_by_table.append(labels)
        by_role = [pl.concat(comparable(*parts), rechunk=True) for parts in zip(*labels_by_table, strict=True)]
        return comparable(*by_role)

    def _is_animal(self, code: str, ids_by_table: list[pl.Series]) -> bool:
        """A missing code that is meant for traits or genotypes must not erase the animal with that ID."""
        if looks_like_placeholder(pl.Series([code])).item():
            return False
        if not collectives.anywhere(any(holds_code(ids, [code]).any() for ids in ids_by_table)):
            return False
        note(
            f"{self.name}: the missing code {code} is the ID of an animal with a row, and stays so. If it means an "
            f"unknown parent, add {self.remedy('sire', code)} {self.remedy('dam', code)}."
        )
        return True

    def years(self, missing: MissingCodes, strict: bool) -> Codes | None:
        """Return each row's year of birth or 0; None if no table has them. With `strict`, refuse what is no year."""
        names = [table.column_of("year") for table in self.tables]
        if not any(names):
            return None
        parts = []
        for table, name in zip(self.tables, names, strict=True):
            if name:
                parts.append(_birth_years(table, name, [*missing.everywhere, *missing.only_for(name)], strict))
            else:
                parts.append(np.zeros(table.height, np.int16))
        return np.concatenate(parts)


def _absent(table: Table) -> pl.Series:
    return pl.repeat(None, table.height, dtype=pl.Int64, eager=True)


def _without_codes(column: pl.Series, codes: Sequence[str]) -> pl.Series:
    if not codes:
        return column
    plain = column if column.dtype.is_numeric() else column.cast(pl.String)
    return plain.set(holds_code(plain, codes), None)


def animal_ids(table: Table, name: str, missing_codes: Sequence[str]) -> pl.Series:
    """Return a column as IDs, of the same type on every MPI rank, with null for 0 and for the missing codes."""
    labels = as_labels(_without_codes(table.column(name), missing_codes), table.fault)
    if collectives.anywhere(labels.dtype == pl.String):
        labels = labels.cast(pl.String)
    return unknown_as_null(labels)


def _within_families(table: Table, column: str, labels: list[pl.Series]) -> list[pl.Series]:
    """PLINK's IDs need be unique only within a family. If they repeat between families, each gets its family's name."""
    families = table.labels(column).cast(pl.String).fill_null("0")
    animals = pl.DataFrame({"family": families, "id": labels[0]}).drop_nulls()
    if not pl.concat(collectives.gathered(animals)).unique()["id"].is_duplicated().any():
        return labels
    note(f"{table.name}: IDs repeat between families, so each animal is called FAMILY_ID.")
    return [families + "_" + ids.cast(pl.String) for ids in labels]


def _birth_years(table: Table, column: str, missing: Sequence[str], strict: bool) -> Codes:
    """Return the year of a number, or of a date that starts or ends with one; 0 where there is none."""
    values = _without_codes(table.column(column), missing)
    if values.dtype.is_integer() and values.is_between(0, 9999).all():
        return values.fill_null(0).cast(pl.Int16).to_numpy()
    dates = values.unique().drop_nulls().cast(pl.String)
    alone = dates.str.extract(r"^([0-9]{1,4})(?:\.0+)?$")
    leading = dates.str.extract(r"^([0-9]{4})(?:\d{4}$|\D)")
    trailing = dates.str.extract(r"\D([0-9]{4})$")
    year_of_date = alone.fill_null(leading).fill_null(trailing).cast(pl.Int16)
    years = values.cast(pl.String).replace_strict(dates, year_of_date, default=None, return_dtype=pl.Int16)
    unread = years.is_null() & values.is_not_null()
    if unread.any():
        row = unread.arg_true()[0]
        message = f"'{values[row]}' in column '{column}' holds no year. Write 2004 or 2004-03-01."
        if strict:
            raise table.fault(row, message)
        if not years.count():  # such as a spreadsheet's serial numbers of days
            note(f"{table.name} gives no years of birth: {message}")
    return years.fill_null(0).to_numpy()
