"""One step of an iteration: the best point of a quadratic model among valid covariance matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.model.covariance import Parameters, deviations
from mme.variance.restrictions import Restrictions, free_directions

_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5, *[1e6] * 12)


@dataclass(frozen=True)
class Step:
    theta: Vector
    bound: Mask  # which matrices met their lower bound
    normals: Matrix  # (bounds met, parameters): the functions of θ that they hold fixed
    feasible: bool = True


def bounded_step(
    parameters: Parameters,
    theta: Vector,
    gradient: Vector,
    information: Matrix,
    lower: Sequence[Matrix],
    restrictions: Restrictions,
) -> Step:
    """Maximise g'δ - δ'Hδ/2, subject to the restrictions and to each matrix less its `lower` being semi-definite.

    Where the plain step leaves that set, the method of multipliers takes over, with Newton's method inside.
    """
    scale = 1 / deviations(information)
    shift = restrictions.nearest(theta, scale)
    free = free_directions(restrictions.matrix, scale)
    hessian, slope = free.T @ information @ free, free.T @ (gradient - information @ shift)
    z = np.linalg.solve(hessian, slope)

    # Each bound is slack + Σ z·along ⪰ 0, in units in which a matrix's variances have standard errors near one.
    units, slacks, alongs = [], [], []
    for block, part, bound in zip(parameters.blocks, parameters.slices, lower, strict=True):
        unit = deviations(block.matrix(scale[part]))
        units.append(np.outer(unit, unit))
        slacks.append((block.matrix((theta + shift)[part]) - bound) / units[-1])
        alongs.append(np.tensordot(free[part].T, block.units, 1) / units[-1])

    def excess(z: Vector) -> list[Matrix]:
        return [slack + np.tensordot(z, along, 1) for slack, along in zip(slacks, alongs, strict=True)]

    multipliers = [np.zeros_like(slack) for slack in slacks]
    if all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in excess(z)):
        return Step(theta + shift + free @ z, np.zeros(len(slacks), bool), np.empty((0, len(theta))))

    def lagrangian(z: Vector, penalty: float) -> tuple[float, Vector, Matrix, list[Matrix]]:
        value, first, second, updated = z @ hessian @ z / 2 - slope @ z, hessian @ z - slope, hessian.copy(), []
        for multiplier, matrix, along in zip(multipliers, excess(z), alongs, strict=True):
            values, vectors = np.linalg.eigh(multiplier - penalty * matrix)
            positive = np.maximum(values, 0)
            updated.append((vectors * positive) @ vectors.T)
            value += positive @ positive / (2 * penalty)
            first -= np.tensordot(along, updated[-1])
            # The derivative of the projection on the semi-definite cone, in its eigenvectors.
            weights = np.add.outer(positive, positive) / np.maximum(np.add.outer(abs(values), abs(values)), 1e-300)
            rotated = (vectors.T @ along @ vectors).reshape(len(z), weights.size)
            second += penalty * (rotated * weights.ravel()) @ rotated.T
        return value, first, second, updated

    for penalty in _PENALTIES:
        value, first, second, updated = lagrangian(z, penalty)
        for _ in range(50):
            move = -np.linalg.solve(second, first)
            while (trial := lagrangian(z + move, penalty))[0] > value + 1e-13 * abs(value) and move @ move > 1e-30:
                move = move / 2
            z, (value, first, second, updated) = z + move, trial
            if move @ move <= 1e-24 * (1 + z @ z):
                break
        change = max(np.abs(new - old).max() for new, old in zip(updated, multipliers, strict=True)) / penalty
        multipliers = updated
        if change < 1e-12 * (1 + np.abs(z).max(initial=0)):
            break

    target, normals, met = theta + shift + free @ z, [], []
    for block, part, bound, unit, matrix in zip(
        parameters.blocks, parameters.slices, lower, units, excess(z), strict=True
    ):
        values, vectors = np.linalg.eigh(matrix)
        active = values < 1e-9 * (1 + abs(values).max())
        met.append(active.any())
        if met[-1]:
            target[part] = (bound + (vectors * np.where(active, 0, values)) @ vectors.T * unit)[block.elements]
            null = vectors[:, active] / np.sqrt(np.diag(unit))[:, None]
            for a, b in zip(*np.triu_indices(null.shape[1]), strict=True):
                normals.append(np.zeros(len(theta)))
                normals[-1][part] = null[:, a] @ block.units @ null[:, b]
    normal_rows = np.array([row for row in normals if row.any()]).reshape(-1, len(theta))
    return Step(target, np.array(met), normal_rows, change < 1e-6 * (1 + np.abs(z).max(initial=0)))
