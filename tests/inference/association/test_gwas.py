"""Marker tests against generalised least squares with a dense V."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mme
from mme.inference.association import table as association
from tests.helpers import column, dummies, relationship
from tests.inference.test_new_animals import grouped
from tests.relationship.genomic.dense import G0, R0, blended, centred, dosages, evaluated, genomic, single_step

COLUMNS = ["term", "trait", "marker", "chromosome", "position", "allele", "frequency", "estimate", "se", "p"]


def by_least_squares(records, levels, k, covariates, traits):
    """Fit each column of (levels, markers) covariates, in every trait at once, beside `age + (1|hys) + K`."""
    y = records.select(f"y{t + 1}" for t in range(traits)).to_numpy().ravel()
    seen, eye = ~np.isnan(y), np.eye(traits)
    animals = dummies(records["id"], levels)
    herds = dummies(records["hys"])
    v = np.kron(animals @ k @ animals.T, G0[:traits, :traits]) + np.kron(40 * herds @ herds.T, eye)
    v += np.kron(np.eye(len(records)), R0[:traits, :traits])
    whitener = np.linalg.inv(np.linalg.cholesky(v[np.ix_(seen, seen)]))
    estimates, errors = [], []
    for covariate in (animals @ covariates).T:
        x = whitener @ np.kron(np.column_stack([covariate, np.ones(len(records)), records["age"]]), eye)[seen]
        covariance = np.linalg.inv(x.T @ x)
        estimates.append((covariance @ x.T @ whitener @ y[seen])[:traits])
        errors.append(np.sqrt(np.diag(covariance))[:traits])
    return np.transpose(estimates).ravel(), np.transpose(errors).ravel()


def assert_tests_are(table, expected, tolerance=1e-6):
    estimates, errors = expected
    assert_allclose(column(table, "se"), errors, tolerance)
    assert_allclose(column(table) / errors, estimates / errors, atol=10 * tolerance)
    assert_allclose(column(table, "p"), 2 * norm.sf(abs(estimates / errors)), 100 * tolerance)


@pytest.mark.parametrize(("traits", "markers"), [(1, 150), (2, 150), (1, 50), (2, 48)])
def test_gblup_by_animals_or_by_markers(genes, traits, markers):
    ids, values = dosages(genes, markers, gaps=0.03)
    fit = evaluated(genes.records, "geno(id)", traits, genotypes=(ids, values), qc=False, gwas=True)
    records = genes.records.filter(pl.col("id").is_in(ids))
    assert fit.gwas().columns == COLUMNS and fit.info["gwas"]["method"] == "exact"
    assert_tests_are(fit.gwas(), by_least_squares(records, ids, genomic(values), centred(values)[0], traits))
    assert_allclose(column(fit.gwas(), "frequency"), np.tile(np.nanmean(values, axis=0) / 2, traits))


@pytest.mark.parametrize("traits", [1, 2])
def test_single_step_imputes_the_other_animals(genes, traits, tmp_path):
    (ids, values), a = dosages(genes, 150, gaps=0.02), relationship(genes.pedigree)
    a22 = a[np.ix_(ids - 1, ids - 1)]
    h = single_step(a, ids - 1, blended(genomic(values), a22))
    imputed = a[:, ids - 1] @ np.linalg.solve(a22, centred(values)[0])
    expected = by_least_squares(genes.records, genes.pedigree["id"], h, imputed, traits)
    order = np.random.default_rng(0).permutation(len(ids))
    options = {"pedigree": genes.pedigree, "genotypes": (ids[order], values[order]), "qc": False}
    evaluated(genes.records, "single_step(id)", traits, **options, out=tmp_path)
    assert_tests_are(mme.load(tmp_path).gwas(), expected)
    # So few markers take a solve each, on pcg too.
    on_pcg = evaluated(genes.records, "single_step(id)", traits, **options, solver="pcg", reliability="none", gwas=True)
    assert on_pcg.info["gwas"]["method"] == "exact"
    assert_tests_are(on_pcg.gwas(), expected, 1e-4)


@pytest.mark.parametrize(("form", "solver", "tolerance"), [("inverse", "direct", 1e-6), ("markers", "pcg", 1e-4)])
def test_g_that_is_blended_before_it_is_tuned(genes, form, solver, tolerance):
    ids, values = dosages(genes, 60)
    a = relationship(genes.pedigree)
    a22 = a[np.ix_(ids - 1, ids - 1)]
    blended_then_tuned = blended(0.6 * genomic(values) + 0.4 * a22, a22, blend=0)
    tuned_then_blended = blended(genomic(values), a22, blend=0.4)
    imputed = a[:, ids - 1] @ np.linalg.solve(a22, centred(values)[0])
    expected, of_other_order = (
        by_least_squares(genes.records, genes.pedigree["id"], single_step(a, ids - 1, g), imputed, 1)
        for g in (blended_then_tuned, tuned_then_blended)
    )
    assert abs(expected[1] / of_other_order[1] - 1).max() > 5 * tolerance

    options = {"pedigree": genes.pedigree, "genotypes": (ids, values), "qc": False, "reliability": "none"}
    options |= {"blend": 0.4, "blend_first": True, "genomic": form, "solver": solver}
    fit = evaluated(genes.records, "single_step(id)", 1, **options, gwas=True)
    assert_tests_are(fit.gwas(), expected, tolerance)


@pytest.mark.parametrize("traits", [1, 2])
def test_sampled_tests_are_marked_and_near_the_exact_ones(genes, traits, monkeypatch, tmp_path):
    monkeypatch.setattr(association, "samples_for", lambda equations: 128)
    options = {"pedigree": genes.pedigree, "genotypes": dosages(genes), "qc": False, "reliability": "none"}
    exact = evaluated(genes.records, "single_step(id)", traits, **options, gwas=True).gwas()
    with pytest.warns(mme.MMEWarning, match="tests are approximate"):
        evaluated(genes.records, "single_step(id)", traits, **options, solver="pcg", gwas=True, out=tmp_path)
    fit = mme.load(tmp_path)
    table, entry = fit.gwas(), fit.info["gwas"]
    errors = column(table, "se") / column(exact, "se") - 1
    is_approximate = table["approximate"].to_numpy()
    assert abs(errors[~is_approximate]).max() < 1e-4 and not is_approximate[column(exact, "p").argmin()]
    assert abs(errors.mean()) < 0.02
    assert errors[is_approximate].std() == pytest.approx(entry["se_error"], rel=0.4) and entry["se_error"] < 0.07
    assert entry["method"] == "approximate" and "approximate tests" in fit.summary()
    assert "tests are approximate" in fit.report() and "y1 (approximate)" in fit.report()


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_no_inflation_where_no_marker_stands_out(genes, solver, monkeypatch):
    monkeypatch.setattr(association, "samples_for", lambda equations: 64)
    ids, values = dosages(genes)
    rng = np.random.default_rng(1)
    responses = np.linalg.cholesky(genomic(values) + np.eye(len(ids))) @ rng.standard_normal((len(ids), 60))
    model = mme.Model("y ~ 1 + (1|geno(id))", {"id": ids, "y": responses[:, 0]}, genotypes=(ids, values), qc=False)
    fits = model.blup_many(responses, [1.0, 1.0], gwas=True, solver=solver, reliability="none", quiet=True)
    assert np.mean([fit.info["gwas"]["inflation"][0] for fit in fits]) == pytest.approx(1, abs=0.05)
    assert np.mean([(column(fit.gwas(), "p") < 0.05).mean() for fit in fits]) == pytest.approx(0.05, abs=0.007)


FORMS = {
    "markers": {"genomic": "markers", "solver": "pcg"},
    "apy": {"genomic": "apy", "core": 40},
    "options of G": {"frequencies": 0.5, "ridge": 0.05, "tuning": False, "marker_weights": np.arange(40.0)},
    "fixed groups": {"groups": "G"},
    "random groups": {"groups": "G", "random_groups": True},
    "altered groups": {"groups": "G", "group_model": "altered", "j_factor": True},
    "metafounders": {"groups": "G", "metafounders": "estimate"},
}


@pytest.mark.parametrize(
    ("term", "form"),
    [*(("single_step(id)", form) for form in FORMS), *(("geno(id)", form) for form in list(FORMS)[:3])],
)
def test_in_every_form_a_test_is_that_of_a_covariate_added_to_the_model(genes, term, form):
    ids, values = dosages(genes, 60, gaps=0.03)
    values = values[:, :40]
    pedigree = genes.pedigree.select("id", "sire", "dam")
    options = FORMS[form] | {"genotypes": (ids, values), "qc": False, "reliability": "none", "quiet": True}
    options["pedigree"] = grouped(pedigree)[0] if "groups" in options else pedigree
    variances = {term: 30.0, "residual": 70.0}
    fit = mme.blup(f"y1 ~ age + (1|{term})", genes.records, variances, gwas=True, **options)

    mean = np.nanmean(values[:, 0])
    covariate = np.nan_to_num(values[:, 0], nan=mean) - (1 if form in ("options of G", "metafounders") else mean)
    if term == "single_step(id)":
        additive = fit._model.design.terms[0].structure.pedigree
        a = additive.times(np.eye(additive.size))[-300:, -300:]
        covariate = a[:, ids - 1] @ np.linalg.solve(a[np.ix_(ids - 1, ids - 1)], covariate)
    animals = pl.DataFrame({"id": ids if term == "geno(id)" else np.arange(1, 301), "marker": covariate})
    added = mme.blup(f"y1 ~ age + marker + (1|{term})", genes.records.join(animals, "id"), variances, **options)
    assert_allclose(
        fit.gwas().select("estimate", "se").row(0), added.contrast("marker").select("estimate", "se").row(0), 1e-3
    )


def test_a_marker_that_is_already_in_the_model_gets_no_test(genes):
    ids, values = dosages(genes, 50)
    records = genes.records.join(pl.DataFrame({"id": ids, "known": values[:, 7]}), "id")
    fit = mme.blup("y1 ~ known + (1|geno(id))", records, [30.0, 70.0], genotypes=(ids, values), qc=False, gwas=True)
    assert fit.gwas()["p"].is_null().arg_true().to_list() == [7]


def test_each_effect_of_a_trait_is_named(genes):
    variances = {"geno(id)": [[30.0, 0], [0, 0.01]], "residual": 70.0}
    fit = mme.blup("y1 ~ age + (1 + age|geno(id))", genes.records, variances, genotypes=dosages(genes, 50), quiet=True)
    assert fit.gwas().columns == [*COLUMNS, "effect"]
    assert fit.gwas()["effect"].unique(maintain_order=True).to_list() == ["Intercept", "age"]


def test_a_model_without_markers_is_refused(genes):
    with pytest.raises(mme.InputError, match="has none"):
        mme.fit("y1 ~ age + (1|hys)", genes.records, gwas=True)


def test_mice(reference, run, tmp_path, monkeypatch):
    monkeypatch.chdir(reference / "models")
    cases = [case for case in json.loads((reference / "models/answers.json").read_text()) if case["topic"] == "gwas"]
    assert cases
    for case in cases:
        outcome = run(*case["args"], "--out", tmp_path, "--report")
        assert outcome.status == 0 and case["top_marker"] in outcome.out
        assert "manhattan: " in (tmp_path / "report.html").read_text()
        fit = mme.load(tmp_path)
        table = fit.gwas()
        assert table["p"].count() == case["markers_tested"] and not table["position"].has_nulls()
        assert (table["p"] < 0.001).sum() == case["markers_under_p_0_001"]
        assert fit.info["gwas"]["inflation"] == pytest.approx([case["lambda_gc"]], 1e-4)
        for marker, expected in case["markers"].items():
            row = table.filter(marker=marker).row(0, named=True)
            assert (row["chromosome"], row["allele"]) == (str(expected["chromosome"]), expected["allele"])
            assert_allclose(
                [row["frequency"], row["estimate"], row["se"], np.log(row["p"])],
                [expected["frequency"], expected["effect"], expected["se"], np.log(expected["p"])],
                case["tolerance"]["markers"],
            )
