"""REML, ML and iterative MINQUE: θ ← θ + H⁻¹(q - t), kept inside the parameter space.

H is the average information for `reml` and S for `iminque`. The fixed point, q = t, is the same, so
where S would take large factorisations `iminque` also steers by the average information. ML has V⁻¹ for Q in t.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from mme.arrays import Mask, Matrix, Vector
from mme.equations.system import Equations
from mme.errors import listing
from mme.model.small_matrices import deviations
from mme.runtime.journal import note, progress, stage
from mme.variance import exact
from mme.variance.boundary import idle_correlations, noted_boundary
from mme.variance.bounds import feasible, lifted, lower_bounds
from mme.variance.estimate import Estimate
from mme.variance.monte_carlo import monte_carlo_covariance, probes_needed
from mme.variance.restrictions import Restrictions, restricted_inverse
from mme.variance.scores import Point, point_at, profiled, sizes_at
from mme.variance.separable import Unidentified
from mme.variance.steps import Step, bounded_step
from mme.variance.stochastic import Probes

_TOLERANCE = 1e-6  # of a component plus its standard error
_SCORING_STEPS = 15
_NOISE = 1e-7  # of a log-likelihood
_COSTLY = 2e8  # flops
_RETREAT = 0.4  # the share that is kept of a step that went too far


@dataclass(frozen=True)
class State:
    """All that an iteration needs to go on."""

    theta: Vector
    iteration: int = 0
    probes: int | None = None


@dataclass(frozen=True)
class Settings:
    method: str
    scoring: bool  # steer by S, and take the standard errors from it
    restrictions: Restrictions
    marginal: Equations  # whose determinant and traces count: the model's own, or for ML those without X
    probes: Probes | None  # None for exact traces
    add_probes: bool  # until the Monte Carlo error is small enough
    max_iterations: int
    checkpoint: Callable[[State], None] | None = None


@dataclass(frozen=True)
class Round:
    """A point that was accepted, and the step planned from it."""

    point: Point
    step: Step
    at_edge: Mask  # the matrices whose lower bound in this step was the edge of the parameter space
    covariance: Matrix  # of the estimates, were they to end here

    @property
    def was_cut_short(self) -> bool:
        """Whether the step met a bound that is not the edge."""
        return bool((self.step.bound & ~self.at_edge).any())


def iterate(equations: Equations, start: State, settings: Settings) -> Estimate:
    """Maximise the likelihood, from a start or from where an earlier run stopped."""
    iteration = Iteration(equations, start, settings)
    iteration.refuse_unidentified()
    while not iteration.converged and iteration.count < start.iteration + settings.max_iterations:
        iteration.advance()
    return iteration.result()


class Iteration:
    def __init__(self, equations: Equations, start: State, settings: Settings) -> None:
        self.equations = equations
        self.parameters = equations.parameters
        self.settings = settings
        self.theta = feasible(self.parameters, start.theta, settings.restrictions)
        self.count = start.iteration
        self.converged = False
        self.history: list[dict[str, object]] = []
        self.last: Round | None = None
        self.comparable: Point | None = None  # the last round's point, unless the probes have changed since
        self.gain = np.inf  # the rise in log-likelihood that the last step promised
        self.correction: Matrix = np.zeros((len(self.theta), len(self.theta)))  # observed information less H
        self.monte_carlo: Matrix | None = None

    @property
    def _is_costly(self) -> bool:
        """Whether each θ takes a large factorisation."""
        return self.equations.direct is not None and self.equations.direct.flops >= _COSTLY

    @property
    def _bounds_met(self) -> Mask:
        """Which matrices the last step took to their lower bounds."""
        return np.zeros(len(self.parameters.blocks), bool) if self.last is None else self.last.step.bound

    def refuse_unidentified(self) -> None:
        self.equations.set(lifted(self.parameters, self.theta))
        with stage("estimate"):
            Unidentified.of(self.equations).within(self.settings.restrictions).refuse(self.parameters.names)

    def advance(self) -> None:
        """Evaluate θ, and then step on from it or go part of the way back."""
        self.count += 1
        with stage("estimate"):
            point = self._evaluate()
            if point is None:
                self._retreat()
                return
            planned = self._plan(point)
        self._report(point)
        self._test_convergence(planned)
        self.last = planned
        self.comparable = point
        if self.converged and self.settings.probes:
            self._check_probes(planned, self.settings.probes)
        self._move(planned.step)

    def _evaluate(self) -> Point | None:
        """Return the derivatives at θ, or None if the step to θ went too far."""
        equations, settings, before = self.equations, self.settings, self.comparable
        equations.set(lifted(self.parameters, self.theta))
        settings.marginal.set(equations.theta)
        profile = profiled(equations, settings.marginal, settings.restrictions.hold_at_any_scale(self.parameters))
        if before is not None and self.gain > _NOISE and _fell(before, profile.loglik, settings.probes):
            return None
        # Scoring by S is slow where the model is far from the data. The average information then takes over.
        wants_s = (
            settings.scoring and len(self.history) < _SCORING_STEPS and (bool(settings.probes) or not self._is_costly)
        )
        point = point_at(
            equations,
            settings.marginal,
            settings.probes,
            self.theta,
            profile,
            wants_s,
            self.last.point if self.last else None,
        )
        if before is not None and point.loglik is None and _overshot(before, point):
            return None
        return point

    def _retreat(self) -> None:
        assert self.comparable is not None
        origin = self.comparable.theta
        self.theta = origin + _RETREAT * (self.theta - origin)
        self.gain *= _RETREAT
        self.correction = np.zeros_like(self.correction)

    def _plan(self, point: Point) -> Round:
        """Find the best step from a point that the bounds and the restrictions allow."""
        parameters, restrictions = self.parameters, self.settings.restrictions
        if self.last is None or self.comparable is None:
            self.correction = np.zeros_like(self.correction)
        else:
            self.correction = secant(self.correction, self.comparable, point, self.last.step.normals)
        lower, at_edge = lower_bounds(parameters, point.theta, point.t, self._bounds_met)
        curvature = point.information + self.correction
        step = bounded_step(parameters, point.theta, point.gradient, curvature, lower, restrictions)
        return Round(point, step, at_edge, self._covariance(point.information, step))

    def _covariance(self, information: Matrix, step: Step) -> Matrix:
        """Return the covariance of estimates that are held by the restrictions and by the bounds that a step met."""
        return 2 * restricted_inverse(information, np.vstack([self.settings.restrictions.matrix, step.normals]))

    def _report(self, point: Point) -> None:
        self.history.append({"loglik": point.loglik, "variances": point.theta.tolist()})
        values = (f"{name} {value:.6g}" for name, value in zip(self.parameters.names, point.theta, strict=True))
        line = f"Iteration {self.count}: {listing(values, 4)}"
        if point.loglik is not None:
            line += f", log-likelihood {point.loglik:.3f}"
        progress(line)

    def _test_convergence(self, planned: Round) -> None:
        change = planned.step.theta - self.theta
        previous_gain = self.gain
        self.gain = float(change @ planned.point.information @ change / 4)
        if self.settings.probes:
            # A stochastic t leaves an error of its own, beside which a solver's tolerance need not be fine.
            settled = self.gain < (1e-7 if self.equations.direct else 1e-3)
        else:
            is_rounding_error = self.gain < 1e-14 or previous_gain / 2 < self.gain < 1e-8  # it has stopped shrinking
            settled = is_rounding_error or (self.gain < 1e-7 and self._is_negligible(change, planned.covariance))
        self.converged = settled and not planned.was_cut_short

    def _is_negligible(self, change: Vector, covariance: Matrix) -> bool:
        errors = np.sqrt(np.abs(np.diag(covariance)))
        return bool((np.abs(change) <= _TOLERANCE * (sizes_at(self.parameters, self.theta) + errors)).all())

    def _check_probes(self, planned: Round, probes: Probes) -> None:
        """Measure the Monte Carlo error, and go on with more probes if it is too large."""
        settings, normals = self.settings, planned.step.normals
        with stage("estimate"):
            # The probes can change a singular matrix's rank, so only single variances at zero count as held.
            zero_variances = normals[np.count_nonzero(normals, axis=1) == 1]
            held = np.vstack([settings.restrictions.matrix, zero_variances])
            self.monte_carlo = monte_carlo_covariance(self.equations, settings.marginal, probes, planned.point, held)
        needed = probes_needed(probes.count, self.monte_carlo, planned.covariance)
        if settings.add_probes and needed > probes.count:
            probes.count = needed
            self.comparable = None
            self.converged = False

    def _move(self, step: Step) -> None:
        """Take the step. The last, tiny one is left out only where it would cost a large factorisation."""
        settings = self.settings
        if not self.converged or step.bound.any() or not self._is_costly:
            self.theta = step.theta
        if settings.checkpoint and not self.converged:
            settings.checkpoint(State(self.theta, self.count, settings.probes.count if settings.probes else None))

    def result(self) -> Estimate:
        settings, last = self.settings, self.last
        assert last is not None
        theta, covariance = self.theta, last.covariance
        if not self.converged:
            theta = last.point.theta
            note(
                f"{settings.method} did not converge in {self.count} iterations. The results are those of the last one."
            )
        elif settings.scoring and not last.point.is_expected and not settings.probes:
            covariance = self._expected_covariance(last)
        is_idle = idle_correlations(self.parameters, last.step.theta, settings.restrictions)
        return Estimate(
            method=settings.method,
            theta=np.where(is_idle, 0, theta) if self.converged else theta,
            covariance=covariance,
            boundary=noted_boundary(self.parameters, last.step, last.at_edge, settings.restrictions),
            traces="stochastic" if settings.probes else "exact",
            monte_carlo=self.monte_carlo if self.converged else None,
            converged=self.converged,
            iterations=self.count,
            details=self._details(theta),
        )

    def _expected_covariance(self, last: Round) -> Matrix:
        """Return 2S⁻¹, if that is affordable, where the last round steered by average information."""
        is_zero = last.step.bound & np.array([len(block) == 1 for block in self.parameters.blocks])
        self.equations.set(lifted(self.parameters, self.theta))
        if not exact.affordable(self.equations, is_zero):
            return last.covariance
        with stage("estimate"):
            s, _ = exact.expected_information(self.equations, is_zero, one_sided=self._is_costly)
        return self._covariance(s, last.step)

    def _details(self, theta: Vector) -> dict[str, object]:
        marginal, probes = self.settings.marginal, self.settings.probes
        details: dict[str, object] = {"history": self.history}
        if marginal is not self.equations:  # the equations alone would give the restricted log-likelihood
            self.equations.set(theta)
            marginal.set(theta)
            details["loglik"] = profiled(self.equations, marginal, free_scale=False).loglik
        if probes:
            details |= {"probes": probes.count, "seed": probes.seed}
        return details


def _fell(before: Point, loglik: float | None, probes: Probes | None) -> bool:
    """Tell whether a step lowered the likelihood. Stochastic traces lead a little below its maximum."""
    if before.loglik is None or loglik is None:
        return False
    allowance = 0.5 + 2 * len(before.theta) / probes.count if probes else _NOISE
    return loglik < before.loglik - allowance


def _overshot(before: Point, after: Point) -> bool:
    """Tell the same without a likelihood: from its slopes at both ends, and from how far the variances grew."""
    step = after.theta - before.theta
    slope_before = before.gradient @ step
    if slope_before <= 1:
        return False
    flattening = float(step @ after.information @ step / (step @ before.information @ step))
    return bool(after.gradient @ step < -0.3 * slope_before * min(1.0, flattening) ** 0.5)


def secant(correction: Matrix, before: Point, after: Point, normals: Matrix) -> Matrix:
    """Learn the observed information less H from the last step, which makes convergence superlinear.

    `normals` are those of the bounds that the step met.
    """
    step = after.theta - before.theta
    predicted_fall = (before.information + after.information) / 2 @ step  # of the gradient
    squared_length = step @ predicted_fall
    if squared_length <= 1e-14:  # too short to learn from
        return correction
    if squared_length >= 8:  # too long for what was learnt to hold
        return np.zeros_like(correction)
    misfit = before.gradient - after.gradient - predicted_fall - correction @ step
    update = np.outer(misfit - predicted_fall * (misfit @ step) / (2 * squared_length), predicted_fall) / squared_length
    correction = correction + update + update.T
    if len(normals):
        # Across a bound the likelihood need not be concave. Making it so below would stiffen every direction, and
        # the steps along the bound would shrink to a crawl. So only what holds along the bound is kept.
        along = restricted_inverse(after.information, normals) @ after.information
        correction = along.T @ correction @ along
    # H plus the correction must stay positive definite.
    scale = deviations(after.information)
    unit = np.outer(scale, scale)
    metric = after.information / unit
    ratios, vectors = eigh(correction / unit, metric)
    return metric @ vectors * np.clip(ratios, -0.9, 1e3) @ vectors.T @ metric * unit
