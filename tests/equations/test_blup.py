"""BLUE, BLUP and their errors against V⁻¹, and what must not matter."""

import numpy as np
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mme
from tests.helpers import ANIMAL, VARIANCES, animal_matrices, column, components, dummies, relationship, theta


@pytest.mark.parametrize("changed", [{}, {"id": 0.0}, {"ped(id)": 0.0, "hys": 1e6}])
def test_against_dense(herd, backend, changed):
    variances, (y, x, z, k) = VARIANCES | changed, animal_matrices(herd)
    values = list(variances.values())
    g = block_diag(*(value * matrix for value, matrix in zip(values, k, strict=False)))
    expected = mme.dense.blup(y, x, np.hstack(z), g, values[-1] * np.eye(len(y)))
    fit = mme.blup(ANIMAL, herd.records, variances, pedigree=herd.pedigree)
    kept = column(fit.fixef(), "se") > 0
    assert_allclose(column(fit.fixef())[kept], expected.beta)
    assert_allclose(column(fit.fixef(), "se")[kept] ** 2, np.diag(expected.covariance))
    assert_allclose(fit.vcov()[np.ix_(kept, kept)], expected.covariance, rtol=1e-6)
    assert_allclose(column(fit.ranef()), expected.u, atol=1e-8)
    assert_allclose(column(fit.ranef(), "pev"), expected.pev, rtol=1e-6)
    prior = np.where(np.diag(g) > 0, np.diag(g), np.nan)
    assert_allclose(column(fit.ranef(), "reliability"), 1 - expected.pev / prior, atol=1e-9)
    assert_allclose(fit.resid(), y - x @ expected.beta - np.hstack(z) @ expected.u, atol=1e-7)
    assert fit.loglik == pytest.approx(mme.dense.loglik(y, x, components(z, k), values), abs=1e-7)


def test_the_dense_routines_solve_hendersons_equations(herd):
    y, x, z, k = animal_matrices(herd)
    w, g = np.hstack([x, z[2]]), 30 * k[2]
    inverse = np.linalg.inv(w.T @ w / 70 + block_diag(0 * x.T @ x, np.linalg.inv(g)))
    dense = mme.dense.blup(y, x, z[2], g, 70 * np.eye(len(y)))
    assert_allclose(np.append(dense.beta, dense.u), inverse @ w.T @ y / 70, atol=1e-8)
    assert_allclose(np.append(np.diag(dense.covariance), dense.pev), np.diag(inverse))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix])
def test_from_matrices_equals_the_formula(herd, form):
    y, x, z, k = animal_matrices(herd)
    model = mme.Model.from_matrices(y, form(x), list(map(form, z)), inverses=[None, None, form(np.linalg.inv(k[2]))])
    fit, expected = model.fit(), mme.fit(ANIMAL, herd.records, pedigree=herd.pedigree)
    assert list(fit.variances) == ["Z1", "Z2", "Z3", "residual"]
    assert_allclose(theta(fit), theta(expected), rtol=1e-5)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-7)
    for name in ("estimate", "reliability"):
        assert_allclose(column(fit.ranef(), name), column(expected.ranef(), name), atol=1e-4)


@pytest.mark.parametrize("genetic", [[[30, 12], [12, 20]], [[16, -20], [-20, 25]]], ids=["regular", "correlation -1"])
def test_two_traits_with_missing_records_and_weights(herd, genetic):
    records, residual = herd.records.with_columns(w=pl.col("lact") / 2), np.array([[70, 15], [15, 40]])
    variances = {"ped(id)": genetic, "residual": residual}
    fit = mme.blup(
        ["y1 ~ age + (1|ped(id))", "y2 ~ 1 + (1|ped(id))"], records, variances, pedigree=herd.pedigree, weights="w"
    )
    y = records.select("y1", "y2").to_numpy().ravel()
    seen, ones = ~np.isnan(y), np.ones((len(records), 1))
    x = np.hstack([np.kron(np.column_stack([ones, records["age"]]), [[1], [0]]), np.kron(ones, [[0], [1]])])
    z, r = (
        np.kron(dummies(records["id"], herd.pedigree["id"]), np.eye(2)),
        np.kron(np.diag(1 / column(records, "w")), residual),
    )
    expected = mme.dense.blup(
        y[seen], x[seen], z[seen], np.kron(relationship(herd.pedigree), genetic), r[seen][:, seen]
    )
    assert_allclose(column(fit.fixef()), expected.beta)
    assert_allclose(column(fit.ranef()), expected.u, atol=1e-8)
    assert_allclose(column(fit.ranef(), "pev"), expected.pev)
    assert_allclose(fit.fitted().ravel(), np.where(seen, x @ expected.beta + z @ expected.u, np.nan))
    assert_allclose(fit.predict(records).ravel(), x @ expected.beta + z @ expected.u)
    assert max(fit.info["checks"].values()) < 1e-10


@pytest.fixture(scope="module")
def plain(herd):
    return mme.fit(ANIMAL, herd.records, pedigree=herd.pedigree)


def test_row_order_and_labels_do_not_matter(herd, plain):
    def disguised(table, *names):
        tags = (pl.when(pl.col(n) > 0).then("tag " + (7 * pl.col(n) % 1009).cast(str)).alias(n) for n in names)
        return table.with_columns(tags).sample(fraction=1, shuffle=True, seed=1)

    fit = mme.fit(ANIMAL, disguised(herd.records, "id"), pedigree=disguised(herd.pedigree, "id", "sire", "dam"))
    assert_allclose(theta(fit), theta(plain), rtol=1e-7)
    by_tag = dict(fit.ranef("ped(id)").select("level", "estimate").rows())
    assert_allclose(
        [by_tag[f"tag {7 * i % 1009}"] for i in herd.pedigree["id"]], column(plain.ranef("ped(id)")), atol=1e-6
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(herd, plain, scale, shift):
    records = herd.records.with_columns(pl.col("y1") * scale + shift, pl.col("age") * 10 + 20240131)
    fit = mme.fit(ANIMAL, records, pedigree=herd.pedigree)
    assert_allclose(theta(fit) / scale**2, theta(plain), rtol=1e-6)
    assert_allclose(column(fit.ranef()) / scale, column(plain.ranef()), atol=1e-5)
    assert_allclose(
        fit.fixef().select("estimate", "se")[-1] * 10 / scale, plain.fixef().select("estimate", "se")[-1], rtol=1e-6
    )


def test_powers_of_a_year_are_ordinary_covariates(herd):
    records = herd.records.join(herd.pedigree, "id").with_columns(t=pl.col("year") - 2010)
    formula = "y1 ~ C(lact)*({0} + I({0}^2)) + I({0}^3) + (1|hys)"
    raw, centred = (mme.fit(formula.format(name), records) for name in ("year", "t"))
    assert raw.info["rank_x"] == 10
    assert_allclose(theta(raw), theta(centred), rtol=1e-7)


def test_missing_values_drop_a_record_but_a_missing_level_does_not():
    records = pl.DataFrame({"y": [1, None, 3, 5, 8], "x": [0, 1, None, 1, 3], "g": ["a", "a", "b", None, "b"]})
    with pytest.warns(mme.MMEWarning) as notes:
        fit = mme.blup("y ~ x + (1|g)", records, [2, 1])
    assert "2 records of 5 dropped from y for missing values: y in 1, x in 1" in str(notes[0].message)
    assert fit.info["warnings"] == [str(note.message) for note in notes]
    expected = mme.dense.blup([1, 5, 8], [[1, 0], [1, 1], [1, 3]], [[1, 0], [0, 0], [0, 1]], 2 * np.eye(2), np.eye(3))
    assert_allclose(column(fit.ranef()), expected.u)
    assert np.isnan(fit.fitted()).tolist() == [False, True, True, False, False]
    assert mme.blup("y ~ x + (1|g)", records, [2, 1], drop_incomplete=True).info["records_used"] == 2


def test_a_masked_response_is_missing():
    fit = mme.Model.from_matrices(np.ma.masked_equal([1, -999, 3, 8], -999), np.ones(4)).fit()
    assert fit.variances["residual"] == pytest.approx(13)


def test_herd_numbers_as_a_covariate_get_a_note(herd):
    with pytest.warns(mme.MMEWarning, match=r"write C\(hys\)"):
        mme.Model("y1 ~ hys", herd.records)


@pytest.mark.parametrize(
    ("variances", "message"),
    [
        ({"id": 1}, "needs a value for residual"),
        ({"id": -1, "residual": 1}, "given for id is -1"),
        ({"id": 1, "residual": 0}, "given for residual is 0"),
        ({"idd": 1, "residual": 1}, "no variance called 'idd'. Did you mean id"),
        ({"id": "much", "residual": 1}, "not a number"),
        ({"id": "1,5", "residual": 1}, "Decimals take a point"),
    ],
)
def test_bad_variances(herd, variances, message):
    with pytest.raises(mme.InputError, match=message):
        mme.blup("y1 ~ (1|id)", herd.records, variances)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [[1]], None), "X is 1 × 1, but needs 2 rows"),
        (([1, 2], None, [np.eye(2)], [[[1, 2], [0, 1]]]), "Z1 is not symmetric"),
        (([1, 2], None, [np.eye(2)], [[[1, 2], [2, 1]]]), "Z1 is not positive definite"),
        (([1, 2], [1, np.nan]), "X holds NaN"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.Model.from_matrices(*arguments)
