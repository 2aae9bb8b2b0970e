"""Genomic models against dense G and H."""

import gzip
import json

import bed_reader
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mme
from mme.io.genotypes.files import read_genotypes
from tests.helpers import column, copies, gene_shares, relationship, theta, with_groups
from tests.relationship.genomic.dense import (
    UNCHECKED,
    blended,
    centred,
    dosages,
    evaluated,
    genomic,
    single_step,
    textbook,
    through_core,
)


def assert_matches(fit, term, expected, solver):
    table, (u, pev, variance) = fit.ranef(term), expected
    assert_allclose(column(table), u, atol=1e-5 if solver == "direct" else 2e-3)
    assert fit.info["checks"]["right_hand_side"] < (1e-10 if solver == "direct" else 1e-4)
    assert fit.info["checks"]["g_inverse"] < (1e-10 if solver == "direct" else 2e-2)
    assert fit.info["reliability"] == {"direct": "exact", "pcg": "approximate"}[solver]
    if solver == "direct":
        assert_allclose(column(table, "pev"), pev, 1e-5)
        assert_allclose(column(table, "reliability"), 1 - pev / variance, atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize(("traits", "markers", "gaps"), [(1, None, 0), (2, None, 0.03), (1, 50, 0.03), (2, 50, 0)])
def test_gblup_by_animals_or_markers(genes, solver, traits, markers, gaps, tmp_path):
    ids, values = dosages(genes, markers, gaps)
    fit = evaluated(genes.records, "geno(id)", traits, genotypes=(ids, values), solver=solver, **UNCHECKED)
    records = genes.records.filter(pl.col("id").is_in(ids))
    assert fit.info["records_used"] == len(records)
    expected = textbook(records, ids, genomic(values), traits)
    assert_matches(fit, "geno(id)", expected, solver)
    for same in (fit, *copies(fit, tmp_path)):
        effects = column(same.markers()).reshape(traits, -1).T
        assert_allclose((centred(values)[0] @ effects).ravel(), expected[0], atol=2e-3)
        assert_allclose(column(same.predict_genotypes((ids, values))), expected[0], atol=2e-3)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
@pytest.mark.parametrize(("traits", "options"), [(1, {}), (2, {}), (1, {"blend": 0.2, "tuning": False})])
def test_single_step(genes, solver, traits, options):
    (ids, values), a = dosages(genes, gaps=0.02), relationship(genes.pedigree)
    g = blended(genomic(values), a[np.ix_(ids - 1, ids - 1)], **options)
    order = np.random.default_rng(0).permutation(len(ids))
    options = options | {"pedigree": genes.pedigree, "genotypes": (ids[order], values[order]), "solver": solver}
    fit = evaluated(genes.records, "single_step(id)", traits, **options, **UNCHECKED)
    expected = textbook(genes.records, genes.pedigree["id"], single_step(a, ids - 1, g), traits)
    assert_matches(fit, "single_step(id)", expected, solver)
    u, predictions = expected[0].reshape(-1, traits)[ids - 1], column(fit.predict_genotypes((ids, values)))
    assert np.corrcoef(predictions, u.ravel())[0, 1] > 0.97
    assert predictions.mean() == pytest.approx(u.mean(), abs=1e-3)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_apy(genes, solver):
    (ids, values), a = dosages(genes, gaps=0.02 * (solver == "pcg")), relationship(genes.pedigree)
    options = {"pedigree": genes.pedigree, "genotypes": (ids, values), "core": 50, **UNCHECKED}
    structure = mme.Model("y1 ~ (1|single_step(id))", genes.records, **options)._layout.terms[0].structure
    g = through_core(blended(genomic(values), a[np.ix_(ids - 1, ids - 1)]), structure.blended.core)
    h = single_step(a, ids - 1, g)
    root, information = structure.root_times(np.eye(structure.draws)), np.arange(len(ids)) % 3.0
    for product in (structure.times(np.eye(300)), root @ root.T):
        assert_allclose(product, h, atol=1e-5)
    assert structure.logdet == pytest.approx(np.linalg.slogdet(h)[1], abs=1e-3)
    errors = np.diag(np.linalg.inv(np.linalg.inv(g) + np.diag(information)))
    assert_allclose(structure.blended.errors_given(information), errors, 1e-4)
    fit = evaluated(genes.records, "single_step(id)", 2, solver=solver, **options)
    assert_matches(fit, "single_step(id)", textbook(genes.records, genes.pedigree["id"], h, 2), solver)


@pytest.mark.parametrize("random", [False, True])
def test_single_step_with_groups(genes, random):
    (ids, values), a, pedigree = dosages(genes), relationship(genes.pedigree), genes.pedigree
    coded = with_groups(pedigree, pl.when(pl.col("id") > 8).then(pl.lit("g2")).otherwise(pl.lit("g1")))
    q = gene_shares(coded)
    if random:
        a = a + q @ q.T
    h = single_step(a, ids - 1, blended(genomic(values), a[np.ix_(ids - 1, ids - 1)]))
    expected = textbook(genes.records, pedigree["id"], h + (0 if random else 1e5 * np.outer(q[:, 1], q[:, 1])), 1)[0]
    for solver in ("direct", "pcg"):
        options = {"pedigree": coded, "groups": "g", "random_groups": random, "solver": solver, **UNCHECKED}
        fit = evaluated(genes.records, "single_step(id)", 1, genotypes=(ids, values), **options)
        assert_allclose(column(fit.ranef("single_step(id)"))[-300:], expected, atol=3e-3)


@pytest.mark.parametrize(
    ("formula", "markers", "options"),
    [
        ("y1 ~ C(hys) + (1|geno(id))", None, {}),
        ("y1 ~ age + (1|hys) + (1|geno(id))", None, {}),
        ("y1 ~ age + (1|geno(id)) + (1|hys)", 60, {"residual_by": "lact"}),
        ("y1 + y2 ~ C(hys) + (1|geno(id))", 60, {"diagonal": ["geno(id)"]}),
        ("y1 ~ age + (1|hys) + (1|single_step(id))", None, {}),
    ],
)
def test_variances_equal_the_dense_routines(genes, formula, markers, options):
    model = mme.Model(formula, genes.records, pedigree=genes.pedigree, genotypes=dosages(genes, markers), **options)
    fit, matrices = model.fit(), mme.dense.matrices(model)
    dense = mme.dense.reml(*matrices, theta(fit) * 1.1)
    assert_allclose(theta(fit), dense.theta, 1e-4)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-6)
    assert_allclose(theta(model.fit("iminque")), dense.theta, 1e-4)
    assert_allclose(theta(model.fit("minque", variances=dense.theta * 2)), dense.theta, 1e-4)
    noisy = model.fit(solver="pcg", probes=32).varcorr()
    assert (abs(column(noisy) - dense.theta) < 4 * column(noisy, "mc_se")).all()


@pytest.mark.parametrize(("term", "core"), [("geno(id)", None), ("single_step(id)", None), ("single_step(id)", 400)])
def test_approximate_reliabilities(term, core):
    herd = mme.simulate(3000, markers=2000, genotyped=800)
    model = mme.Model(
        f"y1 ~ C(hys) + (1|{term})", herd.records, pedigree=herd.pedigree, genotypes=herd.genotypes, core=core
    )
    exact, rough = (column(model.blup([30, 70], solver=solver).ranef(), "reliability") for solver in ("direct", "pcg"))
    assert np.corrcoef(exact, rough)[0, 1] > 0.95
    assert np.abs(exact - rough).mean() < 0.04
    genotyped = herd.genotypes.ids.to_numpy() - 1 if term != "geno(id)" else slice(None)
    assert np.abs(exact - rough)[genotyped].mean() < 0.02


def test_a_saved_fit_predicts_new_animals_as_a_joint_run_would(genes, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids, values = dosages(genes)
    names, flipped = np.array([f"m{i}" for i in range(values.shape[1])]), np.arange(values.shape[1]) % 3 == 0
    old = np.arange(len(ids)) < 100
    varies = values[old].std(axis=0) > 0
    values, names, flipped = values[:, varies], names[varies], flipped[varies]
    bed_reader.to_bed(
        "old.bed",
        values[old],
        {"iid": ids[old], "sid": names, "allele_1": ["A"] * len(names), "allele_2": ["G"] * len(names)},
    )
    alleles = {"allele_1": np.where(flipped, "G", "A")[::-1], "allele_2": np.where(flipped, "A", "G")[::-1]}
    bed_reader.to_bed(
        "new.bed",
        np.where(flipped, 2 - values, values)[~old, ::-1].copy(),
        {"iid": ids[~old], "sid": names[::-1], **alleles},
    )
    evaluated(genes.records, "geno(id)", 1, genotypes="old", out="run", **UNCHECKED)
    assert run("predict", "run", "new.bed", "--out", "new").status == 0
    p = values[old].mean(axis=0) / 2
    g = (values - 2 * p) @ (values - 2 * p).T / (2 * p @ (1 - p))
    expected = textbook(genes.records.filter(pl.col("id").is_in(ids[old])), ids, g, 1)[0][~old]
    assert_allclose(column(pl.read_csv("new/predicted.csv")), expected, atol=1e-8)
    bim = tmp_path / "new.bim"
    bim.write_text(bim.read_text().replace("G", "T"))
    assert "alleles do not match" in run("predict", "run", "new.bed").err


def test_every_format_gives_the_same_calls(genes, tmp_path):
    ids, values = dosages(genes, 303, 0.05)
    names, cells = [f"m{i}" for i in range(values.shape[1])], np.nan_to_num(values, nan=5).astype(int).astype(str)
    bed_reader.to_bed(tmp_path / "g.bed", values, {"iid": ids})
    strings = "".join(f"  {animal:<8} {''.join(row)}\r\n" for animal, row in zip(ids, cells, strict=True))
    raw = [f"1 {animal} 0 0 1 -9 {' '.join(row).replace('5', 'NA')}" for animal, row in zip(ids, cells, strict=True)]
    (tmp_path / "g.txt").write_text(strings)
    (tmp_path / "g.gz").write_bytes(gzip.compress(strings.encode()))
    (tmp_path / "g.raw").write_text("\n".join(["FID IID PAT MAT SEX PHENOTYPE " + "_A ".join(names) + "_A", *raw]))
    table = pl.DataFrame({"id": ids} | dict(zip(names, values.T, strict=True)), nan_to_null=True)
    table.write_csv(tmp_path / "g.csv")
    table.write_parquet(tmp_path / "g.parquet")
    files = (tmp_path / f"g{ending}" for ending in ("", ".bed", ".txt", ".gz", ".raw", ".csv", ".parquet"))
    for source in (*files, table, table.to_pandas().set_index("id"), (ids, values)):
        calls = read_genotypes(source).table()
        assert calls["id"].to_list() == ids.tolist()
        assert_allclose(calls.drop("id").to_numpy(), values)


def test_the_simulators_bed_holds_its_calls(genes, run, tmp_path):
    options = ("--seed", 2, "--traits", 2, "--markers", 402, "--genotyped", 121)
    assert run("simulate", 300, tmp_path / "s", *options).status == 0
    assert_allclose(bed_reader.open_bed(tmp_path / "s/genotypes.bed").read(), genes.genotypes.table().drop("id"))


@pytest.mark.parametrize("markers", [40, None])
def test_dosages_need_not_be_whole(genes, tmp_path, markers):
    ids, values = dosages(genes, markers)
    values[1:] = (values[1:] + np.random.default_rng(1).normal(0, 0.1, values[1:].shape)).clip(0, 2).round(2)
    rows = (f"{animal} {''.join(f'{x:.2f}' for x in row)}\n" for animal, row in zip(ids, values, strict=True))
    (tmp_path / "g.txt").write_text("".join(rows))
    expected = textbook(genes.records.filter(pl.col("id").is_in(ids)), ids, genomic(values), 1)
    for source, solver in ((tmp_path / "g.txt", "direct"), ((ids, values), "pcg")):
        fit = evaluated(genes.records, "geno(id)", 1, genotypes=source, solver=solver, **UNCHECKED)
        assert_matches(fit, "geno(id)", expected, solver)


def test_quality_control_counts_all_that_it_drops(genes, tmp_path):
    (ids, values), parents = dosages(genes), genes.pedigree.filter(pl.col("id").is_in(genes.genotypes.ids.to_list()))
    values = values[:, abs(values.mean(axis=0) - 1) < 0.9]
    young = parents.filter(~pl.col("id").is_in([*parents["sire"], *parents["dam"]]), pl.col("sire").is_in(ids))["id"]
    poor, wrong, twice, copied = np.searchsorted(ids, young[:4])
    values[poor, ::5] = np.nan
    values[wrong] = 2 - values[wrong]
    values[:30, 0] = np.nan  # a marker with few calls
    values[:, 1] = np.eye(len(ids))[0]  # and one with a single copy of its allele
    more_ids, more = np.append(ids, [ids[twice], 999]), np.vstack([values, values[twice], values[copied]])
    more[-2, :9] = np.nan
    more[-1, 5] = (more[-1, 5] + 1) % 3
    fit = evaluated(
        genes.records, "single_step(id)", 1, pedigree=genes.pedigree, genotypes=(more_ids, more), out=tmp_path
    )
    assert pl.read_csv(tmp_path / "quality.csv").select("kind", "name", "cause").rows() == [
        ("animal", ids[twice], "repeated ID"),
        ("animal", ids[poor], "call rate"),
        ("marker", 1, "call rate"),
        ("marker", 2, "allele frequency"),
        ("animal", ids[wrong], "parent conflict"),
        ("animal", 999, "duplicate"),
    ]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [cause["count"] for cause in summary["genotypes"]["dropped"]] == [1] * 6
    assert sum("dropped for" in note for note in summary["warnings"]) == 6
    kept = np.delete(np.arange(len(ids)), [poor, wrong])
    clean = evaluated(
        genes.records,
        "single_step(id)",
        1,
        pedigree=genes.pedigree,
        genotypes=(ids[kept], values[kept, 2:]),
        **UNCHECKED,
    )
    assert_allclose(column(fit.ranef()), column(clean.ranef()), atol=1e-9)


def test_a_wrong_sire_costs_his_genotype_and_not_his_daughters(genes):
    ids, values = dosages(genes)
    sires = genes.pedigree.filter(pl.col("id").is_in(ids), pl.col("sire").is_in(ids))["sire"]
    values[ids == sires.mode().min()] = 2 - values[ids == sires.mode().min()]
    fit = evaluated(genes.records, "single_step(id)", 1, pedigree=genes.pedigree, genotypes=(ids, values))
    assert fit.table("quality").filter(kind="animal")["name"].to_list() == [str(sires.mode().min())]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 0120\n2 012\n", "line 2: 3 markers, where 4"),
        ("1 0120\n2 0190\n", "line 2: marker 3 is no genotype"),
        ("id,a,b\n1,0,-1\n2,1,1\n", "animal 1 has -1 at marker b"),
        ("id,a,b\n1,AA,AG\n2,AG,GG\n", "the marker a holds text"),
        ("id,a,b\nX,0,1\nY,1,2\n", "no ID in column 'id'"),
        ("id,a,b\n1,0,2\n2,0,2\n", "no marker is left"),
        (b"\x6c\x1b\x01\x00", "g.bim cannot be read"),
    ],
)
def test_faults(genes, tmp_path, content, message):
    (tmp_path / "g").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(mme.InputError, match=message):
        mme.Model("y1 ~ (1|geno(id))", genes.records, genotypes=tmp_path / "g")


@given(
    st.lists(
        st.sampled_from([*"0125 ,\n.", "\n", "NA", "012", "1.50", "FID IID PAT MAT SEX PHENOTYPE a_A\n"]), max_size=30
    )
)
def test_any_text_gives_genotypes_or_an_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "snp"
    path.write_text("".join(pieces))
    try:
        assert min(read_genotypes(path).shape) > 0
    except mme.MMEError as error:
        assert "snp" in str(error)


def test_duplicates_are_found_despite_missing_calls(genes):
    ids, values = dosages(genes)
    values = np.vstack([values, values[:30]])
    values[np.random.default_rng(0).random(values.shape) < 0.06] = np.nan
    options = {"genotypes": (np.append(ids, 1000 + np.arange(30)), values), "duplicates": "drop", "call_rate": 0.85}
    duplicates = evaluated(genes.records, "geno(id)", 1, **options).table("quality").filter(cause="duplicate")
    assert duplicates["other"].to_list() == list(map(str, ids[:30]))


def test_markers_that_do_not_correspond_are_noticed(genes, tmp_path):
    ids, values = dosages(genes)
    names, order = np.array([".", ".", *(f"m{i}" for i in range(2, values.shape[1]))]), np.arange(values.shape[1])[::-1]
    bed_reader.to_bed(tmp_path / "old.bed", values, {"iid": ids, "sid": names})
    bed_reader.to_bed(tmp_path / "new.bed", values[:, order].copy(), {"iid": ids, "sid": names[order]})
    fit = evaluated(genes.records, "geno(id)", 1, genotypes=tmp_path / "old", **UNCHECKED)
    rest = centred(values)[0][:, 2:] @ column(fit.markers())[2:]
    assert_allclose(column(fit.predict_genotypes(tmp_path / "new")), rest, atol=1e-9)
    with pytest.warns(mme.MMEWarning, match="frequencies follow"):
        fit.predict_genotypes((ids, np.where(order % 3, values, 2 - values)))
    with pytest.raises(mme.InputError, match="slope of -1"):
        fit.predict_genotypes((ids, 2 - values))


def test_a_batch_sees_a_change_in_any_plink_file(genes, tmp_path):
    ids, values = dosages(genes, 40)
    genes.records.write_csv(tmp_path / "r.csv")
    job = {"name": "g", "command": "fit", "method": "ml", "formula": "y1 ~ (1|geno(id))", "records": tmp_path / "r.csv"}
    for animals, status in ((ids, "done"), (ids, "skipped"), (ids[::-1], "done")):
        bed_reader.to_bed(tmp_path / "g.bed", values, {"iid": animals})
        assert mme.batch({"job": [job | {"genotypes": tmp_path / "g"}]}, tmp_path / "out")["status"][0] == status
