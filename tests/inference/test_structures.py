"""Tests and intervals of models whose V is not linear in θ, against a dense V that is differentiated numerically."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.variance import exact
from tests.helpers import dummies, theta
from tests.inference.dense_likelihood import FALL, highest, kenward_roger, limits, loglik


def field():
    """Return a field with empty plots: the records, the fit's arguments, and V by the parameters that are free."""
    rng = np.random.default_rng(0)
    row, column = np.indices((9, 8)).reshape(2, -1)[:, rng.permutation(72)[:66]]

    def covariance(values):
        return values[0] * values[1] ** abs(row - row[:, None]) * values[2] ** abs(column - column[:, None])

    y = np.linalg.cholesky(covariance([2.0, 0.5, 0.4])) @ rng.normal(size=66)
    records = pl.DataFrame({"row": row, "col": column, "a": rng.integers(0, 4, 66), "y": y})
    return records, {"formula": "y ~ C(a)", "residual": "ar1(row):ar1(col)"}, covariance


def environments(kind):
    rng = np.random.default_rng(2)
    gen, env, _ = np.indices((20, 4, 2)).reshape(3, -1)[:, rng.permutation(160)[:140]]
    effects = np.outer(rng.normal(size=20), [2, 1.5, 1.8, 1.2]) + 1.2 * rng.normal(size=(20, 4))
    records = pl.DataFrame({"gen": gen, "a": env, "y": effects[gen, env] + 0.7 * rng.normal(size=140)})

    def covariance(values):
        if kind == "fa":
            matrix = np.outer(values[:4], values[:4]) + np.diag(values[4:8])
        elif kind == "rr":
            loadings = np.array([values[:4], [0, *values[4:7]]])
            matrix = loadings.T @ loadings
        else:
            matrix = np.sqrt(np.outer(values[:4], values[:4])) * np.where(np.eye(4), 1, values[4])
        return matrix[env][:, env] * (gen == gen[:, None]) + values[-1] * np.eye(140)

    term = {"fa": "fa(a|gen, 1)", "rr": "rr(a|gen, 2)", "cs": "cs(a|gen)"}[kind]
    return records, {"formula": f"y ~ C(a) + {term}"}, covariance


def fitted(kind, **options):
    records, arguments, covariance = field() if kind == "field" else environments(kind)
    fit = mme.fit(records=records, **arguments, **options)
    x = np.column_stack([np.ones(len(records)), dummies(records["a"])[:, 1:]])
    return fit, records["y"].to_numpy(), x, covariance, theta(fit)[theta(fit) != 0]


def differences(function, values, step):
    return (
        np.array([function(values + unit) - function(values - unit) for unit in step * np.eye(len(values))]) / step / 2
    )


@pytest.mark.parametrize("kind", ["field", "fa", "rr", "cs"])
def test_degrees_of_freedom(kind, monkeypatch):
    fit, y, x, covariance, values = fitted(kind, df="kenward-roger", wald=True)
    adjusted, f, df = kenward_roger(y, x, covariance(values), differences(covariance, values, 1e-6), np.eye(4)[1:])
    assert_allclose(fit.fixef()["adjusted_se"].drop_nulls(), np.sqrt(np.diag(adjusted)), 1e-5)
    assert_allclose(fit.wald().select("statistic", "denominator_df").row(0), (f, df), 1e-5)
    monkeypatch.setattr(exact, "_DENSE_ELEMENTS", 0)
    assert_allclose(fit.wald(df="kenward-roger").select("statistic", "denominator_df").row(0), (f, df), 1e-5)

    def variance(at):
        return np.linalg.inv(x.T @ np.linalg.solve(covariance(at), x))[1, 1]

    hessian = differences(lambda at: differences(lambda v: loglik(y, x, covariance(v)), at, 1e-4), values, 1e-4)
    gradient = differences(variance, values, 1e-6)
    expected = 2 * variance(values) ** 2 / (gradient @ np.linalg.solve(-hessian, gradient))
    assert fit.contrast("C(a)[1] - C(a)[0]", df="satterthwaite")["df"][0] == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize(("kind", "place"), [("field", 1), ("rr", 7)])
def test_likelihood_intervals(kind, place):
    fit, y, x, covariance, values = fitted(kind, profile=True)
    name = np.array(fit.info["parameters"])[theta(fit) != 0][place]
    assert not fit.intervals()["name"].str.contains("loading").any()
    for limit in limits(fit.intervals(), name):

        def held(free, limit=limit):
            return loglik(y, x, covariance(np.insert(np.delete(values, place) + free / 10, place, limit)))

        assert fit.loglik - highest(held, np.zeros(len(values) - 1)) == pytest.approx(FALL, abs=2e-4)
