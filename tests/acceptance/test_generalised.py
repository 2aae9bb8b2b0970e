"""Threshold and count traits against lme4, glmmTMB, ordinal, BLUPF90 and Mrode's book."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.results.summary import effect_name
from tests.helpers import column, reference_answers

CASES = """
cbpp-logit ticks-poisson mastitis-probit-sire mastitis-poisson-offset wine-ordinal feet-ordinal calving-ordinal-mode
tits-animal-mode
""".split()  # noqa: SIM905


def case_named(folder, name):
    return next(case for case in reference_answers(f"{folder}/answers.json") if case["name"] == name)


@pytest.mark.parametrize("name", CASES)
def test_other_programs_answers(name, reference, run, tmp_path, monkeypatch):
    monkeypatch.chdir(reference / "models")
    case = case_named("models", name)
    tolerance = case["tolerance"]
    assert run(*case["args"], "--out", tmp_path).status == 0
    fit = mme.load(tmp_path)

    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=tolerance["loglik"])
    for term, variance in case["variances"].items():
        assert fit.variances[term] == pytest.approx(variance, rel=tolerance["variances"])
    for term, se in case.get("se", {}).items():
        assert fit.varcorr().filter(term=term)["se"].item() == pytest.approx(se, rel=tolerance["se"])
    if "heritability" in case:
        assert fit.derived()["estimate"][0] == pytest.approx(case["heritability"], rel=tolerance["variances"])

    fixed = {effect_name(term, level): (estimate, se) for term, level, _, estimate, se in fit.fixef().rows()}
    ours = [fixed[effect] for effect in case["fixed"]] + fit.fixef().filter(term="threshold")["estimate", "se"].rows()
    for (estimate, se), (expected, expected_se) in zip(
        ours, [*case["fixed"].values(), *case.get("thresholds", [])], strict=True
    ):
        assert estimate == pytest.approx(expected, abs=tolerance["fixed"] * expected_se)
        assert se == pytest.approx(expected_se, rel=tolerance["se"])

    for term, effects in case.get("random", {}).items():
        if isinstance(effects, str):
            effects = {level: values for level, *values in pl.read_csv(effects)["level", "estimate", "pev"].rows()}
        by_level = {level: values for level, *values in fit.ranef(term)["level", "estimate", "pev"].rows()}
        predicted, expected = np.array([by_level[level] for level in effects]), np.array(list(effects.values()))
        assert_allclose(predicted[:, 0], expected[:, 0], atol=tolerance["random"] * np.abs(expected[:, 0]).max())
        assert_allclose(predicted[:, 1], expected[:, 1], rtol=tolerance["se"])


def test_mrodes_threshold_model(reference):
    folder = reference / "mrode" / "15.1-threshold"
    published = case_named("mrode", folder.name)["published"]
    formula = "ease ~ C(herd) + C(sex) + (1|ped(sire))"
    fit = mme.blup(
        formula, folder / "records.csv", {"ped(sire)": 1 / 19}, pedigree=folder / "pedigree.csv", family="probit"
    )
    terms = {"thresholds": "threshold", "herd": "C(herd)", "sex": "C(sex)"}
    for name, figures in published.items():
        table = fit.fixef().filter(term=terms[name]) if name in terms else fit.ranef()
        assert_allclose(column(table), figures["values"], atol=figures["tolerance"])


def test_mrodes_joint_model_of_birth_weight_and_calving_difficulty(reference):
    """The book scales the liability to a variance of 1 given the weight, and prints its sires less b × the weight's."""
    folder = reference / "mrode" / "15.2-threshold-linear"
    case = case_named("mrode", folder.name)
    of_weight, correlation = case["variances"]["e_bw"], case["variances"]["residual_correlation"]
    of_liability = 1 / (1 - correlation**2)
    covariance = correlation * (of_weight * of_liability) ** 0.5
    fit = mme.blup(
        "bw + cd ~ 0 + C(origin) + C(season) + C(sex) + (1|ped(sire))",
        folder / "records.csv",
        {"ped(sire)": case["variances"]["G0"], "residual": [[of_weight, covariance], [covariance, of_liability]]},
        pedigree=folder / "pedigree.csv",
        inbreeding=False,
        family="cd=probit",
    )
    weight, liability = column(fit.ranef()).reshape(-1, 2).T
    for name, values in {"s_bw": weight, "s_cd": liability - covariance / of_weight * weight}.items():
        assert_allclose(values, case["published"][name]["values"], atol=case["published"][name]["tolerance"])
