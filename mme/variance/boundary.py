"""Which parameters an iteration has left on the boundary of their space."""

from itertools import compress

from mme.arrays import Mask, Vector
from mme.errors import listing
from mme.model.covariance import Parameters
from mme.runtime.journal import note
from mme.variance.restrictions import Restrictions
from mme.variance.steps import Step


def idle_correlations(parameters: Parameters, theta: Vector, restrictions: Restrictions) -> Mask:
    """Return the correlations of the matrices that are zero, which mean nothing. A restricted one is not idle."""
    is_zero = parameters.spread([not matrix.any() for matrix in parameters.matrices(theta)])
    return is_zero & parameters.is_correlation & ~restrictions.matrix.any(axis=0)


def noted_boundary(parameters: Parameters, step: Step, at_edge: Mask, restrictions: Restrictions) -> Mask:
    """Return and note the parameters on the boundary: all of a singular matrix, and each of a structure's at a limit.

    `at_edge` tells for which matrices the last step's lower bound was the edge of the parameter space.
    """
    met = step.bound & at_edge
    boundary = parameters.spread(list(met))
    for block, part in compress(zip(parameters.blocks, parameters.slices, strict=True), met):
        if block.is_unstructured:
            cause = "has a variance of zero" if len(block) == 1 else "has a singular covariance matrix"
            note(f"{block.term} {cause} at the optimum and is marked as on the boundary.")
            continue
        is_idle = idle_correlations(parameters, step.theta, restrictions)
        boundary[part] = step.normals[:, part].any(axis=0) & ~is_idle[part]
        names = listing(compress(parameters.names[part], boundary[part]), 8)
        note(f"At zero or another limit at the optimum, and marked as on the boundary: {names}.")
    return boundary
