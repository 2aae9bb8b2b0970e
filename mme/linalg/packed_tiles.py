"""Kernels for the product of a matrix of two-bit codes, four to a byte, with columns of signed bytes.

The sums are of integers, so they are exact, and the same on every processor. One instruction of AVX-512 VNNI adds up
64 products; AVX2 takes six for that, and for any other processor LLVM chooses them. Nothing here checks bounds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mme.arrays import Codes
from mme.runtime.jit import intrinsic, kernel

# A kernel is told its instructions, and a tile its number of columns, by a tuple's length, which it is compiled for.
Count = tuple[int, ...]
PORTABLE, AVX2, VNNI = (0,), (0, 0), (0, 0, 0)
_NARROW, _WIDE = (0,) * 2, (0,) * 6
# (kept, spared): a byte x of codes is read as x & kept & (x >> 1 | spared).
Plane = tuple[int, int]

LINE = 64  # bytes of a vector
PANEL = 32  # rows that all the columns pass over while they are in the cache
_ROWS = 4  # of a tile
_PIECE = 16  # bytes of each of four rows that make a vector
_MOST_LINES = 256  # of a row at a time, so that the columns stay in the cache
_CACHED_SUMS = 1 << 16

_INT8, _INT16, _INT32 = ir.IntType(8), ir.IntType(16), ir.IntType(32)
_BYTES, _WORDS, _SUMS = ir.VectorType(_INT8, 64), ir.VectorType(_INT16, 32), ir.VectorType(_INT32, 16)


class _Vectors:
    """Writes the LLVM code that both tiles share."""

    def __init__(self, context: Any, builder: Any, instructions: Any, plane: Any) -> None:
        self.context = context
        self.builder = builder
        self._instructions = (0,) * len(instructions)
        masks = cgutils.unpack_tuple(builder, plane, 2)
        self._kept, self._spared = (self.repeated(builder.trunc(mask, _INT8), _BYTES) for mask in masks)

    def rows(self, kind: Any, array: Any, first: Any, column: Any, count: int) -> list[Any]:
        """Point to an element of each of some consecutive rows of a matrix."""
        builder = self.builder
        matrix = self.context.make_array(kind)(self.context, builder, array)
        length = builder.extract_value(matrix.shape, 1)
        start = builder.gep(matrix.data, [builder.add(builder.mul(first, length), column)])
        return [builder.gep(start, [builder.mul(length, cgutils.intp_t(row))]) for row in range(count)]

    def load(self, pointer: Any, offset: Any, kind: Any) -> Any:
        return self.builder.load(self.builder.bitcast(self.builder.gep(pointer, [offset]), kind.as_pointer()), align=1)

    def prefetch(self, pointer: Any, offset: Any) -> None:
        address = self.builder.gep(pointer, [offset])
        self._call("llvm.prefetch.p0", ir.VoidType(), address, *map(_INT32, (0, 2, 1)))  # to read, into level 2

    def chosen(self, first: Any, second: Any, places: Any) -> Any:
        """Return some elements of two vectors that are put end to end."""
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(places)), list(places)))

    def repeated(self, number: Any, kind: Any) -> Any:
        vector = self.builder.insert_element(ir.Constant(kind, ir.Undefined), number, _INT32(0))
        return self.chosen(vector, vector, [0] * kind.count)

    def in_plane(self, packed: Any) -> Any:
        builder = self.builder
        return builder.and_(builder.and_(packed, self._kept), builder.or_(self._shifted(packed, 1), self._spared))

    def code(self, packed: Any, place: int) -> Any:
        """Return the code at one of the four places of each byte."""
        return self.builder.and_(self._shifted(packed, 2 * place), ir.Constant(_BYTES, [3] * 64))

    def _shifted(self, packed: Any, bits: int) -> Any:
        """Shift pairs of bytes, as processors can. The bits that cross into the next byte are masked afterwards."""
        words = self.builder.lshr(self.builder.bitcast(packed, _WORDS), ir.Constant(_WORDS, [bits] * 32))
        return self.builder.bitcast(words, _BYTES)

    def new_sums(self) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.Constant(_SUMS, None))

    def add_products(self, sums: Any, codes: Any, digits: Any) -> None:
        """Add to each of 16 sums the products of four codes with four signed bytes."""
        builder = self.builder
        total = builder.load(sums)
        if self._instructions == VNNI:
            operands = builder.bitcast(codes, _SUMS), builder.bitcast(digits, _SUMS)  # as every LLVM takes them
            total = self._call("llvm.x86.avx512.vpdpbusd.512", _SUMS, total, *operands)
        elif self._instructions == AVX2:
            halves = [self._by_avx2(codes, digits, range(start, start + 32)) for start in (0, 32)]
            total = builder.add(total, self.chosen(halves[0], halves[1], range(16)))
        else:
            total = builder.add(total, self._portably(codes, digits))
        builder.store(total, sums)

    def _by_avx2(self, codes: Any, digits: Any, half: range) -> Any:
        words = ir.VectorType(_INT16, 16)
        halves = self.chosen(codes, codes, half), self.chosen(digits, digits, half)
        pairs = self._call("llvm.x86.avx2.pmadd.ub.sw", words, *halves)
        return self._call("llvm.x86.avx2.pmadd.wd", ir.VectorType(_INT32, 8), pairs, ir.Constant(words, [1] * 16))

    def _portably(self, codes: Any, digits: Any) -> Any:
        """Multiply the low and the high bytes of 16-bit words, and then add the halves of 32-bit words."""
        builder = self.builder
        codes, digits = builder.bitcast(codes, _WORDS), builder.bitcast(digits, _WORDS)
        eight, sixteen = ir.Constant(_WORDS, [8] * 32), ir.Constant(_SUMS, [16] * 16)
        low_codes = builder.and_(codes, ir.Constant(_WORDS, [3] * 32))
        low = builder.mul(low_codes, builder.ashr(builder.shl(digits, eight), eight))
        high = builder.mul(builder.lshr(codes, eight), builder.ashr(digits, eight))
        pairs = builder.bitcast(builder.add(low, high), _SUMS)
        return builder.add(builder.ashr(builder.shl(pairs, sixteen), sixteen), builder.ashr(pairs, sixteen))

    def total(self, sums: Any) -> Any:
        return self._call("llvm.vector.reduce.add.v16i32", _INT32, self.builder.load(sums))

    def add_to(self, pointer: Any, offset: int, values: Any) -> None:
        builder = self.builder
        target = builder.bitcast(builder.gep(pointer, [cgutils.intp_t(offset)]), values.type.as_pointer())
        builder.store(builder.add(builder.load(target, align=4), values), target, align=4)

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)


def _along(_: Any, instructions: Any, width: Any, plane: Any, codes: Any, digits: Any, sums: Any, place: Any) -> Any:
    """Define a tile of `add_along`: four rows of codes, over some lines, times `width` columns of digits.

    The next four rows are fetched meanwhile. `_plain_along` does the same in NumPy.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors, number = _Vectors(context, builder, instructions, values[2]), cgutils.intp_t
        row, byte, column, lines = cgutils.unpack_tuple(builder, values[6], 4)
        code_rows = vectors.rows(codes, values[3], row, byte, 2 * _ROWS)
        digit_rows = vectors.rows(digits, values[4], column, builder.mul(byte, number(4)), len(width))
        totals = [[vectors.new_sums() for _ in range(_ROWS)] for _ in digit_rows]
        with cgutils.for_range(builder, lines) as loop:
            offset = builder.mul(loop.index, number(LINE))
            for next_row in code_rows[_ROWS:]:
                vectors.prefetch(next_row, offset)
            packed = [vectors.in_plane(vectors.load(code_row, offset, _BYTES)) for code_row in code_rows[:_ROWS]]
            for within in range(4):
                unpacked = [vectors.code(of_row, within) for of_row in packed]
                digit_offset = builder.add(builder.mul(offset, number(4)), number(LINE * within))
                for digit_row, of_column in zip(digit_rows, totals, strict=True):
                    factors = vectors.load(digit_row, digit_offset, _BYTES)
                    for total, of_row in zip(of_column, unpacked, strict=True):
                        vectors.add_products(total, of_row, factors)
        for sum_row, of_column in zip(vectors.rows(sums, values[5], column, row, len(width)), totals, strict=True):
            for offset, total in enumerate(of_column):
                vectors.add_to(sum_row, offset, vectors.total(total))

    return types.void(instructions, width, plane, codes, digits, sums, place), emit


def _across(_: Any, instructions: Any, width: Any, plane: Any, codes: Any, digits: Any, sums: Any, place: Any) -> Any:
    """Define a tile of `add_across`: 16 bytes of each row of a panel, times `width` columns of digits.

    Four rows are interleaved byte by byte, so that the four products in each sum are of one column of codes.
    `_plain_across` does the same in NumPy.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors, number = _Vectors(context, builder, instructions, values[2]), cgutils.intp_t
        row, byte, column, ahead = cgutils.unpack_tuple(builder, values[6], 4)
        digit_rows = vectors.rows(digits, values[4], column, row, len(width))
        totals = [[vectors.new_sums() for _ in range(4)] for _ in digit_rows]
        origin = vectors.rows(codes, values[3], number(0), number(0), 1)[0]
        with cgutils.for_range(builder, number(PANEL // _ROWS)) as loop:
            offset = builder.mul(loop.index, number(_ROWS))
            vectors.prefetch(origin, builder.add(ahead, builder.mul(loop.index, number(LINE))))
            code_rows = vectors.rows(codes, values[3], builder.add(row, offset), byte, _ROWS)
            a, b, c, d = (vectors.load(code_row, number(0), ir.VectorType(_INT8, _PIECE)) for code_row in code_rows)
            by_byte = [_PIECE * of_row + of_piece for of_piece in range(_PIECE) for of_row in range(_ROWS)]
            packed = vectors.chosen(vectors.chosen(a, b, range(32)), vectors.chosen(c, d, range(32)), by_byte)
            packed = vectors.in_plane(packed)
            unpacked = [vectors.code(packed, within) for within in range(4)]
            for digit_row, of_column in zip(digit_rows, totals, strict=True):
                factors = builder.bitcast(vectors.repeated(vectors.load(digit_row, offset, _INT32), _SUMS), _BYTES)
                for total, of_place in zip(of_column, unpacked, strict=True):
                    vectors.add_products(total, of_place, factors)
        sum_rows = vectors.rows(sums, values[5], column, builder.mul(byte, number(4)), len(width))
        for sum_row, of_column in zip(sum_rows, totals, strict=True):
            for within, total in enumerate(of_column):
                vectors.add_to(sum_row, _PIECE * within, builder.load(total))

    return types.void(instructions, width, plane, codes, digits, sums, place), emit


def _plain_codes(plane: Plane, packed: Codes, length: int) -> Codes:
    """Return (rows, 4, bytes): the codes at each place of the bytes, which are padded to this length."""
    packed = np.pad(packed, ((0, 0), (0, length - packed.shape[1]))).astype(np.int32)
    packed = packed & plane[0] & (packed >> 1 | plane[1])
    return packed[:, None] >> np.arange(0, 8, 2, dtype=np.int32)[:, None] & 3


def _plain_along(_: Count, width: Count, plane: Plane, codes: Codes, digits: Codes, sums: Codes, place: Count) -> None:
    row, first, column, lines = place
    rows, columns = slice(row, row + _ROWS), slice(column, column + len(width))
    for byte in range(first, first + lines * LINE, LINE):
        unpacked = _plain_codes(plane, codes[rows, byte : byte + LINE], LINE).reshape(_ROWS, -1)
        sums[columns, rows] += digits[columns, 4 * byte : 4 * (byte + LINE)] @ unpacked.T


def _plain_across(_: Count, width: Count, plane: Plane, codes: Codes, digits: Codes, sums: Codes, place: Count) -> None:
    row, byte, column = place[:3]
    rows, columns = slice(row, row + PANEL), slice(column, column + len(width))
    unpacked = _plain_codes(plane, codes[rows, byte : byte + _PIECE], _PIECE).reshape(PANEL, -1)
    sums[columns, 4 * byte : 4 * (byte + _PIECE)] += digits[columns, rows] @ unpacked


# The last argument is the tile's first row, byte and column, and then: along rows, its number of lines; across them,
# the byte of the whole matrix from which to fetch as much ahead as the tile reads.
_tile_along: Callable[..., None] = intrinsic(_along, _plain_along)
_tile_across: Callable[..., None] = intrinsic(_across, _plain_across)


@kernel
def add_along(
    instructions: Count, plane: Plane, codes: Codes, lines: tuple[int, int], digits: Codes, sums: Codes
) -> None:
    """Add Σⱼ codes[i, j]·digits[k, j] to sums[k, i], over the j in a span of `lines`, each of 256 codes.

    The rows i are whole panels, and the columns k an even number. A line's digits stand by their place in the byte and
    then by byte. They are 0 past the end of a row, where up to a line of the next is read.
    """
    wide = len(digits) // len(_WIDE) * len(_WIDE)
    for first in range(lines[0], lines[1], _MOST_LINES):
        count = min(_MOST_LINES, lines[1] - first)
        for panel in range(0, len(codes), PANEL):
            for column in range(0, wide, len(_WIDE)):
                for row in range(panel, panel + PANEL, _ROWS):
                    _tile_along(instructions, _WIDE, plane, codes, digits, sums, (row, first * LINE, column, count))
            for column in range(wide, len(digits), len(_NARROW)):
                for row in range(panel, panel + PANEL, _ROWS):
                    _tile_along(instructions, _NARROW, plane, codes, digits, sums, (row, first * LINE, column, count))


@kernel
def add_across(instructions: Count, plane: Plane, codes: Codes, digits: Codes, sums: Codes) -> None:
    """Add Σᵢ codes[i, j]·digits[k, i] to sums[k, j]. The rows are whole panels, and the columns k an even number.

    In `sums`, each 64 stand by their place in the byte and then by byte. Those past the end of a row mean nothing.
    """
    length = codes.shape[1]
    wide = len(digits) // len(_WIDE) * len(_WIDE)
    strips = 4 * length * len(digits) // _CACHED_SUMS + 1
    strip = -(-length // (strips * LINE)) * LINE
    for start in range(0, length, strip):
        stop = min(start + strip, length)
        for row in range(0, len(codes), PANEL):
            # The next panel is fetched row by row, which memory serves faster than the order in which it is used.
            ahead_row, ahead = row + PANEL, start
            for byte in range(start, stop, _PIECE):
                fetched = ahead_row * length + ahead
                for column in range(0, wide, len(_WIDE)):
                    _tile_across(instructions, _WIDE, plane, codes, digits, sums, (row, byte, column, fetched))
                for column in range(wide, len(digits), len(_NARROW)):
                    _tile_across(instructions, _NARROW, plane, codes, digits, sums, (row, byte, column, fetched))
                ahead += PANEL * _PIECE
                if ahead >= stop:
                    ahead_row, ahead = ahead_row + 1, start
