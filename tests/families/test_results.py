"""Inference, predictions, saving, many runs, validation and the report of a fit with a family."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import mme
from mme.inference import wald
from tests.families import dense
from tests.helpers import column

RECORDS = dense.litters()[0].with_columns(pen=pl.int_range(pl.len()) % 4)
CONTRAST = "a[q] - a[p]"


@pytest.fixture(scope="module")
def ordered():
    return mme.fit("ease ~ x + a + C(pen) + (1|g)", RECORDS, family="probit", wald=True, contrast=CONTRAST, means="a")


def test_contrasts_and_wald_tests_follow_from_the_covariance_of_the_estimates(ordered, monkeypatch):
    estimates, covariance = column(ordered.fixef()), ordered.vcov()
    assert_allclose(np.sqrt(np.diag(covariance)), column(ordered.fixef(), "se"), atol=1e-9)
    contrast = ordered.contrast(CONTRAST).row(0, named=True)
    assert (contrast["estimate"], contrast["se"]) == pytest.approx((estimates[3], covariance[3, 3] ** 0.5))
    assert contrast["p"] == pytest.approx(2 * stats.norm.sf(abs(contrast["statistic"])))
    assert_allclose(ordered.table("contrasts")[:1][["estimate", "se"]], [[contrast["estimate"], contrast["se"]]])

    pens = slice(5, 8)
    statistic = estimates[pens] @ np.linalg.solve(covariance[pens, pens], estimates[pens])
    assert ordered.wald().filter(term="C(pen)")["p"].item() == pytest.approx(stats.chi2.sf(statistic, 3))
    monkeypatch.setattr(wald, "_MOST_FUNCTIONS", 2)  # as for a term with very many levels
    by_reduction = mme.fit("ease ~ x + a + C(pen) + (1|g)", RECORDS, family="probit").wald()
    assert_allclose(by_reduction["statistic"], ordered.wald()["statistic"], rtol=1e-6)


def test_means_of_an_ordered_trait_are_measured_from_the_first_threshold(ordered):
    weights = np.array([0, RECORDS["x"].mean(), 0, 1, 0.25, 0.25, 0.25, 0.25, -1, 0, 0])
    mean = ordered.means("a").row(1, named=True)
    assert mean["estimate"] == pytest.approx(weights @ column(ordered.fixef()))
    assert mean["se"] == pytest.approx(np.sqrt(weights @ ordered.vcov() @ weights))


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize(("response", "family"), [("sick", "logit"), ("count", "poisson"), ("ease", "probit")])
def test_the_means_that_a_run_writes_are_sums_of_its_fixed_effects(response, family, solver):
    fit = mme.blup(f"{response} ~ a + (1|g)", RECORDS, {"g": 0.4}, family=family, means="a", solver=solver)
    intercept, *others = column(fit.fixef())
    origin = others[2] if response == "ease" else 0
    assert_allclose(column(fit.table("contrasts")), intercept + np.array(others[:2]) - origin, atol=1e-4)


def test_likelihood_ratios(ordered):
    smaller = mme.fit("ease ~ x + a + (1|g)", RECORDS, family="probit")
    ratio = mme.likelihood_ratio(ordered, smaller)
    assert (ratio.df, ratio.statistic) == (3, pytest.approx(2 * (ordered.loglik - smaller.loglik)))
    with pytest.raises(mme.ModelError, match="One fit is probit and one linear"):
        mme.likelihood_ratio(ordered, mme.fit("ease ~ x + a + (1|g)", RECORDS, method="ml"))


def test_predictions_on_either_scale(ordered):
    thresholds = column(ordered.fixef().filter(term="threshold"))
    below = stats.norm.cdf(np.r_[-np.inf, thresholds, np.inf] - ordered.predict(RECORDS)[:, None])
    assert_allclose(ordered.predict(RECORDS, type="classes"), np.diff(below), atol=1e-12)
    assert_allclose(ordered.fitted(), np.diff(below) @ np.arange(4))

    counts = mme.fit("count ~ x + offset(log(n)) + (1|g)", RECORDS, family="poisson")
    intercept, slope = column(counts.fixef())
    new = {"x": [2.0], "n": [10], "g": [1]}
    assert counts.predict(new, random=False, type="response") == pytest.approx(10 * np.exp(intercept + 2 * slope))
    assert_allclose(counts.resid(), RECORDS["count"] - np.exp(counts.predict()))
    with pytest.raises(mme.InputError, match="scored in classes"):
        counts.predict(type="classes")

    events = mme.fit("events ~ x + (1|g)", RECORDS, family="logit", trials="n")
    assert_allclose(events.resid(), RECORDS["events"] / RECORDS["n"] - stats.logistic.cdf(events.predict()))


@pytest.mark.parametrize(("response", "family"), [("sick", "logit"), ("count", "poisson"), ("ease", "probit")])
def test_the_observed_heritability_is_that_of_simulated_records(response, family):
    """It is the share of the records' variance that their regression on the breeding value explains."""
    rng, count = np.random.default_rng(0), 200_000
    genetic, other = rng.normal(0, 0.5**0.5, count), rng.normal(0, 0.2**0.5, count)
    eta = genetic + other - 0.5
    y = {
        "logit": rng.uniform(size=count) < stats.logistic.cdf(eta),
        "poisson": rng.poisson(np.exp(eta)),
        "probit": np.digitize(eta + rng.normal(size=count), [0, 0.7]),
    }[family].astype(int)
    animals = np.arange(1, 10_001)
    records = pl.DataFrame({"id": animals, "pen": animals % 50, response: y[: len(animals)]})
    pedigree = {"id": animals, "sire": 0 * animals, "dam": 0 * animals}
    variances = {"ped(id)": 0.5, "pen": 0.2}
    fit = mme.blup(f"{response} ~ (1|ped(id)) + (1|pen)", records, variances, pedigree=pedigree, family=family)
    observed = fit.derived().filter(name="observed heritability")["estimate"].item()
    assert observed == pytest.approx(np.corrcoef(y, genetic)[0, 1] ** 2, rel=0.03)


def answers(fit):
    tables = (fit.fixef(), fit.ranef(), fit.contrast(CONTRAST), fit.wald(CONTRAST), fit.probabilities())
    numbers = [table.select(pl.col(pl.Float64)).to_numpy() for table in tables]
    return [*numbers, fit.vcov(), fit.vcov("variances"), fit.predict(RECORDS, type="classes"), fit.resid()]


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_saved_or_pickled_fit_gives_the_same_answers(ordered, format, tmp_path):
    ordered.save(tmp_path, format)
    if format == "csv":  # as a spreadsheet may leave it
        pl.read_csv(tmp_path / "fixed.csv").sort("estimate").write_csv(tmp_path / "fixed.csv")
    for other in (mme.load(tmp_path), pickle.loads(pickle.dumps(ordered))):
        assert other.summary() == ordered.summary()
        for actual, expected in zip(answers(other), answers(ordered), strict=True):
            assert_allclose(actual, expected, atol=1e-12)


def test_proofs_and_indices_after_loading_are_those_of_the_run(herd, tmp_path):
    records = herd.records.with_columns(
        ease=np.digitize(herd.records["y1"], herd.records["y1"].quantile(0.5) + np.array([0, 8]))
    )
    variances = {"ped(id)": [[30, 1.5], [1.5, 0.4]], "residual": [[70, 2], [2, 1]]}
    model = mme.Model("y2 + ease ~ C(lact) + age + (1|ped(id))", records, pedigree=herd.pedigree, family="ease=probit")
    options = {"base": herd.pedigree["id"][:50].to_list()}
    asked = model.blup(variances, proofs=True, index="y2 - 5*ease", **options)
    model.blup(variances, out=tmp_path, **options)
    loaded = mme.load(tmp_path)
    for actual, expected in ((loaded.proofs(), asked.proofs()), (loaded.index("y2 - 5*ease"), asked.table("indices"))):
        assert_allclose(actual.select(pl.col(pl.Float64)), expected.select(pl.col(pl.Float64)), rtol=1e-4, atol=1e-6)


def test_many_responses_and_scenarios_are_single_runs():
    records = RECORDS.with_columns(other=pl.when(pl.col("pen") > 0).then("events"))
    scenarios = [{"g": 0.2}, {"g": 0.6}]
    fits = mme.blup_many("count ~ x + (1|g)", records, ["count", "other"], scenarios, family="poisson")
    runs = [(response, variances) for response in ("count", "other") for variances in scenarios]
    for fit, (response, variances) in zip(fits, runs, strict=True):
        single = mme.blup(f"{response} ~ x + (1|g)", records, variances, family="poisson")
        assert fit.variances == single.variances
        assert_frame_equal(fit.ranef(), single.ranef(), rel_tol=1e-12, abs_tol=1e-14)


def test_a_file_of_jobs_and_validation(tmp_path, ordered):
    RECORDS.write_csv(tmp_path / "records.csv")
    job = {"name": "ease", "command": "fit", "formula": "ease ~ x + a + C(pen) + (1|g)", "family": "probit"}
    mme.batch({"defaults": {"records": tmp_path / "records.csv"}, "job": [job]}, tmp_path / "batch", jobs=1)
    assert mme.load(tmp_path / "batch" / "ease").loglik == pytest.approx(ordered.loglik)

    formula, options = "events ~ x + (1|g)", {"family": "logit", "trials": "n"}
    table = mme.validate(formula, RECORDS, forward="pen", cutoff=3, jobs=1, **options)
    partial = mme.blup(formula, RECORDS.filter(pl.col("pen") < 3), mme.fit(formula, RECORDS, **options), **options)
    left_out = RECORDS.filter(pen=3)
    errors = left_out["events"] / left_out["n"] - partial.predict(left_out, type="response")
    assert table["rmse"].item() == pytest.approx(np.sqrt((errors**2).mean()))


def test_the_report_shows_the_scale_the_thresholds_and_quantile_residuals(ordered):
    page = ordered.report()
    for words in ("in the ordered classes 0, 1, 2, 3", "threshold[2]", "quantile residuals", "<th>probability</th>"):
        assert words in page
