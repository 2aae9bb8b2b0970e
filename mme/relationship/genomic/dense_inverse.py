"""The covariance of the genotyped animals, by its exact and dense inverse."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from mme.arrays import Matrix, Sparse, Vector
from mme.errors import ModelError, NotPositiveDefiniteError
from mme.linalg.dense import column_squares, factor_logdet, factored, inverted_factor, mirrored
from mme.runtime.threads import all_threads


class Dense:
    """A covariance matrix by its dense inverse."""

    def __init__(self, precision: Matrix, logdet: float) -> None:
        self.precision = precision
        self.logdet = logdet  # of the covariance
        self.size = len(precision)

    @classmethod
    def of(cls, matrix: Matrix) -> "Dense":
        """Overwrite a matrix with its inverse."""
        factor = factored(matrix)
        logdet = factor_logdet(factor)
        with all_threads():
            return cls(mirrored(lapack.dpotri(factor, lower=True, overwrite_c=True)[0]), logdet)

    @cached_property
    def _factor(self) -> Matrix:
        """The lower Cholesky factor of the precision."""
        try:
            return factored(self.precision.copy("F"))
        except NotPositiveDefiniteError:
            raise ModelError(
                "H⁻¹ is not positive definite, so it serves for solutions alone. That comes of an A⁻¹ without "
                "inbreeding, of groups, or of τ and ω: change those, or leave out --fit and add --reliability none."
            ) from None

    @property
    def is_definite(self) -> bool:
        try:
            return self._factor is not None
        except ModelError:
            return False

    @property
    def inverse(self) -> Sparse:
        return sp.csr_array(self.precision)

    @property
    def inverse_diagonal(self) -> Vector:
        return np.diag(self.precision)

    def inverse_times(self, values: Matrix) -> Matrix:
        with all_threads():
            return self.precision.T @ values

    def root_times(self, values: Matrix) -> Matrix:
        with all_threads():
            return solve_triangular(self._factor, values, "T", lower=True, check_finite=False)

    def times(self, values: Matrix) -> Matrix:
        with all_threads():
            return self.root_times(solve_triangular(self._factor, values, lower=True, check_finite=False))

    def errors_given(self, information: Vector) -> Vector:
        """Return the diagonal of (G⁻¹ + D)⁻¹."""
        total = self.precision.copy("F")
        total[np.diag_indices(self.size)] += information
        return column_squares(inverted_factor(factored(total)))
