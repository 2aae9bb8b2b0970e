import json
import shutil
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mme
from benchmarks.measure import GIVEN, MODEL, PCG, timed
from benchmarks.page import rounded


def test_a_hundred_responses(ratio, population):
    records, pedigree = (pl.read_csv(population(100_000) / f"{name}.csv") for name in ("records", "pedigree"))
    responses = records["y1"].to_numpy()[:, None] + np.random.default_rng(0).normal(size=(len(records), 100))
    options = {"variances": [30, 70], "pedigree": pedigree, "quiet": True}
    together, fits = timed(lambda: mme.blup_many(MODEL, records, responses, **options), 2)
    apart, singly = timed(
        lambda: [mme.blup(MODEL, records.with_columns(y1=y), **options)._estimates("random") for y in responses.T[:10]]
    )
    for fit, expected in zip(fits, singly, strict=False):
        assert np.allclose(fit._estimates("random"), expected, 0, 1e-8)
    ratio(
        "100 responses, 100,000 animals, in process: `blup` for each / `blup_many`",
        10 * apart,
        together,
        least=15,
        of="the first from ten of them",
    )


def test_twelve_scenarios(ratio, runner, population, tmp_path):
    data, additive = population(100_000), range(10, 70, 5)
    defaults = {"command": "blup", "formula": MODEL} | {
        name: str(data / f"{name}.csv") for name in ("records", "pedigree")
    }
    jobs = (f'[[job]]\nname = "{a}"\nvar = {{ "ped(id)" = {a}, residual = 70 }}' for a in additive)
    (tmp_path / "jobs.toml").write_text(
        "\n".join(["[defaults]", *(f"{k} = {json.dumps(v)}" for k, v in defaults.items()), *jobs])
    )
    batch = runner.python("-m", "mme", "batch", tmp_path / "jobs.toml", "--quiet", "--out", rounds=2)
    runs = {a: runner.mme("blup", data, MODEL, "--var", f"ped(id)={a}", "--var", "residual=70") for a in additive}
    assert all(np.allclose(batch.column(f"{a}/random"), run.column("random"), 0, 1e-8) for a, run in runs.items())
    ratio(
        "12 scenarios, 100,000 animals: 12 commands / one batch",
        sum(run.seconds for run in runs.values()),
        batch.seconds,
        least=3,
    )


@pytest.mark.full
def test_four_ranks(ratio, figure, runner, population):
    if not (mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")):
        pytest.skip("mpiexec is not installed")
    model = (MODEL, *GIVEN, *PCG)
    single = runner.mme("blup", population(3_000_000), *model)
    small = runner.mme("blup", population(1_000_000), *model, launcher=(mpiexec, "-n", 4))
    large = runner.mme("blup", population(3_000_000), *model, launcher=(mpiexec, "-n", 4))
    assert abs(large.column("random") - single.column("random")).max() < 2e-3
    ratio(
        "3 million animals: the largest of 4 ranks / one process",
        large.gigabytes,
        single.gigabytes,
        "GB",
        most=0.5,
        table="mpi",
    )
    ratio("the same: time", large.seconds, single.seconds, table="mpi")
    sent, steps = max(large.summary["mpi"]["sent_mb"]), large.summary["solver_iterations"]
    figure("the most that a rank sends: MB", sent, detail=f"{steps} iterations", table="mpi")
    slope = (large.gigabytes - small.gigabytes) / 2
    figure("the largest rank's growth from 1 to 3 million animals: GB a million", slope, table="mpi")
    detail = f"and up to {rounded(sent * 100 / 3 / 1e3)} GB sent by each"
    figure(
        "100 million animals on 4 ranks, extrapolated: GB a rank",
        large.gigabytes + 97 * slope,
        detail=detail,
        table="mpi",
    )
