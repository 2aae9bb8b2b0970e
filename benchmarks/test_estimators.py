import numpy as np
import polars as pl
import pytest

import mme
from benchmarks.measure import timed

METHODS = {
    "anova": (),
    "sde": (),
    "within": ("--var", "unit=1"),
    "minque0": (),
    "minque": ("--var", "unit=1", "--var", "residual=1", "--restrict", "unit = 0.5 * residual"),
}


def test_a_million_records(ratio, figure, runner, tmp_path):
    rng, count = np.random.default_rng(0), 1_000_000
    unit, period, x = rng.integers(100_000, size=count), rng.integers(12, size=count), rng.normal(size=count).round(3)
    y = rng.normal(0, 2**0.5, 100_000)[unit] + period / 5 + x + rng.normal(0, 2, count)
    pl.DataFrame({"unit": unit, "period": period, "x": x, "y": y.round(3)}).write_csv(tmp_path / "records.csv")
    formula = "y ~ C(period) + x + (1|unit)"
    reml, peaks = runner.mme("fit", tmp_path, formula, "--var", "unit=3", "--var", "residual=3"), []
    for method, options in METHODS.items():
        run = runner.mme("fit", tmp_path, formula, "--method", method, *options)
        estimated = slice(1, None) if method == "within" else slice(None)  # it takes the ratio as known
        assert run.column("variances")[estimated] == pytest.approx(reml.column("variances")[estimated], rel=0.01)
        assert run.summary["traces"] != "stochastic"
        name = f"restricted `{method}`" if "--restrict" in options else f"`{method}`"
        ratio(f"{name} / REML", run.seconds, reml.seconds, most=2)
        peaks.append(run.gigabytes)
    figure("the most that any of them holds: GB", max(peaks), most=2)


@pytest.mark.full
def test_baique_of_two_thousand_levels(figure):
    rng, count = np.random.default_rng(0), 200_000
    a, b = rng.integers(1500, size=count), rng.integers(500, size=count)
    records = {"a": a, "b": b, "y": rng.normal(size=1500)[a] + rng.normal(size=500)[b] + rng.normal(size=count)}
    model = mme.Model("y ~ 1 + (1|a) + (1|b)", records)
    seconds, fit = timed(
        lambda: model.fit("baique", variances=[2, 0.5, 1.5], prior_covariance=np.eye(3) / 2, quiet=True)
    )
    assert list(fit.variances.values()) == pytest.approx(list(model.fit().variances.values()), rel=0.01)
    figure("`baique`, unbalanced, 2,000 levels and 200,000 records, in process: seconds", seconds)
