"""Pedigrees as people bring them. The variances are from dense REML."""

import unicodedata
import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.helpers import FAULTS, column, notes, theta

ANIMAL = "y ~ 1 + (1|ped(id))"


def fitted(case, pedigree="ped.csv", formula=ANIMAL, records="rec.csv", **options):
    files = [FAULTS / case / name for name in pedigree.split()]
    return mme.fit(formula, FAULTS / case / records, pedigree=files, quiet=True, **options)


def read(source, **options):
    """Return each animal's parents, and the notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = mme.Pedigree(source, **options).table()
    return {animal: (sire, dam) for animal, sire, dam, _ in table.rows()}, "\n".join(str(w.message) for w in caught)


@pytest.fixture
def written(tmp_path):
    def write(text, name="ped.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("file", "said"),
    [
        ("ped.csv", "'Parent1' as the sire"),
        ("ped_spanish.csv", "'Madre' as the dam"),
        ("ped_german.csv", "'Vater' as the sire"),
        ("ped.fam", "PLINK"),
        ("ped_same.fam", "PLINK"),
    ],
)
def test_columns_are_found_and_named(file, said):
    fit = fitted("pedigree-columns-by-position", file)
    assert_allclose(theta(fit), [25.0675, 16.3380], atol=2e-3)
    assert said in notes(fit)
    maternal = fitted("pedigree-columns-by-position", file, ANIMAL + " + (1|dam)")
    assert_allclose(theta(maternal), [18.6418, 6.8620, 15.1805], atol=2e-3)


@pytest.mark.parametrize("file", ["ped.fam", "ped_same.fam"])
def test_a_fam_is_known_without_its_suffix(written, file):
    path = FAULTS / "pedigree-columns-by-position" / file
    assert read(written(path.read_text(), "ped.txt"))[0] == read(path)[0]


def test_ids_that_repeat_between_plink_families(written):
    text = "".join(f"{family} 1 0 0 1 -9\n{family} 2 0 0 2 -9\n{family} 3 1 2 1 -9\n" for family in "AB")
    assert read(written(text, "ped.fam"))[0]["B_3"] == ("B_1", "B_2")


HEADINGS = [
    "id,sire,dam",
    "Animal,ID del padre,ID de la madre",
    "animal,Pai,Mãe",
    "Individu,Père,Mère",
    "Tier-Nr.,VaterNr,MutterNr",
    "Dier,Vader,Moeder",
    "Dyr,Far,Mor",
    "Eläin,Isä,Emä",
    "Zwierzę,Ojciec,Matka",
    "Zvíře,Otec,Matka",
    "Животное,Отец,Мать",
    "Hayvan No,Baba No,Ana No",
    "个体号,父号,母号",
    "個体,父,母",
    "Genotype,Male,Female",
    "Line,Parent 1,Parent 2",
    "ID,FID,MID",
]


def population(seed, text):
    """Return a pedigree, and columns that are easily taken for a part of it."""
    rng = np.random.default_rng(seed)
    ids = np.arange(1, 81)
    generation = (ids - 1) // 20
    sire, dam = (np.where(generation, 20 * generation - first - 2 * rng.integers(8, size=80), 0) for first in (1, 0))
    table = pl.DataFrame({"a": ids, "b": sire, "c": dam})
    if text:
        table = table.select(pl.when(pl.col(c) > 0).then("NL" + pl.col(c).cast(str)).alias(c) for c in "abc")
    others = {
        "letters": np.where(ids % 2, "M", "F"),
        "digits": 2 - ids % 2,
        "flag": ids % 2,
        "cycle": generation,
        "cohort": 2000 + generation,
        "kin": [f"F{s}x{d}" for s, d in zip(sire, dam, strict=True)],
        "mass": rng.normal(50, 5, 80).round(1),
    }
    return table, pl.DataFrame(others)


@pytest.mark.parametrize("seed", range(2 * len(HEADINGS)))
def test_named_columns_in_any_language_order_and_case(seed):
    rng = np.random.default_rng(seed)
    table, others = population(seed, seed % 3)
    expected = read(table.rename({"a": "id", "b": "sire", "c": "dam"}))[0]
    respell = rng.choice([str, str.upper, str.lower, lambda text: unicodedata.normalize("NFD", text)])
    table.columns = respell(HEADINGS[seed // 2]).split(",")
    table = table.hstack(others)
    assert read(table.select(rng.permutation(table.columns).tolist()))[0] == expected


@pytest.mark.parametrize("header", [True, False])
def test_unnamed_columns_give_the_same_parents_or_a_refusal(tmp_path, header):
    accepted = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        table, others = population(seed, seed % 2)
        table = table[20:] if seed % 5 == 0 else table  # founders without rows
        expected = read(table.rename({"a": "id", "b": "sire", "c": "dam"}))[0]
        table = table.hstack(others.tail(len(table)).select(rng.permutation(others.columns)[: seed % 3].tolist()))
        table = table.select(rng.permutation(table.columns).tolist())
        table.write_csv(tmp_path / "p.csv", include_header=header, null_value="0")
        try:
            parents, said = read(tmp_path / "p.csv")
        except mme.InputError:
            continue
        accepted += 1
        assert {k: set(v) for k, v in parents.items()} == {k: set(v) for k, v in expected.items()}, table.columns
        assert "as the animal" in said
    assert accepted > 30


def test_columns_in_doubt_are_refused_until_given(written, run):
    path = written("a,b,c,d\nA,0,0,0\nB,0,0,0\nC,0,0,0\nD,A,B,C\nE,D,C,B\n")
    with pytest.raises(mme.PedigreeError, match=r"any two of b, c, d.*--pedigree-columns"):
        read(path)
    assert read(path, columns="A,d,b") == read(path, columns=[1, 4, 2])
    assert read(path, columns="a,d,b")[0]["D"] == ("C", "A")
    assert read(path, columns="a,,b")[0]["D"] == (None, "A")
    assert run("pedigree", path, "--pedigree-columns", "a,b,c").status == 0
    for columns, message in [("a,b", "three"), ("a,b,b", "twice"), ("a,b,e", "no column 'e'"), ("1,2,9", "1 to 4")]:
        with pytest.raises(mme.InputError, match=message):
            read(path, columns=columns)


def test_a_row_number_called_id_is_not_the_animal(written):
    with pytest.raises(mme.PedigreeError, match="found in 'tag' rather than in 'id'"):
        read(written("id,tag,sire,dam\n1,A,0,0\n2,B,0,0\n3,C,A,B\n"))


def test_sexes_tell_which_unnamed_parent_is_the_dam(written):
    assert read(written("id,parent1,parent2,sex\nA,0,0,F\nB,0,0,M\nC,A,B,F\n"))[0]["C"] == ("B", "A")


def test_mgs_beside_a_dam_is_her_sire():
    fit = fitted("mgs-beside-dam")
    assert_allclose(theta(fit), [7.3273, 2.2369], atol=1e-3)
    assert "mgs is taken as the sire of 200 dams" in notes(fit)


def test_grandparents_that_cannot_be_used_are_named(written):
    rows = "A,S,D,G,H,X\nB,S,E,G,0,X\nC,S,E,K,0,X\nF,S,0,G,0,X\nM,S,A,G,0,X\n"
    parents, said = read(written("id,sire,dam,mgs,mgd,pgs\n" + rows))
    assert (parents["D"], parents["E"], parents["A"]) == (("G", "H"), (None, None), ("S", "D"))
    for words in ("pgs may hold", "mgs of 1 animal is not used", "Check 2 dams"):
        assert words in said


@pytest.mark.parametrize(("file", "code"), [("ped.csv", "OP"), ("ped_open.csv", "open"), ("ped_9999.csv", "9999")])
def test_open_pollination_is_noted(file, code):
    assert f"--missing male={code}" in notes(fitted("open-pollinated-one-sire", file))
    fit = fitted("open-pollinated-one-sire", file, missing=f"male={code}")
    assert_allclose(theta(fit), [3.6774, 3.9619], atol=1e-3)
    assert_allclose(theta(fit), theta(fitted("open-pollinated-one-sire", "ped_zero.csv")))
    with pytest.raises(mme.PedigreeError, match="'unknown' has no row"):
        fitted("open-pollinated-one-sire", "ped_unknown.csv")


def test_a_general_missing_code_never_erases_an_animal(written):
    path = written("id,padre,madre\n9,0,0\n2,-1,-1\n3,9,2\n")
    parents, said = read(path, missing=[9, -1])
    assert parents == {"9": (None, None), "2": (None, None), "3": ("9", "2")}
    assert "stays so" in said
    for missing in ({"sire": [9, -1], "dam": -1}, ["Padre=9", "-1"]):
        assert read(path, missing=missing)[0]["3"] == (None, "2")


def test_parents_spelt_in_another_case():
    fit = fitted("parent-spelt-differently")
    assert_allclose(theta(fit), [3.3160, 5.0116], atol=1e-3)
    assert_allclose(column(fit.ranef()), column(fitted("parent-spelt-differently", "ped_clean.csv").ranef()))
    assert "letter case" in notes(fit)


def test_spellings_within_a_pedigree(written):
    parents, _ = read(written("id,sire,dam\nZoé 1,0,0\nB,ZOE\u03011,x 2\nC,zoé\u00a0 1,X2\n"))
    assert parents["B"] == parents["C"] == ("Zoé 1", "x 2")
    assert "taken as different animals" in read(written("id,sire,dam\nab,0,0\nAB,0,0\nC,ab,AB\n"))[1]
    with pytest.raises(mme.PedigreeError, match="Ab could be any of ab, AB"):
        read(written("id,sire,dam\nab,0,0\nAB,0,0\nC,Ab,0\n"))


def test_records_in_any_spelling_are_of_one_animal_in_every_term():
    folder, formula = FAULTS / "parent-spelt-differently", ANIMAL + " + (1|id)"
    records = pl.read_csv(folder / "rec.csv").vstack(pl.DataFrame({"id": ["NL999"], "y": [1.0]}))
    respelt = records.with_columns(pl.col("id").str.replace("NL", "nl "))
    options = {"variances": {"ped(id)": 3, "id": 1, "residual": 4}, "pedigree": folder / "ped_clean.csv", "quiet": True}
    clean, mixed = (mme.blup(formula, pl.concat([records, more]), **options) for more in (records, respelt))
    assert clean.ranef().equals(mixed.ranef())
    assert_allclose(mixed.predict(respelt), clean.predict(records))


def test_a_dam_of_zero_is_unknown_in_every_term():
    case, formula = "unknown-parent-zero-level", ANIMAL + " + (1|dam)"
    for records in ("rec.csv", "rec_without_parents.csv"):
        fit = fitted(case, formula=formula, records=records)
        assert_allclose(theta(fit), [54.3968, 5.9234, 14.1762], atol=5e-3)
        assert "50 records with no dam" in notes(fit)
    assert fitted(case, formula=formula, drop_incomplete=True).info["records_dropped"] == 50
    levels = mme.fit("y ~ 1 + (1|sire) + (1|pen)", FAULTS / case / "rec.csv", quiet=True).ranef()
    assert levels.filter(level="0")["term"].to_list() == ["pen"]


def test_two_pedigrees_are_merged():
    fit = fitted("pedigrees-merged", "ped_old.csv ped_new.csv", "y1 ~ 1 + (1|ped(id))")
    assert_allclose(theta(fit), [3.3160, 5.0116], atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_pedigree_split_in_any_way_is_the_same(seed):
    rng = np.random.default_rng(seed)
    table = population(seed, seed % 2)[0].rename({"a": "id", "b": "sire", "c": "dam"})
    share = rng.integers(4, size=len(table))
    parts = [table.filter((share == part) | (share == 3)) for part in range(3)]
    parts.append(table.sample(9, seed=seed).with_columns(sire=0, dam=0))  # listed as founders
    for part in parts:
        part.columns = rng.choice(HEADINGS).split(",")
    parts = [parts[i].select(rng.permutation(parts[i].columns).tolist()) for i in rng.permutation(4)]
    assert read(parts)[0] == read(table)[0]


def test_files_that_disagree_are_refused_with_both_lines(written, run):
    old, new = written("id,sire,dam\nA,0,0\nC,A,B\n", "old.csv"), written("Tier,Mutter,Vater\nc,B,X\n", "new.csv")
    outcome = run("pedigree", old, new)
    assert outcome.status == 2
    assert f"C has different parents at line 3 of {old} and line 2 of {new}" in outcome.err


def test_an_unknown_animal_is_no_level_under_any_heading_or_in_a_fixed_factor():
    folder = FAULTS / "unknown-parent-zero-level"
    records, options = pl.read_csv(folder / "rec.csv"), {"pedigree": folder / "ped.csv", "quiet": True}
    variances = {"nurse": 2, "ped(nurse)": 3, "residual": 9}
    fit = mme.blup("y ~ (1|nurse) + (1|ped(nurse))", records.rename({"dam": "nurse"}), variances, **options)
    assert "0" not in fit.ranef()["level"]
    assert mme.fit("y ~ C(dam)", records, quiet=True).info["records_dropped"] == 50


def test_a_missing_code_by_role_needs_no_such_heading():
    assert_allclose(theta(fitted("open-pollinated-one-sire", missing="sire=OP")), [3.6774, 3.9619], atol=1e-3)


def test_birth_dates_saved_as_serial_numbers_are_noted():
    table = pl.DataFrame({"id": ["A", "B"], "sire": [None, "A"], "dam": [None, "C"], "born": [43831, 44562]})
    assert "gives no years of birth: '43831' in column 'born' holds no year" in read(table)[1]
    with pytest.raises(mme.InputError, match="holds no year"):
        mme.Pedigree(table, group_years=2)


def test_the_pedigree_command_refuses_a_code_for_a_column_that_is_not_there(run):
    path = FAULTS / "open-pollinated-one-sire/ped.csv"
    assert "220 animals" in run("pedigree", path, "--missing", "male=OP").out
    assert "no input has a column 'mael'" in run("pedigree", path, "--missing", "mael=OP").err


@pytest.mark.parametrize("last_sire", ["3", "003"])
def test_integer_ids_beside_groups_are_read_as_tags_are(written, last_sire):
    rows = [("G1", "0", "0"), ("3", "G1", "G2"), ("1", "G2", "0"), ("7", "3", "1"), ("3", "G1", "G2"), ("8", "7", "20")]

    def text(tag, sire):
        cells = [[cell if cell[0] in "G0" else tag + cell for cell in row] for row in rows]
        return "id,sire,dam\n" + "".join(",".join(row) + "\n" for row in [*cells, (tag + "9", sire, "G10")])

    numbered, said = read(written(text("", last_sire)), groups="G")
    tagged, _ = read(written(text("T", "T3")), groups="G")
    untagged = {
        animal[1:]: tuple(parent and parent.removeprefix("T") for parent in parents)
        for animal, parents in tagged.items()
    }
    assert list(numbered.items()) == list(untagged.items())
    assert numbered["9"] == ("3", "G10")
    assert "1 repeated row merged" in said
    assert ("leading zeros" in said) == (last_sire == "003")
