"""Many responses over one design, read a block at a time."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mme.api.evaluation import BuiltModel
from mme.arrays import Matrix
from mme.errors import InputError, listing
from mme.inference.reparameterised import original
from mme.io.labels import comparable
from mme.io.missing import MissingCodes
from mme.io.tables import Table
from mme.model.sources.formulas import FormulaSource
from mme.options import texts

_BLOCK_ELEMENTS = 1 << 24


@dataclass(frozen=True)
class Responses:
    """The responses of `blup_many`. Each has a value for every row of the records, and for every trait."""

    names: list[str]
    read: Callable[[list[int]], Matrix]  # these responses' values as (responses, rows, traits), NaN where missing
    elements: int  # of one response
    source: str = "Y"  # for messages

    @classmethod
    def of(cls, y: Any, built: BuiltModel, records: Any) -> "Responses":
        """Take an array, a table, a file, or names of columns of the `records`."""
        design = built.layout.design
        source = original(built.source)
        rows = design.height
        traits = len(design.traits)
        predictors = source.predictors() if isinstance(source, FormulaSource) else set()
        if isinstance(y, list | tuple | np.ndarray) and not _is_named(y):
            return _of_array(y, rows, traits, predictors)
        if traits > 1:
            raise InputError(f"The model has several traits. Give Y as an array of {rows:,} × {traits} × responses.")

        missing = getattr(source, "missing", ())
        wanted = texts(y) if _is_named(y) else [y]
        table = Table(records, "the table of records", missing) if _is_named(y) and records is not None else None
        if table and not _is_one_file(wanted, table):
            return _of_columns(table, _matching(table, wanted, predictors), rows)

        table = Table(wanted[0] if wanted else {}, "Y", missing)
        if table.height != rows:
            raise InputError(f"{table.name} has {table.height:,} rows. Give one for each of the {rows:,} records.")
        if isinstance(source, FormulaSource):
            for name in table.names:
                if name.casefold() in predictors:
                    _check_alignment(table, Table(source.records, "the table of records"), name)
        return _of_columns(table, [name for name in table.names if _may_respond(name, predictors)], rows)

    def blocks(self, chosen: Sequence[int]) -> Iterator[tuple[list[int], Matrix]]:
        """Yield some of the chosen responses at a time, with their values. The solvers like a multiple of eight."""
        step = max(_BLOCK_ELEMENTS // self.elements // 8 * 8, 8)
        for start in range(0, len(chosen), step):
            block = list(chosen[start : start + step])
            yield block, self.read(block)


def response_headings(y: Any, missing: Any) -> list[str]:
    """Return the columns of responses that come in a table of their own, if a missing code may name one."""
    if y is None or not MissingCodes.read(missing).by_column:
        return []
    if isinstance(y, list | tuple) and len(y) == 1:
        y = y[0]
    is_file = isinstance(y, str | os.PathLike) and os.path.isfile(y)
    is_table = isinstance(y, Mapping) or hasattr(y, "columns")
    return Table(y, "Y").names if is_file or is_table else []


def _is_named(y: Any) -> bool:
    """Tell whether the responses are given by the names of columns, or of a file."""
    if isinstance(y, list | tuple):
        return all(isinstance(item, str) for item in y)
    return isinstance(y, str | os.PathLike)


def _is_one_file(wanted: list[Any], records: Table) -> bool:
    """A name that is both a column of the records and a file means the column."""
    return len(wanted) == 1 and not records.has(str(wanted[0])) and os.path.isfile(wanted[0])


def _may_respond(column: str, predictors: set[str]) -> bool:
    return bool(column) and column.casefold() not in predictors


def _matching(table: Table, patterns: list[Any], predictors: set[str]) -> list[str]:
    """Return the columns that these names and patterns stand for, each once."""
    names = []
    for pattern in map(str, patterns):
        has_wildcard = any(sign in pattern for sign in "*?[")
        if table.has(pattern) or not has_wildcard:
            name = table.resolve(pattern)
            if name.casefold() in predictors:
                raise InputError(
                    f"{name} stands on the right of the formula, so it cannot be a response. Leave it out."
                )
            names.append(name)
            continue
        matches = [name for name in table.names if fnmatchcase(name, pattern) and _may_respond(name, predictors)]
        if not matches:
            raise InputError(
                f"{table.name} has no response like {pattern}. Its columns are {listing(table.names, 20)}."
            )
        names += matches
    return list(dict.fromkeys(names))


def _check_alignment(table: Table, records: Table, name: str) -> None:
    """Refuse a table of responses whose column `name` differs from that of the records."""
    in_records, in_table = comparable(records.labels(name), table.labels(name))
    differing = in_records.ne_missing(in_table).arg_true()
    if len(differing):
        row = differing[0]
        raise table.fault(
            row, f"{name} is {in_table[row]}, but {in_records[row]} in the records. Put the rows in their order."
        )


def _of_columns(table: Table, names: list[str], rows: int) -> Responses:
    if not names or any("`" in name for name in names):
        raise InputError(f"{table.name} has no column for a response, or one with a backtick in its name.")

    def read(chosen: list[int]) -> Matrix:
        table.release()
        table.load(names[i] for i in chosen)
        return np.array([table.numbers(names[i]) for i in chosen])[:, :, None]

    return Responses(names, read, rows, table.name)


def _of_array(y: Any, rows: int, traits: int, predictors: set[str]) -> Responses:
    """Take (rows, traits, responses) numbers. With one trait they may be (rows, responses), or one response's rows."""
    try:
        values = np.asanyarray(y)
        if values.dtype.kind not in "fiu":
            values = values.astype(float)
    except (TypeError, ValueError):
        raise InputError("Y is not an array of numbers. Give one with a column for each response.") from None
    given_shape = values.shape
    if traits == 1 and values.ndim in (1, 2) and len(values):
        values = values.reshape(len(values), 1, values[0].size)
    if values.shape[:-1] != (rows, traits) or not values.size:
        wanted = f"{rows:,} × {traits}" if traits > 1 else f"{rows:,}"
        raise InputError(
            f"Y has the shape {given_shape}. It needs {wanted} × responses: a row for each row of the records."
        )
    numbers = range(1, values.shape[2] + 1)
    prefix = "Y"
    while any(f"{prefix}{number}".casefold() in predictors for number in numbers):
        prefix += "Y"

    def read(chosen: list[int]) -> Matrix:
        block = np.ma.filled(values[:, :, chosen].astype(float), np.nan).transpose(2, 0, 1)
        infinite = np.argwhere(np.isinf(block))
        if len(infinite):
            response, row, _ = infinite[0]
            raise InputError(
                f"Y is infinite in row {row + 1} of column {chosen[response] + 1}. Correct it, or make it NaN."
            )
        return block

    return Responses([f"{prefix}{number}" for number in numbers], read, rows * traits)
