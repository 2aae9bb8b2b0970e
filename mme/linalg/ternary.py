"""Products of matrices of -1, 0 and 1 by counting bits, which is exact and several times as fast as BLAS.

A row is two planes of bits: where it is not 0, and where it is 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from mme.arrays import Codes, Matrix
from mme.runtime.jit import inlined, intrinsic, kernel
from mme.runtime.threads import in_parallel

# So many rows and words of the left matrix stay in the cache.
_TILE = 32
_WORDS = 512


def _count(_: Any, word: Any) -> Any:
    """Give numba the processor's instruction that counts the bits of a word."""
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])


_ones: Callable[[Any], int] = intrinsic(_count, lambda word: int(word).bit_count())


def planes(pairs: Codes) -> Codes:
    """Return (rows, 2, words) from rows of two-bit codes: 0 for -1, 2 for 1, and 1 or 3 for 0."""
    # Padded with zeros to an even number of rows, and to whole vector registers.
    words = np.pad(pairs, ((0, -len(pairs) % 2), (0, -pairs.shape[1] % 256)), constant_values=255).view(np.uint64)
    # A plane has the first half of a row at its even bits, and the second half at its odd bits.
    first, second = np.split(words, 2, axis=1)
    even = np.uint64(0x5555555555555555)
    low_bits = (first & even) | ((second & even) << 1)
    high_bits = ((first >> 1) & even) | (second & ~even)
    return np.stack([~low_bits, high_bits], axis=1)


def add_products(left: Codes, right: Codes, target: Matrix, upper: bool = False) -> None:
    """Add left·right' to a matrix; with `upper`, at least its upper triangle."""

    def add_tile(start: int) -> None:
        rows = slice(start, start + _TILE)
        _add(left[rows], right, start if upper else 0, target[rows])

    in_parallel(add_tile, range(0, len(target), _TILE))


@inlined
def _product(set_a: int, sign_a: int, set_b: int, sign_b: int) -> int:
    """Return Σ ab over a word: the places where neither is 0, less twice those of them where the signs differ."""
    return _ones(set_a & set_b) - 2 * _ones(set_a & set_b & (sign_a ^ sign_b))


@kernel
def _add(left: Codes, right: Codes, first: int, target: Matrix) -> None:
    """target[i, j] += left[i]·right[j] for j from `first`, two rows at a time. Both are (rows, 2, words) planes."""
    for start in range(0, left.shape[2], _WORDS):
        words = slice(start, start + _WORDS)
        for j in range(first, target.shape[1]):
            set_b, sign_b = right[j, 0, words], right[j, 1, words]
            for i in range(0, len(target), 2):
                set_a, sign_a = left[i, 0, words], left[i, 1, words]
                set_c, sign_c = left[i + 1, 0, words], left[i + 1, 1, words]
                one = other = 0
                for k in range(len(set_b)):
                    one += _product(set_a[k], sign_a[k], set_b[k], sign_b[k])
                    other += _product(set_c[k], sign_c[k], set_b[k], sign_b[k])
                target[i, j] += one
                if i + 1 < len(target):
                    target[i + 1, j] += other
