"""MINQUE in one step: Sθ = q, at a prior θ⁰."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from mme.equations.solver import PROBE, ROUGH
from mme.equations.system import Equations
from mme.journal import stage
from mme.kernels import Matrix, Vector
from mme.model.design import Design
from mme.variance import exact
from mme.variance.estimate import Estimate, admissible
from mme.variance.forms import covariance_times, directions, quadratic_forms
from mme.variance.separable import check_separable
from mme.variance.steps import Restrictions, restricted_inverse
from mme.variance.stochastic import Probes, draw_count, signs, simulated

_COMPLETE = 2e7  # draws × observations × parameters up to which sampling variances use every draw in turn


def minque(equations: Equations, prior: Vector, method: str, probes: Probes | None) -> Estimate:
    restrictions = Restrictions.none(len(prior))
    equations.set(prior)
    with stage("estimate"):
        check_separable(equations, restrictions)
        q = quadratic_forms(equations.design, equations.projected)[:, 0]
        sample = probes.sample(equations, probes.count, accuracy=PROBE) if probes else None
        s = sample.s.mean(axis=0) if sample else exact.expected_information(equations, precise=True)[0]
        inverse = restricted_inverse(s, restrictions.matrix)
        theta = inverse @ q
        usable, negative = admissible(equations.parameters, theta)
        equations.set(prior)
        covariance = inverse @ covariance_of_forms(equations, usable) @ inverse
    if not (probes and sample):
        return Estimate(method, theta, covariance, negative, "exact", iterations=1)
    monte_carlo = np.std(sample.s @ theta @ inverse, axis=0, ddof=1) / np.sqrt(probes.count)
    details = {"probes": probes.count, "seed": probes.seed}
    return Estimate(method, theta, covariance, negative, "stochastic", monte_carlo, iterations=1, details=details)


def covariance_of_forms(equations: Equations, theta: Vector) -> Matrix:
    """Return Cov(qᵢ, qⱼ) = 2 tr(QVᵢQ V QVⱼQ V) under normality, with Q at the prior and V at θ.

    It is 2S only if the prior is θ, which a prior of ones, in any units, is not.
    """
    design, count = equations.design, len(theta)
    blocks, weight = _draws(design)
    total = np.zeros((count, count))
    for draws in blocks:
        projected = equations.project(simulated(design, theta, draws), accuracy=ROUGH)[0]
        images = equations.project(directions(design, projected).reshape(len(projected), -1), accuracy=ROUGH)[0]
        total += images.reshape(-1, count).T @ covariance_times(design, theta, images).reshape(-1, count)
    return (total + total.T) * weight


def _draws(design: Design) -> tuple[Iterator[Matrix], float]:
    size = draw_count(design)
    if size * len(design.y) * len(design.parameters) <= _COMPLETE:
        return (sp.eye_array(size, min(256, size - i), k=-i).toarray() for i in range(0, size, 256)), 1.0
    probes = int(np.clip(5000 // min(block.levels for block in design.parameters.blocks), 2, 64))
    return signs(design, 0, probes), 1 / probes
