"""BLUP with a family: the joint mode, against the maximum of the posterior density itself."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mme
from tests.families import dense
from tests.helpers import column

RECORDS, X, Z = dense.litters()
SOLVERS = [{"solver": "direct"}, {"solver": "pcg", "tolerance": 1e-9}]


@pytest.mark.parametrize(
    ("response", "family", "trials"),
    [("sick", "probit", None), ("sick", "logit", None), ("events", "logit", "n"), ("events", "probit", "n"),
     ("count", "poisson", None), ("ease", "probit", None)],
)  # fmt: skip
def test_the_mode_and_its_errors(response, family, trials):
    y, n = RECORDS[response].to_numpy(), RECORDS["n"].to_numpy()
    x = X[:, 1:] if response == "ease" else X
    thresholds = [-0.5, 0.4, 1.2] if response == "ease" else []
    fixed = x.shape[1] + len(thresholds)

    def density(values):
        beta, cuts, u = np.split(values, [x.shape[1], fixed])
        eta = x @ beta + Z @ u + 0.1 * np.log(n)
        return dense.log_density(family, y, eta, cuts, n if trials else 1).sum() - u @ u / 0.4 / 2

    mode, covariance = dense.maximum(density, np.r_[np.zeros(x.shape[1]), thresholds, np.zeros(10)])
    for options in SOLVERS:
        formula = f"{response} ~ x + a + offset(0.1*log(n)) + (1|g)"
        fit = mme.blup(formula, RECORDS, {"g": 0.4}, family=family, trials=trials, **options)
        assert fit.converged
        assert_allclose(np.r_[column(dense.free_rows(fit)), column(fit.ranef())], mode, atol=1e-6)
        errors = np.r_[column(dense.free_rows(fit), "se") ** 2, column(fit.ranef(), "pev")]
        assert_allclose(errors, np.diag(covariance), rtol=3e-3 if options["solver"] == "pcg" else 1e-4)
        is_free = column(fit.fixef()) != 0
        assert_allclose(fit.vcov()[np.ix_(is_free, is_free)], covariance[:fixed, :fixed], atol=1e-4)


@pytest.mark.parametrize("response", ["sick", "ease"])
def test_a_threshold_trait_beside_a_linear_one(response):
    """Some records lack one trait and some the other, and the linear one has weights."""
    place = np.arange(len(RECORDS))
    has_class, has_weight = place % 7 != 0, place % 5 != 0
    records = RECORDS.with_columns(
        pl.when(pl.Series(has_class)).then(response), pl.when(pl.Series(has_weight)).then("weight"), one=1
    )
    y, weight, n = (RECORDS[name].to_numpy() for name in (response, "weight", "n"))
    g, r = np.array([[3.0, 0.6], [0.6, 0.4]]), np.array([[13.0, 2.0], [2.0, 1.2]])
    x = X[:, 1:] if response == "ease" else X
    thresholds = [-0.5, 0.4, 1.2] if response == "ease" else []
    fixed = 3 + x.shape[1] + len(thresholds)

    def density(values):
        of_weight, beta, cuts, u = np.split(values, [3, 3 + x.shape[1], fixed])
        u = u.reshape(-1, 2)
        residual = (weight - 40 - X @ of_weight - Z @ u[:, 0]) * np.sqrt(n) * has_weight
        mean = x @ beta + Z @ u[:, 1] + residual * r[0, 1] / r[0, 0]
        scale = np.sqrt(r[1, 1] - has_weight * r[0, 1] ** 2 / r[0, 0])
        of_classes = dense.log_density("probit", y, mean, cuts, scale=scale) @ has_class
        return of_classes - residual @ residual / r[0, 0] / 2 - np.sum(u @ np.linalg.inv(g) * u) / 2

    mode, covariance = dense.maximum(density, np.r_[np.zeros(3 + x.shape[1]), thresholds, np.zeros(20)])
    mode[0] += 40
    for options in SOLVERS:
        fit = mme.blup(
            f"weight + {response} ~ x + a + (1|g)",
            records,
            {"g": g, "residual": r},
            family={response: "probit"},
            weights=["n", "one"],
            **options,
        )
        assert_allclose(np.r_[column(dense.free_rows(fit)), column(fit.ranef())], mode, atol=1e-5)
        assert_allclose(column(fit.ranef(), "pev"), np.diag(covariance)[fixed:], rtol=3e-3)


def test_a_count_beside_a_linear_trait_without_covariances_is_the_count_alone():
    alone = mme.blup("count ~ x + (1|g)", RECORDS, {"g": 0.4}, family="poisson")
    variances = {"g": np.diag([3, 0.4]), "residual:weight": 13}
    both = mme.blup("weight + count ~ x + (1|g)", RECORDS, variances, family="count=poisson")
    assert_allclose(both.ranef().filter(trait="count")[["estimate", "pev"]], alone.ranef()[["estimate", "pev"]], 1e-5)
    with pytest.raises(mme.InputError, match="no residual covariance"):
        mme.blup(
            "weight + count ~ x + (1|g)", RECORDS, variances | {"residual:weight,count": 1}, family="count=poisson"
        )


def test_weights_count_a_record_that_many_times():
    repeated = RECORDS[np.repeat(np.arange(len(RECORDS)), RECORDS["n"])]
    by_rows = mme.fit("ease ~ x + (1|g)", repeated, family="probit")
    by_weights = mme.fit("ease ~ x + (1|g)", RECORDS, family="probit", weights="n")
    assert by_weights.loglik == pytest.approx(by_rows.loglik, abs=1e-6)
    for table in ("fixef", "varcorr", "ranef"):
        assert_allclose(column(getattr(by_weights, table)()), column(getattr(by_rows, table)()), atol=1e-5)


@pytest.mark.parametrize("fixed", ["0 + a + x", "x + a", "a*x - a:x"])
def test_the_coding_of_the_mean_and_the_order_of_rows_do_not_matter(fixed):
    usual = mme.blup("ease ~ x + a + (1|g)", RECORDS, {"g": 0.4}, family="probit")
    shuffled = RECORDS.sample(fraction=1, shuffle=True, seed=1).with_columns(ease=10 * pl.col("ease") - 7)
    other = mme.blup(f"ease ~ {fixed} + (1|g)", shuffled, {"g": 0.4}, family="probit", ginverse="bordered")
    assert_allclose(
        other.ranef()[["estimate", "pev", "probability"]], usual.ranef()[["estimate", "pev", "probability"]], 1e-5
    )
    assert_allclose(other.predict(RECORDS, type="classes"), usual.predict(type="classes"), atol=1e-7)


def test_without_a_constant_every_threshold_is_free():
    with_intercept = mme.blup("ease ~ x + (1|g)", RECORDS, {"g": 0.4}, family="probit")
    without = mme.blup("ease ~ 0 + x + (1|g)", RECORDS, {"g": 0.4}, family="probit")
    assert_allclose(without.fixef()[["estimate", "se"]], with_intercept.fixef()[1:][["estimate", "se"]], 1e-5)
    halves = RECORDS.with_columns(up=0.5 + pl.col("x"), down=0.5 - pl.col("x"))  # these add up to a constant
    hidden = mme.blup("ease ~ 0 + up + down + (1|g)", halves, {"g": 0.4}, family="probit")
    assert_allclose(column(hidden.ranef()), column(without.ranef()), atol=1e-7)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize(
    ("response", "family"), [("sick", "probit"), ("sick", "logit"), ("count", "poisson"), ("ease", "probit")]
)
def test_separated_groups_are_counted_and_add_nothing(response, family, options):
    herd = np.arange(len(RECORDS)) % 6
    highest = 0 if family == "poisson" else RECORDS[response].max()
    values = np.select([herd == 0, herd == 4], [0, highest], RECORDS[response])
    records = RECORDS.with_columns(pl.Series(response, values), herd=herd)
    formula = f"{response} ~ C(herd) + x + (1|g)"
    for run in (lambda rows: mme.blup(formula, rows, {"g": 0.4}, family=family, **options),
                lambda rows: mme.fit(formula, rows, family=family)):  # fmt: skip
        fit, without = run(records), run(records.filter(~pl.col("herd").is_in([0, 4])))
        assert fit.converged
        assert fit.info["family"]["separated_levels"] == {"C(herd)": 2}
        assert any("2 levels of C(herd)" in note and "40 records" in note for note in fit.info["warnings"])
        assert_allclose(column(fit.ranef()), column(without.ranef()), atol=1e-4)
        finite = fit.fixef().filter(~pl.col("level").is_in(["0", "4"]).fill_null(False) | (pl.col("term") != "C(herd)"))
        assert_allclose(column(finite), column(without.fixef()), atol=1e-3)  # herd 1 stands in as the reference
        assert fit.loglik == pytest.approx(without.loglik, abs=1e-4)


def test_separation_by_a_covariate_converges_with_a_note():
    records = RECORDS.with_columns(dose=pl.when(pl.col("sick") == 1, pl.col("x") > 0).then(pl.col("x")).otherwise(0))
    for run in (mme.fit, lambda *model, **options: mme.blup(*model, {"g": 0.4}, **options)):
        fit = run("sick ~ dose + (1|g)", records, family="logit")
        without = run("sick ~ 1 + (1|g)", records.filter(dose=0), family="logit")
        assert fit.converged
        assert any("all but certain" in note for note in fit.info["warnings"])
        assert_allclose(column(fit.ranef()), column(without.ranef()), atol=1e-3)


@pytest.fixture(scope="module")
def scored(herd):
    y = herd.records["y1"]
    return herd.records.with_columns(ease=np.digitize(y, np.quantile(y, [0.5, 0.8])), sick=y > y.median())


def test_both_solvers_agree_on_an_animal_model_with_a_linear_trait(herd, scored):
    variances = {"ped(id)": [[30, 1.5], [1.5, 0.4]], "residual": [[70, 2], [2, 1]]}
    model = mme.Model("y2 + ease ~ C(lact) + age + (1|ped(id))", scored, pedigree=herd.pedigree, family="ease=probit")
    direct, iterative = (model.blup(variances, solver=solver, proofs=True) for solver in ("direct", "pcg"))
    deviations = np.tile(np.sqrt([30, 0.4]), len(herd.pedigree))
    assert np.abs((column(direct.ranef()) - column(iterative.ranef())) / deviations).max() < 3e-4
    assert np.abs(column(direct.ranef(), "reliability") - column(iterative.ranef(), "reliability")).mean() < 0.03
    warm = model.blup(variances, solver="pcg", warm_start=direct, reliability="none")
    assert np.abs((column(direct.ranef()) - column(warm.ranef())) / deviations).max() < 3e-4


def test_fixed_genetic_groups_are_covariates_of_their_shares(herd, scored):
    founder_group = "G" + (pl.col("id") % 2).cast(pl.String)
    pedigree = herd.pedigree.select(
        "id", *(pl.when(pl.col(parent) == 0).then(founder_group).otherwise(pl.col(parent).cast(pl.String)).alias(parent)
                for parent in ("sire", "dam"))
    )  # fmt: skip
    share = {"G0": 0.0, "G1": 1.0}
    for animal, sire, dam in pedigree.rows():
        share[str(animal)] = (share[sire] + share[dam]) / 2
    records = scored.with_columns(share=np.array([share[str(animal)] for animal in scored["id"]]))
    options = {"family": "probit", "restrict": "ped(id) = 0.4"}
    grouped = mme.fit("ease ~ age + (1|ped(id))", records, pedigree=pedigree, groups="G", **options)
    by_hand = mme.fit("ease ~ age + share + (1|ped(id))", records, pedigree=herd.pedigree, **options)
    assert grouped.loglik == pytest.approx(by_hand.loglik, abs=1e-6)
    assert_allclose(grouped.predict(type="classes"), by_hand.predict(type="classes"), atol=1e-6)


def test_a_separated_genetic_group_has_a_moderate_effect_on_either_solver():
    is_healthy = pl.col("g") == 3
    records = RECORDS.with_columns(sick=pl.when(is_healthy).then(0).otherwise("sick"))
    groups = ["G2" if animal == 3 else "G1" for animal in range(1, 11)]
    pedigree = {"id": range(1, 11), "sire": groups, "dam": groups}
    model = mme.Model("sick ~ x + (1|ped(g))", records, pedigree=pl.DataFrame(pedigree), groups="G", family="probit")
    direct, iterative = (model.blup({"ped(g)": 0.4}, **options) for options in SOLVERS)
    assert any("in 1 genetic group" in note for note in direct.info["warnings"])
    assert 1 < np.ptp(column(direct.ranef())) < 4
    assert_allclose(column(iterative.ranef()), column(direct.ranef()), atol=1e-6)

    options = {"pedigree": pl.DataFrame(pedigree), "groups": "G", "family": "probit"}
    repeated = records[np.repeat(np.arange(len(records)), records["n"])]
    by_weights = mme.blup("sick ~ x + (1|ped(g))", records, {"ped(g)": 0.4}, weights="n", **options)
    by_rows = mme.blup("sick ~ x + (1|ped(g))", repeated, {"ped(g)": 0.4}, **options)
    assert_allclose(column(by_weights.ranef()), column(by_rows.ranef()), atol=1e-6)


def test_a_probability_is_the_mean_over_the_records_with_that_effect():
    fit = mme.blup("ease ~ x + a + (1|g)", RECORDS, {"g": 0.4}, family="probit")
    thresholds = column(fit.fixef().filter(term="threshold"))
    eta = fit.predict(random=False)[:, None, None] + column(fit.ranef())[:, None]
    expected = np.diff(stats.norm.cdf(np.r_[-np.inf, thresholds, np.inf] - eta), axis=2).mean(axis=0)
    assert_allclose(fit.probabilities("g").select("^p.*$"), expected, atol=1e-5)
    assert_allclose(column(fit.ranef(), "probability"), 1 - expected[:, 0], atol=1e-5)
