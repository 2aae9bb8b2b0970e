"""Generalised least squares through V⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from mme.arrays import Codes, Matrix, Vector
from mme.errors import InputError, ModelError


def checked_arrays(y: Any, X: Any, components: Sequence[Any]) -> tuple[Vector, Matrix, list[Matrix]]:
    """Return y, X and the Vᵢ as dense arrays whose shapes agree."""
    y = np.asarray(y, float).ravel()
    X = _as_dense(X)
    if X.ndim == 1:
        X = X[:, None]
    matrices = [_as_dense(component) for component in components]
    if len(X) != len(y) or not matrices or any(matrix.shape != (len(y), len(y)) for matrix in matrices):
        raise InputError(f"y has {len(y):,} elements. X needs as many rows, and each Vᵢ as many rows and columns.")
    if not all(np.isfinite(array.sum()) for array in (y, X, *matrices)):
        raise InputError("y, X or a Vᵢ holds NaN or infinity. Drop those records.")
    probe = np.random.default_rng(0).standard_normal(len(y))  # a product tests symmetry without a copy of the matrix
    for matrix in matrices:
        image = matrix @ probe
        if not np.allclose(image, probe @ matrix, rtol=0, atol=1e-9 * abs(image).max()):
            raise InputError("A Vᵢ is not symmetric. Give both of its triangles.")
    return y, X, matrices


def _as_dense(matrix: Any) -> Matrix:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def combined(components: Sequence[Matrix], theta: Any) -> Matrix:
    """Return V = Σ θᵢVᵢ, in the column order in which LAPACK can factor it in place."""
    if np.shape(theta) != (len(components),):
        raise InputError(f"There are {len(components)} matrices Vᵢ. Give one value of θ for each.")
    total = np.zeros(components[0].size)
    for matrix, value in zip(components, theta, strict=True):
        total = blas.daxpy(matrix.ravel("K"), total, a=value)
    return total.reshape(components[0].shape, order="F")


def independent_columns(X: Matrix) -> Codes:
    """Return the columns that do not depend on earlier ones, by Gram–Schmidt."""
    basis = np.empty((X.shape[1], X.shape[0]))
    independent: list[int] = []
    for j, column in enumerate(X.T):
        earlier = basis[: len(independent)]
        remainder = column
        for _ in range(2):  # the second pass removes the rounding error of the first
            remainder = remainder - (earlier @ remainder) @ earlier
        if np.linalg.norm(remainder) > 1e-9 * np.linalg.norm(column):
            basis[len(independent)] = remainder / np.linalg.norm(remainder)
            independent.append(j)
    return np.array(independent, int)


class Projector:
    """Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹, for X of full rank. It overwrites V.

    With V = LL', it holds L and the QR factors of L⁻¹X, `orthogonal` and `triangle`.
    """

    def __init__(self, X: Matrix, V: Matrix) -> None:
        variances = np.diag(V).copy()
        factor, failed = lapack.dpotrf(V, lower=True, overwrite_a=True)
        if failed or (np.diag(factor) ** 2 < 1e-11 * variances).any():
            raise ModelError("V is not positive definite at these variances. Give a positive residual variance.")
        self._factor = factor
        self.freedom = len(X) - X.shape[1]
        self.orthogonal, self.triangle = linalg.qr(self.whitened(X), mode="economic", check_finite=False)
        # log|V| + log|X'V⁻¹X|
        self.logdet = 2 * float(np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(self.triangle))).sum())

    def whitened(self, values: Matrix, transposed: bool = False) -> Matrix:
        """Return L⁻¹·values, or L⁻ᵀ·values."""
        return linalg.solve_triangular(self._factor, values, trans=int(transposed), lower=True, check_finite=False)

    def whitened_residuals(self, values: Matrix) -> Matrix:
        """Return L⁻¹(values - Xβ̂), whose squares sum to values'·Q·values."""
        whitened = self.whitened(values)
        return whitened - self.orthogonal @ (self.orthogonal.T @ whitened)

    def times(self, values: Matrix) -> Matrix:
        """Return Q·values."""
        return self.whitened(self.whitened_residuals(values), transposed=True)

    def loglik(self, y: Vector) -> float:
        """Return the restricted log-likelihood."""
        squares = np.square(self.whitened_residuals(y)).sum()
        return -float(self.freedom * np.log(2 * np.pi) + self.logdet + squares) / 2

    def lower(self) -> Matrix:
        """Return Q's lower triangle, with zeros above it."""
        inverse = lapack.dpotri(self._factor, lower=True)[0]
        if not self.orthogonal.size:
            return inverse
        fixed_part = self.whitened(self.orthogonal, transposed=True)
        return blas.dsyrk(-1.0, fixed_part, 1.0, inverse, lower=True, overwrite_c=True)


def projection(X: Any, V: Any) -> Matrix:
    """Return Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻X'V⁻¹; for a singular V, (MVM)⁺ with M = I - XX⁺.

    Parameters
    ----------
    X : array_like or sparse array
        (n, p) fixed effects, of any rank.
    V : array_like or sparse array
        The (n, n) covariance of the observations.

    Returns
    -------
    numpy.ndarray
        Q, of order n.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or a matrix is not symmetric.
    ModelError
        If V gives an error contrast a negative variance.
    """
    _, X, (V,) = checked_arrays(np.zeros(np.shape(V)[0]), X, [V])
    X = X[:, independent_columns(X)]
    try:
        lower = Projector(X, np.array(V, order="F")).lower()
    except ModelError:
        return _singular_projection(X, V)
    return lower + np.tril(lower, -1).T


def _singular_projection(X: Matrix, V: Matrix) -> Matrix:
    contrasts = linalg.qr(X)[0][:, X.shape[1] :]
    values, vectors = np.linalg.eigh(contrasts.T @ V @ contrasts)
    rounding = 1e-11 * np.abs(V).sum(axis=0).max()
    if values[0] < -rounding:
        raise ModelError("V is not positive semi-definite at these values. Choose a prior at which it is.") from None
    positive = values > rounding
    root = contrasts @ vectors[:, positive] / np.sqrt(values[positive])
    return root @ root.T


def loglik(y: Any, X: Any, components: Sequence[Any], theta: Any) -> float:
    """Return the restricted log-likelihood, as lme4 defines it.

    Parameters
    ----------
    y : array_like
        The n observations.
    X : array_like or sparse array
        (n, p) fixed effects, of any rank.
    components : sequence of array_like or sparse arrays
        The symmetric (n, n) matrices Vᵢ of V = Σ θᵢVᵢ.
    theta : array_like
        A value for each Vᵢ.

    Returns
    -------
    float
        -½[(n - rank X) log 2π + log|V| + log|X'V⁻¹X| + y'Qy], over the first independent columns of X.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or a matrix is not symmetric.
    ModelError
        If V is not positive definite.
    """
    y, X, matrices = checked_arrays(y, X, components)
    return Projector(X[:, independent_columns(X)], combined(matrices, theta)).loglik(y)


@dataclass(frozen=True)
class Solution:
    """What `blup` returns.

    Attributes
    ----------
    beta : numpy.ndarray
        The fixed effects, with 0 for a column of X that depends on earlier ones.
    covariance : numpy.ndarray
        The covariance of `beta`.
    u : numpy.ndarray
        The predicted random effects.
    pev : numpy.ndarray
        Their prediction error variances, or NaN if those were not asked for.
    """

    beta: Vector
    covariance: Matrix
    u: Vector
    pev: Vector


def blup(y: Any, X: Any, Z: Any, G: Any, R: Any, *, pev: bool = True) -> Solution:
    """Return β = (X'V⁻¹X)⁻X'V⁻¹y and u = GZ'Qy, with V = ZGZ' + R.

    Parameters
    ----------
    y : array_like
        The n observations.
    X : array_like or sparse array
        (n, p) fixed effects, of any rank.
    Z : array_like or sparse array
        (n, q) incidence of the random effects.
    G : array_like
        Their (q, q) covariance, which may be singular.
    R : array_like or sparse array
        The (n, n) covariance of the residuals.
    pev : bool, default True
        Whether to compute the prediction error variances.

    Returns
    -------
    Solution
        β with its covariance, and u with its prediction error variances.

    Raises
    ------
    InputError
        If the shapes disagree, y, X or R is not finite, or R is not symmetric.
    ModelError
        If V is not positive definite.
    """
    y, X, (R,) = checked_arrays(y, X, [R])
    if not hasattr(Z, "toarray"):
        Z = np.asarray(Z, float)
    G = np.asarray(G, float)
    if Z.shape != (len(y), len(G)) or G.shape != (len(G), len(G)):
        raise InputError(
            f"Z is {Z.shape} and G is {G.shape}. Z needs a row for each record and a column for each of G."
        )
    independent = independent_columns(X)
    ZG = Z @ G
    Q = Projector(X[:, independent], np.asfortranarray(Z @ ZG.T + R))
    beta_root = np.zeros((X.shape[1], len(independent)))  # of the covariance of β
    beta_root[independent] = np.linalg.inv(Q.triangle)
    errors = np.diag(G) - np.square(Q.whitened_residuals(ZG)).sum(axis=0) if pev else np.full(len(G), np.nan)
    return Solution(
        beta=beta_root @ (Q.orthogonal.T @ Q.whitened(y)),
        covariance=beta_root @ beta_root.T,
        u=Q.times(y) @ ZG,
        pev=errors,
    )
