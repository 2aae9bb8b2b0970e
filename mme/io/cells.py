"""Passes over the bytes of delimited text: rewriting it without quotes, and telling what each column holds."""

import numpy as np

from mme.arrays import Codes
from mme.errors import InputError
from mme.runtime.jit import kernel

CELL, ROW = 0x1F, 0x1E  # ASCII's unit and record separators, which tidied text uses in place of quotes
INTEGER, DECIMAL, TEXT = 0, 1, 2  # a column is of the highest kind among its cells

_TAB, _NEWLINE, _RETURN, _BLANK, _QUOTE = b'\t\n\r "'
_MINUS, _POINT, _ZERO, _LETTER_N, _LETTER_A = b"-.0NA"
_MOST_DIGITS = 18  # that surely fit in 64 bits


def tidied(content: bytes, separator: str, name: str, first_line: int) -> tuple[bytes, Codes]:
    """Return text with CELL and ROW as its marks, and each row's line, counted from 0. Refuse an open quote."""
    text, lines, open_quote = tidy(np.frombuffer(content, np.uint8), ord(separator))
    if open_quote >= 0:
        raise InputError(f"{name}, line {first_line + open_quote}: a quote is never closed. Close or remove it.")
    return text.tobytes(), lines


@kernel
def tidy(data: Codes, separator: int) -> tuple[Codes, Codes, int]:
    """Rewrite bytes without quotes, padding and blank rows, with CELL between cells and ROW after each row.

    Return those bytes, each row's line from 0, and the line of a quote that is never closed, or -1.
    A blank as the separator stands for any run of blanks and tabs.
    """
    size = len(data)
    line_count = 1
    for byte in data:
        line_count += byte == _NEWLINE
    out = np.empty(size + 1, np.uint8)
    lines = np.empty(line_count, np.int32)
    i = line = 0  # in `data`
    end = rows = row_start = row_line = 0  # in `out`
    row_has_text = False
    while i <= size:
        # Padding before the cell.
        while i < size and (data[i] == _BLANK or data[i] == _RETURN or (data[i] == _TAB and separator != _TAB)):
            i += 1
        cell_start = end
        # A quoted part, in which two quotes stand for one.
        if i < size and data[i] == _QUOTE:
            quote_line = line
            i += 1
            while i < size and (data[i] != _QUOTE or (i + 1 < size and data[i + 1] == _QUOTE)):
                line += data[i] == _NEWLINE
                if end > cell_start or data[i] != _BLANK:
                    out[end] = data[i]
                    end += 1
                i += 2 if data[i] == _QUOTE else 1
            if i == size:
                return out[:row_start], lines[:rows], quote_line
            i += 1
        # The rest of the cell, less the padding after it.
        while (
            i < size and data[i] != separator and data[i] != _NEWLINE and not (separator == _BLANK and data[i] == _TAB)
        ):
            out[end] = data[i]
            end += 1
            i += 1
        while end > cell_start and (out[end - 1] == _BLANK or out[end - 1] == _RETURN or out[end - 1] == _TAB):
            end -= 1
        row_has_text |= end > cell_start
        if separator == _BLANK:
            while i + 1 < size and data[i] != _NEWLINE and data[i + 1] <= _BLANK:
                i += 1
        # Another cell follows, or the row ends.
        if i < size and data[i] != _NEWLINE and (separator != _BLANK or i + 1 < size):
            out[end] = CELL
            end += 1
        else:
            if row_has_text:
                out[end] = ROW
                lines[rows] = row_line
                row_start = end + 1
                rows += 1
            line += 1
            end = row_start
            row_line = line
            row_has_text = False
        i += 1
    return out[:row_start], lines[:rows], -1


@kernel
def scan(data: Codes, separator: int, newline: int, width: int) -> tuple[Codes, int, int]:
    """Read rows of `width` cells, up to the first that is ragged or blank.

    Return the (width,) kinds of the columns, the number of good rows, and the cell count of the row that ended them,
    or -1. A missing cell (empty, NA or a point) suits any kind. 007 is text, so that its zeros are kept.
    """
    kinds = np.zeros(width, np.uint8)
    size = len(data)
    i = rows = 0
    while i < size:
        column = 0
        row_start = i
        ending = separator
        while ending == separator:
            start = i
            i += i < size and data[i] == _MINUS
            first_digit = i
            points = 0
            has_letters = False
            ending = newline
            while i < size:
                byte = data[np.uint64(i)]
                if np.uint8(byte - _ZERO) > 9:
                    if (byte == separator) | (byte == newline):
                        ending = byte
                        break
                    points += byte == _POINT
                    has_letters |= byte != _POINT
                i += 1
            length = i - first_digit
            kind = INTEGER
            if has_letters:
                is_na = i - start == 2 and data[start] == _LETTER_N and data[start + 1] == _LETTER_A
                kind = INTEGER if is_na else TEXT
            elif points > 1 or (length == points and first_digit > start):
                kind = TEXT
            elif points == 1:
                kind = INTEGER if length == 1 else DECIMAL
            elif length > _MOST_DIGITS or (i - start > 1 and data[first_digit] == _ZERO):
                kind = TEXT
            if column < width and kind > kinds[column]:
                kinds[column] = kind
            column += 1
            i += 1
        if column != width or i - row_start == column:
            return kinds, rows, column
        rows += 1
    return kinds, rows, -1
