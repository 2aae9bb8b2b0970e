import numpy as np
import polars as pl
import pytest

from benchmarks.page import rounded

WORKLOADS = [("dairy", 20_000), ("beef", 100_000), ("pig", 100_000)]
HEADING = ("workload", "least correlation", "largest mean absolute error", "largest rms that the run reports", "target")


def genetic(run):
    return pl.read_csv(run.folder / "random.csv").filter(pl.col("term").str.starts_with("ped("))


@pytest.mark.full
@pytest.mark.parametrize(
    ("kind", "animals", "grouped"),
    [
        (*workload, grouped)
        for workload in WORKLOADS
        for grouped in (True, False)
        if workload[0] != "pig" or not grouped
    ],
)
def test_accuracy(page, runner, national, kind, animals, grouped):
    """The figures are of the worst genetic effect."""
    made = national(kind, animals)
    if not grouped:
        made.write_pedigree_without_groups(made.folder / "pedigree.csv")
    run = ("blup", made.folder, made.formula, *made.given, *(made.groups if grouped else ()))
    exact, rough = runner.mme(*run, "--reliability", "exact"), runner.mme(*run, "--solver", "pcg")
    table = genetic(exact).with_columns(rough=genetic(rough)["reliability"])
    by_effect = table.group_by("trait", "effect").agg(
        correlation=pl.corr("reliability", "rough"), error=(pl.col("reliability") - pl.col("rough")).abs().mean()
    )
    correlation, error = by_effect["correlation"].min(), by_effect["error"].max()
    reported = np.max([row["rms"] for row in rough.summary["reliability_error"]])
    target = "0.98 and 0.015" if correlation >= 0.98 and error <= 0.015 else "0.98 and 0.015, **not met**"
    name = f"{kind}, {animals:,} animals, {'fixed' if grouped else 'no'} groups"
    page.put("accuracy", HEADING, (name, f"{correlation:.3f}", f"{error:.3f}", rounded(reported), target))
    assert correlation > 0.9 and error < 0.03


@pytest.mark.full
@pytest.mark.parametrize(("kind", "animals"), [*WORKLOADS, ("beef", 1_000_000), ("pig", 1_000_000)])
def test_cost(ratio, runner, national, kind, animals):
    made = national(kind, animals)
    run = ("blup", made.folder, made.formula, *made.given, *made.groups, "--solver", "pcg")
    without, full = runner.mme(*run, "--reliability", "none", keep=False), runner.mme(*run, keep=False)
    solve = sum(without.summary["seconds"][stage] for stage in ("order", "assemble", "solve"))
    name = f"{kind}, {animals:,} animals"
    ratio(f"{name}: reliabilities / the BLUP solve", full.summary["seconds"]["reliability"], solve, most=5)
    ratio(f"{name}: memory with / without them", full.gigabytes, without.gigabytes, unit="GB", most=2)
    assert max(row["rms"] for row in full.summary["reliability_error"]) < 0.05
