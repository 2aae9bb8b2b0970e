"""Numbers and tables as plain text, for summaries and for what the commands print."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

ROWS_SHOWN = 40  # of a table
LEVELS_SHOWN = 12  # of a fixed term
BEST_SHOWN = 5  # animals or markers
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class Text(str):
    """Text that shows as itself at the prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def number(value: Any, digits: int = 6) -> str:
    """Return a number to some significant digits, with an exponent only where it is very large or small."""
    if value is None or math.isnan(value):
        return ""
    if not value or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    exponent = math.floor(math.log10(abs(value)))
    decimals = max(digits - 1 - exponent, 0)
    return f"{value:.{decimals}f}"


def to_four_digits(values: Iterable[Any]) -> list[str]:
    return [number(value, 4) for value in values]


def three_decimals(value: float | None) -> str:
    """Return a reliability, a heritability or a correlation."""
    return "" if value is None or math.isnan(value) else f"{value:.3f}"


def printable(value: Any) -> str:
    """Return a value as text on one line, with spaces for any control characters."""
    return "" if value is None else _CONTROL_CHARACTERS.sub(" ", str(value))


def aligned(heading: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Return a table without its empty columns. The first `left` columns, and any without a heading, are text."""
    body = [[printable(cell) for cell in row] for row in rows]
    shown = [column for column in range(len(heading)) if column == 0 or any(row[column] for row in body)]
    indented = [["  " + row[0], *row[1:]] for row in body]
    table = [list(heading), *indented]
    padded_columns = []
    for column in shown:
        width = max(len(row[column]) for row in table)
        pad = str.ljust if column < left or not heading[column] else str.rjust
        padded_columns.append([pad(row[column], width) for row in table])
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*padded_columns, strict=True))
