"""The Laplace approximation to the likelihood of one trait, and its gradient.

With H = Z′WZ + G⁻¹ at the mode û of the random effects, it is Σl - ½û′G⁻¹û - ½log|G| - ½log|H|. The weights in H move
with the mode, which the gradient allows for through c = h∘w′, where hᵢ = zᵢ′H⁻¹zᵢ, and d = c - WZH⁻¹Z′c:

    by a variance    ½[(s - d)′Vᵢs - tr(V⁻¹Vᵢ)]
    by β             X′(s - d/2)
    by a threshold   Σ∂l/∂t - ½h′∂w/∂t - ½(ZH⁻¹Z′c)′∂s/∂t

The traces and h come from the selected inverse, or else from simulated records.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from mme.arrays import Matrix, Vector
from mme.equations.selection import equations_like
from mme.equations.system import Equations
from mme.families.mode import Mode, Newton, penalty
from mme.families.records import Expansion, Records
from mme.runtime.journal import stage
from mme.variance import exact
from mme.variance.bounds import lifted
from mme.variance.forms import directions, quadratic_forms
from mme.variance.stochastic import Probes, signs, simulated_parts

_PCG_TOLERANCE = 1e-5  # at most: the gradient adds up the errors of all the random effects
_FORESEEABLE = 1.0  # the largest change of η that is taken from its derivative
_PCG_STEP = 1e-3  # a last step of Newton's, which leaves an error of its square


@dataclass(frozen=True)
class Point:
    """The likelihood at one value of all the parameters: θ, then β̃, then the free thresholds."""

    values: Vector
    loglik: float | None  # with the ties; None if the gradient is stochastic
    gradient: Vector
    traces: Vector
    leverages: Vector  # h
    mode: Mode


class Laplace:
    def __init__(self, equations: Equations, records: Records, free: slice) -> None:
        self.equations = equations
        self.records = records
        self.free = free
        self.parameters = equations.parameters
        self.marginal = equations_like(equations, equations.design.without_fixed())
        if self.marginal.iterative and equations.iterative:
            self.marginal.iterative.tolerance = min(equations.iterative.tolerance, _PCG_TOLERANCE)
        self.probes: Probes | None = None
        self._newton = Newton(self.marginal, records)

        count, rank = len(self.parameters), equations.layout.basis.rank
        self.theta = slice(0, count)
        self.beta = slice(count, count + rank)
        self.thresholds = slice(count + rank, count + rank + free.stop - free.start)

    def all_thresholds(self, values: Vector) -> Vector:
        return np.concatenate([np.zeros(self.free.start), values[self.thresholds]])

    def mode(self, values: Vector, theta: Vector, near: Expansion, guess: Matrix | None, tolerance: float) -> Mode:
        """Find the mode of the random effects, from that of other parameters nearby."""
        known = self.equations.layout.fixed_times(values[self.beta])
        thresholds = self.all_thresholds(values)
        if not np.array_equal(thresholds, near.thresholds):
            near = self.records.expand(near.means, thresholds)
        if self.marginal.direct:
            return self._newton.find(theta, near, tolerance, known)
        mode = self._newton.find(theta, near, max(tolerance, _PCG_STEP), known, guess)
        return self._newton.refreshed(mode, theta, known)

    def mean_changes(self, point: Point, changes: Matrix) -> Matrix:
        """Return how η at the mode follows each column of changes of the parameters, to first order.

        That saves a round of Newton's method, and so a factorisation. On pcg it would cost as much as it saves.
        """
        working, expansion = point.mode.working, point.mode.last_expansion
        if not working.direct:
            return np.zeros((len(expansion.means), changes.shape[1]))
        working.set(working.theta)
        moves = directions(working.design, point.mode.effects.weighted_residuals[:, None], working.theta)[:, 0]
        moves = moves @ changes[self.theta]
        for column, change in enumerate(changes.T):
            moves[:, column] += self.equations.layout.fixed_times(change[self.beta])
        slopes = -expansion.weight[:, None] * moves
        if expansion.intervals:
            slopes += expansion.intervals.slope_changes(self.records.counts)[:, self.free] @ changes[self.thresholds]
        return moves + working.layout.times(working.solver.solve(working.layout.transposed_times(slopes)))

    def after(self, point: Point, values: Vector, tolerance: float, mean_change: Vector | None = None) -> Point:
        """Evaluate the likelihood at other values, starting from a point and from how its η is likely to change."""
        near = point.mode.expansion
        if mean_change is not None and 0 < np.abs(mean_change).max(initial=0) < _FORESEEABLE:
            near = self.records.expand(near.means + mean_change, self.all_thresholds(values))
        return self.at(values, near, point.mode.effects.unknowns, tolerance)

    def refitted(self, point: Point, theta: Vector, leverage_scale: float) -> tuple[Vector, Expansion, Matrix]:
        """Return the values to try at a distant θ, with a start and a guess for their mode.

        β̃ solves the working equations there with the slope s - c/2, as it does at the maximum.
        """
        expansion = point.mode.expansion
        assert expansion.weight_slope is not None
        slope = expansion.slope - leverage_scale * point.leverages * expansion.weight_slope / 2
        working = Newton(self.equations, self.records).working(
            replace(expansion, slope=slope), lifted(self.parameters, theta)
        )
        guess = np.vstack([point.values[self.beta, None], point.mode.effects.unknowns])
        solution = working.solver.solve(working.right_hand_side(working.y), guess, _PCG_TOLERANCE)
        values = point.values.copy()
        values[self.theta], values[self.beta] = theta, solution[working.layout.fixed, 0]
        return values, expansion, solution[working.layout.fixed.stop :]

    def at(self, values: Vector, near: Expansion, guess: Matrix | None, tolerance: float) -> Point:
        mode = self.mode(values, lifted(self.parameters, values[self.theta]), near, guess, tolerance)
        if self.probes:
            traces, leverages = (of_probes.mean(axis=1) for of_probes in self._by_probe(mode.working))
        else:
            traces, leverages = _exact_traces(mode.working)
        gradient = self._gradients(mode, traces[:, None], leverages[:, None])[:, 0]
        loglik = None
        if not self.probes:
            loglik = self.loglik(mode, leverages) + mode.expansion.ties
        return Point(values, loglik, gradient, traces, leverages, mode)

    def loglik(self, mode: Mode, leverages: Vector) -> float:
        """Return the approximation at a mode whose equations are factored."""
        working = mode.working
        logdet = working.logdet()
        assert logdet is not None
        logdet -= working.design.residual.logdet(working.residuals)
        # That determinant has the weights of the last round, and c is its slope.
        before = mode.last_expansion
        assert before.weight_slope is not None
        logdet += float((leverages * before.weight_slope) @ (mode.expansion.means - before.means))
        return mode.expansion.loglik + self.records.constant - (penalty(working, mode.effects) + logdet) / 2

    def gradients_by_probe(self, point: Point) -> Matrix:
        """Return the gradient that each probe alone gives."""
        working = point.mode.working
        working.set(working.theta)
        return self._gradients(point.mode, *self._by_probe(working))

    def _gradients(self, mode: Mode, traces: Matrix, leverages: Matrix) -> Matrix:
        """Return a gradient for each column of traces and of h."""
        working, expansion, records = mode.working, mode.last_expansion, self.records
        assert expansion.weight_slope is not None
        slope = mode.effects.weighted_residuals[:, None]
        c = leverages * expansion.weight_slope[:, None]
        shift = working.layout.times(working.solver.solve(working.layout.transposed_times(c), accuracy=_PCG_TOLERANCE))
        d = c - expansion.weight[:, None] * shift

        gradients = np.empty((self.thresholds.stop, c.shape[1]))
        slopes = np.repeat(slope, c.shape[1], axis=1)
        gradients[self.theta] = (quadratic_forms(working.design, slopes - d, slopes, working.theta) - traces) / 2
        gradients[self.theta][self.parameters.is_residual] = 0
        gradients[self.beta] = np.array([self.equations.layout.fixed_sums(column) for column in (slope - d / 2).T]).T
        if expansion.intervals and mode.expansion.intervals:
            of_records = mode.expansion.intervals.gradient(records.counts)
            for column, (h, moved) in enumerate(zip(leverages.T, shift.T, strict=True)):
                of_weights = expansion.intervals.weight_changes(records.counts * h)
                of_mode = expansion.intervals.slope_sums(records.counts * moved)
                gradients[self.thresholds, column] = (of_records - (of_weights + of_mode) / 2)[self.free]
        return gradients

    def _by_probe(self, working: Equations) -> tuple[Matrix, Matrix]:
        """Return each probe's traces and h. Its random effects less their predictions have the covariance H⁻¹."""
        assert self.probes
        design, traces, leverages = working.design, [], []
        with stage("traces"):
            for batch, draws in enumerate(signs(design, self.probes.seed, self.probes.count)):
                responses, effects = simulated_parts(design, working.theta, draws)
                projected, solutions = self.probes.project(working, batch, responses)
                traces.append(quadratic_forms(design, projected, theta=working.theta))
                leverages.append(working.layout.times(np.vstack(effects) - solutions) ** 2)
        return np.hstack(traces), np.hstack(leverages)


def _exact_traces(working: Equations) -> tuple[Vector, Vector]:
    """Return tr(V⁻¹Vᵢ) and h."""
    solver, records = working.direct, len(working.design.y)
    assert solver
    if not working.design.terms:
        return np.full(1, records / working.theta[0]), np.zeros(records)
    with stage("traces"):
        return exact.traces(working), solver.sandwich(solver.w, sp.eye_array(records, format="csr"))
