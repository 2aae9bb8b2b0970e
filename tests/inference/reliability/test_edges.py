"""Approximate reliabilities at their edges: inbred animals, random groups, and variances near zero."""

import numpy as np
import polars as pl
import pytest

import mme
from mme.relationship.genomic import single_step
from tests.helpers import DATA, column

INBRED = DATA / "faults/reliability-inbred"


def reliabilities(model, variances):
    fits = (model.blup(variances, reliability=how, quiet=True) for how in ("exact", "approximate"))
    return [column(fit.ranef(), "reliability") for fit in fits]


def test_inbreeding_is_not_taken_for_information():
    model = mme.Model("y ~ (1|ped(id))", INBRED / "records.csv", pedigree=INBRED / "pedigree.csv")
    exact, approximate = reliabilities(model, [0.01, 0.99])
    assert exact.max() == pytest.approx(0.0399, abs=1e-4)
    assert approximate == pytest.approx(exact, abs=0.015)
    assert reliabilities(model, [1e-6, 1])[1].max() < 1e-5


@pytest.fixture(scope="module")
def genotyped():
    return mme.simulate(400, seed=1, markers=600, genotyped=200)


@pytest.mark.parametrize("term", ["ped(id)", "single_step(id)"])
def test_reliabilities_with_random_groups(genotyped, term):
    parents = [pl.col(name).cast(str).replace("0", group) for name, group in (("sire", "G1"), ("dam", "G2"))]
    options = {"pedigree": genotyped.pedigree.select("id", *parents), "groups": "G", "random_groups": True}
    options |= {"genotypes": genotyped.genotypes} if term != "ped(id)" else {}
    model = mme.Model(f"y1 ~ 1 + (1|{term})", genotyped.records, **options, quiet=True)
    exact, approximate = reliabilities(model, [30, 70])
    assert np.abs(exact - approximate).mean() < 0.03
    assert reliabilities(model, [1e-6, 70])[1].max() < 2e-3


@pytest.mark.parametrize("exact_up_to", [single_step._EXACT_DIAGONAL, 0])
def test_single_step_with_random_groups_of_cattle(reference, monkeypatch, exact_up_to):
    monkeypatch.setattr(single_step, "_EXACT_DIAGONAL", exact_up_to)
    folder = reference / "cattle"
    options = {"pedigree": folder / "pedigree-groups.csv", "genotypes": folder / "genotypes.csv", "groups": "G"}
    model = mme.Model("y1 ~ 1 + (1|single_step(id))", folder / "records.csv", **options, random_groups=True, quiet=True)
    ungenotyped = np.ones((structure := model._layout.terms[0].structure).size, bool)
    ungenotyped[structure.genotyped] = False
    exact, approximate = (values[ungenotyped] for values in reliabilities(model, [200, 300]))
    assert np.corrcoef(exact, approximate)[0, 1] > 0.98
    assert np.abs(exact - approximate).mean() < 0.02
