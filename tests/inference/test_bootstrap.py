import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.inference.bootstrap import interval, resampled_means
from mme.inference.validation import lr_replicates
from mme.jobs.scoring import STATISTICS


@pytest.mark.parametrize("animals", [800, 50_000])
def test_the_spread_is_that_of_the_closed_forms(animals):
    generator = np.random.default_rng(1)
    partial = generator.normal(100, 1, animals)
    whole = partial + generator.normal(0, 1, animals)
    replicates = lr_replicates(whole, partial, 4.0, generator)
    # With variances of 1 and 2, r² is 1/2 and the covariance has a variance of 3/n.
    errors = {"bias": 1, "dispersion": 1, "correlation": 0.5, "accuracy": 3**0.5 / 4}
    for name, error in errors.items():
        lower, upper = interval(replicates[name])
        assert_allclose(upper - lower, 2 * 1.96 * error / animals**0.5, rtol=0.12)


def test_an_animals_records_are_resampled_together():
    generator = np.random.default_rng(2)
    values = generator.normal(size=400)
    means = resampled_means([np.repeat(values, 5)], np.repeat(np.arange(400), 5), generator)
    assert_allclose(means.std(), values.std() / 20, rtol=0.06)


def test_validation_has_seeded_intervals_and_those_of_the_mean_are_narrower(herd):
    options = {"pedigree": herd.pedigree, "variances": [30, 70], "folds": 3, "jobs": 1, "quiet": True}
    table, again = (mme.validate("y1 ~ C(lact) + (1|ped(id))", herd.records, **options) for _ in range(2))
    assert_allclose(table.select(pl.col(pl.Float64)), again.select(pl.col(pl.Float64)), equal_nan=False)
    assert table.columns[11:14] == ["rmse", "bias_lower", "bias_upper"]
    for name in STATISTICS:
        lower, upper = table[f"{name}_lower"], table[f"{name}_upper"]
        assert ((lower < table[name]) & (table[name] < upper)).all()
        widths = (upper - lower).to_numpy()
        assert_allclose(widths[-1], np.linalg.norm(widths[:-1]) / 3, rtol=0.15)
