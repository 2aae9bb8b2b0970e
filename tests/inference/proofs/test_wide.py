"""The table with a row for each animal, and the files of a run that publishes."""

import os
import threading
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mme

PEDIGREE = """animal,father,mother,year,name,tag,"=a,b",inbreeding
05,03,04,2003,"Bella, the 2nd",007,1.50,high
03,01,02,2001,=SUM(A1),010,2.0,
04,01,02,2002,,5,,
04,01,02,2002,Ærø,5,,
01,0,0,,Max,1e3,,
"""
RECORDS = "id,y\n03,4\n04,7\n05,9\n09,2\n"
MODEL = ("y ~ 1 + (1|ped(id))", "records.csv", [1, 2])
COMMAND = ("blup", "records.csv", MODEL[0], "--var=ped(id)=1", "--var=residual=2", "--pedigree")
PUBLISH = ("--base", "year >= 2002", "--proofs", "--wide", "--index", "double = 2*y")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pedigree.csv").write_text(PEDIGREE, "utf-8")
    Path("records.csv").write_text(RECORDS)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_the_users_text_stays_text(run, format):
    for _ in range(2):  # the second run replaces the first
        outcome = run(*COMMAND, "pedigree.csv", *PUBLISH, "--out", "out", "--format", format)
        assert outcome.status == 0, outcome.err
    loaded = mme.load("out")
    animals = loaded.animals().sort("id")
    further = ["year", "name", "tag", "'=a_b", "inbreeding_"]
    values = ["ebv_y", "reliability_y", "index_double", "reliability_double"]
    assert animals.columns == ["id", "sire", "dam", *further, "inbreeding", *values]
    assert animals["id"].to_list() == ["01", "02", "03", "04", "05", "09"]
    assert animals["name"].to_list() == ["Max", None, "=SUM(A1)", "Ærø", "Bella, the 2nd", None]
    assert animals["tag"].to_list() == ["1e3", None, "010", "5", "007", None]
    assert animals.row(4)[:9] == ("05", "03", "04", 2003, "Bella, the 2nd", "007", "1.50", "high", 0.25)
    assert animals["ebv_y"].equals(loaded.ranef().sort("level")["estimate"])
    assert animals["index_double"].equals(2 * animals["ebv_y"])
    if format == "csv":
        assert ",'=SUM(A1)," in Path("out/animals.csv").read_text("utf-8")

    unasked = mme.blup(*MODEL, pedigree="pedigree.csv", base="year >= 2002", index="double = 2*y", out="out")
    assert_frame_equal(unasked.animals(), loaded.animals())
    assert_frame_equal(mme.load("out").proofs(), loaded.proofs())
    assert_frame_equal(mme.load("out").animals(), loaded.animals().drop(further[1:]))
    assert not list(Path("out").glob("proofs.*")) and not list(Path("out").glob("animals.*"))


def test_inputs_are_spared(run):
    Path("animals.csv").write_text(PEDIGREE, "utf-8")
    outcome = run(*COMMAND, "animals.csv", "--wide", "--out", ".", "--overwrite")
    assert outcome.status == 2 and Path("animals.csv").read_text("utf-8") == PEDIGREE
    Path("proofs.csv").write_text("id\n04\n")
    outcome = run(*COMMAND, "pedigree.csv", "--base", "proofs.csv", "--proofs", "--out", ".", "--overwrite")
    assert outcome.status == 2 and Path("proofs.csv").read_text() == "id\n04\n"


def test_a_pedigree_that_has_changed_is_not_mixed_with_the_old_one():
    model = mme.Model(*MODEL[:2], pedigree="pedigree.csv")
    Path("pedigree.csv").write_text(PEDIGREE.replace("Max", "Moritz"), "utf-8")
    with pytest.raises(mme.InputError, match="has changed since it was read"):
        model.blup([1, 2], wide=True)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pedigree_from_a_pipe():
    os.mkfifo("pipe.csv")
    threading.Thread(target=Path("pipe.csv").write_text, args=(PEDIGREE, "utf-8"), daemon=True).start()
    assert "Max" in mme.blup(*MODEL, pedigree="pipe.csv", wide=True).animals()["name"]


def test_merged_pedigrees_give_all_their_columns():
    more = pl.DataFrame({"id": ["02", "09"], "sire": [None, "01"], "dam": [None, "02"], "tag": [8, 9], "farm": "N"})
    animals = mme.blup(*MODEL, pedigree=["pedigree.csv", more]).animals().sort("id")
    assert animals["tag"].to_list() == ["1e3", "8", "010", "5", "007", "9"]
    assert animals["farm"].to_list() == [None, "N", None, None, None, "N"]


def test_a_file_of_jobs():
    job = {"name": "a", "formula": MODEL[0], "records": "records.csv", "pedigree": "pedigree.csv", "command": "blup"}
    job |= {"var": {"ped(id)": 1, "residual": 2}, "base": "name = Max", "proofs": True, "wide": True}
    mme.batch([job], "out", jobs=1)
    assert mme.load("out/a").table("animals").filter(name="Max")["ebv_y"].item() == 0


def test_a_job_finds_its_base_beside_the_file_of_jobs():
    Path("week").mkdir()
    Path("week/cows.txt").write_text("04\n")
    Path("week/jobs.toml").write_text(
        f"""[[job]]
name = "a"
command = "blup"
formula = "{MODEL[0]}"
records = "../records.csv"
pedigree = "../pedigree.csv"
variances = [1, 2]
base = "cows.txt"
"""
    )
    mme.batch("week/jobs.toml", "out", jobs=1)
    assert mme.load("out/a").ranef().filter(level="04")["estimate"].item() == 0


def test_a_table_with_a_long_heading_is_replaced():
    for _ in range(2):
        mme.blup(*MODEL, pedigree="pedigree.csv", index=[f"number{i} = y" for i in range(200)], wide=True, out="out")
    assert mme.load("out").animals().width > 400
