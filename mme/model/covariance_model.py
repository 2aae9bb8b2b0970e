"""How a small covariance matrix, G₀ or R₀, follows from its parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.model.parameter_space import Bounds
from mme.model.small_matrices import deviations, root


class CovarianceModel(Protocol):
    """A family of (slots, slots) covariance matrices. Here θ is the family's own parameters, not the whole model's."""

    @property
    def is_linear(self) -> bool:
        """Whether the matrix is Σ θᵢDᵢ for constant Dᵢ. MINQUE, ANOVA and profiling the scale need that."""

    @property
    def is_variance(self) -> Mask:
        """Which parameters are variances, as against covariances, correlations or loadings."""

    @property
    def bounds(self) -> Bounds:
        """The valid θ. Inside them the matrix is positive definite, which exact traces need."""

    def names(self, term: str, labels: Sequence[str]) -> list[str]:
        """Return the name of each parameter, for a term whose slots have these labels."""

    def matrix(self, theta: Vector) -> Matrix:
        """Return the covariance matrix."""

    def derivatives(self, theta: Vector) -> Matrix:
        """Return (parameters, slots, slots): the derivative of the matrix by each parameter, at θ."""

    def start(self, matrix: Matrix) -> Vector:
        """Return the θ whose matrix is this one, or else resembles it."""

    def rescaled(self, theta: Vector, factor: float) -> Vector:
        """Return the θ of `factor` times the matrix."""

    def sizes(self, scale: Vector) -> Vector:
        """Return each parameter's typical size, if the slots have these standard deviations: 1 for a correlation."""


class Unstructured:
    """The parameters are the matrix's free elements, and its other elements are zero. That covers a diagonal matrix."""

    is_linear = True

    def __init__(self, free: Mask) -> None:
        self._slots = len(free)
        rows, columns = np.nonzero(np.triu(free))
        self.elements: tuple[Codes, Codes] = (rows, columns)  # on and above the diagonal
        self.is_variance: Mask = rows == columns

    @property
    def bounds(self) -> Bounds:
        return SemiDefinite(self)

    @cached_property
    def units(self) -> Matrix:
        """(elements, slots, slots): the derivative of the matrix by each free element."""
        return np.array([self.matrix(unit) for unit in np.eye(len(self.is_variance))])

    def names(self, term: str, labels: Sequence[str]) -> list[str]:
        if self._slots == 1:
            return [term]
        return [f"{term}:{labels[a]},{labels[b]}" for a, b in zip(*self.elements, strict=True)]

    def matrix(self, theta: Vector) -> Matrix:
        matrix = np.zeros((self._slots, self._slots))
        matrix[self.elements] = matrix.T[self.elements] = theta
        return matrix

    def derivatives(self, theta: Vector) -> Matrix:
        return self.units

    def start(self, matrix: Matrix) -> Vector:
        return matrix[self.elements]

    def rescaled(self, theta: Vector, factor: float) -> Vector:
        return theta * factor

    def sizes(self, scale: Vector) -> Vector:
        return np.outer(scale, scale)[self.elements]


class SemiDefinite:
    """The bounds of an unstructured matrix, which is its own slack."""

    def __init__(self, model: Unstructured) -> None:
        self._model = model

    @property
    def slopes(self) -> Matrix:
        return self._model.units

    def slack(self, theta: Vector) -> Matrix:
        return self._model.matrix(theta)

    def with_slack(self, theta: Vector, slack: Matrix) -> Vector:
        return slack[self._model.elements]

    def slack_scale(self, sizes: Vector) -> Vector:
        return deviations(self._model.matrix(sizes))

    def slack_gradient(self, gradient: Vector) -> Matrix:
        return self._model.matrix(gradient / (2 - self._model.is_variance))  # a covariance stands twice in the matrix

    def room(self, theta: Vector, sizes: Vector) -> Matrix:
        factor = root(self.slack(theta))[0]
        return np.array([(factor @ unit @ factor.T)[self._model.elements] for unit in self.slopes])
