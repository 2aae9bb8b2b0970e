"""Real trials and series, against ASReml, glmmTMB, nlme and dense algebra, through the command line."""

import numpy as np
import polars as pl
import pytest

import mme
from mme.results.summary import effect_name
from tests.helpers import column, reference_answers

CASES = [case for case in reference_answers("models/answers.json") if case["topic"] == "structures"]
OUR_NAMES = {"cs(county|gen)": "cs(county|gen):correlation", "row:s3": "row"}


def check_parameters(case, fit):
    tolerance, errors = case["tolerance"], case["se"]
    rows = dict(zip(fit.variances, fit.varcorr().rows(named=True), strict=True))
    rows |= {theirs: rows[ours] for theirs, ours in OUR_NAMES.items() if ours in rows}
    for name, value in case["variances"].items():
        allowed = tolerance["variances"] * max(value, errors.get(name, 0))
        assert rows[name]["estimate"] == pytest.approx(value, abs=allowed)
        assert rows[name]["boundary"] == (value == 0)
    for name, value in case.get("correlations", {}).items():
        assert rows[name]["estimate"] == pytest.approx(value, abs=tolerance["correlations"])
    for name, se in errors.items():
        assert rows[name]["se"] == pytest.approx(se, rel=tolerance["se"])


def check_environments(case, fit):
    tolerance, expected = case["tolerance"], np.array(case["covariance"]["matrix"])
    term = fit.info["structures"][0]["term"]
    matrix = fit.covariance_matrix(term)
    assert matrix["level"].to_list() == case["covariance"]["levels"]
    allowed = tolerance["covariance"] * expected.max()
    assert matrix.drop("level").to_numpy() == pytest.approx(expected, abs=allowed)
    largest = np.abs(list(case["random"].values())).max()
    for level, values in case["random"].items():
        assert column(fit.ranef(term).filter(level=level)) == pytest.approx(values, abs=tolerance["random"] * largest)
    for level, value in case.get("specific_variances", {}).items():
        assert fit.variances[f"{term}:specific[{level}]"] == (pytest.approx(value, abs=allowed) if value else 0)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_case(case, reference, run, tmp_path, monkeypatch):
    monkeypatch.chdir(reference / "models")
    outcome = run(*case["args"], "--out", tmp_path)
    assert outcome.status == 0, outcome.err
    fit, tolerance = mme.load(tmp_path), case["tolerance"]
    assert fit.converged
    assert max(fit.info["checks"].values()) < 1e-9
    assert fit.loglik == pytest.approx(case["loglik"], abs=tolerance["loglik"])
    check_parameters(case, fit)
    fixed = {effect_name(term, level): pair for term, level, _, *pair in fit.fixef().rows()}
    for name, (estimate, se) in case.get("fixed", {}).items():
        assert fixed[name][0] == pytest.approx(estimate, abs=tolerance["fixed"] * se)
        assert fixed[name][1] == pytest.approx(se, rel=tolerance["se"])
    if "covariance" in case:
        check_environments(case, fit)
        return
    for term, values in case.get("random", {}).items():
        blups = dict(fit.ranef(term).select("level", "estimate").rows())
        assert [blups[level] for level in values] == pytest.approx(list(values.values()), rel=tolerance["random"])


def test_a_held_correlation_gives_asremls_likelihood(reference):
    records = pl.read_csv(reference / "models/lupin/records.csv")
    formula = "yield ~ site*C(check) + fa(site|test, 1) + diag(site|col) + (0 + s3|row)"
    options = {"residual": "ar1(row):ar1(col)", "residual_by": "site", "restrict": "S3:ar1(col) = 0", "starts": 1}
    fit = mme.fit(formula, records, **options)
    freedom = len(records) - fit.info["rank_x"]
    assert fit.loglik + freedom / 2 * np.log(2 * np.pi) == pytest.approx(-286.8484, abs=1e-3)
