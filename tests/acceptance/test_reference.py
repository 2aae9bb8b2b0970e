"""Real data, against ASReml, lme4, gremlin and dense algebra, through the command line."""

import json

import numpy as np
import polars as pl
import pytest

import mme
from mme.results.summary import effect_name
from tests.helpers import column, reference_answers

TOPICS = ("core", "rank", "estimators", "models", "genomic")
CASES = [case for case in reference_answers("answers.json") if case["topic"] in TOPICS]
CORE = [case for case in CASES if case["topic"] == "core"]


@pytest.fixture
def evaluate(reference, run, tmp_path, monkeypatch):
    def evaluate(case, *more):
        monkeypatch.chdir(reference)
        outcome = run(*case["args"], *more, "--out", tmp_path)
        assert outcome.status == 0, outcome.err
        summary = json.loads((tmp_path / "summary.json").read_text())
        rows = pl.read_csv(tmp_path / "variances.csv").iter_rows(named=True)
        return summary, dict(zip(summary["parameters"], rows, strict=True))

    return evaluate


def tolerance(case, name):
    return 0.002 * case["se"][name] if "se" in case else 1e-4 * max(case["variances"].values())


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_case(case, evaluate, tmp_path, backend):
    summary, variances = evaluate(case)
    assert summary["converged"]
    assert summary["backend"].lower() == backend
    assert max(summary["checks"].values()) < 1e-9
    assert set(variances) == set(case["variances"])
    for name, value in case["variances"].items():
        assert variances[name]["estimate"] == pytest.approx(value, abs=tolerance(case, name))
    for name, se in case.get("se", {}).items():
        assert variances[name]["se"] == pytest.approx(se, rel=0.01)
    if "loglik" in case:
        assert summary["loglik"] == pytest.approx(case["loglik"], abs=1e-3)
    if "heritability" in case:
        ratio = next(entry for entry in summary["derived"] if entry["name"] == "heritability")
        assert [ratio["estimate"], ratio["se"]] == pytest.approx(case["heritability"], rel=1e-4)
    fixed = {effect_name(term, level): pair for term, level, _, *pair in pl.read_csv(tmp_path / "fixed.csv").rows()}
    for name, pair in case.get("fixed", {}).items():
        assert fixed[name] == pytest.approx(pair, rel=1e-4)
    for term, path in case.get("random", {}).items():
        ours = pl.read_csv(tmp_path / "random.csv", schema_overrides={"level": pl.String}).filter(term=term)
        expected = pl.read_csv(path, schema_overrides={"level": pl.String})
        assert sorted(ours["level"]) == sorted(expected["level"])
        for name in ("estimate", "pev", "reliability"):
            wanted = column(expected.sort("level"), name)
            assert column(ours.sort("level"), name) == pytest.approx(wanted, abs=1e-5 * np.abs(wanted).max())
    if "inbreeding" in case:
        f = mme.Pedigree.read(case["args"][case["args"].index("--pedigree") + 1]).inbreeding
        assert {"inbred": np.count_nonzero(f), "max": f.max(), "mean": f.mean()} == pytest.approx(case["inbreeding"])
    for name, expected in case.get("contrasts", {}).items():
        row = pl.read_csv(tmp_path / "contrasts.csv").filter(contrast=name).row(0, named=True)
        assert row["estimable"] == (expected is not None)
        assert [row["estimate"], row["se"], row["df"]] == (
            pytest.approx(expected, rel=1e-4) if expected else [None] * 3
        )


@pytest.mark.parametrize("case", CORE, ids=[case["name"] for case in CORE])
def test_case_on_pcg(case, evaluate):
    summary, variances = evaluate(case, "--solver", "pcg")
    assert (summary["solver"], summary["converged"]) == ("pcg", True)
    for name, value in case["variances"].items():
        if "exact" in case["args"]:
            assert variances[name]["estimate"] == pytest.approx(value, abs=tolerance(case, name))
            continue
        assert variances[name]["estimate"] == pytest.approx(value, abs=3.5 * variances[name]["mc_se"])
        assert variances[name]["mc_se"] < 0.4 * variances[name]["se"]


@pytest.mark.parametrize("kind", ["zeroed", "bordered", "augmented"])
def test_lambs_means_and_tests(reference, kind):
    fit = mme.fit("weight ~ C(line) + C(damage) + (1|sire)", reference / "lambs/records.csv", ginverse=kind)
    assert fit.means("line").select("estimate", "se").row(0) == pytest.approx((10.439048, 0.714981), rel=1e-5)
    assert fit.wald().select("statistic", "df", "denominator_df").row(0) == pytest.approx(
        (1.12637, 4, 8.99564), rel=1e-5
    )
