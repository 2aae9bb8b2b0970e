"""The equations at given variances, on any solver. One solve applies Q = V⁻¹ - V⁻¹X(X'V⁻¹X)⁻X'V⁻¹."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.direct.latent import LatentSolver
from mme.equations.direct.low_rank import LowRankSolver
from mme.equations.direct.solver import DirectSolver
from mme.equations.iterative.latent import LatentIterativeSolver
from mme.equations.iterative.solver import IterativeSolver
from mme.equations.layout import Layout
from mme.equations.solver import FINE, Solver
from mme.model.correlations import design_at
from mme.model.residual import Residual
from mme.model.small_matrices import root
from mme.mpi import collectives


@dataclass
class _InSolver:
    """The variances and the weights that a solver is at. All the equations that share the solver share this."""

    theta: Vector = field(default_factory=lambda: np.empty(0))
    residual: Residual | None = None  # None while the solver is on its way, and after it has failed

    def holds(self, theta: Vector, residual: Residual) -> bool:
        return self.residual is residual and np.array_equal(self.theta, theta)


class Equations:
    def __init__(self, layout: Layout, solver: Solver, in_solver: _InSolver | None = None) -> None:
        self._in_solver = in_solver or _InSolver()
        self.layout, self.solver, self.design = layout, solver, layout.design
        self.parameters = self.design.parameters
        self.means = layout.basis.means(self.design)
        self.theta: Vector = np.empty(0)
        self.guess: Matrix | None = None  # where an iterative solver starts
        self._solution: Matrix | None = None

    @property
    def y(self) -> Matrix:
        """The observations less their traits' means, as one column."""
        return (self.design.y - (self.means if len(self.means) == 1 else self.means[self.design.trait]))[:, None]

    @property
    def direct(self) -> DirectSolver | LowRankSolver | LatentSolver | None:
        """The solver, if it has a log-determinant and a selected inverse."""
        return self.solver if isinstance(self.solver, DirectSolver | LowRankSolver | LatentSolver) else None

    @property
    def latent(self) -> LatentSolver | None:
        """The solver, if it is the direct one of covariance structures, which finds its own traces."""
        return self.solver if isinstance(self.solver, LatentSolver) else None

    @property
    def iterative(self) -> IterativeSolver | None:
        return self.solver if isinstance(self.solver, IterativeSolver) else None

    @property
    def converged(self) -> bool:
        """Whether every solve of this run has converged, those of the model's variants too."""
        return self.iterative is None or self.iterative.converged

    def restart(self, tolerance: float | None, many_solves: bool) -> None:
        """Forget the last run, so that this one's result does not depend on it."""
        assert self.iterative
        self.iterative.reset(tolerance, many_solves)
        self.theta, self.guess = np.empty(0), None

    def set(self, theta: Vector) -> None:
        """Move to these variances. `design` then has any grid at their correlations, which `layout` has not."""
        if np.array_equal(theta, self.theta) and self._in_solver.holds(theta, self.design.residual):
            return
        self.theta = np.empty(0)  # in case the solver fails
        self._in_solver.residual = None
        self._solution = None
        self.design = design_at(self.design, theta)
        if isinstance(self.solver, LatentSolver | LatentIterativeSolver):
            self.solver.move(self.design, theta)
        matrices, count = self.parameters.matrices(theta), len(self.design.terms)
        self.covariances, self.residuals = matrices[:count], matrices[count:]
        self.precision = self.design.residual.precision(self.residuals)
        self.solver.update(self.covariances, self.precision)
        self.theta = self._in_solver.theta = theta.copy()
        self._in_solver.residual = self.design.residual

    def reweighted(self, y: Vector, weights: Vector | Matrix | None) -> "Equations":
        """Return the equations of the same records with other observations, and a weight for each record or trait.

        They keep the basis, the order and the symbolic factor, and share the solver: only one of the two can be at
        its variances at a time, and `set` sees to that.
        """
        design = replace(self.design, y=y, residual=self.design.residual.reweighted(weights))
        other = Equations(Layout(design, self.layout.basis), self.solver, self._in_solver)
        other.guess = self.guess
        return other

    def right_hand_side(self, responses: Matrix) -> Matrix:
        return self.layout.transposed_times(self.precision @ responses)

    def project(
        self, responses: Matrix, guess: Matrix | None = None, accuracy: float | None = FINE
    ) -> tuple[Matrix, Matrix]:
        """Return Q·responses = R⁻¹(responses - W·solutions), and the solutions."""
        solutions = self.solver.solve(self.right_hand_side(responses), guess, accuracy)
        return self.precision @ (responses - self.layout.times(solutions)), solutions

    @property
    def solution(self) -> Matrix:
        """β̃ and u, as one column."""
        if self._solution is None:
            self._solution = self.solver.solve(self.right_hand_side(self.y), self.guess, None)
            self.guess = self._solution
        return self._solution

    def with_responses(self, responses: Matrix) -> "list[Equations]":
        """Return these equations, at their present variances, solved for each column of observations."""
        others = []
        for y in responses.T:
            other = copy.copy(self)
            other.design = self.design.with_y(np.ascontiguousarray(y))
            other.means = self.layout.basis.means(other.design)
            others.append(other)
        solutions = self.solver.solve(self.right_hand_side(np.hstack([other.y for other in others])), None, None)
        for other, solution in zip(others, solutions.T, strict=True):
            other._solution = solution.copy()[:, None]
        return others

    @property
    def projected(self) -> Matrix:
        """Qy, as one column."""
        return self.precision @ (self.y - self.layout.times(self.solution))

    def gram(self, responses: Matrix, solutions: Matrix | None = None, accuracy: float | None = FINE) -> Matrix:
        """Return responses'·Q·responses, as e'R⁻¹e + u'G⁻¹u: positive, and off by the square of a solve's error."""
        if solutions is None:
            solutions = self.solver.solve(self.right_hand_side(responses), accuracy=accuracy)
        errors = responses - self.layout.times(solutions)
        total = errors.T @ (self.precision @ errors)
        for term, rows, covariance in zip(self.design.terms, self.layout.slices, self.covariances, strict=True):
            if not term.structure.has_cheap_inverse:  # G⁻¹u = Z'R⁻¹e
                total += solutions[rows].T @ (term.z.T @ (self.precision @ errors))
                continue
            whitened = term.slot_times(root(covariance)[1], solutions[rows])
            total += whitened.T @ term.level_solve(whitened)
        return collectives.total(total + total.T) / 2

    def sum_of_squares(self) -> float:
        """Return y'Qy."""
        return float(self.gram(self.y, self.solution)[0, 0])

    def logdet(self) -> float | None:
        """Return log|V| + log|X'V⁻¹X|, if the solver can."""
        if not self.direct:
            return None
        structures = sum(term.width * term.structure.logdet for term in self.design.terms)
        return self.direct.logdet + self.layout.basis.logdet + structures + self.design.residual.logdet(self.residuals)

    def loglik(self) -> float | None:
        """Return the restricted log-likelihood, as lme4 defines it."""
        logdet = self.logdet()
        if logdet is None:
            return None
        return -(self.layout.degrees_of_freedom * float(np.log(2 * np.pi)) + logdet + self.sum_of_squares()) / 2
