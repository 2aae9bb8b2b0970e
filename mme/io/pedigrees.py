"""Pedigree tables: which column is which, and from their labels to codes."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from mme.errors import InputError, PedigreeError, counted, listing
from mme.io.delimited import NUMBER, looks_like_header
from mme.io.labels import comparable, factorise, lookup, without_zeros
from mme.io.parentage import MOST_FAULTS, Fault, Parentage
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Codes

_HEADINGS = {
    "mgs": {"mgs", "maternalgrandsire", "damsire", "mgsire"},
    "sire": {"sire", "father", "dad", "pat", "paternal", "male", "maleparent", "sid"},
    "dam": {"dam", "mother", "mum", "mom", "mat", "maternal", "female", "femaleparent", "did"},
    "id": {"id", "animal", "anim", "self", "individual", "indiv", "ind", "iid", "progeny", "offspring", "calf", "tree"},
    "year": {"year", "byear", "birthyear", "birth", "born", "dob", "yob", "birthdate", "dateofbirth"},
    "sex": {"sex", "gender"},
    "other": {"breed"},
}
_PLACEHOLDER = r"(?i)^(-\d+|[-?_]+|unk|unkn|unknown|none|missing|n/a|na|nan|null)$"


def role_of(heading: str) -> str | None:
    """Return id, sire, dam, mgs or year if a column's heading says so."""
    word = re.sub(r"[^a-z0-9]", "", heading.casefold())
    stems = {word, re.sub(r"(id|no|nr|tag|code|number|name)$", "", word), word.removeprefix("id")}
    return next((role for role, headings in _HEADINGS.items() if stems & headings), None)


@dataclass(frozen=True)
class PedigreeRows:
    """A pedigree's table as labels. Under MPI it may hold this rank's rows alone."""

    table: Table
    ids: pl.Series
    parents: list[pl.Series]
    rows: Codes  # of the table
    grandsires: bool
    groups: tuple[str, ...]
    group_codes: Codes | None  # (2, rows)
    years: Codes | None
    faults: list[Fault]

    @classmethod
    def read(
        cls, source: Any, missing: Iterable[object], prefix: str | None, span: int | None, divided: bool = False
    ) -> "PedigreeRows":
        if prefix == "" or not (span is None or (isinstance(span, Integral) and span > 0)):
            raise InputError("groups takes a prefix that is not empty, and group_years a whole number, 1 or more.")
        table = Table(source, "the pedigree", missing, _is_header, divided)
        columns, born = _columns(table), column_of(table, "year")
        table.load([*columns.values(), *filter(None, [born])], columns.values())
        absent = pl.repeat(None, table.height, dtype=pl.Int64, eager=True)
        roles = ("id", "sire", "mgs" if "mgs" in columns else "dam")
        named = comparable(*(table.labels(columns[role]) if role in columns else absent for role in roles))
        ids, *parents = (unknown_as_null(labels) for labels in named)
        remedy = "the animal has no ID (0 and NA mean unknown). Give it one, or remove the row."
        nameless = ids.is_null().arg_true()[:MOST_FAULTS]
        faults = [Fault("no ID", None, f"{table.name}, {table.where(row)}: {remedy}") for row in nameless]
        keep, codes, names = ids.is_not_null(), None, pl.Series(dtype=pl.String)
        if prefix is not None:
            own, *grouped = (each.cast(pl.String).str.starts_with(prefix).fill_null(False) for each in (ids, *parents))
            keep &= ~own  # a group needs no row of its own
            pairs = list(zip(parents, grouped, strict=True))
            codes, names = factorise(pl.concat(labels.set(~mask, None).filter(keep) for labels, mask in pairs))
            if not len(names):
                raise InputError(
                    f"{table.name}: no parent's code starts with '{prefix}'. Check the prefix given for the groups."
                )
            parents, codes = [labels.set(mask, None) for labels, mask in pairs], codes.reshape(2, -1)
        rows, years = np.arange(len(ids), dtype=np.int32), birth_years(table, born, bool(span)) if born else None
        if not keep.all():
            ids, *parents = (labels.filter(keep) for labels in (ids, *parents))
            rows, years = rows[keep.to_numpy()], None if years is None else years[keep.to_numpy()]
        return cls(table, ids, parents, rows, "mgs" in columns, tuple(names.cast(pl.String)), codes, years, faults)

    @property
    def name(self) -> str:
        return self.table.name

    def with_groups(self, *parents: Codes) -> list[Codes]:
        if self.group_codes is None:
            return list(parents)
        return [np.where(g >= 0, -2 - g, own) for g, own in zip(self.group_codes, parents, strict=True)]

    def parentage(self) -> Parentage:
        """Return the animals in the file's order, followed by the parents that have no row."""
        ids, animals = self.ids, lookup(self.ids, self.ids)
        if not (once := animals == np.arange(len(animals), dtype=np.int32)).all():
            ids, animals = ids.filter(once), (np.cumsum(once, dtype=np.int32) - 1)[animals]
        listed, parents = len(ids), []
        for labels in self.parents:
            codes = lookup(labels, ids)
            if np.count_nonzero(codes < 0) > labels.null_count():  # parents without rows
                rowless = (codes < 0) & labels.is_not_null().to_numpy()
                strangers = labels.filter(rowless)
                found = match_ids(strangers, ids, self.name)
                added = strangers.filter(found < 0).unique(maintain_order=True)
                codes[rowless] = np.where(found < 0, len(ids) + lookup(strangers, added), found)
                ids = pl.concat([ids, added], rechunk=True)
            parents.append(codes)
        sire, dam = self.with_groups(*parents)
        faults = (*self.faults, *_placeholders(self.name, ids, listed, sire, dam))
        fields = (self.grandsires, self.groups, self.years, self.rows, self.table.where, faults)
        return Parentage(self.name, ids.alias("id"), sire, dam, *fields).merged(animals)


def looks_like_placeholder(ids: pl.Series) -> pl.Series:
    return ids < 0 if ids.dtype == pl.Int64 else ids.str.contains(_PLACEHOLDER)


def _placeholders(name: str, ids: pl.Series, listed: int, sire: Codes, dam: Codes) -> Iterator[Fault]:
    """Find codes for an unknown parent, such as -999 or UNK, that would pass for one very prolific ancestor."""
    words, nines = looks_like_placeholder(ids[listed:]).to_numpy(), all_nines(ids[listed:]).to_numpy()
    for animal in listed + np.flatnonzero(words | nines)[:20]:
        offspring = np.count_nonzero(
            (sire == animal) | (dam == animal) if words[animal - listed] else (sire == animal) & (dam == animal)
        )
        if offspring > 1:
            yield Fault(
                "code for unknown",
                code := str(ids[int(animal)]),
                f"{name}: '{code}' has no row, yet is a parent of {offspring:,} animals. If it means unknown, add "
                f"--missing={code}; if it is a group, use --groups; if it is an animal, give it a row.",
            )


def all_nines(ids: pl.Series) -> pl.Series:
    return ids.cast(pl.String).str.contains("^9{2,}$")


def column_of(table: Table, role: str) -> str | None:
    return next((name for name in table.names if role_of(name) == role), None)


def birth_years(table: Table, column: str, strict: bool) -> Codes:
    """Return the year of a number, or of a date that starts or ends with one; 0 where there is none."""
    values = table.column(column)
    if values.dtype.is_integer() and values.is_between(0, 9999).all():
        return values.fill_null(0).cast(pl.Int16).to_numpy()
    text = values.unique().drop_nulls().cast(pl.String)
    years = text.str.extract(r"^([0-9]{1,4})(?:\.0+)?$").fill_null(text.str.extract(r"^([0-9]{4})(?:\d{4}$|\D)"))
    years = years.fill_null(text.str.extract(r"\D([0-9]{4})$")).cast(pl.Int16)
    years = values.cast(pl.String).replace_strict(text, years, default=None, return_dtype=pl.Int16)
    for row in (years.is_null() & values.is_not_null()).arg_true()[: int(strict)]:
        raise table.fault(row, f"'{values[row]}' in column '{column}' holds no year. Write 2004 or 2004-03-01.")
    return years.fill_null(0).to_numpy()


def recorded_animals(source: Any, columns: list[str], missing: Iterable[object]) -> pl.Series:
    """Return the IDs in these columns of a table; by default in the one whose heading says so, or the only one."""
    table = Table(source, "the table of records", missing)
    if not (named := columns or list(filter(None, [column_of(table, "id")])) or table.names * (len(table.names) == 1)):
        raise InputError(
            f"{table.name} has no column called id. Name the animals' with --id: {listing(table.names, 20)}."
        )
    return pl.concat(comparable(*map(table.labels, named)))


def match_ids(labels: pl.Series, ids: pl.Series, source: str) -> Codes:
    """Return each label's place among the IDs, or -1. Leading zeros are ignored where that leaves no doubt."""
    codes = lookup(labels, ids)
    unmatched = (codes < 0) & labels.is_not_null().to_numpy()
    if not unmatched.any() or labels.dtype == ids.dtype == pl.Int64:
        return codes
    strangers, bare_ids = labels.filter(unmatched), without_zeros(ids)
    bare = without_zeros(strangers)
    found = lookup(bare, bare_ids)
    if (matched := found >= 0).any():
        doubtful = matched & bare_ids.is_duplicated().to_numpy()[found]
        if doubtful.any():
            row = int(doubtful.argmax())
            raise PedigreeError(
                f"{source}: the ID {strangers[row]} could be any of {listing(ids.filter(bare_ids == bare[row]))}, "
                "which differ only in leading zeros. Write the ID the same way everywhere."
            )
        row = int(matched.argmax())
        note(
            f"{source}: {counted(strangers.filter(matched).n_unique(), 'ID')} matched only without leading zeros, "
            f"such as {strangers[row]} and {ids[int(found[row])]}."
        )
        codes[unmatched] = found
    return codes


def unknown_as_null(labels: pl.Series) -> pl.Series:
    if labels.dtype == pl.Int64:
        return labels.set(unknown, None) if (unknown := labels == 0).any() else labels
    return labels.set(labels.str.strip_chars_start("0") == "", None)


def _is_header(rows: list[list[str]]) -> bool:
    first = [cell for cell in rows[0] if cell]
    if sum(role_of(cell) is not None for cell in first) >= 2:
        return True
    if not looks_like_header(rows):
        return False
    # All is text. IDs recur further down or hold digits, as headings seldom do.
    below = {cell for row in rows[1:] for cell in row}
    if below & set(first):
        return False
    numbered = all(re.search(r"\d", cell) for cell in first[:3])
    generic = all(re.fullmatch(rf"(V|X|col|column|parent|P)_?[{i}{i + 1}]", c, re.I) for i, c in enumerate(first))
    return generic or not numbered or any(NUMBER.fullmatch(row[0]) for row in rows[1:])


def _columns(table: Table) -> dict[str, str]:
    """Assign columns to id, sire and dam or mgs: by heading where it tells, and the rest by position."""
    names = [name for name in table.names if name and not name.startswith("Unnamed: ")]
    columns: dict[str, str] = {}
    for role in ("id", "sire", "dam", "mgs"):
        named = [name for name in names if role_of(name) == role]
        exact = [name for name in named if name.casefold() == role]
        if role != "id" and len(exact or named) > 1:
            raise PedigreeError(f"{table.name}: any of {listing(named)} could be the {role}. Call one '{role}'.")
        if named and not (role == "mgs" and "dam" in columns):
            columns[role] = (exact or named)[0]
    others = [name for name in names if name not in columns.values() and role_of(name) in (None, "id")]
    if "id" not in columns and others:
        columns["id"] = others.pop(0)
    if set(columns) == {"id"}:
        columns |= dict(zip(("sire", "dam"), others, strict=False))
    elif len(columns) == 2 and others:
        role = "dam" if "sire" in columns else "sire"
        note(f"{table.name} has no {role} column, so every {role} is unknown. If '{others[0]}' is one, call it {role}.")
    if len(columns) < 2 or "id" not in columns:
        raise PedigreeError(f"{table.name} has only the columns {listing(names)}. A pedigree needs id, sire and dam.")
    return columns
