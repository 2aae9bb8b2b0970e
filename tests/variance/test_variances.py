"""REML and MINQUE against the dense routines and closed forms."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.variance import iteration
from tests.helpers import ANIMAL, VARIANCES, animal_matrices, column, components, theta


@pytest.fixture(scope="module")
def model(herd):
    return mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree)


@pytest.fixture(scope="module")
def textbook(herd):
    y, x, z, k = animal_matrices(herd)
    return y, x, components(z, k)


def assert_optimal(model, fit):
    """Check the conditions for a maximum over semi-definite matrices, with V⁻¹."""
    y, x, matrices = mme.dense.matrices(model)
    s, q = mme.dense.minque_system(y, x, matrices, theta(fit))
    parameters = model._layout.design.parameters
    slopes = parameters.matrices((q - s @ theta(fit)) / (2 - parameters.is_variance))
    scales = parameters.matrices(np.diag(s) ** -0.25)
    assert fit.converged
    assert fit.loglik == pytest.approx(mme.dense.loglik(y, x, matrices, theta(fit)), abs=1e-6)
    for block, matrix, slope, scale in zip(
        parameters.blocks, parameters.matrices(theta(fit)), slopes, scales, strict=True
    ):
        unit = np.outer(np.diag(scale), np.diag(scale))
        assert np.linalg.eigvalsh(matrix / unit)[0] > -1e-9
        assert np.linalg.eigvalsh(slope * unit * block.free)[-1] < 1e-3
        assert abs(np.vdot(matrix, slope)) < 1e-3


def test_reml_and_iminque(model, textbook, backend):
    expected, reml, iminque = mme.dense.reml(*textbook), model.fit(), model.fit("iminque")
    for fit in (reml, iminque):
        assert_allclose(theta(fit), expected.theta, rtol=1e-5)
        assert fit.loglik == pytest.approx(expected.loglik, abs=1e-8)
    assert_allclose(reml.vcov("variances"), expected.covariance, rtol=1e-4)
    assert_allclose(
        iminque.vcov("variances"), 2 * np.linalg.inv(mme.dense.minque_system(*textbook, expected.theta)[0]), 1e-4
    )


@pytest.mark.parametrize("formula", [ANIMAL, "y1 + y2 ~ age + (1|ped(id))"])
def test_iminque_with_a_costly_factor(herd, formula, monkeypatch):
    model = mme.Model(formula, herd.records, pedigree=herd.pedigree)
    by_s = model.fit("iminque")
    monkeypatch.setattr(iteration, "_COSTLY", 0)
    fit = model.fit("iminque")
    s, _ = mme.dense.minque_system(*mme.dense.matrices(model), theta(fit))
    assert_allclose(theta(fit), theta(by_s), rtol=1e-5)
    assert_allclose(np.diag(fit.vcov("variances")), np.diag(2 * np.linalg.inv(s)), rtol=1e-4)
    assert_allclose(fit.ranef()["estimate"], by_s.ranef()["estimate"], atol=1e-4)


def test_heritability_and_repeatability(model):
    fit = model.fit()
    derived, values = {row[0]: row[3:] for row in fit.derived().rows()}, theta(fit)
    for name, f in (("heritability", [0, 0, 1, 0]), ("repeatability", [0, 1, 1, 0])):
        slopes = [(f @ (values + h) / (values + h).sum()).imag * 1e9 for h in 1e-9j * np.eye(4)]
        assert derived[name] == pytest.approx(
            (f @ values / values.sum(), np.sqrt(slopes @ fit.vcov("variances") @ slopes))
        )


@pytest.mark.parametrize("start", [[1e4, 1e4, 1e4, 1], [1e-3, 1e-3, 1e-3, 1e6], [0, 0, 0, 1], [1, 1e5, 0, 1e-2]])
def test_far_starts_reach_the_same_optimum(model, start):
    assert_allclose(theta(model.fit(variances=start)), theta(model.fit()), rtol=1e-5)


@pytest.mark.parametrize("prior", [[50, 15, 30, 55], [1, 1, 1, 1], [0, 2, 0, 1], [0, 0, 0, 3], [1e-7, 1e3, 1e-2, 1]])
def test_minque_at_any_prior(model, textbook, prior):
    fit = model.fit("minque", variances=prior)
    assert_allclose(theta(fit), mme.dense.minque(*textbook, prior), rtol=1e-6)


def test_minque_standard_errors_are_those_at_the_estimate(model, textbook):
    fit, (y, x, matrices) = model.fit("minque1"), textbook
    q, v = mme.dense.projection(x, sum(matrices)), np.tensordot(np.maximum(theta(fit), 0), matrices, 1)
    inverse = np.linalg.inv(mme.dense.minque_system(y, x, matrices, np.ones(4))[0])
    forms = [np.tensordot(row, [q @ matrix @ q for matrix in matrices], 1) @ v for row in inverse]
    assert_allclose(column(fit.varcorr(), "se") ** 2, [2 * np.vdot(form, form.T) for form in forms], rtol=1e-5)


@pytest.mark.parametrize("ratio", [0, 0.25, 7])
def test_one_way_closed_form(ratio):
    rng, n = np.random.default_rng(4), np.array([2, 5, 1, 9, 3, 4])
    group = np.repeat(np.arange(6), n)
    y = rng.normal(size=6)[group] + rng.normal(size=n.sum())
    means, weights = np.bincount(group, y) / n, n / (1 + ratio * n)
    s1, s2, s3 = (np.sum(weights**k) for k in (1, 2, 3))
    squares = (weights * (means - weights @ means / s1)) ** 2
    s11 = s2 - 2 * s3 / s1 + (s2 / s1) ** 2
    s12 = s1 - s2 / s1 - ratio * s11
    s = [[s11, s12], [s12, n.sum() - 1 - ratio * (s1 - s2 / s1 + s12)]]
    q = [squares.sum(), np.sum((y - means[group]) ** 2) + np.sum(squares / n)]
    fit = mme.fit("y ~ (1|g)", {"y": y, "g": group}, method="minque", var={"g": ratio, "residual": 1})
    assert_allclose(theta(fit), np.linalg.solve(s, q), rtol=1e-7)


def test_a_negative_estimate_is_shown_and_cut_for_prediction():
    records = {"y": [1, 5, 2, 4, 3, 3.3], "g": [1, 1, 2, 2, 3, 3]}
    with pytest.warns(mme.MMEWarning, match="estimate for g is negative"):
        fit = mme.fit("y ~ (1|g)", records, method="minque1")
    assert fit.variances["g"] == pytest.approx((0.015 - 10.045 / 3) / 2)
    assert "negative" in fit.summary()
    assert not column(fit.ranef()).any()


def small_design(seed):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(0, 7, 45), rng.integers(0, 4, 45), rng.normal(size=45)
    effects = rng.normal(size=(3, 7)) * rng.choice([0, 0.3, 1, 5], (3, 1))
    y = effects[0, a] + effects[1, b] + effects[2, a] * x + rng.normal(size=45)
    other = np.where(rng.random(45) < 0.2, np.nan, rng.normal(size=45) + rng.normal() * effects[0, a])
    return pl.DataFrame({"a": a, "b": b, "x": x, "y": y, "z": other})


@pytest.mark.parametrize("formula", ["y ~ x + (1|a) + (1|b) + (1|a:b)", "y ~ (x|a) + (1|b)", "y + z ~ 1 + (1|a)"])
@pytest.mark.parametrize("method", ["reml", "iminque"])
@pytest.mark.parametrize("seed", range(8))
def test_small_designs_converge_on_and_off_the_boundary(formula, method, seed):
    model = mme.Model(formula, small_design(seed))
    assert_optimal(model, model.fit(method))


@pytest.mark.parametrize("prior", [[2, 1, 1, 1, 0.2, 1], [1, 1, 1, 1, 0, 3]], ids=["regular", "singular"])
def test_minque_of_two_traits(prior):
    model = mme.Model("y + z ~ x + (1|a)", small_design(1))
    expected = mme.dense.minque(*mme.dense.matrices(model), prior)
    assert_allclose(theta(model.fit("minque", variances=prior)), expected, rtol=1e-6)


def test_a_residual_variance_at_zero():
    herd = mme.simulate(300, seed=2)
    records = herd.truth.with_columns(y=pl.col("a1"))
    model = mme.Model("y ~ 1 + (1|ped(id))", records, pedigree=herd.pedigree.with_columns(dam=0))
    shrunk = mme.Model(
        "y ~ 1 + (1|ped(id))", records.with_columns(y=model.blup([1, 1]).fitted()), pedigree=herd.pedigree
    )
    fit = shrunk.fit()
    assert fit.converged
    assert fit.varcorr()["boundary"].to_list() == [False, True]
    y, x, matrices = mme.dense.matrices(shrunk)
    assert theta(fit)[0] == pytest.approx(mme.dense.reml(y, x, matrices[:1]).theta[0], rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_tiny_residual_variance_is_not_taken_for_zero(seed):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(10), 4)
    y = 1e4 * rng.normal(size=10)[group] + rng.normal(size=40)
    fit = mme.fit("y ~ (1|g)", {"y": y, "g": group})
    assert fit.variances["residual"] == pytest.approx(y.reshape(10, 4).var(axis=1, ddof=1).mean(), rel=1e-5)
    assert not fit.varcorr()["boundary"].any()


@pytest.mark.parametrize("seed", range(12))
def test_both_iterations_reach_an_optimum_with_a_residual_class_at_zero(seed):
    model = mme.Model("y ~ x + (1|a)", small_design(seed)[:20], residual_by="b")
    for method in ("reml", "iminque"):
        fit = model.fit(method)
        assert fit.converged
        assert model.fit(variances=fit).loglik == pytest.approx(fit.loglik, abs=1e-4)
        assert fit.loglik == pytest.approx(mme.dense.loglik(*mme.dense.matrices(model), theta(fit)), abs=1e-5)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize("seed", range(3))
def test_stochastic_steps_are_safe_with_few_levels(solver, seed):
    rng = np.random.default_rng(seed)
    g, x = rng.integers(20, size=240), rng.normal(5, 2, 240)
    y = rng.normal(0, 2, 20)[g] + rng.normal(0, 0.5, 20)[g] * x + rng.normal(size=240)
    model = mme.Model(
        "y + z ~ x + (x|g)", {"g": g, "x": x, "y": y, "z": y / 2 + rng.normal(size=20)[g] + rng.normal(size=240)}
    )
    fit = model.fit(solver=solver, traces="stochastic", reliability="none")
    assert fit.converged
    assert model.blup(fit).loglik > model.fit().loglik - 0.5


@pytest.mark.parametrize("method", ["reml", "iminque", "minque"])
def test_stochastic_traces(model, method):
    exact, fits = model.fit(method, var=VARIANCES), []
    for seed in (1, 1, 2):
        fits.append(model.fit(method, var=VARIANCES, traces="stochastic", seed=seed, probes=64))
    assert fits[0].variances == fits[1].variances != fits[2].variances
    assert fits[0].info["traces"] == "stochastic"
    assert (abs(theta(fits[0]) - theta(exact)) < 4 * column(fits[0].varcorr(), "mc_se")).all()
    assert (column(fits[0].varcorr(), "mc_se") < 0.25 * column(exact.varcorr(), "se")).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (1|a) + (1|row)", "cannot separate the variances of row, residual"),
        ("y ~ (1|a) + (1|copy) + (1|b)", "cannot separate the variances of a, copy:"),
        ("y ~ C(a) + (1|a) + (1|b)", "no information on the variance of a:"),
        ("y ~ (1|one)", "no information on the variance of one"),
        ("one ~ x", "one is 1 in every record"),
        ("y ~ C(row)", "no residual degrees of freedom"),
        ("I(2*x) ~ x + (1|a)", "fit .* exactly"),
        ("copy ~ 1 + (1|a)", "exactly"),
        ("y ~ log(a)", r"row \d+: log\(a\) has no finite value at a = 0"),
        ("y + x + I(y + x) ~ (1|a)", "traits y, x, I.* linear function of the others"),
        ("y ~ (1|ped(a))", "needs a pedigree"),
    ],
)
def test_models_that_cannot_be_fitted(formula, message):
    records = small_design(0).with_row_index("row").with_columns(copy=pl.col("a") + 5, one=1)
    with pytest.raises(mme.MMEError, match=message):
        mme.fit(formula, records)


@pytest.mark.parametrize("right", ["0 + (1|a)", "x", "1", "C(one) + one + x + I(2*x) + (1|a)"])
def test_degenerate_parts_work(right):
    model = mme.Model(f"y ~ {right}", small_design(3).with_columns(one=1))
    assert_optimal(model, model.fit())
