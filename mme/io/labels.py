"""IDs and factor levels: one spelling for each, their order, and their integer codes.

Labels are a Polars series: Int64 where every one is a plainly written integer, else text.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from mme.arrays import Codes
from mme.errors import InputError
from mme.mpi import collectives
from mme.runtime.jit import kernel, large

_PLAIN_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
# Text that a spreadsheet would run gets an apostrophe in CSV. So does such text after apostrophes, to be reversible.
_RUNNABLE = r"'*[=+\-@\t\r]"
_NUMBER = r"^-\d+(\.\d+)?$"


def shielded(text: pl.Series) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    runnable = text.str.contains(f"^{_RUNNABLE}")
    if not runnable.any():
        return text
    return ("'" + text).zip_with(runnable & ~text.str.contains(_NUMBER), text)


def unshielded(text: pl.Series) -> pl.Series:
    """Undo `shielded`."""
    return text.str.replace(f"^'({_RUNNABLE})", "$1") if text.str.starts_with("'").any() else text


def as_labels(column: pl.Series, fault: Callable[[int, str], InputError]) -> pl.Series:
    """Spell 100000, 100000.0 and 1e+05 alike, and leave everything else as it was written.

    `fault` makes the error for a row and a message.
    """
    if column.dtype.is_integer():
        fits = column.dtype != pl.UInt64 or column.cast(pl.Int64, strict=False).count() == column.count()
        return column.cast(pl.Int64 if fits else pl.String)
    if column.dtype.is_float():
        rounded = column.abs() >= 2**53
        if rounded.any():
            raise fault(rounded.arg_true()[0], f"'{column.name}' has more digits than a float holds. Read it as text.")
        if (column == column.floor()).all():
            return column.cast(pl.Int64)
    text = column.cast(pl.String)
    if text.str.contains_any([".", ",", "+"]).any():
        text = text.str.replace(r"^(-?\d+)[.,]0+$", "$1")
        text = _without_exponents(text, fault)
    return text.cast(pl.Int64) if _are_plain_integers(text) else text


def _without_exponents(text: pl.Series, fault: Callable[[int, str], InputError]) -> pl.Series:
    """Write 1e+05 as 100000, and refuse a number that has lost digits to its exponent."""
    has_exponent = text.str.contains(r"^\d([.,]\d+)?[eE]\+\d+$").fill_null(False)
    if not has_exponent.any():
        return text
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    # Spreadsheets show 12 digits or more with an exponent, and save only what they show.
    has_few_digits = text.str.contains(r"^\d([.,]\d{1,10})?E") | text.str.contains(r"^\d[.,]\d{1,10}e")
    lost = has_exponent & ((number >= 1e15) | ((number >= 1e11) & has_few_digits))
    if lost.any():
        row = lost.arg_true()[0]
        raise fault(
            row,
            f"'{text[row]}' in column '{text.name}' has lost digits, as long IDs do in a spreadsheet. "
            "Export the column again from its source, as text.",
        )
    is_whole = has_exponent & (number == number.floor())
    return number.cast(pl.Int64, strict=False).cast(pl.String).zip_with(is_whole, text).alias(text.name)


def _are_plain_integers(text: pl.Series) -> bool:
    """Tell whether text would come back from Int64 just as it is. For most other text the first rows settle it."""
    return text.head(100).str.contains(_PLAIN_INTEGER).all() and text.str.contains(_PLAIN_INTEGER).all()


def comparable(*labels: pl.Series) -> list[pl.Series]:
    """Return the labels in one type."""
    if len({column.dtype for column in labels}) == 1:
        return list(labels)
    return [column.cast(pl.String) for column in labels]


def integers_if_all_are(*labels: pl.Series) -> list[pl.Series]:
    """Return the labels as Int64 if all are plain integers, else as they are. Integers match many times faster."""
    if all(
        column.dtype == pl.Int64 or (column.dtype == pl.String and _are_plain_integers(column)) for column in labels
    ):
        return [column.cast(pl.Int64) for column in labels]
    return list(labels)


def sorted_levels(levels: pl.Series) -> pl.Series:
    """Sort as R does: numbers by value, text without regard to case."""
    if levels.dtype != pl.String:
        return levels.sort()
    numbers = levels.cast(pl.Float64, strict=False)
    keys = pl.DataFrame({"key": levels.str.to_lowercase() if numbers.null_count() else numbers, "level": levels})
    return keys.sort("key", "level", descending=[False, True])["level"].alias(levels.name)


def factorise(labels: pl.Series) -> tuple[Codes, pl.Series]:
    """Return a code for each label (-1 for none), and the sorted levels."""
    levels = labels.drop_nulls().unique()
    if collectives.divided():
        levels = pl.concat(collectives.gathered(levels)).unique()
    levels = sorted_levels(levels)
    return lookup(labels, levels), levels


def lookup(labels: pl.Series, levels: pl.Series) -> Codes:
    """Return the place of each label among the levels (the first, if they repeat), or -1."""
    if labels.dtype != levels.dtype and not levels.has_nulls():
        labels, levels = integers_if_all_are(labels, levels)
    labels, levels = comparable(labels, levels)
    if not len(levels):
        return np.full(len(labels), -1, np.int32)
    if levels.dtype == pl.Int64:
        numbers = levels.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        are_consecutive = high - low == len(numbers) - 1 and (numbers[1:] > numbers[:-1]).all()
        if are_consecutive and low > -(2**62):
            return _offsets(labels.fill_null(low - 1).to_numpy(), low, high)
        are_dense = high - low < 8 * (len(numbers) + len(labels))
        if are_dense and low > -(2**63):
            return _direct_lookup(labels.fill_null(low - 1).to_numpy(), numbers, low, high)
    return _hashed_lookup(labels, levels)


def _hashed_lookup(labels: pl.Series, levels: pl.Series) -> Codes:
    wanted = pl.DataFrame({"label": labels})
    places = pl.DataFrame({"label": levels}).with_row_index("place")
    joined = wanted.join(places, "label", "left", maintain_order="left")
    if len(joined) > len(labels):  # levels repeat, which is rare enough not to be tested first
        joined = wanted.join(places.unique("label", keep="first"), "label", "left", maintain_order="left")
    return joined["place"].cast(pl.Int32).fill_null(-1).to_numpy(writable=True)


def unknown_as_null(labels: pl.Series) -> pl.Series:
    """Return IDs with 0, which means an unknown animal, as null."""
    if labels.dtype == pl.Int64:
        unknown = labels == 0
        return labels.set(unknown, None) if unknown.any() else labels
    return labels.set(labels.str.strip_chars_start("0") == "", None)


def unpadded(labels: pl.Series) -> pl.Series:
    """Return labels as text, with 02003 as 2003."""
    text = labels.cast(pl.String)
    return text.str.replace(r"^0+(\d+)$", "$1") if text.str.starts_with("0").any() else text


def folded(labels: pl.Series) -> pl.Series:
    """Return labels as text that is the same whatever their leading zeros, letter case, spacing and Unicode form."""
    text = labels.cast(pl.String)
    if labels.dtype == pl.Int64 or not text.str.contains(r"[^!-`]").any():  # only capitals, digits and marks
        return unpadded(text)
    if text.str.contains(r"[^ -~]").any():
        text = text.str.normalize("NFKC").str.replace_all(r"[\s\p{Cf}]", "").str.replace_all(r"\p{Pd}", "-")
    elif text.str.contains(" ", literal=True).any():
        text = text.str.replace_all(" ", "", literal=True)
    return unpadded(text.str.to_uppercase())


@kernel
def _offsets(labels: Codes, low: int, high: int) -> Codes:
    """Return label - low for each label from low to high, and -1 for any other."""
    codes = large(len(labels), np.int32)
    for i in range(len(labels)):
        codes[i] = labels[i] - low if low <= labels[i] <= high else -1
    return codes


@kernel
def _direct_lookup(labels: Codes, levels: Codes, low: int, high: int) -> Codes:
    """Return each label's first place among the levels, or -1, through a table of the integers from low to high."""
    table = large(high - low + 1, np.int32)
    codes = large(len(labels), np.int32)
    table.fill(-1)
    for place in range(len(levels) - 1, -1, -1):
        table[levels[place] - low] = place
    for i in range(len(labels)):
        codes[i] = table[labels[i] - low] if low <= labels[i] <= high else -1
    return codes
