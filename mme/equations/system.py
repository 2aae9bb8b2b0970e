"""The equations at given variances, on any solver. One solve applies Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻X'V⁻¹."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from mme.equations.direct import DirectSolver
from mme.equations.layout import Layout
from mme.kernels import Matrix, Sparse, Vector
from mme.model.parameters import root


class Solver(Protocol):
    name: str

    def update(self, covariances: Sequence[Matrix], precision: Sparse) -> None:
        """Move to these G₀, one for each term, and this R⁻¹."""

    def solve(self, rhs: Matrix, guess: Matrix | None = None, rough: bool = False) -> Matrix:
        """Return C⁻¹ rhs. An iterative solver starts from `guess`, and stops early if `rough` will do."""


class Equations:
    def __init__(self, layout: Layout, solver: Solver) -> None:
        self.layout, self.solver, self.design = layout, solver, layout.design
        self.parameters = self.design.parameters
        self.means = layout.basis.means(self.design.y, self.design.trait)
        self.y = (self.design.y - self.means[self.design.trait])[:, None]
        self.theta: Vector = np.empty(0)
        self.guess: Matrix | None = None

    @property
    def direct(self) -> DirectSolver | None:
        """The solver, if it has a log-determinant and a selected inverse."""
        return self.solver if isinstance(self.solver, DirectSolver) else None

    def set(self, theta: Vector) -> None:
        if np.array_equal(theta, self.theta):
            return
        self.theta = np.empty(0)  # in case the solver fails
        self.__dict__.pop("_solved", None)
        matrices, count = self.parameters.matrices(theta), len(self.design.terms)
        self.covariances, self.residuals = matrices[:count], matrices[count:]
        self.precision = self.design.residual.precision(self.residuals)
        self.solver.update(self.covariances, self.precision)
        self.theta = theta.copy()

    def right_hand_side(self, responses: Matrix) -> Matrix:
        return self.layout.transposed_times(self.precision @ responses)

    def project(self, responses: Matrix, guess: Matrix | None = None, rough: bool = False) -> tuple[Matrix, Matrix]:
        """Return Q·responses = R⁻¹(responses - W·solutions), and the solutions."""
        solutions = self.solver.solve(self.right_hand_side(responses), guess, rough)
        return self.precision @ (responses - self.layout.times(solutions)), solutions

    @cached_property
    def _solved(self) -> tuple[Matrix, Matrix]:
        projected, self.guess = self.project(self.y, self.guess)
        return projected, self.guess

    @property
    def projected(self) -> Matrix:
        """Qy, as one column."""
        return self._solved[0]

    @property
    def solution(self) -> Matrix:
        """β̃ and u, as one column."""
        return self._solved[1]

    def gram(self, responses: Matrix, solutions: Matrix | None = None, rough: bool = False) -> Matrix:
        """Return responses'·Q·responses, as e'R⁻¹e + u'G⁻¹u: positive, and off by only the square of a solve's error."""
        if solutions is None:
            solutions = self.solver.solve(self.right_hand_side(responses), rough=rough)
        errors = responses - self.layout.times(solutions)
        total = errors.T @ (self.precision @ errors)
        for term, own, covariance in zip(self.design.terms, self.layout.slices, self.covariances, strict=True):
            whitened = term.slot_times(root(covariance)[1], solutions[own])
            total += whitened.T @ term.level_solve(whitened)
        return (total + total.T) / 2

    def sum_of_squares(self) -> float:
        """Return y'Qy."""
        return float(self.gram(self.y, self.solution)[0, 0])

    def logdet(self) -> float | None:
        """Return log|V| + log|X'V⁻¹X|, if the solver can."""
        if not self.direct:
            return None
        structures = sum(term.width * term.structure.logdet for term in self.design.terms)
        return self.direct.logdet + structures + self.design.residual.logdet(self.residuals)

    def loglik(self) -> float | None:
        """Return the restricted log-likelihood, as lme4 defines it."""
        if (logdet := self.logdet()) is None:
            return None
        return -(self.layout.degrees_of_freedom * float(np.log(2 * np.pi)) + logdet + self.sum_of_squares()) / 2
