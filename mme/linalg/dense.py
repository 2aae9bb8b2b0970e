"""Large dense matrices, worked on in place and by blocks."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from mme.arrays import Matrix, Vector
from mme.errors import NotPositiveDefiniteError
from mme.runtime.threads import all_threads

_BLOCK_ELEMENTS = 1 << 22
_LEAST_PIVOT = 1e-10  # of its element of the diagonal
_DEPENDENT = 1e-13  # likewise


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


class PivotedFactor:
    """Solves with a positive semi-definite matrix, with zeros for the unknowns that depend on the others."""

    def __init__(self, matrix: Matrix) -> None:
        diagonal = np.diag(matrix)
        scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)
        factor, order, rank = np.empty((0, 0)), np.empty(0, int), 0
        if len(matrix):
            with all_threads():
                factor, order, rank, _ = lapack.dpstrf(
                    (matrix * scale * scale[:, None]).T, _DEPENDENT, lower=True, overwrite_a=True
                )
        self._kept = order[:rank] - 1
        self._scale, self._factor = scale[self._kept, None], np.asfortranarray(factor[:rank, :rank])

    def solve(self, rhs: Matrix) -> Matrix:
        solutions = np.zeros(rhs.shape)
        if len(self._kept):
            scaled = self._scale * rhs[self._kept]
            if rhs.shape[1] == 1:  # several times as fast as the routine for matrices
                half = blas.dtrsv(self._factor, scaled[:, 0], lower=True)
                scaled = blas.dtrsv(self._factor, half, lower=True, trans=1)[:, None]
            else:
                scaled = lapack.dpotrs(self._factor, scaled, lower=True)[0]
            solutions[self._kept] = self._scale * scaled
        return solutions
