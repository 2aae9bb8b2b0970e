import numpy as np
import polars as pl
import pytest

import mme
from benchmarks.measure import GIVEN, MODEL, mme_run


def test_nested_factor_and_covariate(once, figure, population, tmp_path):
    data = population(300_000)
    (tmp_path / "pedigree.csv").symlink_to(data / "pedigree.csv")
    # A herd has 42 codes of hys: two seasons in each of 21 years.
    records = pl.read_csv(data / "records.csv").with_columns(herd=pl.col("hys") // 42, heat=pl.col("hys") % 97 / 10)
    records.write_csv(tmp_path / "records.csv")
    plain = once(lambda: mme_run(tmp_path, "blup", tmp_path, MODEL, *GIVEN, rounds=2))
    for kind in ("zeroed", "bordered", "augmented"):
        formula = MODEL.replace("C(hys)", "C(herd) + heat + C(hys)")
        run = mme_run(tmp_path, "blup", tmp_path, formula, *GIVEN, "--ginverse", kind, rounds=2)
        assert run.summary["rank_x"] == plain.summary["rank_x"]
        assert run.column("random") == pytest.approx(plain.column("random"), abs=1e-7)
        name = f"300,000 animals, confounded / plain, {kind}"
        figure(
            f"{name}: time", run.seconds / plain.seconds, most=2, detail=f"{run.seconds:.1f} s / {plain.seconds:.1f} s"
        )
        figure(f"{name}: memory", run.gigabytes / plain.gigabytes, most=2)


@pytest.mark.parametrize("reach", [200, pytest.param(20_000, marks=pytest.mark.full)])
def test_rank_of_two_crossed_factors(once, figure, reach):
    """A level of one factor meets levels of the other that are up to `reach` apart."""
    rng, levels = np.random.default_rng(0), 20_000
    a = np.repeat(np.arange(levels), 10)
    b = np.where(np.arange(len(a)) % 10, (a + rng.integers(reach, size=len(a))) % levels, a)
    records = {"a": a, "b": b, "g": rng.integers(50, size=len(a)), "y": rng.normal(size=len(a))}
    mme.Model("y ~ C(a) + C(b) + (1|g)", records, quiet=True)
    info = once(
        lambda: mme.blup("y ~ C(a) + C(b) + (1|g)", records, [1, 1], solver="direct", reliability="none", quiet=True)
    ).info
    assert info["rank_x"] == 2 * levels - 1
    rank, factor = info["seconds"]["rank"], info["seconds"]["factor"]
    figure(
        f"Crossed factors of 20,000, reach {reach:,}: rank / factorisation",
        rank / factor,
        most=1,
        detail=f"{rank:.2f} s / {factor:.2f} s",
    )
