"""Maximising a likelihood that may have several optima: the starts to try, and the best of their ends."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import block_diag

from mme.arrays import Mask, Matrix, Vector
from mme.equations.system import Equations
from mme.model.covariance import Parameters
from mme.model.covariance_patterns import CompoundSymmetry, FactorAnalytic, principal_loadings
from mme.model.small_matrices import standardised
from mme.mpi import collectives
from mme.runtime.journal import progress
from mme.variance.bounds import lifted
from mme.variance.damped import DampedIteration
from mme.variance.estimate import Estimate
from mme.variance.given_variances import completed
from mme.variance.iteration import Settings, State
from mme.variance.restrictions import Restrictions
from mme.variance.start import start_values

_NEARLY = 1e-3  # of the log-likelihood: how near its optimum each start is taken before they are compared
_SAME_OPTIMUM = 0.01
# The predicted seconds of an iteration, up to which all the usual starts are tried, and up to which several are.
_QUICK, _SLOW = 0.03, 1.0
_USUAL_STARTS, _SEVERAL_STARTS = 8, 4
_OTHER_CORRELATIONS = (0.9, -0.5, 0.99)
_NEARLY_ONE = 0.995


def maximise(
    equations: Equations, given: Vector, resumed: State | None, settings: Settings, starts: int | None
) -> Estimate:
    """Iterate from several starts, and finish the best. `given` has the user's start, with NaN where there is none."""
    parameters = equations.parameters
    turning, restrictions = _freed(parameters, settings.restrictions)
    settings = replace(settings, restrictions=restrictions)
    limit = settings.max_iterations + (resumed.iteration if resumed else 0)
    most, until_repeated = (1, False) if resumed else _start_count(equations, settings, starts)
    runs: list[DampedIteration] = []
    states = iter([resumed]) if resumed else map(State, _starts(equations, given, runs))
    for state in islice(states, most):
        run = DampedIteration(equations, state, settings, turning)
        if runs:
            progress(f"Start {len(runs) + 1}")
        else:
            run.refuse_unidentified()
        while not run.is_within(_NEARLY) and run.count < limit:
            run.advance()
        runs.append(run)
        highest = sorted(map(_loglik, runs))[-2:]
        if until_repeated and len(highest) == 2 and highest[1] - highest[0] < _SAME_OPTIMUM:
            break
    best = max(runs, key=_loglik)
    while not best.converged and best.count < limit:
        best.advance()
    estimate = _in_standard_form(parameters, best.result(), turning)
    if len(runs) > 1:
        estimate.details["starts"] = [_loglik(run) for run in runs]
    return estimate


def _loglik(run: DampedIteration) -> float:
    return -np.inf if run.last is None or run.last.point.loglik is None else run.last.point.loglik


def _start_count(equations: Equations, settings: Settings, asked: int | None) -> tuple[int, bool]:
    """Return how many starts to try at most, and whether to stop once two have reached the best optimum."""
    if equations.direct is None or settings.probes:  # then their ends cannot be compared
        return 1, False
    if asked:
        return asked, False
    products = 3e-8 * equations.design.observations * (len(equations.parameters) + 20)
    seconds = equations.direct.flops / 1e10 + 2e-7 * equations.direct.nonzeros + products
    if seconds < _QUICK:
        return _USUAL_STARTS, False
    # Specific variances make local optima that several starts often share, so there two that agree prove little.
    has_specifics = any(block.model.kind == "fa" for block in equations.parameters.blocks)
    return (_SEVERAL_STARTS, not has_specifics) if seconds < _SLOW else (1, False)


def _freed(parameters: Parameters, restrictions: Restrictions) -> tuple[list[bool], Restrictions]:
    """Return which matrices' loadings the user does not restrict, and the restrictions without those ones' zeros."""
    involves = restrictions.matrix != 0
    is_convention = (involves.sum(axis=1) == 1) & involves[:, parameters.held].any(axis=1)
    is_loading = parameters.is_loading
    is_restricted = involves[~is_convention].any(axis=0) & is_loading
    turning = [bool(is_loading[part].any() and not is_restricted[part].any()) for part in parameters.slices]
    kept = ~(is_convention & involves[:, parameters.spread(turning)].any(axis=1))
    return turning, Restrictions(restrictions.matrix[kept], restrictions.values[kept])


def _in_standard_form(parameters: Parameters, estimate: Estimate, turning: list[bool]) -> Estimate:
    """Rotate the loadings that were left to turn freely."""
    if not any(turning):
        return estimate

    def standard(theta: Vector) -> tuple[Vector, Matrix]:
        forms = [
            block.model.standard(values) if turns else (values, np.eye(len(values)))
            for (block, values), turns in zip(parameters.split(theta), turning, strict=True)
        ]
        return np.concatenate([values for values, _ in forms]), block_diag(*(jacobian for _, jacobian in forms))

    theta, jacobian = standard(estimate.theta)
    history = [
        entry | {"variances": standard(np.array(entry["variances"]))[0].tolist()}
        for entry in estimate.details["history"]
    ]
    covariance, monte_carlo = (
        None if matrix is None else jacobian @ matrix @ jacobian.T
        for matrix in (estimate.covariance, estimate.monte_carlo)
    )
    details = estimate.details | {"history": history}
    return replace(estimate, theta=theta, covariance=covariance, monte_carlo=monte_carlo, details=details)


def _starts(equations: Equations, given: Vector, runs: list[DampedIteration]) -> Iterator[Vector]:
    """Yield the starts, the likeliest first. `runs` holds those that have been run so far."""
    parameters = equations.parameters
    if not np.isnan(given).any():
        yield completed(parameters, given, None)
        return
    plain = start_values(equations)
    candidates = _correlated_starts(equations, plain)
    is_open = {index: np.isnan(given[parameters.slices[index]]).all() for index in candidates}
    count = max((len(options) for index, options in candidates.items() if is_open[index]), default=1)
    for turn in range(count):
        theta = plain.copy()
        for index, options in candidates.items():
            values = options[turn % len(options)]
            theta[parameters.slices[index]][: len(values)] = values
        theta = completed(parameters, given, theta)
        yield theta
        # A term that has vanished, or is at a limit, may fit better at other correlations.
        stuck = _correlations_on_bounds(parameters, runs[0]) & np.isnan(given)
        if turn == 0 and stuck.any():
            for correlation in _OTHER_CORRELATIONS:
                yield np.where(stuck, correlation, theta)


def _correlations_on_bounds(parameters: Parameters, run: DampedIteration) -> Mask:
    """Return the autoregressive correlations of the terms that are at a bound or near it, or whose residual is."""
    assert run.last is not None
    met = run.last.step.bound
    has_no_nugget = any(bound and block.is_residual for bound, block in zip(met, parameters.blocks, strict=True))
    # On the ridge towards ρ = 1 a run is nearly at its optimum long before it meets the bound.
    is_near_one = parameters.is_grid_correlation & (np.abs(run.theta) > _NEARLY_ONE)
    on_ridge = [is_near_one[part].any() for part in parameters.slices]
    is_stuck = parameters.spread(list(met)) | parameters.spread(on_ridge) | has_no_nugget
    return parameters.is_autoregressive & is_stuck & ~parameters.is_residual


def _correlated_starts(equations: Equations, plain: Vector) -> dict[int, list[Vector]]:
    """Return starts for each term whose slots have loadings or one correlation, by the term's place.

    They come from the correlations between the slots' BLUPs when the slots are taken as independent.
    """
    parameters = equations.parameters
    models = {index: term.covariance.model.within_levels for index, term in enumerate(equations.design.terms)}
    models = {index: model for index, model in models.items() if isinstance(model, FactorAnalytic | CompoundSymmetry)}
    if not models:
        return {}
    independent, variances = plain.copy(), {}
    for index, model in models.items():
        variances[index] = np.diag(parameters.blocks[index].matrix(plain[parameters.slices[index]]))
        values = model.start(np.diag(variances[index]))
        values[model.powers == 0.5] = 0  # no loadings
        independent[parameters.slices[index]][: len(values)] = values
    equations.set(lifted(parameters, independent))
    projected = equations.projected
    starts = {}
    for index, model in models.items():
        term = equations.design.terms[index]
        sums = term.z.T @ projected
        correlations = standardised(collectives.total(term.by_level(sums).T @ term.by_level(term.level_times(sums))))
        if isinstance(model, FactorAnalytic):
            starts[index] = _factor_starts(model, correlations, variances[index])
        else:
            shared = np.clip(1.5 * model.start(correlations)[-1], 0.1, 0.9)
            starts[index] = [np.append(variances[index], shared)]
    return starts


def _factor_starts(model: FactorAnalytic, correlations: Matrix, variances: Vector) -> list[Vector]:
    """Return the principal components, and then starts with another last factor.

    Local optima differ mostly in which environments the last factor fits with no specific variance. So it is made
    the next component, and then each environment's own deviation from the earlier factors.
    """
    count = model.factors
    components = principal_loadings(correlations)
    earlier = components[:, : count - 1]
    rest = correlations - earlier @ earlier.T
    of_environments = rest / np.sqrt(np.diag(rest).clip(1e-9))
    of_environments = of_environments[:, np.argsort(-np.square(of_environments).sum(axis=0), kind="stable")]
    lasts = [components[:, count - 1], of_environments[:, 0], *components.T[count : count + 1], *of_environments.T[1:]]
    starts = []
    for last in lasts:
        loadings = np.column_stack([earlier, last])
        shared = np.square(loadings).sum(axis=1)
        # BLUPs are less correlated than the effects are. An environment with no loadings at all would stay so.
        wanted = np.clip(shared * max(1, 0.5 / max(shared.mean(), 1e-9)), 0.02, 0.9)
        loadings[:, 0] += shared < 1e-12
        loadings *= np.sqrt(wanted * variances / np.square(loadings).sum(axis=1))[:, None]
        starts.append(model.standard(model.joined(loadings, (1 - wanted) * variances))[0])
    return starts
