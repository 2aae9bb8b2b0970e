"""Kenward and Roger's adjustment against their formulas on a dense V, against exact F tests, and against pbkrtest."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.inference import kenward_roger as adjustment
from tests.helpers import column, dummies, relationship, theta
from tests.inference.dense_likelihood import dense, kenward_roger, trial

KR = {"df": "kenward-roger", "quiet": True}


@pytest.mark.parametrize("seed", range(3))
def test_slopes_and_weights_match_a_dense_v(seed, tmp_path):
    records = trial(seed)
    formula = "y ~ C(a) + x + (1 + x|g)"
    mme.fit(formula, records.sample(fraction=1, shuffle=True, seed=1), weights="w", wald=True, out=tmp_path, **KR)
    fit = mme.load(tmp_path)
    y, x, derivatives = dense(records)
    covariance, f, df = kenward_roger(y, x, np.tensordot(theta(fit), derivatives, 1), derivatives, np.eye(5)[1:4])
    assert_allclose(fit.fixef()["adjusted_se"].drop_nulls(), np.sqrt(np.diag(covariance)), 1e-5)
    for test in (fit.wald(), fit.wald([f"C(a)[{level}] - C(a)[3]" for level in range(3)])):
        assert_allclose(test.select("statistic", "denominator_df").row(0), (f, df), 1e-5)
    mean = np.array([1, 0, 1, 0, records["x"].mean()])
    assert fit.means("a")["se"][2] == pytest.approx(np.sqrt(mean @ covariance @ mean), 1e-5)
    slope = fit.contrast("x")
    assert_allclose(slope.select("se", "df", "p").row(0), fit.fixef().select("adjusted_se", "df", "p").row(-1), 1e-6)
    assert_allclose(slope.select("df", "p").row(0), fit.wald().select("denominator_df", "p").row(1), 1e-6)
    assert fit.contrast("x", df="satterthwaite")["se"][0] == pytest.approx(fit.fixef()["se"][-1])
    assert "Kenward" in fit.summary()


def test_two_traits_with_a_pedigree():
    herd = mme.simulate(200, seed=5, traits=2, lactations=2)
    records = herd.records.drop_nulls(["y1", "y2"])
    fit = mme.fit("y1 + y2 ~ age + (1|ped(id))", records, pedigree=herd.pedigree, quiet=True)
    z = dummies(records["id"], herd.pedigree["id"])
    units = [np.array(unit, float) for unit in ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]])]
    derivatives = [np.kron(unit, k) for k in (z @ relationship(herd.pedigree) @ z.T, np.eye(len(z))) for unit in units]
    x = np.kron(np.eye(2), np.column_stack([np.ones(len(z)), records["age"]]))
    y = np.append(records["y1"], records["y2"])
    function = np.array([[0.0, 1, 0, -1]])
    _, f, df = kenward_roger(y, x, np.tensordot(theta(fit), derivatives, 1), derivatives, function)
    row = fit.contrast(function.T, df="kenward-roger")
    assert_allclose((row["statistic"][0] ** 2, row["df"][0]), (f, df), 1e-4)


@pytest.mark.parametrize("blocks", [2, 3, 5])
def test_a_balanced_split_plot_has_the_exact_f_tests(blocks):
    block, whole, split = np.indices((blocks, 3, 4)).reshape(3, -1)
    rng = np.random.default_rng(blocks)
    y = 9 * block + 4 * rng.normal(size=3 * blocks)[3 * block + whole] + rng.normal(size=len(block))
    records = {"block": block, "whole": whole, "split": split, "y": y}
    fit = mme.fit("y ~ C(whole) * C(split) + (1|block) + (1|block:whole)", records, wald=True, **KR)
    assert_allclose(fit.wald()["denominator_df"], np.array([2, 9, 9]) * (blocks - 1), 1e-5)
    assert_allclose(fit.wald()["statistic"], fit.wald(df="satterthwaite")["statistic"], 1e-5)


def test_the_g_inverse_units_and_solver_do_not_matter():
    records = trial(4)
    formula = "y ~ C(a) * C(b) + (1|g)"
    fit = mme.fit(formula, records, wald=True, **KR)
    other = mme.fit(formula, records.with_columns(pl.col("y") * 1e4), ginverse="bordered", wald=True, **KR)
    assert_allclose(column(other.wald(), "p"), column(fit.wald(), "p"), 1e-5)
    # Effects that sum to zero are estimable functions.
    cells = "".join(f" + 0.125*C(a):C(b)[{a}:1] - 0.125*C(a):C(b)[{a}:0]" for a in range(4))
    centred = other.contrast("0.5*C(b)[1] - 0.5*C(b)[0]" + cells)
    assert other.fixef().filter(term="C(b)")["adjusted_se"][1] == pytest.approx(centred["se"][0], 1e-6)
    on_pcg = mme.fit(formula, records, solver="pcg", wald=True, **KR)
    assert any("too costly" in warning for warning in on_pcg.info["warnings"])
    assert_allclose(on_pcg.wald()["denominator_df"], fit.wald()["denominator_df"], 0.25)


def test_a_large_term_is_adjusted_as_a_sample_of_its_effects(monkeypatch):
    records = trial(5, 200).with_columns(a=np.arange(200) % 30)
    whole = mme.fit("y ~ C(a) + (1|g)", records, wald=True, **KR).wald()
    monkeypatch.setattr(adjustment, "_MOST_HELD", 1)
    fit = mme.fit("y ~ C(a) + (1|g)", records, wald=True, **KR)
    assert any("that of 20 of them" in warning for warning in fit.info["warnings"])
    assert_allclose(fit.wald().select("statistic", "denominator_df"), whole.select("statistic", "denominator_df"), 0.01)


def test_it_needs_reml():
    with pytest.raises(mme.InputError, match="these are by ml"):
        mme.fit("y ~ x + (1|g)", trial(0), method="ml", **KR)
    fit = mme.blup("y ~ x + (1|g)", trial(0), [1.0, 1.0])
    with pytest.raises(mme.InputError, match="these were given"):
        fit.contrast("x", df="kenward-roger")
    with pytest.raises(mme.InputError, match="Choose from"):
        fit.wald(df="kr")


def test_pbkrtest(reference, run, tmp_path, monkeypatch):
    monkeypatch.chdir(reference / "models")
    cases = [case for case in json.loads((reference / "models/answers.json").read_text()) if "adjusted_se" in case]
    assert cases
    for case in cases:
        assert run(*case["args"], "--out", tmp_path).status == 0
        fit = mme.load(tmp_path)
        fixed = fit.fixef().drop_nulls("adjusted_se")
        assert_allclose(fixed["adjusted_se"], list(case["adjusted_se"].values()), 1e-5)
        assert_allclose(fixed["se"], [se for _, se in case["fixed"].values()], 1e-5)
        tests = [[test[key] for key in ("F", "df", "denominator_df", "p")] for test in case["tests"].values()]
        assert_allclose(fit.wald().select("statistic", "df", "denominator_df", "p"), tests, 1e-4)
        contrasts = [list(contrast.values()) for contrast in case["contrasts"].values()]
        assert_allclose(fit.contrast().select("estimate", "se", "df", "p"), contrasts, 1e-4)
