"""Weights, given frequencies, a ridge, the order of blending and a named core, against dense matrices."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.io.genotypes.bed import write_bed
from tests.helpers import column, copies, notes, relationship
from tests.relationship.genomic.dense import (
    UNCHECKED,
    blended,
    dosages,
    evaluated,
    single_step,
    textbook,
    through_core,
)


def weighted_g(values, weights=1.0, frequencies=None):
    means = np.nanmean(values, axis=0)
    p = means / 2 if frequencies is None else np.broadcast_to(frequencies, means.shape)
    m = np.where(np.isnan(values), means, values) - 2 * p
    return m * weights / np.mean(weights) @ m.T / (2 * p @ (1 - p))


def dense_h(genes, ids, g, ridge=0.0, blend=0.05, blend_first=False, tuning=True):
    a = relationship(genes.pedigree)
    a22, ridged = a[np.ix_(ids - 1, ids - 1)], ridge * np.eye(len(ids))
    if blend_first:
        return single_step(a, ids - 1, blended(blended(g, a22, blend, False) + ridged, a22, 0, tuning))
    return single_step(a, ids - 1, blended(g, a22, blend, tuning) + ridged)


def given(values, case):
    """Return the options of a case, and its G."""
    rng = np.random.default_rng(1)
    weights = rng.exponential(size=values.shape[1]) * (rng.random(values.shape[1]) > 0.1)
    shifted = np.nanmean(values, axis=0) / 2 * rng.uniform(0.9, 1, values.shape[1])
    frequencies = {"halves": 0.5, "all": shifted}.get(case)
    if case in ("weights", "all"):
        return {"frequencies": frequencies, "marker_weights": weights}, weighted_g(values, weights, frequencies)
    return {"frequencies": frequencies}, weighted_g(values, 1.0, frequencies)


@pytest.mark.parametrize(("markers", "solver"), [(None, "direct"), (50, "direct"), (50, "pcg")])
@pytest.mark.parametrize(("case", "ridge", "gaps"), [("weights", 0, 0), ("halves", 0, 0), ("all", 0.1, 0.03)])
def test_gblup(genes, markers, solver, case, ridge, gaps, tmp_path):
    ids, values = dosages(genes, markers, gaps)
    options, g = given(values, case)
    options |= {"genotypes": (ids, values), "ridge": ridge, "solver": solver, **UNCHECKED}
    options["reliability"] = "exact" if solver == "direct" else "none"
    fit = evaluated(genes.records, "geno(id)", 1, **options)
    u, pev, _ = textbook(genes.records.filter(pl.col("id").is_in(ids)), ids, g + ridge * np.eye(len(ids)), 1)
    assert_allclose(column(fit.ranef("geno(id)")), u, atol=1e-4)
    if solver == "direct":
        assert_allclose(column(fit.ranef("geno(id)"), "pev"), pev, 1e-6)
    for copy in copies(fit, tmp_path):
        structure = copy._content.source.genomics.root()
        assert_allclose(structure.times(np.eye(len(ids))), g + ridge * np.eye(len(ids)), atol=1e-8)
        if not ridge:
            assert_allclose(column(copy.predict_genotypes((ids, values))), u, atol=1e-3)


@pytest.mark.parametrize("genomic", ["inverse", "markers"])
@pytest.mark.parametrize(
    ("case", "recipe"),
    [
        ("weights", {"blend_first": True}),
        ("halves", {}),
        ("halves", {"tuning": False, "blend": 0.3}),
        ("all", {"ridge": 0.02}),
        ("none", {"ridge": 0.05, "blend": 0}),
        ("none", {"ridge": 0.05, "blend_first": True}),
    ],
)
def test_single_step(genes, genomic, case, recipe):
    ids, values = dosages(genes, gaps=0.02 * (case == "all"))
    options, g = given(values, case)
    options |= {"genotypes": (ids, values), "pedigree": genes.pedigree, "genomic": genomic, **recipe, **UNCHECKED}
    fit = evaluated(genes.records, "single_step(id)", 1, reliability="none", **options)
    h = dense_h(genes, ids, g, **recipe)
    assert_allclose(
        column(fit.ranef("single_step(id)")), textbook(genes.records, genes.pedigree["id"], h, 1)[0], 0, 1e-3
    )
    structure = mme.Model("y1 ~ (1|single_step(id))", genes.records, **options)._layout.terms[0].structure
    root = structure.root_times(np.eye(structure.draws))
    assert_allclose(root @ root.T, h, atol=1e-6)
    assert_allclose(structure.times(np.eye(300)), h, atol=1e-7)
    assert_allclose(structure.inverse_times(h[:, ::100]), np.eye(300)[:, ::100], atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize("term", ["geno(id)", "single_step(id)"])
def test_a_named_core(genes, term, solver, tmp_path):
    ids, values = dosages(genes)
    core = np.arange(5, 121, 3)
    (tmp_path / "core.txt").write_text("".join(f"{animal}\n" for animal in [*ids[core][::-1], 9999]))
    options = {"genotypes": (ids, values), "core": tmp_path / "core.txt", "solver": solver, **UNCHECKED}
    options["reliability"] = "none"
    g, a = weighted_g(values), relationship(genes.pedigree)
    if term == "geno(id)":
        expected = textbook(genes.records.filter(pl.col("id").is_in(ids)), ids, through_core(g, core), 1)
    else:
        options["pedigree"] = genes.pedigree
        h = single_step(a, ids - 1, through_core(blended(g, a[np.ix_(ids - 1, ids - 1)]), core))
        expected = textbook(genes.records, genes.pedigree["id"], h, 1)
    fit = evaluated(genes.records, term, 1, **options)
    assert_allclose(column(fit.ranef(term)), expected[0], atol=2e-3)
    assert "9999, left out of the core" in notes(fit)
    fit.save(tmp_path / "run")
    assert mme.load(tmp_path / "run")._content.source.genomics.recipe.core_animals == tuple(core)


def test_values_are_matched_by_name_by_number_or_by_order(genes, tmp_path):
    write_bed(genes.genotypes, tmp_path / "g")
    names = genes.genotypes.marker_names
    p = np.random.default_rng(0).uniform(0.1, 0.9, len(names))
    turned = np.arange(len(p)) % 2 == 1
    table = pl.DataFrame(
        {"marker": names, "allele": np.where(turned, "B", "A"), "frequency": np.where(turned, 1 - p, p)}
    )
    pl.concat([table.reverse(), table]).write_csv(tmp_path / "named.csv")
    (tmp_path / "numbered").write_text("".join(f"{place + 1} {value}\n" for place, value in enumerate(p)))
    (tmp_path / "bare").write_text("".join(f"{value}\n" for value in p))
    of_plink2 = table.select(pl.lit(1).alias("#CHROM"), ID="marker", ALT="allele", ALT_FREQS="frequency", OBS_CT=9)
    of_plink2.write_csv(tmp_path / "g.afreq", separator="\t")
    files = (tmp_path / "named.csv", str(tmp_path / "numbered"), tmp_path / "bare", tmp_path / "g.afreq")
    for source in (*files, p.tolist(), dict(zip(names, p, strict=True))):
        options = {"genotypes": tmp_path / "g.bed", "frequencies": source, "min_maf": 0.2}
        markers = mme.Model("y1 ~ (1|geno(id))", genes.records, **options)._layout.terms[0].structure.markers
        assert markers.draws < len(p)
        assert_allclose(markers.frequencies, p[markers.genotypes.markers["place"]])


def test_frequencies_of_the_other_allele_are_noted(genes):
    p = genes.genotypes.frequencies(np.ones(genes.genotypes.shape[0], bool))[1]
    for given, is_noted in ((p, False), ((p + 0.5) / 2, False), (1 - p, True), (np.minimum(p, 1 - p), True)):
        fit = mme.blup("y1 ~ (1|geno(id))", genes.records, [30, 70], genotypes=genes.genotypes, frequencies=given)
        assert ("does not count" in notes(fit)) == is_noted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marker_weights": [1, 2]}, "has 2 values, and the genotypes has 402 markers"),
        ({"marker_weights": [1] * 401 + [-1]}, "row 402: -1 is not a weight"),
        ({"marker_weights": [0] * 402}, "weight of 0"),
        ({"marker_weights": {"marker": ["snp1", "snp1"], "weight": [1, 2]}}, "snp1 has another value"),
        ({"frequencies": {"marker": ["snp1"], "frequency": [0.2]}}, "lacks .* markers"),
        ({"frequencies": [1.5] * 402}, "not a frequency"),
        ({"frequencies": "1.5"}, "between 0 and 1"),
        ({"frequencies": "absent.csv"}, "absent.csv"),
        ({"ridge": -1}, "0 or more"),
        ({"core": ["nobody"]}, "no animal of the core"),
        ({"core": "2.5"}, "number of animals"),
        ({"core": 20, "genomic": "markers"}, "--core is for APY"),
        ({"core": 0, "genomic": "apy"}, "needs a core"),
        ({"blend": 0, "genomic": "markers"}, "--blend or --ridge above 0"),
        ({"genomic": "snp"}, "not a choice"),
    ],
)
def test_faults(genes, options, message):
    with pytest.raises(mme.InputError, match=message):
        mme.Model(
            "y1 ~ (1|single_step(id))", genes.records, pedigree=genes.pedigree, genotypes=genes.genotypes, **options
        )


GBLUP = ["dyd ~ 1 + (1|geno(id))", "--var", "geno(id)=35.241", "--var", "residual=245"]
SINGLE_STEP = ["dyd ~ 1 + (1|single_step(id))", "--var", "single_step(id)=35.241", "--var", "residual=245"]
SINGLE_STEP += ["--pedigree", "pedigree.csv", "--no-qc", "--blend-first"]
TWO_TRAITS = ["wwg + pwg ~ 0 + C(sex) + (1|geno(id))", "--var", "geno(id)=20,18;18,40", "--var", "residual=40,11;11,30"]


@pytest.mark.parametrize(
    ("example", "arguments"),
    [
        ("11.3-gblup", [*GBLUP, "--ridge", "0.01"]),
        ("11.13-two-trait-gblup", [*TWO_TRAITS, "--ridge", "0.01"]),
        ("12.1-single-step", SINGLE_STEP),
        ("12.1-single-step", [*SINGLE_STEP, "--genomic", "markers"]),
        ("12.2-apy", [*GBLUP, "--core", "CORE"]),
    ],
)
def test_mrode(reference, run, example, arguments, tmp_path, monkeypatch):
    """The examples of Mrode and Pocrnic (2023), from the genotypes and with no matrix made outside."""
    answers = json.loads((reference / "mrode" / "answers.json").read_text())
    answer = next(entry for entry in answers if entry["name"] == example)
    (tmp_path / "core").write_text("15\n20\n22\n26\n")
    monkeypatch.chdir(reference / "mrode" / example)
    arguments = [tmp_path / "core" if argument == "CORE" else argument for argument in arguments]
    outcome = run("blup", "records.csv", *arguments, "--genotypes", "genotypes.csv", "--out", tmp_path / "run")
    assert outcome.status == 0, outcome.err
    for name, published in answer["published"].items():
        where = answer["read"][name]
        table = pl.read_csv(tmp_path / "run" / f"{where['table']}.csv")
        table = table.filter(trait=where["trait"]) if "trait" in where else table
        assert_allclose(column(table), published["values"], 0, published["tolerance"])
