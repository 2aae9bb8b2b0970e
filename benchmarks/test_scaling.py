"""Time and memory against size, for each task and routine."""

import numpy as np
import pytest

import mme
from benchmarks.measure import DIRECT, FAR, GIVEN, MODEL, PCG, assert_same_values, loaded, timed
from benchmarks.page import rounded

SIZES = (1_000, 3_000, 10_000, 100_000, 1_000_000, 10_000_000)
ROUTINES = {"dense": "dense", "SciPy": "scipy", "stock CHOLMOD": "cholmod", "mme direct": DIRECT, "mme pcg": PCG}
COMMANDS = {"BLUP": ("blup", *GIVEN), "MINQUE": ("fit", "--method", "iminque", *FAR), "REML": ("fit", *FAR)}
# For each routine, how many of the sizes a short run takes, and a full one. The next would take hours, or not fit.
REACH = {
    "BLUP": ((2, 3), (5, 6), (4, 5), (4, 5), (5, 6)),
    "MINQUE": ((1, 2), (3, 3), (3, 4), (4, 5), (4, 6)),
    "REML": ((1, 3), (3, 3), (3, 4), (4, 5), (4, 6)),
}
CASES = [
    pytest.param(task, routine, animals, marks=pytest.mark.full if i >= short else ())
    for i, animals in enumerate(SIZES)
    for task, reaches in REACH.items()
    for routine, (short, most) in zip(ROUTINES, reaches, strict=True)
    if i < most
]


@pytest.mark.parametrize("animals", [200, 500, 1_000, 2_000])
def test_where_dense_wins(ratio, animals):
    made = mme.simulate(animals, seed=2)
    model = lambda: mme.Model(MODEL, made.records, pedigree=made.pedigree, quiet=True)  # noqa: E731
    ours, fit = timed(lambda: model().fit(variances=[50, 50], reliability="none", quiet=True), 3)
    dense, expected = timed(lambda: mme.dense.reml(*mme.dense.matrices(model()), [50, 50]), 2)
    assert np.allclose(list(fit.variances.values()), expected.theta, 1e-4, 1e-4)
    ratio(f"REML of {animals:,} animals: dense / mme", dense, ours, table="small")


def test_error_against_time(page, population):
    model, heading = loaded(population(30_000)), ("probes", "seconds", "error", "reported error")
    options = {"variances": [50, 50], "reliability": "none", "quiet": True}
    seconds, exact = timed(lambda: model.fit(**options).varcorr().row(0, named=True), 2)
    page.put("traces", heading, ("exact", rounded(seconds), "", ""))
    for probes in (4, 16, 64):
        runs = [
            timed(lambda s=seed, p=probes: model.fit(solver="pcg", probes=p, seed=s, **options).varcorr())
            for seed in range(10)
        ]
        error = np.sqrt(np.mean([(table["estimate"][0] - exact["estimate"]) ** 2 for _, table in runs]))
        reported = np.sqrt(np.mean([table["mc_se"][0] ** 2 for _, table in runs]))
        assert error < 2.5 * reported
        values = (np.median([seconds for seconds, _ in runs]), error / exact["se"], reported / exact["se"])
        page.put("traces", heading, (str(probes), *map(rounded, values)))


@pytest.mark.parametrize(("task", "routine", "animals"), CASES)
def test_size(page, runner, population, task, routine, animals):
    data, (command, *options), how = population(animals), COMMANDS[task], ROUTINES[routine]
    if how == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    run = (
        runner.baseline(task.lower(), how, data)
        if isinstance(how, str)
        else runner.mme(command, data, MODEL, *options, *how)
    )
    if isinstance(how, str) and task == "BLUP":
        assert_same_values(data, run)
    elif isinstance(how, str):
        expected = loaded(data, inbreeding=False).fit(quiet=True, reliability="none").variances
        assert run.column("variances") == pytest.approx(list(expected.values()), rel=1e-3)
    elif animals == SIZES[-1]:  # no other routine of mme's reaches it
        assert run.summary["checks"]["right_hand_side"] < 1e-4
        assert task == "BLUP" or (abs(run.column("variances") - [30, 70]) < 4 * run.column("variances", "se")).all()
    elif how == PCG:
        table, exact = "random" if task == "BLUP" else "variances", runner.mme(command, data, MODEL, *options, *DIRECT)
        limit = 2e-3 if task == "BLUP" else 4 * run.column(table, "mc_se")
        assert (abs(run.column(table) - exact.column(table)) < limit).all()
    cells = [f"{rounded(run.seconds)} s; {run.gigabytes:.2f} GB" if size == animals else None for size in SIZES]
    page.put("scaling", ["animals", *(f"{size:,}" for size in SIZES)], [f"{task}, {routine}", *cells])
