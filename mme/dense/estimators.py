"""MINQUE and REML through V⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.dense.gls import Projector, checked_arrays, combined, independent_columns, projection
from mme.errors import ModelError


@dataclass(frozen=True)
class Variances:
    """What `reml` returns.

    Attributes
    ----------
    theta : numpy.ndarray
        The estimates, one for each Vᵢ.
    covariance : numpy.ndarray
        Their covariance, from the average information. It is 0 for a variance that is held at zero.
    loglik : float
        The restricted log-likelihood at `theta`.
    iterations : int
        How many were taken.
    converged : bool
        Whether the last step was under a millionth of each estimate plus its standard error.
    """

    theta: Vector
    covariance: Matrix
    loglik: float
    iterations: int
    converged: bool


def minque_system(y: Any, X: Any, components: Sequence[Any], prior: Any) -> tuple[Matrix, Vector]:
    """Return the two sides of MINQUE's equations, Sθ = q.

    Parameters
    ----------
    y : array_like
        The n observations.
    X : array_like or sparse array
        (n, p) fixed effects, of any rank.
    components : sequence of array_like or sparse arrays
        The symmetric (n, n) matrices Vᵢ of V = Σ θᵢVᵢ.
    prior : array_like
        The θ at which Q is taken. V may be singular there.

    Returns
    -------
    S : numpy.ndarray
        tr(QVᵢQVⱼ).
    q : numpy.ndarray
        y'QVᵢQy.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or a matrix is not symmetric.
    ModelError
        If V is not positive semi-definite at the prior.
    """
    y, X, matrices = checked_arrays(y, X, components)
    Q = projection(X, combined(matrices, prior))
    products = [Q @ matrix for matrix in matrices]
    s = np.array([[np.einsum("ij,ji", a, b) for b in products] for a in products])
    Qy = Q @ y
    return s, np.array([Qy @ matrix @ Qy for matrix in matrices])


def minque(y: Any, X: Any, components: Sequence[Any], prior: Any, restrict: tuple[Any, Any] | None = None) -> Vector:
    """Solve Sθ = q, bordered by any restrictions.

    Parameters
    ----------
    y : array_like
        The n observations.
    X : array_like or sparse array
        (n, p) fixed effects, of any rank.
    components : sequence of array_like or sparse arrays
        The symmetric (n, n) matrices Vᵢ of V = Σ θᵢVᵢ.
    prior : array_like
        The θ at which Q is taken. V may be singular there.
    restrict : (R, c), optional
        Restrictions Rθ = c.

    Returns
    -------
    numpy.ndarray
        θ, with NaN for what is not estimable.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or a matrix is not symmetric.
    ModelError
        If V is not positive semi-definite at the prior, or the restrictions contradict each other.
    """
    y, X, matrices = checked_arrays(y, X, components)
    s, q = minque_system(y, X, matrices, prior)
    count = len(q)
    if restrict is None:
        restrict = (np.empty((0, count)), [])
    # Each Vᵢ is measured by its own size, so that one which X absorbs stays at rounding error.
    sizes = np.array([np.linalg.norm(matrix) or 1.0 for matrix in matrices])
    scale = 1 / sizes / np.sqrt((np.diag(s) / sizes**2).max())
    rows = np.atleast_2d(restrict[0]) * scale
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows / lengths[:, None]
    values = np.ravel(restrict[1]) / lengths

    bordered = np.block([[s * np.outer(scale, scale), rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    inverse = np.linalg.pinv(bordered, rtol=1e-13, hermitian=True)
    scaled_theta = (inverse @ np.append(q * scale, values))[:count]
    if not np.allclose(rows @ scaled_theta, values, rtol=1e-6, atol=1e-6 * np.abs(scaled_theta).max()):
        raise ModelError("The restrictions contradict each other. Remove or correct one.")
    is_estimable = np.diag(inverse @ bordered)[:count] > 1 - 1e-4
    return np.where(is_estimable, scaled_theta * scale, np.nan)


def reml(y: Any, X: Any, components: Sequence[Any], start: Any = None, *, max_iterations: int = 200) -> Variances:
    """Maximise the restricted likelihood by average information. A θᵢ whose Vᵢ has a positive diagonal stays ≥ 0.

    Parameters
    ----------
    y : array_like
        The n observations.
    X : array_like or sparse array
        (n, p) fixed effects, of any rank.
    components : sequence of array_like or sparse arrays
        The symmetric (n, n) matrices Vᵢ of V = Σ θᵢVᵢ.
    start : array_like, optional
        The first θ. By default the variances share the least-squares residual variance equally.
    max_iterations : int, default 200
        After so many, the result is returned as not converged.

    Returns
    -------
    Variances
        The estimates, their covariance and the log-likelihood.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or a matrix is not symmetric.
    ModelError
        If V is not positive definite at the start, or the data cannot separate the components.
    """
    y, X, matrices = checked_arrays(y, X, components)
    X = X[:, independent_columns(X)]
    diagonals = np.array([np.diag(matrix) for matrix in matrices])
    is_variance = (diagonals >= 0).all(axis=1) & diagonals.any(axis=1)
    if start is None:
        variance = np.square(y - X @ np.linalg.lstsq(X, y)[0]).sum() / max(len(y) - X.shape[1], 1)
        start = is_variance * variance / is_variance.sum() / np.where(is_variance, diagonals.mean(axis=1), 1)
    theta = np.array(start, float)
    Q = Projector(X, combined(matrices, theta))
    iteration = 0
    while True:
        iteration += 1
        loglik = Q.loglik(y)
        gradient, information = _derivatives(Q, y, matrices, diagonals)
        held_at_zero = is_variance & (theta == 0) & (gradient <= 0)
        covariance = 2 * _inverse_among(information, ~held_at_zero)
        step = covariance @ gradient / 2
        converged = bool((np.abs(step) <= 1e-6 * (np.abs(theta) + np.sqrt(np.diag(covariance)))).all())
        if converged or iteration >= max_iterations:
            return Variances(theta, covariance, loglik, iteration, converged)
        for _ in range(60):  # halve the step until V is definite and the likelihood does not fall
            trial = np.where(is_variance, np.maximum(theta + step, 0), theta + step)
            step = step / 2
            try:
                Q = Projector(X, combined(matrices, trial))
            except ModelError:
                continue
            if Q.loglik(y) >= loglik - 1e-13 * abs(loglik):
                break
        theta = trial


def _derivatives(Q: Projector, y: Vector, matrices: list[Matrix], diagonals: Matrix) -> tuple[Vector, Matrix]:
    """Return twice the gradient of the log-likelihood, q - t, and twice its average information."""
    lower = Q.lower()
    t = np.array([2 * np.vdot(lower.T, matrix) for matrix in matrices]) - diagonals @ np.diag(lower)
    Qy = Q.times(y)
    variates = np.column_stack([matrix @ Qy for matrix in matrices])
    return Qy @ variates - t, variates.T @ Q.times(variates)


def _inverse_among(information: Matrix, free: Mask) -> Matrix:
    """Return the inverse of the information on the free parameters, with zeros for the others."""
    block = information[np.ix_(free, free)]
    scale = 1 / np.sqrt(np.maximum(np.diag(block), 1e-300))
    scaled = block * np.outer(scale, scale)
    if np.linalg.eigvalsh(scaled)[0] < 1e-12:
        raise ModelError("The data cannot separate these components: the QVᵢQ are linearly dependent. Drop one.")
    inverse = np.zeros_like(information)
    inverse[np.ix_(free, free)] = np.linalg.inv(scaled) * np.outer(scale, scale)
    return inverse
