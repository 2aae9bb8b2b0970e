"""Linear functions of θ and restrictions Rθ = c, from text such as `herd = 0.25 * residual`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from mme.arrays import Matrix, Vector
from mme.errors import InputError, ModelError, listing
from mme.model.covariance import Parameters, deviations
from mme.model.formula.linear import Names, compact_name, parse_linear
from mme.options import as_texts
from mme.variance.given_variances import element_names


def linear_function(parameters: Parameters, text: str, equation: bool = False) -> tuple[Vector, float]:
    """Return f and c, for text that reads f'θ + c."""
    places, f = element_names(parameters), np.zeros(len(parameters))
    linear: dict[Any, float] = parse_linear(text, Names(places), parameters.names, equation)
    constant = linear.pop(None, 0.0)
    for name, coefficient in linear.items():
        f[places[compact_name(name)]] += coefficient
    return f, constant


@dataclass(frozen=True)
class Restrictions:
    """Rθ = c, with independent rows."""

    matrix: Matrix
    values: Vector

    @classmethod
    def read(cls, parameters: Parameters, given: Any = None) -> "Restrictions":
        """Read text, a list of texts, or the pair (R, c). One that follows from the others is left out."""
        if (written := as_texts(given)) is not None:
            names = [f"'{text}'" for text in written]
            read = [linear_function(parameters, text, True) for text in written]
            matrix, values = (
                np.array([f for f, _ in read]).reshape(-1, len(parameters)),
                -np.array([c for _, c in read]),
            )
        else:
            matrix, values = _pair(given, len(parameters))
            names = [f"row {i} of R" for i in range(len(values))]
        kept: list[int] = []
        for i, row in enumerate(matrix):
            weights = np.linalg.lstsq(matrix[kept].T, row)[0]
            if np.linalg.norm(row - weights @ matrix[kept]) > 1e-10 * np.linalg.norm(row):
                kept.append(i)
            elif abs(values[i] - weights @ values[kept]) > 1e-9 * (abs(values[i]) + abs(values[kept]).sum()):
                others = [names[j] for j, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-12]
                raise ModelError(
                    f"The restriction {names[i]} contradicts {listing(others) or 'itself'}. Remove or correct one."
                )
        return cls(matrix[kept], values[kept] + 0.0)

    def with_zero_covariances(self, parameters: Parameters) -> "Restrictions":
        """Add what a valid covariance matrix implies: where a variance is held at zero, so are its covariances."""
        weights = np.linalg.lstsq(self.matrix.T, np.eye(len(parameters)))[0].T
        held = np.isclose(np.diag(weights @ self.matrix), 1) & (
            np.abs(weights @ self.values) <= 1e-12 * np.abs(self.values).sum()
        )
        zero = [np.diag(own) > 0 for own in parameters.matrices(1.0 * held)]
        implied = np.eye(len(parameters))[parameters.vector([own[:, None] | own for own in zero]) & ~held]
        return (
            self.read(parameters, (np.vstack([self.matrix, implied]), np.pad(self.values, (0, len(implied)))))
            if len(implied)
            else self
        )

    def nearest(self, theta: Vector, scale: Vector) -> Vector:
        """Return the least change of θ, in units of `scale`, after which it keeps to the restrictions."""
        scaled = self.matrix * scale
        lengths = np.linalg.norm(scaled, axis=1)
        return scale * np.linalg.lstsq(scaled / lengths[:, None], (self.values - self.matrix @ theta) / lengths)[0]


def _pair(given: Any, count: int) -> tuple[Matrix, Vector]:
    try:
        matrix, values = given
        matrix, values = np.atleast_2d(np.asarray(matrix, float)), np.atleast_1d(np.asarray(values, float))
        if matrix.shape == (*values.shape, count) and np.isfinite(matrix).all() and np.isfinite(values).all():
            return matrix, values
    except (TypeError, ValueError):
        pass
    raise InputError(f"restrict takes equations as text, or a pair (R, c) in which R has {count} columns.")


def free_directions(rows: Matrix, scale: Vector) -> Matrix:
    """Return a basis, orthonormal in units of `scale`, of the directions that these rows leave free."""
    if not len(rows):
        return np.diag(scale)
    scaled = rows * scale
    basis = null_space(scaled / np.linalg.norm(scaled, axis=1, keepdims=True), 1e-10)
    return scale[:, None] * np.where(np.abs(basis) < 1e-14, 0, basis)


def restricted_inverse(information: Matrix, rows: Matrix) -> Matrix:
    """Return the leading block of the inverse of [S R'; R 0]."""
    free = free_directions(rows, 1 / deviations(information))
    return free @ np.linalg.pinv(free.T @ information @ free, rtol=1e-13, hermitian=True) @ free.T
