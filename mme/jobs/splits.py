"""Which records a validation leaves out: those from a date on, or each fold in turn."""

import re
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Vector
from mme.errors import InputError
from mme.io.headings import role_of
from mme.io.labels import factorise, unknown_as_null
from mme.io.spellings import match_ids
from mme.io.tables import Table
from mme.model.level_labels import is_parent
from mme.options import texts
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime.journal import note

_LATEST_SHARE = 0.2  # of the records, left out where no cutoff is given
_DATE = r"^([0-9]{4})[-/]([0-9]{1,2})(?:[-/]([0-9]{1,2}))?(?:$|[ T])"


def cutoff_texts(cutoffs: Any) -> list[str]:
    """Return a number, a date or a list of them as texts."""
    is_one_date = isinstance(cutoffs, date | np.datetime64)
    return [str(cutoffs)] if is_one_date else [str(cutoff) for cutoff in texts(cutoffs)]


def forward_splits(
    table: Table, column: str, cutoffs: list[str], animal: str | None, pedigree: Pedigree | None
) -> dict[str, Mask]:
    """Leave out the records from each cutoff on. One without a date always stays."""
    if animal and pedigree is not None and not table.has(column) and _has_birth_years(pedigree, column):
        times = _birth_years(table, animal, pedigree)
        dated = False
        note(f"{table.name} has no column '{column}', so it is the pedigree's year of birth, by '{animal}'.")
    else:
        times, dated = _times(table, column)
    distinct = np.unique(times[~np.isnan(times)])
    if len(distinct) < 2:
        raise InputError(f"'{column}' has fewer than two values, so nothing comes later. Name a year or a date.")
    earliest_cutoff, latest_cutoff = distinct[1], distinct[-1]
    if cutoffs:
        cutoff_times = [_time(cutoff, dated) for cutoff in cutoffs]
    else:
        cutoff_times = [max(np.nanquantile(times, 1 - _LATEST_SHARE, method="higher"), earliest_cutoff)]
    splits = {}
    for cutoff in cutoff_times:
        if not distinct[0] < cutoff <= latest_cutoff:
            raise InputError(
                f"The cutoff {_text(cutoff, dated)} leaves all records on one side. "
                f"Give one from {_text(earliest_cutoff, dated)} to {_text(latest_cutoff, dated)}."
            )
        splits[f"from-{_text(cutoff, dated)}"] = times >= cutoff
    return splits


def _has_birth_years(pedigree: Pedigree, column: str) -> bool:
    """Tell whether a column that the records lack stands for the pedigree's years of birth."""
    return pedigree._parentage.years is not None and role_of(column) == "year"


def _birth_years(table: Table, animal: str, pedigree: Pedigree) -> Vector:
    """Return the year of birth of each record's animal, or NaN."""
    parentage = pedigree._parentage
    assert parentage.years is not None
    years = np.where(parentage.years > 0, parentage.years, np.nan)
    places = match_ids(table.labels(animal), parentage.ids, table.name)
    return np.append(years, np.nan)[places]  # -1, for an animal that is not there, takes the last


def _times(table: Table, column: str) -> tuple[Vector, bool]:
    """Return a column of numbers, or of dates as numbers such as 20240131, and which it is."""
    if table.is_numeric(column):
        return table.numbers(column), False
    text = table.column(column).cast(pl.String)
    year, month, day = (text.str.extract(_DATE, i).cast(pl.Float64) for i in (1, 2, 3))
    unread = year.is_null() & text.is_not_null()
    if unread.any():
        row = unread.arg_true()[0]
        raise table.fault(row, f"'{text[row]}' in column '{column}' is no number or date. Write 2024 or 2024-01-31.")
    return (year * 10_000 + month * 100 + day.fill_null(1)).to_numpy(), True


def _time(text: str, dated: bool) -> float:
    """Read a cutoff. A date without a month or a day is the first of them."""
    try:
        if not dated:
            return float(text)
        without_hour = re.split("[ T]", text.strip())[0]
        year, month, day = [*map(int, re.split("[-/]", without_hour)), 1, 1][:3]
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
    if column:
        level_of_record, _ = factorise(_fold_labels(table, column))
    else:
        level_of_record = np.arange(table.height)
    level_count = level_of_record.max() + 1
    if not (isinstance(folds, Integral) and 2 <= int(folds) <= level_count):
        raise InputError(
            f"folds is {folds!r}. Give a whole number from 2 to {level_count:,}, the count of {column or 'records'}."
        )
    fold_of_level = np.random.default_rng(seed).permutation(level_count) % int(folds)
    fold_of_record = np.append(fold_of_level, -1)[level_of_record]  # a record without a level is never left out
    return {f"fold-{fold + 1}": fold_of_record == fold for fold in range(folds)}
