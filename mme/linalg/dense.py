"""Large dense matrices, worked on in place and by blocks."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from mme.arrays import Matrix, Vector
from mme.errors import NotPositiveDefiniteError
from mme.runtime.threads import all_threads

_BLOCK_ELEMENTS = 1 << 22
_LEAST_PIVOT = 1e-10  # of its element of the diagonal


def row_blocks(count: int, width: int, least: int = 4) -> Iterator[slice]:
    """Cut rows into blocks of a few megabytes, each starting at a multiple of 4."""
    step = max(_BLOCK_ELEMENTS // max(width, 1) // 4 * 4, least)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def column_squares(matrix: Matrix) -> Vector:
    return np.einsum("ij,ij->j", matrix, matrix, dtype=float)


def mirrored(matrix: Matrix) -> Matrix:
    """Copy the lower triangle over the upper."""
    for start in range(0, len(matrix), 128):
        own = slice(start, start + 128)
        matrix[own, own] = np.tril(matrix[own, own]) + np.tril(matrix[own, own], -1).T
        matrix[own, own.stop :] = matrix[own.stop :, own].T
    return matrix


def factored(matrix: Matrix) -> Matrix:
    """Overwrite the lower triangle of a positive definite matrix, in Fortran's order, with its Cholesky factor."""
    diagonal = np.diag(matrix).copy()
    with all_threads():
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed or not (np.diag(factor) ** 2 > _LEAST_PIVOT * diagonal).all():
        raise NotPositiveDefiniteError("The matrix is not positive definite to working precision.")
    return factor


def inverted_factor(factor: Matrix) -> Matrix:
    """Overwrite a lower triangle with its inverse."""
    with all_threads():
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def factor_logdet(factor: Matrix) -> float:
    return 2 * float(np.log(np.diag(factor)).sum())
