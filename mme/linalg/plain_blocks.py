"""The operations of `blocks` in plain NumPy, which run under NUMBA_DISABLE_JIT=1.

Here a block is a (slots, lanes) array. As in compiled code, an array is read as flat memory whatever its shape.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mme.arrays import Codes, Matrix

_Shape = tuple[tuple[int, ...], tuple[int, ...]]


class _Block(np.ndarray):
    """A block is a value, as a number is: `a += b` makes a new one, and leaves other names of the old one alone."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]
    __isub__ = np.ndarray.__sub__  # type: ignore[assignment]
    __imul__ = np.ndarray.__mul__  # type: ignore[assignment]


def _block(shape: _Shape, values: NDArray[Any] | float) -> Matrix:
    block = _Block((len(shape[0]), len(shape[1])))
    block[:] = values
    return block


def _rows(array: NDArray[Any], first: int, count: int, length: int) -> NDArray[Any]:
    """Return a view of `count` rows of this length, from row `first` on."""
    if not array.flags.c_contiguous:
        raise ValueError("A block can only be part of a C-contiguous array.")
    start = int(first) * length
    return array.reshape(-1)[start : start + count * length].reshape(count, length)


def zeros(shape: _Shape) -> Matrix:
    return _block(shape, 0.0)


def load(shape: _Shape, array: Matrix, row: int) -> Matrix:
    return _block(shape, _rows(array, row, len(shape[0]), len(shape[1])))


def store(array: Matrix, row: int, block: Matrix) -> None:
    _rows(array, row, *block.shape)[:] = block


def add_to(array: Matrix, row: int, block: Matrix) -> None:
    _rows(array, row, *block.shape)[:] += block


def by_slot(shape: _Shape, array: Matrix, row: int) -> Matrix:
    return _block(shape, _rows(array, row, 1, len(shape[0])).T)


def by_lane(shape: _Shape, array: Matrix) -> Matrix:
    return _block(shape, _rows(array, 0, 1, len(shape[1])))


def transposed_times(shape: _Shape, matrices: Matrix, index: int, block: Matrix) -> Matrix:
    matrix = _rows(matrices, int(index) * len(block), len(block), len(shape[0]))
    return _block(shape, matrix.T @ block)


def indices(like: object, array: Codes, start: int) -> Codes:
    return array.reshape(-1)[int(start) :]


def largest(block: Matrix, other: Matrix) -> Matrix:
    return np.where(block > other, block, other).view(_Block)
