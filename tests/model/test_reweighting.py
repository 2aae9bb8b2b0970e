"""Equations that are given other observations and weights, against those of a model that is built with them."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.model.sources.formulas import FormulaSource
from mme.options import ModelOptions

VARIANCES = {"y": np.array([3.0, 5.0]), "y + z": np.array([3.0, 1.0, 2.0, 5.0, -1.5, 4.0])}


@pytest.fixture(scope="module")
def herd():
    return mme.simulate(200, seed=4, lactations=3)


def records_of(herd, seed):
    """Return the same animals, ages and pattern of missing values, with observations and weights of this seed."""
    rng, size = np.random.default_rng(seed), len(herd.records)
    z = np.where(np.arange(size) % 4 == 0, np.nan, rng.normal(5, 2, size))
    return herd.records.select("id", "age").with_columns(
        y=rng.normal(10 * seed, 3, size),
        z=pl.Series(z, nan_to_null=True),
        w=rng.uniform(0.2, 5, size),
        v=rng.uniform(0.2, 5, size),
    )


def equations_of(herd, records, traits, weights, solver, relationship):
    genotypes = (np.arange(1, 201), np.random.default_rng(0).integers(3, size=(200, 60)))
    related = {"pedigree": herd.pedigree} if relationship == "ped" else {"genotypes": genotypes}
    options = ModelOptions(weights=weights, **related)
    _, design = FormulaSource.read(f"{traits} ~ age + (1|{relationship}(id))", records, options)
    return Solvers(Layout(design)).choose(SolverNeeds(solver, tolerance=1e-12))[0]


def assert_same_answers(equations, expected, theta):
    """Compare what does not depend on the basis of X. `set` alone must make the solver take up the weights."""
    equations.set(theta)
    expected.set(theta)
    (animals,) = expected.layout.slices
    breeding_values = equations.solution[animals]
    assert np.isfinite(breeding_values).all()
    assert_allclose(breeding_values, expected.solution[animals], atol=1e-7)
    assert_allclose(equations.projected, expected.projected, atol=1e-7)
    assert equations.sum_of_squares() == pytest.approx(expected.sum_of_squares())
    if equations.direct:
        assert equations.loglik() == pytest.approx(expected.loglik(), abs=1e-8)


@pytest.mark.parametrize(("solver", "relationship"), [("direct", "ped"), ("pcg", "ped"), ("direct", "geno")])
@pytest.mark.parametrize(
    ("traits", "before", "after"),
    [("y", None, "w"), ("y", "v", "w"), ("y", "v", None), ("y + z", None, "w"), ("y + z", "v", ["w", "v"])],
)
def test_reweighted_equations_are_those_of_a_model_with_the_weights(herd, solver, relationship, traits, before, after):
    first, second, theta = records_of(herd, 1), records_of(herd, 2), VARIANCES[traits]
    original = equations_of(herd, first, traits, before, solver, relationship)
    unshared = equations_of(herd, first, traits, before, solver, relationship)
    assert_same_answers(original, unshared, theta)

    built = equations_of(herd, second, traits, after, solver, relationship)
    reweighted = original.reweighted(built.design.y, None if after is None else second[after].to_numpy())
    assert reweighted.solver is original.solver
    assert_same_answers(reweighted, built, theta)
    assert not np.allclose(reweighted.solution, unshared.solution, atol=0.1)

    # Each takes the shared solver back, at the same variances and at new ones.
    assert_same_answers(original, unshared, theta)
    assert_same_answers(reweighted, built, 2 * theta)
    assert_same_answers(original, unshared, theta)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_equations_take_the_solver_back_from_a_copy_and_after_a_failure(herd, solver, monkeypatch):
    records, theta = records_of(herd, 1), VARIANCES["y"]
    original, unshared = (equations_of(herd, records, "y", None, solver, "ped") for _ in range(2))
    probe = records.select("z").fill_null(0).to_numpy()
    unshared.set(theta)
    expected = unshared.project(probe)[0]

    original.set(theta)
    original.with_responses(probe)[0].set(theta * [10, 1])
    original.set(theta)
    assert_allclose(original.project(probe)[0], expected, atol=1e-6)

    def update_and_fail(*arguments, update=original.solver.update):
        update(*arguments)
        raise mme.ModelError("The equations are singular.")

    with monkeypatch.context() as patched, pytest.raises(mme.ModelError):
        patched.setattr(original.solver, "update", update_and_fail)
        original.reweighted(original.design.y, records["w"].to_numpy()).set(theta)
    original.set(theta)
    assert_allclose(original.project(probe)[0], expected, atol=1e-6)
