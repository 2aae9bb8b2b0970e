"""Linear functions of θ and restrictions Rθ = c, from text such as `herd = 0.25 * residual`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from mme.arrays import Mask, Matrix, Vector, finite_array
from mme.errors import InputError, ModelError, listing
from mme.model.covariance import Parameters
from mme.model.formula.linear import Names, compact_name, parse_linear
from mme.model.small_matrices import deviations
from mme.options import as_texts
from mme.variance.given_variances import element_names


def linear_function(parameters: Parameters, text: str, equation: bool = False) -> tuple[Vector, float]:
    """Return f and c, for text that reads f'θ + c."""
    places = element_names(parameters)
    terms: dict[Any, float] = parse_linear(text, Names(places), parameters.names, equation)
    constant = terms.pop(None, 0.0)
    coefficients = np.zeros(len(parameters))
    for name, coefficient in terms.items():
        coefficients[places[compact_name(name)]] += coefficient
    return coefficients, constant


def linear_functions(parameters: Parameters, texts: Sequence[str], equations: bool = False) -> tuple[Matrix, Vector]:
    """Return a row f and a constant c for each text."""
    rows = np.zeros((len(texts), len(parameters)))
    constants = np.zeros(len(texts))
    for i, text in enumerate(texts):
        rows[i], constants[i] = linear_function(parameters, text, equations)
    return rows, constants


@dataclass(frozen=True)
class Restrictions:
    """Rθ = c, with independent rows."""

    matrix: Matrix
    values: Vector

    @classmethod
    def read(cls, parameters: Parameters, restrict: Any = None) -> "Restrictions":
        """Read text, a list of texts, or the pair (R, c). One that follows from the others is left out."""
        texts = as_texts(restrict)
        if texts is None:
            matrix, values = _checked_pair(restrict, len(parameters))
            return cls._independent(matrix, values, [f"row {i} of R" for i in range(len(values))])
        matrix, constants = linear_functions(parameters, texts, equations=True)
        return cls._independent(matrix, -constants, [f"'{text}'" for text in texts])

    @classmethod
    def _independent(cls, matrix: Matrix, values: Vector, names: list[str]) -> "Restrictions":
        """Keep the rows that do not follow from earlier ones, and refuse one that contradicts them."""
        independent: list[int] = []
        for i, row in enumerate(matrix):
            earlier_rows, earlier_values = matrix[independent], values[independent]
            weights = np.linalg.lstsq(earlier_rows.T, row)[0]
            if np.linalg.norm(row - weights @ earlier_rows) > 1e-10 * np.linalg.norm(row):
                independent.append(i)
            elif abs(values[i] - weights @ earlier_values) > 1e-9 * (abs(values[i]) + abs(earlier_values).sum()):
                others = [names[j] for j, weight in zip(independent, weights, strict=True) if abs(weight) > 1e-12]
                raise ModelError(
                    f"The restriction {names[i]} contradicts {listing(others) or 'itself'}. Remove or correct one."
                )
        return cls(matrix[independent], values[independent] + 0.0)  # adding 0.0 turns -0.0 into 0.0

    def with_zero_covariances(self, parameters: Parameters) -> "Restrictions":
        """Add what a valid covariance matrix implies: where a variance is held at zero, so are its covariances."""
        held = self._held_at_zero()
        implied = np.zeros(len(parameters), bool)
        for block, part in zip(parameters.blocks, parameters.slices, strict=True):
            enters = block.model.bounds.slopes != 0  # (parameters, rows, rows) of the matrix that is semi-definite
            on_diagonal = enters.diagonal(axis1=1, axis2=2)
            is_zero_row = on_diagonal[held[part]].any(axis=0) & ~on_diagonal[~held[part]].any(axis=0)
            implied[part] = enters[:, is_zero_row].any(axis=(1, 2)) & ~held[part]
        if not implied.any():
            return self
        matrix = np.vstack([self.matrix, np.eye(len(parameters))[implied]])
        return self.read(parameters, (matrix, np.pad(self.values, (0, implied.sum()))))

    def with_standard_loadings(self, parameters: Parameters) -> "Restrictions":
        """Add the zeros above the diagonal of each matrix of loadings, without which it could be rotated."""
        if not parameters.held.any():
            return self
        names = [f"'{name} = 0', which fixes the rotation," for name in np.array(parameters.names)[parameters.held]]
        matrix = np.vstack([np.eye(len(parameters))[parameters.held], self.matrix])
        names += [f"number {row + 1}" for row in range(len(self.values))]
        return self._independent(matrix, np.pad(self.values, (parameters.held.sum(), 0)), names)

    def hold_at_any_scale(self, parameters: Parameters) -> bool:
        """Tell whether a θ that keeps to them still does when V is multiplied by a number."""
        for row, value in zip(self.matrix, self.values, strict=True):
            powers = set(parameters.powers[row != 0])
            if len(powers) > 1 or (value and powers != {0}):
                return False
        return True

    def _held_at_zero(self) -> Mask:
        """Tell which parameters the restrictions, taken together, set to zero."""
        weights = np.linalg.lstsq(self.matrix.T, np.eye(self.matrix.shape[1]))[0].T
        is_determined = np.isclose(np.diag(weights @ self.matrix), 1)
        return is_determined & (np.abs(weights @ self.values) <= 1e-12 * np.abs(self.values).sum())

    def nearest(self, theta: Vector, scale: Vector) -> Vector:
        """Return the least change of θ, in units of `scale`, after which it keeps to the restrictions."""
        scaled = self.matrix * scale
        lengths = np.linalg.norm(scaled, axis=1)
        misfits = self.values - self.matrix @ theta
        return scale * np.linalg.lstsq(scaled / lengths[:, None], misfits / lengths)[0]


def _checked_pair(pair: Any, count: int) -> tuple[Matrix, Vector]:
    """Return a user's (R, c) as arrays, for a θ of `count` parameters."""
    try:
        matrix, values = map(finite_array, pair)
    except (TypeError, ValueError):  # it is no pair
        matrix = values = None
    if matrix is not None and values is not None:
        matrix, values = np.atleast_2d(matrix), np.atleast_1d(values)
        if matrix.shape == (*values.shape, count):
            return matrix, values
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
