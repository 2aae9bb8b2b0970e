import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import copies


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(5)
    group = np.repeat(np.arange(12), 5)
    x, w = rng.normal(size=60), rng.uniform(1, 9, 60)
    y = x + np.log(w) + rng.normal(size=12)[group] + rng.normal(size=60)
    return pl.DataFrame({"g": group, "x": x, "w": w, "y": y, "z": y + rng.normal(size=60), "net": y - np.log(w)})


def test_an_offset_is_taken_off_the_response_and_added_to_predictions(records, tmp_path):
    fit = mme.fit("y ~ x + offset(log(w)) + (1|g)", records)
    net = mme.fit("net ~ x + (1|g)", records)
    offset = np.log(records["w"].to_numpy())
    assert fit.loglik == pytest.approx(net.loglik)
    for same in (fit, *copies(fit, tmp_path)):
        assert same.fitted() == pytest.approx(net.fitted() + offset)
        assert same.resid() == pytest.approx(net.resid(), abs=1e-7)
        assert same.predict(records) == pytest.approx(same.fitted())
        assert same.predict(random=False) == pytest.approx(net.predict(random=False) + offset)


def test_offsets_add_up_and_a_record_without_one_is_dropped(records):
    holed = records.with_columns(records["w"].clone().scatter(3, None))
    fit = mme.blup("y ~ offset(w) + offset(x) + (1|g)", holed, variances=[1, 1])
    net = mme.blup("I(y - w - x) ~ (1|g)", holed, variances=[1, 1])
    assert fit.resid() == pytest.approx(net.resid(), nan_ok=True)
    assert np.flatnonzero(np.isnan(fit.predict(holed))).tolist() == [3]


def test_each_of_many_responses_has_the_offset(records):
    fits = mme.Model("y ~ offset(w) + (1|g)", records).blup_many(["y", "z"], [1, 1])
    alone = mme.blup("z ~ offset(w) + (1|g)", records, variances=[1, 1])
    assert fits["z"].fitted() == pytest.approx(alone.fitted())


@pytest.mark.parametrize("right", ["x:offset(w)", "x - offset(w)", "offset(w)*x", "(offset(w)|g)"])
def test_an_offset_can_only_be_added(records, right):
    with pytest.raises(mme.FormulaError, match="can only be added"):
        mme.Model(f"y ~ {right}", records)


def test_likelihoods_are_compared_only_at_the_same_offset(records):
    plain, with_offset, both = (
        mme.fit(f"y ~ {right} + (1|g)", records, method="ml") for right in ("x", "offset(x)", "x + offset(x)")
    )
    assert both.loglik == pytest.approx(plain.loglik)
    assert mme.likelihood_ratio(with_offset, both).df == 1
    with pytest.raises(mme.ModelError, match="different offsets"):
        mme.likelihood_ratio(with_offset, plain)


@pytest.mark.parametrize(("family", "link"), [(None, lambda mean: mean), ("poisson", np.log)])
def test_marginal_means_have_the_offset_at_its_columns_means(family, link, tmp_path):
    counts = {"y": [2, 4, 9, 11], "a": ["p", "p", "q", "q"], "days": [10, 10, 30, 30]}
    fit = mme.fit("y ~ a + offset(log(days))", counts, family=family, means="a", contrast="a[q] - a[p]", out=tmp_path)
    expected = link(np.array([3, 10])) - np.log([10, 30]) + np.log(20)
    assert_allclose(fit.table("contrasts")["estimate"], [expected[1] - expected[0], *expected], atol=1e-6)
    assert_allclose(mme.load(tmp_path).means("a")["estimate"], expected, atol=1e-6)
