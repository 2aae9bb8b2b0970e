"""Steps of kernels on small matrices of any size, in scratch arrays that may be larger.

A size is given as something of that length. With a tuple the loops are unrolled, which is several times quicker and
takes a compilation for each size; an array serves all sizes.
"""

from typing import Any

import numpy as np

from mme.arrays import Matrix
from mme.runtime.jit import kernel

Size = Any


def size_of(length: int, unrolled: bool) -> Size:
    return (0,) * length if unrolled and length else np.zeros(length, np.int8)


@kernel
def clear(size: Size, matrix: Matrix) -> None:
    for a in range(len(size)):
        for b in range(len(size)):
            matrix[a, b] = 0.0


@kernel
def add(size: Size, scale: float, source: Matrix, target: Matrix) -> None:
    for a in range(len(size)):
        for b in range(len(size)):
            target[a, b] += scale * source[a, b]


@kernel
def copy(size: Size, source: Matrix, target: Matrix) -> None:
    for a in range(len(size)):
        for b in range(len(size)):
            target[a, b] = source[a, b]


@kernel
def add_block(size: Size, scale: float, blocks: Matrix, index: int, target: Matrix) -> None:
    """Add a multiple of one of many blocks."""
    for a in range(len(size)):
        for b in range(len(size)):
            target[a, b] += scale * blocks[index, a, b]


@kernel
def put_block(size: Size, source: Matrix, blocks: Matrix, index: int) -> None:
    for a in range(len(size)):
        for b in range(len(size)):
            blocks[index, a, b] = source[a, b]


@kernel
def add_sandwich(rows: Size, size: Size, left: Matrix, middle: Matrix, total: Matrix, work: Matrix) -> None:
    """Add left·middle·left', for a (rows, size) left whose zeros cost nothing, and a symmetric middle."""
    for a in range(len(rows)):
        for c in range(len(size)):
            work[a, c] = 0.0
        for b in range(len(size)):
            element = left[a, b]
            if element != 0:
                for c in range(len(size)):
                    work[a, c] += element * middle[b, c]
    for a in range(len(rows)):
        for b in range(len(size)):
            element = left[a, b]
            if element != 0:
                for c in range(len(rows)):
                    total[a, c] += element * work[c, b]


@kernel
def eliminate(size: Size, k: int, extra: float, matrix: Matrix, work: Matrix) -> None:
    """Take mₖmₖ'/(mₖₖ + extra) off a matrix.

    From information, that integrates out a noise in element k with the precision `extra`.
    """
    reciprocal = 1 / (matrix[k, k] + extra)
    for b in range(len(size)):
        work[0, b] = matrix[k, b]
    for a in range(len(size)):
        multiple = work[0, a] * reciprocal
        for b in range(len(size)):
            matrix[a, b] -= multiple * work[0, b]


@kernel
def invert(size: Size, matrix: Matrix, work: Matrix) -> None:
    """Invert a positive definite matrix in place, by Gauss and Jordan."""
    for k in range(len(size)):
        reciprocal = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for b in range(len(size)):
            work[0, b] = matrix[k, b] * reciprocal
        for a in range(len(size)):
            multiple = matrix[a, k]
            matrix[a, k] = 0.0
            for b in range(len(size)):
                matrix[a, b] -= multiple * work[0, b]
        for b in range(len(size)):
            matrix[k, b] = work[0, b]


@kernel
def damp(size: Size, matrix: Matrix, other: Matrix, work: Matrix) -> None:
    """Replace M by (M⁻¹ + O)⁻¹: a variance given information, or information through noise. O is destroyed.

    Both may be singular. O is taken apart into its Cholesky columns, and each updates M in turn.
    """
    for k in range(len(size)):
        work[2, k] = other[k, k]
    for k in range(len(size)):
        pivot = other[k, k]
        if pivot <= 1e-12 * work[2, k] or pivot <= 0:
            continue
        for b in range(len(size)):
            work[0, b] = 0.0
        for a in range(k, len(size)):
            element = other[k, a]
            for b in range(len(size)):
                work[0, b] += element * matrix[a, b]
        total = pivot
        for a in range(k, len(size)):
            total += other[k, a] * work[0, a]
        for a in range(len(size)):
            multiple = work[0, a] / total
            for b in range(len(size)):
                matrix[a, b] -= multiple * work[0, b]
        for a in range(k + 1, len(size)):
            multiple = other[k, a] / pivot
            for b in range(a, len(size)):
                other[a, b] -= multiple * other[k, b]


@kernel
def damp_all(blocks: Matrix, other: Matrix) -> None:
    """Replace each of many blocks M by (M⁻¹ + O)⁻¹."""
    size = np.zeros(len(other), np.int8)
    matrix, spent, work = np.empty(other.shape), np.empty(other.shape), np.empty((3, len(other)))
    for index in range(len(blocks)):
        clear(size, matrix)
        add_block(size, 1.0, blocks, index, matrix)
        copy(size, other, spent)
        damp(size, matrix, spent, work)
        put_block(size, matrix, blocks, index)


@kernel
def add_sandwiches(left: Matrix, blocks: Matrix, places: np.ndarray, totals: Matrix) -> None:
    """Add left·block·left' of each block to the total at its place, or nowhere for -1."""
    rows, size = np.zeros(left.shape[0], np.int8), np.zeros(left.shape[1], np.int8)
    middle, total, work = np.empty(blocks.shape[1:]), np.empty(totals.shape[1:]), np.empty(left.shape)
    for index in range(len(blocks)):
        place = places[index]
        if place >= 0:
            clear(size, middle)
            add_block(size, 1.0, blocks, index, middle)
            clear(rows, total)
            add_block(rows, 1.0, totals, place, total)
            add_sandwich(rows, size, left, middle, total, work)
            put_block(rows, total, totals, place)
