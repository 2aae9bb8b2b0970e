"""Pedigree tables: which column is which, and every animal once with the codes of its parents."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mme.errors import InputError, PedigreeError, counted, listing
from mme.io.delimited import NUMBER, looks_like_header
from mme.io.labels import comparable, factorise, lookup, without_zeros
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Codes, Vector

_HEADINGS = {
    "mgs": {"mgs", "maternalgrandsire", "damsire", "mgsire"},
    "sire": {"sire", "father", "dad", "pat", "paternal", "male", "maleparent", "sid"},
    "dam": {"dam", "mother", "mum", "mom", "mat", "maternal", "female", "femaleparent", "did"},
    "id": {"id", "animal", "anim", "self", "individual", "indiv", "ind", "iid", "progeny", "offspring", "calf", "tree"},
    "year": {"year", "byear", "birthyear", "birth", "born", "dob", "yob", "birthdate", "dateofbirth"},
    "other": {"sex", "gender", "breed"},
}
_PLACEHOLDER = r"(?i)^(-\d+|[-?_]+|unk|unkn|unknown|none|missing|n/a|na|nan|null)$"


@dataclass(frozen=True)
class Parentage:
    """Animals and their parents' places among them: -1 for an unknown parent, and -2 - g for one in group g."""

    name: str
    ids: pl.Series
    sire: Codes
    dam: Codes
    grandsires: bool = False  # `dam` holds maternal grandsires
    groups: tuple[str, ...] = ()
    where: Callable[[int], str] = str  # an animal's line in the file


def role_of(heading: str) -> str | None:
    """Return id, sire, dam, mgs or year if a column's heading says so."""
    word = re.sub(r"[^a-z0-9]", "", heading.casefold())
    stems = {word, re.sub(r"(id|no|nr|tag|code|number|name)$", "", word), word.removeprefix("id")}
    return next((role for role, headings in _HEADINGS.items() if stems & headings), None)


def read_parentage(source: Any, missing: Iterable[object], prefix: str | None, years: int | None) -> Parentage:
    """Read the animals in the file's order, followed by the parents that have no row."""
    table = Table(source, "the pedigree", missing, _is_header)
    columns = _columns(table)
    table.load(columns.values(), columns.values())
    absent, roles = (
        pl.repeat(None, table.height, dtype=pl.Int64, eager=True),
        ("id", "sire", "mgs" if "mgs" in columns else "dam"),
    )
    named = comparable(*(table.labels(columns[role]) if role in columns else absent for role in roles))
    ids, *parents = (unknown_as_null(labels) for labels in named)
    if ids.null_count():
        raise PedigreeError(
            f"{table.name}, {table.where(ids.is_null().arg_true()[0])}: the animal has no ID (0 and NA mean unknown). "
            "Give it one, or remove the row."
        )
    rows, groups, coded = np.arange(len(ids), dtype=np.int32), None, []
    if prefix is not None:
        animals, *grouped = (own.cast(pl.String).str.starts_with(prefix).fill_null(False) for own in (ids, *parents))
        groups = factorise(
            pl.concat(own.set(~mask, None).filter(~animals) for own, mask in zip(parents, grouped, strict=True))
        )
        if not len(groups[1]):
            raise InputError(
                f"{table.name}: no parent's code starts with '{prefix}'. Check the prefix given for the groups."
            )
        parents = [own.set(mask, None).filter(~animals) for own, mask in zip(parents, grouped, strict=True)]
        ids, rows = ids.filter(~animals), rows[~animals.to_numpy()]  # a group needs no row of its own
    for labels in (ids, *parents):
        codes = lookup(labels, ids)
        if np.count_nonzero(codes < 0) > labels.null_count():  # parents without rows
            rowless = (codes < 0) & labels.is_not_null().to_numpy()
            strangers = labels.filter(rowless)
            found = match_ids(strangers, ids, table.name)
            added = strangers.filter(found < 0).unique(maintain_order=True)
            codes[rowless] = np.where(found < 0, len(ids) + lookup(strangers, added), found)
            ids = pl.concat([ids, added], rechunk=True)
        coded.append(codes)
    first, sire, dam = coded
    if groups:
        sire, dam = np.where(groups[0] >= 0, -2 - groups[0], np.append(sire, dam)).reshape(2, -1)
    if not (once := first == np.arange(len(first), dtype=np.int32)).all():
        _check_repeats(table, ids, rows, first, sire, dam)
        keep = np.append(once, np.ones(len(ids) - len(rows), bool))
        renumber = np.cumsum(keep, dtype=np.int32) - 1
        ids, rows, sire, dam = (
            ids.filter(keep),
            rows[once],
            renumbered(sire[once], renumber),
            renumbered(dam[once], renumber),
        )
    sire, dam = (with_founders(codes, len(ids) - len(rows), -1) for codes in (sire, dam))
    _check_placeholders(table.name, ids, len(rows), sire, dam)
    names = tuple(groups[1].cast(pl.String)) if groups else ()
    parentage = Parentage(
        table.name, ids.alias("id"), sire, dam, "mgs" in columns, names, lambda i: table.where(rows[i])
    )
    return _grouped_by_year(parentage, _birth_years(table)[rows], years) if years else parentage


def _check_placeholders(name: str, ids: pl.Series, listed: int, sire: Codes, dam: Codes) -> None:
    """Refuse a code for an unknown parent, such as -999 or UNK, that would pass for one very prolific ancestor."""
    rowless = ids[listed:].cast(pl.String)
    words, nines = (rowless.str.contains(pattern).to_numpy() for pattern in (_PLACEHOLDER, "^9{2,}$"))
    for animal in listed + np.flatnonzero(words | nines)[:20]:
        offspring = np.count_nonzero(
            (sire == animal) | (dam == animal) if words[animal - listed] else (sire == animal) & (dam == animal)
        )
        if offspring > 1:
            raise PedigreeError(
                f"{name}: '{ids[int(animal)]}' has no row, yet is a parent of {offspring:,} animals. If it means "
                f"unknown, add --missing={ids[int(animal)]}; if it is a group, use --groups; "
                "if it is an animal, give it a row."
            )


def renumbered(parents: Codes, place: Codes) -> Codes:
    return np.where(parents >= 0, place.take(parents, mode="clip"), parents)


def with_founders(values: np.ndarray, count: int, fill: int) -> np.ndarray:
    return np.pad(values, (0, count), constant_values=fill) if count else values


def _birth_years(table: Table) -> Vector:
    column = next((name for name in table.names if role_of(name) == "year"), None)
    if column is None:
        raise InputError(f"{table.name} has no birth years to make groups from. Add a column called year.")
    text = table.column(column).cast(pl.String)
    # A year, or a date that starts or ends with one.
    years = text.str.extract(r"^(\d{1,4})(?:\.0+)?$").fill_null(text.str.extract(r"^(\d{4})(?:\d{4}$|\D)"))
    years = years.fill_null(text.str.extract(r"\D(\d{4})$")).cast(pl.Float64)
    for row in (years.is_null() & text.is_not_null()).arg_true()[:1]:
        raise table.fault(row, f"'{text[row]}' in column '{column}' holds no year. Write 2004 or 2004-03-01.")
    return years.replace(0, None).to_numpy()


def _grouped_by_year(parentage: Parentage, years: Vector, span: int) -> Parentage:
    """Put each unknown parent in a group by its role and its offspring's period of birth."""
    years, parents = (
        np.append(years, np.full(len(parentage.ids) - len(years), np.nan)),
        np.array([parentage.sire, parentage.dam]),
    )
    role, child = np.nonzero(parents >= 0)
    parent = parents[role, child]
    gaps = (years[child] - years[parent])[np.isfinite(years[child] + years[parent])]
    # An animal without a year is dated one usual generation interval before its first offspring.
    while (undated := np.isnan(years[parent]) & np.isfinite(years[child])).any():
        np.fmin.at(years, parent[undated], years[child[undated]] - (np.round(np.median(gaps)) if len(gaps) else 1))
    role, child = np.nonzero(parents == -1)
    for animal in child[np.isnan(years[child])][:1]:
        raise InputError(
            f"{parentage.name}: animal {parentage.ids[int(animal)]} has an unknown parent but no birth year, "
            "nor offspring with one, so it has no group. Give it a year."
        )
    keys, group = np.unique((years[child] // span).astype(int) * 2 + role, return_inverse=True)
    parents[role, child] = -2 - len(parentage.groups) - group
    roles, starts = ("sire", "mgs" if parentage.grandsires else "dam"), keys // 2 * span
    names = (
        f"{roles[key % 2]} {start}" + f"-{start + span - 1}" * (span > 1)
        for key, start in zip(keys, starts, strict=True)
    )
    return replace(parentage, sire=parents[0], dam=parents[1], groups=(*parentage.groups, *names))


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


def _check_repeats(table: Table, ids: pl.Series, rows: Codes, first: Codes, sire: Codes, dam: Codes) -> None:
    conflicts = np.flatnonzero((sire != sire[first]) | (dam != dam[first]))
    if len(conflicts):
        row = int(conflicts[0])
        raise PedigreeError(
            f"{table.name}: animal {ids[row]} has different parents at {table.where(rows[first[row]])} "
            f"and {table.where(rows[row])}"
            + (f", one of {len(conflicts):,} such conflicts" if len(conflicts) > 1 else "")
            + ". Keep the right row."
        )
    note(f"{table.name}: {counted(int((first != np.arange(len(first))).sum()), 'repeated row')} merged.")
