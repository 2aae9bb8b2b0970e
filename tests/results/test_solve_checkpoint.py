"""A long solve leaves a checkpoint, and --resume goes on from it."""

import json
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.equations import pruning
from mme.results import checkpoint
from mme.results.checkpoint import SolveCheckpoint
from tests.helpers import calls, column

FORMULA = "y1 ~ C(hys) + age + (1|ped(id))"
SETTINGS = {"variances": [30, 70], "solver": "pcg", "reliability": "none", "tolerance": 1e-8}
FLAGS = ["--var=ped(id)=30", "--var=residual=70", "--solver=pcg", "--reliability=none", "--tolerance=1e-8"]

# Save at every iteration, and stop after the twelfth: by a kill, or with a fault that all ranks share.
STOPPED = """
import os, signal, sys
from mme.cli import main
from mme.errors import InputError
from mme.mpi import collectives
from mme.results import checkpoint
checkpoint._SAVE_SECONDS, checkpoint._LARGEST_SHARE = 0, 1e9
write, saves = checkpoint.SolveCheckpoint.write, []
def write_and_stop(self, solutions):
    saves.append(write(self, solutions))
    if len(saves) == 12 and collectives.divided():
        raise InputError("stopped")
    if len(saves) == 12:
        os.kill(os.getpid(), signal.SIGKILL)
checkpoint.SolveCheckpoint.write = write_and_stop
if "--resume" in sys.argv:
    checkpoint._SAVE_SECONDS = 180
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def cows():
    return mme.simulate(1000, seed=4)


@pytest.fixture
def arguments(cows, tmp_path):
    cows.records.write_csv(tmp_path / "records.csv")
    cows.pedigree.write_csv(tmp_path / "pedigree.csv")
    files = [tmp_path / "records.csv", FORMULA, "--pedigree", tmp_path / "pedigree.csv", "--out", tmp_path / "out"]
    return ["blup", *map(str, files), *FLAGS]


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(checkpoint, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_LARGEST_SHARE", 1e9)


@pytest.fixture
def stop(eager, monkeypatch):
    """Return a function that runs a solve, and interrupts it after some saves."""

    def stop(solve, after=12):
        write, saves = SolveCheckpoint.write, []

        def write_and_stop(self, solutions):
            saves.append(write(self, solutions))
            if len(saves) == after:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(SolveCheckpoint, "write", write_and_stop)
            with pytest.raises(KeyboardInterrupt):
                solve()

    return stop


def saved_files(folder):
    return sorted(folder.glob("checkpoint*"))


def assert_resumed(resumed, whole):
    assert resumed.info["solver_iterations"] < whole.info["solver_iterations"]
    assert_allclose(column(resumed.ranef()), column(whole.ranef()), atol=1e-6)


def test_resume_after_a_kill(run, cows, arguments, tmp_path):
    assert subprocess.run([sys.executable, "-c", STOPPED, *arguments]).returncode == -signal.SIGKILL
    assert [path.suffix for path in saved_files(tmp_path / "out")] == [".npy", ".json"]
    assert run(*arguments, "--resume").status == 0
    assert not saved_files(tmp_path / "out")
    assert_resumed(mme.load(tmp_path / "out"), mme.blup(FORMULA, cows.records, pedigree=cows.pedigree, **SETTINGS))


def test_resume_under_mpi(run, cows, arguments, tmp_path):
    pytest.importorskip("mpi4py")
    from tests.mpi.test_mpi import MPIEXEC

    command = [MPIEXEC, "-n", "2", sys.executable, "-c", STOPPED, *arguments]
    assert "stopped" in subprocess.run(command, capture_output=True, text=True).stderr
    assert [path.suffix for path in saved_files(tmp_path / "out")] == [".npy", ".npy", ".json"]
    assert "on 2 MPI rank" in run(*arguments, "--resume").err
    resumed = subprocess.run([*command, "--resume"], capture_output=True, text=True)
    assert resumed.returncode == 0, resumed.stderr
    assert "no checkpoint" not in resumed.stderr
    assert not saved_files(tmp_path / "out")
    whole = mme.blup(FORMULA, cows.records, pedigree=cows.pedigree, **SETTINGS)
    assert_allclose(column(mme.load(tmp_path / "out").ranef()), column(whole.ranef()), atol=1e-6)


@pytest.mark.parametrize("random_groups", [False, True])
def test_groups_and_pruned_animals_resume(cows, stop, tmp_path, monkeypatch, random_groups):
    monkeypatch.setattr(pruning, "FEWEST_ANIMALS", 10)
    model = mme.Model(FORMULA, cows.records[:600], pedigree=cows.pedigree, group_years=5, random_groups=random_groups)
    whole = model.blup(**SETTINGS)
    stop(lambda: model.blup(out=tmp_path, **SETTINGS))
    assert_resumed(model.blup(out=tmp_path, resume=True, **SETTINGS), whole)


def test_another_runs_checkpoint_is_refused(cows, stop, tmp_path):
    def solve(records=cows.records, pedigree=cows.pedigree, formula=FORMULA, **options):
        return mme.blup(formula, records, pedigree=pedigree, out=tmp_path, **(SETTINGS | options))

    stop(solve)
    before = saved_files(tmp_path)
    for changed, cause in (
        ({"variances": [31, 70]}, "variances"),
        ({"records": cows.records.with_columns(pl.col("y1") + 1)}, "data"),
        ({"records": cows.records.with_columns(pl.col("age").reverse())}, "data"),
        ({"pedigree": cows.pedigree.with_columns(dam=0)}, "data"),
        ({"weights": "age"}, "data"),
        ({"formula": FORMULA.replace(" + age", "")}, "terms"),
    ):
        with pytest.raises(mme.InputError, match=f"with other {cause}"):
            solve(resume=True, **changed)
    with pytest.raises(mme.InputError, match="with other method"):
        mme.fit(FORMULA, cows.records, pedigree=cows.pedigree, out=tmp_path, resume=True)
    assert saved_files(tmp_path) == before
    solve(variances=[31, 70], solver="direct")
    assert not saved_files(tmp_path)


@pytest.mark.parametrize("damage", ["cut", "changed", "gone", "pickled", "head"])
def test_a_damaged_checkpoint_is_refused(cows, stop, tmp_path, damage):
    model = mme.Model(FORMULA, cows.records, pedigree=cows.pedigree)
    stop(lambda: model.blup(out=tmp_path, **SETTINGS), after=1)
    solutions, head = saved_files(tmp_path)
    if damage == "cut":
        solutions.write_bytes(solutions.read_bytes()[:500])
    elif damage == "changed":
        np.save(solutions, np.load(solutions) + 1)
    elif damage == "gone":
        solutions.unlink()
    elif damage == "pickled":
        np.save(solutions, np.array([{}]), allow_pickle=True)
    else:
        head.write_text(head.read_text()[:-20])
    with pytest.raises(mme.InputError, match="is damaged"):
        model.blup(out=tmp_path, resume=True, **SETTINGS)
    assert model.blup(out=tmp_path, **SETTINGS).converged


def test_a_failed_save_leaves_the_one_before(cows, stop, tmp_path, monkeypatch):
    def disk_is_full(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    model = mme.Model(FORMULA, cows.records, pedigree=cows.pedigree)
    stop(lambda: model.blup(out=tmp_path, **SETTINGS))
    before = saved_files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(np, "save", disk_is_full)
        with pytest.raises(mme.InputError, match="No space left"):
            model.blup(out=tmp_path, resume=True, **SETTINGS)
    assert saved_files(tmp_path) == before
    assert_resumed(model.blup(out=tmp_path, resume=True, **SETTINGS), model.blup(**SETTINGS))


def test_saves_are_minutes_apart_and_rarer_on_a_slow_disk(tmp_path, monkeypatch):
    def saves_in_an_hour(cost):
        clock, saves = [0.0], []

        def write(self, solutions):
            saves.append(clock[0])
            clock[0] += cost

        monkeypatch.setattr(checkpoint, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
        monkeypatch.setattr(SolveCheckpoint, "write", write)
        saver = SolveCheckpoint(tmp_path, None)
        while clock[0] < 3600:
            clock[0] += 1
            saver.write_if_due(lambda: None)
        return saves

    assert saves_in_an_hour(1)[:2] == [180, 361]
    assert 0 < 30 * len(saves_in_an_hour(30)) < 0.03 * 3600


def test_what_has_no_checkpoint(run, cows, arguments, tmp_path, monkeypatch):
    checksums = calls(monkeypatch, checkpoint, "_checksum")
    assert run(*arguments).status == 0
    assert not checksums  # a short solve does none of the work
    assert "holds no checkpoint" in run(*arguments, "--resume").err
    direct = [argument.replace("=pcg", "=direct") for argument in arguments]
    assert "The direct solver keeps no checkpoint" in run(*direct, "--resume").err
    assert "resume" in run(*arguments, "--resume", "--responses", "y1").err
    with pytest.raises(mme.InputError, match="Name it with --out"):
        mme.blup(FORMULA, cows.records, pedigree=cows.pedigree, resume=True, **SETTINGS)


def test_a_users_file_of_that_name_stays(run, arguments, eager, tmp_path):
    mine = tmp_path / "out/checkpoint.json"
    mine.parent.mkdir()
    mine.write_text("mine")
    outcome = run(*arguments)
    assert (outcome.status, mine.read_text()) == (0, "mine")
    assert "keeps no checkpoint" in outcome.err


@pytest.mark.parametrize("resume", ["true", "false"])
def test_a_batch_goes_on_after_a_stopped_job(run, cows, arguments, stop, tmp_path, resume):
    folder = tmp_path / "batch/cows"
    stop(lambda: mme.blup(FORMULA, arguments[1], pedigree=arguments[4], out=folder, **SETTINGS))
    (tmp_path / "jobs.toml").write_text(
        f'[[job]]\nname = "cows"\ncommand = "blup"\nformula = "{FORMULA}"\nrecords = "records.csv"\n'
        f'pedigree = "pedigree.csv"\nvar = ["ped(id)=30", "residual=70"]\nsolver = "pcg"\nresume = {resume}\n'
    )
    outcome = run("batch", tmp_path / "jobs.toml", "--out", tmp_path / "batch")
    assert outcome.status == 0, outcome
    assert not saved_files(folder)
    assert not any("checkpoint" in name for name in json.loads((folder / "job.json").read_text())["files"])
