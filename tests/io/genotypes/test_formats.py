"""Every format of genotypes gives what the .bed gives; and a faulty one gets an error that names its place."""

import gzip
import shutil
import sys
from contextlib import suppress
from operator import attrgetter

import bed_reader
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mme
from mme.io.genotypes import by_marker, columns, illumina, limits
from mme.io.genotypes.files import read_genotypes
from tests.helpers import DATA, column
from tests.io.genotypes import writers
from tests.io.genotypes.helpers import GBLUP, PANEL, RECORDS, values
from tests.io.genotypes.writers import WITH_ALLELES, WRITERS, Panel

BY_TOOLS = DATA / "formats"
named = attrgetter("__name__")


def assert_holds(genotypes, panel, atol=0):
    """The order of animals and markers is free, and so is which allele is counted, if the file says which."""
    rows = [genotypes.ids.to_list().index(animal) for animal in panel.ids]
    places = [genotypes.marker_names.to_list().index(name) for name in panel.names]
    alleles = genotypes.markers[places].select("other", "allele").to_numpy()
    turned = (alleles == panel.alleles[:, ::-1]).any(axis=1)
    assert genotypes.shape == panel.calls.shape
    assert_allclose(values(genotypes)[np.ix_(rows, places)], panel.turned(turned).calls, atol=atol)


def breeding_values(table):
    return column(table.sort("level"))


@pytest.fixture(scope="module")
def from_bed(tmp_path_factory):
    return mme.blup(GBLUP, RECORDS, [1, 1], genotypes=writers.bed(PANEL, tmp_path_factory.mktemp("bed")))


@pytest.mark.parametrize("write", WRITERS, ids=named)
def test_each_format_gives_the_result_of_the_bed(write, from_bed, tmp_path):
    path = write(PANEL, tmp_path)
    expected = breeding_values(from_bed.ranef())
    mme.blup(GBLUP, RECORDS, [1, 1], genotypes=path, out=tmp_path / "fit")
    fit = mme.load(tmp_path / "fit")
    assert_allclose(breeding_values(fit.ranef()), expected, atol=1e-9)
    assert_allclose(breeding_values(fit.predict_genotypes(path)), expected, atol=1e-9)
    assert_allclose(breeding_values(from_bed.predict_genotypes(path)), expected, atol=1e-9)


@pytest.mark.parametrize("write", WITH_ALLELES, ids=named)
def test_new_animals_may_count_other_alleles_and_lack_some(write, from_bed, tmp_path):
    rng = np.random.default_rng(2)
    two = PANEL.turned(rng.random(45) < 0.5).taken([3, 4], rng.permutation(45))
    expected = from_bed.ranef().filter(pl.col("level").is_in(two.ids.tolist()))
    predicted = from_bed.predict_genotypes(write(two, tmp_path))
    assert_allclose(breeding_values(predicted), breeding_values(expected), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_order_alleles_blocks_and_a_mix_of_formats_change_nothing(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(by_marker, "_MOST_BLOCK_MARKERS", 8)
    monkeypatch.setattr(by_marker, "_SPOOLED_BYTES", 16)
    monkeypatch.setattr(illumina, "_BLOCK_BYTES", 500)
    rng = np.random.default_rng(seed)
    panel = Panel.random(seed, rng.integers(2, 14), rng.integers(4, 50), missing=0.1)
    files = []
    for rows in np.array_split(rng.permutation(len(panel.ids)), 2):
        for markers in np.array_split(np.arange(len(panel.names)), 2):
            part = panel.taken(rows, rng.permutation(markers)).turned(rng.random(len(markers)) < 0.5)
            folder = tmp_path / str(len(files))
            folder.mkdir()
            files.append(WITH_ALLELES[(seed + 5 * len(files)) % len(WITH_ALLELES)](part, folder))
    assert_holds(read_genotypes(files), panel)


@pytest.mark.parametrize("write", [writers.centred, writers.markers_in_rows], ids=named)
def test_a_table_in_blocks(write, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK_CELLS", 400)
    assert_holds(read_genotypes(write(PANEL, tmp_path)), PANEL)


@pytest.mark.parametrize("write", [writers.ped, writers.final_report_shuffled], ids=named)
def test_the_counted_allele_does_not_depend_on_the_order_of_animals(write, tmp_path):
    for panel in (PANEL, PANEL.taken(slice(None, None, -1))):
        markers = read_genotypes(write(panel, tmp_path)).markers
        assert (markers["allele"] > markers["other"]).all()


@pytest.mark.parametrize("write", [w for w in WRITERS if w not in (writers.pgen, writers.vcf_gzip)], ids=named)
def test_as_windows_and_gzip_save_it(write, tmp_path):
    path = write(PANEL, tmp_path)
    text = path.read_text()
    windows = text.replace("\n", "\r\n") + "\r\n"
    for content in (
        windows.encode("utf-8-sig"),
        windows.encode("utf-16"),
        gzip.compress(windows.encode()),
        text.replace("\n", "\r").encode(),
        text.rstrip().encode(),
    ):
        path.write_bytes(content)
        genotypes = read_genotypes(
            path,
            animals=[pl.Series(PANEL.ids)],
            markers=pl.DataFrame({"marker": PANEL.names, "other": PANEL.alleles[:, 0], "allele": PANEL.alleles[:, 1]}),
        )
        assert_holds(genotypes, PANEL)


@pytest.mark.parametrize(
    "name",
    ["calls.pgen", "calls.psam", "calls.vcf.gz", "calls.bcf", "plink1.vcf", "calls.traw", "calls.ped", "compound"],
)
def test_files_that_plink_and_bcftools_wrote(name):
    with bed_reader.open_bed(BY_TOOLS / "calls.bed") as bed:
        panel = Panel(bed.iid, bed.sid, np.column_stack([bed.allele_2, bed.allele_1]), bed.read())
        positions = bed.bp_position
    genotypes = read_genotypes(BY_TOOLS / name)
    assert_holds(genotypes, panel)
    assert_array_equal(genotypes.markers["position"], positions)
    assert set(genotypes.markers["chromosome"]) == {"1"}


@pytest.mark.parametrize("name", ["dosages.pgen", "dosages.vcf", "dosages.traw"])
def test_dosages_that_plink_wrote(name, monkeypatch):
    monkeypatch.setattr(by_marker, "_MOST_BLOCK_MARKERS", 8)
    table = pl.read_csv(BY_TOOLS / "dosages.traw", separator="\t", null_values="NA")
    ids = [heading.removeprefix("0_") for heading in table.columns[6:]]
    panel = Panel(ids, table["SNP"], table.select("ALT", "COUNTED").to_numpy(), table[:, 6:].to_numpy().T)
    assert (panel.calls % 1 > 0).any()
    genotypes = read_genotypes(BY_TOOLS / name)
    assert_holds(genotypes, panel, atol=2e-4)
    assert_allclose(genotypes.call_rates(np.ones(41, bool)), np.isfinite(panel.calls).mean(axis=1))


def vcf_of(tmp_path, *records, samples="a b c"):
    lines = ["##fileformat=VCFv4.3", f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}", *records]
    (tmp_path / "g.vcf").write_text("\n".join(lines).replace(" ", "\t") + "\n")
    return tmp_path / "g.vcf"


def test_the_corners_of_vcf(tmp_path):
    path = vcf_of(
        tmp_path,
        "X 5 . A G . PASS . GT 1 0/1 0",
        "2 7 . A C . . . GT ./1 . 1|1",
        "2 7 . A ATT . q10 DP=3 GT:DS 0/1:0.75 1/1 ./.:.",
        "2 9 three A C,T . . . GT 0/2 1/1 0/0",
        "2 11 fixed A . . . . GT 0/0 0/0 ./.",
        "X 13 male A T . . . GT:DS 1:0.75 0/1:0.75 0:0",
    )
    with pytest.warns(mme.MMEWarning) as notes:
        genotypes = read_genotypes(path)
    assert genotypes.marker_names.to_list() == ["X:5", "2:7:A:C", "2:7:A:ATT", "fixed", "male"]
    nan = np.nan
    assert_array_equal(values(genotypes).T, [[2, 1, 0], [nan, nan, 2], [0.75, 2, nan], [0, 0, nan], [1.5, 0.75, 0]])
    said = " ".join(str(note.message) for note in notes)
    assert "1 marker left out for having over two alleles, such as three" in said
    assert "1 marker kept whose FILTER is not PASS" in said


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("1 2 m A G . . . GT 0/0 0/1", "line 4: 11 cells, where the header has 12"),
        ("1 2 m A G . . . GT 0/0 0/1 0/1 1/1", "line 4: 13 cells"),
        ("new 2 m A G . . . GT 0/0 x/1 0/1", "line 4: this is no record of VCF"),
        ("\n1 2 m A G . . . GT 0/0 0/1 0/1", "line 4: a VCF may have no blank line"),
        ("1,2 2 m A G . . . GT 0/0 0/1 0/1", "line 4: a VCF may not call a chromosome '1,2'"),
        ("1 2 m A G . . . GT 0/0 0/2 0/1", "line 4: a call has the allele 2"),
        ("1 2 m A G . . . GT 0/0 0/1/1/1 0/1", "line 4: a call has 4 alleles, where the ploidy is 2"),
        (f"1 2 m A G . . . GT 0/0 0{'/1' * 16} 0/1", "line 4: a call has over 16 alleles, the limit"),
        ("1 2 m A G . . . DS 0 2.5 1", "line 4: animal 2 has the dosage 2.5"),
        ("1 2 m A G . . . GP 0,10,99 0,10,99 9,0,9", "line 4: GP does not hold probabilities"),
        ("1 2 m A G . . . AD 1,2 3,4 5,6", "line 4: it has AD, but none of GT, DS and GP"),
    ],
)
def test_faults_in_a_vcf(tmp_path, record, message):
    with pytest.raises(mme.InputError, match=message):
        read_genotypes(vcf_of(tmp_path, "1 1 first A G . . . GT 0/0 0/1 1/1", record))


@pytest.mark.parametrize(
    ("samples", "known", "ids"),
    [
        ("x_1_x_1 y_y z_z", [], ["x_1", "y", "z"]),
        ("0_a 0_b_c 0_d", [], ["a", "b_c", "d"]),
        ("US_1 US_2 DE_3", [], ["US_1", "US_2", "DE_3"]),
        ("US_1 US_2 DE_3", ["1", "2", "3", "US_1"], ["US_1", "US_2", "DE_3"]),
        ("F_1_a F_1_b F_2_c", ["a", "b"], ["a", "b", "c"]),
    ],
)
def test_names_of_family_and_id_are_split_on_evidence(tmp_path, samples, known, ids):
    path = vcf_of(tmp_path, "1 1 m A G . . . GT 0/0 0/1 1/1", samples=samples)
    assert read_genotypes(path, animals=[pl.Series(known, dtype=pl.String)]).ids.to_list() == ids


@pytest.mark.parametrize(
    ("write", "old", "new", "message"),
    [
        (writers.vcf, "\ta1\t", "\ta0\t", "several columns for 'a0'"),
        (writers.vcf, "##fileformat=VCFv4.2\n", "", "lacks the first line of a VCF"),
        (writers.ped, "F a3 0 0 0 -9", "F a3 0 0", "line 4: 94 cells, where 96 should be"),
        (writers.ped, "F a3 ", "G a2 ", "the ID a2 stands in the families F, G"),
        (writers.traw, "\t2\t", "\t7\t", "line 2: the cell of animal a.* is no genotype"),
        (writers.traw, "\t2\t", "\t", "line 2: 35 cells, where 36 should be"),
        (writers.hapmap, "\tNN", "\tAAGG", r"line \d+: animal a\d+ has 'AAGG'"),
        (writers.hapmap, "\tNN", "", r"line \d+: 29 genotypes, where the header has 30"),
        (writers.final_report, "Sample ID", "Animal", "Export the FinalReport with SNP Name, Sample ID"),
        (writers.final_report, "rs2\ta0", "rs2\t", "line 10: the SNP or the sample has no name"),
        (writers.final_report, "0.87\tA\tB", "0.87\tA\tX", r"line \d+: marker rs\d+ has three alleles: A, B and X"),
        (writers.fimpute, "a3\t1\t", "a3\t1\t0", "line 5: 46 markers, which is not what .*snp_info.txt has for chip 1"),
        (writers.markers_in_rows, ",2,", ",AA,", "line 2: the animal a.* holds text"),
    ],
)
def test_faults(write, old, new, message, tmp_path):
    path = write(PANEL, tmp_path)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(mme.InputError, match=message):
        read_genotypes(path)


@pytest.mark.parametrize(
    ("name", "spoilt", "kept", "message"),
    [
        ("calls.vcf.gz", "calls.vcf.gz", -28, "cut short"),
        ("calls.bcf", "calls.bcf", -28, "cut short"),
        ("calls.pgen", "calls.pgen", -20, "belong together and are complete"),
        ("calls.pgen", "calls.psam", 40, "belong together and are complete"),
        ("calls.pgen", "calls.pvar", 200, "belong together and are complete"),
        ("calls.ped", "calls.map", 0, "has no markers"),
        ("compound.ped", "compound.map", None, "needs .*compound.map beside it"),
        ("dosages.pgen", "dosages.psam", None, "needs .*dosages.psam beside it"),
    ],
)
def test_files_that_are_cut_short_or_absent(tmp_path, name, spoilt, kept, message):
    shutil.copytree(BY_TOOLS, tmp_path, dirs_exist_ok=True)
    (tmp_path / spoilt).unlink()
    if kept is not None:
        (tmp_path / spoilt).write_bytes((BY_TOOLS / spoilt).read_bytes()[:kept])
    with pytest.raises(mme.InputError, match=message):
        read_genotypes(tmp_path / name)


@pytest.mark.parametrize(
    ("write", "old", "new"),
    [
        (writers.hapmap, "\n", "\t\t\n"),
        (writers.final_report_shuffled, "0.87\n", "0.87\n  \n"),
        (writers.centred, "-", "\N{MINUS SIGN}"),
    ],
)
def test_what_spreadsheets_and_editors_leave(write, old, new, tmp_path):
    path = write(PANEL, tmp_path)
    path.write_text(path.read_text().replace(old, new), "utf-8")
    assert_holds(read_genotypes(path), PANEL)


def test_a_ped_with_long_alleles(tmp_path):
    (tmp_path / "g.map").write_text("1 indel 5\n1 snp 9\n")
    (tmp_path / "g.ped").write_text("F a 0 0 0 0 AT A 1 1\nF b 0 0 0 0 AT AT 0 0\nF c 0 0 0 0 A A 1 1\n")
    genotypes = read_genotypes(tmp_path / "g.ped")
    assert genotypes.markers.select("allele", "other", "position").rows() == [("AT", "A", 5), ("0", "1", 9)]
    assert_array_equal(values(genotypes), [[1, 0], [2, np.nan], [0, 0]])


def test_insertions_and_third_alleles_in_hapmap(tmp_path):
    panel = PANEL.taken(slice(4), slice(3))
    path = writers.hapmap(
        panel, tmp_path, np.array([["+", "0", "-", "N"], ["A", "C", "G", "A"], ["A/G", "--", "NA", "GG"]]).T
    )
    path.write_text(
        path.read_text()
        .replace("/".join(panel.alleles[0]), "-/+", 1)
        .replace("\t".join(["rs2", "/".join(panel.alleles[2])]), "rs2\tNA")
    )
    with pytest.warns(mme.MMEWarning, match="over two alleles, such as rs1"):
        assert_array_equal(values(read_genotypes(path)).T, [[2, 1, 0, np.nan], [1, np.nan, np.nan, 2]])


def test_a_sample_that_was_run_twice_keeps_its_better_genotype(tmp_path):
    twice = PANEL.taken([0, *range(30)])
    twice.calls[0, :10] = np.nan
    checked = mme.genotypes(writers.final_report(twice, tmp_path), qc=False)
    assert checked.quality.select("name", "cause").rows() == [("a0", "repeated ID")]
    assert_array_equal(values(checked.genotypes)[checked.genotypes.ids.index_of("a0")], PANEL.calls[0])


def test_a_report_that_is_cut_short_gets_a_note(tmp_path):
    path = writers.final_report(PANEL, tmp_path)
    path.write_text(path.read_text().partition("rs0\ta29")[0])
    with pytest.warns(mme.MMEWarning, match="29 of the 30 Samples that its header states"):
        read_genotypes(path)


def test_fimpute_with_two_chips(tmp_path):
    (tmp_path / "g.txt").write_text("ID Chip Call\na 1 0234\nb 2 21\nc 1 6789\n")
    with pytest.raises(mme.InputError, match=r"line 3: 2 markers.*snp_info.txt"):
        read_genotypes(tmp_path / "g.txt")
    (tmp_path / "snp_info.txt").write_text("SNP Chr Pos HD LD\nw 1 10 1 0\nx 1 20 2 2\ny 1 30 4 0\nz 2 5 3 1\n")
    genotypes = read_genotypes(tmp_path / "g.txt")
    assert genotypes.marker_names.to_list() == list("wxyz")
    assert_array_equal(values(genotypes), [[0, 2, 1, 1], [np.nan, 1, np.nan, 2], [np.nan] * 4])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g", bytes(16) + b"bgen" + bytes(9), "is BGEN, .* plink2 --bgen"),
        ("g.rds", gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "is saved by R, .* write.csv"),
        ("g.vcf.zst", b"\x28\xb5\x2f\xfd\0", "is packed by zstd, .* Unpack it"),
        ("g.tped", b"1 rs1 0 5 A A A G\n1 rs2 0 9 C C C T\n", "seems to be PLINK's .tped, .* plink --tfile"),
        ("g.gen", b"1 rs1 5 A G 1 0 0 0 1 0\n1 rs2 9 C T 0 0 1 0 1 0\n", "Oxford's .gen, .* plink2 --gen"),
        ("g.txt", b"rs1, A, T, 0.02, 0.80, 1.50\nrs2, G, C, 0.98, 0.04, 1.00\n", "BIMBAM's mean genotypes"),
        ("g.geno", b"01290\n21100\n00112\n", "EIGENSTRAT, .* convertf"),
        ("AxiomGT1.calls.txt", b"#%guid=1\nprobeset_id\ta.CEL\nAX-1\t-1\n", "is Axiom's table of calls"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(mme.InputError, match=message):
        read_genotypes(tmp_path / name)


@pytest.mark.parametrize(("library", "name"), [("cyvcf2", "calls.vcf.gz"), ("pgenlib", "calls.pgen")])
def test_a_library_that_is_not_installed_is_named(monkeypatch, library, name):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(mme.InputError, match=rf"{library}. Install it with: pip install 'mme\[.* plink2"):
        read_genotypes(BY_TOOLS / name)


@pytest.mark.parametrize("write", [*WITH_ALLELES, writers.fimpute], ids=named)
@pytest.mark.parametrize("limit", ["MAX_ANIMALS", "MAX_MARKERS", "MAX_LINE_BYTES"])
def test_past_a_limit(write, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(mme.InputError, match="the limit"):
        read_genotypes(write(PANEL, tmp_path))


@pytest.mark.parametrize("write", [writers.vcf, writers.final_report], ids=named)
def test_past_the_limit_on_a_header(write, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_HEADER_LINES", 1)
    with pytest.raises(mme.InputError, match="a header of over 1 lines, the limit"):
        read_genotypes(write(PANEL, tmp_path))


PIECES = [b"", *(bytes([byte]) for byte in b'\t ,\n\r"09./:N\xe9\0'), b"-1", b"1e99"]


@pytest.mark.parametrize("write", [w for w in WRITERS if w is not writers.vcf_gzip], ids=named)
@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), min_size=1, max_size=3),
    st.integers(0, 2),
)
def test_any_damage_gives_genotypes_or_an_error(write, tmp_path_factory, edits, choice):
    folder = tmp_path_factory.mktemp("damaged")
    path = write(PANEL.taken(slice(4), slice(12)), folder)
    files = sorted(folder.iterdir())
    damaged = files[choice % len(files)]
    content = damaged.read_bytes()
    for share, removed, added in edits:
        place = int(share * len(content))
        content = content[:place] + added + content[place + removed :]
    damaged.write_bytes(content)
    with suppress(mme.InputError):
        genotypes = read_genotypes(path)
        dosages = genotypes.block(slice(None), slice(None), np.zeros(genotypes.shape[1]))
        assert dosages.size and dosages.min() >= 0 and dosages.max() <= 2
