"""What a file says of its variances and of threshold traits."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import mme
from tests.f90.helpers import (
    A_CODED,
    RAW,
    RECORDS,
    TWO_TRAITS,
    X,
    Y,
    Z,
    animal_values,
    assert_renumbered_file_agrees,
    blup,
    solve,
    translated,
)
from tests.helpers import column, notes, projection, theta

pytestmark = pytest.mark.usefixtures("herd_files")


@pytest.mark.parametrize(("effect", "held"), [(2, 0), (3, 1)])
def test_a_constant_variance_stays_and_the_other_is_at_its_maximum(effect, held):
    estimates = theta(solve(RAW, "method VCE", f"constant_var {effect} 1 1"))
    assert estimates[held] == [1, 2][held]
    parts = [Z @ A_CODED @ Z.T, np.eye(len(Y))]
    p = projection(X, estimates[0] * parts[0] + estimates[1] * parts[1])
    free = parts[1 - held]
    assert Y @ p @ free @ p @ Y == pytest.approx(np.trace(p @ free), rel=1e-5)


def test_a_constant_covariance():
    estimates = theta(solve(TWO_TRAITS, "constant_var 2 2 1", fit=True))
    assert (np.isclose(estimates, [1, 0.2, 1.5, 2, 0.5, 3]) == [0, 1, 0, 0, 0, 0]).all()
    with pytest.raises(mme.InputError, match="needs a random effect, or 3 for the residual"):
        solve(TWO_TRAITS, "constant_var 1 1 1", fit=True)


def test_a_constant_variance_beside_a_residual_model():
    text = RAW.replace("OUTPUT||", "OUTPUT|4|")
    assert theta(solve(text, "hetres_pos 4", "hetres_pol 0.5 0.1", "constant_var 2 1 1", fit=True))[0] == 1
    with pytest.raises(mme.InputError, match=r"columns of renf90\.dat, which has 4"):
        solve(text, "hetres_pos 7", "hetres_pol 0.5 0.1")


def test_classes_of_residuals_from_a_file(run):
    Path("classes").write_text("1.5\n4\n")
    fit = solve(RAW.replace("OUTPUT||", "OUTPUT|2|"), "hetres_int 4 2", "hetres_var classes")
    assert_allclose(animal_values(), blup(A_CODED, np.diag(X @ [1.5, 4])), atol=1e-7)
    assert_renumbered_file_agrees()
    assert_allclose(translated(run, "model.par")[1].fitted(), fit.fitted(), atol=1e-3)


def test_functions_in_any_case_and_with_blanks():
    fit = solve(RAW, "se_covar_function ratio g_2_2_1_1 / (r_1_1)**2", "se_covar_function bad R_1_1/(", fit=True)
    assert column(fit.derived().filter(name="ratio")) == pytest.approx(theta(fit)[0] / theta(fit)[1] ** 2)
    assert "line 26: this OPTION se_covar_function is passed over" in notes(fit)


def write_scores(cuts):
    scores = 1 + np.searchsorted(cuts, Y)
    scores[:3] = 0
    np.savetxt("data.txt", np.column_stack([RECORDS[:, :2], scores, RECORDS[:, 3:]]), "%g")
    return scores


@pytest.mark.parametrize("cuts", [[28], [27, 29]])
def test_a_threshold_trait_gets_its_posterior_mode(cuts, run):
    scores = write_scores(cuts)
    fit = solve(RAW, f"cat {len(cuts) + 1}", "missing -999", "residual", "store_accuracy 2")
    assert all(words in notes(fit) for words in ("posterior mode", "divided by 2", "has no residuals"))
    precision = np.linalg.inv(A_CODED / 2)

    def deviance(values):
        beta, u, thresholds = np.split(values, [2, 42])
        limits = np.concatenate([[-np.inf, 0], thresholds, [np.inf]])
        means = (X @ beta + Z @ u)[3:]
        likelihoods = norm.cdf(limits[scores[3:]] - means) - norm.cdf(limits[scores[3:] - 1] - means)
        return u @ precision @ u / 2 - np.log(likelihoods.clip(1e-300)).sum()

    mode = minimize(deviance, np.append(np.zeros(42), np.ones(len(cuts) - 1))).x
    assert_allclose(animal_values(), mode[2:42], atol=1e-4)
    assert_allclose(np.loadtxt("out/solutions", skiprows=1)[:2, 3], mode[:2], atol=1e-4)
    assert_renumbered_file_agrees()
    same = translated(run, "model.par")[1].ranef()
    assert_allclose(column(same)[np.argsort(column(same.cast({"level": int}), "level"))], mode[2:42], atol=1e-3)


def test_a_threshold_trait_beside_a_linear_one_and_by_laplace(run):
    write_scores([28])
    fit = solve(TWO_TRAITS, "cat 2 0")
    assert_allclose(translated(run, "model.par")[1].fitted(), fit.fitted(), atol=1e-3)
    fit = solve(RAW, "cat 2", "method VCE")
    assert_allclose(theta(translated(run, "model.par")[1]), theta(fit), rtol=2e-3)
    assert "Genetic variance(s) for effect  2" in Path("out/blupf90.log").read_text()


@pytest.mark.parametrize(
    ("text", "option", "message"),
    [
        (RAW, "cat 2", "line 1: 28.83 in column 3 is no class from 1 to 2"),
        (TWO_TRAITS, "cat 2 3", "one threshold trait"),
    ],
    ids=["classes", "two"],
)
def test_faults_of_threshold_traits(text, option, message):
    with pytest.raises(mme.InputError, match=message):
        solve(text, option)
