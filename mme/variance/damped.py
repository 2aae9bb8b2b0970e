"""The iteration for covariances that are not linear in θ: Levenberg and Marquardt's damping of the usual steps.

The average information of loadings and correlations holds only close by, and is singular where a variance vanishes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mme.arrays import Mask, Matrix, Vector
from mme.equations.system import Equations
from mme.model.covariance import Parameters
from mme.variance.bounds import lifted, lower_bounds
from mme.variance.iteration import Iteration, Round, Settings, State, secant
from mme.variance.restrictions import Restrictions, restricted_inverse
from mme.variance.scores import Point
from mme.variance.separable import Unidentified
from mme.variance.steps import Step, bounded_step

# The damping is a share of the information's diagonal.
_FIRST_DAMPING, _LEAST_DAMPING, _SLIGHT_DAMPING = 1e-2, 1e-7, 1e-3
_PRIOR_INFORMATION = 10.0  # on a parameter of typical size 1, which is damped even if the data say nothing of it
_IDLE = 1e-4  # information on such a parameter, below which it has no standard error
_MOST_CHANGE = 4.0  # of the information on a parameter, in one step
_MANY_OBSERVATIONS = 20_000  # from which the products with the records make a round costly
_ENOUGH_WHEN_COSTLY = 1e-7  # of the log-likelihood, which leaves errors of under a thousandth of a standard error


def _explanation(parameters: Parameters, is_involved: Mask) -> str:
    """Return why a trial's parameters are unidentified, if a term over environments is among them."""
    over_environments = parameters.spread([bool(block.environments) for block in parameters.blocks])
    if not (is_involved & over_environments).any():
        return ""
    if (is_involved & parameters.is_residual).any():
        return (
            "With one record of a genotype in an environment, use rr(), or give relationships. If the records are "
            "means, give 1/s.e.² of each as --weights, with --restrict 'residual = 1'."
        )
    return (
        "Check that each environment has several genotypes, under the same names as in other environments, and that "
        "no fixed or other random term says the same. Environments that share none need relationships, or diag()."
    )


class DampedIteration(Iteration):
    def __init__(self, equations: Equations, start: State, settings: Settings, turning: Sequence[bool]) -> None:
        """`turning` tells which matrices have loadings that no restriction keeps from being rotated."""
        super().__init__(equations, start, settings)
        self._turning = turning
        self._damping = _FIRST_DAMPING
        self._steering: Point | None = None  # the last round's point, with the information that steps are planned by
        self._lower: list[Matrix] = []
        self._promised = np.inf  # the rise in log-likelihood, by the last step's quadratic model
        self._has_retreated = False  # since the last point that was accepted

    @property
    def _is_costly(self) -> bool:
        has_many_records = self.equations.design.observations >= _MANY_OBSERVATIONS
        return super()._is_costly or (has_many_records and self.equations.direct is not None)

    def is_within(self, gain: float) -> bool:
        """Tell whether the optimum seems to be no more than this much higher."""
        return self.converged or (self.gain < gain and self._damping <= _SLIGHT_DAMPING and not self._was_cut_short)

    @property
    def _was_cut_short(self) -> bool:
        return self.last is not None and self.last.was_cut_short

    def _rotations(self, theta: Vector) -> Matrix:
        """Return the changes of θ, a row each, that only rotate loadings."""
        rows = [
            np.pad(block.model.rotations(theta[part]), ((0, 0), (part.start, len(theta) - part.stop)))
            for block, part, turns in zip(self.parameters.blocks, self.parameters.slices, self._turning, strict=True)
            if turns
        ]
        rotations = np.vstack([np.empty((0, len(theta))), *rows])
        return rotations[rotations.any(axis=1)]

    def _sizes(self, theta: Vector) -> Vector:
        """Return each parameter's typical size, which does not vanish with its matrix."""
        parameters = self.parameters
        pairs = zip(parameters.matrices(theta), parameters.phenotypic_scales(theta), strict=True)
        return parameters.sizes([np.sqrt(np.diag(matrix) + 0.01 * scale**2) for matrix, scale in pairs])

    def refuse_unidentified(self) -> None:
        self.equations.set(lifted(self.parameters, self.theta))
        rows = np.vstack(
            [self.settings.restrictions.matrix, self._rotations(self.theta) / self._sizes(self.theta) ** 2]
        )
        unidentified = Unidentified.of(self.equations).within(Restrictions(rows, np.zeros(len(rows))))
        unidentified.refuse(self.parameters.names, explanation=_explanation(self.parameters, unidentified.is_involved))

    def _evaluate(self) -> Point | None:
        """The information is singular along rotations, so it gets there what it would have if they mattered."""
        point = super()._evaluate()
        if point is None:
            return None
        rotations = self._rotations(point.theta)
        weighted = rotations * np.diag(point.information)
        stiffness = weighted.T @ (weighted / (weighted * rotations).sum(axis=1, keepdims=True))
        return replace(point, information=point.information + stiffness)

    def _plan(self, point: Point) -> Round:
        parameters = self.parameters
        before = self._steering if self.comparable else None
        parts = zip(parameters.split(point.theta), parameters.slices, strict=True)
        second_order = block_diag(
            *(block.model.curvature(values, point.gradient[part]) for (block, values), part in parts)
        )
        floor = np.diag(_LEAST_DAMPING / self._sizes(point.theta) ** 2)
        self._steering = replace(point, information=point.information + second_order + floor)
        if before is not None:
            self._adapt(before, point)
        if before is None or self.last is None or not self._is_straight(before, self._steering, self.last.step):
            self.correction = np.zeros_like(self.correction)
        else:
            self.correction = secant(self.correction, before, self._steering, self.last.step.normals)
        self._lower, at_edge = lower_bounds(parameters, point.theta, point.t, self._bounds_met)
        step = self._step()
        return Round(point, step, at_edge, self._covariance_at(point, step))

    def _is_straight(self, before: Point, after: Point, step: Step) -> bool:
        """Tell whether a step can teach the curvature: it was little bent, and the information changed little."""
        changes = np.abs(np.log(np.diag(after.information) / np.diag(before.information)))
        return bool(changes.max() < np.log(_MOST_CHANGE)) and np.allclose(self.theta, step.theta, 0.01, 0)

    def _step(self) -> Step:
        point = self._steering
        assert point is not None
        curvature = point.information + self.correction
        scale = np.diag(point.information) + _PRIOR_INFORMATION / self._sizes(point.theta) ** 2
        damped = curvature + self._damping * np.diag(scale)
        step = bounded_step(
            self.parameters, point.theta, point.gradient, damped, self._lower, self.settings.restrictions
        )
        change = step.theta - point.theta
        self._promised = float(change @ (point.gradient - curvature @ change / 2) / 2)
        return step

    def _adapt(self, before: Point, after: Point) -> None:
        """Damp less after a step that kept its promise, and more after one that fell far short."""
        kept = 1.0
        if (
            before.loglik is not None
            and after.loglik is not None
            and self._promised > 1e-6
            and not self.settings.probes
        ):
            kept = (after.loglik - before.loglik) / self._promised
        if kept > 0.5:
            self._damping = max(self._damping / (2 if self._has_retreated else 10), _LEAST_DAMPING)
        elif kept < 0.2:
            self._damping = 3 * self._damping
        self._has_retreated = False

    def _retreat(self) -> None:
        """Plan the step again with more damping, and at most half as long."""
        point, last = self._steering, self.last
        assert point is not None and last is not None
        failed = last.step.theta - point.theta
        self._damping *= 8
        self._has_retreated = True
        self.correction = np.zeros_like(self.correction)
        step = self._step()
        change = step.theta - point.theta
        squared_ratio = (failed @ point.information @ failed) / (change @ point.information @ change)
        share = min(0.5 * float(np.sqrt(squared_ratio)), 1.0)
        if share < 1:
            step = Step(point.theta + share * change, np.zeros_like(step.bound), step.normals[:0])
            self._promised *= share
        self.theta = self._bent(point.theta, step.theta)
        self.gain = float(share**2 * change @ point.information @ change / 4)
        self.last = replace(last, step=step)

    def _move(self, step: Step) -> None:
        assert self._steering is not None
        super()._move(replace(step, theta=self._bent(self._steering.theta, step.theta)))

    def _bent(self, origin: Vector, target: Vector) -> Vector:
        """Return a step's end, bent to follow the ridge on which a variance grows as 1/(1 - ρ²).

        In a smooth field only differences between plots are informed, and they keep their variance along that ridge.
        Straight steps would leave it at once.
        """
        parameters, bent = self.parameters, target.copy()
        is_restricted = self.settings.restrictions.matrix.any(axis=0) & ~parameters.is_correlation
        for block, part in zip(parameters.blocks, parameters.slices, strict=True):
            along = parameters.is_autoregressive[part]
            if not along.any() or is_restricted[part].any():
                continue
            before, after = (np.trace(block.matrix(theta[part])) for theta in (origin, target))
            if before <= 0 or after <= 0:
                continue
            growth = after / before - 1
            closing = 1 - (1 - target[part][along] ** 2) / (1 - origin[part][along] ** 2)
            on_ridge = np.clip(growth, min(closing.min(), 0), max(closing.max(), 0))
            bent[part] *= ((1 + growth / (1 - on_ridge)) / (1 + growth)) ** block.model.powers
        return bent

    def _test_convergence(self, planned: Round) -> None:
        super()._test_convergence(planned)
        if self._is_costly and self.gain < _ENOUGH_WHEN_COSTLY and not planned.was_cut_short:
            self.converged = True
        if self._damping > _SLIGHT_DAMPING and self.gain > 1e-12:  # the step was short only because it was damped
            self.converged = False

    def _covariance_at(self, point: Point, step: Step) -> Matrix:
        """A parameter is idle, and taken as held, if the variance that it goes with is zero."""
        sizes = self._sizes(point.theta)
        is_idle = np.diag(point.information) * sizes**2 < _IDLE
        rows = np.vstack([self.settings.restrictions.matrix, step.normals, np.eye(len(sizes))[is_idle]])
        return 2 * restricted_inverse(point.information, rows)
