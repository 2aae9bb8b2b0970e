"""Pedigree tables: which column is which, and every animal once with the codes of its parents."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.errors import PedigreeError, counted, listing
from mme.io.delimited import NUMBER, looks_like_header
from mme.io.labels import comparable, lookup, without_zeros
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Codes

_HEADINGS = {
    "id": {"id", "animal", "anim", "self", "individual", "indiv", "ind", "iid", "progeny", "offspring", "calf", "tree"},
    "sire": {"sire", "father", "dad", "pat", "paternal", "male", "maleparent", "sid"},
    "dam": {"dam", "mother", "mum", "mom", "mat", "maternal", "female", "femaleparent", "did"},
}
_NOT_PARENTS = {"sex", "gender", "year", "byear", "birthyear", "birth", "born", "dob", "yob", "birthdate", "breed"}


@dataclass(frozen=True)
class Parentage:
    """Animals in the file's order, followed by the parents that have no row."""

    name: str
    ids: pl.Series
    sire: Codes
    dam: Codes
    where: Callable[[int], str]  # an animal's line in the file


def role_of(heading: str) -> str | None:
    """Return id, sire or dam if a column's heading says so."""
    word = re.sub(r"[^a-z0-9]", "", heading.casefold())
    stems = {word, re.sub(r"(id|no|nr|tag|code|number|name)$", "", word), word.removeprefix("id")}
    return next((role for role in ("sire", "dam", "id") if stems & _HEADINGS[role]), None)


def read_parentage(source: Any, missing: Iterable[object] = ()) -> Parentage:
    table = Table(source, "the pedigree", missing, _is_header)
    columns = _columns(table)
    table.load(columns.values(), columns.values())
    absent = pl.repeat(None, table.height, dtype=pl.Int64, eager=True)
    ids, *parents = comparable(*(table.labels(columns[role]) if role in columns else absent for role in _HEADINGS))
    ids, sires, dams = (unknown_as_null(labels) for labels in (ids, *parents))
    if ids.null_count():
        raise PedigreeError(
            f"{table.name}, {table.where(ids.is_null().arg_true()[0])}: the animal has no ID (0 and NA mean unknown). "
            "Give it one, or remove the row."
        )
    rows, listed, coded = np.arange(len(ids), dtype=np.int32), ids, []
    for labels in (listed, sires, dams):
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
    if (first != rows).any():
        _check_repeats(table, ids, first, sire, dam)
        keep = np.append(first == rows, np.ones(len(ids) - len(rows), bool))
        renumber = np.append(np.cumsum(keep, dtype=np.int32) - 1, np.int32(-1))
        rows = rows[first == rows]
        ids, sire, dam = ids.filter(keep), renumber[sire[rows]], renumber[dam[rows]]
    sire, dam = (with_founders(codes, len(ids) - len(rows), -1) for codes in (sire, dam))
    return Parentage(table.name, ids.alias("id"), sire, dam, lambda animal: table.where(rows[animal]))


def with_founders(values: np.ndarray, count: int, fill: int) -> np.ndarray:
    return np.pad(values, (0, count), constant_values=fill) if count else values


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
    """Assign columns to id, sire and dam: by heading where it tells, and the rest by position."""
    names = [name for name in table.names if name and not name.startswith("Unnamed: ")]
    columns: dict[str, str] = {}
    for role in _HEADINGS:
        named = [name for name in names if role_of(name) == role]
        exact = [name for name in named if name.casefold() == role]
        if role != "id" and len(exact or named) > 1:
            raise PedigreeError(f"{table.name}: any of {listing(named)} could be the {role}. Call one '{role}'.")
        if named:
            columns[role] = (exact or named)[0]
    others = [name for name in names if name not in columns.values()]
    if "id" not in columns and others:
        columns["id"] = others.pop(0)
    others = [name for name in others if re.sub("[^a-z]", "", name.casefold()) not in _NOT_PARENTS]
    if "sire" not in columns and "dam" not in columns:
        columns |= dict(zip(("sire", "dam"), others, strict=False))
    elif len(columns) == 2 and others:
        role = "dam" if "sire" in columns else "sire"
        note(f"{table.name} has no {role} column, so every {role} is unknown. If '{others[0]}' is one, call it {role}.")
    if len(columns) < 2 or "id" not in columns:
        raise PedigreeError(f"{table.name} has only the columns {listing(names)}. A pedigree needs id, sire and dam.")
    return columns


def _check_repeats(table: Table, ids: pl.Series, first: Codes, sire: Codes, dam: Codes) -> None:
    conflicts = np.flatnonzero((sire != sire[first]) | (dam != dam[first]))
    if len(conflicts):
        row = int(conflicts[0])
        raise PedigreeError(
            f"{table.name}: animal {ids[row]} has different parents at {table.where(first[row])} and {table.where(row)}"
            + (f", one of {len(conflicts):,} such conflicts" if len(conflicts) > 1 else "")
            + ". Keep the right row."
        )
    note(f"{table.name}: {counted(int((first != np.arange(len(first))).sum()), 'repeated row')} merged.")
