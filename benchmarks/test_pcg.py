import polars as pl
import pytest

from benchmarks.measure import DIRECT, FAR, GIVEN, MODEL, PCG, assert_same_values, loaded, timed
from benchmarks.page import rounded
from mme.equations import pruning


def test_a_million_animals(ratio, runner, population):
    data = population(1_000_000)
    ours, theirs = (
        runner.mme("blup", data, MODEL, *GIVEN, *PCG, rounds=3),
        runner.baseline("blup", "scipy", data, rounds=3),
    )
    assert_same_values(data, theirs)
    ratio("BLUP, 1 million animals: SciPy / mme", theirs.seconds, ours.seconds, least=3)


@pytest.mark.full
def test_ten_million_animals(ratio, figure, runner, population):
    data = population(10_000_000)
    ours, theirs = runner.mme("blup", data, MODEL, *GIVEN, *PCG, rounds=2), runner.baseline("blup", "scipy", data)
    assert_same_values(data, theirs)
    ratio("BLUP, 10 million animals: SciPy / mme", theirs.seconds, ours.seconds, least=5)
    ratio("the same: memory", theirs.gigabytes, ours.gigabytes, "GB", least=3)
    small = runner.mme("blup", population(1_000_000), MODEL, *GIVEN, *PCG, rounds=3)
    stages = [run.summary["seconds"] | {"the whole run": run.seconds} for run in (small, ours)]
    for stage, seconds in stages[1].items():
        if seconds > 0.2:
            ratio(f"10 million / 1 million animals: {stage}", seconds, stages[0][stage], most=13, table="stages")
    run = runner.mme("blup", data, MODEL, *GIVEN)
    figure("the same with approximate reliabilities: seconds", run.seconds, detail=f"{run.gigabytes:.1f} GB")


@pytest.mark.full
def test_text_ids(ratio, runner, population, tmp_path):
    for name, columns in (("pedigree", ["id", "sire", "dam"]), ("records", ["id"])):
        tags = (pl.when(pl.col(c) > 0).then("HOLDEU" + pl.col(c).cast(str).str.zfill(12)).alias(c) for c in columns)
        pl.read_csv(population(1_000_000) / f"{name}.csv").with_columns(tags).write_csv(tmp_path / f"{name}.csv")
    text, plain = (
        runner.mme("blup", data, MODEL, *GIVEN, *PCG, rounds=2) for data in (tmp_path, population(1_000_000))
    )
    assert (text.column("random") == plain.column("random")).all()
    ratio("BLUP, 1 million animals: IDs of 18 letters / numbers", text.seconds, plain.seconds)


def test_animals_without_information(ratio, population, tmp_path, monkeypatch):
    (tmp_path / "pedigree.csv").symlink_to(population(1_000_000) / "pedigree.csv")
    pl.read_csv(population(1_000_000) / "records.csv").filter(pl.col("hys") // 42 % 4 == 0).write_csv(
        tmp_path / "records.csv"
    )

    def solved():
        return loaded(tmp_path).blup([30, 70], solver="pcg", reliability="none", quiet=True)._estimates("random")

    pruned, values = timed(solved, 2)
    monkeypatch.setattr(pruning, "FEWEST_ANIMALS", 10**9)
    whole, expected = timed(solved, 2)
    assert abs(values - expected).max() < 2e-3
    ratio("the same with records from a quarter of the herds, in process: all animals / pruned", whole, pruned)


@pytest.mark.full
def test_stochastic_minque_of_a_million_animals(ratio, figure, runner, population):
    model, options = loaded(population(1_000_000)), {"solver": "pcg", "reliability": "none", "quiet": True}
    single = timed(lambda: model.blup([30, 70], **options), 3)[0]
    seconds, fit = timed(lambda: model.fit("iminque", variances=[50, 50], **options))
    exact = runner.mme("fit", population(1_000_000), MODEL, *FAR, *DIRECT)
    errors = abs(fit._estimates("variances") - exact.column("variances")) / exact.column("variances", "se")
    assert fit.converged
    ratio("stochastic `iminque`, 1 million animals / one solve, in process", seconds, single, most=40)
    figure("its distance from exact REML, in standard errors", errors.max(), most=0.5)


@pytest.mark.full
def test_stochastic_minque_of_ten_million_animals(figure, runner, population):
    run = runner.mme("fit", population(10_000_000), MODEL, "--method", "iminque", *FAR, *PCG)
    assert (abs(run.column("variances") - [30, 70]) < 4 * run.column("variances", "se")).all()
    figure("stochastic `iminque`, 10 million animals: GB", run.gigabytes, most=10, detail=f"{rounded(run.seconds)} s")
