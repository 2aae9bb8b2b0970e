"""MINQUE and REML through V⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mme.arrays import Matrix, Vector
from mme.dense.gls import Inverse, arrays, combined, independent_columns, projection
from mme.errors import ModelError


@dataclass(frozen=True)
class Variances:
    theta: Vector
    covariance: Matrix
    loglik: float
    iterations: int
    converged: bool


def minque_system(y: Any, X: Any, components: Sequence[Any], prior: Any) -> tuple[Matrix, Vector]:
    """Return S = tr(QVᵢQVⱼ) and q = y'QVᵢQy at a prior."""
    y, X, matrices = arrays(y, X, components)
    Q = projection(X, combined(matrices, prior))
    products, w = [Q @ matrix for matrix in matrices], Q @ y
    s = np.array([[np.einsum("ij,ji", a, b) for b in products] for a in products])
    return s, np.array([w @ matrix @ w for matrix in matrices])


def minque(y: Any, X: Any, components: Sequence[Any], prior: Any, restrict: tuple[Any, Any] | None = None) -> Vector:
    """Solve Sθ = q, or with restrict=(R, c) the system bordered by Rθ = c. What is not estimable is NaN."""
    s, q = minque_system(y, X, components, prior)
    rows, values = (
        (np.empty((0, len(q))), []) if restrict is None else (np.atleast_2d(restrict[0]), np.ravel(restrict[1]))
    )
    # Each Vᵢ is measured by its own size, so that one which X absorbs stays at rounding error.
    sizes = np.array([np.linalg.norm(matrix) or 1.0 for matrix in arrays(y, X, components)[2]])
    scale = 1 / sizes / np.sqrt((np.diag(s) / sizes**2).max())
    lengths = np.linalg.norm(rows * scale, axis=1)
    rows = rows * scale / lengths[:, None]
    bordered = np.block([[s * np.outer(scale, scale), rows.T], [rows, np.zeros((len(rows),) * 2)]])
    inverse = np.linalg.pinv(bordered, rtol=1e-13, hermitian=True)
    theta = (inverse @ np.append(q * scale, values / lengths))[: len(q)]
    if not np.allclose(rows @ theta, values / lengths, 1e-6, 1e-6 * np.abs(theta).max()):
        raise ModelError("The restrictions contradict each other. Remove or correct one.")
    return np.where(np.diag(inverse @ bordered)[: len(q)] > 1 - 1e-4, theta * scale, np.nan)


def reml(y: Any, X: Any, components: Sequence[Any], start: Any = None, *, max_iterations: int = 200) -> Variances:
    """Maximise the restricted likelihood by average information. A θᵢ whose Vᵢ has a positive diagonal stays ≥ 0."""
    y, X, matrices = arrays(y, X, components)
    X, diagonals = X[:, independent_columns(X)], np.array([np.diag(matrix) for matrix in matrices])
    is_variance = (diagonals >= 0).all(axis=1) & diagonals.any(axis=1)
    if start is None:
        variance = np.square(y - X @ np.linalg.lstsq(X, y)[0]).sum() / max(len(y) - X.shape[1], 1)
        start = is_variance * variance / is_variance.sum() / np.where(is_variance, diagonals.mean(axis=1), 1)
    theta, iteration = np.array(start, float), 0
    inverse = Inverse(X, combined(matrices, theta))
    while True:
        iteration, lower, w, loglik = iteration + 1, inverse.lower(), inverse.times(y), inverse.loglik(y)
        t = np.array([2 * np.vdot(lower.T, matrix) for matrix in matrices]) - diagonals @ np.diag(lower)
        del lower
        images = np.column_stack([matrix @ w for matrix in matrices])
        gradient, information = w @ images - t, images.T @ inverse.times(images)
        free = ~(is_variance & (theta == 0) & (gradient <= 0))
        covariance = np.zeros_like(information)
        covariance[np.ix_(free, free)] = 2 * _solve(information[np.ix_(free, free)], np.eye(free.sum()))
        step = covariance @ gradient / 2
        converged = bool((np.abs(step) <= 1e-6 * (np.abs(theta) + np.sqrt(np.diag(covariance)))).all())
        if converged or iteration >= max_iterations:
            return Variances(theta, covariance, loglik, iteration, converged)
        for _ in range(60):
            trial, step = np.where(is_variance, np.maximum(theta + step, 0), theta + step), step / 2
            try:
                inverse = Inverse(X, combined(matrices, trial))
            except ModelError:
                continue
            if inverse.loglik(y) >= loglik - 1e-13 * abs(loglik):
                break
        theta = trial


def _solve(s: Matrix, q: Matrix) -> Matrix:
    scale = 1 / np.sqrt(np.maximum(np.diag(s), 1e-300))
    if np.linalg.eigvalsh(unit := s * np.outer(scale, scale))[0] < 1e-12:
        raise ModelError("The data cannot separate these components: the QVᵢQ are linearly dependent. Drop one.")
    return (np.linalg.inv(unit) * np.outer(scale, scale)) @ q
