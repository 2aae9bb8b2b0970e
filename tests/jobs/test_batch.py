"""Batches give what single runs give, wherever they run."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.io import opening
from mme.io.genotypes.bed import write_bed
from mme.jobs import executors
from mme.jobs.job_file import read_jobs
from mme.linalg import cholesky
from tests.helpers import ROOT, calls, column

FORMULA = "y1 ~ C(hys) + (1|ped(id))"
DEFAULTS = f'[defaults]\ncommand = "blup"\nrecords = "records.csv"\npedigree = "pedigree.csv"\nformula = "{FORMULA}"\n'


@pytest.fixture
def one_thread():
    """Batches share out all the cores."""


def job(name, additive=30, more=""):
    return f'[[job]]\nname = "{name}"\nvar = {{ "ped(id)" = {additive}, residual = 70 }}\n{more}\n'


@pytest.fixture
def write(tmp_path):
    for name in ("records.csv", "pedigree.csv"):
        shutil.copy(ROOT / "data" / name, tmp_path)

    def write(*jobs):
        (tmp_path / "jobs.toml").write_text(DEFAULTS + "".join(jobs))
        return tmp_path / "jobs.toml"

    return write


def statuses(folder):
    return pl.read_csv(folder / "jobs.csv")["status"].to_list()


def assert_as_single(folder, additives):
    model = mme.Model(FORMULA, folder.parent / "records.csv", pedigree=folder.parent / "pedigree.csv")
    for additive in additives:
        saved = mme.load(folder / f"a{additive}").ranef()
        expected = model.blup([additive, 70]).ranef()
        assert_allclose(saved.select("estimate", "pev"), expected.select("estimate", "pev"), atol=1e-9)


def test_jobs_share_files_pedigree_and_ordering(write, tmp_path, monkeypatch):
    jobs = write(job("a10", 10), job("logs", 1, f'formula = "log(y1){FORMULA[2:]}"'), job("a20", 20))
    read, ordered = calls(monkeypatch, opening, "read_bytes"), calls(monkeypatch, cholesky, "fill_reducing")
    assert mme.batch(jobs, tmp_path / "out")["status"].to_list() == ["done"] * 3
    assert (len(read), len(ordered)) == (2, 1)
    assert_as_single(tmp_path / "out", (10, 20))


def test_a_failure_spares_the_others_and_a_rerun_skips_what_is_unchanged(write, run, tmp_path):
    reml = '[[job]]\nname = "reml"\ncommand = "fit"\nmax-iterations = 50\n'
    reml += '[[job]]\nname = "next"\nvariances = "out/reml/variances.csv"\n'
    out, orphan = tmp_path / "out", '[[job]]\nname = "orphan"\nvariances = "out/bad/variances.csv"\n'
    outcome = run("batch", write(job("bad", 1, 'weights = "w"'), job("a10", 10), reml, orphan), "--out", out)
    assert (outcome.status, statuses(out)) == (2, ["failed", "done", "done", "done", "failed"])
    assert "Error in job bad" in outcome.err
    assert "no column 'w'" in pl.read_csv(out / "jobs.csv")["message"][0]
    assert mme.load(out / "next").variances == mme.load(out / "reml").variances
    (tmp_path / "records.csv").touch()
    (out / "next/random.csv").unlink()
    assert run("batch", write(job("bad"), job("a10", 10), reml), "--out", out).status == 0
    assert statuses(out) == ["done", "skipped", "skipped", "done"]
    run("batch", write(job("bad", 31), job("a10", 10)), "--out", out)
    assert statuses(out) == ["done", "skipped"]
    pl.read_csv(tmp_path / "records.csv")[1:].write_csv(tmp_path / "records.csv")
    run("batch", tmp_path / "jobs.toml", "--out", out)
    assert statuses(out) == ["done", "done"]
    assert_as_single(out, [10])


def test_a_job_runs_again_if_a_file_that_it_does_not_name_has_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("records.csv").write_text("id,y\na,1\nb,5\nc,3\na,2\n")
    Path("k.grm.id").write_text("1 a\n1 b\n1 c\n")
    np.array([1, 0.5, 1, 0, 0, 1], "<f4").tofile("k.grm.bin")
    entry = {"command": "blup", "records": "records.csv", "formula": "y ~ (1|cov(id, K))", "variances": [1, 1]}
    jobs = [entry | {"name": "stem", "matrix": "K=k"}, entry | {"name": "file", "matrix": "K=k.grm.bin"}]

    def rerun():
        return mme.batch(jobs, "out")["status"].to_list()

    assert (rerun(), rerun()) == (["done"] * 2, ["skipped"] * 2)
    Path("k.grm.id").write_text("1 c\n1 b\n1 a\n")
    assert rerun() == ["done"] * 2
    np.array([1, 0.25, 1, 0, 0, 1], "<f4").tofile("k.grm.bin")
    assert rerun() == ["done"] * 2


def test_a_job_waits_for_the_gamma_that_another_estimates(write, tmp_path):
    first = job("first", more='metafounders = "estimate"')
    second = job("second", more='metafounders = "out/first/gamma.csv"')
    assert [job.after for job in read_jobs(write(first, second), tmp_path / "out")] == [(), ("first",)]
    with pytest.raises(mme.InputError, match=r"gamma\.csv does not exist"):
        read_jobs(write(second), tmp_path / "out")


def test_jobs_may_differ_in_an_array(tmp_path):
    herd = mme.simulate(300, markers=100, genotyped=100)
    herd.records.write_csv(tmp_path / "records.csv")
    write_bed(herd.genotypes, tmp_path / "genotypes")
    model = {"formula": "y1 ~ (1|geno(id))", "records": tmp_path / "records.csv", "genotypes": tmp_path / "genotypes"}
    weights = {"rising": np.arange(100.0), "falling": np.arange(100.0)[::-1]}
    jobs = [{"name": name, "marker_weights": array} for name, array in weights.items()]
    table = mme.batch({"defaults": model | {"command": "blup", "variances": [30, 70]}, "job": jobs}, tmp_path / "out")
    assert table["status"].to_list() == ["done", "done"], table["message"].to_list()
    for name, array in weights.items():
        expected = mme.blup(**model, variances=[30, 70], marker_weights=array)
        assert_allclose(column(mme.load(tmp_path / "out" / name).ranef()), column(expected.ranef()), atol=1e-9)


def test_the_whole_file_is_checked_first(write, run, tmp_path):
    faults = {
        job("good"): "another job has this name",
        job("../up"): "its name is that of its folder",
        job("b", more="solvr = 1"): "Did you mean solver",
        job("c", more='formula = "y1 ~ (1|"'): "The formula ends",
        job("d", more='records = "absent.csv"'): "absent.csv does not exist",
        job("e", more='method = "reml"'): "no option 'method' here",
        job("f", more='wald = "no"'): "true or false",
        '[[job]]\nname = "g"\n': "blup needs variances",
    }
    outcome = run("batch", write(job("good"), *faults), "--out", tmp_path / "out")
    assert outcome.status == 2
    assert [message for message in faults.values() if message not in outcome.err] == []
    assert not (tmp_path / "out").exists()
    assert "line 6" in run("batch", write("var = {ped(id) = 1}"), "--out", tmp_path / "out").err


def wait_for(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError


def test_a_killed_batch_loses_only_the_job_in_progress(write, tmp_path):
    jobs, out = write(*(job(f"a{a}", a) for a in range(1, 31))), tmp_path / "out"
    with subprocess.Popen([sys.executable, "-m", "mme", "batch", jobs, "--out", out]) as process:
        wait_for((out / "a3").exists)
        process.kill()
    rerun = mme.batch(jobs, out)["status"].to_list()
    assert (rerun[:2], rerun[-1]) == (["skipped"] * 2, "done")
    assert_as_single(out, (2, 3, 30))


def test_on_threads(write, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        mme.batch(write(*(job(f"a{a}", a) for a in range(1, 7))), tmp_path / "out", executor=pool)
    assert_as_single(tmp_path / "out", range(1, 7))


def test_on_processes_of_which_one_is_killed(write, tmp_path):
    def kill():
        wait_for((tmp_path / "out/a2").exists)
        multiprocessing.active_children()[0].kill()

    killer = threading.Thread(target=kill)
    killer.start()
    table = mme.batch(write(*(job(f"a{a}", a) for a in range(1, 21))), tmp_path / "out", jobs=2, threads=2)
    killer.join()
    assert set(table["status"]) == {"done"}
    assert_as_single(tmp_path / "out", range(1, 21))


def test_jobs_keep_within_cores_and_memory(write, tmp_path, monkeypatch):
    jobs = write(job("a1", 1), job("a2", 2))
    with pytest.warns(mme.MMEWarning, match="1 at a time, not 8, for want of cores"):
        mme.batch(jobs, tmp_path / "cores", jobs=8, threads=1)
    monkeypatch.setattr(executors, "available_bytes", lambda: 1e8)
    with pytest.warns(mme.MMEWarning, match="want of memory"):
        mme.batch(jobs, tmp_path / "memory", jobs=2, threads=2)
    # Two are let in, and each outgrows its share.
    monkeypatch.setattr(executors, "_WORKER_BYTES", 1)
    monkeypatch.setattr(executors, "_pool", ThreadPoolExecutor)
    ran = calls(monkeypatch, executors, "run_job")
    mme.batch(jobs, tmp_path / "out", jobs=2, threads=2)
    assert [order.share for (order,) in ran] == [5e7, 5e7, None, None]
    assert_as_single(tmp_path / "out", (1, 2))


@pytest.mark.filterwarnings("ignore")
def test_on_dask_with_a_worker_killed(write, run, tmp_path):
    distributed, out = pytest.importorskip("distributed"), tmp_path / "out"
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 60,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        pids, left = client.run(os.getpid), []

        def kill():
            wait_for(lambda: len(list(out.glob("*/job.json"))) > 1)
            os.kill(pids[next(worker for worker, tasks in client.processing().items() if tasks)], signal.SIGKILL)
            left.append(20 - len(list(out.glob("*/job.json"))))

        jobs = write(*(job(f"a{a}", a) for a in range(1, 21)))
        killer = threading.Thread(target=kill)
        killer.start()
        outcome = run("batch", jobs, "--out", out, "--scheduler", cluster.scheduler_address)
        killer.join()
    assert (outcome.status, set(statuses(out))) == (0, {"done"})
    assert left[0] > 0
    assert_as_single(out, range(1, 21))
