"""Genotypes as users bring them: sex chromosomes, inbred lines, noisy markers, missing codes and several files."""

import shutil
from pathlib import Path

import bed_reader
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mme
from mme.io.genotypes.files import read_genotypes
from mme.relationship.genomic import mendel
from mme.runtime.threads import threads
from tests.helpers import FAULTS, column, theta

SINGLE_STEP, GBLUP = "y ~ 1 + (1|single_step(id))", "y ~ 1 + (1|geno(id))"


@pytest.fixture
def case(tmp_path, monkeypatch):
    def enter(name):
        shutil.copytree(FAULTS / name, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)

    return enter


def calls_of(source, missing=None):
    table = read_genotypes(source, missing).table()
    return table["id"].to_numpy(), table.drop("id").to_numpy().astype(float)


def dropped(pedigree, genotypes, kind, **options):
    ids = read_genotypes(genotypes).ids
    records = pl.DataFrame({"id": ids, "y": np.arange(len(ids)) % 7.0})
    fit = mme.blup(SINGLE_STEP, records, [1, 1], pedigree=pedigree, genotypes=genotypes, **options)
    return set(fit.table("quality").filter(pl.col("cause") != "allele frequency", kind=kind)["name"])


@pytest.mark.parametrize("code", ["X", "chrX", "23", "30", "0", None])
def test_x_costs_no_genotype_under_any_code_or_none(case, code):
    case("x-chromosome-drops-sires")
    bim = Path("geno.bim")
    bim.write_text(bim.read_text().replace("\nX ", f"\n{code} "))
    fit = mme.fit(SINGLE_STEP, "rec.csv", pedigree="ped.csv", genotypes="geno.bed" if code else calls_of("geno.bed"))
    assert_allclose(theta(fit), [12.5329, 5.9070], atol=2e-4)
    assert fit.loglik == pytest.approx(-411.7622, abs=1e-4)


def herd_with_x(seed, sires, offspring, birds=False):
    """Return a pedigree, and calls at 1,000 autosomal, 70 sex-linked and 10 mitochondrial markers."""
    rng = np.random.default_rng(seed)
    founders, frequencies = sires + offspring // 2, rng.uniform(0.1, 0.9, 1080)
    count, linked, mitochondrial = founders + offspring, slice(1000, 1070), slice(1070, None)
    genes = (rng.random((count, 2, 1080)) < frequencies).astype(float)
    male = np.append(np.arange(founders) < sires, np.arange(offspring) % 2 == 0)
    parents = np.zeros((count, 2), int)
    for animal in range(count):
        if animal >= founders:
            parents[animal] = 1 + rng.integers(sires), 1 + rng.integers(sires, founders)
            genes[animal] = [np.where(rng.random(1080) < 0.5, *genes[parent - 1]) for parent in parents[animal]]
        if male[animal] != birds:
            genes[animal, :, linked] = genes[animal, int(not birds), linked]
        genes[animal, :, mitochondrial] = genes[animal, 1, mitochondrial]
    pedigree = pl.DataFrame({"id": np.arange(count) + 1, "sire": parents[:, 0], "dam": parents[:, 1]})
    return pedigree, genes.sum(axis=1), rng


@pytest.mark.parametrize(
    ("sires", "offspring", "birds"), [(1, 12, False), (3, 30, False), (10, 150, False), (8, 80, True)]
)
@pytest.mark.parametrize("seed", range(3))
def test_only_the_wrong_sample_goes_among_sex_linked_markers(seed, sires, offspring, birds):
    pedigree, calls, rng = herd_with_x(seed, sires, offspring, birds)
    ids = pedigree["id"].to_numpy()
    calls[-1] = rng.binomial(2, calls.mean(axis=0) / 2)
    rows, columns = rng.permutation(len(ids)), rng.permutation(1080)
    for genotypes in ((ids, calls), (ids[rows], calls[np.ix_(rows, columns)])):
        assert dropped(pedigree, genotypes, "animal") == {str(ids[-1])}
        assert not dropped(pedigree, genotypes, "marker")


@pytest.mark.parametrize("noise", [(0, 2), (0, 0, 1, 2, 2)])
def test_noisy_markers_go_before_animals(noise):
    pedigree, calls, rng = herd_with_x(0, 8, 100)
    calls[:, :40] = rng.choice(noise, (len(calls), 40))
    calls[0] = rng.binomial(2, calls.mean(axis=0) / 2)  # a sire
    genotypes = pedigree["id"].to_numpy(), calls
    assert dropped(pedigree, genotypes, "animal") == {"1"}
    assert dropped(pedigree, genotypes, "marker") == {str(marker + 1) for marker in range(40)}


def test_blupf90_drops_noisy_markers_first(case, run):
    case("snp-mendel-qc-missing")
    assert run("blupf90", "model.par", "--out", "out").status == 0
    quality = pl.read_csv("out/quality.csv").filter(cause="parent conflict")
    assert quality["kind"].to_list() == ["marker"] * 12
    markers, parameters = read_genotypes("snp.txt").shape[1], Path("model.par").read_text()
    lines = [f"s{i} {30 if i + 1 in quality['name'] else 1} {i}" for i in range(markers)]
    Path("map.txt").write_text("\n".join(["SNP_ID CHR POS", *lines]))
    for options in ("map_file map.txt\nOPTION sex_chr 30", "exclusion_threshold_snp 100"):
        Path("model.par").write_text(f"{parameters}\nOPTION {options}\n")
        assert run("blupf90", "model.par", "--out", "out").status == 0
        assert pl.read_csv("out/quality.csv").filter(cause="parent conflict").is_empty()


@pytest.mark.parametrize(("formula", "variances"), [(SINGLE_STEP, [7.9970, 6.4261]), (GBLUP, [3.2174, 6.5678])])
def test_doubled_haploids_and_their_parents_stay(case, formula, variances):
    case("inbred-lines-qc")
    assert_allclose(theta(mme.fit(formula, "rec.csv", pedigree="ped.csv", genotypes="geno.csv")), variances, atol=2e-4)


@pytest.mark.parametrize("selfings", [0, 1, 2, 6])
def test_lines_are_tested_against_both_parents(selfings):
    rng = np.random.default_rng(selfings)
    founders, crosses = rng.integers(2, size=(6, 600)), np.repeat([[0, 1], [2, 3], [4, 5]], 8, axis=0)
    genes = founders[crosses]
    for _ in range(selfings):
        genes = np.take_along_axis(genes, rng.integers(2, size=genes.shape), axis=1)
    ids, calls = np.arange(1, 31), np.vstack([2 * founders, genes.sum(axis=1)])
    parents = np.vstack([np.zeros((6, 2), int), crosses + 1])
    pedigree = pl.DataFrame({"id": ids, "sire": parents[:, 0], "dam": parents[:, 1]})
    assert not dropped(pedigree, (ids, calls), "animal")
    assert not dropped(pedigree, (ids[1:], calls[1:]), "animal")
    calls[[1, 29]] = 2 * rng.integers(2, size=(2, 600))
    assert dropped(pedigree, (ids, calls), "animal") == {"2", "30"}


def test_ids_that_repeat_between_families_are_refused(case):
    case("plink-family-ids")
    families, ids = np.loadtxt("geno.fam", str)[:, :2].T
    table = pl.DataFrame({"FID": families, "IID": ids, "PAT": 0, "MAT": 0, "SEX": 0, "PHENOTYPE": -9, "m_A": 1})
    table.write_csv("geno.raw", separator=" ")
    table.rename(str.lower).write_csv("geno.csv")
    for source in ("geno.bed", "geno.raw", "geno.csv", [table[:8], table[8:10].vstack(table[18:19])]):
        with pytest.raises(mme.InputError, match="the ID 1 stands in the families F1, F2"):
            read_genotypes(source)


def test_alleles_coded_1234(case):
    case("plink-raw-1234-alleles")
    bim = np.loadtxt("new.bim", str)
    bim[:, 4:] = np.array(list("0ACGT"))[bim[:, 4:].astype(int)]
    np.savetxt("bases.bim", bim, "%s")
    shutil.copy("new.bed", "bases.bed")
    shutil.copy("new.fam", "bases.fam")
    Path("new.csv").write_text(Path("new.raw").read_text().replace(" ", ",").lower())
    for old in ("g.bed", "g.raw"):
        fit = mme.blup(GBLUP, "records.csv", [1, 1], genotypes=old)
        expected = column(fit.predict_genotypes("new.bed"))
        assert expected[0] == pytest.approx(0.434, abs=5e-4)
        for new in ("new.raw", "new.csv", "bases.bed"):
            assert_allclose(column(fit.predict_genotypes(new)), expected)


@pytest.mark.parametrize(
    ("records", "genotypes", "missing", "variances"),
    [
        ("rec.csv", "geno.csv", "genotypes=9", [4.8503, 1.3734]),
        ("rec_numbers.csv", "geno_numbers.csv", {"genotypes": 9}, [4.8503, 1.3734]),
        ("rec_zero.csv", "geno_complete.csv", 0, [4.7416, 1.3464]),
    ],
)
def test_missing_codes_spare_calls_and_ids(case, records, genotypes, missing, variances):
    case("genotypes-missing-code")
    formula = GBLUP if records == "rec_zero.csv" else "y ~ C(herd) + (1|geno(id))"
    fit = mme.fit(formula, records, genotypes=genotypes, missing=missing)
    assert_allclose(theta(fit), variances, atol=2e-4)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("id,a,b,c\n9,0,9,2\n1,1,2,0\n", "9"),
        ("id,a,b,c\n9,0,--,2\n1,1,2,0\n", "--"),
        ("9 092\n1 120\n", "9"),
        ("FID IID PAT MAT SEX PHENOTYPE a_A b_A c_A\nF 9 0 0 0 0 0 9 2\nF 1 0 0 0 0 1 2 0\n", "9"),
        ("FID IID PAT MAT SEX PHENOTYPE a_A b_A c_A\nF 9 0 0 0 0 0 -9 2\nF 1 0 0 0 0 1 2 0\n", "-9"),
    ],
)
def test_a_code_for_no_call_in_every_format(tmp_path, text, code):
    path = tmp_path / "g"
    path.write_text(text)
    for missing in (None, f"y={code}"):
        with pytest.raises(mme.InputError, match=f"--missing genotypes={code}"):
            read_genotypes(path, missing)
    for missing in ([code, 0, "1", "2.0"], f"Genotypes={code}", {"genotypes": [code], "y": 0}):
        ids, calls = calls_of(path, missing)
        assert_array_equal(ids, [9, 1])
        assert_array_equal(calls, [[0, np.nan, 2], [1, 2, 0]])
    with pytest.raises(mme.InputError, match="would erase true calls"):
        read_genotypes(path, [code, "genotypes=0"])


def test_chromosomes_are_joined(case):
    case("genotypes-joined")
    fit = mme.fit(GBLUP, "rec_genomic.csv", genotypes=["chr1.csv", "chr2.csv"], out="run")
    assert_allclose(theta(fit), [4.7221, 1.2092], atol=2e-4)
    assert_allclose(column(mme.load("run").predict_genotypes(("chr2.csv", "chr1.csv"))), column(fit.ranef()), atol=1e-8)
    assert_array_equal(calls_of(["chr1.csv"])[1], calls_of("chr1.csv")[1])


def test_chromosomes_are_joined_by_the_command_and_in_batches(case, run):
    case("genotypes-joined")
    files = ("--genotypes", "chr1.csv", "--genotypes", "chr2.csv")
    assert run("fit", "rec_genomic.csv", GBLUP, *files, "--out", "run").status == 0
    assert run("predict", "run", "chr1.csv", "chr2.csv", "--out", "new").status == 0
    assert_allclose(column(pl.read_csv("new/predicted.csv")), column(mme.load("run").ranef()), atol=1e-8)
    job = {
        "name": "g",
        "command": "fit",
        "formula": GBLUP,
        "records": "rec_genomic.csv",
        "genotypes": list(files[1::2]),
    }
    assert mme.batch({"job": [job]}, "jobs")["status"][0] == "done"
    for folder in ("run", "jobs/g"):
        assert_allclose(theta(mme.load(folder)), [4.7221, 1.2092], atol=2e-4)


def test_a_table_without_ids_is_refused():
    with pytest.raises(mme.InputError, match="the first column, a, holds calls"):
        read_genotypes({"a": [0, 1, 2, 1], "b": [1, 1, 0, 2]})


def written(path, form, ids, names, calls, rng):
    """Write calls with rows and markers shuffled; a format that names alleles counts either."""
    rows, columns = rng.permutation(len(ids)), rng.permutation(len(names))
    ids, names, calls = ids[rows], names[columns], calls[np.ix_(rows, columns)]
    names = np.char.upper(names) if rng.random() < 0.5 else names
    flipped = (rng.random(len(names)) < 0.5) & (form != "csv")
    calls = np.where(flipped, 2 - calls, calls)
    counted, other = np.where(flipped, "G", "A"), np.where(flipped, "A", "G")
    path = path.with_suffix(f".{form}")
    if form == "bed":
        bed_reader.to_bed(path, calls.copy(), {"iid": ids, "sid": names, "allele_1": counted, "allele_2": other})
        return path
    headings = names if form == "csv" else [f"{name}_{allele}" for name, allele in zip(names, counted, strict=True)]
    front = {"ID": ids} if form == "csv" else {"FID": 0, "IID": ids, "PAT": 0, "MAT": 0, "SEX": 0, "PHENOTYPE": 0}
    table = pl.DataFrame(front | dict(zip(headings, calls.T, strict=True)), nan_to_null=True)
    table.write_csv(path, separator="," if form == "csv" else " ", null_value="NA")
    return path


@pytest.mark.parametrize("seed", range(18))
def test_splitting_reordering_and_recasing_change_nothing(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ids, names = np.array([f"a{i}" for i in range(60)]), np.array([f"snp{i}" for i in range(101)])
    calls = rng.binomial(2, rng.uniform(0.05, 0.95, 101), (60, 101)).astype(float)
    calls[rng.random(calls.shape) < 0.02] = np.nan
    forms = [["bed", "raw"], ["csv"], ["bed", "raw", "csv"]][seed % 3]
    batches, chromosomes = [(1, 3), (3, 1), (2, 2)][seed // 3 % 3]
    if forms == ["csv"]:
        calls[0, 0] = 0.5
    files = [
        written(tmp_path / f"g{i}{j}", rng.choice(forms), ids[rows], names[columns], calls[np.ix_(rows, columns)], rng)
        for i, rows in enumerate(np.array_split(np.arange(60), batches))
        for j, columns in enumerate(np.array_split(np.arange(101), chromosomes))
    ]
    try:
        whole = read_genotypes(list(rng.permutation(files)))
    except mme.InputError as error:
        assert len(forms) == 3 and batches > 1 and "seems to count the other allele" in str(error)
        return
    table = whole.table().rename(str.lower)
    joined = pl.DataFrame({"id": ids}).join(table, "id", maintain_order="left").select(*names).to_numpy()
    assert whole.shape == calls.shape
    turned = ~np.isclose(joined, calls, equal_nan=True).all(axis=0)
    assert_array_equal(np.where(turned, 2 - joined, joined), calls)


def test_files_without_names_are_joined_either_way():
    ids, calls = np.arange(1, 41), np.random.default_rng(0).binomial(2, 0.2, (40, 30))
    assert_array_equal(calls_of([(ids[:25], calls[:25]), (ids[25:], calls[25:])])[1], calls)
    assert_array_equal(calls_of([(ids, calls[:, :15]), (ids[::-1], calls[::-1, 15:])])[1], calls)
    for files, message in [
        ([(ids, calls), (ids, calls)], "the same genotypes"),
        ([(ids[:38], calls[:38]), (ids[38:], 2 - calls[38:])], "the other allele"),
        ([(ids[:20], calls[:20]), (ids[20:], 2 - calls[20:])], "the other allele"),
        ([(ids[:20], calls[:20]), (ids[20:], calls[20:, 1:])], "neither the same markers nor the same animals"),
    ]:
        with pytest.raises(mme.InputError, match=message):
            read_genotypes(files)


def test_files_that_overlap_are_refused():
    table = pl.DataFrame({"id": [1, 2, 3, 4], "a": [0, 1, 2, 1], "b": [1, 1, 0, 2], "c": [2, 1, 0, 0]})
    with pytest.raises(mme.InputError, match="same animals and share 1 marker, such as b"):
        read_genotypes([table.drop("c"), table.drop("a")])
    with pytest.raises(mme.InputError, match="lacks 1 of the 3 markers"):
        read_genotypes([table[:2], table[2:].drop("a")])


def test_conflicts_by_marker_are_the_same_on_any_threads(monkeypatch):
    monkeypatch.setattr(mendel, "_PAIRS_PER_THREAD", 1)
    rng = np.random.default_rng(0)
    values = np.where(np.arange(5_000) < 2_500, 1.0, rng.choice([0, 1, 2, np.nan], (30, 5_000)))
    child, parent = np.arange(5, 30), rng.integers(5, size=25)
    pairs = mendel.Pairs(read_genotypes((range(30), values)), np.zeros(25, int), child, parent)
    called, opposite = ~np.isnan(values[child] + values[parent]), abs(values[child] - values[parent]) == 2
    parents = sum(opposite[parent == one].any(axis=0) for one in range(5))
    with threads(3):
        assert np.array_equal(pairs.by_marker(np.ones(25, bool)), [called.sum(axis=0), opposite.sum(axis=0), parents])
        assert np.allclose(pairs.shares(np.ones(5_000, bool)), (opposite.sum(1) / called.sum(1))[pairs.child - 5])
