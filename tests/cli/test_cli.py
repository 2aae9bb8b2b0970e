import json
import subprocess
import sys

import numba
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.options import Options
from mme.runtime import session
from tests.helpers import ANIMAL, ROOT, column

HERD = (ROOT / "data/records.csv", ANIMAL, "--pedigree", ROOT / "data/pedigree.csv")


def test_fit_then_blup(run, tmp_path):
    first = run("fit", *HERD, "--out", tmp_path / "1", "--contrast", "C(lact)[2] - C(lact)[1]", "--means", "lact")
    assert first.status == 0
    assert "heritability" in first.out
    headers = {path.stem: path.read_text().partition("\n")[0] for path in (tmp_path / "1").glob("*.csv")}
    assert headers == {
        "variances": "term,trait1,effect1,trait2,effect2,estimate,se,mc_se,boundary",
        "fixed": "term,level,trait,estimate,se",
        "random": "term,level,trait,effect,estimate,pev,reliability",
        "contrasts": "contrast,trait,estimable,estimate,se,df,statistic,p,lower,upper",
    }
    promised = "format_version formulas method solver traces converged iterations records_used records_dropped"
    promised += " equations rank_x loglik derived checks warnings seconds peak_memory_mb"
    assert set(promised.split()) <= set(json.loads((tmp_path / "1/summary.json").read_text()))
    again = ["--variances", tmp_path / "1/variances.csv", "--reliability", "none"]
    again += ["--format", "parquet", "--threads", 1]
    assert run("blup", *HERD, *again, "--out", tmp_path / "2").status == 0
    of_fit = pl.read_csv(tmp_path / "1/random.csv")
    of_blup = pl.read_parquet(tmp_path / "2/random.parquet")
    assert_allclose(column(of_blup), column(of_fit), atol=1e-10)
    assert of_blup["reliability"].null_count() == len(of_blup)


def test_no_convergence_is_exit_3_with_marked_results(run, tmp_path):
    outcome = run("fit", *HERD, "--max-iterations", 1, "--out", tmp_path)
    assert outcome.status == 3
    assert "NOT CONVERGED" in outcome.out
    assert not mme.load(tmp_path).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "r.csv", "y ~ (1|ped(id))", "--pedigree", "loop.csv"], "1 → 2 → 1"),
        (["fit", "r.csv", "yy ~ 1"], "r.csv has no column 'yy'. Did you mean y?"),
        (["fit", "r.csv", "y ~ (1|id"], "')' should be"),
        (["fit", "r.csv", "y ~ (1|id)"], "cannot separate the variances of id, residual"),
        (["fit", "absent.csv", "y ~ 1"], "absent.csv cannot be read"),
        (["fit", "r.csv", "y ~ 1", "--method", "best"], "Choose from: reml"),
        (["fit", "r.csv", "y ~ 1", "--weights", "w"], "line 3: the weight -1 is negative"),
        (["fit", "r.csv", "y ~ 1", "--contrast", "x"], "no 'x'"),
        (["blup", "r.csv", "y ~ (1|id)", "--var", "5"], "Write TERM=VALUE"),
        (["blup", "r.csv", "y ~ (1|id)"], "needs a value for id, residual"),
        (["pedigree", "loop.csv"], "their own ancestors"),
    ],
)
def test_bad_input_is_exit_2_with_nothing_written(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_text("id,y,w\n1,3,1\n2,5,-1\n3,4,1\n4,9,1\n")
    (tmp_path / "loop.csv").write_text("id,sire,dam\n1,2,0\n2,1,0\n")
    outcome = run(*arguments, "--out", "out")
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not (tmp_path / "out").exists()


def test_debug_gives_the_traceback(run):
    with pytest.raises(mme.InputError):
        run("fit", "absent.csv", "y ~ 1", "--debug")


def test_progress_and_notes_go_to_standard_error(run, monkeypatch):
    monkeypatch.setattr(session, "_PATIENCE", 0)
    arguments = ("fit", HERD[0], "y1 ~ hys + (1|id)")
    loud = run(*arguments)
    assert "Iteration 2: id" in loud.err
    assert "Note: hys holds numbers" in loud.err
    assert run(*arguments, "--quiet").err == ""


def test_simulate_and_pedigree(run, tmp_path):
    assert run("simulate", 401, tmp_path, "--traits", 2).status == 0
    assert "--overwrite" in run("simulate", 401, tmp_path).err
    assert "would be overwritten" in run("pedigree", tmp_path / "pedigree.csv", "--out", tmp_path).err
    assert "401 animals" in run("pedigree", tmp_path / "pedigree.csv", "--out", tmp_path / "p").out
    table, entries = pl.read_csv(tmp_path / "p/pedigree.csv"), pl.read_csv(tmp_path / "p/ainverse.csv")
    assert table.columns == ["id", "sire", "dam", "inbreeding"]
    a, inverse = mme.dense.relationship(table), np.zeros((401, 401))
    inverse[entries["id1"] - 1, entries["id2"] - 1] = inverse[entries["id2"] - 1, entries["id1"] - 1] = entries["value"]
    assert_allclose(inverse @ a, np.eye(401), atol=1e-10)
    assert_allclose(table["inbreeding"], np.diag(a) - 1, atol=1e-14)


def test_info(run, backend):
    assert backend in run("info").out.lower()


def test_every_help_has_an_example_and_loads_no_numerical_library():
    script = """
import sys
from contextlib import suppress
from mme.cli import COMMANDS, main
for command in COMMANDS:
    with suppress(SystemExit):
        main([command.__name__, "--help"])
print(sorted({"numpy", "scipy", "numba", "polars", "matplotlib"} & set(sys.modules)))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    pages = printed.split("Usage: mme ")[1:]
    assert len(pages) > 8
    assert all(f"\n  mme {page.split()[0]}" in page for page in pages)
    assert printed.endswith("[]\n")


def test_a_run_says_once_that_it_compiles(capsys, monkeypatch):
    monkeypatch.setattr(session._Compiling, "said", False)
    with session.working(Options()):
        assert capsys.readouterr().err == ""
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert capsys.readouterr().err.count("Compiling") == 1


def test_bench_compares_dense_and_sparse(run, herd, tmp_path, monkeypatch):
    herd.records.write_csv(tmp_path / "r.csv")
    herd.pedigree.write_csv(tmp_path / "p.csv")
    arguments = ("bench", tmp_path / "r.csv", "y1 ~ age + (1|hys) + (1|ped(id))", "--pedigree", tmp_path / "p.csv")
    variances = ("--var", "hys=50", "--var", "ped(id)=30", "--var", "residual=70")
    assert run(*arguments, "--group-years", 20, *variances, "--out", tmp_path).status == 0
    table = pl.read_csv(tmp_path / "bench.csv")
    assert table["seconds"].count() == 9
    assert table.filter(routine="direct")["difference"].max() < 1e-5
    assert 0 < table.filter(routine="pcg", task="blup")["difference"].item() < 1e-3
    monkeypatch.setattr("mme.dense.comparison.available_bytes", lambda: 1e6)
    assert run(*arguments[:2], "y1 ~ (1|hys)").out.count("too large for dense, so not tried") == 3


def test_a_switch_that_turns_something_off(run, tmp_path):
    for inbreeding, flags in ((True, []), (False, ["--no-inbreeding"])):
        expected = mme.blup(ANIMAL, HERD[0], [50, 15, 30, 55], pedigree=HERD[3], inbreeding=inbreeding, out=tmp_path)
        outcome = run("blup", *HERD, "--variances", tmp_path / "variances.csv", *flags)
        assert expected.summary() in outcome.out
