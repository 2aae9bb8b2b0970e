"""The log-likelihood at one θ, with its score and information.

`marginal` is the equations whose determinant and traces count: the model's own for REML, and those without X for ML.
"""

from dataclasses import dataclass

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.system import Equations
from mme.model.covariance import Parameters
from mme.model.small_matrices import clipped, deviations
from mme.variance import exact, forms
from mme.variance.stochastic import Probes, probes_for_s

_NEAR = 0.01  # of a component: its standard error moves by about as much


@dataclass(frozen=True)
class Profile:
    factor: float  # by which to multiply V
    loglik: float | None  # with V so multiplied, if the solver has determinants


@dataclass(frozen=True)
class Point:
    """The derivatives of the log-likelihood at θ, all doubled."""

    theta: Vector
    informed_at: Vector  # the θ of the information
    t: Vector
    gradient: Vector  # q - t
    information: Matrix
    is_expected: bool  # the information is S, and not the average information
    loglik: float | None
    scatter: Matrix | None  # the covariance of a stochastic t


@dataclass(frozen=True)
class _Traces:
    t: Vector
    s: Matrix | None = None
    scatter: Matrix | None = None


def profiled(equations: Equations, marginal: Equations, free_scale: bool) -> Profile:
    """Return the log-likelihood: if `free_scale`, at the best multiple of V, which needs no new solve."""
    freedom = marginal.layout.degrees_of_freedom
    squares = equations.sum_of_squares()
    logdet = marginal.logdet()
    factor = squares / freedom if free_scale else 1.0
    if logdet is None:
        return Profile(factor, None)
    return Profile(factor, -float(freedom * np.log(2 * np.pi * factor) + logdet + squares / factor) / 2)


def point_at(
    equations: Equations,
    marginal: Equations,
    probes: Probes | None,
    theta: Vector,
    profile: Profile,
    wants_s: bool,
    earlier: Point | None = None,
) -> Point:
    """Return the derivatives at θ times the profile's factor, from equations that are at θ.

    Where it costs an iterative solve for each parameter, the information of an `earlier` point close by serves again.

    Multiplying V by c stretches each parameter by a power of c. It divides t by that stretch, q by c times it, and the
    average information by c times the stretches of both parameters.
    """
    parameters, factor = equations.parameters, profile.factor
    stretch = factor**parameters.powers
    projected = equations.projected
    q = forms.quadratic_forms(equations.design, projected, theta=equations.theta)[:, 0] / (factor * stretch)
    if probes:
        traces = _stochastic_traces(marginal, probes, factor, wants_s)
    elif wants_s and not exact.weak_terms(equations).any() and not _residual_vanishes(equations):
        s, t = exact.expected_information(equations)
        traces = _Traces(t / factor, s / factor**2)
    else:
        traces = _Traces(exact.traces(marginal) / stretch)
    theta = informed_at = parameters.rescaled(theta, factor)
    if traces.s is not None:
        information = traces.s
    elif (
        earlier
        and not earlier.is_expected
        and not equations.direct
        and _is_near(parameters, earlier.informed_at, theta)
    ):
        information, informed_at = earlier.information, earlier.informed_at
    else:
        information = forms.information(equations, projected)[0] / (factor * np.outer(stretch, stretch))
    # Sᵢᵢ is at least tᵢ²/freedom, but the average information vanishes when a term's predictions all do.
    least = 1e-9 * traces.t**2 / marginal.layout.degrees_of_freedom * parameters.is_variance
    information = information + np.diag(least)
    return Point(
        theta=theta,
        informed_at=informed_at,
        t=traces.t,
        gradient=q - traces.t,
        information=clipped(information, deviations(information), 1e-12),
        is_expected=traces.s is not None,
        loglik=profile.loglik,
        scatter=traces.scatter,
    )


def sizes_at(parameters: Parameters, theta: Vector) -> Vector:
    """Return each parameter's size, as the variances of its own matrix give it."""
    return parameters.sizes([np.sqrt(np.abs(np.diag(matrix))) for matrix in parameters.matrices(theta)])


def _is_near(parameters: Parameters, earlier: Vector, theta: Vector) -> bool:
    return bool((np.abs(theta - earlier) <= _NEAR * sizes_at(parameters, theta)).all())


def _stochastic_traces(marginal: Equations, probes: Probes, factor: float, wants_s: bool) -> _Traces:
    sample = probes.sample(marginal, probes_for_s(marginal.parameters) if wants_s else 0)
    t, stretch = sample.t.mean(axis=0), factor**marginal.parameters.powers
    if marginal.parameters.is_linear:
        # Σ θᵢtᵢ is known, which removes the probes' common error of scale.
        freedom = marginal.layout.degrees_of_freedom
        totals = sample.t @ marginal.theta
        t = t * freedom / totals.mean()
        errors = (sample.t - np.outer(totals / freedom, t)) / factor
    else:
        errors = (sample.t - t) / stretch
    scatter = errors.T @ errors / (len(errors) * (len(errors) - 1))
    s = sample.s.mean(axis=0) / factor**2 if wants_s else None
    return _Traces(t / stretch, s, scatter)


def _residual_vanishes(equations: Equations) -> bool:
    """Tell whether a residual variance is so small that differences of t would be mostly rounding error."""
    scales = equations.parameters.phenotypic_scales(equations.theta)[len(equations.covariances) :]
    pairs = zip(equations.residuals, scales, strict=True)
    return any(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < 1e-3 for matrix, scale in pairs)
