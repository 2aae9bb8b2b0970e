"""Field trials: a large field, a series of trials with a pedigree, and glmmTMB and nlme on the models that they fit."""

import warnings
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import mme
from benchmarks.measure import full, timed
from benchmarks.r import r_package, timed_in_r

FIELD = "ar1(row):ar1(col)"
PATIENCE = 50  # times mme's seconds


def autoregressive(rng, shape, correlations):
    """Return noise of variance 1 with these correlations along its axes."""
    noise = rng.normal(size=shape)
    for axis, correlation in enumerate(correlations):
        spread = np.sqrt(1 - correlation**2)
        np.moveaxis(noise, axis, 0)[0] /= spread
        noise = lfilter([spread], [1, -correlation], noise, axis)
    return noise


def field(plots, nugget=0.0):
    """A square field of 200 varieties, with 3% of its plots lost."""
    rng, side = np.random.default_rng(0), round((plots / 0.97) ** 0.5)
    row, col = np.indices((side, side)).reshape(2, -1)
    variety = rng.integers(200, size=len(row))
    y = rng.normal(size=200)[variety] + 1.5 * autoregressive(rng, (side, side), (0.8, 0.5)).ravel()
    y += np.sqrt(nugget) * rng.normal(size=len(row))
    return pl.DataFrame({"row": row, "col": col, "gen": variety, "y": y.round(4)}).filter(rng.random(len(row)) < 0.97)


def loadings_and_specific(rng, environments):
    loadings = np.column_stack([rng.uniform(0.5, 1.3, environments), rng.normal(0, 0.5, environments)])
    return loadings, rng.uniform(0, 0.5, environments)


def trials(environments, genotypes, plots):
    """Lines from crosses of 100 parents. A trial has `plots` plots in 20 columns, each of another line."""
    rng, parents = np.random.default_rng(0), 100
    crosses = np.array([rng.choice(parents, 2, replace=False) for _ in range(max(genotypes // 10, 1))])
    sire, dam = crosses[rng.integers(len(crosses), size=genotypes)].T
    of_parents = rng.normal(size=(parents, 2 + environments))
    latent = (of_parents[sire] + of_parents[dam]) / 2 + rng.normal(0, 0.5**0.5, (genotypes, 2 + environments))
    loadings, specific = loadings_and_specific(rng, environments)
    values = latent[:, :2] @ loadings.T + latent[:, 2:] * np.sqrt(specific)
    tables = []
    for env in range(environments):
        row, col = np.indices((plots // 20, 20)).reshape(2, -1)
        line = rng.choice(genotypes, len(row), replace=False)
        spatial = rng.uniform(0.7, 1.4) * autoregressive(rng, (plots // 20, 20), rng.uniform(0.2, 0.7, 2)).ravel()
        y = rng.normal(10, 2) + values[line, env] + spatial
        tables.append(pl.DataFrame({"env": f"E{env:02}", "row": row, "col": col, "gen": line + parents + 1, "y": y}))
    pedigree = pl.DataFrame({"id": np.arange(genotypes) + parents + 1, "sire": sire + 1, "dam": dam + 1})
    records = pl.concat(tables).with_columns(pl.col("y").round(4))
    return records.filter(rng.random(len(records)) < 0.98), pedigree, loadings @ loadings.T + np.diag(specific)


def two_factors(environments, genotypes):
    rng = np.random.default_rng(0)
    gen, env = np.indices((genotypes, environments)).reshape(2, -1)
    values = rng.normal(size=(genotypes, 2)) @ loadings_and_specific(rng, environments)[0].T
    y = rng.normal(10, 2, environments)[env] + values.ravel() + rng.normal(size=len(gen))
    return pl.DataFrame({"env": env, "gen": gen, "y": y.round(4)}).with_columns(env=pl.format("E{}", "env"))


def series(records, length=10):
    rng = np.random.default_rng(0)
    unit, time = np.indices((records // length, length)).reshape(2, -1)
    x = rng.normal(size=len(unit))
    y = (
        x
        + rng.normal(size=records // length)[unit]
        + autoregressive(rng, (records // length, length), (0, 0.6)).ravel()
    )
    return pl.DataFrame({"unit": unit, "time": time, "x": x.round(4), "y": y.round(4)})


@pytest.fixture(scope="module")
def field_run(runner, scratch, shrunk):
    @cache
    def field_run(plots, nugget):
        folder = scratch / f"field-{plots}-{nugget}"
        folder.mkdir()
        field(shrunk(plots), nugget).write_csv(folder / "records.csv")
        run = runner.mme("fit", folder, "y ~ 1 + (1|gen)", "--residual", FIELD, *(["--nugget"] if nugget else []))
        assert run.summary["converged"]
        return run

    return field_run


@pytest.mark.parametrize("nugget", [False, full(True)], ids=["residual", "nugget"])
def test_a_large_field(field_run, figure, nugget):
    small, large = field_run(25_000, nugget), field_run(100_000, nugget)
    estimates = dict(zip(large.summary["parameters"], large.column("variances"), strict=True))
    assert [estimates["ar1(row)"], estimates["ar1(col)"]] == pytest.approx([0.8, 0.5], abs=0.05)
    name = f"AR1 × AR1{' with a nugget' if nugget else ''} on 100,000 plots"
    figure(f"{name}: GB", large.gigabytes, most=2, detail=f"{large.seconds:.1f} s from file to files")
    seconds = [sum(run.summary["seconds"].values()) for run in (small, large)]  # without Python's start
    detail = f"{seconds[0]:.2f} s for 25,000 plots, {seconds[1]:.2f} s for 100,000"
    figure(f"{name}: the power of n in its time", np.log(seconds[1] / seconds[0]) / np.log(4), most=1.5, detail=detail)


@pytest.mark.parametrize("plots", [full(400), full(2000)])
def test_a_series_of_trials(runner, scratch, shrunk, figure, plots):
    folder = scratch / f"trials-{plots}"
    folder.mkdir()
    records, pedigree, truth = trials(30, shrunk(2000), min(plots, shrunk(2000)))
    records.write_csv(folder / "records.csv")
    pedigree.write_csv(folder / "pedigree.csv")
    run = runner.mme("fit", folder, "y ~ env + fa(env|ped(gen), 2)", "--residual", FIELD, "--residual-by", "env")
    assert run.summary["converged"]
    assert np.corrcoef(run.column("covariances", "covariance"), truth[np.triu_indices(30)])[0, 1] > 0.9
    name = f"fa(2) of 30 spatial trials and 2,000 related lines, {plots:,} in each: GB"
    figure(name, run.gigabytes, most=4, detail=f"{run.seconds:.0f} s, {run.summary['iterations']} iterations")


def fitted(formula, records, **options):
    """Return the least seconds of a whole fit, with its errors and tables, and the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(lambda: mme.fit(formula, records, quiet=True, **options), 3)


def beside_r(ratio, name, seconds, fit, package, call, records, factor):
    """Record how many times as long R takes. It is stopped once it is far past the target."""
    limit = f"setTimeLimit(elapsed = {PATIENCE * seconds + 1}, transient = TRUE)"
    limited = f"tryCatch({{{limit}; {call}}}, error = function(e) NULL, finally = setTimeLimit())"
    theirs, answers = timed_in_r(
        package, limited, records, {"loglik": "if (is.null(fit)) NA else logLik(fit)"}, [factor]
    )
    was_stopped = np.isnan(answers["loglik"].item())
    assert (
        theirs > PATIENCE * seconds if was_stopped else fit.loglik == pytest.approx(answers["loglik"].item(), abs=0.01)
    )
    remark = "stopped unfinished, so the ratio is at least this" if was_stopped else ""
    ratio(f"{name}: {r_package(package)} over mme", theirs, seconds, least=10, of=remark)


@pytest.mark.full
def test_reduced_rank_beside_glmmtmb(shrunk, ratio):
    records = two_factors(20, shrunk(1000))
    seconds, fit = fitted("y ~ env + rr(env|gen, 2)", records)
    call = "glmmTMB(y ~ env + rr(0 + env|gen, d = 2), data, REML = TRUE)"
    beside_r(ratio, "rr(2) of 20 environments and 1,000 genotypes", seconds, fit, "glmmTMB", call, records, "gen")


@pytest.mark.full
def test_a_series_beside_nlme(shrunk, ratio):
    records = series(shrunk(100_000))
    seconds, fit = fitted("y ~ x + (1|unit)", records, residual="ar1(time):unit")
    call = "lme(y ~ x, data, ~ 1|unit, correlation = corAR1(form = ~ time|unit))"
    beside_r(ratio, "AR1 within 10,000 units, 100,000 records", seconds, fit, "nlme", call, records, "unit")
