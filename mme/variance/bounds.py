"""The edge of the parameter space: a start inside it, and how far an iteration's step may go towards it."""

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.errors import ModelError
from mme.model.covariance import Parameters, clipped
from mme.variance.estimate import LEAST_RESIDUAL
from mme.variance.restrictions import Restrictions
from mme.variance.steps import bounded_step

_FLOOR = 1e-8


def feasible(parameters: Parameters, start: Vector, restrictions: Restrictions) -> Vector:
    """Return the valid θ nearest to the start that keeps to the restrictions."""
    if not len(restrictions.values):
        return start
    scales = parameters.scales(parameters.trait_variances(start)[0])
    weights = np.diag(parameters.vector([np.outer(scale, scale) for scale in scales]) ** -2)
    for random, residual in ((0.1, 0.1), (0, 0.1), (0, 1e-3), (0, 1e-5), (0, 1e-8)):
        pairs = zip(parameters.blocks, parameters.matrices(start), strict=True)
        lower = [matrix * (residual if block.is_residual else random) for block, matrix in pairs]
        step = bounded_step(parameters, start, 0 * start, weights, lower, restrictions)
        if step.feasible and np.allclose(
            restrictions.matrix @ step.theta, restrictions.values, 1e-6, 1e-9 * abs(start).max()
        ):
            return step.theta
    raise ModelError(
        "No valid variances keep to the restrictions: they force a negative variance, a correlation beyond ±1 or a "
        "residual variance of zero. Change them, or use --method minque, which allows such values."
    )


def lifted(parameters: Parameters, theta: Vector) -> Vector:
    """Return θ with each singular G₀ moved just inside the parameter space, where exact traces exist."""
    scales, matrices = parameters.scales(np.sqrt(np.prod(parameters.trait_variances(theta), axis=0))), []
    for block, matrix, scale in zip(parameters.blocks, parameters.matrices(theta), scales, strict=True):
        own = np.maximum(scale, np.sqrt(np.abs(np.diag(matrix))))
        matrices.append(matrix if block.is_residual else clipped(matrix, own, _FLOOR))
    return parameters.vector(matrices)


def lower_bounds(parameters: Parameters, theta: Vector, traces: Vector, bound: Mask) -> tuple[list[Matrix], Mask]:
    """Return how far each matrix may shrink in this step, and whether that is the edge of the parameter space.

    A first overshoot only cuts a matrix to a tenth: steps from far above a variance often pass it.
    """
    scales, lower, final = parameters.scales(parameters.trait_variances(theta)[0]), [], []
    for block, part, matrix, scale, again in zip(
        parameters.blocks, parameters.slices, parameters.matrices(theta), scales, bound, strict=True
    ):
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        if block.is_residual:
            # A residual variance that is merely tiny, unlike one at zero, keeps its degrees of freedom, θt.
            t = block.matrix(traces[part] / (2 - parameters.is_variance[part])) * np.outer(scale, scale)
            real = values * np.diag(vectors.T @ t @ vectors) > 0.3
            if (real & (values < 1e-13)).any():
                raise ModelError(
                    "The model fits the records exactly, with no residual variance. Check for copied records."
                )
            limits = np.maximum(values * (0.01 if again else 0.1), np.minimum(values, LEAST_RESIDUAL) * ~real)
            final.append((~real & (values < 2 * LEAST_RESIDUAL)).any())
        else:
            final.append(again or values[0] < 1e-4)
            limits = np.maximum(values, 0) * (0 if final[-1] else 0.1)
        lower.append((vectors * limits) @ vectors.T * np.outer(scale, scale))
    return lower, np.array(final)
