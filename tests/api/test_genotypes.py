"""`mme genotypes`."""

import bed_reader
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mme
from tests.helpers import DATA, column
from tests.io.genotypes import writers
from tests.io.genotypes.helpers import GBLUP, RECORDS, values


@pytest.fixture
def flawed():
    """Animal 0 has few calls, marker 1 too, and marker 2 has one allele."""
    panel = writers.Panel.random(0, missing=0)
    panel.calls[0, 20:] = panel.calls[20:, 1] = np.nan
    panel.calls[:, 2] = 0
    return panel


def test_what_passes_is_written_as_plink_files(flawed, run, tmp_path):
    path, out = writers.vcf(flawed, tmp_path), tmp_path / "checked"
    outcome = run("genotypes", path, "--out", out)
    assert outcome.status == 0 and ["kept", "29", "43"] in map(str.split, outcome.out.splitlines())
    passed = flawed.taken(slice(1, None), [0, *range(3, 45)])
    with bed_reader.open_bed(out / "genotypes.bed") as bed:
        assert_array_equal(bed.read(), passed.calls)
        assert_array_equal(bed.iid, passed.ids)
        assert list(zip(bed.sid, bed.allele_2, bed.allele_1, bed.bp_position, strict=True)) == passed.markers()
    assert pl.read_csv(out / "quality.csv")["name"].to_list() == ["a0", "rs1", "rs2"]
    frequencies = pl.read_csv(out / "frequencies.csv")
    assert_allclose(frequencies["frequency"], passed.calls.mean(axis=0) / 2)
    assert_allclose(frequencies["heterozygosity"], (passed.calls == 1).mean(axis=0), atol=1e-12)
    assert_allclose(pl.read_csv(out / "samples.csv")["heterozygosity"], (passed.calls == 1).mean(axis=1))

    sources = (path, out / "genotypes.bed", mme.genotypes(path).genotypes)
    first, *others = (column(mme.blup(GBLUP, RECORDS, [1, 1], genotypes=source).ranef()) for source in sources)
    assert_allclose(others, [first, first], atol=1e-9)


def test_parents_are_tested_if_there_is_a_pedigree():
    panel = writers.Panel.random(0, markers=300, missing=0)
    pedigree = {"id": ["a1", "a2"], "sire": ["0", "a1"], "dam": ["0", "0"]}
    quality = mme.genotypes((panel.ids, panel.calls), pedigree=pedigree).quality
    assert quality.filter(kind="animal").select("name", "cause", "other").rows() == [("a2", "parent conflict", "a1")]


def test_only_its_own_files_are_replaced(flawed, run, tmp_path):
    path, out = writers.hapmap(flawed, tmp_path), tmp_path / "checked"
    assert run("genotypes", path, "--out", out).status == 0
    assert run("genotypes", path, "--out", out, "--no-qc", "--format", "parquet").status == 0
    assert not list(out.glob("*.csv"))
    assert "is an input" in run("genotypes", out / "genotypes", "--out", out, "--overwrite").err
    (out / "genotypes.fam").write_text((out / "genotypes.fam").read_text().replace("-9", "12"))
    assert "may hold real data" in run("genotypes", path, "--out", out).err
    assert run("genotypes", path, "--out", out, "--overwrite").status == 0


def test_dosages_that_a_bed_cannot_hold_go_into_a_table(tmp_path):
    with pytest.warns(mme.MMEWarning, match="rounded to whole calls"):
        checked = mme.genotypes(DATA / "formats/dosages.vcf", qc=False, out=tmp_path)
    assert_allclose(values(mme.genotypes(tmp_path / "dosages.csv", qc=False).genotypes), values(checked.genotypes))
    with bed_reader.open_bed(tmp_path / "genotypes.bed") as bed:
        assert_array_equal(bed.read(), np.rint(values(checked.genotypes)))
    tetraploids = DATA / "faults/genotype-codings/geno_4x.csv"
    mme.genotypes(tetraploids, out=tmp_path)
    assert not (tmp_path / "genotypes.bed").exists()
    assert_array_equal(pl.read_csv(tmp_path / "dosages.csv").drop("id"), pl.read_csv(tetraploids).drop("id"))


def test_an_id_with_a_blank_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(mme.InputError, match="1 ID with a blank, such as 'DE 05'"):
        mme.genotypes((["DE 05", "b"], [[0, 1], [2, 1]]), out=tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))
