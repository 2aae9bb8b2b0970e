"""BLUPF90's text: parameter files of keywords and values, and data files of blank-separated columns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.errors import InputError
from mme.io.cells import CELL, ROW, tidied
from mme.io.decoding import as_utf8, read_bytes
from mme.model.sources.suspects import note_codes_as_values

# Keywords whose value may be left out, and those that can then stand in its place.
_MAY_BE_BLANK = ("WEIGHT(S)", "FILE", "FIELDS_PASSED", "OPTIONAL")
_AFTER_BLANK = ("EFFECTS:", "RESIDUAL_VARIANCE", "WEIGHT(S)", "(CO)VARIANCES", "FILE")
_MOST_COLUMNS = 100_000


@dataclass(frozen=True)
class Line:
    """The words of a line of a parameter file, or some of them."""

    place: str  # the file and the line, for messages
    words: list[str]

    def starts_with(self, word: str) -> bool:
        return self.words[:1] == [word]

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def numbers(self, *counts: int) -> list[float]:
        """Return the words as numbers, which may have Fortran's exponent, as in 1d-3. `counts` limits how many."""
        try:
            values = [float(word.lower().replace("d", "e")) for word in self.words]
        except ValueError:
            values = [np.nan]
        if not np.isfinite(values).all() or (counts and len(values) not in counts):
            wanted = " or ".join(map(str, dict.fromkeys(counts))) + " number(s)" if counts else "numbers"
            raise self.fault(f"{wanted} should stand here, not '{' '.join(self.words)}'. Correct the line.")
        return values

    def integers(self, *counts: int, least: int = 0, most: int = _MOST_COLUMNS) -> list[int]:
        values = self.numbers(*counts)
        if not all(value.is_integer() and least <= value <= most for value in values):
            raise self.fault(f"whole numbers from {least} to {most:,} should stand here, not '{' '.join(self.words)}'.")
        return list(map(int, values))

    def __getitem__(self, part: slice) -> "Line":
        return Line(self.place, self.words[part])


class ParameterFile:
    """Keywords in a fixed order, each with its value on the next line; and options."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self._folder = Path(path).expanduser().parent
        self.inputs = [Path(path).expanduser().absolute()]  # this file, and those that `path` has found
        text = as_utf8(read_bytes(self.inputs[0]), self.name).decode().splitlines()
        lines = [
            Line(f"{self.name}, line {number}", line.partition("#")[0].split())
            for number, line in enumerate(text, 1)
            if not line.lstrip().startswith("#")
        ]
        self.options = [line[1:] for line in lines if line.starts_with("OPTION") and line.words[1:]]
        self.is_raw = any(line.starts_with("TRAITS") for line in lines)  # for RENUMF90
        self._lines = [line for line in lines if not line.starts_with("OPTION")]
        self._at = 0

    def peek(self) -> Line:
        """Return the next line that is not blank."""
        while self._at < len(self._lines) and not self._lines[self._at].words:
            self._at += 1
        return self._lines[self._at] if self._at < len(self._lines) else Line(f"{self.name}, at its end", [])

    def line(self) -> Line:
        """Take the next line that is not blank."""
        line = self.peek()
        self._at += 1
        return line

    def at(self, keyword: str) -> bool:
        return self.peek().starts_with(keyword)

    def expect(self, keyword: str) -> Line:
        if not self.at(keyword):
            instead = f"'{self.peek().words[0]}' stands" if self.peek().words else "nothing stands"
            raise self.peek().fault(f"{instead} where {keyword} should. The keywords have a fixed order.")
        return self.line()

    def value(self, keyword: str) -> Line:
        """Take a keyword, and return the line of its value."""
        heading = self.expect(keyword)
        if keyword in _MAY_BE_BLANK and self._value_is_left_out():
            return Line(heading.place, [])
        line = self.line()
        if not line.words:
            raise heading.fault(f"{keyword} has no value. Give it on the next line.")
        return line

    def _value_is_left_out(self) -> bool:
        if self._at >= len(self._lines):
            return True
        words = self._lines[self._at].words
        return not words or words[0] in _AFTER_BLANK

    def optional(self, keyword: str) -> Line | None:
        return self.value(keyword) if self.at(keyword) else None

    def matrix(self, keyword: str, size: int) -> Matrix:
        """Take a keyword and the symmetric matrix after it, in lines of any length."""
        heading = self.expect(keyword)
        values: list[float] = []
        while self.peek().words and self.peek().words[0][0] in "0123456789+-.":
            values += self.line().numbers()
        if len(values) != size**2:
            raise heading.fault(f"{len(values)} numbers follow, and a matrix of {size} × {size} needs {size**2}.")
        matrix = np.reshape(values, (size, size))
        asymmetric = np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-6, atol=0))
        if len(asymmetric):
            a, b = asymmetric[0]
            raise heading.fault(
                f"this matrix is not symmetric: row {a + 1}, column {b + 1} has {matrix[a, b]:g}, and its mirror "
                f"{matrix[b, a]:g}. Write both alike."
            )
        return (matrix + matrix.T) / 2

    def end(self) -> None:
        """Refuse anything that is left."""
        line = self.peek()
        if line.words:
            raise line.fault(f"'{line.words[0]}' is not known, or out of order. The keywords have a fixed order.")

    def path(self, line: Line) -> Path:
        """Find a file in the working folder, as BLUPF90 does, or else beside the parameters."""
        if not line.words:
            raise line.fault("a file's name is missing. Give it on the next line.")
        for path in (Path(line.words[0]), self._folder / line.words[0]):
            if os.path.isfile(path):
                self.inputs.append(path.absolute())
                return path
        raise line.fault(f"{line.words[0]} is neither in the working folder nor beside {self.name}. Check its name.")


class Columns:
    """Some columns of a data file, counted from 1. The others may hold anything, or be absent."""

    def __init__(self, path: Path, wanted: Iterable[int], skip: int = 0) -> None:
        self.name = str(path)
        self._skip = skip
        content = b"".join(as_utf8(read_bytes(path), self.name).split(b"\n", skip)[skip:])
        content, self._line_of_row = tidied(content, " ", self.name, skip + 1)
        self.height = len(self._line_of_row)
        if not self.height:
            raise InputError(f"{self.name} has no lines. Check the file.")
        wanted = sorted(set(wanted) - {0}) or [1]
        header = chr(CELL).join(str(i + 1) for i in range(wanted[-1])) + chr(ROW)
        table = pl.read_csv(
            header.encode() + content,
            separator=chr(CELL),
            eol_char=chr(ROW),
            quote_char=None,
            infer_schema=False,
            truncate_ragged_lines=True,
            columns=list(map(str, wanted)),
        )
        self.text = {column: table[str(column)] for column in wanted}
        row = first_true(self.text[wanted[-1]].is_null())
        if row is not None:
            raise self.fault(
                row, f"there is no column {wanted[-1]}. Give every line all its columns, with blanks between."
            )

    def where(self, row: int) -> str:
        return f"line {self._line_of_row[row] + self._skip + 1}"

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.where(row)}: {message}")

    def numbers(self, column: int) -> Vector:
        text = self.text[column]
        values = text.cast(pl.Float64, strict=False)
        if values.null_count():  # Fortran's exponent, perhaps
            values = text.str.replace("[dD]", "e").cast(pl.Float64, strict=False)
        row = first_true(~values.is_finite().fill_null(False))
        if row is not None:
            raise self.fault(row, f"'{text[row]}' in column {column} is not a number. Correct it.")
        return values.to_numpy()

    def levels(self, column: int, most: int, least: int = 0) -> Codes:
        """Return a column of whole numbers from `least` to `most`."""
        values = self.numbers(column)
        row = first_true((values != np.round(values)) | (values < least) | (values > most))
        if row is not None:
            raise self.fault(
                row,
                f"{self.text[column][row]} in column {column} is not one of {least} to {most:,}. Correct it, or the "
                "number of levels.",
            )
        return values.astype(np.int32)

    def observations(self, positions: list[int], weight: int, missing: float) -> dict[str, Vector]:
        """Return each trait, NaN where it is missing, and any weight."""
        columns = {}
        for trait, position in zip(trait_names(len(positions)), positions, strict=True):
            written = self.numbers(position)
            values = np.where(written == missing, np.nan, written)
            note_codes_as_values(self.name, f"column {position}", values, is_trait=True, option="OPTION missing ")
            columns[trait] = values
        if weight:
            columns["weight"] = self.numbers(weight)
            row = first_true(columns["weight"] < 0)
            if row is not None:
                raise self.fault(row, "the weight is negative. Correct it.")
        return columns


def first_true(mask: Mask | pl.Series) -> int | None:
    """Return the first row at which a check holds, if any."""
    rows = mask.arg_true() if isinstance(mask, pl.Series) else np.flatnonzero(mask)
    return int(rows[0]) if len(rows) else None


def trait_names(count: int) -> tuple[str, ...]:
    return tuple(f"y{number}" for number in range(1, count + 1))


def weight_column(file: ParameterFile, traits: int) -> int:
    """Read WEIGHT(S), and return the weights' position in the data, or 0."""
    line = file.value("WEIGHT(S)")
    positions = set(line.integers(0, 1, traits))
    if len(positions) > 1:
        raise line.fault("a column of weights for each trait is not supported. Give one column for all.")
    return max(positions, default=0)
