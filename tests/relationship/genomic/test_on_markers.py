"""Single step on the markers against a dense H, and against the same model by G's inverse."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.inference.reliability import approximate
from mme.model.sources import genomic_forms
from mme.relationship.genomic import component_errors, on_markers
from mme.relationship.genomic.blending import Blend
from mme.relationship.genomic.marker_model import MarkerModel
from mme.results import checkpoint
from tests.helpers import calls, column, copies, dummies, notes, projection, relationship, theta
from tests.relationship.genomic.dense import UNCHECKED, blended, dosages, evaluated, genomic, single_step, textbook

FORMULA = "y1 ~ age + (1|hys) + (1|single_step(id))"
VARIANCES = [40, 30, 70]


def options_and_h(genes, markers=None, gaps=0.0):
    ids, values = dosages(genes, markers, gaps)
    a = relationship(genes.pedigree)
    h = single_step(a, ids - 1, blended(genomic(values), a[np.ix_(ids - 1, ids - 1)]))
    order = np.random.default_rng(0).permutation(len(ids))
    return {"pedigree": genes.pedigree, "genotypes": (ids[order], values[order]), **UNCHECKED}, h


@pytest.fixture
def nothing_dense(monkeypatch):
    """Fail if G is formed, or if marker effects take a solve of their own."""
    monkeypatch.delattr(Blend, "matrix")
    monkeypatch.delattr(MarkerModel, "_solve")


@pytest.mark.parametrize(("traits", "markers", "gaps"), [(1, None, 0), (2, None, 0.03), (2, 50, 0)])
def test_values_and_marker_effects(genes, traits, markers, gaps, request):
    options, h = options_and_h(genes, markers, gaps)
    by_inverse = evaluated(genes.records, "single_step(id)", traits, genomic="inverse", **options)
    request.getfixturevalue("nothing_dense")
    fit = evaluated(genes.records, "single_step(id)", traits, genomic="markers", reliability="none", **options)
    assert fit.info["solver"] == "pcg" and "solved on the markers" in str(fit)
    assert_allclose(
        column(fit.ranef("single_step(id)")), textbook(genes.records, genes.pedigree["id"], h, traits)[0], 0, 5e-4
    )
    assert fit.info["checks"]["right_hand_side"] < 1e-4 and fit.info["checks"]["g_inverse"] < 2e-2
    effects = column(by_inverse.markers())
    assert_allclose(column(fit.markers()), effects, 0, 1e-3 * effects.std())


def test_a_solve_for_marker_effects_that_breaks_down_is_refused(genes, monkeypatch):
    model = mme.Model(FORMULA, genes.records, genomic="markers", **options_and_h(genes)[0])
    markers = model._layout.terms[-1].structure.genotyped_part.on_markers
    monkeypatch.setattr(markers, "roughly_solved", lambda sums, information: sums * np.nan)
    with pytest.raises(mme.ModelError, match="did not converge"):
        markers.inverse_times(np.arange(markers.size, dtype=float)[:, None])


@pytest.mark.parametrize("term", ["(1|single_step(id, dam))", "(1 + lact|single_step(id))"])
def test_maternal_effects_and_random_regressions(genes, term, nothing_dense):
    options, h = options_and_h(genes)
    records = genes.records.join(genes.pedigree.select("id", "dam"), on="id").filter(pl.col("dam") > 0)
    g0 = np.array([[30.0, -4], [-4, 9]])
    model = mme.Model(f"y1 ~ age + {term}", records, genomic="markers", **options)
    fit = model.blup([*g0[np.tril_indices(2)], 70], reliability="none")
    direct = dummies(records["id"], genes.pedigree["id"])
    other = (
        dummies(records["dam"], genes.pedigree["id"]) if "dam" in term else direct * records["lact"].to_numpy()[:, None]
    )
    z = np.stack([direct, other], axis=2).reshape(len(records), -1)
    x, g = np.column_stack([np.ones(len(records)), records["age"]]), np.kron(h, g0)
    q = projection(x, z @ g @ z.T + 70 * np.eye(len(records)))
    assert_allclose(column(fit.ranef()), g @ z.T @ q @ records["y1"].to_numpy(), 0, 5e-4)


@pytest.mark.parametrize("method", ["reml", "iminque"])
def test_stochastic_estimates_are_the_exact_ones_but_for_their_noise(genes, method, request):
    options, _ = options_and_h(genes)
    exact = mme.fit(FORMULA, genes.records, genomic="inverse", **options)
    request.getfixturevalue("nothing_dense")
    noisy = mme.Model(FORMULA, genes.records, genomic="markers", **options).fit(method, probes=16, reliability="none")
    components = noisy.varcorr()
    assert noisy.info["traces"] == "stochastic"
    assert (abs(theta(noisy) - theta(exact)) < 4 * column(components, "mc_se")).all()
    assert_allclose(column(components, "se"), column(exact.varcorr(), "se"), 0.3)


def test_what_needs_a_factor_gets_the_inverse(genes):
    options, h = options_and_h(genes)
    fit = evaluated(genes.records, "single_step(id)", 1, genomic="markers", reliability="exact", **options)
    assert_allclose(
        column(fit.ranef("single_step(id)"), "pev"), textbook(genes.records, genes.pedigree["id"], h, 1)[1], 1e-6
    )
    assert "solved on the markers" not in str(fit)


def test_a_saved_or_pickled_fit_solves_on_the_markers_again(genes, tmp_path, request):
    options, _ = options_and_h(genes)
    expected = mme.blup(FORMULA, genes.records, VARIANCES, **options).contrast("age")
    request.getfixturevalue("nothing_dense")
    fit = mme.blup(FORMULA, genes.records, VARIANCES, genomic="markers", reliability="none", **options)
    for copy in copies(fit, tmp_path):
        for name in ("estimate", "se"):
            assert_allclose(column(copy.contrast("age"), name), column(expected, name), 1e-4)


def test_many_responses_are_solved_together(genes, nothing_dense):
    options, _ = options_and_h(genes)
    records = genes.records.with_columns(twice=2 * pl.col("y1"), less=-pl.col("y1"))
    model = mme.Model(FORMULA, records, genomic="markers", **options)
    fits = model.blup_many(variances=VARIANCES, responses=["y1", "twice", "less"], reliability="none")
    for fit, multiple in ((fits[1], 2), (fits[2], -1)):
        assert_allclose(column(fit.ranef()), multiple * column(fits[0].ranef()), 0, 2e-3)
        assert_allclose(column(fit.markers()), multiple * column(fits[0].markers()), 0, 2e-4)


def test_warm_starts_and_checkpoints_carry_the_marker_effects(genes, tmp_path, monkeypatch):
    options, _ = options_and_h(genes)
    options |= {"genomic": "markers", "reliability": "none", "tolerance": 1e-8}

    def solved(**more):
        return mme.blup(FORMULA, genes.records, VARIANCES, **options, **more)

    monkeypatch.setattr(checkpoint, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_LARGEST_SHARE", 1e9)
    with monkeypatch.context() as kept:
        kept.setattr("mme.api.evaluation.remove_solve", lambda out: None)
        cold = solved(out=tmp_path)
    for again in (solved(warm_start=cold), solved(out=tmp_path, resume=True)):
        assert again.info["solver_iterations"] < 0.75 * cold.info["solver_iterations"]
        assert_allclose(column(again.ranef()), column(cold.ranef()), 0, 1e-6)


def test_auto_takes_the_cheaper_form_and_says_why(genes, monkeypatch):
    options, _ = options_and_h(genes)
    options["reliability"] = "none"

    def form(**more):
        fit = mme.blup(FORMULA, genes.records, VARIANCES, **options | more)
        return "solved on the markers" in str(fit), notes(fit)

    assert not form(solver="pcg")[0]
    monkeypatch.setattr(genomic_forms, "_ALWAYS_INVERTED", 100)
    assert not form()[0]  # a factor still serves
    assert form(solver="pcg")[0]
    monkeypatch.setattr(genomic_forms, "MOST_INVERTED", 100)
    monkeypatch.setattr(genomic_forms, "DEFAULT_CORE", 50)
    is_on_markers, said = form()
    assert is_on_markers and "cheaper than inverting G" in said
    is_on_markers, said = form(blend=0)
    assert not is_on_markers and "by APY" in said and "neither a --blend nor a --ridge" in said


def test_fractional_dosages(genes):
    ids, values = dosages(genes)
    options = {"pedigree": genes.pedigree, "genotypes": (ids, 0.1 + 0.875 * values), "reliability": "none", **UNCHECKED}
    fits = [mme.blup(FORMULA, genes.records, VARIANCES, genomic=form, **options) for form in ("inverse", "markers")]
    assert_allclose(*(column(fit.ranef()) for fit in fits), 0, 5e-4)


@pytest.mark.parametrize("genomic", ["inverse", "markers"])
def test_tuning_that_leaves_g_indefinite_is_refused(genes, genomic):
    options, _ = options_and_h(genes, 60)
    with pytest.raises(mme.ModelError, match="--no-tuning"):
        mme.blup(FORMULA, genes.records, VARIANCES, genomic=genomic, frequencies=0.05, **options)


@pytest.mark.parametrize("through", ["the inverse", "components"])
def test_reliabilities(through, monkeypatch):
    herd = mme.simulate(3000, markers=2000, genotyped=800)
    options = {"pedigree": herd.pedigree, "genotypes": herd.genotypes, "genomic": "markers", "quiet": True}
    monkeypatch.setattr(approximate, "_MOST_SAMPLES", 64)  # nearer to what a large model gets
    if through == "components":
        monkeypatch.setattr(on_markers, "MOST_DENSE", 0)
        monkeypatch.setattr(component_errors, "COMPONENTS", 600)
    by_components = calls(monkeypatch, component_errors.ComponentErrors, "errors_given")
    model = mme.Model("y1 ~ C(hys) + (1|single_step(id))", herd.records, **options)
    rough, exact = (column(model.blup([30, 70], reliability=how).ranef(), "reliability") for how in ("auto", "exact"))
    assert bool(by_components) == (through == "components")
    is_genotyped = herd.pedigree["id"].is_in(herd.genotypes.ids.implode()).to_numpy()
    for animals in (is_genotyped, ~is_genotyped):
        assert np.corrcoef(exact[animals], rough[animals])[0, 1] >= 0.98
        assert np.abs(exact - rough)[animals].mean() <= 0.015
