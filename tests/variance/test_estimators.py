"""The quadratic estimators, against their definitions in dense matrices and against closed forms."""

import itertools

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import mme
from mme.options import METHODS
from mme.variance import bayes
from mme.variance.estimators import ESTIMATORS
from tests.helpers import ANIMAL, column, dummies, theta

CROSSED = "y ~ x + C(f) + (1|a) + (1|b) + (1|a:b)"


def unbalanced(seed, n=60):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(0, 6, n), rng.integers(0, 4, n), rng.normal(size=n)
    y = 2 * rng.normal(size=6)[a] + 2 * rng.normal(size=4)[b] + rng.normal(size=24)[4 * a + b] + rng.normal(size=n) + x
    return pl.DataFrame({"a": a, "b": b, "f": rng.integers(0, 9, n), "x": x, "y": y, "w": rng.uniform(0.5, 2, n)})


def table(rows, columns, repeats=1, seed=0):
    a, b, _ = np.array(list(itertools.product(range(rows), range(columns), range(repeats)))).T
    rng = np.random.default_rng(seed)
    y = 2 * rng.normal(size=rows)[a] + 2 * rng.normal(size=columns)[b] + rng.normal(size=len(a))
    return pl.DataFrame({"a": a, "b": b, "x": rng.normal(size=len(a)), "y": y})


def residual_projector(*blocks):
    basis = linalg.orth(np.hstack(blocks), 1e-10)
    return np.eye(len(basis)) - basis @ basis.T


def assert_quadratic(fit, y, forms, matrices):
    """Check estimates y'Ay, and their covariance 2 tr(AVBV) at the estimates cut at zero."""
    assert_allclose(theta(fit), [y @ form @ y for form in forms], rtol=1e-7, atol=1e-9)
    assert_allclose([[np.vdot(form, matrix) for matrix in matrices] for form in forms], np.eye(len(forms)), atol=1e-7)
    products = [form @ np.tensordot(np.maximum(theta(fit), 0), matrices, 1) for form in forms]
    assert_allclose(
        fit.vcov("variances"), [[2 * np.vdot(a, b.T) for b in products] for a in products], rtol=1e-6, atol=1e-10
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", [CROSSED, "y ~ 0 + (1|a) + (0 + x|b)", "y ~ C(a):C(f) + (1|b)"])
def test_minque0(formula, weights):
    model = mme.Model(formula, unbalanced(0), weights=weights)
    prior = np.eye(len(model.parameters))[-1]
    s, q = mme.dense.minque_system(*mme.dense.matrices(model), 3 * prior)
    assert_allclose(model.minque_system(3 * prior).S, s)
    assert_allclose(theta(model.fit("minque0")), np.linalg.solve(s, q))


def test_minque0_with_a_pedigree(herd):
    model = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree)
    assert_allclose(theta(model.fit("minque0")), mme.dense.minque(*mme.dense.matrices(model), [0, 0, 0, 1]))


def test_a_restricted_system_equals_the_reparameterised_model():
    model, prior = mme.Model(CROSSED, unbalanced(1)), [2, 1, 0.5, 1]
    system, (y, x, (a, b, ab, identity)) = model.minque_system(prior), mme.dense.matrices(model)
    s, q = mme.dense.minque_system(y, x, [a, b, ab, identity], prior)
    assert_allclose(system.S, s, rtol=1e-7, atol=1e-10)
    assert_allclose(system.q, q)
    tied = system.solve(restrict=["a = 2 * b", "a:b = residual / 2", "2*a = 4*b"])
    merged = ([2 * a + b, ab / 2 + identity], [1, 1])
    assert_allclose([tied["b"], tied["residual"]], mme.dense.minque(y, x, *merged), rtol=1e-7)
    assert_allclose(
        tied.covariance[1::2, 1::2], 2 * np.linalg.inv(mme.dense.minque_system(y, x, *merged)[0]), rtol=1e-6
    )
    pair = ([[0, 0, 0, 1], [1, 1, 0, 0]], [1.5, 6])
    expected = mme.dense.minque(y, x, [a, b, ab, identity], prior, pair)
    assert_allclose(system.solve(pair), expected, rtol=1e-7)
    assert_allclose(
        theta(model.fit("minque", variances=prior, restrict=["residual = 1.5", "a + b = 6"])), expected, rtol=1e-7
    )
    f = np.array([1, 1, 0, -2])
    row = system.estimate("a + b - 2*residual").row(0, named=True)
    assert (row["estimate"], row["variance"]) == pytest.approx(
        (f @ np.linalg.solve(s, q), 2 * f @ np.linalg.solve(s, f))
    )


def test_a_singular_system_gives_what_is_estimable():
    records = unbalanced(2).with_row_index("row")
    model, merged = mme.Model("y ~ C(b) + (1|a) + (1|row) + (1|b)", records), mme.Model("y ~ C(b) + (1|a)", records)
    system, expected = model.minque_system([1, 1, 1, 1]), merged.minque_system([1, 2]).solve()
    solution = system.solve()
    assert solution.not_estimable == ["row", "b", "residual"]
    assert_allclose(solution, mme.dense.minque(*mme.dense.matrices(model), [1, 1, 1, 1]), rtol=1e-6)
    functions = system.estimate(["a", "row + residual", "row"])
    assert functions["estimable"].to_list() == [True, True, False]
    assert_allclose(column(functions), [*expected.values(), np.nan], rtol=1e-6)
    assert system.solve("row = residual").not_estimable == ["b"]
    assert system.solve("row = residual")["row"] == pytest.approx(expected["residual"] / 2)
    with pytest.raises(mme.ModelError, match=r"cannot separate .* What is estimable: a = "):
        model.fit("minque1")


@pytest.mark.parametrize("method", ["reml", "iminque"])
@pytest.mark.parametrize(
    ("restrict", "expand"),
    [
        ("a = 0.25 * residual", lambda b, e: [e / 4, b, e]),
        ("residual = 40", lambda a, b: [a, b, 40]),
        ("b = 0", lambda a, e: [a, 0, e]),
        ("a + b = 0.1", lambda a, e: [0.1 * a / (1 + a), 0.1 / (1 + a), e]),
    ],
)
def test_restricted_reml(method, restrict, expand):
    model = mme.Model("y ~ x + (1|a) + (1|b)", unbalanced(3))
    y, x, matrices = mme.dense.matrices(model)
    best = optimize.minimize(
        lambda p: -mme.dense.loglik(y, x, matrices, expand(*p**2)), [1, 1], method="Nelder-Mead", tol=1e-10
    )
    fit = model.fit(method, restrict=restrict)
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose(theta(fit), expand(*best.x**2), atol=1e-4)


def test_a_restriction_separates_what_the_data_cannot():
    records = unbalanced(2).with_row_index("row")
    tied, plain = mme.fit("y ~ (1|a) + (1|row)", records, restrict="residual = 1"), mme.fit("y ~ (1|a)", records)
    assert tied.variances["row"] + 1 == pytest.approx(plain.variances["residual"])
    assert tied.varcorr()["se"][-1] is None


@pytest.mark.parametrize(
    ("restrict", "message"),
    [
        (["a = b", "residual = 2", "a = b + 1"], r"'a = b \+ 1' contradicts 'a = b'\."),
        (["a - a = 1"], "contradicts itself"),
        (["a = -1"], "No valid variances"),
        (["residual = 0"], "No valid variances"),
        (["c = 1"], "no 'c'"),
        (["a + b"], "not an equation"),
    ],
)
def test_bad_restrictions(restrict, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.fit("y ~ (1|a) + (1|b)", unbalanced(0), restrict=restrict)


@pytest.mark.parametrize("formula", ["y ~ x + (1|a) + (1|b)", "y ~ x"])
def test_maximum_likelihood(formula):
    model = mme.Model(formula, unbalanced(4))
    y, x, matrices = mme.dense.matrices(model)

    def deviance(roots):
        v = np.tensordot(roots**2, matrices, 1)
        return np.linalg.slogdet(2 * np.pi * v)[1] + y @ mme.dense.projection(x, v) @ y

    best, fit = optimize.minimize(deviance, np.ones(len(matrices)), method="Nelder-Mead", tol=1e-10), model.fit("ml")
    assert -2 * fit.loglik == pytest.approx(best.fun, abs=1e-7)
    assert_allclose(theta(fit), best.x**2, rtol=1e-5)
    assert mme.likelihood_ratio(fit, mme.fit("y ~ 1", unbalanced(4), method="ml")).df == len(matrices)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", [CROSSED, "y ~ 0 + (1|f) + (0 + x|b) + (1|a)", "y ~ x"])
def test_anova(formula, weights):
    model = mme.Model(formula, unbalanced(5), weights=weights)
    y, x, matrices = mme.dense.matrices(model)
    scale = np.diag(np.diag(matrices[-1]) ** -0.5)
    projectors = [
        scale @ residual_projector(scale @ x, *(scale @ v for v in matrices[:k])) @ scale for k in range(len(matrices))
    ]
    reductions = [a - b for a, b in zip(projectors, [*projectors[1:], 0], strict=True)]
    expectations, fit = [[np.vdot(a, v) for v in matrices] for a in reductions], model.fit("anova")
    assert_quadratic(fit, y, np.tensordot(np.linalg.inv(expectations), reductions, 1), matrices)
    assert_allclose(fit.table("anova")[:, 3:], expectations, atol=1e-9)
    assert_allclose(fit.table("anova")["reduction"], [y @ a @ y for a in reductions])


def test_a_balanced_table_has_one_estimate_of_minimum_variance():
    records = table(4, 7)
    y, model = column(records, "y").reshape(4, 7), mme.Model("y ~ C(a) + (1|b)", records)
    error = np.sum((y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()) ** 2)
    expected = [(4 * np.sum((y.mean(axis=0) - y.mean()) ** 2) - error / 3) / (4 * 6), error / 18]
    for method in ("anova", "sde", "minque0", "minque1", "reml"):
        fit = model.fit(method)
        assert_allclose(theta(fit), expected, rtol=1e-6)
        variance = 2 * (expected[1] + 4 * expected[0]) ** 2 / (6 * 16) + 2 * expected[1] ** 2 / (18 * 16)
        assert fit.vcov("variances")[0, 0] == pytest.approx(variance, rel=1e-5)
    assert "equals anova, and is of uniformly minimum variance" in model.fit("sde").summary()


@pytest.mark.parametrize("dropped", [0, 9])
def test_sde(dropped):
    records = table(12, 3).filter((pl.col("a") >= 12 - dropped // 2).not_() | (pl.col("b") > 0))
    model, u = mme.Model("y ~ x + (1|a)", records), dummies(records["a"])
    (y, x, matrices), sizes, fit = mme.dense.matrices(model), u.sum(axis=0), model.fit("sde")
    strata = {0: residual_projector(u)} | {
        size: u[:, sizes == size] @ u[:, sizes == size].T / size for size in np.unique(sizes)
    }
    errors = {size: m @ residual_projector(np.round(m @ x, 12)) for size, m in strata.items()}
    first = errors[0] / np.trace(errors[0])
    between = sum(e - np.trace(e) * first for size, e in errors.items() if size) / sum(
        size * np.trace(e) for size, e in errors.items()
    )
    assert_quadratic(fit, y, [between, first], matrices)
    assert not fit.info["equals_anova"]
    assert any("pools 2 strata" in note for note in fit.info["warnings"]) == bool(dropped)
    for size, m in strata.items():
        beta = np.linalg.lstsq(m @ x, y, 1e-10)[0] + [0 if size else np.nan, 0]
        assert_allclose(column(fit.table("strata-fixed").filter(group_size=size)), beta)


def test_within():
    records = table(9, 4).with_columns(group=pl.col("a") // 3)
    cells = column(records, "y").reshape(3, 3, 4)
    error = cells - cells.mean(1, keepdims=True) - cells.mean(2, keepdims=True) + cells.mean((1, 2), keepdims=True)
    model, variance = mme.Model("y ~ C(group)*C(b) + (1|a)", records), np.sum(error**2) / (3 * 2 * 3)
    assert_allclose(theta(model.fit("within")), [variance, variance])
    fit = model.fit("within", var={"a": 5, "residual": 2})
    assert_allclose(theta(fit), [2.5 * variance, variance])
    assert_allclose(column(fit.varcorr(), "se"), theta(fit) * np.sqrt(2 / 18))


def random_moments(seed, count):
    draws = np.random.default_rng(seed).gamma(1.5, size=(30, count))
    return draws.T @ draws / 30


def literal_baique(model, moments):
    """Solve Σ cᵢⱼ VᵢAVⱼ = Σ λᵢVᵢ as an n² × n² system."""
    y, x, matrices = mme.dense.matrices(model)
    p = linalg.null_space(x.T)
    v = [p.T @ matrix @ p for matrix in matrices]
    system = sum(moments[i, j] * np.kron(v[i], v[j]) for i, j in np.ndindex(moments.shape))
    flat = np.reshape(v, (len(v), -1))
    solved = np.linalg.solve(system, flat.T).T
    return y, [p @ form.reshape(v[0].shape) @ p.T for form in np.linalg.solve(solved @ flat.T, solved)], matrices


@pytest.mark.parametrize(
    ("formula", "records", "weights"),
    [
        ("y ~ x + (1|a)", unbalanced(6, 25), None),
        ("y ~ x + (1|a) + (1|b) + (1|f)", unbalanced(7, 28), "w"),
        ("y ~ 1 + (1|a) + (1|b) + (1|a:b)", table(4, 3, 2), None),
        ("y ~ x + (1|a) + (1|b)", table(5, 4), None),
    ],
)
def test_baique(formula, records, weights):
    model = mme.Model(formula, records, weights=weights)
    moments = random_moments(1, len(model.parameters))
    assert_quadratic(model.fit("baique", prior_moments=moments), *literal_baique(model, moments))


def test_baique_with_a_pedigree_and_from_mean_and_covariance(herd, tmp_path):
    model = mme.Model("y1 ~ 1 + (1|ped(id)) + (1|hys)", herd.records[:28], pedigree=herd.pedigree)
    (tmp_path / "c.csv").write_text("residual,ped(id),hys\n400,-30,0\n-30,100,0\n0,0,900\n")
    mean, covariance = np.array([30, 50, 70]), [[100, 0, -30], [0, 900, 0], [-30, 0, 400]]
    fit = model.fit("baique", variances=mean, prior_covariance=tmp_path / "c.csv")
    assert_quadratic(fit, *literal_baique(model, np.outer(mean, mean) + covariance))
    assert_allclose(theta(model.fit("baique", variances=mean)), theta(model.fit("minque", variances=mean)))


def test_baique_of_a_balanced_table_has_no_limit(monkeypatch):
    monkeypatch.setattr(bayes, "MAX_LEVELS", 10)
    (p, q), moments = (50, 30), random_moments(2, 3)
    records = table(p, q)
    y, e = column(records, "y").reshape(p, q), np.array([[0, 0, 1], [q, 0, 1], [0, p, 1], [q, p, 1]])
    squares = [0, q * p * y.mean(axis=1).var(), p * q * y.mean(axis=0).var(), p * q * y.mean() ** 2]
    squares[0] = np.sum(y**2) - sum(squares)
    weighted = e.T / np.diag(e @ moments @ e.T)
    expected = np.linalg.solve(weighted * [(p - 1) * (q - 1), p - 1, q - 1, 1] @ e, weighted @ squares)
    assert_allclose(theta(mme.fit("y ~ 0 + (1|a) + (1|b)", records, method="baique", prior_moments=moments)), expected)
    with pytest.raises(mme.ModelError, match="up to 10 levels with records; this model has 80"):
        mme.fit("y ~ 0 + (1|a) + (1|b)", records[1:], method="baique", prior_moments=moments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "baique"}, "needs a prior"),
        ({"method": "baique", "prior_moments": [[1, 2], [2, 1]]}, "not symmetric and positive semi-definite"),
        ({"method": "baique", "prior_moments": [[1, -0.5], [-0.5, 1]]}, "is negative"),
        ({"method": "baique", "prior_moments": [[1, 0], [0, 0]]}, "no estimate exists"),
        ({"method": "baique", "prior_moments": {"a": [1, 0], "e": [0, 1]}}, "under the headings a, residual"),
        ({"prior_moments": np.eye(2)}, "Add --method baique"),
        ({"method": "anova", "restrict": "a = 1"}, "takes no restrictions"),
        ({"method": "minque0", "var": {"a": 1}}, "takes no variances"),
        ({"variances": ["1,2", 3]}, "a variance for each of a, residual"),
        ({"variances": [[1, 2], 3]}, "a variance for each of a, residual"),
        ({"restrict": ([1, 0], np.nan)}, "a pair .* in which R has 2 columns"),
        ({"method": "minque"}, "for its prior, needs a value for a, residual"),
        ({"method": "sde", "weights": "w"}, "it has weights. These methods do: reml, .* anova, baique"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.fit("y ~ (1|a)", unbalanced(0), **options)


@pytest.mark.parametrize("function", [[1], [1, "a"], [1, np.nan], [[1, 2], [1]]])
def test_a_function_needs_a_number_for_each_component(function):
    with pytest.raises(mme.InputError, match="a coefficient for each of a, residual"):
        mme.Model("y ~ (1|a)", unbalanced(0)).minque_system([1, 1]).estimate(function)


def test_anova_names_a_term_that_comes_too_late():
    with pytest.raises(mme.ModelError, match=r"^a adds nothing"):
        mme.fit("y ~ (1|a:b) + (1|a)", unbalanced(0), method="anova")


@pytest.mark.parametrize("method", ["minque0", "minque1", "anova", "sde", "within", "ml"])
def test_order_and_units_do_not_matter_and_results_are_saved(method, tmp_path):
    records = table(8, 5)[3:]
    moved = records.with_columns(pl.col("y") * 1e3 + 1e8, pl.col("x") + 2e7, a=9 - pl.col("a")).reverse()
    plain, fit = (mme.fit("y ~ x + (1|a)", rows, method=method, out=tmp_path) for rows in (records, moved))
    assert_allclose(fit.varcorr().select("estimate", "se") / 1e6, plain.varcorr().select("estimate", "se"), rtol=1e-6)
    assert_allclose(fit.resid()[::-1] / 1e3, plain.resid(), atol=1e-5)
    assert mme.load(tmp_path).summary() == fit.summary()


def test_dense_minque_with_a_singular_prior():
    y, x, matrices = mme.dense.matrices(mme.Model("y ~ x + (1|a:b) + (1|a)", unbalanced(0)))
    m = residual_projector(x)
    q = np.linalg.pinv(m @ matrices[0] @ m, 1e-10)
    s = [[np.trace(q @ a @ q @ b) for b in matrices] for a in matrices]
    assert_allclose(
        mme.dense.minque(y, x, matrices, [1, 0, 0]), np.linalg.solve(s, [y @ q @ v @ q @ y for v in matrices])
    )


def test_every_choice_of_method_has_a_record():
    assert sorted(ESTIMATORS) == sorted(METHODS)


def test_compare(run, tmp_path):
    unbalanced(0).write_csv(tmp_path / "r.csv")
    outcome = run("compare", tmp_path / "r.csv", CROSSED, "--out", tmp_path)
    assert outcome.status == 0
    compared = pl.read_csv(tmp_path / "compare.csv")
    assert compared.filter(pl.col("reason").is_not_null())["method"].to_list() == [
        "minque",
        "sde",
        "baique",
        *["within"] * 4,
    ]
    assert "it has 3 random terms, not one" in outcome.out
    for method in ("reml", "anova", "minque0", "ml"):
        assert_allclose(column(compared.filter(method=method)), theta(mme.fit(CROSSED, unbalanced(0), method=method)))
    assert run("compare", tmp_path / "r.csv", CROSSED, "--var", "z=1").status == 2
