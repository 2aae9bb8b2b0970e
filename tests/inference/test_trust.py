"""Approximate reliabilities at their edges, solves that do not converge, and likelihood ratios that do not hold."""

import numpy as np
import polars as pl
import pytest

import mme
from mme.equations.iterative import solver as iterative
from mme.relationship.genomic import single_step
from tests.helpers import ANIMAL, DATA, VARIANCES, column, deficient_design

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


QUESTIONS = {
    "blup": lambda model, fit: model.blup(VARIANCES, solver="pcg"),
    "blup_many": lambda model, fit: model.blup_many(["y1", "y2"], VARIANCES, solver="pcg"),
    "minque_system": lambda model, fit: model.minque_system(VARIANCES, solver="pcg"),
    "contrast": lambda model, fit: fit.contrast("age"),
    "means": lambda model, fit: fit.means("lact"),
    "wald": lambda model, fit: fit.wald(),
    "vcov": lambda model, fit: fit.vcov(),
    "ginverse": lambda model, fit: fit.ginverse().prediction_error([7]),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_caller_reports_an_unconverged_solve(herd, monkeypatch, question):
    model = mme.Model(ANIMAL, herd.records, pedigree=herd.pedigree)
    fit = model.blup(VARIANCES, solver="pcg")
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 2)
    with pytest.warns(mme.MMEWarning, match="Conjugate gradients did not converge"):
        QUESTIONS[question](model, fit)


def test_results_are_marked_where_a_solve_did_not_converge(herd, monkeypatch):
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 3)
    model = mme.Model("y1 ~ C(lact) + (1|hys) + (1|id)", herd.records)
    assert not model.minque_system([1, 1, 1], solver="pcg", quiet=True).converged
    with pytest.warns(mme.MMEWarning, match="Conjugate gradients did not converge"):
        table = model.compare(solver="pcg")
    assert table.filter(method="minque1")["reason"].to_list() == [iterative.UNCONVERGED] * 3
    assert table.filter(method="anova")["reason"].is_null().all()


@pytest.mark.parametrize("reverse", [False, True])
def test_other_relationships_are_no_special_case(genotyped, reverse):
    records, pedigree = genotyped.records, genotyped.pedigree
    small = mme.fit("y1 ~ 1 + (1|ped(id))", records.reverse() if reverse else records, pedigree=pedigree, quiet=True)

    def against(term, **options):
        large = mme.fit(f"y1 ~ 1 + (1|{term}) + (1|hys)", records, **options, quiet=True)
        return mme.likelihood_ratio(small, large)

    assert against("ped(id)", pedigree=pedigree.reverse()).df == 1
    with pytest.raises(mme.ModelError, match="special case"):
        against("single_step(id)", pedigree=pedigree, genotypes=genotyped.genotypes)
    with pytest.raises(mme.ModelError, match="special case"):
        against("ped(id)", pedigree=pedigree.with_columns(dam=0))


def test_nesting_goes_by_the_model_and_not_by_names():
    records = deficient_design(0)[0].with_columns(copy=pl.col("g") + 10)

    def fit(formula, table=records, **options):
        return mme.fit(formula, table, method="ml", quiet=True, **options)

    assert mme.likelihood_ratio(fit("y ~ (1|g)"), fit("y ~ (1|copy) + (1|a)")).df == 1
    for small, large in (
        (fit("y ~ (1|g)", records.with_columns(g="c")), fit("y ~ (1|g) + (1|a)")),
        (fit("y ~ x", records.with_columns(x="c")), fit("y ~ x + (1|g)")),
        (fit("y ~ (1|g)", restrict="g = 0.1"), fit("y ~ (1|g) + (1|a)", restrict="g = 2")),
    ):
        with pytest.raises(mme.ModelError, match="special case"):
            mme.likelihood_ratio(small, large)
