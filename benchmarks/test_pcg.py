import polars as pl
import pytest

import mme
from benchmarks.measure import GIVEN, MODEL, assert_same_ranking, baseline_run, mme_run, timed

PCG = ("--solver", "pcg", "--reliability", "none")
FAR = ("--var", "ped(id)=50", "--var", "residual=50")  # the default start happens to be the simulated heritability


def against_scipy(once, figure, data, scratch, name, least):
    ours = once(lambda: mme_run(scratch, "blup", data, MODEL, *GIVEN, *PCG, rounds=3))
    theirs = baseline_run(scratch, "cg", data, rounds=2)
    assert_same_ranking(ours, theirs)
    figure(
        f"PCG BLUP, {name}: SciPy / mme",
        theirs.seconds / ours.seconds,
        least,
        detail=f"{theirs.seconds:.1f} s / {ours.seconds:.1f} s",
    )
    return ours, theirs


def test_a_million_animals(once, figure, population, tmp_path):
    against_scipy(once, figure, population(1_000_000), tmp_path, "1 million animals", 3)


@pytest.mark.full
def test_ten_million_animals(once, figure, population, tmp_path):
    ours, theirs = against_scipy(once, figure, population(10_000_000), tmp_path, "10 million animals", 5)
    detail = f"{theirs.gigabytes:.1f} GB / {ours.gigabytes:.1f} GB"
    figure(
        "PCG BLUP, 10 million animals: SciPy's memory / mme's",
        theirs.gigabytes / ours.gigabytes,
        least=3,
        detail=detail,
    )
    small = mme_run(tmp_path, "blup", population(1_000_000), MODEL, *GIVEN, *PCG, rounds=3)
    stages = [run.summary["seconds"] | {"all": run.seconds} for run in (small, ours)]
    for stage, seconds in stages[1].items():
        if seconds > 0.1:
            figure(
                f"10 million / 1 million animals: {stage}",
                seconds / stages[0][stage],
                most=13,
                detail=f"{seconds:.1f} s",
            )
    run = mme_run(tmp_path, "blup", population(10_000_000), MODEL, *GIVEN)
    figure(
        "PCG BLUP with approximate reliabilities, 10 million animals: seconds",
        run.seconds,
        detail=f"{run.gigabytes:.1f} GB",
    )


def test_text_ids(once, figure, population, tmp_path):
    for name, columns in (("pedigree", ["id", "sire", "dam"]), ("records", ["id"])):
        tags = (pl.when(pl.col(c) > 0).then("HOLDEU" + pl.col(c).cast(str).str.zfill(12)).alias(c) for c in columns)
        pl.read_csv(population(1_000_000) / f"{name}.csv").with_columns(tags).write_csv(tmp_path / f"{name}.csv")
    text = once(lambda: mme_run(tmp_path, "blup", tmp_path, MODEL, *GIVEN, *PCG, rounds=2))
    plain = mme_run(tmp_path, "blup", population(1_000_000), MODEL, *GIVEN, *PCG, rounds=2)
    assert (text.column("random") == plain.column("random")).all()
    figure(
        "PCG BLUP, 1 million animals: 18-letter IDs / numbers",
        text.seconds / plain.seconds,
        detail=f"{text.seconds:.1f} s",
    )


@pytest.mark.full
def test_stochastic_minque_of_a_million_animals(once, figure, population):
    data = population(1_000_000)
    model = mme.Model(MODEL, data / "records.csv", pedigree=data / "pedigree.csv", quiet=True)
    options = {"solver": "pcg", "reliability": "none", "quiet": True}
    single = timed(lambda: model.blup([30, 70], **options), 3)[0]
    seconds, fit = once(lambda: timed(lambda: model.fit("iminque", variances=[50, 50], **options)))
    exact = model.fit(variances=fit, traces="exact", reliability="none", quiet=True).varcorr()
    assert fit.converged
    error = ((fit.varcorr()["estimate"] - exact["estimate"]) / exact["se"]).abs().max()
    figure("Stochastic MINQUE, 1 million animals: distance from REML, in s.e.", error, most=0.5)
    figure(
        "Stochastic MINQUE, 1 million animals: single solves",
        seconds / single,
        most=40,
        detail=f"{seconds:.0f} s / {single:.2f} s",
    )


@pytest.mark.full
def test_stochastic_minque_of_ten_million_animals(once, figure, population, tmp_path):
    run = once(lambda: mme_run(tmp_path, "fit", population(10_000_000), MODEL, "--method", "iminque", *FAR, *PCG))
    assert (abs(run.column("variances") - [30, 70]) < 4 * run.column("variances", "se")).all()
    figure("Stochastic MINQUE, 10 million animals: GB", run.gigabytes, most=10, detail=f"{run.seconds:.0f} s")
