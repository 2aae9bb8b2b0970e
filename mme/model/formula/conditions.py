"""Conditions on the columns of a table, in a closed grammar. Nothing in one is evaluated as code.

condition   clause, or several joined by `and` or `&`
clause      NAME = VALUES | NAME != VALUES | NAME < VALUE | VALUE < NAME < VALUE, where < is any of < <= > >=
VALUES      values and ranges LOW:HIGH, with commas between them
"""

import operator
import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Mask
from mme.errors import FormulaError, InputError

EXAMPLES = "year = 2020, year = 2018:2020, year >= 2018 or 'breed = HOL and sex = F'"
_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|`[^`]*`|[<>=!]=|[<>=,:&]|[^\s<>=!,:&"'`|()]+)\s*""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DATE = r"^\d{4}-\d\d-\d\d"
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_SIGNS = ("=", "==", "!=", *_ORDERS)
_EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class Value:
    text: str
    number: float | None  # None for text, which includes a number in quotes


@dataclass(frozen=True)
class Clause:
    """A test of one column. A missing value passes none."""

    column: str
    sign: str
    values: tuple[tuple[Value, ...], ...]  # each is one value, or the two ends of a range

    @property
    def is_of_years(self) -> bool:
        """Whether every value could be a year."""
        return all(value.number is not None and abs(value.number) < 10_000 for ends in self.values for value in ends)

    def holds(self, column: pl.Series) -> Mask:
        """Return which cells of the column pass."""
        if self.sign in _ORDERS:
            return self._ordered(column, self.sign, self.values[0][0])
        matches = np.zeros(len(column), bool)
        for ends in self.values:
            if len(ends) == 1:
                matches |= _equal(column, ends[0])
            else:
                matches |= self._ordered(column, ">=", ends[0]) & self._ordered(column, "<=", ends[1])
        return ~matches & column.is_not_null().to_numpy() if self.sign == "!=" else matches

    def _ordered(self, column: pl.Series, sign: str, value: Value) -> Mask:
        limit: float | str
        if value.number is not None:
            kind, cells, limit = "a number", _numbers(column), value.number
        elif re.match(_DATE, value.text):
            kind, cells, limit = "a date as 2020-03-01", column.cast(pl.String).str.extract(_DATE, 0), value.text
        else:
            raise FormulaError(f"'{value.text}' is no number, and no date as 2020-03-01. Test text with = or !=.")
        unread = column.filter(cells.is_null()).drop_nulls()
        if len(unread):
            raise InputError(
                f"'{unread[0]}' in column '{self.column}' is not {kind}, and cannot be compared with {value.text}. "
                "Correct it, or declare it with --missing."
            )
        return _ORDERS[sign](cells, limit).fill_null(False).to_numpy()


def _numbers(column: pl.Series) -> pl.Series:
    if column.dtype == pl.String:
        column = column.str.replace(",", ".", literal=True)
    return column.cast(pl.Float64, strict=False)


def _equal(column: pl.Series, value: Value) -> Mask:
    if value.number is not None and abs(value.number) < _EXACT_FLOATS:
        matches = _numbers(column) == value.number
    else:
        matches = column.cast(pl.String) == value.text
    return matches.fill_null(False).to_numpy()


def looks_like_condition(text: str) -> bool:
    return any(sign in text for sign in "=<>")


def parse_condition(text: str) -> list[Clause]:
    """Return the clauses, all of which must hold."""
    tokens = _TOKEN.findall(text)
    try:
        if _TOKEN.sub("", text):
            raise ValueError
        clauses = []
        for part in _split(tokens, "and", "&"):
            clauses += _clauses(part)
    except ValueError:
        raise FormulaError(
            f"The condition '{text}' cannot be read. Write it as {EXAMPLES}, with quotes around text that has spaces."
        ) from None
    return clauses


def _split(tokens: list[str], *separators: str) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for token in tokens:
        if token.casefold() in separators:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _clauses(tokens: list[str]) -> list[Clause]:
    """Read one clause. Between two limits it makes two. Anything else is a ValueError."""
    match tokens:
        case [low, first, name, second, high] if first in _ORDERS and second in _ORDERS:
            return _clauses([name, _MIRRORED[first], low]) + _clauses([name, second, high])
        case [name, sign, limit] if sign in _ORDERS:
            return [Clause(_value(name).text, sign, ((_value(limit),),))]
        case [name, "=" | "==" | "!=" as sign, *listed]:
            return [Clause(_value(name).text, sign, tuple(_ends(item) for item in _split(listed, ",")))]
    raise ValueError


def _ends(tokens: list[str]) -> tuple[Value, ...]:
    match tokens:
        case [value]:
            return (_value(value),)
        case [low, ":", high]:
            return _value(low), _value(high)
    raise ValueError


def _value(token: str) -> Value:
    if token in (*_SIGNS, ",", ":"):
        raise ValueError
    if token[0] in "\"'`":
        return Value(token[1:-1], None)
    return Value(token, float(token) if _NUMBER.fullmatch(token) else None)
