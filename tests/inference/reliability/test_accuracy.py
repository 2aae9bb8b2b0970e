"""Approximate reliabilities against exact ones, and the run's own measure of the difference."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import mme
from mme.inference import reliability
from mme.inference.reliability.local import local_errors
from mme.inference.reliability.neighbourhood import neighbourhoods
from mme.relationship.genomic import single_step
from tests.helpers import column


@cache
def population(kind, animals):
    return mme.simulate(animals, kind=kind)


def both(model, variances, **options):
    exact = model.blup(variances, reliability="exact", quiet=True, **options)
    return exact, model.blup(variances, solver="pcg", quiet=True, **options)


def assert_close(exact, rough, by=("term", "trait", "effect")):
    for name, rows in exact.with_columns(rough=rough["reliability"]).group_by(by):
        right, approximate = column(rows, "reliability"), column(rows, "rough")
        assert np.abs(approximate - right).mean() <= 0.015, name
        if "(" in name[0]:  # a genetic term
            assert np.corrcoef(approximate, right)[0, 1] >= 0.98, name


def without_groups(pedigree):
    return pedigree.with_columns(pl.col("sire", "dam").cast(str).str.replace(r"G\d+", "0"))


def test_closed_line_with_litters_and_seldom_recorded_traits():
    pigs = population("pig", 12_000)
    variances = {name: matrix[np.ix_([0, 2], [0, 2])] for name, matrix in pigs.variances.items()}
    model = mme.Model("gain + feed ~ C(batch) + (1|ped(id)) + (1|litter)", pigs.records, **pigs.options, quiet=True)
    exact, rough = both(model, variances)
    assert_close(exact.ranef(), rough.ranef())
    assert_close(exact.index("gain + 300*feed"), rough.index("gain + 300*feed"), by=["term"])


@pytest.mark.parametrize("groups", ["none", "fixed", "random"])
def test_maternal_effects(groups):
    beef = population("beef", 3000)
    pedigree = without_groups(beef.pedigree)
    options = {}
    if groups != "none":  # one for each decade, since so few animals say little of 180
        parents = (pl.col(name).replace("0", None) for name in ("sire", "dam"))
        pedigree = pedigree.with_columns(parent.fill_null(pl.format("G{}", pl.col("year") // 10)) for parent in parents)
        options = {"groups": "G", "random_groups": groups == "random"}
    formula = "weaning ~ C(cg) + age + (1|ped(id, dam)) + (1|dam)"
    model = mme.Model(formula, beef.records, pedigree=pedigree, **options, quiet=True)
    exact, rough = both(model, {"ped(id,dam)": [[121, -22], [-22, 64]], "dam": 64, "residual": 289})
    assert_close(exact.ranef(), rough.ranef())


def test_random_regressions_and_their_curve():
    dairy = population("dairy", 1500)
    formula = "milk ~ C(htd) + (legendre(dim, 2, 5, 305)|ped(id)) + (legendre(dim, 2, 5, 305)|id)"
    variances = {name: matrix[:3, :3] for name, matrix in dairy.variances.items()} | {"residual": 4.8}
    model = mme.Model(formula, dairy.records, pedigree=without_groups(dairy.pedigree), quiet=True)
    exact, rough = both(model, variances)
    assert_close(exact.ranef(), rough.ranef())
    assert_close(*(fit.curve_values("dim=5,155,305") for fit in (exact, rough)), by=["term", "index"])


@pytest.fixture(scope="module")
def herd():
    return mme.simulate(2000, seed=1, markers=600, genotyped=500)


@pytest.mark.parametrize("term", ["ped(sire)", "ped(sire + 0.5*mgs)"])
def test_sire_models(herd, term):
    parents = herd.pedigree.select("id", "sire", "dam").cast(pl.Int64)
    parents = parents.join(parents.select(dam="id", mgs="sire"), on="dam")
    records = herd.records.drop("sire", "dam", strict=False).join(parents, on="id")
    records = records.filter(pl.col("sire") > 0, pl.col("mgs") > 0)
    model = mme.Model(f"y1 ~ C(hys) + (1|{term})", records, pedigree=herd.pedigree, quiet=True)
    assert_close(*(fit.ranef() for fit in both(model, [7.5, 92.5])))


def test_contemporary_groups_that_are_random(herd):
    model = mme.Model("y1 ~ (1|hys) + (1|ped(id))", herd.records, pedigree=herd.pedigree, quiet=True)
    assert_close(*(fit.ranef() for fit in both(model, [20, 30, 70])))


@pytest.mark.parametrize("exact_diagonal_up_to", [single_step._WORTH_EXACT, 0])
def test_genotyped_and_ungenotyped_animals(herd, monkeypatch, exact_diagonal_up_to):
    monkeypatch.setattr(single_step, "_WORTH_EXACT", exact_diagonal_up_to)
    options = {"pedigree": herd.pedigree, "genotypes": herd.genotypes}
    model = mme.Model("y1 ~ C(hys) + (1|single_step(id))", herd.records, **options, quiet=True)
    exact, rough = (fit.ranef() for fit in both(model, [30, 70]))
    genotyped = pl.col("level").cast(str).is_in(herd.genotypes.ids.cast(str).implode())
    assert_close(exact.with_columns(genotyped=genotyped), rough, by=["term", "genotyped"])


def test_the_local_rule_is_exact_where_all_loops_are_within_families():
    rows = [(1, 0, 0), (2, 0, 0), (3, 0, 0), (4, 1, 2), (5, 1, 2), (6, 3, 2), (7, 0, 0), (8, 7, 5), (9, 7, 5)]
    pedigree = pl.DataFrame(rows, ["id", "sire", "dam"], orient="row")
    records = pedigree.filter(pl.col("dam") > 0).with_columns(y=pl.col("id") ** 0.5)
    model = mme.Model("y ~ 0 + (1|ped(id, dam)) + (1|dam)", records, pedigree=pedigree, quiet=True)
    fit = model.blup({"ped(id,dam)": [[4, -1], [-1, 2]], "dam": 1.5, "residual": 3}, quiet=True)
    equations = fit._model.equations
    (neighbourhood,) = neighbourhoods(equations.design)
    pev = [np.einsum("laa->la", blocks).ravel() for blocks in local_errors(equations, neighbourhood).values()]
    assert np.concatenate(pev) == pytest.approx(column(fit.ranef(), "pev"), rel=1e-4)


def test_a_run_measures_its_error_and_tells_of_a_poor_one(herd, monkeypatch):
    model = mme.Model("y1 ~ C(hys) + (1|ped(id))", herd.records, pedigree=herd.pedigree, quiet=True)
    exact, rough = both(model, [30, 70])
    (measured,) = rough.info["reliability_error"]
    assert measured["animals"] >= 10 and measured["rms"] < 0.015

    right = reliability.approximate_errors
    monkeypatch.setattr(reliability, "approximate_errors", lambda *given: [right(*given)[0] - 0.1 * 30])
    spoilt = model.blup([30, 70], solver="pcg", quiet=True)
    error = (column(spoilt.ranef(), "reliability") - column(exact.ranef(), "reliability")).mean()
    assert spoilt.info["reliability_error"][0]["mean"] == pytest.approx(error, abs=0.015)
    assert "--reliability exact" in " ".join(spoilt.info["warnings"])


@pytest.mark.parametrize("term", ["geno(id)", "cov(id, K)"])
def test_a_level_without_variance_leaves_the_others_their_reliabilities(term):
    generator, ids = np.random.default_rng(0), np.arange(1, 301)
    dosages = generator.binomial(2, 0.4, (300, 500)).astype(float)
    dosages[3] = np.nan  # no calls, and so a row of zeros in G
    matrix = np.eye(300) + 0.1
    matrix[3] = matrix[:, 3] = 0
    table = pl.DataFrame(matrix, ids.astype(str).tolist()).insert_column(0, pl.Series("id", ids))
    options = {"genotypes": (ids, dosages), "qc": False} if term == "geno(id)" else {"matrix": {"K": table}}
    model = mme.Model(f"y ~ 1 + (1|{term})", {"id": ids, "y": generator.normal(size=300)}, **options, quiet=True)
    exact, rough = (
        np.delete(column(model.blup([1, 1], reliability=method, quiet=True).ranef(), "reliability"), 3)
        for method in ("exact", "approximate")
    )
    assert np.abs(rough - exact).mean() <= 0.015
