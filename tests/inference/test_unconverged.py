"""Every question that takes a solve says so if that did not converge."""

import pytest

import mme
from mme.equations.iterative import solver as iterative
from tests.helpers import ANIMAL, VARIANCES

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
