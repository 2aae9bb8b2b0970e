"""BLUPF90's text: parameter files of keywords and values, and data files of blank-separated columns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix, Vector
from mme.errors import InputError
from mme.io.delimited import CELL, ROW, as_utf8, read_bytes, tidied
from mme.model.sources.suspects import note_codes_as_values

_MAY_BE_BLANK = ("WEIGHT(S)", "FILE", "FIELDS_PASSED", "OPTIONAL")
_AFTER_BLANK = ("EFFECTS:", "RESIDUAL_VARIANCE", "WEIGHT(S)", "(CO)VARIANCES", "FILE")
_MOST_COLUMNS = 100_000


@dataclass(frozen=True)
class Line:
    place: str
    words: list[str]

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def numbers(self, *counts: int) -> list[float]:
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
        self.name, self._folder = os.fspath(path), Path(path).expanduser().parent
        self.inputs = [Path(path).expanduser().absolute()]
        text = as_utf8(read_bytes(self.inputs[0]), self.name).decode().splitlines()
        lines = [
            Line(f"{self.name}, line {number}", line.partition("#")[0].split())
            for number, line in enumerate(text, 1)
            if not line.lstrip().startswith("#")
        ]
        self.options = [line[1:] for line in lines if line.words[:1] == ["OPTION"] and line.words[1:]]
        self._lines, self._at = [line for line in lines if line.words[:1] != ["OPTION"]], 0
        self.is_raw = any(line.words[:1] == ["TRAITS"] for line in lines)

    def peek(self) -> Line:
        """Return the next line that is not blank."""
        while self._at < len(self._lines) and not self._lines[self._at].words:
            self._at += 1
        return self._lines[self._at] if self._at < len(self._lines) else Line(f"{self.name}, at its end", [])

    def line(self) -> Line:
        line = self.peek()
        self._at += 1
        return line

    def at(self, keyword: str) -> bool:
        return self.peek().words[:1] == [keyword]

    def expect(self, keyword: str) -> Line:
        if not self.at(keyword):
            found = f"'{self.peek().words[0]}' stands" if self.peek().words else "nothing stands"
            raise self.peek().fault(f"{found} where {keyword} should. The keywords have a fixed order.")
        return self.line()

    def value(self, keyword: str) -> Line:
        heading, following = self.expect(keyword), self._lines[self._at : self._at + 1]
        if keyword in _MAY_BE_BLANK and not (
            following and following[0].words and following[0].words[0] not in _AFTER_BLANK
        ):
            return heading[:0]
        if not (line := self.line()).words:
            raise heading.fault(f"{keyword} has no value. Give it on the next line.")
        return line

    def optional(self, keyword: str) -> Line | None:
        return self.value(keyword) if self.at(keyword) else None

    def matrix(self, keyword: str, size: int) -> Matrix:
        heading, values = self.expect(keyword), list[float]()
        while self.peek().words and self.peek().words[0][0] in "0123456789+-.":
            values += self.line().numbers()
        if len(values) != size**2:
            raise heading.fault(f"{len(values)} numbers follow, and a matrix of {size} × {size} needs {size**2}.")
        matrix = np.reshape(values, (size, size))
        for a, b in np.argwhere(~np.isclose(matrix, matrix.T, 1e-6, 0))[:1]:
            raise heading.fault(
                f"this matrix is not symmetric: row {a + 1}, column {b + 1} has {matrix[a, b]:g}, and its mirror "
                f"{matrix[b, a]:g}. Write both alike."
            )
        return (matrix + matrix.T) / 2

    def end(self) -> None:
        if (line := self.peek()).words:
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
        self.name, self._skip = str(path), skip
        content = b"".join(as_utf8(read_bytes(path), self.name).split(b"\n", skip)[skip:])
        content, self._lines = tidied(content, " ", self.name, skip + 1)
        if not len(self._lines):
            raise InputError(f"{self.name} has no lines. Check the file.")
        self.height, wanted = len(self._lines), sorted(set(wanted) - {0}) or [1]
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
        for row in self.text[wanted[-1]].is_null().arg_true()[:1]:
            raise self.fault(
                row, f"there is no column {wanted[-1]}. Give every line all its columns, with blanks between."
            )

    def where(self, row: int) -> str:
        return f"line {self._lines[row] + self._skip + 1}"

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.where(row)}: {message}")

    def numbers(self, column: int) -> Vector:
        text = self.text[column]
        if (values := text.cast(pl.Float64, strict=False)).null_count():
            values = text.str.replace("[dD]", "e").cast(pl.Float64, strict=False)
        for row in (~values.is_finite().fill_null(False)).arg_true()[:1]:
            raise self.fault(row, f"'{text[row]}' in column {column} is not a number. Correct it.")
        return values.to_numpy()

    def levels(self, column: int, most: int, least: int = 0) -> Codes:
        values = self.numbers(column)
        for row in np.flatnonzero((values != np.round(values)) | (values < least) | (values > most))[:1].tolist():
            raise self.fault(
                row,
                f"{self.text[column][row]} in column {column} is not one of {least} to {most:,}. Correct it, or the "
                "number of levels.",
            )
        return values.astype(np.int32)

    def observations(self, positions: list[int], weight: int, missing: float) -> dict[str, Vector]:
        """Return each trait, NaN where it is missing, and any weight."""
        found = {}
        for number, column in enumerate(positions, 1):
            values = self.numbers(column)
            found[f"y{number}"] = values = np.where(values == missing, np.nan, values)
            note_codes_as_values(str(self.name), f"column {column}", values, is_trait=True, option="OPTION missing ")
        if weight:
            found["weight"] = self.numbers(weight)
            for row in np.flatnonzero(found["weight"] < 0)[:1].tolist():
                raise self.fault(row, "the weight is negative. Correct it.")
        return found


def weight_column(file: ParameterFile, traits: int) -> int:
    line = file.value("WEIGHT(S)")
    if len(columns := set(line.integers(0, 1, traits))) > 1:
        raise line.fault("a column of weights for each trait is not supported. Give one column for all.")
    return max(columns, default=0)
