"""REML, ML and iterative MINQUE: θ ← θ + H⁻¹(q - t), kept inside the parameter space.

H is the average information for `reml` and S for `iminque`. The fixed point, q = t, is the same.
ML has V⁻¹ for Q in t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import eigh

from mme.arrays import Matrix, Vector
from mme.equations.system import Equations
from mme.errors import listing
from mme.model.covariance import Parameters, clipped, deviations
from mme.runtime.journal import note, progress, stage
from mme.variance import exact
from mme.variance.bounds import feasible, lifted, lower_bounds
from mme.variance.estimate import Estimate
from mme.variance.forms import information, quadratic_forms
from mme.variance.restrictions import Restrictions, restricted_inverse
from mme.variance.separable import Unidentified
from mme.variance.steps import Step, bounded_step
from mme.variance.stochastic import Probes

_TOLERANCE = 1e-6  # of a component plus its standard error
_SCORING_STEPS = 15
_NOISE = 1e-7  # of a log-likelihood
_COSTLY = 2e8  # flops
_MONTE_CARLO_TARGET = 0.25  # of a standard error
_MAX_PROBES = 256
_MANY_LEVELS = 20_000


@dataclass(frozen=True)
class State:
    """All that an iteration needs to go on."""

    theta: Vector
    iteration: int = 0
    probes: int | None = None


@dataclass(frozen=True)
class Settings:
    method: str
    restrictions: Restrictions
    marginal: Equations  # whose determinant and traces count: the model's own, or for ML those without X
    probes: Probes | None  # None for exact traces
    add_probes: bool  # until the Monte Carlo error is small enough
    max_iterations: int
    checkpoint: Callable[[State], None] | None = None


@dataclass(frozen=True)
class _Point:
    """The derivatives at θ. Twice the gradient of the log-likelihood is q - t."""

    theta: Vector
    t: Vector
    gradient: Vector
    information: Matrix
    expected: bool  # the information is S
    loglik: float | None
    scatter: Matrix | None  # the covariance of the stochastic t


def iterate(equations: Equations, start: State, settings: Settings) -> Estimate:
    parameters, restrictions = equations.parameters, settings.restrictions
    theta = feasible(parameters, start.theta, restrictions)
    equations.set(lifted(parameters, theta))
    with stage("estimate"):
        Unidentified.of(equations).within(restrictions).refuse(parameters.names)
    last: _Point | None = None
    correction, bound = np.zeros((len(theta), len(theta))), np.zeros(len(parameters.blocks), bool)
    normals = np.empty((0, len(theta)))
    monte_carlo: Matrix | None = None
    history, gain, converged, iteration = list[dict[str, object]](), np.inf, False, start.iteration
    while not converged and iteration < settings.max_iterations + start.iteration:
        iteration += 1
        with stage("estimate"):
            equations.set(lifted(parameters, theta))
            settings.marginal.set(equations.theta)
            factor, loglik = _profiled(equations, settings.marginal, free=not restrictions.values.any())
            # Scoring by S is slow where the model is far from the data. The average information then takes over.
            expected = settings.method == "iminque" and len(history) < _SCORING_STEPS
            fell = last is not None and gain > _NOISE and _fell(last, loglik, settings)
            if not fell:
                point = _point(equations, settings, expected, theta * factor, factor, loglik)
            if last and (fell or (loglik is None and _overshot(last, point))):
                theta, gain, correction = last.theta + 0.4 * (theta - last.theta), 0.4 * gain, 0 * correction
                continue
            correction = _secant(correction, last, point, normals)
            lower, final = lower_bounds(parameters, point.theta, point.t, bound)
            step = bounded_step(
                parameters, point.theta, point.gradient, point.information + correction, lower, restrictions
            )
        history.append({"loglik": loglik, "variances": point.theta.tolist()})
        shown = listing((f"{name} {value:.6g}" for name, value in zip(parameters.names, point.theta, strict=True)), 4)
        progress(f"Iteration {iteration}: {shown}" + (f", log-likelihood {loglik:.3f}" if loglik is not None else ""))

        change = step.theta - theta
        covariance = 2 * restricted_inverse(point.information, np.vstack([restrictions.matrix, step.normals]))
        before, gain = gain, change @ point.information @ change / 4
        # A stochastic t leaves an error of its own, beside which a solver's tolerance need not be fine.
        stochastic = gain < (1e-7 if equations.direct else 1e-3)
        converged = stochastic if settings.probes else _settled(parameters, theta, change, covariance, gain, before)
        converged = bool(converged and final[step.bound].all())
        last, bound, normals = point, step.bound, step.normals
        if converged and settings.probes:
            with stage("estimate"):
                # The probes can change a singular matrix's rank, so only single variances at zero count as held.
                zeros = step.normals[np.count_nonzero(step.normals, axis=1) == 1]
                monte_carlo = _monte_carlo(equations, settings, point, np.vstack([restrictions.matrix, zeros]))
            if _more_probes(
                settings, np.sqrt(np.abs(np.diag(monte_carlo))) / deviations(covariance) * (np.diag(covariance) > 0)
            ):
                last, converged = None, False
        # The last, tiny step is left out only where it would cost a large factorisation.
        if not converged or step.bound.any() or not equations.direct or equations.direct.flops < _COSTLY:
            theta = step.theta
        if settings.checkpoint and not converged:
            settings.checkpoint(State(theta, iteration, settings.probes.count if settings.probes else None))

    boundary = step.bound & final
    if not converged:
        theta = (last or point).theta
        note(f"{settings.method} did not converge in {iteration} iterations. The results are those of the last one.")
    elif settings.method == "iminque" and not point.expected and not settings.probes:
        covariance = _final_covariance(equations, settings, theta, step, covariance)
    for block in compress(parameters.blocks, boundary):
        cause = "has a variance of zero" if len(block) == 1 else "has a singular covariance matrix"
        note(f"{block.term} {cause} at the optimum and is marked as on the boundary.")
    details: dict[str, object] = {"history": history}
    if settings.method == "ml":
        equations.set(theta)
        settings.marginal.set(theta)
        details["loglik"] = _profiled(equations, settings.marginal, free=False)[1]
    if settings.probes:
        details |= {"probes": settings.probes.count, "seed": settings.probes.seed}
    return Estimate(
        settings.method,
        theta,
        covariance,
        parameters.spread(list(boundary)),
        "stochastic" if settings.probes else "exact",
        monte_carlo if converged else None,
        converged,
        iteration,
        details,
    )


def _fell(last: _Point, loglik: float | None, settings: Settings) -> bool:
    """Tell whether a step lowered the likelihood. Stochastic traces lead a little below its maximum."""
    slack = 0.5 + 2 * len(last.theta) / settings.probes.count if settings.probes else _NOISE
    return last.loglik is not None and loglik is not None and loglik < last.loglik - slack


def _overshot(last: _Point, point: _Point) -> bool:
    """Tell the same without a likelihood: from its slopes at both ends, and from how far the variances grew."""
    step = point.theta - last.theta
    before, after = last.gradient @ step, point.gradient @ step
    return (
        before > 1
        and after < -0.3 * before * min(1.0, step @ point.information @ step / (step @ last.information @ step)) ** 0.5
    )


def _settled(
    parameters: Parameters, theta: Vector, change: Vector, covariance: Matrix, gain: float, before: float
) -> bool:
    """Tell whether a step is too small to matter, or no longer shrinks because it is rounding error."""
    sizes = parameters.vector([np.outer(*[np.sqrt(np.abs(np.diag(m)))] * 2) for m in parameters.matrices(theta)])
    small = (np.abs(change) <= _TOLERANCE * (sizes + np.sqrt(np.abs(np.diag(covariance))))).all()
    return (small and gain < 1e-7) or gain < 1e-14 or before / 2 < gain < 1e-8


def _profiled(equations: Equations, marginal: Equations, free: bool) -> tuple[float, float | None]:
    """Return the best common factor of θ, which needs no new solve, and the log-likelihood with it."""
    freedom, squares, logdet = marginal.layout.degrees_of_freedom, equations.sum_of_squares(), marginal.logdet()
    factor = squares / freedom if free else 1.0
    if logdet is None:
        return factor, None
    return factor, -float(freedom * np.log(2 * np.pi * factor) + logdet + squares / factor) / 2


def _point(
    equations: Equations, settings: Settings, expected: bool, theta: Vector, factor: float, loglik: float | None
) -> _Point:
    q, freedom = (
        quadratic_forms(equations.design, equations.projected)[:, 0],
        settings.marginal.layout.degrees_of_freedom,
    )
    s = scatter = None
    if settings.probes:
        sample = settings.probes.sample(settings.marginal, _probes_for_s(equations) if expected else 0)
        # Σ θᵢtᵢ is known, which removes the probes' common error of scale.
        totals = sample.t @ equations.theta
        t = sample.t.mean(axis=0) * freedom / totals.mean()
        errors = (sample.t - np.outer(totals / freedom, t)) / factor
        scatter = errors.T @ errors / (len(errors) * (len(errors) - 1))
        s = sample.s.mean(axis=0) if expected else None
    elif expected and not exact.weak_terms(equations).any() and not _residual_vanishes(equations):
        s, t = exact.expected_information(equations)
    else:
        t = exact.traces(settings.marginal)
    matrix = information(equations, equations.projected)[0] / factor**3 if s is None else s / factor**2
    t = t / factor
    # Sᵢᵢ is at least tᵢ²/freedom, but the average information vanishes when a term's predictions all do.
    least = 1e-9 * t**2 / freedom * equations.parameters.is_variance
    matrix = matrix + np.diag(least)
    return _Point(
        theta, t, q / factor**2 - t, clipped(matrix, deviations(matrix), 1e-12), s is not None, loglik, scatter
    )


def _residual_vanishes(equations: Equations) -> bool:
    """Tell whether a residual variance is so small that differences of t would be mostly rounding error."""
    parameters, count = equations.parameters, len(equations.covariances)
    scales = parameters.scales(parameters.trait_variances(equations.theta)[0])[count:]
    pairs = zip(equations.residuals, scales, strict=True)
    return any(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < 1e-3 for matrix, scale in pairs)


def _secant(correction: Matrix, last: _Point | None, point: _Point, normals: Matrix) -> Matrix:
    """Learn the observed information less H from the last step, which makes convergence superlinear.

    `normals` are those of the bounds that the step met.
    """
    if last is None:
        return 0 * correction
    step, mean = point.theta - last.theta, (last.information + point.information) / 2
    image = mean @ step
    size = step @ image
    if not 1e-14 < size < 8:
        return correction * (size < 8)
    misfit = last.gradient - point.gradient - image - correction @ step
    update = np.outer(misfit - image * (misfit @ step) / (2 * size), image) / size
    correction = correction + update + update.T
    if len(normals):
        # Across a bound the likelihood need not be concave. Making it so below would stiffen every direction, and
        # the steps along the bound would shrink to a crawl. So only what holds along the bound is kept.
        along = restricted_inverse(point.information, normals) @ point.information
        correction = along.T @ correction @ along
    unit = np.outer(*[deviations(point.information)] * 2)
    metric = point.information / unit
    ratios, vectors = eigh(correction / unit, metric)
    return metric @ vectors * np.clip(ratios, -0.9, 1e3) @ vectors.T @ metric * unit


def _probes_for_s(equations: Equations) -> int:
    """S only steers, and one probe's S is the better the more levels it averages over."""
    return -(-_MANY_LEVELS // min(block.levels for block in equations.parameters.blocks))


def _monte_carlo(equations: Equations, settings: Settings, point: _Point, held: Matrix) -> Matrix:
    """Return the covariance that t's scatter gives θ, through the observed information: with many levels, H."""
    assert settings.probes and point.scatter is not None
    inverse = restricted_inverse(point.information, held)
    if (count := _probes_for_s(equations)) > 1:
        s = point.information if point.expected else settings.probes.sample(settings.marginal, count).s.mean(axis=0)
        observed = 2 * (information(equations, equations.projected)[0] if point.expected else point.information) - s
        if np.linalg.eigvals(inverse @ (observed - 0.2 * point.information)).real.min() > -1e-9:
            inverse = restricted_inverse(observed, held)
    return inverse @ point.scatter @ inverse


def _more_probes(settings: Settings, errors: Vector) -> bool:
    """Add probes if these Monte Carlo errors, in standard errors, call for it."""
    probes, ratio = settings.probes, errors.max() / _MONTE_CARLO_TARGET
    if probes is None or not settings.add_probes or probes.count >= _MAX_PROBES:
        return False
    if ratio > 1.35:  # the ratio is itself uncertain by about a fifth
        probes.count = min(4 * int(probes.count * ratio**2 / 4 + 1), _MAX_PROBES)
    return ratio > 1.35


def _final_covariance(equations: Equations, settings: Settings, theta: Vector, step: Step, found: Matrix) -> Matrix:
    """Return 2S⁻¹ where a weak term made the last iteration steer by the average information."""
    parameters = equations.parameters
    skip = step.bound & np.array([len(block) == 1 for block in parameters.blocks])
    equations.set(lifted(parameters, theta))
    if not exact.affordable(equations, skip):
        return found
    s = exact.expected_information(equations, skip)[0]
    return 2 * restricted_inverse(s, np.vstack([settings.restrictions.matrix, step.normals]))
