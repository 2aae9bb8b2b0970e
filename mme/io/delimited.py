"""Delimited text, as people save it: find its encoding, separator and header, and check every row."""

import codecs
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError, counted
from mme.mpi import collectives
from mme.runtime.jit import kernel
from mme.runtime.journal import note
from mme.runtime.memory import available_bytes, free_text, outgrow_share, size_text
from mme.runtime.threads import in_parallel, thread_count

MISSING = ("", "NA", "NaN", "nan", ".", "*", "NULL", "#N/A")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")  # 6.939, which in much of Europe is 6939
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
# Windows-1252, with its five unused bytes kept distinct, so that no two IDs become one.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|mean|average", re.I)
HeaderTest = Callable[[list[list[str]]], bool]

MAX_COLUMNS, MAX_ROWS, MAX_LINE_BYTES = 1_000_000, 2_000_000_000, 1 << 25
CELL, ROW = 0x1F, 0x1E  # ASCII's unit and record separators, which tidied text uses in place of quotes
_SAMPLE_BYTES, _SAMPLE_ROWS = 1 << 16, 200
_BYTES_PER_BYTE = 3  # of memory, while a file is parsed
_INTEGER, _DECIMAL, _TEXT = 0, 1, 2


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is gzip."""
    try:
        if (needed := _BYTES_PER_BYTE * path.stat().st_size) > available_bytes():
            outgrow_share()
            raise InputError(
                f"{path} needs about {size_text(needed)} to be read, and {free_text()}. Allow it more memory."
            )
        content = path.read_bytes()
        return _unpacked(content, path) if content[:2] == b"\x1f\x8b" else content
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path and the file.") from None


def _unpacked(content: bytes, path: Path) -> bytes:
    room, pieces = available_bytes() / _BYTES_PER_BYTE, []
    with gzip.open(io.BytesIO(content)) as file:
        while piece := file.read(1 << 24):
            pieces.append(piece)
            if (room := room - len(piece)) < 0:
                outgrow_share()
                raise InputError(f"{path} unpacks to more than the free memory can read. Use a larger machine.")
    return b"".join(pieces)


def looks_like_header(rows: list[list[str]]) -> bool:
    """Tell whether the first of these rows names the columns."""

    def plain(cell: str) -> bool:
        return cell in MISSING or bool(NUMBER.fullmatch(cell))

    above_numbers = (not plain(first) and rest and all(map(plain, rest)) for first, *rest in zip(*rows, strict=False))
    return any(above_numbers) or not any(plain(cell) for cell in rows[0] if cell)


class Delimited:
    """A text table whose rows are checked, and whose columns are parsed when asked for."""

    def __init__(
        self,
        content: bytes,
        name: str,
        is_header: HeaderTest = looks_like_header,
        piece: Callable[[int], tuple[bytes, int]] | None = None,
    ) -> None:
        """With `piece`, the content is only the head; `piece` gives this rank's lines and the number of the first."""
        self.name, self.is_piece = name, piece is not None
        content = as_utf8(content, name)
        self.separator, rows, lines = _sample(content, name)
        first, width, row_names = _table_start(rows, is_header)
        self.has_header = row_names or is_header([row for row in rows[first:] if len(row) == width])
        if self.has_header:
            self.names = [""] * row_names + rows[first]
        else:
            self.names = [f"V{i + 1}" for i in range(width)]
            note(f"{name} has no header row; its columns are called V1, V2 and so on.")
        first += self.has_header
        if first == len(rows):
            raise InputError(f"{name} has a header but no rows. Check that the export is complete.")
        self._first_line, self._lines = int(lines[first]), None
        start, self._skipped = 0, 0 if piece else self._first_line - 1
        if piece:
            content, self._first_line = piece(self._first_line)
            content = as_utf8(content, name)
        for _ in range(self._skipped):
            start = content.index(b"\n", start) + 1
        self._content, self._marks = content, (ord(self.separator), ord("\n"))
        plain = self.separator != " " and not any(content.find(mark, start) >= 0 for mark in (b'"', b" ", b"\r"))
        if not (plain and self._scan(start, width) is None):
            self._content, self._lines = tidied(content[start:], self.separator, name, self._first_line)
            self._marks = (CELL, ROW)
            if ragged := self._scan(0, width):
                raise InputError(
                    f"{name}, line {self.line(ragged[0])}: {counted(ragged[1], 'cell')}, where the table has {width}. "
                    "Give every row a cell for each column, and put quotes round text that holds the separator."
                )
        if piece:
            self._kinds: Codes = collectives.largest(self._kinds)
        self._first_rows = [row for row in rows[first:] if len(row) == width]
        self._check_last_row([row[0] for row in rows[first:-1]])

    def _check_last_row(self, above: list[str]) -> None:
        """A spreadsheet's row of totals would pass for one enormous record."""
        cell, row = (bytes([mark]) for mark in self._marks)
        start = self._content.rfind(row, 0, len(self._content) - 1) + 1
        word = self._content[start : start + 20].partition(cell)[0].decode(errors="replace")
        if _TOTAL.fullmatch(word) and above and word not in above:
            place = f"{self.name}, line {self.line(self.height - 1)}"
            if all(map(NUMBER.fullmatch, above)):
                raise InputError(f"{place}: the row '{word}' sums up the table and is no record. Remove it.")
            note(f"{place}: the row '{word}' is taken as a record. If it sums up the table, remove it.")

    def check_points(self, column: int) -> None:
        """Refuse or note numbers whose point may mark thousands, as the first rows show."""
        if len(self.names) > _SAMPLE_ROWS:  # dosages or a matrix, of which too few rows were sampled to tell
            return
        pointed = [row[column] for row in self._first_rows if "." in row[column] and row[column] != "."]
        if not pointed or not all(map(_GROUPED.fullmatch, pointed)):
            return
        # Beside 6.939, a bare 850 is a smaller number of the same kind, not one a hundred times larger.
        hundreds = [int(row[column]) for row in self._first_rows if re.fullmatch(r"[1-9]\d\d", row[column])]
        has_hundreds = len(set(hundreds)) > 1 and min(hundreds) > 3 * max(map(float, pointed))
        place = f"{self.name}: the point in '{pointed[0]}' (column '{self.names[column]}')"
        has_commas = self.separator == ";" and any(
            _DECIMAL_COMMA.fullmatch(cell) for row in self._first_rows for cell in row
        )
        if self.separator == ";" and (has_hundreds or has_commas):
            raise InputError(
                f"{place} may mark decimals or thousands. Save the numbers with no separator of thousands, and with "
                "one kind of decimal mark."
            )
        if self.separator == ";" or has_hundreds:
            note(f"{place} is read as a decimal point. If it marks thousands, save the numbers without it.")

    def _scan(self, start: int, width: int) -> tuple[int, int] | None:
        """Classify the columns. Return the row and cell count of the first row that is ragged or blank."""
        data, (cell, row) = np.frombuffer(self._content, np.uint8), self._marks
        parts = thread_count() if len(data) > 1 << 22 else 1
        inner = (self._content.find(bytes([row]), start + (len(data) - start) * i // parts) for i in range(1, parts))
        cuts = [start, *(cut + 1 for cut in inner if cut >= 0), len(data)]
        scans = in_parallel(lambda i: _scan(data[cuts[i] : cuts[i + 1]], cell, row, width), range(len(cuts) - 1))
        self._kinds, self.height = np.max([scan[0] for scan in scans], axis=0), 0
        for _, rows, cells in scans:
            self.height += rows
            if cells >= 0:
                return self.height, cells
        return None

    def line(self, row: int) -> int:
        return self._first_line + int(row if self._lines is None else self._lines[row])

    def read(self, columns: Sequence[int], labels: Collection[int]) -> list[pl.Series]:
        """Parse columns. Those in `labels` stay text unless they hold nothing but plainly written integers."""
        types = [(pl.Int64, pl.String if i in labels else pl.Float64, pl.String)[k] for i, k in enumerate(self._kinds)]
        frame = pl.read_csv(
            self._content,
            has_header=False,
            skip_lines=self._skipped if self._lines is None else 0,
            schema={f"column_{i}": dtype for i, dtype in enumerate(types)},
            columns=sorted(set(columns)),
            separator=chr(self._marks[0]),
            eol_char=chr(self._marks[1]),
            quote_char=None,
            null_values=["NA", "."],
        )
        found = dict(zip(sorted(set(columns)), frame.get_columns(), strict=True))
        return [found[i] for i in columns]


def as_utf8(content: bytes, name: str) -> bytes:
    if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) or b"\0" in content[:2]:
        encoding = "utf-16" if b"\0" not in content[:2] else "utf-16-le" if content[0] else "utf-16-be"
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            content = b"\0"
    if any(mark in content for mark in (0, CELL, ROW)):
        raise InputError(f"{name} is not a text table. Save it as CSV, Parquet or .xlsx.")
    content = content.removeprefix(codecs.BOM_UTF8)
    if not content.isascii():
        try:
            content.decode()
        except UnicodeError:
            content = _from_windows(content, name).encode()
        content = content.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return content if b"\n" in content else content.replace(b"\r", b"\n")


def _from_windows(content: bytes, name: str) -> str:
    """Decode Windows-1252. A file edited on two systems may hold UTF-8 too, which must give the same letters."""
    if not re.search(rb"\xc3[\x80-\xbf]", content):  # an accented letter in UTF-8
        note(f"{name} is not UTF-8 and was read as Windows-1252.")
        return codecs.charmap_decode(content, "strict", _WINDOWS)[0]  # type: ignore[arg-type]
    note(f"{name} is only partly UTF-8; the rest was read as Windows-1252.")
    stray_bytes = {0xDC00 + byte: _WINDOWS[byte] for byte in range(128, 256)}
    return content.decode(errors="surrogateescape").translate(stray_bytes)


def _sample(content: bytes, name: str) -> tuple[str, list[list[str]], Codes]:
    """Return the separator, and the first rows as cells with their line numbers."""
    end = content.find(b"\n", _SAMPLE_BYTES) + 1 or len(content)
    if end - content.rfind(b"\n", 0, end - 1) > MAX_LINE_BYTES:
        raise InputError(f"{name} has a line of over {MAX_LINE_BYTES >> 20} MB, the limit. Check that it is a table.")
    while end < len(content) and content.count(b"\n", 0, end) < 4:  # a few rows, however wide
        end = content.find(b"\n", end) + 1 or len(content)
    head = content[:end]
    found = []
    for separator in "\t;,| ":
        text, lines, _ = _tidy(np.frombuffer(head, np.uint8), ord(separator))
        if np.count_nonzero(text == CELL) >= MAX_COLUMNS * max(len(lines), 1):
            raise InputError(f"{name} has over {MAX_COLUMNS:,} columns, the limit. Keep those that the model uses.")
        rows = [row.split(chr(CELL)) for row in text.tobytes().decode().split(chr(ROW), _SAMPLE_ROWS)[:-1]]
        if not rows:
            raise InputError(f"{name} is empty. Check the path, and that the export is complete.")
        width, agreeing = Counter(len(row) for row in reversed(rows)).most_common(1)[0]
        # Blanks split ordinary text too, so they count only where nothing else does.
        found.append(
            ((width > 1, separator != " " and 2 * agreeing >= len(rows), agreeing), separator, rows, lines + 1)
        )
    return max(found, key=lambda candidate: candidate[0])[1:]


def _table_start(rows: list[list[str]], is_header: HeaderTest) -> tuple[int, int, bool]:
    """Return the row where the table starts, below any title; its width; and whether R's row names lack a heading."""
    width = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    filled = [sum(map(bool, row)) for row in rows]
    first = next((i for i, row in enumerate(rows) if len(row) == width and filled[i] >= min(width, 2)), 0)
    if first == 0:
        return 0, width, False
    above, body = rows[first - 1], [row for row in rows[first:] if len(row) == width]
    if len(above) == width - 1 > 1 and len({row[0] for row in body if row[0].isdigit()}) == len(body):
        return first - 1, width, True
    if is_header(body):
        return first, width, False
    # No header follows, so only a phrase is a title. Anything else is data, or the header of ragged rows.
    start = next(i for i, row in enumerate(rows) if i == first or filled[i] > 1 or " " not in row[0])
    return start, len(rows[start]), False


def tidied(content: bytes, separator: str, name: str, first_line: int) -> tuple[bytes, Codes]:
    text, lines, open_quote = _tidy(np.frombuffer(content, np.uint8), ord(separator))
    if open_quote >= 0:
        raise InputError(f"{name}, line {first_line + open_quote}: a quote is never closed. Close or remove it.")
    return text.tobytes(), lines


@kernel
def _tidy(data: Codes, separator: int) -> tuple[Codes, Codes, int]:
    """Rewrite text without quotes, padding and blank rows. Return it, each row's line, and that of an open quote."""
    size, line_count = len(data), 1
    for byte in data:
        line_count += byte == 10
    out, lines = np.empty(size + 1, np.uint8), np.empty(line_count, np.int32)
    i = end = rows = line = row_start = row_line = 0
    filled = False
    while i <= size:
        while i < size and (data[i] == 32 or data[i] == 13 or (data[i] == 9 and separator != 9)):
            i += 1
        cell_start = end
        if i < size and data[i] == 34:
            opened = line
            i += 1
            while i < size and (data[i] != 34 or (i + 1 < size and data[i + 1] == 34)):
                line += data[i] == 10
                if end > cell_start or data[i] != 32:
                    out[end] = data[i]
                    end += 1
                i += 2 if data[i] == 34 else 1
            if i == size:
                return out[:row_start], lines[:rows], opened
            i += 1
        while i < size and data[i] != separator and data[i] != 10 and not (separator == 32 and data[i] == 9):
            out[end] = data[i]
            end += 1
            i += 1
        while end > cell_start and (out[end - 1] == 32 or out[end - 1] == 13 or out[end - 1] == 9):
            end -= 1
        filled |= end > cell_start
        if separator == 32:
            while i + 1 < size and data[i] != 10 and data[i + 1] <= 32:
                i += 1
        if i < size and data[i] != 10 and (separator != 32 or i + 1 < size):
            out[end] = CELL
            end += 1
        else:
            if filled:
                out[end], lines[rows] = ROW, row_line
                row_start = end + 1
                rows += 1
            line += 1
            end, row_line, filled = row_start, line, False
        i += 1
    return out[:row_start], lines[:rows], -1


@kernel
def _scan(data: Codes, separator: int, newline: int, width: int) -> tuple[Codes, int, int]:
    """Return each column's kind, the number of good rows, and the cell count of the row that ended them (or -1)."""
    kinds, size = np.zeros(width, np.uint8), len(data)
    i = rows = 0
    while i < size:
        column, row_start, byte = 0, i, separator
        while byte == separator:
            start = i
            i += i < size and data[i] == 45
            digits, points, other = i, 0, False
            byte = newline
            while i < size:
                found = data[np.uint64(i)]
                if np.uint8(found - 48) > 9:
                    if (found == separator) | (found == newline):
                        byte = found
                        break
                    points += found == 46
                    other |= found != 46
                i += 1
            length, kind = i - digits, _INTEGER
            if other:
                kind = _INTEGER if i - start == 2 and data[start] == 78 and data[start + 1] == 65 else _TEXT
            elif points > 1 or (length == points and digits > start):
                kind = _TEXT
            elif points == 1:
                kind = _INTEGER if length == 1 else _DECIMAL
            elif length > 18 or (i - start > 1 and data[digits] == 48):
                kind = _TEXT
            if column < width and kind > kinds[column]:
                kinds[column] = kind
            column += 1
            i += 1
        if column != width or i - row_start == column:
            return kinds, rows, column
        rows += 1
    return kinds, rows, -1
