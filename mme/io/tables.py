"""One reader for every table: a path, or a pandas, Polars or Arrow table."""

import copy
import io
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.errors import InputError, counted, suggestion
from mme.io.delimited import MAX_COLUMNS, MAX_ROWS, MISSING, Delimited, HeaderTest, looks_like_header, read_bytes
from mme.io.labels import as_labels, factorise, unshielded
from mme.io.missing import MissingCodes, holds_code
from mme.mpi import collectives
from mme.mpi.files import head_of, is_divisible, own_lines

MAX_WORKBOOK_BYTES = 1 << 32
LOGICALS = ("TRUE", "FALSE")

_headings: ContextVar[list[str] | None] = ContextVar("headings", default=None)


@contextmanager
def headings_read(elsewhere: Iterable[str] = ()) -> Iterator[list[str]]:
    """Collect the column names of every table that is opened within the block, after those of any block around it."""
    names = [*(_headings.get() or ()), *elsewhere]
    token = _headings.set(names)
    try:
        yield names
    finally:
        _headings.reset(token)


def is_pandas(table: object) -> bool:
    return type(table).__module__.partition(".")[0] == "pandas"


def to_pandas(frame: pl.DataFrame) -> Any:
    """Convert column by column, which needs no pyarrow."""
    import pandas

    return pandas.DataFrame({column.name: column.to_numpy(writable=True) for column in frame})


class Table:
    """Columns as numbers or as labels, with errors that point at the file and line."""

    def __init__(
        self,
        source: Any,
        role: str,
        missing: Any = (),
        is_header: HeaderTest = looks_like_header,
        divided: bool = False,
    ) -> None:
        """With `divided`, each MPI rank gets its share of the rows."""
        self.missing = MissingCodes.read(missing)
        self.id_columns: set[str] = set()  # where only the codes given by name apply; set before they are read
        self.erased: dict[tuple[str, str], int] = {}  # the cells that a general code made missing, by column and code
        self._columns: dict[str, pl.Series] = {}
        self.name, self._divided, self._own = role, divided and collectives.divided(), slice(0, None)
        if isinstance(source, str | os.PathLike):
            source = opened(source, is_header, self._divided)
        if isinstance(source, Opened):
            self.name, source = source.name, source.content
        self._text = source if isinstance(source, Delimited) else None
        if self._text:
            self.names, self.height = source.names, source.height
        elif self._divided and isinstance(source, pl.LazyFrame):
            self.names, self.height = source.collect_schema().names(), source.select(pl.len()).collect().item()
        else:
            source = source if is_pandas(source) and source.ndim == 2 else _as_polars(source, role)
            self.names, self.height = [str(name) for name in source.columns], len(source)
        if self._divided and not (self._text and self._text.is_piece):
            if 0 < self.height < collectives.count():
                raise InputError(f"{self.name} has fewer rows than there are ranks. Run without mpiexec.")
            self._own = collectives.own_part(collectives.even_cuts(self.height))
            self.height = self._own.stop - self._own.start
        self._source, self._places = source, {name: place for place, name in enumerate(self.names)}
        if self.height > MAX_ROWS or len(self.names) > MAX_COLUMNS:
            raise InputError(
                f"{self.name} is over the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Split it."
            )
        self.decimal_comma = self._text is not None and self._text.separator == ";"
        if repeated := [name for name, count in Counter(self.names).items() if name and count > 1]:
            raise InputError(f"{self.name} has several columns called '{repeated[0]}'. Rename all but one.")
        if not self.height:
            raise InputError(f"{self.name} has no rows. Check that the table is complete.")
        if (headings := _headings.get()) is not None:
            headings += self.names

    def where(self, row: int) -> str:
        row += self._own.start
        return f"line {self._text.line(row)}" if self._text else f"row {row + 1}"

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.where(row)}: {message}")

    def resolve(self, name: str) -> str:
        """Return the table's spelling of a column's name."""
        if name in self._places or name in self._columns:
            return name
        alike = [other for other in self.names if other.strip().casefold() == name.casefold()]
        if len(alike) == 1:
            return alike[0]
        indexed = is_pandas(self._source) and name in self._source.index.names
        remedy = "It is in the index; call reset_index()." if indexed else suggestion(name, filter(None, self.names))
        raise InputError(f"{self.name} has no column '{name}'. {remedy}")

    def load(self, names: Iterable[str], labels: Collection[str] = ()) -> None:
        """Read these columns in one pass; `labels` are those whose spelling matters."""
        wanted = [name for name in dict.fromkeys(map(self.resolve, names)) if name not in self._columns]
        for name in (name for name in wanted if name == "*" or (name.startswith("^") and name.endswith("$"))):
            raise InputError(f"{self.name}: a column cannot be called {name}, which reads as a pattern. Rename it.")
        places = [self._places[name] for name in wanted]
        if self._text and wanted:
            columns = self._text.read(places, {self._places.get(self.resolve(name), -1) for name in labels})
            columns = [column[self._own] for column in columns]
        elif isinstance(self._source, pl.LazyFrame) and wanted:
            columns = self._source.select(wanted).slice(self._own.start, self.height).collect().get_columns()
        elif is_pandas(self._source):
            columns = [_from_pandas(self._source.iloc[:, place]) for place in places]
        else:
            columns = [self._source.to_series(place) for place in places]
        cleaned = pl.DataFrame(
            [self._cleaned(column.alias(name)) for name, column in zip(wanted, columns, strict=True)]
        )
        self._columns |= dict(zip(wanted, cleaned.rechunk(), strict=True))  # in one piece, NumPy can share a column

    def add(self, column: pl.Series) -> None:
        self.names, self._columns[column.name] = [*self.names, column.name], column

    def erase(self, name: str, cells: pl.Series) -> None:
        """Make these cells of a column missing."""
        column = self.column(name)
        self._columns[column.name] = column.clone().scatter(cells.arg_true(), None)

    def release(self) -> None:
        """Forget the columns read so far."""
        self._columns.clear()

    def has(self, name: str) -> bool:
        return name in self._places or any(other.strip().casefold() == name.casefold() for other in self.names)

    def loaded(self) -> pl.DataFrame:
        """Return the columns read so far, with missing values as nulls."""
        return pl.DataFrame([own.shrink_dtype() if own.dtype == pl.Int64 else own for own in self._columns.values()])

    def column(self, name: str) -> pl.Series:
        self.load([name], [name])
        return self._columns[self.resolve(name)]

    def _cleaned(self, column: pl.Series) -> pl.Series:
        if column.dtype.is_numeric():
            column = column if column.dtype.is_integer() else column.cast(pl.Float64).fill_nan(None)
            return self._without_codes(column, ())
        if column.dtype == pl.Boolean:
            return column.cast(pl.String).str.to_uppercase()
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
            raise InputError(f"{self.name}: column '{column.name}' holds {column.dtype}. Give numbers or text.")
        text = column.cast(pl.String)
        text = unshielded(text) if self._text else text.str.strip_chars()
        text = self._without_codes(text, MISSING)
        # A saved fit holds its records as Polars text, and its levels must stay as they were fitted.
        is_logical = (self._text is not None or is_pandas(self._source)) and self._is_logical(text)
        text = text.str.to_uppercase() if is_logical else text
        if isinstance(column.dtype, pl.Enum | pl.Categorical):
            # A categorical column is a factor even where its levels are numbers, and an Enum keeps its order.
            known = column.dtype.categories if isinstance(column.dtype, pl.Enum) else None
            levels = factorise(text)[1] if known is None else known.str.strip_chars()
            levels = levels.str.to_uppercase() if is_logical else levels
            return text.cast(pl.Enum(levels.unique(maintain_order=True)))
        return text

    def _without_codes(self, column: pl.Series, usual: tuple[str, ...]) -> pl.Series:
        general = () if column.name in self.id_columns else self.missing.everywhere
        if not (codes := (*usual, *general, *self.missing.only_for(column.name))):
            return column
        absent = holds_code(column, codes)
        if not absent.any():
            return column
        for code in general:
            if code not in (*MISSING, *self.missing.only_for(column.name)):
                self.erased[column.name, code] = int(holds_code(column.filter(absent), [code]).sum())
        return column.set(absent, None)

    def _is_logical(self, text: pl.Series) -> bool:
        """Tell a column of True and False, which pandas, R and Excel each write in a letter case of their own."""
        is_logical = all(part.str.to_uppercase().is_in(LOGICALS).all() for part in (text.head(100), text))
        return collectives.everywhere(is_logical) if self._divided else is_logical

    def is_numeric(self, name: str) -> bool:
        """Tell a covariate from a factor. Mostly numbers is a covariate, whose stray text `numbers` refuses."""
        column = self.column(name)
        if column.dtype != pl.String:
            return column.dtype.is_numeric()
        numbers = column.str.replace_all("[, ']", "").cast(pl.Float64, strict=False)
        return collectives.total(2 * numbers.count() - column.count()) >= 0

    def numbers(self, name: str) -> Vector:
        """Return a column as floats, with NaN for missing values."""
        column = self.column(name)
        if self._text and column.name in self._places and not column.dtype.is_integer():
            self._text.check_points(self._places[column.name])
        if not column.dtype.is_numeric():
            column = self._columns[column.name] = self._parsed(column.cast(pl.String), column)
            column = column.cast(pl.String)
        values = column.cast(pl.Float64).to_numpy()
        if np.isinf(values).any():
            raise self.fault(int(np.isinf(values).argmax()), f"'{name}' is infinite. Correct it or leave it empty.")
        return values

    def _parsed(self, text: pl.Series, column: pl.Series) -> pl.Series:
        """Return the column with its numbers spelled so that they parse."""
        if text.str.starts_with("\N{MINUS SIGN}").any():
            column = text = text.str.replace("\N{MINUS SIGN}", "-", literal=True)
        commas = text.str.contains(r"^[+-]?\d*,\d+([eE][+-]?\d+)?$").fill_null(False)
        if commas.any():
            row = commas.arg_true()[0]
            grouped = text.filter(commas).str.contains(r"^[+-]?[1-9]\d{0,2},\d{3}$").all()
            if text.str.contains(".", literal=True).any() or (grouped and not self.decimal_comma):
                raise self.fault(
                    row,
                    f"the comma in '{text[row]}' (column '{text.name}') may mark decimals or thousands. "
                    "Save the numbers with a decimal point and no separator of thousands.",
                )
            column = text = text.str.replace(",", ".", literal=True)
        wrong = text.cast(pl.Float64, strict=False).is_null() & text.is_not_null()
        if wrong.any():
            row, others = wrong.arg_true()[0], int(wrong.sum()) - 1
            raise self.fault(
                row,
                f"'{text[row]}' in column '{text.name}' is not a number"
                + (f", like {counted(others, 'more cell')}" if others else "")
                + f". Correct it, declare it with --missing, or if it is a factor write C({text.name}).",
            )
        return column

    def labels(self, name: str) -> pl.Series:
        """Return a column of IDs or levels: Int64 if all are plain integers, else text."""
        labels = as_labels(self.column(name), self.fault)
        return labels.cast(pl.String) if collectives.anywhere(labels.dtype == pl.String) else labels


@dataclass(frozen=True)
class Opened:
    """A file that is read and checked, from which any number of tables can be made."""

    name: str
    content: Delimited | pl.DataFrame | pl.LazyFrame


def opened(source: str | os.PathLike[str], is_header: HeaderTest = looks_like_header, divided: bool = False) -> Opened:
    path, name = Path(source).expanduser(), os.fspath(source)
    if divided and (head := head_of(path)):
        if head[:4] == b"PAR1":
            return Opened(name, pl.scan_parquet(path, glob=False))
        if is_divisible(path, head):
            return Opened(name, Delimited(head[: head.rindex(b"\n") + 1], name, is_header, partial(own_lines, path)))
    return Opened(name, _whole(path, name, is_header))


def _whole(path: Path, name: str, is_header: HeaderTest) -> Delimited | pl.DataFrame:
    content = read_bytes(path)
    try:
        if (
            content[:4] == b"PK\x03\x04"
            and sum(own.file_size for own in ZipFile(io.BytesIO(content)).filelist) > MAX_WORKBOOK_BYTES
        ):
            raise ValueError(f"it unpacks to over {MAX_WORKBOOK_BYTES >> 30} GB, the limit for a workbook")
        if content[:4] == b"PAR1" and content[-4:] == b"PAR1":
            return pl.read_parquet(content)
        if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            # A sheet goes the way of text, so that titles, headers and faults are found alike.
            sheet = pl.read_excel(io.BytesIO(content), has_header=False, infer_schema_length=0, drop_empty_rows=False)
            content = sheet.write_csv(include_header=False, separator="\t").encode()
    except Exception as error:  # each reader has its own kinds
        raise InputError(f"{name} cannot be read ({error}). Save it again, or as CSV.") from None
    return Delimited(content, name, is_header)


def _as_polars(source: Any, role: str) -> pl.DataFrame:
    if isinstance(source, pl.LazyFrame):
        return source.collect()
    if isinstance(source, pl.DataFrame):
        return source
    if isinstance(source, Mapping) or hasattr(source, "__arrow_c_stream__"):
        try:
            # Polars would share a NumPy array, which its owner may change after the fit.
            return pl.DataFrame(
                {k: copy.copy(v) for k, v in source.items()} if isinstance(source, Mapping) else source, strict=False
            )
        except (pl.exceptions.PolarsError, TypeError) as error:
            raise InputError(f"{role} cannot be made a table: {error}. Give columns of equal length.") from None
    raise InputError(f"{role} is a {type(source).__name__}. Give a path, or a pandas, Polars or Arrow table.")


def _from_pandas(column: Any) -> pl.Series:
    """Convert without pyarrow, which Polars needs for all but NumPy's types."""
    if column.dtype.name == "category":
        levels = _from_pandas(column.cat.categories.to_series())
        levels = as_labels(levels, lambda _, text: InputError(text)) if levels.dtype.is_float() else levels
        codes = pl.Series(column.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        return levels.cast(pl.String).gather(codes).cast(pl.Enum(levels.cast(pl.String).unique(maintain_order=True)))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return pl.Series(column.to_numpy(copy=True))
    values = column.to_numpy(dtype=object, na_value=None).tolist()
    if column.dtype.kind in "iuf":
        return pl.Series(values, dtype=pl.Float64 if column.dtype.kind == "f" else pl.Int64)
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
