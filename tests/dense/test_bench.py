"""`mme.bench` on models with a family or a covariance structure."""

import numpy as np
import polars as pl
import pytest

import mme
from mme.dense import comparison
from tests.families.dense import litters


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    """Run each routine once, and leave out stochastic estimation, which is slow and has tests of its own."""
    run_sparse = comparison._run_sparse

    def without_probes(model, task, solver, *rest):
        if solver == "pcg" and task in ("reml", "laplace", "minque"):
            raise mme.ModelError("left out")
        return run_sparse(model, task, solver, *rest)

    monkeypatch.setattr(comparison, "_QUICK", 0)
    monkeypatch.setattr(comparison, "_run_sparse", without_probes)


def differences(table, routine):
    return dict(table.filter(routine=routine).select("task", "difference").rows())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sick ~ x + a + (1|g)", {"family": "probit"}),
        ("ease ~ x + a + (1|g)", {"family": "probit"}),
        ("events ~ x + a + (1|g)", {"family": "logit", "trials": "n", "variances": {"g": 0.4}}),
        ("count ~ x + offset(log(n)) + (1|g)", {"family": "poisson"}),
        (
            "weight + ease ~ x + a + (1|g)",
            {"family": {"ease": "probit"}, "variances": {"g": "3,0.6;0.6,0.4", "residual": "13,2;2,1.2"}},
        ),
    ],
)
def test_the_joint_mode_agrees_with_dense_newton(formula, options):
    table = mme.bench(formula, litters()[0], quiet=True, **options)
    assert table["task"].unique(maintain_order=True).to_list() == ["laplace", "blup"]
    assert differences(table, "direct")["blup"] < 1e-6
    assert differences(table, "pcg")["blup"] < 1e-3


def field_trial():
    rng = np.random.default_rng(0)
    site, row, col = np.indices((3, 8, 6)).reshape(3, -1)
    variety = np.concatenate([rng.permutation(48) % 16 for _ in range(3)])
    trend = rng.normal(size=(3, 8, 6)).cumsum(axis=1).cumsum(axis=2).ravel() / 4
    y = trend + rng.normal(0, 2, 16)[variety] + rng.normal(size=(16, 3))[variety, site] + rng.normal(size=len(site))
    return pl.DataFrame({"site": np.array(["a", "b", "c"])[site], "row": row, "col": col, "variety": variety, "y": y})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ site + fa(site|variety, 1)", {}),
        ("y ~ site + (1|variety)", {"residual": "ar1(row):ar1(col)", "residual_by": "site"}),
    ],
)
def test_a_structure_agrees_with_its_dense_covariance(formula, options):
    table = mme.bench(formula, field_trial(), quiet=True, **options)
    direct = differences(table, "direct")
    assert list(direct) == ["reml", "loglik", "blup"]
    assert direct["loglik"] < 1e-9 and direct["blup"] < 1e-7
    assert table.filter(task="reml", routine="direct")["seconds"].item() > 0


@pytest.mark.parametrize("formula", ["y ~ site + diag(site|variety)", "y ~ site + cs(site|variety)"])
def test_diagonal_and_compound_symmetric_matrices_agree_with_the_dense_routines(formula):
    table = mme.bench(formula, field_trial(), quiet=True)
    assert table.filter(routine="direct")["difference"].count() >= 2
    assert table.filter(routine="direct")["difference"].max() < 1e-4
