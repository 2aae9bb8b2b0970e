"""Parameter files that BLUPF90 runs, each with a quirk of people's real files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mme
from tests.f90.helpers import (
    A_CODED,
    A_INVERSE_UNINBRED,
    ANIMALS,
    G_BLENDED,
    PEDIGREE,
    RECORDS,
    X,
    Y,
    Z,
    animal_values,
    assert_renumbered_file_agrees,
    blup,
    henderson,
    single_step,
    solutions,
    write_plink,
)
from tests.helpers import DATA, column, dummies, projection, theta

CASES = DATA / "blupf90/cases"
UNINBRED = np.linalg.inv(A_INVERSE_UNINBRED)


@pytest.fixture
def case(herd_files, run):
    def run_case(name, *flags, status=0):
        shutil.copytree(CASES / name, ".", dirs_exist_ok=True)
        outcome = run("blupf90", "model.par", "--out", "out", *flags)
        assert outcome.status == status, outcome.err
        if not status and "TRAITS" in Path("model.par").read_text().split():
            assert_renumbered_file_agrees()
        return outcome

    return run_case


def test_every_case_has_a_test():
    assert all(f'"{folder.name}"' in Path(__file__).read_text() for folder in CASES.iterdir())


@pytest.mark.parametrize(
    ("name", "noted"),
    [
        ("cross-number", ""),
        ("no-fields-passed", ""),
        ("no-weights-keyword", ""),
        ("remove-all-missing", ""),
        ("renum-outputs-missing", ""),
        ("default-no-inbreeding", "--defaults old ignores it"),
        ("duplicate-pedigree-line", "line 41: 30 has other parents at line 30. An animal's first line is kept"),
    ],
)
def test_the_animal_model(case, name, noted):
    printed = case(name).err
    assert noted in printed
    assert noted or "Note" not in printed
    assert_allclose(animal_values(), blup(A_CODED), atol=1e-7)
    written = {path.suffix for path in Path("out").glob("renf90.*")}
    assert written == {".par", ".dat", ".tables", ".fields", ".inb"}


def test_old_defaults_ignore_inbreeding(case):
    assert "ignores inbreeding" in case("default-no-inbreeding", "--defaults", "old").err
    assert_allclose(animal_values(), blup(UNINBRED), atol=1e-7)
    assert "Note" not in case("default-no-inbreeding", "--defaults", "current").err


@pytest.mark.parametrize("name", ["harmless-options", "sex-chr", "snp-option-in-renum", "plink-file-keyword"])
def test_single_step(case, name):
    write_plink("g")
    printed = case(name).err
    assert_allclose(animal_values(), blup(single_step(G_BLENDED)), atol=1e-7)
    if name == "harmless-options":
        noted = ("saveAinv", "saveGInverseOrig", "maxsnp", "samples_se_covar_function", "num_threads_pregs")
        assert all(option in printed for option in noted)


def test_shuffled_genotypes_stop_the_run(case):
    assert "correlate at only -0.18" in case("cor-g-a22-includes-diagonal", status=2).err


def test_a_binary_matrix_is_explained(case):
    assert "OPTION saveAscii" in case("binary-gi", status=2).err


def test_a_file_for_aireml_says_that_it_needs_fit(case):
    assert "just the starting values. Add --fit" in case("aireml-file-runs-as-blup").err
    assert "starting values" not in case("aireml-file-runs-as-blup", "--fit").err


def test_the_solver_in_lower_case(case):
    case("lowercase-solv-method")
    assert_allclose(solutions()[2:, 3], blup(UNINBRED), atol=1e-7)


def test_no_rounds_give_the_likelihood_and_errors_at_the_given_variances(case):
    case("maxrounds-0")
    fit = mme.load("out")
    parts = [Z @ UNINBRED @ Z.T, np.eye(len(Y))]
    v = parts[0] + 2 * parts[1]
    p = projection(X, v)
    working = np.column_stack([part @ p @ Y for part in parts])
    logdets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(X.T @ np.linalg.solve(v, X))[1]
    assert theta(fit).tolist() == [1, 2]
    assert_allclose(column(fit.varcorr(), "se") ** 2, np.diag(2 * np.linalg.inv(working.T @ p @ working)))
    deviance = float(Path("out/blupf90.log").read_text().split("-2logL =")[1].split()[0])
    assert deviance == pytest.approx(70 * np.log(2 * np.pi) + logdets + Y @ p @ Y)


def test_accuracies(case):
    case("store-accuracy-no-file")
    pev = np.diag(UNINBRED - UNINBRED @ Z.T @ projection(X, Z @ UNINBRED @ Z.T + 2 * np.eye(len(Y))) @ Z @ UNINBRED)
    expected = np.column_stack([np.ones(40), np.full(40, 2), ANIMALS, blup(UNINBRED), (1 - pev).clip(0)])
    assert Path("out/acc_bf90").read_text().startswith("trait/effect level  solution acc\n")
    assert_allclose(solutions(name="acc_bf90"), expected, atol=1e-7)


def test_a_file_after_diagonal(case):
    case("file-after-diagonal")
    assert_allclose(animal_values(), blup(A_CODED, 2 * np.eye(len(Y)) + 0.5 * Z @ Z.T), atol=1e-7)


def test_a_fixed_regression(case):
    assert "nested in the class" in case("fixed-regression").err
    assert_allclose(animal_values(), blup(A_CODED, x=X * RECORDS[:, 3:4]), atol=1e-7)


def test_residual_covariates_count_the_columns_of_the_renumbered_data(case):
    case("hetres-in-renum")
    fit = mme.load("out")
    x = np.column_stack([np.ones(len(Y)), RECORDS[:, 3]])
    variances = np.exp(x @ column(fit.table("residual-model")))
    p = projection(X, theta(fit)[0] * Z @ A_CODED @ Z.T + np.diag(variances))
    assert_allclose(((p @ Y) ** 2 - np.diag(p)) * variances @ x, 0, atol=1e-3)  # the score of REML


def test_unknown_dams_are_noted(case):
    assert "8 records with an unknown dam kept, with no maternal effect" in case("mat-unknown-dam").err
    pedigree = np.loadtxt("ped.txt", int)
    codes = np.loadtxt("out/renadd02.ped", int)
    k = np.linalg.inv(henderson(1000 / codes[np.argsort(codes[:, 9]), 3], pedigree))
    z = np.hstack([Z, Z @ dummies(pedigree[:, 2], ANIMALS)])
    expected = blup(np.kron([[1, 0.1], [0.1, 0.5]], k), z=z)
    assert_allclose(np.append(animal_values(2), animal_values(3)), expected, atol=1e-7)


@pytest.mark.parametrize(("name", "groups"), [("upg-in-ped", "1 2"), ("upg-text-labels-ignored", "MF1 MF2")])
def test_groups_in_the_pedigree(case, name, groups):
    case(name)
    last = [line.split()[3] for line in Path("out/solutions.orig").read_text().splitlines()[-2:]]
    assert last == [f"group_{group}" for group in groups.split()]
    assert np.ptp(animal_values() - blup(A_CODED)) < 1e-7  # all the animals are half from each group


def two_traits(g0, z, r):
    """Return û by effect and trait, for observations by trait."""
    y = np.append(Y, RECORDS[:, 6])
    return blup(np.kron(g0, A_CODED), r, np.kron(np.eye(2), X), z, y).reshape(-1, 40)


def test_a_weight_for_each_trait(case):
    case("weights-per-trait")
    deviations = np.append(RECORDS[:, 4], RECORDS[:, 5]) ** -0.5
    r = np.kron([[2, 0.5], [0.5, 2]], np.eye(len(Y))) * np.outer(deviations, deviations)
    g0, x, z = [[1, 0.2], [0.2, 1]], np.kron(np.eye(2), X), np.kron(np.eye(2), Z)
    expected = two_traits(g0, z, r)
    assert_allclose([animal_values(trait=1), animal_values(trait=2)], expected, atol=1e-7)
    loaded = mme.load("out")
    assert_allclose(
        loaded.vcov(), np.linalg.inv(x.T @ np.linalg.solve(z @ np.kron(g0, A_CODED) @ z.T + r, x)), atol=1e-9
    )


def test_a_trait_without_a_direct_variance(case):
    case("renum-zero-direct-variance")
    g0 = [[0, 0, 0, 0], [0, 1, 0.01, -0.1], [0, 0.01, 0.5, 0.01], [0, -0.1, 0.01, 0.5]]
    z = np.hstack([np.kron(np.eye(2), Z), np.kron(np.eye(2), Z @ dummies(PEDIGREE[:, 2], ANIMALS))])
    expected = two_traits(g0, z, np.kron([[2, 0.5], [0.5, 2]], np.eye(len(Y))))
    assert_allclose([animal_values(effect, trait) for effect in (2, 3) for trait in (1, 2)], expected, atol=1e-7)
    assert " 0 4 40 cross\n 5 5 40 cross\n" in Path("out/renf90.par").read_text()
