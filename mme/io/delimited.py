"""A table of delimited text, as people save it: every row is checked, and a column is parsed when it is asked for."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError, counted
from mme.io.cells import CELL, DECIMAL, INTEGER, ROW, scan, tidied
from mme.io.decoding import as_utf8
from mme.io.sniffing import NUMBER, SAMPLE_ROWS, HeaderTest, first_rows, looks_like_header, table_start
from mme.mpi import collectives
from mme.runtime.journal import note
from mme.runtime.threads import in_parallel, thread_count

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")  # 6.939, which in much of Europe is 6939
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|mean|average", re.I)
_BYTES_FOR_THREADS = 1 << 22


class Delimited:
    """A text table whose rows are checked, and whose columns are parsed when asked for."""

    height: int
    _kinds: Codes  # of each column: INTEGER, DECIMAL or TEXT

    def __init__(
        self,
        content: bytes,
        name: str,
        is_header: HeaderTest = looks_like_header,
        piece: Callable[[int], tuple[bytes, int]] | None = None,
    ) -> None:
        """With `piece`, the content is only the head; `piece` gives this rank's lines and the number of the first."""
        self.name = name
        self.is_piece = piece is not None
        content = as_utf8(content, name)
        sample = first_rows(content, name)
        self.separator = sample.separator

        start, width, has_row_names = table_start(sample.rows, is_header)
        self.has_header = has_row_names or is_header([row for row in sample.rows[start:] if len(row) == width])
        if self.has_header:
            self.names = ["", *sample.rows[start]] if has_row_names else sample.rows[start]
            start += 1
        else:
            self.names = [f"V{i + 1}" for i in range(width)]
            note(f"{name} has no header row; its columns are called V1, V2 and so on.")
        body = sample.rows[start:]
        if not body:
            raise InputError(f"{name} has a header but no rows. Check that the export is complete.")
        self._sample_rows = [row for row in body if len(row) == width]

        self._first_line = int(sample.lines[start])  # of the first row of data
        if piece is None:
            self._check_rows(content, self._first_line - 1, width)
        else:
            content, self._first_line = piece(self._first_line)
            content = as_utf8(content, name)
            self._check_rows(content, 0, width)
            self._kinds = collectives.largest(self._kinds)
        self._check_last_row([row[0] for row in body[:-1]])

    def _check_rows(self, content: bytes, lines_above: int, width: int) -> None:
        """Keep the text in a form that parses without quotes, count its rows, and refuse one that is ragged."""
        start = 0
        for _ in range(lines_above):
            start = content.index(b"\n", start) + 1
        # Most large files parse as they stand, and are not copied.
        self._content = content
        self._lines_above = lines_above
        self._cell_mark = ord(self.separator)
        self._row_mark = ord("\n")
        self._row_lines: Codes | None = None  # counted from `_first_line`, where rows and lines may differ
        is_plain = self.separator != " " and not any(content.find(mark, start) >= 0 for mark in (b'"', b" ", b"\r"))
        if is_plain and self._scan(start, width) is None:
            return

        self._content, self._row_lines = tidied(content[start:], self.separator, self.name, self._first_line)
        self._lines_above = 0
        self._cell_mark = CELL
        self._row_mark = ROW
        if ragged := self._scan(0, width):
            row, cells = ragged
            raise InputError(
                f"{self.name}, line {self.line(row)}: {counted(cells, 'cell')}, where the table has {width}. "
                "Give every row a cell for each column, and put quotes round text that holds the separator."
            )

    def _scan(self, start: int, width: int) -> tuple[int, int] | None:
        """Classify the columns and count the rows. Return the row and cell count of the first ragged or blank row."""
        data = np.frombuffer(self._content, np.uint8)
        parts = [data[begin:end] for begin, end in pairwise(self._cuts_for_threads(start))]
        scans = in_parallel(lambda part: scan(part, self._cell_mark, self._row_mark, width), parts)
        self._kinds = np.max([kinds for kinds, _, _ in scans], axis=0)
        self.height = 0
        for _, good_rows, ragged_cells in scans:
            self.height += good_rows
            if ragged_cells >= 0:
                return self.height, ragged_cells
        return None

    def _cuts_for_threads(self, start: int) -> list[int]:
        """Return places in the text, from `start` to its end, that cut it between rows into parts of like size."""
        size = len(self._content)
        parts = thread_count() if size > _BYTES_FOR_THREADS else 1
        row_ends = [self._content.find(self._row_mark, start + (size - start) * i // parts) for i in range(1, parts)]
        return [start, *(end + 1 for end in row_ends if end >= 0), size]

    def _check_last_row(self, cells_above: list[str]) -> None:
        """A spreadsheet's row of totals would pass for one enormous record. `cells_above` are of the first column."""
        start = self._content.rfind(self._row_mark, 0, len(self._content) - 1) + 1
        first_cell, _, _ = self._content[start : start + 20].partition(bytes([self._cell_mark]))
        word = first_cell.decode(errors="replace")
        if _TOTAL.fullmatch(word) and cells_above and word not in cells_above:
            place = f"{self.name}, line {self.line(self.height - 1)}"
            if all(map(NUMBER.fullmatch, cells_above)):
                raise InputError(f"{place}: the row '{word}' sums up the table and is no record. Remove it.")
            note(f"{place}: the row '{word}' is taken as a record. If it sums up the table, remove it.")

    def check_points(self, column: int) -> None:
        """Refuse or note numbers whose point may mark thousands, as the first rows show."""
        if len(self.names) > SAMPLE_ROWS:  # dosages or a matrix, of which too few rows were sampled to tell
            return
        cells = [row[column] for row in self._sample_rows]
        with_point = [cell for cell in cells if "." in cell and cell != "."]
        if not with_point or not all(map(_THOUSANDS.fullmatch, with_point)):
            return
        # Beside 6.939, a bare 850 is a smaller number of the same kind, not one a hundred times larger.
        hundreds = [int(cell) for cell in cells if re.fullmatch(r"[1-9]\d\d", cell)]
        has_hundreds = len(set(hundreds)) > 1 and min(hundreds) > 3 * max(map(float, with_point))
        place = f"{self.name}: the point in '{with_point[0]}' (column '{self.names[column]}')"
        if self.separator == ";" and (has_hundreds or self._has_decimal_commas()):
            raise InputError(
                f"{place} may mark decimals or thousands. Save the numbers with no separator of thousands, and with "
                "one kind of decimal mark."
            )
        if self.separator == ";" or has_hundreds:
            note(f"{place} is read as a decimal point. If it marks thousands, save the numbers without it.")

    def _has_decimal_commas(self) -> bool:
        return any(_DECIMAL_COMMA.fullmatch(cell) for row in self._sample_rows for cell in row)

    def line(self, row: int) -> int:
        """Return the line of the file, from 1, on which a row starts."""
        return self._first_line + int(row if self._row_lines is None else self._row_lines[row])

    def read(self, columns: Sequence[int], labels: Collection[int]) -> list[pl.Series]:
        """Parse columns. Those in `labels` stay text unless they hold nothing but plainly written integers."""
        in_file_order = sorted(set(columns))
        frame = pl.read_csv(
            self._content,
            has_header=False,
            skip_lines=self._lines_above,
            schema={f"column_{i}": _dtype(kind, i in labels) for i, kind in enumerate(self._kinds.tolist())},
            columns=in_file_order,
            separator=chr(self._cell_mark),
            eol_char=chr(self._row_mark),
            quote_char=None,
            null_values=["NA", "."],
        )
        parsed = dict(zip(in_file_order, frame.get_columns(), strict=True))
        return [parsed[column] for column in columns]


def _dtype(kind: int, is_label: bool) -> type[pl.DataType]:
    if kind == INTEGER:
        return pl.Int64
    return pl.Float64 if kind == DECIMAL and not is_label else pl.String
