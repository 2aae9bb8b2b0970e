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
    names: list[str]
    read: Callable[[list[int]], Matrix]  # (responses, rows, traits) values, NaN where missing
    elements: int  # of one response
    source: str = "Y"

    @classmethod
    def of(cls, given: Any, built: BuiltModel, records: Any) -> "Responses":
        design, source = built.layout.design, original(built.source)
        shape, taken = (
            (design.height, len(design.traits)),
            source.predictors() if isinstance(source, FormulaSource) else set(),
        )
        named = isinstance(given, str | os.PathLike) or (
            isinstance(given, list | tuple) and all(isinstance(own, str) for own in given)
        )
        if not named and isinstance(given, list | tuple | np.ndarray):
            return _of_array(given, shape, taken)
        if shape[1] > 1:
            raise InputError(
                f"The model has several traits. Give Y as an array of {shape[0]:,} × {shape[1]} × responses."
            )
        missing, wanted = (
            getattr(source, "missing", ()),
            [given] if isinstance(given, os.PathLike) or not named else texts(given),
        )
        table = Table(records, "the table of records", missing) if named and records is not None else None
        if table and not (len(wanted) == 1 and not table.has(str(wanted[0])) and os.path.isfile(wanted[0])):
            names = _matching(table, wanted, taken)
        else:
            table = Table(wanted[0] if wanted else {}, "Y", missing)
            if table.height != shape[0]:
                raise InputError(
                    f"{table.name} has {table.height:,} rows. Give one for each of the {shape[0]:,} records."
                )
            names = [name for name in table.names if name and name.casefold() not in taken]
            for name in (
                name for name in table.names if name.casefold() in taken and isinstance(source, FormulaSource)
            ):
                _check_alignment(table, Table(source.records, "the table of records"), name)  # type: ignore[union-attr]
        if not names or any("`" in name for name in names):
            raise InputError(f"{table.name} has no column for a response, or one with a backtick in its name.")

        def read(chosen: list[int]) -> Matrix:
            table.release()
            table.load(names[i] for i in chosen)
            return np.array([table.numbers(names[i]) for i in chosen])[:, :, None]

        return cls(names, read, shape[0], table.name)

    def blocks(self, chosen: Sequence[int]) -> Iterator[tuple[list[int], Matrix]]:
        step = max(_BLOCK_ELEMENTS // self.elements // 8 * 8, 8)
        for own in (list(chosen[start : start + step]) for start in range(0, len(chosen), step)):
            yield own, self.read(own)


def response_headings(given: Any, missing: Any) -> list[str]:
    """Return the columns of responses that come in a table of their own, if a missing code may name one."""
    if given is None or not MissingCodes.read(missing).by_column:
        return []
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    is_file = isinstance(given, str | os.PathLike) and os.path.isfile(given)
    is_table = isinstance(given, Mapping) or hasattr(given, "columns")
    return Table(given, "Y").names if is_file or is_table else []


def _matching(table: Table, wanted: list[Any], taken: set[str]) -> list[str]:
    names = []
    for pattern in map(str, wanted):
        if table.has(pattern) or not set("*?[") & set(pattern):
            if (name := table.resolve(pattern)).casefold() in taken:
                raise InputError(
                    f"{name} stands on the right of the formula, so it cannot be a response. Leave it out."
                )
            names.append(name)
        elif found := [
            name for name in table.names if fnmatchcase(name, pattern) and name.casefold() not in {"", *taken}
        ]:
            names += found
        else:
            raise InputError(
                f"{table.name} has no response like {pattern}. Its columns are {listing(table.names, 20)}."
            )
    return list(dict.fromkeys(names))


def _check_alignment(table: Table, records: Table, name: str) -> None:
    ours, theirs = comparable(records.labels(name), table.labels(name))
    for row in ours.ne_missing(theirs).arg_true()[:1]:
        raise table.fault(row, f"{name} is {theirs[row]}, but {ours[row]} in the records. Put the rows in their order.")


def _of_array(given: Any, shape: tuple[int, int], taken: set[str]) -> Responses:
    try:
        values = np.asanyarray(given)
        values = values if values.dtype.kind in "fiu" else values.astype(float)
    except (TypeError, ValueError):
        raise InputError("Y is not an array of numbers. Give one with a column for each response.") from None
    found = values.shape
    if shape[1] == 1 and values.ndim in (1, 2) and len(values):
        values = values.reshape(len(values), 1, values[0].size)
    if values.shape[:-1] != shape or not values.size:
        wanted = f"{shape[0]:,} × " + f"{shape[1]} × " * (shape[1] > 1)
        raise InputError(f"Y has the shape {found}. It needs {wanted}responses: a row for each row of the records.")
    prefix = "Y"
    while any(f"{prefix}{i + 1}".casefold() in taken for i in range(values.shape[2])):
        prefix += "Y"

    def read(chosen: list[int]) -> Matrix:
        block = np.ma.filled(values[:, :, chosen].astype(float), np.nan).transpose(2, 0, 1)
        for response, row, _ in np.argwhere(np.isinf(block))[:1]:
            raise InputError(
                f"Y is infinite in row {row + 1} of column {chosen[response] + 1}. Correct it, or make it NaN."
            )
        return block

    return Responses([f"{prefix}{i + 1}" for i in range(values.shape[2])], read, shape[0] * shape[1])
