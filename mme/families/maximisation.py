"""Maximising the Laplace likelihood over the variances, the fixed effects and the thresholds, by quasi-Newton steps."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.errors import listing
from mme.families.curvature import MeasuredCovariance, SecantCovariance, WorkingCovariance, measured_covariance
from mme.families.laplace import Laplace, Point
from mme.families.mode import Mode
from mme.model.small_matrices import deviations
from mme.mpi import collectives
from mme.runtime.journal import note, progress
from mme.variance.boundary import noted_boundary
from mme.variance.bounds import lower_bounds
from mme.variance.estimate import Estimate, admissible
from mme.variance.methods import Task
from mme.variance.monte_carlo import probes_needed
from mme.variance.steps import Step, bounded_step

METHOD = "laplace"
FINEST, _LAST_STEP = 1e-9, 1e-4  # Newton's tolerances: for a gradient that is differenced, and for the mode alone
_RETREAT = 0.3  # the share that is kept of a step that went too far
_MOST_RETREATS = 8
_GROWTH = 5.0  # of the total variance, in one step
_LONGEST_STEP = 3.0  # in η
_RUNAWAY = 1e6  # a total variance on the scale of η that no data support
_NEAR, _FAR = 0.05, 0.4  # changes of θ, past which the curvature is made anew, and all that was learnt is dropped
_FEW_RECORDS = 20_000


@dataclass(frozen=True)
class Maximum:
    estimate: Estimate
    values: Vector  # of all the parameters
    mode: Mode  # of the random effects, there
    covariance: MeasuredCovariance


@dataclass(frozen=True)
class _Plan:
    """The step that is planned from a point."""

    change: Vector  # of all the parameters
    of_theta: Step
    at_edge: Mask  # the matrices whose lower bound in this step was the edge of the parameter space
    gain: float  # the rise in log-likelihood that it promises


class Maximisation:
    def __init__(self, laplace: Laplace, task: Task, theta: Vector, joint: Mode) -> None:
        """Start from θ, and from the joint mode of all the effects there."""
        self._laplace = laplace
        self._task = task
        self._parameters = laplace.parameters
        self._observations = laplace.equations.design.observations
        self._history: list[dict[str, object]] = []
        self._monte_carlo: Matrix | None = None
        unknowns, rank = joint.effects.unknowns, laplace.equations.layout.basis.rank
        values = np.concatenate([theta, unknowns[:rank, 0], joint.effects.thresholds[laplace.free]])
        self._point = laplace.at(values, joint.expansion, unknowns[rank:], 1e-2)
        self._covariance = SecantCovariance(WorkingCovariance(laplace, self._point))
        self._plan = self._planned(np.zeros(len(self._parameters.blocks), bool))
        self._report()

    def run(self) -> Maximum:
        laplace = self._laplace
        converged = self._climb()
        if laplace.marginal.direct and self._point.mode.last_step > FINEST:
            self._point = laplace.after(self._point, self._point.values, FINEST)
        progress("Standard errors")
        first = self._covariance.first = WorkingCovariance(laplace, self._point)
        held = np.vstack([self._task.restrictions.matrix, self._plan.of_theta.normals])
        covariance = measured_covariance(laplace, self._point, first, held)
        while converged and self._needs_more_probes(covariance):
            self._point = laplace.after(self._point, self._point.values, 0.0)
            self._plan = self._planned(self._plan.of_theta.bound)
            converged = self._climb()

        values = self._last_values(covariance) if converged else self._point.values
        near = self._point.mode
        mode = laplace.mode(values, values[laplace.theta], near.expansion, near.effects.unknowns, _LAST_STEP)
        return Maximum(self._estimate(values, mode, covariance, converged and mode.converged), values, mode, covariance)

    def _climb(self) -> bool:
        """Step until no more is to be gained, and tell whether that was reached."""
        # A last step by the exact Hessian follows, so that this need not be the last digit.
        negligible = 1e-9 if self._observations < _FEW_RECORDS else 1e-6
        if self._laplace.probes:
            negligible = 1e-3
        while True:
            plan = self._plan
            was_cut_short = (plan.of_theta.bound & ~plan.at_edge).any()
            if plan.gain < negligible and not was_cut_short:
                return True
            if len(self._history) >= self._task.options.max_iterations or self._total(self._point.values) > _RUNAWAY:
                return False
            following = self._following()
            if following is None:  # rounding hides any gain
                return plan.gain < 1e-4
            self._learn(following)
            self._point = following
            self._plan = self._planned(plan.of_theta.bound)
            self._report()

    def _planned(self, met_before: Mask) -> _Plan:
        """Find the best step that the bounds and the restrictions allow, with the other parameters following θ."""
        point, part = self._point, self._laplace.theta
        theta = point.values[part]
        products = self._covariance.times(np.column_stack([point.gradient, np.eye(len(point.values), len(theta))]))
        unbounded, with_theta = products[:, 0], products[:, 1:]
        information = np.linalg.inv((with_theta[part] + with_theta[part].T) / 2).astype(float)
        lower, at_edge = lower_bounds(self._parameters, theta, point.traces, met_before)
        gradient = information @ unbounded[part]
        step = bounded_step(self._parameters, theta, gradient, information, lower, self._task.restrictions)
        change = unbounded + with_theta @ (information @ (step.theta - theta - unbounded[part]))
        change[part] = np.where(self._parameters.is_residual, 0, step.theta - theta)
        return _Plan(change, step, at_edge, abs(float(point.gradient @ change)) / 2)

    def _distance(self, theta: Vector) -> float:
        """Return the largest change from the present θ to this one, as a share of the parameter's size and error."""
        present = self._point.values[self._laplace.theta]
        sizes = np.maximum(np.abs(present), np.abs(theta)) + deviations(self._covariance.first.of_theta)
        return float(np.max(np.abs(theta - present) / sizes))

    def _random_variance(self, values: Vector) -> float:
        total, residual = self._parameters.trait_variances(values[self._laplace.theta])
        return float(total[0] - residual[0])

    def _total(self, values: Vector) -> float:
        return float(self._parameters.trait_variances(values[self._laplace.theta])[0][0])

    def _following(self) -> Point | None:
        """Return the end of the planned step, or of as much of it as gains."""
        laplace, point, change = self._laplace, self._point, self._plan.change
        # The gradient need only be exact beside what is still to be gained.
        tolerance = float(np.clip(0.03 * np.sqrt(self._plan.gain / self._observations), FINEST, 1e-2))
        share = self._safe_share()
        theta = (point.values + share * change)[laplace.theta]
        if self._distance(theta) > _FAR:
            # h is nearly proportional to small variances, and nearly free of large ones.
            ratio = min(self._random_variance(theta) / max(self._random_variance(point.values), 1e-300), 1)
            trial = laplace.at(*laplace.refitted(point, theta, ratio**0.5), tolerance)
            if trial.mode.converged and self._gains(trial):
                return trial
            share *= _RETREAT
        mean_change = laplace.mean_changes(point, change[:, None])[:, 0]
        for _ in range(_MOST_RETREATS):
            values = point.values + share * change
            if (np.diff(laplace.all_thresholds(values)) > 0).all():
                trial = laplace.after(point, values, tolerance, share * mean_change)
                if trial.mode.converged and self._gains(trial):
                    return trial
            share *= _RETREAT
        return None

    def _safe_share(self) -> float:
        """Return how much of the planned step stays where the quadratic may hold."""
        laplace, values, change = self._laplace, self._point.values, self._plan.change
        total = self._total(values)
        growth = (self._total(values + change) - total) / (_GROWTH * total)
        moves = np.abs(laplace.equations.layout.fixed_times(change[laplace.beta])) * laplace.records.is_informative
        return 1 / max(1.0, growth, collectives.largest(float(moves.max(initial=0))) / _LONGEST_STEP)

    def _gains(self, trial: Point) -> bool:
        point = self._point
        if point.loglik is None or trial.loglik is None:  # then the slopes at both ends must tell
            step = trial.values - point.values
            rise = float(point.gradient @ step)
            return rise < 0.1 or bool(trial.gradient @ step > -rise)
        unfinished = self._observations * (point.mode.last_step**2 + trial.mode.last_step**2)
        return trial.loglik >= point.loglik - unfinished - 1e-8 - 1e-12 * abs(point.loglik)

    def _learn(self, following: Point) -> None:
        """Bring the curvature up to date. What was learnt far away would mislead."""
        moved = self._distance(following.values[self._laplace.theta])
        if moved > _NEAR:
            self._covariance.first = WorkingCovariance(self._laplace, following)
        if moved > _FAR:
            self._covariance.forget()
        else:
            self._covariance.learn(self._point, following, 1e-3 if self._laplace.marginal.iterative else 0.0)

    def _report(self) -> None:
        point = self._point
        theta = point.values[self._laplace.theta]
        self._history.append({"loglik": point.loglik, "variances": theta.tolist()})
        estimated = compress(zip(self._parameters.names, theta, strict=True), ~self._parameters.is_residual)
        parts = [listing((f"{name} {value:.6g}" for name, value in estimated), 4)]
        if point.loglik is not None:
            parts.append(f"log-likelihood {point.loglik:.3f}")
        progress(f"Iteration {len(self._history)}: {', '.join(part for part in parts if part)}")

    def _needs_more_probes(self, covariance: MeasuredCovariance) -> bool:
        """Measure the Monte Carlo error of any probes, and add to them if it is too large."""
        laplace, probes = self._laplace, self._laplace.probes
        if probes is None:
            return False
        estimates = covariance.added_times(laplace.gradients_by_probe(self._point))[laplace.theta]
        self._monte_carlo = np.atleast_2d(np.cov(estimates)) / probes.count
        needed = probes_needed(probes.count, self._monte_carlo, covariance.block(laplace.theta))
        if self._task.options.probes or needed <= probes.count:
            return False
        probes.count = needed
        return True

    def _last_values(self, covariance: MeasuredCovariance) -> Vector:
        """Take one more step: by the measured Hessian, unless a bound is met."""
        laplace, point, plan = self._laplace, self._point, self._plan
        if plan.of_theta.bound.any() or laplace.probes:
            values = point.values + plan.change
        else:
            gradient = point.gradient[:, None]
            change = covariance.added_times(gradient) + self._covariance.first.of_fixed_times(gradient)
            values = point.values + change[:, 0]
        theta = admissible(self._parameters, values[laplace.theta])[0]
        values[laplace.theta] = np.where(self._parameters.is_residual, point.values[laplace.theta], theta)
        return values

    def _estimate(self, values: Vector, mode: Mode, covariance: MeasuredCovariance, converged: bool) -> Estimate:
        laplace, probes = self._laplace, self._laplace.probes
        iterations = len(self._history)
        if not converged and self._total(values) > _RUNAWAY:
            note("The Laplace likelihood keeps rising as the variances grow, so they have no estimate.")
        elif not converged:
            note(f"Laplace did not converge in {iterations} iterations. The results are those of the last one.")
        at_edge = self._plan.at_edge & converged
        boundary = noted_boundary(self._parameters, self._plan.of_theta, at_edge, self._task.restrictions)
        loglik = None if probes else laplace.loglik(mode, self._point.leverages)
        details: dict[str, object] = {"history": self._history, "loglik": loglik}
        if probes:
            details |= {"probes": probes.count, "seed": probes.seed}
        return Estimate(
            method=METHOD,
            theta=values[laplace.theta].copy(),
            covariance=covariance.block(laplace.theta),
            boundary=boundary,
            traces="stochastic" if probes else "exact",
            monte_carlo=self._monte_carlo if converged else None,
            converged=converged,
            iterations=iterations,
            details=details,
        )
