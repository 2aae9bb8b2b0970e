"""What must not matter to a structure, and models that are one another in other words."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.model.structures import building
from tests.helpers import column, loglik, theta, with_groups
from tests.model.structures import trial
from tests.model.structures.trial import FIELD

RECORDS = trial.records()


def test_order_labels_units_and_origin_do_not_matter():
    formula, options = "y ~ site + fa(site|line, 2)", {"residual": f"{FIELD}:site", "starts": 2}
    fit = mme.fit(formula, RECORDS, **options)
    changed = RECORDS.reverse().with_columns(
        site=pl.col("site").replace(dict(zip("ABCDE", "ZYXWV", strict=True))),
        y=1000 * pl.col("y") + 1e6,
        row=-pl.col("row"),
        col=5 * pl.col("col"),
    )
    other = mme.fit(formula, changed, **options)
    assert other.loglik + (len(RECORDS) - 5) * np.log(1000) == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(theta(other)[-2:], theta(fit)[-2:], atol=1e-5)
    for name in ("loading1", "loading2"):
        assert_allclose(column(other.loadings(), name)[::-1] / 1000, column(fit.loadings(), name), atol=1e-4)
    overall = [column(one.performance(wide=True), "overall") for one in (fit, other)]
    assert_allclose(overall[1] / 1000, overall[0], atol=1e-4)


@pytest.mark.parametrize(
    ("first", "options", "second"),
    [
        ("diag(site|line)", {}, "(0 + site||line)"),
        ("us(site|line)", {}, "(0 + site|line)"),
        ("rr(site|line, 5)", {"starts": 1}, "(0 + site|line)"),
        ("fa(site|line, 1)", {}, "rr(site|line, 1) + diag(site|line)"),
        ("ar1(year|line)", {}, "(1|ar1(year):line)"),
        ("(1|line)", {"residual": f"{FIELD}:site", "nugget": True}, f"(1|line) + (1|{FIELD}:site)"),
    ],
)
def test_one_model_in_two_spellings(first, options, second):
    one, other = mme.fit(f"y ~ site + {first}", RECORDS, **options), mme.fit(f"y ~ site + {second}", RECORDS)
    assert one.converged
    assert one.loglik == pytest.approx(other.loglik, abs=1e-5)
    assert one.aic == pytest.approx(other.aic, abs=1e-4)
    assert_allclose(one.fitted(), other.fitted(), atol=1e-3)
    assert_allclose(one.predict(RECORDS), one.fitted(), atol=1e-9)


def test_the_terms_of_one_genotype_add_up():
    whole = mme.fit("y ~ site + fa(site|line, 1)", RECORDS, starts=1).performance()
    parts = mme.fit("y ~ site + rr(site|line, 1) + diag(site|line)", RECORDS, starts=1).performance()
    assert_allclose(column(parts), column(whole), atol=1e-4)
    assert parts["pev"].null_count() == len(parts)
    main = mme.fit("y ~ site + (1|line) + diag(site|line)", RECORDS)
    expected = column(main.ranef("line")) + column(main.ranef("diag(site|line)").filter(effect="site[B]"))
    assert_allclose(column(main.performance(wide=True), "B"), expected)


def test_a_long_series_has_a_level_for_each_time_recorded(monkeypatch):
    short = mme.fit("y ~ site + ar1(year|line)", RECORDS)
    monkeypatch.setattr(building, "MAX_ENVIRONMENTS", 4)
    long = mme.fit("y ~ site + ar1(year|line)", RECORDS)
    assert long.variances == pytest.approx(short.variances, rel=1e-5)
    assert long.ranef()["level"][0] == "2001:2"


def test_minque_takes_a_diagonal_matrix():
    ours = mme.fit("y ~ site + diag(site|line)", RECORDS, method="minque1").varcorr()
    plain = mme.fit("y ~ site + (0 + site||line)", RECORDS, method="minque1").varcorr()
    assert_allclose(ours.select("estimate", "se").to_numpy(), plain.select("estimate", "se").to_numpy(), rtol=1e-5)


def test_a_field_with_no_variance_leaves_its_correlations_without_errors():
    noise = np.random.default_rng(0).normal(size=len(RECORDS))
    records = RECORDS.with_columns(y=noise).with_columns(pl.col("y") - pl.mean("y").over("row"))
    fit = mme.fit("y ~ 1 + (1|ar1(row))", records)
    assert fit.converged
    assert fit.varcorr().select("se", "boundary").rows()[:2] == [(None, True), (None, False)]
    assert fit.loglik == pytest.approx(mme.fit("y ~ 1", records).loglik, abs=1e-7)


def test_ml_with_nothing_but_a_correlated_residual():
    records = pl.DataFrame({"time": np.arange(60), "y": np.cumsum(np.random.default_rng(0).normal(size=60))})
    fit = mme.fit("y ~ 1", records, residual="ar1(time)", method="ml")
    variance, correlation = theta(fit)
    v = variance * trial.ar1(correlation, records["time"])
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(column(records, "y"), np.ones((60, 1)), v, False), abs=1e-8)


def test_genetic_groups_and_single_step():
    genotypes = (np.arange(8, trial.LINES + 1), trial.dosages()[7:])
    pedigree = with_groups(trial.pedigree(), pl.format("g{}", pl.col("id") % 2))
    options = {"pedigree": pedigree, "genotypes": genotypes, "groups": "g"}
    fit = mme.fit("y ~ site + cs(site|single_step(line))", RECORDS, **options)
    matrix = fit.covariance_matrix().drop("level").to_numpy()
    variances = {"single_step(line)": matrix, "residual": fit.variances["residual"]}
    plain = mme.blup("y ~ site + (0 + site|single_step(line))", RECORDS, variances, **options)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
    for name in ("estimate", "pev"):
        assert_allclose(column(fit.ranef(), name), column(plain.ranef(), name), atol=1e-6)
    on_pcg = mme.blup(
        "y ~ site + cs(site|single_step(line))", RECORDS, fit, solver="pcg", reliability="none", **options
    )
    assert_allclose(column(on_pcg.ranef()), column(fit.ranef()), atol=1e-3)


@pytest.mark.parametrize(
    "spelling",
    [
        pl.format("R{}", pl.col("row") + 6),
        pl.format("R{}", pl.col("row") + 6).cast(pl.Categorical),
        pl.date(2020, 2, 20) + pl.duration(weeks=pl.col("row")),
    ],
)
def test_numbered_labels_and_dates_are_coordinates(spelling):
    """R10 follows R9, and a lost row leaves a gap."""
    records = RECORDS.filter(pl.col("row") != 3)
    spelt = records.with_columns(row=spelling)
    for formula, options in [("y ~ site + (1|line)", {"residual": f"~{FIELD}:site"}), ("y ~ ar1(row|col)", {})]:
        fits = [mme.fit(formula, table, **options) for table in (records, spelt)]
        assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-6)


@pytest.mark.parametrize("nugget", [False, True])
def test_each_section_has_its_own_step(nugget):
    records = RECORDS.filter(pl.col("site") < "C")
    in_tens = records.with_columns(row=pl.when(site="B").then(10 * pl.col("row") + 3).otherwise("row"))
    options = {"residual": FIELD, "residual_by": "site", "nugget": nugget}
    fits = [mme.fit("y ~ site + (1|line)", table, **options) for table in (records, in_tens)]
    assert_allclose(theta(fits[1]), theta(fits[0]), atol=1e-6)


def test_a_factor_that_all_but_vanishes_is_no_misfit():
    loadings = [1, 0.8, 0.6, 0.9, 0.7, 0, 3e-6, -2e-6, 1e-6, 4e-6]
    fit = mme.blup("y ~ site + rr(site|line, 2)", RECORDS, [*loadings, 1.0])
    assert fit.info["checks"]["right_hand_side"] < 1e-8


def test_each_environment_may_have_its_own_units():
    """Specific variances reach zero, which is where the largest environment could set a floor for the others."""
    formula, options, factor = "y ~ site + fa(site|line, 2)", {"residual_by": "site"}, 1e4
    fit = mme.fit(formula, RECORDS, starts=2, **options)
    assert (fit.loadings()["specific"].head(4) == 0).any()
    other = mme.fit(
        formula,
        RECORDS.with_columns(y=pl.when(site="E").then(factor * pl.col("y")).otherwise("y")),
        starts=2,
        **options,
    )
    assert other.converged
    assert other.loglik + (len(RECORDS.filter(site="E")) - 1) * np.log(factor) == pytest.approx(fit.loglik, abs=1e-5)
    assert_allclose(*(column(one.performance(wide=True), "A") for one in (fit, other)), atol=1e-4)


def test_each_section_with_a_nugget_may_have_its_own_units():
    records, factor = RECORDS.filter(pl.col("site") < "C"), 1e4
    scaled = records.with_columns(y=pl.when(site="B").then(factor * pl.col("y")).otherwise("y"))
    options = {"residual": FIELD, "residual_by": "site", "nugget": True}
    fit, other = (mme.fit("y ~ site + diag(site|line)", table, **options) for table in (records, scaled))
    assert other.loglik + (len(records.filter(site="B")) - 1) * np.log(factor) == pytest.approx(fit.loglik, abs=1e-3)
    assert_allclose(*(column(one.performance(wide=True), "A") for one in (fit, other)), atol=1e-3)
