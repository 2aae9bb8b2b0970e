"""What the first rows of delimited text show: its separator, where the table starts, and whether it has a header."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes
from mme.errors import InputError
from mme.io.cells import CELL, ROW, tidy

MISSING = ("", "NA", "NaN", "nan", ".", "*", "NULL", "#N/A")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
MAX_COLUMNS = 1_000_000
MAX_LINE_BYTES = 1 << 25
SAMPLE_ROWS = 200
_SAMPLE_BYTES = 1 << 16
_SEPARATORS = "\t;,| "  # of two that fit as well, the earlier is taken

Rows = list[list[str]]
HeaderTest = Callable[[Rows], bool]


def looks_like_header(rows: Rows) -> bool:
    """Tell whether the first of these rows names the columns: it has a word above numbers, or nothing but words."""
    for top, *below in zip(*rows, strict=False):
        if below and not _is_value(top) and all(map(_is_value, below)):
            return True
    return not any(_is_value(cell) for cell in rows[0] if cell)


def _is_value(cell: str) -> bool:
    return cell in MISSING or bool(NUMBER.fullmatch(cell))


@dataclass(frozen=True)
class Sample:
    """The first rows of a file, cut into cells at one separator."""

    separator: str
    rows: Rows
    lines: Codes  # of each row in the file, from 1


def first_rows(content: bytes, name: str) -> Sample:
    """Return the first rows, under the separator that makes the most regular table of them."""
    head = _head(content, name)
    return max((_cut(head, separator, name) for separator in _SEPARATORS), key=_regularity)


def _head(content: bytes, name: str) -> bytes:
    end = content.find(b"\n", _SAMPLE_BYTES) + 1 or len(content)
    if end - content.rfind(b"\n", 0, end - 1) > MAX_LINE_BYTES:
        raise InputError(f"{name} has a line of over {MAX_LINE_BYTES >> 20} MB, the limit. Check that it is a table.")
    while end < len(content) and content.count(b"\n", 0, end) < 4:  # a few rows, however wide
        end = content.find(b"\n", end) + 1 or len(content)
    return content[:end]


def _cut(head: bytes, separator: str, name: str) -> Sample:
    text, lines, _ = tidy(np.frombuffer(head, np.uint8), ord(separator))
    if np.count_nonzero(text == CELL) >= MAX_COLUMNS * max(len(lines), 1):
        raise InputError(f"{name} has over {MAX_COLUMNS:,} columns, the limit. Keep those that the model uses.")
    rows = text.tobytes().decode().split(chr(ROW), SAMPLE_ROWS)[:-1]
    if not rows:
        raise InputError(f"{name} is empty. Check the path, and that the export is complete.")
    return Sample(separator, [row.split(chr(CELL)) for row in rows], lines + 1)


def _usual_width(rows: Rows) -> tuple[int, int]:
    """Return the commonest number of cells, and how many rows have it. A tie goes to the later rows, below a title."""
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0]


def _regularity(sample: Sample) -> tuple[bool, bool, int]:
    width, agreeing = _usual_width(sample.rows)
    # Blanks split ordinary text too, so they count only where nothing else does.
    is_convincing = sample.separator != " " and 2 * agreeing >= len(sample.rows)
    return width > 1, is_convincing, agreeing


def table_start(rows: Rows, is_header: HeaderTest) -> tuple[int, int, bool]:
    """Return the row where the table starts, below any title; its width; and whether R's row names lack a heading."""
    width, _ = _usual_width(rows)
    filled_cells = [sum(map(bool, row)) for row in rows]
    first = next((i for i, row in enumerate(rows) if len(row) == width and filled_cells[i] >= min(width, 2)), 0)
    if first == 0:
        return 0, width, False
    body = [row for row in rows[first:] if len(row) == width]
    rows_are_numbered = len({row[0] for row in body if row[0].isdigit()}) == len(body)
    if width > 2 and len(rows[first - 1]) == width - 1 and rows_are_numbered:
        return first - 1, width, True
    if is_header(body):
        return first, width, False
    # No header follows, so only a phrase is a title. Anything else is data, or the header of ragged rows.
    start = next(i for i, row in enumerate(rows) if i == first or filled_cells[i] > 1 or " " not in row[0])
    return start, len(rows[start]), False
