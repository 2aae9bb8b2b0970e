"""The models that breeders run, on the populations of `mme simulate --kind`."""

import pytest

from benchmarks.measure import DIRECT, PCG
from benchmarks.page import rounded

NONE = ("--reliability", "none")


def solved(runner, made, *options, rounds=1):
    """Return a run of `mme blup` at the true variances, of which only the small tables are kept."""
    run = runner.mme("blup", made.folder, made.formula, *made.groups, *made.given, *options, rounds=rounds, keep=False)
    assert run.summary["converged"]
    assert run.summary["checks"]["right_hand_side"] < 1e-4
    return run


def estimated(runner, made, *options):
    """Return a run of REML from the default start."""
    run = runner.mme("fit", made.folder, made.formula, *made.groups, *options, keep=False)
    assert run.summary["converged"]
    return run


@pytest.mark.parametrize(
    ("kind", "animals", "iterations", "gigabytes"),
    [
        pytest.param("dairy", 100_000, 200, 0.8, id="dairy"),
        pytest.param("beef", 1_000_000, 200, 2, id="beef"),
        pytest.param("pig", 1_000_000, 150, 1.2, id="pig"),
    ],
)
def test_one_solve(figure, runner, national, kind, animals, iterations, gigabytes):
    run = solved(runner, national(kind, animals), *NONE, rounds=2)
    name = f"{kind}, {animals:,} animals"
    if run.summary["solver"] == "pcg":
        equations = f"{run.summary['equations']:,} equations"
        figure(f"{name}: iterations", run.summary["solver_iterations"], most=iterations, detail=equations)
    figure(f"{name}: seconds", run.seconds, detail=f"{rounded(run.summary['seconds']['solve'])} s of solving")
    figure(f"{name}: GB", run.gigabytes, most=gigabytes)


@pytest.mark.full
@pytest.mark.parametrize(
    ("kind", "animals"), [pytest.param("dairy", 3_000_000, id="dairy"), pytest.param("beef", 10_000_000, id="beef")]
)
def test_a_whole_country(figure, ratio, runner, national, kind, animals):
    tenth = solved(runner, national(kind, animals // 10), *NONE, rounds=2)
    whole = solved(runner, national(kind, animals), *NONE)
    name = f"{kind}, {animals:,} animals"
    detail = f"{whole.summary['equations']:,} equations, {whole.summary['solver_iterations']} iterations"
    figure(f"{name}: GB", whole.gigabytes, most=12, detail=detail)
    ratio(f"{name} / a tenth of them: time", whole.seconds, tenth.seconds, most=13)


@pytest.mark.full
def test_the_cost_of_stochastic_reml(figure, ratio, runner, national):
    pigs = national("pig", 1_000_000)
    single = solved(runner, pigs, *PCG, rounds=2)
    fit = estimated(runner, pigs, *PCG)
    assert fit.summary["traces"] == "stochastic"
    name = "stochastic REML of 30 components, pig, 1,000,000 animals"
    ratio(f"{name} / one `mme blup`", fit.seconds, single.seconds, most=200)
    figure(f"{name}: GB", fit.gigabytes, detail=f"{fit.summary['iterations']} rounds")


@pytest.mark.full
def test_the_error_of_stochastic_reml(figure, runner, national):
    pigs = national("pig", 100_000)
    stochastic = estimated(runner, pigs, *PCG)
    exact = estimated(runner, pigs, *DIRECT, "--traces", "exact")
    errors = abs(stochastic.column("variances") - exact.column("variances")) / exact.column("variances", "se")
    figure(
        "stochastic REML, pig, 100,000 animals: the largest distance from exact REML, in standard errors",
        errors.max(),
        most=0.5,
        detail=f"{rounded(stochastic.seconds)} s; exact {rounded(exact.seconds)} s",
    )


@pytest.mark.full
def test_an_exact_run_with_fixed_groups(ratio, runner, national, tmp_path):
    cattle, exact = national("beef", 20_000), ("--solver", "direct", "--reliability", "exact")
    (tmp_path / "records.csv").symlink_to(cattle.folder / "records.csv")
    cattle.write_pedigree_without_groups(tmp_path / "pedigree.csv")
    grouped = solved(runner, cattle, *exact, rounds=2)
    plain = runner.mme("blup", tmp_path, cattle.formula, *cattle.given, *exact, rounds=2, keep=False)
    assert grouped.summary["rank_x"] > plain.summary["rank_x"]
    ratio("exact reliabilities, beef, 20,000 animals: fixed groups / none", grouped.seconds, plain.seconds, most=2)
