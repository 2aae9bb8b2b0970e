"""No lost file: inputs and the user's own files, two runs in one folder, and saved folders that were edited."""

import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.io.folders import claimed
from tests.helpers import DATA, FAULTS

FORMULA = "milk ~ herd + age + (1|ped(id))"
VARIANCES = {"ped(id)": 8100.25, "residual": 7900.75}
MODEL = ("records.csv", FORMULA, "--pedigree", "pedigree.csv")
GIVEN = ("--var", "ped(id)=8100.25", "--var", "residual=7900.75")
JOB = {"name": "milk", "command": "blup", "records": "records.csv", "pedigree": "pedigree.csv", "formula": FORMULA}
JOB |= {"var": VARIANCES}
COMMANDS = {
    "fit": ("fit", *MODEL, "--report", "--wald"),
    "blup": ("blup", *MODEL, *GIVEN, "--format", "parquet"),
    "many": ("blup", *MODEL, "--scenarios", "scenarios.csv"),
    "compare": ("compare", *MODEL),
    "bench": ("bench", "records.csv", "milk ~ age + (1|herd)"),
    "validate": ("validate", *MODEL, *GIVEN, "--folds", 2),
    "batch": ("batch", "jobs.toml", "--force"),
}
MINE = "notes,of,mine\n1,2,3\n"


@pytest.fixture(autouse=True)
def small_herd(tmp_path, monkeypatch):
    for name in ("records.csv", "pedigree.csv"):
        shutil.copy(FAULTS / "small-herd" / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("scenarios.csv").write_text("name,ped(id),residual\nlow,20,80\nhigh,40,60\n")
    keys = "".join(f'{key} = "{value}"\n' for key, value in JOB.items() if key != "var")
    Path("jobs.toml").write_text(f'[[job]]\n{keys}var = {{ "ped(id)" = 1, residual = 1 }}\n')


def blup(**options):
    return mme.blup(FORMULA, "records.csv", VARIANCES, pedigree="pedigree.csv", quiet=True, **options)


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_replaces_its_own_files_and_no_others(run, command):
    arguments = (*COMMANDS[command], "--out", "out")
    assert run(*arguments).status == 0
    assert run(*arguments).status == 0
    written = contents("out")
    assert not list(Path("out").rglob(".*"))
    for path in written:
        shutil.rmtree("out")
        path.parent.mkdir(parents=True)
        path.write_text(MINE)
        outcome = run(*arguments)
        assert (outcome.status, path.read_text()) == (2, MINE), path
        assert f"{path.name} exists, and may hold real data" in outcome.err
    for path in written:
        path.parent.mkdir(exist_ok=True)
        path.write_text(MINE)
    assert run(*arguments, "--overwrite").status == 0
    assert MINE.encode() not in contents("out").values()


@pytest.mark.parametrize(
    ("command", "source", "name"),
    [
        ("many", "records.csv", "runs.csv"),
        ("many", "scenarios.csv", "runs.csv"),
        ("many", "records.csv", "high/fixed.csv"),
        ("fit", "pedigree.csv", "tests.csv"),
        ("fit", "records.csv", "checkpoint.json"),
        ("compare", "records.csv", "compare.csv"),
        ("bench", "records.csv", "bench.csv"),
        ("validate", "records.csv", "jobs.csv"),
        ("validate", "records.csv", "whole/random.csv"),
        ("batch", "jobs.toml", "jobs.csv"),
    ],
)
def test_an_input_is_never_overwritten(run, command, source, name):
    Path(name).parent.mkdir(exist_ok=True)
    shutil.copy(source, name)
    before = contents()
    outcome = run(*(name if word == source else word for word in COMMANDS[command]), "--out", ".", "--overwrite")
    assert outcome.status == 2
    assert "is an input and would be overwritten" in outcome.err
    assert contents() == before


def test_given_variances_are_neither_overwritten_nor_removed(run):
    blup(out="out")
    before, arguments = Path("out/variances.csv").read_bytes(), ("blup", *MODEL, "--variances", "out/variances.csv")
    assert "is an input" in run(*arguments, "--out", "out", "--overwrite").err
    assert run(*arguments, "--out", "out", "--format", "parquet").status == 0
    assert [path.name for path in Path("out").glob("*.csv")] == ["variances.csv"]
    assert Path("out/variances.csv").read_bytes() == before


def test_a_job_spares_the_inputs_of_other_jobs():
    Path("out/second").mkdir(parents=True)
    shutil.copy("records.csv", "out/second/fixed.csv")
    jobs = [JOB | {"records": "out/second/fixed.csv"}, JOB | {"name": "second"}]
    table = mme.batch(jobs, "out", overwrite=True)
    assert table["status"].to_list() == ["done", "failed"]
    assert Path("out/second/fixed.csv").read_bytes() == Path("records.csv").read_bytes()


def test_the_pedigree_command_spares_a_pedigree_of_the_users(run):
    Path("new.csv").write_text("id,sire,dam\nA,0,0\nB,A,0\n")
    before = contents()
    assert "may hold real data" in run("pedigree", "new.csv", "--out", ".").err
    assert contents() == before
    assert [run("pedigree", name, "--out", "out").status for name in ("pedigree.csv", "new.csv")] == [0, 0]


def test_save_and_report_spare_files_of_the_users():
    fit = blup()
    for name in ("summary.json", "page.html", "tests.csv"):
        Path(name).write_text(MINE)
    for write, target in ((fit.save, "."), (fit.report, "page.html")):
        with pytest.raises(mme.InputError, match="may hold real data"):
            write(target)
        write(target, overwrite=True)
        write(target)
    with pytest.raises(mme.InputError, match="is an input"):
        fit.report("records.csv", overwrite=True)
    assert Path("tests.csv").read_text() == MINE


@pytest.mark.parametrize("sample", sorted((DATA / "saved").glob("*")), ids=lambda path: path.name)
def test_a_folder_of_an_earlier_release_is_replaced_whole(sample):
    shutil.copytree(sample, "old")
    for out in ("old", "new"):
        blup(out=out)
    assert {path.name for path in contents("old")} == {path.name for path in contents("new")}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_second_run_into_a_folder_is_refused(run, command):
    outcomes = []
    second = threading.Thread(target=lambda: outcomes.append(run(*COMMANDS[command], "--out", "out")))
    with claimed("out"):
        second.start()
        second.join()
    assert outcomes[0].status == 2
    assert "Another run is writing to" in outcomes[0].err
    assert not Path("out").exists()


def test_a_killed_run_frees_its_folder_and_its_leftovers_are_cleared():
    script = (
        "from pathlib import Path\nfrom mme.io.folders import staged\nwith staged(Path('out')) as scratch:\n"
        "    (scratch / 'random.csv').write_text('half')\n    print(flush=True)\n    input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        with pytest.raises(mme.InputError, match=rf"Another run is writing to out \(process {first.pid}"):
            blup(out="out")
        first.kill()
    assert list(Path("out").glob(".*/random.csv"))
    blup(out="out")
    assert not list(Path("out").glob(".*"))


def resave(path, seed, separator=","):
    """Shuffle a table, and write it as a spreadsheet does: ten digits, no leading zeros, words in capitals."""
    if path.suffix == ".parquet":
        return pl.read_parquet(path).sample(fraction=1, shuffle=True, seed=seed).write_parquet(path)

    def cell(text):
        if text in ("true", "false"):
            return text.upper() if separator == "," else {"true": "WAHR", "false": "FALSCH"}[text]
        try:
            return f"{float(text):.10G}".replace(".", "." if separator == "," else ",")
        except (TypeError, ValueError):
            return text

    table = pl.read_csv(path, infer_schema=False).sample(fraction=1, shuffle=True, seed=seed)
    table = pl.DataFrame({column.name: pl.Series(map(cell, column), dtype=pl.String) for column in table})
    return table.write_csv(path, separator=separator, line_terminator="\r\n", include_bom=True)


def assert_same_fit(loaded, expected):
    assert list(loaded.variances) == list(expected.variances)
    assert_allclose(list(loaded.variances.values()), list(expected.variances.values()), rtol=1e-8)
    assert_allclose(loaded.fitted(), expected.fitted(), rtol=1e-7)
    for name in {"fixed", "random", "markers"} & set(expected._content.tables):
        one, other = (fit._content.tables[name] for fit in (loaded, expected))
        assert one.select(pl.exclude(pl.Float64)).equals(other.select(pl.exclude(pl.Float64)))
        assert_allclose(one["estimate"], other["estimate"], rtol=1e-8)


@pytest.mark.parametrize("separator", ",;\t")
def test_tables_sorted_in_a_spreadsheet_load_by_label(separator):
    records = pl.read_csv("records.csv").with_columns(pen=(pl.int_range(pl.len()) % 7).cast(pl.String).str.zfill(3))
    fit = mme.fit(f"{FORMULA} + (1|pen)", records, pedigree="pedigree.csv", wald=True, out="out", quiet=True)
    for path in Path("out").glob("*.csv"):
        resave(path, 1, separator)
    assert_same_fit(mme.load("out"), fit)
    assert_allclose(mme.load("out").predict(records), fit.predict(records), rtol=1e-7)
    blup(out="out")


@pytest.mark.parametrize("again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("sample", sorted((DATA / "saved").glob("*")), ids=lambda path: path.name)
def test_sorted_tables_of_every_kind_of_model_load_by_label(sample, again):
    fit = mme.load(sample)
    if again:
        fit.save("out")
    else:
        shutil.copytree(sample, "out")
    for path in Path("out").iterdir():
        if path.suffix != ".json" and not path.name.startswith("model"):
            resave(path, 2)
    assert_same_fit(mme.load("out"), fit)


DAMAGE = {
    "a value": lambda table: table.with_columns(pl.col("estimate") + 0.5 * (pl.int_range(pl.len()) == 1)),
    "one column sorted": lambda table: table.with_columns(pl.col("estimate").reverse()),
    "a row removed": lambda table: table.head(-1),
    "a row doubled": lambda table: pl.concat([table.head(-1), table.head(1)]),
    "a label": lambda table: table.with_columns(pl.col("term") + "x"),
    "a cell cleared": lambda table: table.with_columns(pl.when(pl.int_range(pl.len()) > 0).then("estimate")),
}


@pytest.mark.parametrize("name", ["variances", "fixed", "random"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_an_edited_table_is_refused(name, damage):
    blup(out="out")
    DAMAGE[damage](pl.read_csv(f"out/{name}.csv")).write_csv(f"out/{name}.csv")
    with pytest.raises(mme.InputError, match=rf"damaged or was edited.*{name}\.csv"):
        mme.load("out")


@pytest.mark.parametrize("checks", [True, False], ids=["with checks", "as released"])
def test_a_file_cut_short_is_refused(checks):
    mme.fit(FORMULA, "records.csv", pedigree="pedigree.csv", out="out", quiet=True)
    if not checks:
        model = json.loads(Path("out/model.json").read_text())
        for table in model["tables"].values():
            del table["sums"], table["labels"]
        Path("out/model.json").write_text(json.dumps(model))
    for path, content in contents("out").items():
        for cut in (3, 7, 18, len(content) // 2):
            path.write_bytes(content[:-cut])
            with pytest.raises(mme.InputError, match="damaged"):
                mme.load("out")
        path.write_bytes(content)


def test_two_rows_swapped_among_many_are_put_back():
    random = np.random.default_rng(0)
    records = pl.DataFrame({"pen": np.arange(60_000) // 2, "y": random.normal(size=60_000)})
    fit = mme.blup("y ~ 1 + (1|pen)", records, [1, 1], out="out", reliability="none")
    rows = np.arange(30_000)
    rows[[101, 20_001]] = 20_001, 101
    pl.read_csv("out/random.csv")[rows].write_csv("out/random.csv")
    assert_same_fit(mme.load("out"), fit)
