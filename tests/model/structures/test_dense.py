"""Each structure's likelihood, optimum, standard errors, BLUPs and their errors, against a dense V."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.equations.direct.latent import LatentSolver
from tests.helpers import column, dummies, loglik, projection, theta
from tests.model.structures import trial
from tests.model.structures.trial import FIELD, LINES, SITES, ar1, same
from tests.relationship.genomic.dense import genomic

RECORDS = trial.records()
SITE = np.searchsorted(SITES, RECORDS["site"].to_numpy())
LINE = RECORDS["line"].to_numpy() - 1
ROW, COL, WEIGHT = (RECORDS[name].to_numpy() for name in ("row", "col", "w"))
IDENTITY = np.eye(len(RECORDS))
X = dummies(SITE)
T = len(SITES)
OPTIONS = {"ped": {"pedigree": trial.pedigree()}, "geno": {"genotypes": (np.arange(1, LINES + 1), trial.dosages())}}
OPTIONS["cov"] = {"matrix": {"K": (np.arange(1, LINES + 1), 3 * trial.additive())}}
RELATIONSHIPS = {
    "": np.eye(LINES),
    "ped": trial.additive(),
    "geno": genomic(trial.dosages()),
    "cov": 3 * trial.additive(),
}


def factor_analytic(p, factors, slots=T):
    loadings, specific = p[: slots * factors].reshape(factors, slots).T, p[slots * factors :]
    return loadings @ loadings.T + (np.diag(specific) if len(specific) else 0)


def symmetry(p):
    return np.sqrt(np.outer(p[:-1], p[:-1])) * (p[-1] + (1 - p[-1]) * np.eye(len(p) - 1))


def unstructured(p, size):
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = matrix.T[np.triu_indices(size)] = p
    return matrix


def field(p):
    return p[0] * same(SITE) * ar1(p[1], ROW) * ar1(p[2], COL)


def fields(p):
    return sum(field(of_site) * (site == SITE) for site, of_site in enumerate(p.reshape(T, 3)))


# The term, its number of parameters, its matrix, and the kind of relationship.
TERMS = {
    "diag": ("diag(site|ped(line))", T, np.diag, "ped"),
    "cs": ("cs(site|ped(line))", T + 1, symmetry, "ped"),
    "ar1": ("ar1(year|ped(line))", 2, lambda p: p[0] * ar1(p[1], [1, 2, 4, 5, 8]), "ped"),
    "fa": ("fa(site|ped(line), 1)", 2 * T, lambda p: factor_analytic(p, 1), "ped"),
    "fa2": ("fa(0 + site|cov(line, K), 2)", 3 * T, lambda p: factor_analytic(p, 2), "cov"),
    "rr": ("rr(site|ped(line), d = 2)", 2 * T, lambda p: factor_analytic(p, 2), "ped"),
    "genomic": ("fa(site|geno(line), 1)", 2 * T, lambda p: factor_analytic(p, 1), "geno"),
    "plain": ("(1|ped(line))", 1, lambda p: np.full((T, T), p[0]), "ped"),
}
# Any further term, the options, and the covariance that the remaining parameters give.
RESTS = {
    "independent": ("", {}, lambda p: p[0] * IDENTITY),
    "by site": ("", {"residual_by": "site", "weights": "w"}, lambda p: np.diag(p[SITE] / WEIGHT)),
    "field": (
        "",
        {"residual": f"{FIELD}:site", "weights": "w"},
        lambda p: field(p) / np.sqrt(np.outer(WEIGHT, WEIGHT)),
    ),
    "sections": ("", {"residual": FIELD, "residual_by": "site"}, fields),
    "series": ("", {"residual": "ar1(row):col:site"}, lambda p: p[0] * same(SITE) * same(COL) * ar1(p[1], ROW)),
    "term": (f" + (1|site:{FIELD})", {}, lambda p: field(p) + p[3] * IDENTITY),
    "nuggets": (
        "",
        {"residual": FIELD, "residual_by": "site", "nugget": True},
        lambda p: fields(p[: 3 * T]) + np.diag(p[3 * T :][SITE]),
    ),
}
MODELS = [
    ("diag", "by site"),
    ("cs", "series"),
    ("ar1", "term"),
    ("fa", "sections"),
    ("fa2", "field"),
    ("rr", "independent"),
    ("genomic", "field"),
    ("plain", "nuggets"),
]


@cache
def model(term, rest):
    text, _, _, kind = TERMS[term]
    further, options, _ = RESTS[rest]
    return mme.Model(f"y ~ 0 + site + {text}{further}", RECORDS, **OPTIONS[kind], **options)


@cache
def fitted(term, rest, method="reml"):
    return model(term, rest).fit(method, starts=1)


def dense_v(term, rest):
    _, count, matrix, kind = TERMS[term]
    related = RELATIONSHIPS[kind][np.ix_(LINE, LINE)]
    return lambda p: matrix(p[:count])[np.ix_(SITE, SITE)] * related + RESTS[rest][2](p[count:])


def check_optimum(fit, y, x, v, restricted=True):
    """The likelihood is the dense one, its slope is nil in each free parameter, and the errors are those of AI."""
    estimate, table = theta(fit), fit.varcorr()
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(y, x, v(estimate), restricted), abs=2e-5)
    free = table["se"].is_not_null().to_numpy()
    slopes = [(v(estimate + step) - v(estimate - step)) / 2e-7 for step in 1e-7 * np.eye(len(estimate))[free]]
    q = projection(x, v(estimate))
    of_traces = q if restricted else np.linalg.inv(v(estimate))
    scores = np.array([y @ q @ slope @ q @ y - np.vdot(of_traces, slope) for slope in slopes]) / 2
    variates = np.column_stack([slope @ q @ y for slope in slopes])
    covariance = 2 * np.linalg.inv(variates.T @ q @ variates)
    assert scores @ covariance @ scores < 1e-6
    assert_allclose(column(table, "se")[free], np.sqrt(np.diag(covariance)), rtol=5e-3)
    for place in np.flatnonzero(table["boundary"].to_numpy() & (estimate == 0)):
        inside = estimate + 1e-4 * np.eye(len(estimate))[place]
        assert loglik(y, x, v(inside), restricted) < fit.loglik + 1e-6


@pytest.mark.parametrize(("term", "rest"), MODELS[:-1])
def test_reml(term, rest):
    check_optimum(fitted(term, rest), column(RECORDS, "y"), X, dense_v(term, rest))


def test_a_smooth_field_is_followed_to_the_limit_of_its_correlations():
    """At two sites the variance grows without end as the correlations near 1, and at two the nugget vanishes."""
    fit, y, v = fitted("plain", "nuggets"), column(RECORDS, "y"), dense_v("plain", "nuggets")
    estimate = theta(fit)
    assert fit.converged
    assert fit.variances["A:ar1(row)"] == pytest.approx(0.9999, abs=1e-9)
    assert fit.loglik == pytest.approx(loglik(y, X, v(estimate)), abs=1e-5)
    for place in np.flatnonzero(~fit.varcorr()["boundary"].to_numpy()):
        for sign in (1, -1):
            moved = estimate * (1 + sign * 1e-5 * np.eye(len(estimate))[place])
            assert loglik(y, X, v(moved)) < loglik(y, X, v(estimate)) + 1e-6


@pytest.mark.parametrize(("term", "rest"), [("fa", "sections"), ("ar1", "term")])
def test_ml(term, rest):
    check_optimum(fitted(term, rest, "ml"), column(RECORDS, "y"), X, dense_v(term, rest), restricted=False)


def dense_blup(term, rest):
    """Return the BLUPs by line and site, their error covariance, and their own."""
    _, count, matrix, kind = TERMS[term]
    estimate = theta(fitted(term, rest))
    g = np.kron(RELATIONSHIPS[kind], matrix(estimate[:count]))
    z = dummies(LINE * T + SITE, np.arange(LINES * T))
    q = projection(X, dense_v(term, rest)(estimate))
    return g @ z.T @ q @ column(RECORDS, "y"), g - g @ z.T @ q @ z @ g, g


def by_line(table):
    return table.sort(pl.col("level").cast(int), maintain_order=True)


@pytest.mark.parametrize("all_pairs", [True, False], ids=["by the inverse", "by solves"])
@pytest.mark.parametrize(("term", "rest"), MODELS[:-1])
def test_values_in_each_environment_and_overall(term, rest, all_pairs, monkeypatch):
    if not all_pairs:
        monkeypatch.setattr(LatentSolver, "_with_all_pairs", lambda self: None)
    fit = model(term, rest).blup(fitted(term, rest))
    blup, errors, prior = dense_blup(term, rest)
    combined = np.kron(np.eye(LINES), np.vstack([np.full(T, 1 / T), np.eye(T)]))
    table = by_line(fit.performance())
    assert_allclose(column(table), combined @ blup, atol=1e-6)
    assert_allclose(column(table, "pev"), np.diag(combined @ errors @ combined.T), atol=1e-6)
    assert_allclose(column(by_line(fit.ranef(fit.info["terms"][0]["name"])), "pev"), np.diag(errors), atol=1e-6)

    def mean_of_differences(matrix, rows):
        chosen = (combined @ matrix @ combined.T)[np.ix_(rows, rows)]
        return (np.add.outer(np.diag(chosen), np.diag(chosen)) - 2 * chosen).mean()

    recorded = [np.unique(LINE) * (T + 1), np.unique(LINE[SITE == 0]) * (T + 1) + 1]
    expected = [1 - mean_of_differences(errors, rows) / mean_of_differences(prior, rows) for rows in recorded]
    assert_allclose(column(fit.heritability(), "heritability")[:2], expected, atol=1e-6)


@pytest.mark.parametrize(("term", "rest"), MODELS)
def test_blup_from_a_file_on_both_solvers(term, rest, tmp_path):
    fit = fitted(term, rest)
    fit.varcorr().reverse().write_csv(tmp_path / "variances.csv")
    for solver, error in (("direct", 1e-9), ("pcg", 1e-4)):
        again = model(term, rest).blup(tmp_path / "variances.csv", solver=solver, reliability="none")
        assert (again.info["solver"], again.converged) == (solver, True)
        assert_allclose(column(again.ranef()), column(fit.ranef()), atol=error)
        assert_allclose(column(again.fixef()), column(fit.fixef()), atol=error)
        assert_allclose(again.predict(RECORDS), fit.fitted(), atol=2 * error)


def test_reml_and_reliabilities_on_pcg():
    direct = fitted("cs", "series")
    sampled = model("cs", "series").fit(solver="pcg", reliability="none")
    assert (sampled.info["traces"], sampled.converged) == ("stochastic", True)
    assert (np.abs(theta(sampled) - theta(direct)) < 4 * column(sampled.varcorr(), "mc_se")).all()
    approximate = model("cs", "series").blup(direct, solver="pcg")
    assert_allclose(column(approximate.ranef(), "reliability"), column(direct.ranef(), "reliability"), atol=0.1)


def several_traits(names):
    """Return y and X, and a function from a matrix between records and one between traits to V."""
    values = RECORDS.select(names).to_numpy().ravel()
    has = ~np.isnan(values)
    x = np.kron(X, np.eye(len(names)))[has]
    return values[has], x, lambda between, within: np.kron(between, within)[np.ix_(has, has)]


def test_two_traits_in_a_field_with_some_missing():
    fit = mme.fit("y + z ~ 0 + site + (1|line)", RECORDS, residual=f"{FIELD}:site")
    y, x, joined = several_traits(["y", "z"])

    def v(p):
        return joined(same(LINE), unstructured(p[:3], 2)) + joined(field([1, *p[6:]]), unstructured(p[3:6], 2))

    check_optimum(fit, y, x, v)


def test_structures_over_traits():
    structure = ["ped(line)=rr(1)", "residual = cs"]
    fit = mme.fit("y + z + t ~ 0 + site + (1|ped(line))", RECORDS, structure=structure, starts=1, **OPTIONS["ped"])
    y, x, joined = several_traits(["y", "z", "t"])
    related = trial.additive()[np.ix_(LINE, LINE)]
    check_optimum(
        fit, y, x, lambda p: joined(related, factor_analytic(p[:3], 1, 3)) + joined(IDENTITY, symmetry(p[3:]))
    )

    def heritability(p):
        return p[0] ** 2 / (p[0] ** 2 + p[3])

    slopes = np.array([heritability(theta(fit) + step) - heritability(theta(fit) - step) for step in 1e-6 * np.eye(7)])
    se = np.sqrt(slopes @ fit.vcov("variances") @ slopes) / 2e-6
    row = fit.derived().filter(name="heritability", trait="y").select("estimate", "se").row(0)
    assert row == pytest.approx((heritability(theta(fit)), se), rel=1e-6)


def test_a_negative_common_correlation():
    contrasts = np.random.default_rng(3).normal(size=(LINES, T))
    y = 2 * (contrasts - 0.6 * contrasts.mean(axis=1, keepdims=True))[LINE, SITE] + column(RECORDS, "w")
    fit = mme.fit("y ~ 0 + site + cs(site|line)", RECORDS.with_columns(y=y))
    assert -0.25 < fit.variances["cs(site|line):correlation"] < 0
    check_optimum(fit, y, X, lambda p: symmetry(p[:-1])[np.ix_(SITE, SITE)] * same(LINE) + p[-1] * IDENTITY)


def test_restrictions_on_correlations_and_loadings():
    restrict = ["A:ar1(row) = B:ar1(row)", "C:ar1(col) = 0", "fa(site|ped(line),1):loading1[A] = 1"]
    fit = model("fa", "sections").fit(restrict=restrict, starts=1)
    values, y, v = fit.variances, column(RECORDS, "y"), dense_v("fa", "sections")
    assert values["A:ar1(row)"] == pytest.approx(values["B:ar1(row)"], abs=1e-12)
    assert (values["C:ar1(col)"], values["fa(site|ped(line),1):loading1[A]"]) == pytest.approx((0, 1), abs=1e-12)
    assert fit.loglik == pytest.approx(loglik(y, X, v(theta(fit))), abs=1e-6)
    for direction in fit.vcov("variances")[[1, 11, 12]]:
        ends = [loglik(y, X, v(theta(fit) + sign * 1e-4 * direction)) for sign in (1, -1)]
        assert abs(ends[0] - ends[1]) < 1e-8
    assert mme.likelihood_ratio(fit, fitted("fa", "sections")).df == 3
