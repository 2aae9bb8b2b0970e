"""Rank-deficient X: the g-inverses against their literal definitions, and estimable functions."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag, null_space

import mme
from mme.inference import wald
from tests.helpers import ANIMAL, VARIANCES, column, deficient_design, design_matrix, dummies, theta

GIVEN = {"g": 2.0, "residual": 1.5}


def deficient(seed):
    records, right = deficient_design(seed)
    model = mme.Model(f"y ~ {right} + (1|g)", records)
    return records, model, design_matrix(records, model.blup(GIVEN).fixef())


@pytest.mark.parametrize("seed", range(30))
def test_ginverses_match_their_definitions(seed):
    records, model, x = deficient(seed)
    w, p, rng = np.hstack([x, dummies(records["g"])]), x.shape[1], np.random.default_rng(seed)
    c = w.T @ w / 1.5 + block_diag(np.zeros((p, p)), np.eye(w.shape[1] - p) / 2)
    assert model.rank == np.linalg.matrix_rank(x)
    zeroed = model.ginverse(GIVEN)
    assert_allclose(x @ zeroed.null_space, 0, atol=1e-9)
    assert_allclose(c @ (zeroed @ c), c, atol=1e-8)
    for count in (0, (p - model.rank) // 2, p - model.rank):
        given = rng.normal(size=(p, count))
        fits = {kind: model.blup(GIVEN, ginverse=kind, constraint=given) for kind in ("bordered", "augmented")}
        m = fits["bordered"].ginverse().constraints.toarray()
        assert_allclose(m[:, :count], given)
        m = np.vstack([m, np.zeros((len(c) - p, p - model.rank))])
        bordered = np.linalg.inv(np.block([[c, m], [m.T, 0 * m.T @ m]]))[: len(c), : len(c)]
        for kind, literal in (("bordered", bordered), ("augmented", np.linalg.inv(c + m @ m.T))):
            fit, size = fits[kind], abs(literal).max()
            assert_allclose(fit.ginverse().toarray(), literal, atol=1e-7 * size)
            assert_allclose(
                column(fit.fixef()), (literal @ w.T @ column(records, "y") / 1.5)[:p], atol=1e-6 * size**0.5
            )
            assert_allclose(column(fit.fixef(), "se") ** 2, np.diag(bordered)[:p], atol=1e-7 * size)
            assert_allclose(fit.vcov(), bordered[:p, :p], atol=1e-7 * size)
            assert max(fit.info["checks"].values()) < 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_all_four_methods_agree_on_what_is_estimable(seed):
    records, model, x = deficient(seed)
    rng = np.random.default_rng(seed)
    k = x.T @ rng.normal(size=(len(x), model.rank))
    first, *others = (model.fit(ginverse=kind) for kind in ("zeroed", "bordered", "augmented"))
    reparameterised, alpha = model.reparameterise(k).fit(), first.contrast(k)
    literal = mme.Model.from_matrices(records["y"], x @ k @ np.linalg.inv(k.T @ k), dummies(records["g"])).fit()
    for fit in (*others, reparameterised, literal):
        assert_allclose(theta(fit), theta(first), rtol=1e-5)
        assert_allclose(column(fit.ranef()), column(first.ranef()), atol=1e-5)
    for fit in others:
        assert_allclose(k.T @ column(fit.fixef()), column(alpha), atol=1e-8)
        assert_allclose(np.diag(fit.ginverse().sandwich(k)), column(alpha, "se") ** 2)
    for fit in (reparameterised, literal):
        assert_allclose(fit.fixef().select("estimate", "se"), alpha.select("estimate", "se"), rtol=1e-5, atol=1e-4)
    assert reparameterised.loglik == pytest.approx(literal.loglik, abs=1e-6)
    assert_allclose(reparameterised.predict(records), first.fitted(), atol=1e-5)
    assert not model.estimable(k[:, :1] + 1e-3 * null_space(x)).any()
    assert mme.Model.from_matrices(records["y"], x).rank == model.rank


def test_the_later_of_two_confounded_terms_loses_its_last_levels_as_in_r():
    records = deficient_design(0)[0]
    with pytest.warns(mme.MMEWarning, match="confounded"):
        fit = mme.blup("y ~ C(top) + C(a) + level + x + twice + (1|g)", records, GIVEN)
    zeroed = fit.fixef().filter(se=0).select("term", "level").rows()
    assert zeroed == [("C(top)", "0"), ("C(a)", "0"), ("C(a)", "5"), ("C(a)", "7"), ("level", None), ("twice", None)]
    assert "C(a) is confounded with C(top), and loses 2 degrees of freedom" in fit.summary()
    assert "twice is confounded with x," in fit.summary()


def test_rank_of_many_columns():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(100_000), 3)
    part, sire = group // 20_000, 1 + rng.integers(0, 200, len(group))  # sire 0 is unknown
    columns = {"group": group, "herd": group // 500, "sire": 200 * part + sire, "x": rng.normal(size=len(group))}
    records = pl.DataFrame(columns | {"date": 20240131 + rng.integers(0, 30, 100_000)[group], "y": columns["x"]})
    # Five disconnected parts; herd and date add nothing to the groups.
    assert mme.Model("y ~ C(herd) + C(group) + C(sire) + date + I(1e-9*x)", records).rank == 100_000 + 1000 - 5 + 1
    assert mme.Model("y ~ C(group)*x + C(herd):x", records[:-2]).rank == 2 * 100_000 - 1


def test_sum_to_zero_covers_the_margins_of_an_interaction():
    fixed = mme.blup("y ~ C(top)*C(c) + (1|g)", deficient_design(2)[0], GIVEN, ginverse="bordered").fixef()
    cells = column(fixed.filter(term="C(top):C(c)")).reshape(3, 3)
    assert_allclose([*cells.sum(axis=0), *cells.sum(axis=1), column(fixed.filter(term="C(c)")).sum()], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["C(c)[0] - C(c)[1]"], r"'C\(c\)\[0\] - C\(c\)\[1\]' is estimable"),
        (["C(c)[0]", "2*C(c)[0]"], r"'2\*C\(c\)\[0\]' repeats"),
        (["C(c)[0]", "C(c)[1]"], r"'C\(c\)\[1\]', together with"),
        (["C(c)[0]", "C(top)[0]", "Intercept"], "'Intercept' is one too many"),
        (["C(c)[7]"], r"C\(c\) has no level '7'"),
        (["C(d)[1]"], r"no 'C\(d\)'"),
        (["C(c)[0] = 1"], "constant"),
        (["C(c)[0] * C(c)[1]"], "not linear"),
    ],
)
def test_bad_constraints_are_refused_by_name(constraints, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.blup(
            "y ~ C(top) + C(c) + (1|g)", deficient_design(0)[0], GIVEN, ginverse="bordered", constraint=constraints
        )


@pytest.mark.parametrize(
    ("functions", "message"),
    [(["C(c)[0]"], "not estimable"), (["x", "2*x"], "follows from"), (["x"], "rank 4, but K has 1")],
)
def test_bad_reparameterisations(functions, message):
    with pytest.raises(mme.ModelError, match=message):
        mme.Model("y ~ C(c) + x", deficient_design(0)[0]).reparameterise(functions)


@pytest.mark.parametrize("kind", ["zeroed", "bordered"])
def test_what_is_not_estimable_gets_no_number(kind):
    records = deficient_design(1)[0]  # a below 4 meets only b below 3
    fit = mme.fit("y ~ C(a) + C(b) + (1|g)", records, ginverse=kind)
    table = fit.contrast(["C(a)[0] - C(a)[1]", "C(a)[0] - C(a)[5]"])
    assert table["estimable"].to_list() == [True, False]
    assert set(table.row(1)[3:]) == {None}
    assert not fit.means("a")["estimable"].any()
    with pytest.warns(mme.MMEWarning, match="No prediction of y for 3 rows"):
        predicted = fit.predict({"a": [0, 0, 99, None], "b": [1, 4, 1, 1]}, random=False)
    assert np.isnan(predicted).tolist() == [False, True, True, True]
    with pytest.raises(mme.ModelError, match="not estimable"):
        fit.wald("C(a)[0] - C(a)[5]")


def test_an_empty_cell_is_not_estimable():
    records = deficient_design(2)[0].filter((pl.col("top") != 0) | (pl.col("c") != 1))
    fit = mme.fit("y ~ C(top)*C(c)", records)
    assert fit.means("top")["estimable"].to_list() == [False, True, True]
    assert fit.estimable("C(top):C(c)[0:1]").tolist() == [False]
    cells = records.group_by("top", "c").agg(pl.mean("y"))
    assert_allclose(column(fit.means("top"))[1:], column(cells.group_by("top").mean().sort("top"), "y")[1:])


def test_means_average_within_nested_factors():
    records = deficient_design(2)[0]
    fit, groups = mme.fit("y ~ C(top) + C(a)", records), records.group_by("top", "a").agg(pl.mean("y")).sort("a")
    assert_allclose(column(fit.means("top")), column(groups.group_by("top").mean().sort("top"), "y"))
    assert_allclose(column(fit.means("C(a)")), column(groups, "y"))


@pytest.mark.parametrize("most", [200, 2])
def test_wald_tests_without_random_terms_are_the_classical_f_tests(most, monkeypatch):
    monkeypatch.setattr(wald, "_MOST_FUNCTIONS", most)
    records = deficient_design(3)[0]
    fit = mme.fit("y ~ C(a) + C(b)*C(c) + C(top)", records)
    x, y, terms = design_matrix(records, fit.fixef()), column(records, "y"), fit.fixef()["term"]

    def squares(*without):
        kept = x[:, ~terms.is_in(without).to_numpy()]
        return np.sum((y - kept @ np.linalg.lstsq(kept, y)[0]) ** 2), np.linalg.matrix_rank(kept)

    error, freedom = squares()[0], len(y) - squares()[1]
    for term, _, df, denominator, statistic, p in fit.wald().rows():
        above = ["C(b):C(c)"] if term in ("C(b)", "C(c)") else []
        (smaller, fewer), (larger, rank) = squares(term, *above), squares(*above)
        assert df == rank - fewer
        ratio = df and (smaller - larger) / df / (error / freedom)
        expected = pytest.approx((freedom, ratio, stats.f.sf(ratio, df, freedom)), rel=1e-5) if df else (None,) * 3
        assert (denominator, statistic, p) == expected


def test_a_joint_test_ignores_repeated_functions():
    fit = mme.fit("y ~ C(c) + x + (1|g)", deficient_design(0)[0])
    joint = fit.wald(["C(c)[1] - C(c)[0]", "C(c)[2] - C(c)[0]", "C(c)[2] - C(c)[1]"])
    assert joint.row(0)[2:] == pytest.approx(fit.wald().row(0)[2:])


def test_prediction_error_covariance_of_chosen_animals(herd):
    inverse = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree).ginverse(VARIANCES)
    rows = inverse.names.with_row_index().filter(pl.col("level").is_in(["7", "250"]), term="ped(id)")["index"]
    assert_allclose(inverse.prediction_error([7, "250"]), inverse.toarray()[np.ix_(rows, rows)])
    with pytest.raises(mme.InputError, match="no level 9999"):
        inverse.prediction_error([9999])


def test_likelihood_ratio():
    records = deficient_design(0)[0]
    small, large = mme.fit("y ~ x + C(c)", records), mme.fit("y ~ C(c) + x + (1|g)", records.reverse())
    test = mme.likelihood_ratio(large, small)
    assert (test.statistic, test.df) == pytest.approx((2 * (large.loglik - small.loglik), 1))
    assert (test.p, test.p_boundary) == pytest.approx(stats.chi2.sf(test.statistic, 1) * np.array([1, 0.5]), abs=0)
    refused = {
        "different fixed effects": mme.fit("y ~ x + (1|g) + (1|a)", records),
        "same records": mme.fit("y ~ x + C(c)", records[1:]),
        "is by minque1": mme.fit("y ~ x + C(c)", records, method="minque1"),
        "special case": mme.fit("y ~ x + C(c) + (1|a) + (1|b)", records),
    }
    for message, other in refused.items():
        with pytest.raises(mme.ModelError, match=message):
            mme.likelihood_ratio(large, other)


def test_likelihood_ratios_need_nested_models():
    records = deficient_design(0)[0].with_columns(w=pl.col("c") + 1)
    small = mme.fit("y ~ C(top) + (1|g)", records, method="ml")
    assert mme.likelihood_ratio(small, mme.fit("y ~ C(a) + (1|g)", records, method="ml")).df == 5
    for message, formula, weights in (("special case", "y ~ C(c) + x", None), ("weights", "y ~ C(top) + x", "w")):
        with pytest.raises(mme.ModelError, match=message):
            mme.likelihood_ratio(small, mme.fit(f"{formula} + (1|g)", records, method="ml", weights=weights))


@pytest.mark.parametrize("covariate", ["centred", "poly(x, 2)", "I(x - 1e-9)"])
def test_rounding_error_in_a_centred_covariate_costs_no_estimability(covariate):
    records = deficient_design(0)[0].with_columns(centred=pl.col("x") - pl.mean("x"))
    plain = "x + I(x^2)" if "poly" in covariate else "x"
    fit, expected = (mme.fit(f"y ~ C(c)*({slopes})", records) for slopes in (covariate, plain))
    assert fit.estimable("Intercept + C(c)[0]").all()
    assert_allclose(column(fit.means("c")), column(expected.means("c")), equal_nan=False)
