"""One step of an iteration: the best point of a quadratic model within the bounds of the covariance models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.model.covariance import Parameters
from mme.model.parameter_space import Bounds
from mme.model.small_matrices import deviations
from mme.variance.restrictions import Restrictions, free_directions

_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5, *[1e6] * 12)
_ACTIVE_SET_ROUNDS = 30


@dataclass(frozen=True)
class Step:
    theta: Vector  # where it ends
    bound: Mask  # which matrices met their lower bound
    normals: Matrix  # (bounds met, parameters): the functions of θ that they hold fixed
    feasible: bool = True


@dataclass(frozen=True)
class _Constraint:
    """One matrix's bound on the coordinates z of a step: margin + Σ z·slopes must be semi-definite.

    It is in units in which the matrix's variances have standard errors near one.
    """

    bounds: Bounds
    lower: Matrix  # the least slack that this step may leave
    unit: Matrix
    margin: Matrix
    slopes: Matrix  # (coordinates, rows, rows)

    @classmethod
    def of(cls, bounds: Bounds, lower: Matrix, theta: Vector, errors: Vector, directions: Matrix) -> "_Constraint":
        """Take the matrix's part of θ, of the standard errors and of the (parameters, coordinates) directions."""
        scale = bounds.slack_scale(errors)
        unit = np.outer(scale, scale)
        margin = (bounds.slack(theta) - lower) / unit
        return cls(bounds, lower, unit, margin, np.tensordot(directions.T, bounds.slopes, 1) / unit)

    @property
    def is_diagonal(self) -> bool:
        slopes = self.bounds.slopes
        return np.count_nonzero(slopes) == np.count_nonzero(slopes.diagonal(axis1=1, axis2=2))

    def excess(self, z: Vector) -> Matrix:
        return self.margin + np.tensordot(z, self.slopes, 1)

    def settled(self, z: Vector, theta: Vector) -> tuple[Vector, list[Vector]]:
        """Return the matrix's θ, exactly on the bounds that it meets, and the normals of those bounds."""
        values, vectors = np.linalg.eigh(self.excess(z))
        active = values < 1e-9 * (1 + abs(values).max())
        if not active.any():
            return theta, []
        slack = self.lower + (vectors * np.where(active, 0, values)) @ vectors.T * self.unit
        null = vectors[:, active] / np.sqrt(np.diag(self.unit))[:, None]
        first, second = np.triu_indices(null.shape[1])
        normals = (null.T @ self.bounds.slopes @ null)[:, first, second].T
        return self.bounds.with_slack(theta, slack), list(normals)


def bounded_step(
    parameters: Parameters,
    theta: Vector,
    gradient: Vector,
    information: Matrix,
    lower: Sequence[Matrix],
    restrictions: Restrictions,
) -> Step:
    """Maximise g'δ - δ'Hδ/2, subject to the restrictions and to each slack less its `lower` being semi-definite.

    The step is δ = shift + free·z: the shift meets the restrictions, and the free directions keep them.
    """
    errors = 1 / deviations(information)
    shift = restrictions.nearest(theta, errors)
    free = free_directions(restrictions.matrix, errors)
    origin = theta + shift
    hessian = free.T @ information @ free
    slope = free.T @ (gradient - information @ shift)
    constraints = [
        _Constraint.of(block.model.bounds, least, origin[part], errors[part], free[part])
        for block, part, least in zip(parameters.blocks, parameters.slices, lower, strict=True)
    ]

    z = np.linalg.solve(hessian, slope).astype(float)
    if all(np.linalg.eigvalsh(constraint.excess(z))[0] > 0 for constraint in constraints):
        return Step(origin + free @ z, np.zeros(len(constraints), bool), np.empty((0, len(theta))))

    on_limits = None if parameters.is_linear else _by_active_set(hessian, z, constraints)
    if on_limits is None:
        z, is_feasible = _MethodOfMultipliers(hessian, slope, constraints).solve(z)
    else:
        z, is_feasible = on_limits, True
    target = origin + free @ z
    met, normals = [], []
    for constraint, part in zip(constraints, parameters.slices, strict=True):
        target[part], block_normals = constraint.settled(z, target[part])
        met.append(bool(block_normals))
        normals += [np.pad(normal, (part.start, len(theta) - part.stop)) for normal in block_normals if normal.any()]
    return Step(target, np.array(met), np.array(normals).reshape(-1, len(theta)), is_feasible)


def _by_active_set(hessian: Matrix, unbounded: Vector, constraints: list[_Constraint]) -> Vector | None:
    """Return the best z if each bound is a limit of its own, by guessing which are met; or None if that fails."""
    if not all(constraint.is_diagonal for constraint in constraints):
        return None
    rows = np.vstack([constraint.slopes.diagonal(axis1=1, axis2=2).T for constraint in constraints])
    excess = np.concatenate([np.diag(constraint.margin) for constraint in constraints]) + rows @ unbounded
    moves = np.linalg.solve(hessian, rows.T)
    coupling = rows @ moves
    active = (excess < 0) & rows.any(axis=1)
    for _ in range(_ACTIVE_SET_ROUNDS):
        multipliers = np.zeros(len(excess))
        multipliers[active] = np.linalg.lstsq(coupling[np.ix_(active, active)], -excess[active])[0]
        left = excess + coupling @ multipliers
        is_violated = left < -1e-10 * (1 + np.abs(excess))
        if not is_violated.any() and (multipliers >= 0).all() and (left[active] < 1e-10).all():
            return unbounded + moves @ multipliers
        active = (multipliers > 0) | (is_violated & ~active)
    return None


@dataclass(frozen=True)
class _Lagrangian:
    """The augmented Lagrangian at one z."""

    value: float
    gradient: Vector
    hessian: Matrix
    multipliers: list[Matrix]  # for the next round, if z is the minimum


class _MethodOfMultipliers:
    """Minimise z'Hz/2 - slope'z within the constraints, with Newton's method inside each round."""

    def __init__(self, hessian: Matrix, slope: Vector, constraints: list[_Constraint]) -> None:
        self._hessian = hessian
        self._slope = slope
        self._constraints = constraints
        self._multipliers = [np.zeros_like(constraint.margin) for constraint in constraints]

    def solve(self, z: Vector) -> tuple[Vector, bool]:
        """Return the minimum, from this start, and whether it keeps to the constraints."""
        for penalty in _PENALTIES:
            z, multipliers = self._minimum(z, penalty)
            pairs = zip(multipliers, self._multipliers, strict=True)
            violation = max(np.abs(new - old).max() for new, old in pairs) / penalty
            self._multipliers = multipliers
            size = 1 + np.abs(z).max(initial=0)
            if violation < 1e-12 * size:
                break
        return z, bool(violation < 1e-6 * size)

    def _minimum(self, z: Vector, penalty: float) -> tuple[Vector, list[Matrix]]:
        current = self._lagrangian(z, penalty)
        for _ in range(50):
            move = -np.linalg.solve(current.hessian, current.gradient)
            trial = self._lagrangian(z + move, penalty)
            while trial.value > current.value + 1e-13 * abs(current.value) and move @ move > 1e-30:
                move = move / 2
                trial = self._lagrangian(z + move, penalty)
            z = z + move
            current = trial
            if move @ move <= 1e-24 * (1 + z @ z):
                break
        return z, current.multipliers

    def _lagrangian(self, z: Vector, penalty: float) -> _Lagrangian:
        value = z @ self._hessian @ z / 2 - self._slope @ z
        gradient = self._hessian @ z - self._slope
        hessian = self._hessian.copy()
        multipliers = []
        for multiplier, constraint in zip(self._multipliers, self._constraints, strict=True):
            values, vectors = np.linalg.eigh(multiplier - penalty * constraint.excess(z))
            positive = np.maximum(values, 0)
            multipliers.append((vectors * positive) @ vectors.T)
            value += positive @ positive / (2 * penalty)
            gradient -= np.tensordot(constraint.slopes, multipliers[-1])
            # The derivative of the projection on the semi-definite cone, in its eigenvectors.
            weights = np.add.outer(positive, positive) / np.maximum(np.add.outer(abs(values), abs(values)), 1e-300)
            rotated = (vectors.T @ constraint.slopes @ vectors).reshape(len(z), weights.size)
            hessian += penalty * (rotated * weights.ravel()) @ rotated.T
        return _Lagrangian(float(value), gradient, hessian, multipliers)
