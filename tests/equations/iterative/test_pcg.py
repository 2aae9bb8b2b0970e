"""The iterative solver against the direct one, and the choice between them."""

import json
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.equations import selection
from mme.equations.iterative import records as record_stream
from mme.equations.iterative import solver as iterative
from tests.helpers import ANIMAL, ROOT, VARIANCES, animal_matrices, column, deficient_design, theta

PLAIN = "y1 ~ C(hys) + age + (1|ped(id))"
HERD = (ROOT / "data/records.csv", ANIMAL, "--pedigree", ROOT / "data/pedigree.csv")


def assert_agree(model, variances, tolerance=1e-4, **options):
    direct = model.blup(variances, solver="direct", **options)
    by_pcg = model.blup(variances, solver="pcg", tolerance=tolerance, **options)
    assert (by_pcg.info["solver"], by_pcg.converged, by_pcg.loglik) == ("pcg", True, None)
    deviations = np.sqrt(column(direct.ranef(), "pev") / (1 - column(direct.ranef(), "reliability")))
    assert (abs(column(by_pcg.ranef()) - column(direct.ranef())) <= tolerance * np.nan_to_num(deviations)).all()
    return by_pcg, direct


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    ("formula", "variances", "settings"),
    [
        (ANIMAL, VARIANCES, {}),
        (ANIMAL, VARIANCES | {"id": 0}, {"weights": "lact"}),
        ("y1 + y2 ~ C(hys) + age + (1|ped(id))", [30, 15, 20, 70, 14, 50], {}),
        ("y1 + y2 ~ C(lact) + (1|ped(id))", [16, -20, 25, 70, 14, 50], {}),
        ("y1 ~ 0 + (lact|ped(id)) + (1|hys)", [30, -2, 3, 50, 60, 70, 80], {"residual_by": "lact"}),
        ("y1 ~ age + (1|ped(id, dam))", [30, -5, 10, 60], {}),
    ],
)
def test_pcg_equals_direct(herd, split, monkeypatch, threads, formula, variances, settings):
    monkeypatch.setattr("mme.inference.reliability.sampling._SAMPLES", 16)  # reliabilities are not compared here
    model = mme.Model(formula, herd.records.join(herd.pedigree, "id"), pedigree=herd.pedigree, **settings)
    by_pcg, direct = assert_agree(model, variances, threads=threads)
    assert_allclose(
        by_pcg.fixef().select("estimate", "se"), direct.fixef().select("estimate", "se"), rtol=1e-4, atol=1e-3
    )
    assert by_pcg.info["checks"]["right_hand_side"] < 1e-4
    assert by_pcg.info["checks"]["g_inverse"] < 0.03


def test_a_users_own_matrices(herd, split):
    y, x, z, k = animal_matrices(herd)
    dense = np.random.default_rng(0).normal(size=(len(y), 300))
    model = mme.Model.from_matrices(y, x, [z[2], dense], [np.linalg.inv(k[2]), None])
    assert_agree(model, [30, 0.1, 70])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["zeroed", "bordered", "augmented"])
def test_pcg_returns_the_ginverse_that_was_asked_for(seed, kind):
    records, right = deficient_design(seed)
    by_pcg, direct = assert_agree(mme.Model(f"y ~ {right} + (1|g)", records), [2, 1.5], 1e-8, ginverse=kind)
    assert_allclose(column(by_pcg.fixef()), column(direct.fixef()), atol=1e-6)
    assert_allclose(by_pcg.ginverse().toarray(), direct.ginverse().toarray(), atol=1e-4)


@pytest.fixture(scope="module")
def population():
    return mme.simulate(20_000, seed=5)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e5, 1e12)])
@pytest.mark.parametrize("heritability", [0.02, 0.3, 0.9])
def test_the_default_tolerance_holds_in_any_units(population, scale, shift, heritability, monkeypatch):
    monkeypatch.setattr(record_stream, "_MANY_RECORDS", 100)
    records = population.records.with_columns(pl.col("y1") * scale + shift, pl.col("age") * scale + shift)
    model = mme.Model(PLAIN, records, pedigree=population.pedigree)
    assert_agree(model, np.array([heritability, 1 - heritability]) * 100 * scale**2)


@pytest.mark.parametrize("threads", [1, 3])
def test_rows_that_are_all_alike(herd, split, monkeypatch, threads):
    monkeypatch.setattr(record_stream, "_MANY_RECORDS", 10)
    assert_agree(mme.Model(PLAIN, herd.records, pedigree=herd.pedigree), [30, 70], 1e-8, threads=threads)


def test_a_warm_start_matches_by_id_and_saves_iterations(population, tmp_path):
    older = population.pedigree[:19_900]
    mme.blup(PLAIN, population.records.join(older, "id"), [30, 70], pedigree=older, out=tmp_path)
    model = mme.Model(PLAIN, population.records.reverse(), pedigree=population.pedigree.reverse())
    cold, warm, again = (
        model.blup([30, 70], solver="pcg", reliability="none", warm_start=start)
        for start in (None, tmp_path, model.blup([30, 70]))
    )
    assert again.info["solver_iterations"] < 0.5 * cold.info["solver_iterations"]
    assert warm.info["solver_iterations"] < cold.info["solver_iterations"]
    assert_allclose(column(warm.ranef()), column(cold.ranef()), atol=1e-4 * 30**0.5)


def test_no_convergence_is_exit_3(run, monkeypatch, tmp_path):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 3)
    outcome = run(
        "blup", *HERD, *(f"--var={k}={v}" for k, v in VARIANCES.items()), "--solver", "pcg", "--out", tmp_path
    )
    assert outcome.status == 3
    assert "did not converge" in outcome.err
    assert "NOT CONVERGED" in mme.load(tmp_path).summary()


def test_approximate_reliabilities(population):
    repeated = mme.simulate(5_000, lactations=3, traits=2)
    for formula, made, variances in (
        (PLAIN, population, [30, 70]),
        (PLAIN + " + (1|id)", repeated, [30, 15, 55]),
        (PLAIN.replace("y1", "y1 + y2"), mme.simulate(10_000, traits=2), [30, 15, 30, 70, 14, 70]),
    ):
        assert_reliable(mme.Model(formula, made.records, pedigree=made.pedigree), variances)


def test_approximate_reliabilities_of_holsteins(reference):
    formula = "milk ~ C(lact) + log(dim) + (1|ped(id)) + (1|id) + (1|herd)"
    model = mme.Model(formula, reference / "milk/records.csv", pedigree=reference / "milk/pedigree.csv")
    assert_reliable(model, [1389808, 3950417, 4058174, 9538601])


def assert_reliable(model, variances):
    fit = model.blup(variances, solver="pcg")
    assert "reliability (approximate)" in fit.summary()
    approximate, exact = (column(result.ranef("ped(id)"), "reliability") for result in (fit, model.blup(variances)))
    assert np.corrcoef(approximate, exact)[0, 1] >= 0.98
    assert np.abs(approximate - exact).mean() <= 0.03


def test_reliabilities_are_exact_without_loops_or_fixed_effects():
    pedigree = pl.DataFrame({"id": [4, 5, 6, 8, 9], "sire": [1, 1, 1, 4, 0], "dam": [2, 2, 3, 7, 8]})
    records = {"id": [4, 4, 5, 6, 8, 9, 2], "y": np.arange(7.0), "z": [1, None, 2, 4, None, 3, 1]}
    model = mme.Model("y + z ~ 0 + (1|ped(id)) + (1|id)", records, pedigree=pedigree)
    variances = [3, 1, 2, 1, 0.5, 2, 4, 1, 3]
    approximate, exact = (
        column(model.blup(variances, reliability=how).ranef("ped(id)"), "pev") for how in ("approximate", "exact")
    )
    assert_allclose(approximate, exact, rtol=1e-3)


@pytest.mark.parametrize("method", ["reml", "iminque", "ml"])
def test_stochastic_fits_agree_across_solvers_and_threads(herd, split, method):
    model = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree)
    direct = model.fit(method, traces="stochastic", seed=3, probes=12)
    fits = [model.fit(method, solver="pcg", seed=3, probes=12, threads=threads) for threads in (1, 3, 1)]
    assert fits[0].variances == fits[2].variances
    for fit in fits:
        assert fit.converged
        assert (abs(theta(fit) - theta(direct)) < 0.03 * column(direct.varcorr(), "se")).all()
    assert (abs(theta(fits[0]) - theta(fits[1])) < 0.003 * column(direct.varcorr(), "se")).all()


@pytest.mark.parametrize(("method", "solver"), [("iminque", "pcg"), ("minque", "direct")])
def test_the_reported_monte_carlo_error_matches_the_scatter(method, solver):
    made = mme.simulate(500, seed=8)
    model = mme.Model(PLAIN, made.records, pedigree=made.pedigree)
    exact = model.fit(method, variances=[30, 70])
    fits = [
        model.fit(method, variances=[30, 70], solver=solver, traces="stochastic", seed=seed, reliability="none")
        for seed in range(60)
    ]
    errors = np.array([theta(fit) for fit in fits]) - theta(exact)
    reported = np.sqrt(np.mean([column(fit.varcorr(), "mc_se") ** 2 for fit in fits], axis=0))
    scatter = np.sqrt(np.mean(errors**2, axis=0))
    assert_allclose(scatter, reported, rtol=0.28)  # three standard errors of a ratio from 60
    assert (abs(errors.mean(axis=0)) < 3.5 * reported / np.sqrt(60)).all()
    assert (reported < 0.3 * column(exact.varcorr(), "se")).all()


def test_exact_minque_needs_no_factorisation(herd):
    model = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree)
    by_pcg, expected = (model.minque_system(VARIANCES, solver=solver, traces="exact") for solver in ("pcg", "direct"))
    assert_allclose(by_pcg.S, expected.S, rtol=1e-5)
    with pytest.raises(mme.InputError, match="only one-step MINQUE"):
        model.fit(solver="pcg", traces="exact")


def test_pcg_refuses_inseparable_terms(herd):
    records = herd.records.with_row_index("row")
    for formula, message in (
        ("y1 ~ (1|hys) + (1|row)", "row, residual"),
        ("y1 ~ C(hys) + (1|hys) + (1|id)", "variance of hys"),
    ):
        with pytest.raises(mme.ModelError, match=message):
            mme.fit(formula, records, solver="pcg")


def test_auto_says_why(herd, monkeypatch):
    def chosen(**options):
        info = mme.blup(ANIMAL, herd.records, VARIANCES, pedigree=herd.pedigree, **options).info
        return f"{info['solver']}, {info['reliability']}: {info['solver_reason']}"

    assert chosen().startswith("direct, exact: a factor of")
    monkeypatch.setattr(selection, "_SMALL", 100)
    assert chosen(reliability="none").startswith("pcg, none: one solve")
    monkeypatch.setattr(selection, "_PATIENCE", 0)
    assert "pcg, approximate" in chosen()
    assert chosen(reliability="exact") == "direct, exact: --reliability exact was given"
    with pytest.raises(mme.InputError, match="needs a factorisation"):
        chosen(reliability="exact", solver="pcg")


def test_a_run_that_cannot_fit_goes_to_pcg_or_is_refused(population, monkeypatch):
    model = mme.Model(PLAIN, population.records, pedigree=population.pedigree)
    monkeypatch.setattr(selection, "available_bytes", lambda: 12e6)
    assert "is free" in model.blup([30, 70]).info["solver_reason"]
    with pytest.raises(mme.ModelError, match="--solver direct cannot be had"):
        model.blup([30, 70], solver="direct")
    monkeypatch.setattr(selection, "available_bytes", lambda: 1e5)
    with pytest.raises(mme.ModelError, match="even pcg needs"):
        model.blup([30, 70])


KILLED = """
import os, signal, sys
from mme.cli import main
from mme.results.checkpoint import Checkpoint
write = Checkpoint.write
def write_and_die(self, state):
    write(self, state)
    if state.iteration == 2:
        os.kill(os.getpid(), signal.SIGKILL)
Checkpoint.write = write_and_die
main(sys.argv[1:])
"""


def test_resume_after_a_kill(run, tmp_path):
    arguments = ("fit", *HERD, "--solver", "pcg", "--var", "hys=900", "--out", tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED, *map(str, arguments)]).returncode == -signal.SIGKILL
    assert json.loads((tmp_path / "checkpoint.json").read_text())["iteration"] == 2
    assert "other seed" in run(*arguments, "--resume", "--seed", 4).err
    assert run(*arguments, "--resume").status == 0
    resumed = mme.load(tmp_path)
    assert len(resumed.info["history"]) == resumed.info["iterations"] - 2
    assert not (tmp_path / "checkpoint.json").exists()
    assert run(*arguments).status == 0
    assert (abs(theta(resumed) - theta(mme.load(tmp_path))) < 0.05 * column(resumed.varcorr(), "se")).all()
