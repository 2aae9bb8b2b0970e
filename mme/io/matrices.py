"""A user's covariance matrix or its inverse, with the levels that it is over."""

from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Sparse
from mme.errors import InputError
from mme.io.delimited import NUMBER, looks_like_header
from mme.io.labels import as_labels, comparable, lookup
from mme.io.tables import Table, is_pandas
from mme.linalg.products import compact


def read_matrix(source: Any, name: str) -> tuple[pl.Series, Sparse]:
    """Read (levels, array), a square table headed by the levels, or rows of level, level and value."""
    role = f"the matrix {name}"
    if isinstance(source, tuple) and len(source) == 2:
        levels, matrix = _labels(source[0], role), source[1] if sp.issparse(source[1]) else np.asarray(source[1], float)
    else:
        named_rows = (
            is_pandas(source)
            and source.shape[0] == source.shape[1]
            and set(map(str, source.index)) == set(map(str, source.columns))
        )
        table = Table(source.reset_index(names="") if named_rows else source, role, is_header=_is_header)
        role, (levels, matrix) = table.name, _from_table(table)
    if matrix.shape != (len(levels),) * 2 or levels.n_unique() < len(levels) or levels.null_count():
        raise InputError(f"{role} must be square, with one row and one column for each of its levels, named once.")
    matrix = compact(sp.csr_array(matrix, dtype=float, copy=True))
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{role} has an element that is missing or infinite. Fill it in.")
    if (gaps := sp.coo_array(abs(matrix - matrix.T))).nnz and gaps.max() > 1e-6 * abs(matrix).max():
        a, b = (levels[int(own[gaps.data.argmax()])] for own in gaps.coords)
        raise InputError(f"{role} is not symmetric: its elements for {a} and {b} differ. Correct them.")
    return levels, compact((matrix + matrix.T) / 2)


def _labels(values: Any, role: str) -> pl.Series:
    return as_labels(
        pl.Series("level", [str(value) for value in values]), lambda _, text: InputError(f"{role}: {text}")
    )


def _is_header(rows: list[list[str]]) -> bool:
    """Levels that are numbers may head a square table. Three columns are rows of elements unless they name the rows."""
    first, names = rows[0], [row[0] for row in rows[1:]]
    return (
        len(first) != 3
        or first[1:] == names
        or not NUMBER.fullmatch(first[2])
        or (len(rows) == 4 and looks_like_header(rows))
    )


def _from_table(table: Table) -> tuple[pl.Series, Any]:
    names = table.names
    elements = names[1:] if len(names) == 4 and not names[0] else names  # without R's row numbers
    table.load(names, names[:-1] if len(elements) == 3 else names[:1] if len(names) > table.height else ())
    if len(names) == table.height + 1:
        rows, levels = table.labels(names[0]), _labels(names[1:], table.name)
        if ((order := lookup(levels, rows)) >= 0).all():
            return levels, np.column_stack([table.numbers(name) for name in names[1:]])[order]
    elif len(names) == table.height and not (len(names) == 3 and _are_elements(table)):
        return _labels(names, table.name), np.column_stack([table.numbers(name) for name in names])
    if len(names := elements) != 3:
        raise InputError(
            f"{table.name} is no matrix. Give a square table headed by the levels, with or without them as a first "
            "column, or three columns: level, level and value."
        )
    first, second = comparable(table.labels(names[0]), table.labels(names[1]))
    for row in (first.is_null() | second.is_null()).arg_true()[:1]:
        raise table.fault(row, "a level is missing. Fill it in.")
    levels = pl.concat([first, second]).unique(maintain_order=True)
    rows, columns, values = lookup(first, levels), lookup(second, levels), table.numbers(names[2])
    for row in (~pl.Series(rows.astype(np.int64) * len(levels) + columns).is_first_distinct()).arg_true()[:1]:
        raise table.fault(row, f"the element for {first[row]} and {second[row]} is given twice. Remove one.")
    matrix, given = (sp.csr_array((own, (rows, columns)), (len(levels),) * 2) for own in (values, np.ones(len(values))))
    return levels, matrix + matrix.T - matrix.T * given  # an element given once stands for both


def _are_elements(table: Table) -> bool:
    """Tell three rows of elements from a 3 × 3 matrix, which is symmetric."""
    if not all(map(table.is_numeric, table.names)):
        return True
    square = np.column_stack([table.numbers(name) for name in table.names])
    return not np.allclose(square, square.T)
