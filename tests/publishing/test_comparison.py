from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.publishing.changes import Limits, changes
from tests.helpers import column, relationship

FORMULA = "y1 ~ C(hys) + (1|ped(id))"


@pytest.fixture(scope="module")
def population():
    return mme.simulate(3000, seed=5)


def evaluate(records, pedigree, **options):
    return mme.blup(FORMULA, records, {"ped(id)": 30, "residual": 70}, pedigree=pedigree, quiet=True, **options)


def but_the_last_year(population):
    older = population.pedigree.filter(pl.col("year") < pl.col("year").max())
    return population.records.join(older, "id", "semi"), older


@pytest.fixture(scope="module")
def earlier(population):
    return evaluate(*but_the_last_year(population), index="double = 2*y1")


@pytest.fixture(scope="module")
def later(population):
    return evaluate(population.records, population.pedigree, index="double = 2*y1")


def test_the_figures_are_those_of_the_animals_in_common(population, earlier, later):
    result = mme.diff(earlier, later)
    effect, index = result.effects.rows(named=True)
    both = earlier.ranef().join(later.ranef(), "level", maintain_order="left")
    before, after = column(both), column(both, "estimate_right")
    assert (effect["common"], effect["new"], effect["lost"]) == (len(both), 3000 - len(both), 0)
    top = np.argsort(-before)[:100]
    for prefix, some in (("", slice(None)), ("top_", top), ("reliable_", column(both, "reliability") >= 0.7)):
        assert_allclose(effect[f"{prefix}correlation"], np.corrcoef(before[some], after[some])[0, 1])
        assert_allclose(effect[f"{prefix}regression"], np.polyfit(before[some], after[some], 1)[0])
    assert effect["top_kept"] == len(set(top) & set(np.argsort(-after)[:100]))
    years = population.pedigree["year"].to_numpy()[both["level"].cast(int).to_numpy() - 1]
    assert_allclose(effect["later_trend"], np.polyfit(years, after, 1)[0])
    latest = result.trend.filter(effect="Intercept").row(-1, named=True)
    assert_allclose(latest["change"] + effect["base_shift"], (after - before)[years == years.max()].mean())
    assert index["index"] == "double" and index["moved"] == effect["moved"]


def test_a_year_of_records_moves_about_the_expected_share(herd):
    """Relatives move together, so the count is taken over many draws of the records."""
    generator = np.random.default_rng(1)
    root = np.linalg.cholesky(relationship(herd.pedigree))
    counts = []
    for _ in range(40):
        y = root @ generator.normal(0, 30**0.5, len(root)) + generator.normal(0, 70**0.5, len(root))
        records = herd.pedigree.select("id", "year", hys=pl.col("id") % 5, y1=y)
        runs = [evaluate(some, herd.pedigree) for some in (records.filter(pl.col("year") < pl.max("year")), records)]
        counts.append(mme.diff(*runs, limit=2).effects.select("moved", "expected", "beyond_chance").row(0))
    moved, expected, _ = np.sum(counts, axis=0)
    assert expected > 100
    assert 0.7 < moved / expected < 1.3
    assert np.count_nonzero(np.array(counts)[:, 2]) <= 2


def test_approximate_reliabilities_raise_no_alarm(population, earlier):
    approximate = evaluate(population.records, population.pedigree, reliability="approximate")
    assert mme.diff(earlier, approximate).effects["beyond_chance"].to_list() == [0]


def test_a_change_of_base_moves_nobody():
    generator = np.random.default_rng(1)
    fall = generator.uniform(0, 5, 20_000)
    before = generator.normal(0, 3, len(fall))
    after = before + generator.normal(0, fall**0.5) + 40
    animals = pl.DataFrame({"level": range(len(fall)), "earlier": before, "later": after, "later_pev": 20 - fall})
    animals = animals.with_columns(
        year=2000, earlier_pev=20.0, earlier_reliability=1 / 3, later_reliability=1 - pl.col("later_pev") / 30
    )
    figures = changes(animals, 0.001, Limits(2.0, 0.7, 1)).figures
    assert abs(figures["base_shift"] - 40) < 0.03
    assert abs(figures["moved"] - figures["expected"]) < 3 * figures["expected"] ** 0.5


def test_a_swapped_sire_is_found(population, earlier):
    values = dict(earlier.ranef().select(pl.col("level").cast(int), "estimate").rows())
    older = but_the_last_year(population)[1].filter(pl.col("sire") > 0)
    worst, *_, best = sorted(older["sire"].unique(), key=values.get)
    animal = older.filter(sire=worst)["id"].max()
    pedigree = population.pedigree.with_columns(sire=pl.when(id=animal).then(best).otherwise("sire"))
    result = mme.diff(earlier, evaluate(population.records, pedigree))
    assert result.movers.select("level", "beyond_chance", "parents_changed").row(0) == (str(animal), True, True)
    assert "parents changed: 1," in result.summary()


def test_a_herd_in_wrong_units_is_found(population, earlier):
    herd = but_the_last_year(population)[0]["hys"].mode().min()
    records = population.records.with_columns(y1=pl.when(hys=herd).then(pl.col("y1") * 2.2046).otherwise("y1"))
    result = mme.diff(earlier, evaluate(records, population.pedigree))
    assert set(result.movers["level"].head(3).cast(int)) <= set(records.filter(hys=herd)["id"])
    assert "further than chance allows. Check" in result.summary()


def test_the_command_writes_its_tables_and_spares_the_users(run, population, earlier, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    earlier.save("one")
    evaluate(population.records, population.pedigree, reliability="none").save("two")
    assert "No animal moved" in run("diff", "one", "one", "--out", "out").out
    outcome = run("diff", "one", "two", "--out", "out")
    assert "no reliabilities in two" in outcome.out and "Only in one" in outcome.out
    assert pl.read_csv("out/diff.csv")["tested"].to_list() == [0]
    assert pl.read_csv("out/diff-movers.csv").is_empty()
    Path("out/diff-trend.csv").write_text("my,notes\n1,2\n")
    assert "--overwrite" in run("diff", "one", "two", "--out", "out").err
    assert run("diff", "one", "nowhere").status == run("diff", "one", "two", "--limit", 0).status == 2


def test_runs_of_other_traits_are_refused(herd, earlier):
    other = mme.blup("y2 ~ 1 + (1|ped(id))", herd.records, [30, 70], pedigree=herd.pedigree, quiet=True)
    with pytest.raises(mme.InputError, match="nothing to compare"):
        mme.diff(earlier, other)
