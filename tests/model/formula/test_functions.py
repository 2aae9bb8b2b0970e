"""R's functions in formulas. Its own figures are in tests/data/formulas.json, which formulas.R there writes."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.model.formula.grammar import parse
from tests.helpers import DATA, column, copies, notes, relationship

R = json.loads((DATA / "formulas.json").read_text())
RECORDS = pl.DataFrame(R["records"], strict=False)
NEW = pl.DataFrame(R["new"], strict=False)


def name_in_r(term, level):
    """R writes each factor's level, or each curve's column, straight after its name."""
    if term == "Intercept":
        return "(Intercept)"
    variables = parse(f"y ~ 0 + {term}").fixed[0]
    labels = iter((level or "").split(":"))
    numeric = [v for v in variables if v.kind == "number" or v.name in ("x", "z", "k")]
    curves_last = sorted((v for v in variables if v not in numeric), key=lambda v: v.kind == "curve" or v.is_ordered)
    label_of = {variable: next(labels) for variable in curves_last}
    return ":".join(variable.name + label_of.get(variable, "") for variable in variables)


def plain(name):
    return name.replace(" ", "").replace("\\", "").replace("'", "").replace('"', "")


@pytest.mark.parametrize("right", R["lm"])
def test_columns_estimates_and_predictions_are_those_of_lm(right):
    expected = R["lm"][right]
    fit = mme.fit(f"y ~ {right}", RECORDS)
    kept = fit.fixef().filter(pl.col("se") > 0)
    ours = {plain(name_in_r(term, level)): value for term, level, value in kept["term", "level", "estimate"].rows()}
    # Where a curve has one column, R does not number it.
    names = [plain(name).replace("ns(x,1)", "ns(x,1)1").replace("(x>5)", "x>5") for name in expected["names"]]
    ours = {name.replace("(x>5)", "x>5"): value for name, value in ours.items()}
    assert ours == pytest.approx(dict(zip(names, expected["estimates"], strict=True)), abs=1e-8)
    if expected["new"] != [None]:
        assert_allclose(fit.predict(NEW), expected["new"], atol=1e-8)
    # A few rows are coded with the centres, knots and breaks of them all.
    assert_allclose(fit.predict(RECORDS[:3]), fit.fitted()[:3])


@pytest.mark.parametrize("formula", R["lmer"])
def test_likelihoods_and_random_effects_are_those_of_lmer(formula):
    expected = R["lmer"][formula]
    fit = mme.fit(formula, RECORDS)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert fit.ranef()["effect"].n_unique() == len(expected["effects"])


def test_only_the_first_correlated_factor_keeps_all_its_levels():
    def effects(bar, **options):
        return [name.partition(":")[2] for name in mme.Model(f"y ~ {bar}", RECORDS, **options).parameters]

    assert effects("(0 + b + a|g)")[-2] == "a[r],a[r]"
    assert len(effects("(0 + b + a|g)")) == 4 * 5 // 2 + 1
    assert len(effects("(0 + b + a||g)")) == len(effects("(0 + b + a|g)", diagonal="g")) == 5 + 1


def test_a_fit_of_version_0_1_keeps_every_level_of_both_factors():
    source = mme.Model("y ~ (0 + b + a|g)", RECORDS)._source
    assert replace(source, ids_as_written=True).design().terms[0].width == 5


EVERYTHING = "scale(y) ~ ns(x, 3) + cut(z, 3) + ordered(k) + C(a, ref = 'r') + I(b == 'u'):scale(x) + (scale(z)|g)"


def test_a_saved_fit_keeps_its_centres_knots_and_breaks(tmp_path):
    fit = mme.blup(EVERYTHING, RECORDS, variances=[1, 0.1, 1, 1])
    for same in copies(fit, tmp_path):
        assert_allclose(same.predict(RECORDS[:3]), fit.fitted()[:3])


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_the_units_of_a_covariate_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(RECORDS))
    changed = RECORDS[order].with_columns(pl.col("x", "z") * 10.0 ** rng.integers(-3, 4) + rng.normal())
    fits = [mme.blup(EVERYTHING, records, variances=[1, 0.1, 1, 1]) for records in (RECORDS, changed)]
    assert_allclose(fits[1].fitted(), fits[0].fitted()[order], atol=1e-7)
    assert_allclose(column(fits[1].fixef()), column(fits[0].fixef()), atol=1e-7)


@pytest.mark.parametrize("factor", ["ordered(k)", "relevel(factor(k), '5')", "cut(k, c(0, 2, 3, 5, 10))"])
def test_marginal_means_do_not_depend_on_the_coding(factor):
    plain_fit = mme.fit("y ~ C(k)*b + I((a == 'p')*1)", RECORDS)
    fit = mme.fit(f"y ~ {factor}*b + I((a == 'p')*1)", RECORDS)
    for name in ("k", "b"):
        assert_allclose(np.sort(column(fit.means(name))), np.sort(column(plain_fit.means(name))))


def test_a_record_outside_the_breaks_is_dropped_and_not_predicted():
    fit = mme.fit("y ~ cut(x, c(2, 5, 9))", RECORDS)
    outside = (RECORDS["x"] <= 2).to_numpy()
    assert f"cut(x, c(2, 5, 9)) in {outside.sum()}" in notes(fit)
    assert (np.isnan(fit.predict(RECORDS)) == outside).all()


def test_a_column_called_pi_stays_a_column(tmp_path):
    fit = mme.fit("y ~ exp(pi)", RECORDS.rename({"z": "pi"}))
    fit.save(tmp_path)
    assert_allclose(mme.load(tmp_path).fitted(), mme.fit("y ~ exp(z)", RECORDS).fitted())


def test_the_dot_is_written_out_and_a_grouping_in_it_is_noted():
    info = mme.blup("y ~ . - A + (1|g)", RECORDS["y", "x", "a", "g"], variances=[1, 1]).info
    assert list(info["formulas"]) == ["y ~ (x + A + g) - A + (1|g)"]
    assert "write . - g" in " ".join(info["warnings"])


def test_legendre_with_degree_zero_takes_published_matrices_as_printed():
    printed = np.array([[3.3, 0.6], [0.6, 0.9]])
    scale = np.array([0.5**0.5, 1])
    fit = mme.blup("y ~ legendre(x, 0:1) + (legendre(x, 0:1)|g)", RECORDS, variances={"g": printed, "residual": 1})
    rescaled = {"g": printed * np.outer(scale, scale), "residual": 1}
    usual = mme.blup("y ~ legendre(x, 1) + (legendre(x, 1)|g)", RECORDS, variances=rescaled)
    assert fit.fixef()["level"].to_list() == ["0", "1"]
    assert_allclose(column(fit.ranef()).reshape(-1, 2) * scale, column(usual.ranef()).reshape(-1, 2))
    assert_allclose(column(fit.curve_values("x=2,8")), column(usual.curve_values("x=2,8")))


def test_inbreeding_comes_from_the_pedigree(herd, tmp_path):
    coefficients = herd.pedigree.select("id", f=np.diag(relationship(herd.pedigree)) - 1)
    records = herd.records.join(coefficients, "id", maintain_order="left")
    assert records["f"].max() > 0
    mme.fit("y1 ~ inbreeding(id)", records, pedigree=herd.pedigree).save(tmp_path)
    fit = mme.load(tmp_path)
    assert_allclose(column(fit.fixef()), column(mme.fit("y1 ~ f", records).fixef()))
    assert fit.predict({"id": [10**6]}) == pytest.approx(column(fit.fixef())[0])  # a founder
    with pytest.raises(mme.InputError, match="needs a pedigree"):
        mme.Model("y1 ~ inbreeding(id)", records)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x)", r"write ns\(x, 4\)"),
        ("y ~ (1|interaction(a, b))", "write a:b"),
        ("y ~ (1|vm(g, A))", r"cov\(id, K\)"),
        ("y ~ C(a, contr.sum)", r'C\(x, ref = "b"\)'),
        ("y ~ x > 5", r"I\(x > 5\)"),
        ("y ~ d$x", "column alone"),
        ("y ~ poly(x, z, degree = 2)", r"poly\(x, 2\)\*poly\(z, 2\)"),
        ("y ~ ns(x, dff = 2)", "Did you mean df"),
        ("y ~ max(x, 0)", r"pmax\(x, 0\)"),
        ("y + z - x ~ a", r"I\(a \+ b\)"),
        ("y ~ ns(x, 51)", "from 1 to 50"),
        ("y ~ bs(x, knots = 1:48)", "over 50 columns"),
        ("y ~ cut(x, 1e9)", "from 2 to 1,000"),
        ("y ~ cut(x, seq(0, 1, 1e-300))", "1,000 values"),
        ("y ~ cut(x, " + "c(" * 99, "nested more than"),
        ("y ~ " + "factor(" * 99, "nested more than"),
        ("y ~ ordered(x)", "from 2 to 21"),
        ("y ~ ns(x, 30):ns(z, 30):bs(y*x, 30)", "limit is 10,000"),
        ("y ~ ns(k, 9)", "knots within its range"),
        ("y ~ ns(x, knots = 20)", "knots within its range"),
        ("y ~ cut(x, c(1, 1, 5))", "breaks that differ"),
        ("y ~ scale(0*x)", "divides by 0"),
        ("y ~ relevel(a, 'qq')", "no level 'qq'. Did you mean q"),
        ("y ~ factor(a, levels = c('s', 't'))", "lists none"),
        ("y ~ mean(x)", "one number"),
    ],
)
def test_what_is_not_read_gets_a_spelling_or_a_limit(formula, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.Model(formula, RECORDS)
