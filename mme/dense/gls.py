"""Generalised least squares through V⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from mme.arrays import Codes, Matrix, Vector
from mme.errors import InputError, ModelError


def arrays(y: Any, X: Any, components: Sequence[Any]) -> tuple[Vector, Matrix, list[Matrix]]:
    """Return the input as checked dense arrays."""
    y = np.asarray(y, float).ravel()
    X, *matrices = (np.asarray(m.toarray() if hasattr(m, "toarray") else m, float) for m in (X, *components))
    X = X[:, None] if X.ndim == 1 else X
    if len(X) != len(y) or not matrices or any(matrix.shape != (len(y), len(y)) for matrix in matrices):
        raise InputError(f"y has {len(y):,} elements. X needs as many rows, and each Vᵢ as many rows and columns.")
    if not all(np.isfinite(array.sum()) for array in (y, X, *matrices)):
        raise InputError("y, X or a Vᵢ holds NaN or infinity. Drop those records.")
    probe = np.random.default_rng(0).standard_normal(len(y))
    if not all(np.allclose(matrix @ probe, probe @ matrix, 0, 1e-9 * abs(matrix @ probe).max()) for matrix in matrices):
        raise InputError("A Vᵢ is not symmetric. Give both of its triangles.")
    return y, X, matrices


def combined(components: Sequence[Matrix], theta: Any) -> Matrix:
    if np.shape(theta) != (len(components),):
        raise InputError(f"There are {len(components)} matrices Vᵢ. Give one value of θ for each.")
    total = np.zeros(components[0].size)
    for matrix, value in zip(components, theta, strict=True):
        total = blas.daxpy(matrix.ravel("K"), total, a=value)
    return total.reshape(components[0].shape, order="F")


def independent_columns(X: Matrix) -> Codes:
    """Return the columns that do not depend on earlier ones."""
    basis, kept = np.empty(X.shape[::-1]), list[int]()
    for j, column in enumerate(X.T):
        rest, done = column, basis[: len(kept)]
        for _ in range(2):
            rest = rest - (done @ rest) @ done
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(j)
    return np.array(kept, int)


class Inverse:
    """Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹, for X of full rank. It overwrites V."""

    def __init__(self, X: Matrix, V: Matrix) -> None:
        variances = np.diag(V).copy()
        factor, failed = lapack.dpotrf(V, lower=True, overwrite_a=True)
        if failed or (np.diag(factor) ** 2 < 1e-11 * variances).any():
            raise ModelError("V is not positive definite at these variances. Give a positive residual variance.")
        self._factor, self.freedom = factor, len(X) - X.shape[1]
        self.orthogonal, self.triangle = linalg.qr(self.whitened(X), mode="economic", check_finite=False)
        self.logdet = 2 * float(np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(self.triangle))).sum())

    def whitened(self, values: Matrix, transposed: bool = False) -> Matrix:
        return linalg.solve_triangular(self._factor, values, trans=int(transposed), lower=True, check_finite=False)

    def _residuals(self, values: Matrix) -> Matrix:
        white = self.whitened(values)
        return white - self.orthogonal @ (self.orthogonal.T @ white)

    def times(self, values: Matrix) -> Matrix:
        return self.whitened(self._residuals(values), transposed=True)

    def loglik(self, y: Vector) -> float:
        return -float(self.freedom * np.log(2 * np.pi) + self.logdet + np.square(self._residuals(y)).sum()) / 2

    def lower(self) -> Matrix:
        """Return Q's lower triangle, with zeros above it."""
        inverse = lapack.dpotri(self._factor, lower=True)[0]
        if not self.orthogonal.size:
            return inverse
        return blas.dsyrk(-1.0, self.whitened(self.orthogonal, True), 1.0, inverse, lower=True, overwrite_c=True)


def projection(X: Any, V: Any) -> Matrix:
    """Return Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻X'V⁻¹; for a singular V, (MVM)⁺ with M = I - XX⁺."""
    _, X, (V,) = arrays(np.zeros(np.shape(V)[0]), X, [V])
    X = X[:, independent_columns(X)]
    try:
        lower = Inverse(X, np.array(V, order="F")).lower()
    except ModelError:
        contrasts = linalg.qr(X)[0][:, X.shape[1] :]
        values, vectors = np.linalg.eigh(contrasts.T @ V @ contrasts)
        if values[0] < -(least := 1e-11 * np.abs(V).sum(axis=0).max()):
            raise ModelError(
                "V is not positive semi-definite at these values. Choose a prior at which it is."
            ) from None
        half = contrasts @ vectors[:, values > least] / np.sqrt(values[values > least])
        return half @ half.T
    return lower + np.tril(lower, -1).T


def loglik(y: Any, X: Any, components: Sequence[Any], theta: Any) -> float:
    """Return the restricted log-likelihood, as lme4 defines it."""
    y, X, matrices = arrays(y, X, components)
    return Inverse(X[:, independent_columns(X)], combined(matrices, theta)).loglik(y)


@dataclass(frozen=True)
class Solution:
    beta: Vector  # 0 for a column that depends on earlier ones
    covariance: Matrix  # of beta
    u: Vector
    pev: Vector


def blup(y: Any, X: Any, Z: Any, G: Any, R: Any, *, pev: bool = True) -> Solution:
    """Return β = (X'V⁻¹X)⁻X'V⁻¹y and u = GZ'Qy, with V = ZGZ' + R. Z may be sparse."""
    y, X, (R,) = arrays(y, X, [R])
    Z, G = Z if hasattr(Z, "toarray") else np.asarray(Z, float), np.asarray(G, float)
    if Z.shape != (len(y), len(G)) or G.shape != (len(G), len(G)):
        raise InputError(
            f"Z is {Z.shape} and G is {G.shape}. Z needs a row for each record and a column for each of G."
        )
    kept, across = independent_columns(X), Z @ G
    inverse = Inverse(X[:, kept], np.asfortranarray(Z @ across.T + R))
    back = np.zeros((X.shape[1], len(kept)))
    back[kept] = np.linalg.inv(inverse.triangle)
    errors = np.diag(G) - np.square(inverse._residuals(across)).sum(axis=0) if pev else np.full(len(G), np.nan)
    return Solution(
        back @ (inverse.orthogonal.T @ inverse.whitened(y)), back @ back.T, inverse.times(y) @ across, errors
    )
