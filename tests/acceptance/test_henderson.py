"""The numerical examples of Henderson (1984), chapter 3."""

import json

import numpy as np
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mme
from tests.helpers import DATA, column

BOOK = json.loads((DATA / "henderson.json").read_text())
TIGHT = {"atol": 1e-9}


def test_gls():
    case = BOOK["gls"]
    model = mme.Model.from_matrices(case["y"], case["X"])
    first, second = model.blup({"residual": 1}), model.blup({"residual": 1}, ginverse="bordered", constraint="X[2]")
    assert_allclose([11 * column(fit.fixef()) for fit in (first, second)], case["solutions_x11"], **TIGHT)
    for fit in (first, second):
        assert_allclose(11 * column(fit.contrast(case["k"])), case["blue_x11"])
    assert model.estimable(np.eye(3)).tolist() == [True, False, False]


def test_mixed(backend):
    case = BOOK["mixed"]
    variances = {"Z1": case["random_variance"], "residual": case["residual_variance"]}
    fit = mme.Model.from_matrices(case["y"], case["X"], [case["Z"]]).blup(variances)
    solution, inverse = np.append(column(fit.fixef()), column(fit.ranef())), np.array(case["inverse_x570"]) / 570
    assert_allclose(57 * solution, case["solution_x57"])
    assert_allclose(np.array(case["C"]) @ solution, case["rhs"])
    assert_allclose(fit.ginverse().toarray(), inverse)
    assert_allclose(np.linalg.inv(fit.ginverse().toarray()), case["C"], **TIGHT)
    assert_allclose(np.append(column(fit.fixef(), "se") ** 2, column(fit.ranef(), "pev")), np.diag(inverse))
    assert_allclose(fit.vcov(), inverse[:2, :2])
    assert_allclose(fit.ginverse().prediction_error([2, 1]), inverse[:1:-1, :1:-1])


def test_zeroed():
    case = BOOK["zeroed"]
    assert_allclose(30 * mme.ginverse(case["W"]), case["without_fourth_x30"], **TIGHT)
    assert_allclose(30 * mme.ginverse(case["W"], drop=[2]), case["without_third_x30"], **TIGHT)


def test_zeroed_mixed():
    case = BOOK["zeroed_mixed"]
    assert_allclose(560 * mme.ginverse(sp.csr_array(case["C"])).toarray(), case["without_third_x560"], **TIGHT)


@pytest.mark.parametrize("kind", ["bordered", "augmented"])
def test_constrained_matrix(kind):
    case = BOOK["constrained"]
    inverse = mme.ginverse(case["W"], kind=kind, M=np.transpose(case["M_transposed"]))
    assert_allclose(244 * inverse, case[f"{kind}_x244"], **TIGHT)
    assert_allclose(244 * inverse @ case["rhs"], case["solution_x244"])


@pytest.fixture
def two_way():
    """Records whose normal equations are those of the `constrained` example."""
    a, b = np.repeat([[1, 1], [1, 2], [2, 1], [2, 2]], [2, 3, 1, 5], axis=0).T
    return mme.Model("y ~ C(a) + C(b)", pl.DataFrame({"a": a, "b": b, "y": [7.0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 0]}))


@pytest.mark.parametrize("kind", ["bordered", "augmented"])
@pytest.mark.parametrize("constraint", [None, ["C(a)[1] + C(a)[2]"], ["C(b)[1] = -C(b)[2]", "C(a)[1] + C(a)[2]"]])
def test_constrained_model(two_way, kind, constraint):
    case, fit = BOOK["constrained"], two_way.blup({"residual": 1}, ginverse=kind, constraint=constraint)
    assert_allclose(244 * column(fit.fixef()), case["solution_x244"])
    assert_allclose(244 * fit.ginverse().toarray(), case[f"{kind}_x244"], **TIGHT)
    assert_allclose(244 * column(fit.fixef(), "se") ** 2, np.diag(case["bordered_x244"]))


def test_reparameterised(two_way):
    case = BOOK["constrained"]
    fit = two_way.reparameterise(np.transpose(case["K_transposed"])).blup({"residual": 1})
    assert_allclose(122 * column(fit.fixef()), case["alpha_x122"])
