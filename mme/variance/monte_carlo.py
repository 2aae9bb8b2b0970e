"""The error that stochastic traces leave in an iteration's estimates, and how many probes make it small enough."""

import numpy as np

from mme.arrays import Matrix
from mme.equations.system import Equations
from mme.model.small_matrices import deviations
from mme.variance.forms import average_information
from mme.variance.restrictions import restricted_inverse
from mme.variance.scores import Point
from mme.variance.stochastic import Probes, probes_for_s

_TARGET = 0.25  # of a standard error
_LEEWAY = 1.35  # the error is itself uncertain by about a fifth
_MAX_PROBES = 256


def monte_carlo_covariance(
    equations: Equations, marginal: Equations, probes: Probes, point: Point, held: Matrix
) -> Matrix:
    """Return the covariance that t's scatter gives θ, with the functions of θ in the rows of `held` fixed.

    It goes through the observed information, for which the point's own serves where every term has many levels.
    """
    assert point.scatter is not None
    inverse = restricted_inverse(point.information, held)
    count = probes_for_s(equations.parameters)
    if count > 1:
        if point.is_expected:
            observed = 2 * average_information(equations) - point.information
        else:
            observed = 2 * point.information - probes.expected_information(marginal, count)
        is_well_curved = np.linalg.eigvals(inverse @ (observed - 0.2 * point.information)).real.min() > -1e-9
        if is_well_curved:
            inverse = restricted_inverse(observed, held)
    return inverse @ point.scatter @ inverse


def probes_needed(count: int, monte_carlo: Matrix, covariance: Matrix) -> int:
    """Return how many probes bring the Monte Carlo error well under the standard error: `count`, if that does."""
    errors = np.sqrt(np.abs(np.diag(monte_carlo))) / deviations(covariance) * (np.diag(covariance) > 0)
    excess = errors.max() / _TARGET
    if count < _MAX_PROBES and excess > _LEEWAY:
        return min(4 * int(count * excess**2 / 4 + 1), _MAX_PROBES)
    return count
