"""The codes of `--missing`: for every column, as in `-99`, or for one, as in `fat=0` and `genotypes=9`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from mme.errors import InputError, suggestion
from mme.io.headings import role_of
from mme.options import texts

GENOTYPES = "genotypes"  # the name that stands for the calls of a genotype file


def missing_texts(option: Any) -> tuple[str, ...]:
    """Return the option as the command line has it. Python may also give a dict of codes by column."""
    if isinstance(option, Mapping):
        return tuple(f"{column}={code}" for column, codes in option.items() for code in texts(codes))
    return tuple(str(code) for code in texts(option))


def holds_code(column: pl.Series, codes: Sequence[str]) -> pl.Series:
    """Return which cells hold one of the codes. A code that is a number matches however it is spelled."""
    numbers = _as_numbers(pl.Series(codes, dtype=pl.String)).drop_nulls().drop_nans().to_list()
    if column.dtype.is_numeric():
        return column.cast(pl.Float64).is_in(numbers).fill_null(False)
    text = column.cast(pl.String)
    matches = text.is_in(list(codes))
    if numbers:
        matches |= _as_numbers(text).is_in(numbers).fill_null(False)
    return matches.fill_null(False)


def _as_numbers(text: pl.Series) -> pl.Series:
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


@dataclass(frozen=True)
class MissingCodes:
    """The codes for every column, and those for one, by its name as the user wrote it."""

    everywhere: tuple[str, ...]
    by_column: dict[str, tuple[str, ...]]

    @classmethod
    def read(cls, option: Any) -> "MissingCodes":
        everywhere: list[str] = []
        by_column: dict[str, tuple[str, ...]] = {}
        for text in missing_texts(option):
            column, _, code = (part.strip() for part in text.rpartition("="))
            if column and code:
                by_column[column] = (*by_column.get(column, ()), code)
            else:
                everywhere.append(text.strip())
        return cls(tuple(everywhere), by_column)

    def only_for(self, column: str) -> tuple[str, ...]:
        """Return the codes that were given for this column by name, in any letter case."""
        wanted = column.strip().casefold()
        return tuple(code for name, codes in self.by_column.items() if name.casefold() == wanted for code in codes)


def check_named_columns(codes: MissingCodes, columns: Collection[str], has_pedigree: bool) -> None:
    """Refuse a code for a column that no input has. A pedigree's roles, such as sire, pass whatever its headings."""
    headings = {name.strip().casefold() for name in (*columns, GENOTYPES)}
    for name, column_codes in codes.by_column.items():
        if name.casefold() not in headings and not (has_pedigree and role_of(name)):
            nearest = suggestion(name, filter(None, dict.fromkeys((*columns, GENOTYPES))))
            raise InputError(f"--missing {name}={column_codes[0]}: no input has a column '{name}'. {nearest}")
