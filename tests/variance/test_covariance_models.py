"""Covariance models that are not linear in θ, defined here alone, against a general optimiser on a dense V."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mme
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.model.covariance_model import CovarianceModel
from mme.model.parameter_space import Box
from mme.options import METHODS, Options
from mme.variance import exact
from mme.variance.methods import Task
from tests.helpers import dummies, projection

SITES, LINES, PLOTS = 4, 24, 2
LAGS = np.abs(np.subtract.outer(np.arange(SITES), np.arange(SITES)))


class Custom(CovarianceModel):
    def rows(self, slots):
        return [(None, name, None, name) for name in self.names("", [])]


class Correlated(Custom):
    """A variance times ρ to the power of these lags: compound symmetry for lags of 0 and 1, and else AR1."""

    is_variance = np.array([True, False])
    powers = np.array([1.0, 0.0])

    def __init__(self, lags, least_correlation):
        self.lags = lags
        self.limits = [(0, np.inf), (least_correlation, 1)]
        self.bounds = Box(*np.transpose(self.limits))

    def names(self, term, labels):
        return [f"{term}:variance", f"{term}:correlation"]

    def matrix(self, theta):
        return theta[0] * theta[1] ** self.lags

    def derivatives(self, theta):
        variance, correlation = theta
        by_correlation = variance * self.lags * correlation ** np.maximum(self.lags - 1, 0)
        return np.array([correlation**self.lags, by_correlation])

    def start(self, matrix):
        return np.array([np.diag(matrix).mean(), 0.1])

    def sizes(self, scale):
        return np.array([np.mean(scale**2), 1.0])


class OneFactor(Custom):
    """λλ' + Ψ, with the loadings first."""

    is_variance = np.repeat([False, True], SITES)
    powers = np.repeat([0.5, 1], SITES)
    limits = ((-np.inf, np.inf),) * SITES + ((0, np.inf),) * SITES
    bounds = Box(*np.transpose(limits))

    def names(self, term, labels):
        return [f"{term}:{kind}{site}" for kind in ("loading", "specific") for site in range(SITES)]

    def matrix(self, theta):
        return np.outer(theta[:SITES], theta[:SITES]) + np.diag(theta[SITES:])

    def derivatives(self, theta):
        halves = [np.outer(unit, theta[:SITES]) for unit in np.eye(SITES)]
        return np.array([half + half.T for half in halves] + [np.diag(unit) for unit in np.eye(SITES)])

    def start(self, matrix):
        return np.append(np.sqrt(np.diag(matrix) / 2), np.diag(matrix) / 2)

    def sizes(self, scale):
        return np.append(scale, scale**2)


SYMMETRY = Correlated(np.minimum(LAGS, 1), -1 / (SITES - 1))
AR1 = Correlated(LAGS, -1)


@cache
def trial(seed, common=1.0, specific=0.8):
    """Lines at several sites, with some plots lost."""
    rng = np.random.default_rng(seed)
    line, site, _ = np.indices((LINES, SITES, PLOTS)).reshape(3, -1)
    values = common * rng.normal(size=(LINES, 1)) + specific * rng.normal(size=(LINES, SITES))
    y = site + values[line, site] + rng.normal(size=len(line))
    return pl.DataFrame({"line": line, "site": site, "y": y}).filter(rng.random(len(y)) < 0.8)


def trial_equations(records, covariance_model, solver="direct"):
    design = mme.Model("y ~ C(site) + (0 + C(site)|line)", records)._layout.design
    (term,) = design.terms
    term = replace(term, covariance=replace(term.covariance, structured=covariance_model))
    return equations_of(replace(design, terms=[term]), solver)


def equations_of(design, solver="direct"):
    return Solvers(Layout(design)).choose(SolverNeeds(solver, estimating=True))[0]


def estimated(equations, **options):
    return Task.of(equations.layout, Options.checked(options)).estimate(equations)


def trial_matrices(records, covariance_model):
    """Return y, X and V as a function of θ."""
    line, site = records["line"].to_numpy(), records["site"].to_numpy()

    def v(theta):
        genetic = covariance_model.matrix(theta[:-1])[np.ix_(site, site)] * np.equal.outer(line, line)
        return genetic + theta[-1] * np.eye(len(line))

    return records["y"].to_numpy(), dummies(site), v


def deviance(y, x, v, restricted=True):
    factor = np.linalg.cholesky(v)
    white = np.linalg.solve(factor, np.column_stack([x, y]))
    pivots = np.abs(np.diag(np.linalg.qr(white, mode="r")))
    return 2 * np.log(np.diag(factor)).sum() + 2 * restricted * np.log(pivots[:-1]).sum() + pivots[-1] ** 2


def optimum(y, x, v, start, limits, restricted=True):
    def objective(theta):
        return deviance(y, x, v(theta), restricted)

    return minimize(objective, start, method="SLSQP", bounds=limits, options={"ftol": 1e-12}).x


def numerical_derivatives(v, theta):
    return [(v(theta + step) - v(theta - step)) / 2e-6 for step in 1e-6 * np.eye(len(theta))]


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("covariance_model", [SYMMETRY, AR1], ids=["cs", "ar1"])
def test_a_variance_and_a_correlation(covariance_model, method):
    y, x, v = trial_matrices(trial(1), covariance_model)
    estimate = estimated(trial_equations(trial(1), covariance_model), method=method)
    expected = optimum(y, x, v, [1, 0.3, 1], [(0, 9), (-0.3, 0.99), (0.1, 9)], method == "reml")
    assert estimate.converged
    assert not estimate.boundary.any()
    assert_allclose(estimate.theta, expected, rtol=2e-5)
    q = projection(x, v(expected))
    variates = np.column_stack([derivative @ q @ y for derivative in numerical_derivatives(v, expected)])
    assert_allclose(estimate.covariance, 2 * np.linalg.inv(variates.T @ q @ variates), rtol=1e-3, atol=1e-6)


def test_compound_symmetry_is_a_main_effect_and_an_interaction():
    variance, correlation, residual = estimated(trial_equations(trial(1), SYMMETRY)).theta
    linear = mme.fit("y ~ C(site) + (1|line) + (1|line:site)", trial(1)).variances
    assert_allclose([variance * correlation, variance * (1 - correlation), residual], list(linear.values()), rtol=1e-5)


def test_a_correlation_stops_exactly_at_its_bound():
    trials = (trial(seed, specific=0.0) for seed in range(20))
    formula = "y ~ C(site) + (1|line) + (1|line:site)"
    records = next(records for records in trials if mme.fit(formula, records).variances["line:site"] == 0)
    estimate = estimated(trial_equations(records, SYMMETRY))
    assert estimate.converged
    assert estimate.theta[1] == 1
    assert estimate.boundary.tolist() == [False, True, False]
    linear = mme.fit("y ~ C(site) + (1|line)", records).variances
    assert_allclose(estimate.theta[[0, 2]], list(linear.values()), rtol=1e-5)


def test_a_correlation_can_be_held_by_name():
    y, x, v = trial_matrices(trial(1), AR1)
    estimate = estimated(trial_equations(trial(1), AR1), restrict="line:correlation = 0.25")
    assert_allclose(estimate.theta, optimum(y, x, v, [1, 0.25, 1], [(0, 9), (0.25, 0.25), (0.1, 9)]), rtol=2e-5)


def test_a_factor_with_a_specific_variance_of_exactly_zero():
    records = trial(2, specific=0.4)
    y, x, v = trial_matrices(records, OneFactor())
    estimate = estimated(trial_equations(records, OneFactor()))
    expected = optimum(y, x, v, np.full(2 * SITES + 1, 0.7), [*OneFactor.limits, (0.1, 9)])
    assert estimate.converged
    assert_allclose(estimate.theta, expected, atol=5e-5)
    assert (expected < 1e-9).any()
    assert (estimate.theta == 0).tolist() == (expected < 1e-9).tolist()


def test_autoregressive_residuals():
    rng = np.random.default_rng(4)
    herd = rng.integers(0, 8, 40)
    times = rng.multivariate_normal(np.zeros(SITES), AR1.matrix([2, 0.6]), 40) + rng.normal(size=(8, SITES))[herd]
    records = pl.DataFrame(times, ["a", "b", "c", "d"]).with_columns(herd=herd)
    design = mme.Model("a + b + c + d ~ 1 + (1|herd)", records, diagonal="herd")._layout.design
    design.residual.covariances = [replace(shape, structured=AR1) for shape in design.residual.covariances]
    estimate = estimated(equations_of(replace(design)))

    def v(theta):
        return np.kron(np.equal.outer(herd, herd), np.diag(theta[:SITES])) + np.kron(
            np.eye(40), AR1.matrix(theta[SITES:])
        )

    x = np.tile(np.eye(SITES), (40, 1))
    expected = optimum(times.ravel(), x, v, [1, 1, 1, 1, 2, 0.5], [(0, 9)] * SITES + [(0.1, 9), (-0.9, 0.9)])
    assert estimate.converged
    assert_allclose(estimate.theta, expected, atol=5e-5)


@pytest.mark.parametrize("variance", [1.5, 1e-4], ids=["by differences", "by levels"])
def test_traces_and_expected_information(variance):
    theta = np.array([variance, 0.4, 0.9])
    _, x, v = trial_matrices(trial(1), AR1)
    equations = trial_equations(trial(1), AR1)
    equations.set(theta)
    s, t = exact.expected_information(equations, precise=True)
    products = [projection(x, v(theta)) @ derivative for derivative in numerical_derivatives(v, theta)]
    assert_allclose(t, [np.trace(product) for product in products], rtol=1e-6)
    assert_allclose(s, [[np.vdot(a, b.T) for a in products] for b in products], rtol=1e-5)


def test_stochastic_traces_on_pcg():
    direct = estimated(trial_equations(trial(1), AR1))
    sampled = estimated(trial_equations(trial(1), AR1, "pcg"))
    assert (sampled.traces, sampled.converged) == ("stochastic", True)
    errors = np.sqrt(np.diag(sampled.monte_carlo))
    assert (np.abs(sampled.theta - direct.theta) < 3.5 * errors).all()
    assert (errors < 0.4 * np.sqrt(np.diag(direct.covariance))).all()


@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("reml", "ml")])
def test_quadratic_estimators_refuse_what_is_not_linear(method):
    with pytest.raises(mme.ModelError, match=r"not linear in their parameters\. These methods do: reml.* ml\."):
        estimated(trial_equations(trial(1), SYMMETRY), method=method)
