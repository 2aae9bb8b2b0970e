"""Tables that are already in memory: from pandas, Arrow or a dict to Polars, and back to pandas."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from mme.errors import InputError
from mme.io.labels import as_labels


def is_pandas(table: object) -> bool:
    """Tell a pandas object without importing pandas."""
    return type(table).__module__.partition(".")[0] == "pandas"


def to_pandas(frame: pl.DataFrame) -> Any:
    """Convert column by column, which needs no pyarrow."""
    import pandas

    return pandas.DataFrame({column.name: column.to_numpy(writable=True) for column in frame})


def as_polars(source: Any, role: str) -> pl.DataFrame:
    """Convert a lazy frame, a dict of columns or an Arrow table. `role` is what messages call it."""
    if isinstance(source, pl.LazyFrame):
        return source.collect()
    if isinstance(source, pl.DataFrame):
        return source
    if not (isinstance(source, Mapping) or hasattr(source, "__arrow_c_stream__")):
        raise InputError(f"{role} is a {type(source).__name__}. Give a path, or a pandas, Polars or Arrow table.")
    try:
        if isinstance(source, Mapping):
            # Polars would share a NumPy array, which its owner may change after the fit.
            source = {name: copy.copy(column) for name, column in source.items()}
        return pl.DataFrame(source, strict=False)
    except (pl.exceptions.PolarsError, TypeError) as error:
        raise InputError(f"{role} cannot be made a table: {error}. Give columns of equal length.") from None


def from_pandas(column: Any) -> pl.Series:
    """Convert a column without pyarrow, which Polars needs for all but NumPy's types."""
    if column.dtype.name == "category":
        return _from_categorical(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return pl.Series(column.to_numpy(copy=True))
    values = column.to_numpy(dtype=object, na_value=None).tolist()
    if column.dtype.kind in "iuf":
        return pl.Series(values, dtype=pl.Float64 if column.dtype.kind == "f" else pl.Int64)
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _from_categorical(column: Any) -> pl.Series:
    levels = from_pandas(column.cat.categories.to_series())
    if levels.dtype.is_float():
        levels = as_labels(levels, lambda _, text: InputError(text))
    levels = levels.cast(pl.String)
    codes = pl.Series(column.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
    return levels.gather(codes).cast(pl.Enum(levels.unique(maintain_order=True)))
