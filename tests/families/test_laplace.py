"""The Laplace likelihood: its maximum and errors against dense algebra, its gradient, and its stochastic form."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mme
from mme.equations import pruning
from tests.families import dense
from tests.helpers import calls, column, theta

RECORDS, X, Z = dense.litters()


@pytest.mark.parametrize(
    ("response", "family", "trials"),
    [("sick", "probit", None), ("events", "logit", "n"), ("count", "poisson", None), ("ease", "probit", None)],
)
def test_the_maximum_and_its_errors(response, family, trials):
    fit = mme.fit(f"{response} ~ x + a + (1|g)", RECORDS, family=family, trials=trials)
    y, n = RECORDS[response].to_numpy(), RECORDS[trials].to_numpy() if trials else 1
    x = X[:, 1:] if response == "ease" else X

    def loglik(values):
        variance, beta, cuts = np.split(values, [1, 1 + x.shape[1]])
        return dense.laplace(lambda eta: dense.log_density(family, y, eta, cuts, n), x @ beta, Z, variance * np.eye(10))

    estimates = np.r_[theta(fit)[0], column(dense.free_rows(fit))]
    errors = np.r_[fit.varcorr()["se"][0], column(dense.free_rows(fit), "se")]
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(estimates), abs=1e-5)
    assert np.abs(dense.gradient(loglik, estimates, 1e-3) * errors).max() < 1e-3
    if response != "ease":  # whose Hessian would take seconds, and which the reference data check
        hessian = dense.hessian(lambda moves: loglik(estimates + moves * errors), 0 * errors, 0.02)
        assert_allclose(np.diag(np.linalg.inv(-hessian)), 1, rtol=5e-3)


@pytest.mark.parametrize(("seed", "is_singular"), [(3, True), (4, False)])
def test_correlated_slopes(seed, is_singular):
    records, x, z = dense.litters(seed, groups=20)
    fit = mme.fit("events ~ x + a + (x|g)", records, family="logit", trials="n")
    slopes = np.stack([z, z * x[:, 1:2]], axis=2).reshape(len(z), -1)

    def density(eta):
        return dense.log_density("logit", records["events"].to_numpy(), eta, trials=records["n"].to_numpy())

    def loglik(values):
        factor = np.tril(values[[[0, 1], [1, 2]]])  # by which the maximum is flat even on the boundary
        return dense.laplace(density, x @ values[3:], slopes, np.kron(np.eye(20), factor @ factor.T))

    factor = np.linalg.cholesky(theta(fit)[[[0, 1], [1, 2]]] + 1e-12 * np.eye(2))
    estimates = np.r_[factor[np.tril_indices(2)], column(dense.free_rows(fit))]
    assert fit.converged
    assert fit.varcorr()["boundary"][0] == is_singular
    assert fit.loglik == pytest.approx(loglik(estimates), abs=1e-5)
    assert np.abs(dense.gradient(loglik, estimates, 1e-3)).max() < 5e-3


def test_a_genomic_term_is_its_matrix():
    rng = np.random.default_rng(1)
    dosages = rng.binomial(2, 0.5, (10, 6))
    centred = dosages - dosages.mean(axis=0)
    p = dosages.mean(axis=0) / 2
    g = centred @ centred.T / (2 * p @ (1 - p))  # singular
    model = mme.Model("count ~ x + a + (1|geno(g))", RECORDS, genotypes=(np.arange(1, 11), dosages), family="poisson")
    fit = model.fit()

    def loglik(values):
        return dense.laplace(
            lambda eta: dense.log_density("poisson", RECORDS["count"], eta), X @ values[1:], Z, values[0] * g
        )

    estimates = np.r_[theta(fit)[0], column(dense.free_rows(fit))]
    assert fit.loglik == pytest.approx(loglik(estimates), abs=1e-5)
    assert np.abs(dense.gradient(loglik, estimates, 1e-4)).max() < 0.02
    direct, iterative = (model.blup(fit, solver=solver, reliability="none") for solver in ("direct", "pcg"))
    assert_allclose(column(iterative.ranef()), column(direct.ranef()), atol=1e-4)


def test_structures_that_span_the_same_matrices_have_the_same_maximum():
    rng = np.random.default_rng(0)
    variety, site = np.divmod(np.arange(450) // 5, 3)
    effects = rng.normal(size=(30, 1)) * [0.5, 0.7, 0.4] + rng.normal(0, 0.4, (30, 3))
    records = pl.DataFrame({"variety": variety + 1, "site": site, "y": rng.poisson(np.exp(1 + effects[variety, site]))})
    free, factor = (
        mme.fit(f"y ~ 1 + {term}", records, family="poisson")
        for term in ("(0 + C(site)|variety)", "fa(C(site)|variety, 1)")
    )
    assert factor.converged
    assert factor.loglik == pytest.approx(free.loglik, abs=1e-6)
    assert_allclose(factor.fitted(), free.fitted(), rtol=1e-4)


def test_of_a_structure_only_the_variance_at_zero_is_on_the_boundary():
    alike = pl.concat([RECORDS.head(12).with_columns(g=pl.lit(g, pl.Int64)) for g in range(1, 11)])
    records = pl.concat([RECORDS.with_columns(site=pl.lit("A")), alike.with_columns(site=pl.lit("B"))])
    fit = mme.fit("count ~ site + diag(site|g)", records, family="poisson")
    assert fit.converged
    assert (theta(fit) == 0).tolist() == [False, True, False]
    assert fit.varcorr()["boundary"].to_list() == [False, True, False]


def test_a_variance_of_zero_leaves_the_model_without_the_term():
    records = pl.concat([RECORDS.with_columns(copy=pl.lit(copy)) for copy in range(4)])  # the copies do not differ
    fit = mme.fit("sick ~ x + (1|g) + (1|copy)", records, family="probit")
    without = mme.fit("sick ~ x + (1|g)", records, family="probit")
    assert fit.converged
    assert fit.variances["copy"] == 0
    assert fit.varcorr()["boundary"].to_list() == [False, True, False]
    assert fit.loglik == pytest.approx(without.loglik, abs=1e-7)
    assert_allclose(fit.fixef()[["estimate", "se"]], without.fixef()[["estimate", "se"]], rtol=1e-3)


def test_without_random_terms_it_is_a_generalised_linear_model():
    fit = mme.fit("count ~ x + a", RECORDS, family="poisson")
    mode, covariance = dense.maximum(
        lambda beta: dense.log_density("poisson", RECORDS["count"], X @ beta).sum(), np.zeros(3)
    )
    assert_allclose(dense.free_rows(fit)[["estimate", "se"]], np.c_[mode, np.sqrt(np.diag(covariance))], rtol=1e-5)
    ratio = mme.likelihood_ratio(fit, mme.fit("count ~ x + a + (1|g)", RECORDS, family="poisson"))
    assert ratio.df == 1
    assert ratio.p_boundary == pytest.approx(ratio.p / 2)


@pytest.mark.parametrize("start", [0, 1e-3, 50])
def test_the_start_does_not_matter(start):
    usual = mme.fit("ease ~ x + (1|g)", RECORDS, family="probit")
    assert_allclose(theta(mme.fit("ease ~ x + (1|g)", RECORDS, family="probit", var={"g": start})), theta(usual), 1e-5)


def test_leaving_out_animals_without_information_changes_nothing(monkeypatch):
    offspring = np.arange(11, 61)  # of the recorded levels, with no records of their own
    pedigree = pl.DataFrame({"id": offspring, "sire": 1 + offspring % 5, "dam": 6 + offspring % 3})
    pedigree = pl.concat([pl.DataFrame({"id": [9, 10], "sire": [1, 1], "dam": [6, 7]}), pedigree])
    whole = mme.fit("ease ~ x + (1|ped(g))", RECORDS, pedigree=pedigree, family="probit")
    monkeypatch.setattr(pruning, "FEWEST_ANIMALS", 0)
    restorations = calls(monkeypatch, pruning.Pruning, "restored")
    pruned = mme.fit("ease ~ x + (1|ped(g))", RECORDS, pedigree=pedigree, family="probit")
    assert restorations
    assert pruned.loglik == pytest.approx(whole.loglik, abs=1e-7)
    assert whole.variances["ped(g)"] > 0
    assert_allclose(pruned.ranef()[["estimate", "pev"]], whole.ranef()[["estimate", "pev"]], atol=1e-6)


def sire_records(seed, sires, daughters, heritability):
    """Return half-sib families with an incidence of about 20%, and the pedigree of their sires."""
    rng = np.random.default_rng(seed)
    variance, grandsires = heritability / (4 - heritability), sires // 10
    father = np.arange(sires) % grandsires
    effects = variance**0.5 * (rng.normal(size=grandsires)[father] / 2 + rng.normal(size=sires) * 0.75**0.5)
    sire = np.arange(sires * daughters) % sires
    herd = rng.integers(0, 20, len(sire))
    liability = effects[sire] + rng.normal(0, 0.3, 20)[herd] + rng.normal(size=len(sire))
    records = pl.DataFrame({"sire": grandsires + 1 + sire, "herd": herd, "sick": liability > 0.9})
    return records, pl.DataFrame({"id": grandsires + 1 + np.arange(sires), "sire": father + 1, "dam": 0})


def test_a_sire_model_recovers_the_heritability():
    records, pedigree = sire_records(1, sires=600, daughters=60, heritability=0.3)
    fit = mme.fit("sick ~ C(herd) + (1|ped(sire))", records, pedigree=pedigree, family="probit")
    liability, observed = (
        fit.derived().row(by_predicate=pl.col("name") == f"{scale}heritability (4 × sire)", named=True)
        for scale in ("", "observed ")
    )
    assert liability["se"] < 0.03
    assert abs(liability["estimate"] - 0.3) < 2 * liability["se"]
    incidence = records["sick"].mean()
    factor = stats.norm.pdf(stats.norm.ppf(incidence)) ** 2 / (incidence * (1 - incidence))
    assert (observed["estimate"], observed["se"]) == pytest.approx(
        (factor * liability["estimate"], factor * liability["se"])
    )


@pytest.mark.parametrize(("response", "family"), [("ease", "probit"), ("count", "poisson")])
def test_the_stochastic_approximation_is_named_and_is_within_its_error(response, family):
    model = mme.Model(f"{response} ~ x + a + (1|g)", dense.litters(2, groups=150, size=6)[0], family=family)
    exact, sampled = model.fit(), model.fit(solver="pcg")
    assert "Stochastic approximation to Laplace, converged" in sampled.summary()
    assert sampled.loglik is None
    se, monte_carlo = sampled.varcorr().select("se", "mc_se").row(0)
    assert abs(sampled.variances["g"] - exact.variances["g"]) < 3 * monte_carlo < se
    assert se == pytest.approx(exact.varcorr()["se"][0], rel=0.15)
    errors = column(dense.free_rows(exact), "se")
    assert (np.abs(column(dense.free_rows(sampled)) - column(dense.free_rows(exact))) < 0.2 * errors).all()
    assert_allclose(column(dense.free_rows(sampled), "se"), errors, rtol=0.06)
