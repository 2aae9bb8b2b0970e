"""Many small symmetric matrices, such as one for each animal."""

import numpy as np

from mme.arrays import Matrix
from mme.linalg.blocks import Shape
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel, shares

_LEAST_PIVOT = 1e-13  # of its diagonal element
_BLOCKS_PER_THREAD = 10_000


@kernel
def invert(slots: tuple[int, ...], matrix: Matrix, diagonal: np.ndarray) -> None:
    """In a kernel, invert a positive definite matrix in place by sweeping. A row of zeros stays so.

    `slots` is as long as the matrix is wide, and `diagonal` is room for as many numbers.
    """
    size = len(slots)
    for k in range(size):
        diagonal[k] = matrix[k, k]
    for k in range(size):
        if diagonal[k] > 0:
            reciprocal = 1 / max(matrix[k, k], _LEAST_PIVOT * diagonal[k])
            for a in range(size):
                if a != k:
                    multiple = matrix[a, k] * reciprocal
                    for b in range(size):
                        matrix[a, b] -= multiple * matrix[k, b]
                    matrix[a, k] = multiple
            for b in range(size):
                matrix[k, b] *= reciprocal
            matrix[k, k] = -reciprocal
    for a in range(size):
        for b in range(a + 1):
            matrix[a, b] = matrix[b, a] = -0.5 * (matrix[a, b] + matrix[b, a])


@kernel
def sandwich(shape: Shape, left: Matrix, matrix: Matrix, half: Matrix, total: Matrix) -> None:
    """In a kernel, add left·matrix·left' to total, for a left of this shape. `half` is room of the same."""
    rows, size = len(shape[0]), len(shape[1])
    for a in range(rows):
        for c in range(size):
            half[a, c] = 0.0
        for b in range(size):
            for c in range(size):
                half[a, c] += left[a, b] * matrix[b, c]
    for a in range(rows):
        for b in range(rows):
            product = 0.0
            for c in range(size):
                product += half[a, c] * left[b, c]
            total[a, b] += product


def invert_all(blocks: Matrix) -> Matrix:
    """Invert (n, size, size) positive definite matrices in place, and return them. Rows of zeros stay so."""
    if blocks.shape[1] == 1:
        return np.reciprocal(blocks, out=blocks, where=blocks > 0)
    in_parallel(lambda part: _invert_all((0,) * blocks.shape[1], blocks[part]), shares(len(blocks), _BLOCKS_PER_THREAD))
    return blocks


@kernel
def _invert_all(slots: tuple[int, ...], blocks: Matrix) -> None:
    diagonal = np.empty(blocks.shape[1])
    for i in range(len(blocks)):
        invert(slots, blocks[i], diagonal)
