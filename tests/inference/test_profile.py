"""At each limit of a likelihood interval, a dense likelihood maximised over all else must have fallen by χ²/2."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import mme
from tests.helpers import dummies, theta
from tests.inference.dense_likelihood import FALL, dense, highest, limits, loglik, trial


def test_without_random_terms_the_interval_has_a_closed_form():
    records = trial(0)
    fit = mme.fit("y ~ x", records)
    ratios = theta(fit)[0] / np.array(limits(fit.confint(0.9, method="profile"), "residual"))
    assert_allclose((len(records) - 2) * (ratios - 1 - np.log(ratios)), chi2.ppf(0.9, 1), 1e-5)


def test_variances_covariances_correlations_and_functions(tmp_path):
    records = trial(1)
    formula, function = "y ~ C(a) + x + (1 + x|g)", "sd = sqrt(residual)"
    mme.fit(formula, records, weights="w", profile=True, function=function, out=tmp_path, report=True)
    fit = mme.load(tmp_path)
    table = fit.intervals()
    y, x, derivatives = dense(records)

    def at(first, covariance, second, residual):
        return loglik(y, x, np.tensordot([first, covariance, second, residual], derivatives, 1))

    def correlated(first, correlation, second, residual):
        return at(first, correlation * np.sqrt(first * second), second, residual)

    profiles = {
        fit.info["parameters"][0]: lambda c, v: correlated(c, np.tanh(v[0]), *np.exp(v[1:])),
        fit.info["parameters"][1]: lambda c, v: at(np.exp(v[0]), c, c**2 / np.exp(v[0]) + v[1] ** 2, np.exp(v[2])),
        "correlation": lambda c, v: correlated(np.exp(v[0]), c, *np.exp(v[1:])),
    }
    for name, profile in profiles.items():
        for limit in limits(table, name):
            peak = highest(lambda free, profile=profile, limit=limit: profile(limit, free), [0.1, 0.3, 0.0])
            assert fit.loglik - peak == pytest.approx(FALL, abs=1e-4), name
    assert_allclose(np.square(limits(table, "sd")), limits(table, "residual"), 1e-5)
    assert "Likelihood intervals" in fit.summary() and "Likelihood intervals" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("ginverse", ["zeroed", "bordered"])
def test_fixed_effects_under_ml(ginverse):
    records = trial(2)
    fit = mme.fit("y ~ C(b) + x + (1|g)", records, method="ml", ginverse=ginverse, profile=True)
    z, b = dummies(records["g"]), records["b"].to_numpy()
    covariate = b if ginverse == "zeroed" else 2 * b - 1
    x = np.column_stack([np.ones(len(b)), records["x"]])
    for limit in limits(fit.intervals(), "C(b)[1]"):
        y = records["y"].to_numpy() - limit * covariate
        peak = highest(
            lambda v, y=y: loglik(y, x, np.exp(v[0]) * z @ z.T + np.exp(v[1]) * np.eye(len(y)), False), [0, 0]
        )
        assert fit.loglik - peak == pytest.approx(FALL, abs=1e-4)


def test_a_variance_at_zero_has_an_upper_limit():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(10, 5))
    records = pl.DataFrame({"g": np.repeat(np.arange(10), 5), "y": (y - 0.8 * y.mean(axis=1, keepdims=True)).ravel()})
    fit = mme.fit("y ~ 1 + (1|g)", records, profile=True, quiet=True)
    lower, upper = limits(fit.intervals(), "g")
    z, y = dummies(records["g"]), records["y"].to_numpy()
    peak = highest(lambda v: loglik(y, np.ones((50, 1)), upper * z @ z.T + np.exp(v[0]) * np.eye(50)), [0.0])
    assert lower == 0 == limits(fit.intervals(), "repeatability")[0]
    assert fit.loglik - peak == pytest.approx(FALL, abs=1e-4)


def test_units_row_order_and_restrictions():
    records = trial(3)
    formula = "y ~ x + (1|g) + (1|a)"
    table = mme.fit(formula, records, quiet=True).intervals().filter(kind="variance")
    scaled = mme.fit(formula, records.reverse().with_columns(pl.col("y") / 1e3), quiet=True).intervals()
    assert_allclose(scaled.filter(kind="variance").select("lower", "upper") * 1e6, table.select("lower", "upper"), 1e-4)
    held = mme.fit(formula, records, restrict="a = 0", quiet=True).intervals()
    assert limits(held, "a") == (None, None)
    assert_allclose(limits(held, "g"), limits(mme.fit("y ~ x + (1|g)", records).intervals(), "g"), 1e-4)


def test_it_needs_a_likelihood():
    with pytest.raises(mme.InputError, match="these are by minque1"):
        mme.fit("y ~ x + (1|g)", trial(0), method="minque1", profile=True)
    with pytest.raises(mme.InputError, match="--profile needs a factorisation"):
        mme.fit("y ~ x + (1|g)", trial(0), solver="pcg", profile=True)


def test_lme4_and_tmb(reference, run, tmp_path, monkeypatch):
    monkeypatch.chdir(reference / "models")
    cases = [case for case in json.loads((reference / "models/answers.json").read_text()) if "intervals" in case]
    assert cases
    for case in cases:
        assert run(*case["args"], "--out", tmp_path).status == 0
        table = pl.read_csv(tmp_path / "intervals.csv")
        for name, expected in (case["intervals"] | case.get("fixed_intervals", {})).items():
            assert_allclose(limits(table, name), expected, 1e-4, err_msg=name)
