"""The curvature of the Laplace likelihood: a guess that steers towards its maximum, and a measure of it there."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mme.arrays import Matrix, Vector
from mme.families.laplace import Laplace, Point
from mme.families.thresholds import Border
from mme.families.working import WorkingEquations
from mme.model.small_matrices import clipped, deviations, root
from mme.variance.estimate import admissible
from mme.variance.forms import information, quadratic_forms
from mme.variance.restrictions import free_directions

_ACCURACY = 1e-3  # of pcg, for a matrix that only steers
# A fixed effect's exact curvature costs a gradient. They get one each up to this number, and this many flops in all.
_MOST_MEASURED, _AFFORDABLE = 100, 1e10
_FLOPS_PER_RECORD = 2_000  # what a record's part in a gradient costs as much as
_IDLE = 1e-6
_NO_WEIGHT = 1e-5  # of a usual record's


class WorkingCovariance:
    """The covariance of the parameters in the working linear model, which has the variances apart from the rest."""

    def __init__(self, laplace: Laplace, point: Point) -> None:
        self._laplace = laplace
        marginal, expansion = point.mode.working, point.mode.last_expansion
        self.of_theta = np.linalg.inv(_variance_information(point)).astype(float)
        self.working = WorkingEquations(laplace.equations, marginal.design.y, marginal.design.residual)
        self.working.set(marginal.theta)
        # Independent errors of the thresholds, over all the parameters.
        self.threshold_errors = np.zeros((len(point.values), laplace.free.stop - laplace.free.start))
        if self.threshold_errors.size:
            border = Border.of(self.working, laplace.records, expansion, laplace.free, accuracy=_ACCURACY)
            self.threshold_errors[laplace.thresholds], of_unknowns = border.errors()
            self.threshold_errors[laplace.beta] = of_unknowns[self.working.layout.fixed]

    def of_fixed_times(self, columns: Matrix) -> Matrix:
        """Multiply by the covariance of β̃ at known variances and thresholds, padded with zeros."""
        layout, beta = self.working.layout, self._laplace.beta
        rhs = np.zeros((layout.size, columns.shape[1]))
        rhs[layout.fixed] = columns[beta]
        product = np.zeros(columns.shape)
        if rhs[layout.fixed].any():
            product[beta] = self.working.solver.solve(rhs, accuracy=_ACCURACY)[layout.fixed]
        return product

    def times(self, columns: Matrix) -> Matrix:
        product = self.of_fixed_times(columns) + self.threshold_errors @ (self.threshold_errors.T @ columns)
        product[self._laplace.theta] = self.of_theta @ columns[self._laplace.theta]
        return product


def _variance_information(point: Point) -> Matrix:
    """Return the working model's average information, scaled for each term to what its traces lead one to expect.

    Unscaled, it would let a variance that is far too small only double in a step.
    """
    working = point.mode.working
    parameters, theta = working.parameters, working.theta
    slope = point.mode.effects.weighted_residuals[:, None]
    forms = quadratic_forms(working.design, slope, theta=theta)[:, 0]
    expected, observed = (
        np.array([theta[part] @ sums[part] for part in parameters.slices]) for sums in (point.traces, forms)
    )
    scale = np.sqrt(parameters.spread(np.clip(expected / np.maximum(observed, 1e-300), 0.1, 10).tolist()))
    matrix = information(working, slope)[0] * np.outer(scale, scale) / 2
    # It vanishes when a term's predictions all do.
    matrix += np.diag(1e-3 * point.traces**2 / working.design.observations * parameters.is_variance)
    is_held = parameters.is_residual
    matrix[is_held] = matrix[:, is_held] = 0
    matrix[is_held, is_held] = 1
    return clipped(matrix, deviations(matrix), 1e-9)


class SecantCovariance:
    """The working model's covariance, corrected by how the gradient fell along each step (limited-memory BFGS)."""

    def __init__(self, first: WorkingCovariance) -> None:
        self.first = first
        self._pairs: list[tuple[Vector, Vector]] = []

    def learn(self, before: Point, after: Point, least: float) -> None:
        """Take in a step, unless the likelihood bent by less than `least` along it."""
        step, fall = after.values - before.values, before.gradient - after.gradient
        if float(step @ fall) > max(least, 0.02 * float(step @ before.gradient)):
            self._pairs.append((step, fall))

    def forget(self) -> None:
        self._pairs = []

    def times(self, columns: Matrix) -> Matrix:
        along_steps = []
        for step, fall in reversed(self._pairs):
            along_steps.append(step @ columns / (step @ fall))
            columns = columns - np.outer(fall, along_steps[-1])
        product = self.first.times(columns)
        for (step, fall), along in zip(self._pairs, reversed(along_steps), strict=True):
            product += np.outer(step, along - fall @ product / (step @ fall))
        return product


@dataclass(frozen=True)
class MeasuredCovariance:
    """The covariance of the estimates: that of β̃ at known variances and thresholds, plus F·diag(signs)·F′."""

    factors: Matrix  # F: (parameters, columns)
    signs: Vector

    def added_times(self, columns: Matrix) -> Matrix:
        return (self.factors * self.signs) @ (self.factors.T @ columns)

    def block(self, rows: slice) -> Matrix:
        """Return a block on the diagonal, for parameters other than β̃."""
        return (self.factors[rows] * self.signs) @ self.factors[rows].T


def measured_covariance(laplace: Laplace, point: Point, first: WorkingCovariance, held: Matrix) -> MeasuredCovariance:
    """Invert the Hessian, from differences of the gradient. `held` has the functions of θ that cannot move.

    Many fixed effects keep, among themselves, the curvature of the working equations.
    """
    directions = _directions(laplace, point, first, held)
    if not directions.shape[1]:
        return MeasuredCovariance(directions, np.empty(0))
    falls = np.zeros(directions.shape)
    mean_changes = laplace.mean_changes(point, directions)
    for column, direction in enumerate(directions.T):
        falls[:, column] = _fall(laplace, point, direction, mean_changes[:, column])
    curvature = directions.T @ falls
    curvature = (curvature + curvature.T) / 2
    if np.linalg.eigvalsh(curvature)[0] < 1e-6:  # no maximum: the working model's errors are all there is
        apart_from_beta = np.delete(directions, laplace.beta, axis=0).any(axis=0)
        return MeasuredCovariance(directions[:, apart_from_beta], np.ones(np.count_nonzero(apart_from_beta)))

    # The BFGS update for all the directions at once, which is the inverse itself if they span every parameter.
    scaled = np.linalg.solve(curvature, directions.T).T
    through_fixed = first.of_fixed_times(falls)
    middle = curvature + falls.T @ through_fixed
    identity = np.eye(len(curvature))
    values, vectors = np.linalg.eigh(np.block([[(middle + middle.T) / 2, -identity], [-identity, 0 * identity]]))
    return MeasuredCovariance(np.hstack([scaled, through_fixed]) @ vectors * np.sqrt(np.abs(values)), np.sign(values))


def _directions(laplace: Laplace, point: Point, first: WorkingCovariance, held: Matrix) -> Matrix:
    """Return changes of the parameters that the working model takes for independent errors."""
    information = np.linalg.inv(first.of_theta).astype(float)
    # A correlation is idle if the variance that it goes with is zero.
    is_idle = laplace.parameters.is_correlation & (np.diag(information) < _IDLE)
    free = free_directions(np.vstack([held, np.eye(len(information))[is_idle]]), 1 / deviations(information))
    of_theta = free @ root(free.T @ information @ free)[1].T if free.size else free
    rank = laplace.beta.stop - laplace.beta.start
    of_beta = np.zeros((rank, 0))
    if _measures_fixed(laplace, point, rank):
        units = np.eye(len(point.values))[:, laplace.beta]
        of_beta = root(first.of_fixed_times(units)[laplace.beta])[0]
    directions = np.zeros((len(point.values), of_theta.shape[1] + of_beta.shape[1]))
    if directions.size:
        directions[: laplace.beta.stop] = block_diag(of_theta, of_beta)
    return np.hstack([directions, first.threshold_errors])


def _measures_fixed(laplace: Laplace, point: Point, rank: int) -> bool:
    """Tell whether each fixed effect gets a difference of its own. One that is all but infinite would spoil them."""
    solver, records = laplace.marginal.direct, laplace.records
    if laplace.probes or solver is None or not 0 < rank <= _MOST_MEASURED or not laplace.marginal.design.terms:
        return False
    weights = point.mode.expansion.weight
    is_affordable = rank * (solver.flops + _FLOPS_PER_RECORD * len(weights)) <= _AFFORDABLE
    return is_affordable and weights.min() > _NO_WEIGHT * records.usual_weight


def _fall(laplace: Laplace, point: Point, direction: Vector, mean_change: Vector) -> Vector:
    """Return minus the Hessian times a direction, which is about one standard error long."""
    records = laplace.equations.design.observations
    theta, change = point.values[laplace.theta], direction[laplace.theta]
    if laplace.marginal.direct:
        length = 1e-4 * max(1, records**0.5 / 100)
    else:  # the step must stand out from the solver's errors, and yet be a small part of each variance
        is_changed = laplace.parameters.is_variance & (theta > 0) & (change != 0)
        length = float(np.clip(0.03 * np.min(theta[is_changed] / np.abs(change[is_changed]), initial=1e9), 0.01, 0.3))
    if admissible(laplace.parameters, theta + length * change)[1].any():
        length = -length
    moved = laplace.after(
        point, point.values + length * direction, 1e-2 * abs(length) / records**0.5, length * mean_change
    )
    return (point.gradient - moved.gradient) / length
