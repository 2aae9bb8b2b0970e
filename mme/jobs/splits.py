"""Which records a validation leaves out: those from a date on, or each fold in turn."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Vector
from mme.errors import InputError
from mme.io.labels import factorise, unknown_as_null
from mme.io.pedigree.reading import match_ids, role_of
from mme.io.tables import Table
from mme.model.levels import is_parent
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime.journal import note

_LATEST_SHARE = 0.2
_DATE = r"^([0-9]{4})[-/]([0-9]{1,2})(?:[-/]([0-9]{1,2}))?(?:$|[ T])"


def forward_splits(
    table: Table, column: str, cutoffs: list[Any], animal: str | None, pedigree: Pedigree | None
) -> dict[str, Mask]:
    """Leave out the records from each cutoff on. One without a date always stays."""
    if not table.has(column) and animal and pedigree is not None and (years := _birth_years(pedigree, column)):
        codes = match_ids(table.labels(animal), years[0], table.name)
        times, dated = np.append(years[1], np.nan)[codes], False
        note(f"{table.name} has no column '{column}', so it is the pedigree's year of birth, by '{animal}'.")
    else:
        times, dated = _times(table, column)
    if len(distinct := np.unique(times[~np.isnan(times)])) < 2:
        raise InputError(f"'{column}' has fewer than two values, so nothing comes later. Name a year or a date.")
    latest = max(np.nanquantile(times, 1 - _LATEST_SHARE, method="higher"), distinct[1])
    splits = {}
    for cutoff in [_time(str(own), dated) for own in cutoffs] or [latest]:
        if not distinct[0] < cutoff <= distinct[-1]:
            low, high = (_text(own, dated) for own in distinct[[1, -1]])
            raise InputError(
                f"The cutoff {_text(cutoff, dated)} leaves all records on one side. Give one from {low} to {high}."
            )
        splits[f"from-{_text(cutoff, dated)}"] = times >= cutoff
    return splits


def _birth_years(pedigree: Pedigree, column: str) -> tuple[pl.Series, Vector] | None:
    years = pedigree._parentage.years
    return (
        None if years is None or role_of(column) != "year" else (pedigree._labels, np.where(years > 0, years, np.nan))
    )


def _times(table: Table, column: str) -> tuple[Vector, bool]:
    """Return a column of numbers, or of dates as numbers such as 20240131, and which it is."""
    if table.is_numeric(column):
        return table.numbers(column), False
    text = table.column(column).cast(pl.String)
    year, month, day = (text.str.extract(_DATE, i).cast(pl.Float64) for i in (1, 2, 3))
    for row in (year.is_null() & text.is_not_null()).arg_true()[:1]:
        raise table.fault(row, f"'{text[row]}' in column '{column}' is no number or date. Write 2024 or 2024-01-31.")
    return (year * 10_000 + month * 100 + day.fill_null(1)).to_numpy(), True


def _time(text: str, dated: bool) -> float:
    try:
        if not dated:
            return float(text)
        year, month, day = [*map(int, re.split("[-/]", text)), 1, 1][:3]
        return float(year * 10_000 + month * 100 + day)
    except ValueError:
        raise InputError(
            f"The cutoff '{text}' is no {'date, such as 2024-01-31' if dated else 'number'}. Write it as the column "
            "does."
        ) from None


def _text(time: float, dated: bool) -> str:
    return f"{time // 10_000:.0f}-{time // 100 % 100:02.0f}-{time % 100:02.0f}" if dated else f"{time:.12g}"


def _fold_labels(table: Table, column: str) -> pl.Series:
    """A general missing code erases no animal's ID, and the unknown parents are not one family."""
    if role_of(column) == "id":
        table.id_columns.add(table.resolve(column))
    return unknown_as_null(table.labels(column)) if is_parent(column) else table.labels(column)


def fold_splits(table: Table, folds: Any, column: str | None, seed: int) -> dict[str, Mask]:
    """Deal the levels of a column, or else the records, into folds of equal size."""
    codes = factorise(_fold_labels(table, column))[0] if column else np.arange(table.height)
    if not (isinstance(folds, Integral) and 2 <= int(folds) <= codes.max() + 1):
        raise InputError(
            f"folds is {folds!r}. Give a whole number from 2 to {codes.max() + 1:,}, the count of "
            f"{column or 'records'}."
        )
    fold = np.append(np.random.default_rng(seed).permutation(codes.max() + 1) % folds, -1)[codes]
    return {f"fold-{k + 1}": fold == k for k in range(folds)}
