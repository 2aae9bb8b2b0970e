"""Products with a matrix of two-bit codes, such as genotypes, that is never unpacked.

A column of numbers is scaled by a power of two and written as digits of a byte each, which the processor multiplies
with 64 codes at once. Six digits hold a column to 10⁻¹⁴ of its largest element. Digits that are all 0 are skipped, so
whole numbers, and columns that were `rounded`, take a third of the work and give exact products.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.linalg import packed_tiles
from mme.linalg.packed_tiles import LINE, PANEL, Count, Plane
from mme.runtime.jit import processor_features
from mme.runtime.threads import in_parallel, shares

# What is read of a code: its value from 0 to 3; whether it is 1 or 3; whether it is 3.
VALUE: Plane = (0xFF, 0xFF)
IS_ODD: Plane = (0x55, 0xFF)
IS_THREE: Plane = (0x55, 0x00)

_BITS, _ROUNDED_BITS = 46, 14  # of a column's largest element, beside its sign
_DIGITS = 6
_HALVES = 0x808080808080  # half of each digit's range
_MOST_COLUMNS = 12  # in one pass over the codes
_MOST_TERMS = 1 << 22  # of a sum in 32 bits
_BYTES_PER_THREAD = 1 << 20


@cache
def instructions() -> Count:
    """Return the best that the processor has. numba keeps compiled kernels apart by these same features."""
    features = processor_features()
    if {"avx512vnni", "avx512bw"} <= features:
        return packed_tiles.VNNI
    return packed_tiles.AVX2 if "avx2" in features else packed_tiles.PORTABLE


def rounded(values: Matrix) -> Matrix:
    """Return each column cut to the four decimal digits of its largest element with which products are quickest."""
    units = _units(values, _ROUNDED_BITS)
    most = 2**_ROUNDED_BITS - 1
    return np.rint(values / units).clip(-most, most) * units


def times(codes: Codes, values: Matrix, plane: Plane = VALUE) -> Matrix:
    """Return codes·values. `codes` is (rows, bytes), and `values` has a row for each of a row's first codes."""
    codes = np.ascontiguousarray(codes)
    product = np.zeros((len(codes), values.shape[1]))
    lines, most_lines = _whole(codes.shape[1], LINE) // LINE, _MOST_TERMS // (4 * LINE)
    spans = [(first, min(first + most_lines, lines)) for first in range(0, lines, most_lines)]
    for columns in _column_groups(values):
        digits, weights = _digits(values[:, columns], 4 * LINE * lines)
        digits = _aligned(digits.reshape(len(digits), -1, LINE, 4).transpose(0, 1, 3, 2))

        def of_rows(rows: slice, digits: Codes = digits, weights: Matrix = weights, columns: Codes = columns) -> None:
            for part, panels in _panels(codes, rows):
                sums = np.zeros((len(spans), len(digits), len(panels)), np.int32)
                for span, of_span in zip(spans, sums, strict=True):
                    packed_tiles.add_along(instructions(), plane, panels, span, digits, of_span)
                totals = sums[:, :, : part.stop - part.start].sum(axis=0, dtype=float)
                product[part, columns] = _joined(totals, weights).T

        in_parallel(of_rows, _row_shares(codes))
    return product


def transposed_times(codes: Codes, values: Matrix, plane: Plane = VALUE) -> Matrix:
    """Return codes'·values, with a row for each of the four codes of each byte. `codes` is (rows, bytes)."""
    codes = np.ascontiguousarray(codes)
    count = 4 * codes.shape[1]
    product = np.zeros((count, values.shape[1]))
    for columns in _column_groups(values):
        digits, weights = _digits(values[:, columns], len(codes) + 3 * PANEL)

        def of_rows(rows: slice, digits: Codes = digits) -> Codes:
            sums = _aligned(np.zeros((len(digits), _whole(count, LINE)), np.int32))
            for part, panels in _panels(codes, rows):
                of_panels = np.ascontiguousarray(digits[:, part.start : part.start + len(panels)])
                packed_tiles.add_across(instructions(), plane, panels, of_panels, sums)
            return sums

        sums = np.sum(in_parallel(of_rows, _row_shares(codes)), axis=0, dtype=float)
        by_place = _joined(sums, weights).reshape(len(columns), -1, 4, LINE // 4)
        product[:, columns] = by_place.transpose(1, 3, 2, 0).reshape(-1, len(columns))[:count]
    return product


def _whole(count: int, step: int) -> int:
    """Round a count up to whole steps."""
    return -(-count // step) * step


def _units(values: Matrix, bits: int) -> Vector:
    """Return for each column the power of two in which its largest element has so many bits."""
    largest = np.abs(values.T, order="C").max(axis=1, initial=0)
    units = np.ldexp(1.0, (np.frexp(largest)[1] - bits).clip(-1070))
    return np.where(np.isfinite(largest), units, np.nan)


def _column_groups(values: Matrix) -> list[Codes]:
    """Return the columns that are not 0 throughout, as many at a time as one pass takes."""
    used = np.flatnonzero((values != 0).any(axis=0))
    return [used[start : start + _MOST_COLUMNS] for start in range(0, len(used), _MOST_COLUMNS)]


def _digits(values: Matrix, length: int) -> tuple[Codes, Matrix]:
    """Return (columns × digits, length) signed bytes, padded with 0, and the (columns, digits) worth of each."""
    units = _units(values, _BITS)
    with np.errstate(invalid="ignore"):  # a column that is not finite has NaN for its unit, and so for its product
        whole = np.rint(values.T / units[:, None], order="C").astype("<i8")
    used_bits = int(np.bitwise_or.reduce(whole, axis=None))
    first = max(digit for digit in (0, 2, 4) if used_bits % 256**digit == 0)  # kernels take digits in pairs
    whole += _HALVES  # so that each digit is from 0 to 255, and 128 too large
    whole ^= _HALVES
    by_byte = whole.view(np.int8).reshape(*whole.shape, 8)[:, :, first:_DIGITS]
    digits = np.zeros((len(whole), _DIGITS - first, length), np.int8)
    digits[:, :, : len(values)] = by_byte.transpose(0, 2, 1)
    return digits.reshape(-1, length), units[:, None] * 256.0 ** np.arange(first, _DIGITS)


def _joined(sums: Matrix, weights: Matrix) -> Matrix:
    """Return (columns, n) products from the (columns × digits, n) sums of their digits."""
    return np.einsum("kd,kdn->kn", weights, sums.reshape(*weights.shape, -1))


def _aligned(array: Codes) -> Codes:
    """Return a copy as a matrix that starts at a line of the cache."""
    room = np.empty(array.nbytes + LINE, np.uint8)
    copy = room[-room.ctypes.data % LINE :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy.reshape(len(array), -1)


def _row_shares(codes: Codes) -> list[slice]:
    """Cut the rows into whole panels for each thread."""
    panel_bytes = PANEL * max(codes.shape[1], 1)
    step = shares(_whole(len(codes), PANEL) // PANEL, _BYTES_PER_THREAD // panel_bytes + 1)[0].stop * PANEL
    step = min(max(step, PANEL), _MOST_TERMS)
    return [slice(start, min(start + step, len(codes))) for start in range(0, max(len(codes), 1), step)]


def _panels(codes: Codes, rows: slice) -> Iterator[tuple[slice, Codes]]:
    """Yield some rows as whole panels. Kernels read past the end of a row, so the last rows are a padded copy."""
    length = codes.shape[1]
    spare_rows = LINE // max(length, 1) + 1
    safe = max(min(rows.stop, len(codes) - spare_rows) - rows.start, 0) // PANEL * PANEL
    cut = rows.start + safe
    if safe:
        panels = codes[rows.start : cut]
        panels.flags.writeable = False  # one compiled kernel then serves read-only files too
        yield slice(rows.start, cut), panels
    if cut < rows.stop:
        count = _whole(rows.stop - cut, PANEL)
        padded = np.zeros((count + spare_rows, length), np.uint8)
        padded[: rows.stop - cut] = codes[cut : rows.stop]
        padded.flags.writeable = False
        yield slice(cut, rows.stop), padded[:count]
