import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mme
from mme.model.formula.grammar import parse, term_name
from mme.model.formula.linear import Names, parse_linear
from tests.helpers import assert_result_or_error, column


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    columns = {"a": rng.choice(list("pqr"), 90), "b": rng.choice(list("uv"), 90), "k": rng.choice([2, 10, 1], 90)}
    return pd.DataFrame(columns | {name: rng.uniform(1, 9, 90) for name in ("x", "birth weight", "y")})


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("a*b", "Intercept a b a:b"),
        ("a/b/c", "Intercept a a:b a:b:c"),
        ("(a + b)/c - 1", "a b a:b:c"),
        ("a:b + b:a + c + 0", "c a:b"),
        ("-1 + (a + b + c)^2 - b:a", "a b c a:c b:c"),
        ("a*b:c", "Intercept a b:c a:b:c"),
        ("C(a) + factor(a) + log(x):a.b", "Intercept C(a) log(x):a.b"),
        ("(1|g)", "Intercept"),
    ],
)
def test_terms_expand_as_in_r(right, terms):
    assert [term_name(term) for term in parse(f"y ~ {right}").fixed] == terms.split()


def test_random_terms_are_named_without_spaces():
    bars = parse("y ~ (1 | herd : year) + (1|a/b) + (x || g) + (1|ped( id, dam ))").random
    assert [bar.grouping.name for bar in bars] == ["herd:year", "a", "a:b", "g", "ped(id,dam)"]


@pytest.mark.parametrize(
    "right",
    [
        "a + x",
        "0 + a + b",
        "a*b",
        "a/b",
        "a*x",
        "a/x",
        "a:x",
        "C(k) + log(x)",
        "poly(x, 3)",
        "x + I(x**2)",
        "a*b*C(k)",
        "sqrt(x):`birth weight`",
        "b*poly(x, 2)",
        "0 + x + a",
    ],
)
def test_fixed_effects_match_least_squares_on_formulaic_columns(records, right):
    x = formulaic.model_matrix(right.replace("sqrt", "np.sqrt"), records).to_numpy()
    beta, squares = np.linalg.lstsq(x, records["y"])[:2]
    fit = mme.fit(f"y ~ {right}", records)
    fixed, variance = fit.fixef().query("se > 0"), squares[0] / (len(x) - x.shape[1])
    assert fit.variances["residual"] == pytest.approx(variance)
    assert_allclose(np.sort(column(fixed)), np.sort(beta), atol=1e-9)
    assert_allclose(np.sort(column(fixed, "se")), np.sort(np.sqrt(variance * np.diag(np.linalg.inv(x.T @ x)))))
    assert_allclose(fit.predict(records[:7]), x[:7] @ beta)


def test_legendre_is_normalised_on_its_range(records):
    x = np.polynomial.legendre.legvander((records["x"] - 5) / 5, 3) * np.append(1, np.sqrt(np.arange(1, 4) + 0.5))
    fit = mme.fit("y ~ legendre(x, 3, 0, 10)", records)
    assert_allclose(column(fit.fixef()), np.linalg.lstsq(x, records["y"])[0])


def test_levels_sort_as_numbers_and_follow_declared_categories(records):
    declared = records.assign(a=pd.Categorical(records["a"], ["r", "unused", "p", "q"]))
    fixed = mme.fit("y ~ a + C(k)", declared).fixef()
    assert fixed["level"].tolist()[1:] == ["r", "p", "q", "1", "2", "10"]
    assert fixed.query("estimate == 0")["level"].tolist() == ["r", "1"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + ", "ends where a column should be"),
        ("y x", "'~' should be"),
        ("~ x", "no response"),
        ("y ~ x + 1|g", "needs parentheses"),
        ("y ~ x + (1|g", r"'\)' should be"),
        ("y ~ lg(x)", r"lg\(\) is not known. Did you mean log"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ ped(id)", r"Write \(1\|ped\(id\)\)"),
        ("y ~ a:(1|g)", "can only be added"),
        ("y ~ poly(x)", "needs a degree"),
        ("y ~ __import__('os')", "not known"),
        ("y ~ x + $", r"has '\$'.*\n  y ~ x \+ \$\n {10}\^"),
        ("y ~ " + "(" * 99 + "x" + ")" * 99, "nested more than"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "over 2,000 terms"),
        ("y ~ " + "x + " * 9999, "limit is 20,000"),
    ],
)
def test_faults_point_at_the_token(formula, message):
    with pytest.raises(mme.FormulaError, match=message):
        parse(formula)


def test_linear_expressions():
    names = Names(["a", "ab", "ped(id, dam):x,y"])
    text = "2*(a - ab/4) = -ped(id,dam) : x,y * 3 + 1e1"
    assert parse_linear(text, names, names.names) == {"a": 2, "ab": -0.5, "ped(id, dam):x,y": 3, None: -10}


PIECES = [*"yxab~+-*/:^|(),01`=[] ", "||", "C(", "log(", "I(", "poly(", "legendre(", "ped(", "cbind(", "2", "1e999"]
PIECES += ["scale(", "ns(", "bs(", "cut(", "ordered(", "relevel(", "offset(", "mean(", "c(", "%in%", "TRUE", "pi"]
PIECES += [*"<>&!.'", '"p"', "==", "x,", "a,", "(1|", "dom(", "a + b", "0.5*"]


@pytest.fixture(scope="module")
def model(records):
    return mme.Model("y ~ a*b + x", records)


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_result_or_an_error(records, model, text):
    assert_result_or_error(lambda: mme.Model(text, records))
    assert_result_or_error(lambda: mme.Model(f"y ~ {text}", records))
    assert_result_or_error(lambda: model.estimable(text))
