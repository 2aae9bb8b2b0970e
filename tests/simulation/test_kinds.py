"""The national populations, and the command that is printed for each."""

import shlex

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.equations.selection import SolverNeeds
from tests.helpers import column, relationship, theta

KINDS = ("dairy", "beef", "pig")


@pytest.mark.parametrize(("kind", "format"), [("dairy", "csv"), ("beef", "csv"), ("pig", "parquet")])
def test_the_printed_command_runs_at_the_true_variances(run, tmp_path, kind, format):
    folder = tmp_path / "it's $here"
    outcome = run("simulate", 203, folder, "--kind", kind, "--format", format)
    program, *arguments = shlex.split(outcome.out.splitlines()[-1])
    assert program == "mme"
    evaluated = run(*arguments)
    assert evaluated.status == 0, evaluated.err

    made = mme.simulate(203, kind=kind)
    assert len(made.pedigree) == len(made.truth) == 203
    options = made.options | {"random_groups": kind != "pig"}
    expected = mme.blup(made.formula, made.records, made.variances, reliability="none", **options)
    saved = mme.load(folder / "results")
    if options["random_groups"]:  # fixed ones leave 83% of the beef reliabilities at 0
        assert (saved.ranef()["reliability"] == 0).mean() < 0.05
    assert_allclose(theta(saved), theta(expected), rtol=1e-10)
    assert_allclose(column(saved.ranef()), column(expected.ranef()), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_selection_gives_a_trend_and_inbreeding(kind):
    made = mme.simulate(6000, kind=kind)
    deviation = np.sqrt(next(iter(made.variances.values()))[0, 0])
    trend = made.truth.join(made.pedigree, "id").group_by("year").agg(pl.col("a1").mean()).sort("year")["a1"]
    assert trend[-1] - trend[0] > 1.5 * deviation
    assert mme.Pedigree(made.pedigree, groups=made.options.get("groups")).inbreeding[-100:].mean() > 0.005
    assert made.records.equals(mme.simulate(6000, kind=kind).records)
    assert not made.records.equals(mme.simulate(6000, kind=kind, seed=2).records)


def test_true_values_have_the_covariance_of_an_inbred_pedigree():
    made = mme.simulate(1000, kind="pig")
    genetic = made.variances["ped(id)"]
    deviations = np.linalg.solve(np.linalg.cholesky(relationship(made.pedigree)), made.truth.drop("id").to_numpy())
    whitened = np.linalg.solve(np.linalg.cholesky(genetic), deviations[500:].T)
    assert_allclose(np.cov(whitened), np.eye(4), atol=0.2)
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("kind", KINDS)
def test_the_records_follow_the_model(kind):
    """At the true variances, y'Qy is near its degrees of freedom, and predictions follow the true values."""
    made = mme.simulate(3000, kind=kind)
    model = mme.Model(made.formula, made.records, **made.options)
    fit = model.blup(made.variances, solver="pcg", reliability="none")
    equations = model._solvers.choose(SolverNeeds("pcg"))[0]
    equations.set(theta(fit))
    freedom = equations.layout.degrees_of_freedom
    assert abs(equations.sum_of_squares() - freedom) < 3.5 * np.sqrt(2 * freedom)  # as for a chi-square

    truth = made.truth.drop("id").to_numpy()
    predicted = column(fit.ranef(next(iter(made.variances)))).reshape(truth.shape)
    year = made.pedigree["year"].to_numpy()
    within_years = [
        np.vstack([x[year == y] - x[year == y].mean(axis=0) for y in range(2010, 2020)]) for x in (truth, predicted)
    ]
    assert np.corrcoef(within_years[0][:, 0], within_years[1][:, 0])[0, 1] > 0.3


@pytest.mark.parametrize("name", ["traits", "lactations"])
def test_options_of_the_plain_herd_are_refused(run, tmp_path, name):
    outcome = run("simulate", 300, tmp_path / "new", "--kind", "beef", f"--{name}", 1)
    assert outcome.status == 2
    assert f"--{name} does not apply to --kind beef" in outcome.err
    assert not list(tmp_path.glob("new/*"))


def test_an_unknown_kind_and_a_users_variances(run, tmp_path):
    assert "dairy, beef, pig" in run("simulate", 300, tmp_path, "--kind", "sheep").err
    (tmp_path / "variances.csv").write_text("mine")
    assert "--overwrite" in run("simulate", 300, tmp_path, "--kind", "pig").err
    assert (tmp_path / "variances.csv").read_text() == "mine"


@pytest.mark.parametrize("kind", KINDS)
def test_dropped_genes_make_the_values_that_are_selected(kind):
    made = mme.simulate(3000, kind=kind, markers=302, genotyped=3000)
    dosages = made.genotypes.block(slice(None), slice(None), np.zeros(302), float)
    truth = made.truth.drop("id").to_numpy()
    genetic = next(iter(made.variances.values()))
    columns = np.column_stack([np.ones(3000), dosages])
    assert_allclose(columns @ np.linalg.lstsq(columns, truth)[0], truth, atol=2e-4)  # the truth is rounded

    year = made.pedigree["year"].to_numpy()
    founders = truth[year == year.min()]
    assert_allclose(founders.mean(axis=0), 0, atol=1e-4)
    assert 0.5 < np.median(founders.var(axis=0) / np.diag(genetic)) < 1.6
    assert truth[year == year.max(), 0].mean() > np.sqrt(genetic[0, 0])

    sire = made.pedigree["sire"].cast(pl.Int64, strict=False)
    assert sire.filter(year > year.min()).null_count() > 20
    has_sire = sire.is_not_null().to_numpy()
    assert np.abs(dosages[has_sire] - dosages[sire.drop_nulls().to_numpy() - 1]).max() == 1


def test_the_printed_command_takes_the_genotypes(run, tmp_path):
    outcome = run("simulate", 300, tmp_path, "--kind", "pig", "--markers", 300, "--genotyped", 60)
    evaluated = run(*shlex.split(outcome.out.splitlines()[-1])[1:])
    assert evaluated.status == 0, evaluated.err
    made = mme.simulate(300, kind="pig", markers=300, genotyped=60)
    expected = mme.blup(made.formula, made.records, made.variances, reliability="none", **made.options)
    saved = mme.load(tmp_path / "results").ranef("single_step(id)")
    assert_allclose(column(saved), column(expected.ranef("single_step(id)")), atol=1e-5)
