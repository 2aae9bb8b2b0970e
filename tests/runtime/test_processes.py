"""Threads that share a model, forked workers, closed streams and limits on memory."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import mme
from mme.equations.system import Equations
from mme.runtime import memory
from mme.runtime import threads as kernels
from mme.runtime.journal import note
from tests.helpers import DATA

HERD = DATA / "faults/small-herd"
FORMULA = "milk ~ herd + age + (1|ped(id))"
RECORDS, PEDIGREE = str(HERD / "records.csv"), str(HERD / "pedigree.csv")
COMMAND = [sys.executable, "-m", "mme", "blup", RECORDS, FORMULA, "--pedigree", PEDIGREE]
COMMAND += ["--var", "ped(id)=8100.25", "--var", "residual=7900.75", "--threads", "1"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, /proc and ulimit -v")


@pytest.fixture
def model():
    return mme.Model(FORMULA, RECORDS, pedigree=PEDIGREE, quiet=True)


def after_each_set(monkeypatch, action):
    original = Equations.set
    monkeypatch.setattr(Equations, "set", lambda *arguments: (original(*arguments), action())[0])


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_threads_that_share_a_model_get_their_own_answers(model, monkeypatch, solver):
    inverse = model.ginverse([500, 8000])

    def answer(variance):
        if variance is None:
            return inverse.sandwich("age")
        return model.blup([variance, 8000], solver=solver, quiet=True).ranef()["estimate"].to_numpy()

    asked = [100, None, 50_000, 1000] * 2
    serial = [answer(variance) for variance in asked]
    after_each_set(monkeypatch, lambda: time.sleep(0.01))  # long enough for another thread to set its own
    with ThreadPoolExecutor(3) as pool:
        for threaded, expected in zip(pool.map(answer, asked), serial, strict=True):
            assert_allclose(threaded, expected, atol=1e-3)


def test_threads_that_share_a_fit_get_their_own_answers(model, monkeypatch):
    alone, shared = (model.fit(quiet=True) for _ in range(2))
    questions = [lambda fit: fit.vcov(), lambda fit: fit.contrast("age").select("se", "df").to_numpy()] * 3
    serial = [question(alone) for question in questions]
    after_each_set(monkeypatch, lambda: time.sleep(0.005))
    with ThreadPoolExecutor(3) as pool:
        for threaded, expected in zip(pool.map(lambda question: question(shared), questions), serial, strict=True):
            assert_allclose(threaded, expected, rtol=1e-8, atol=1e-8)


def test_blas_gets_its_threads_back_from_limits_that_overlap():
    def counts():
        return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

    before, blas = counts(), kernels._BlasThreads()
    first, second = blas.limited(2), blas.limited(3)
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert 3 in counts()
    second.__exit__(None, None, None)
    assert counts() == before


def test_a_note_from_the_solver_reaches_the_user(model, monkeypatch):
    fit, inverse = model.blup([1, 1], quiet=True), model.ginverse([1, 1])
    of_fit = fit.ginverse()
    after_each_set(monkeypatch, lambda: note("From the solver."))
    for ask in (
        lambda: fit.contrast("age"),
        fit.vcov,
        lambda: of_fit.sandwich("age"),
        lambda: inverse.prediction_error(["Bella"]),
        lambda: model.minque_system([1, 1]),
        lambda: model.blup_many(None, [[1, 1], [1, 2]]),
    ):
        with pytest.warns(mme.MMEWarning, match="From the solver") as caught:
            ask()
        assert sum("From the solver" in str(warning.message) for warning in caught) == 1


def test_want_of_memory_gets_words(model, monkeypatch):
    def fail():
        raise MemoryError

    fit = model.blup([1, 1], quiet=True)
    after_each_set(monkeypatch, fail)
    for ask in (fit.vcov, model.fit, lambda: model.ginverse([1, 1]).sandwich("age")):
        with pytest.raises(mme.ModelError, match=r"does not fit in memory: .* is free"):
            ask()


def test_sizes_and_limits_in_words(monkeypatch):
    sizes = [memory.size_text(size) for size in (0, 4e7, 9e8, 1.234e12)]
    assert sizes == ["under 1 MB", "40 MB", "900 MB", "1,234.0 GB"]
    monkeypatch.setenv("MME_MEMORY_GB", "0.001")
    assert memory.free_text().endswith("is free under MME_MEMORY_GB=0.001")


@pytest.mark.parametrize(
    "names", [("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes")]
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, names):
    (tmp_path / "memory").mkdir()
    for name, value in zip(names, ("3000000\n", "1000000\n"), strict=True):
        (tmp_path / name).write_text(value)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_bytes() == 2e6


def test_only_a_response_with_gaps_is_said_to_drop_records():
    y, z = np.arange(8.0), np.eye(4).repeat(2, axis=0)
    gappy = np.where(y == 3, np.nan, y)
    with pytest.warns(mme.MMEWarning, match="dropped"):
        model = mme.Model.from_matrices(gappy, np.ones(8), z)
    fits = model.blup_many(np.column_stack([y, gappy]), [1, 1], quiet=True)
    assert [fit.info["warnings"] for fit in fits] == [[], ["1 record of 8 dropped where y is missing."]]


def _fit_in_worker(_):
    return mme.fit(FORMULA, RECORDS, pedigree=PEDIGREE).variances


@linux
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(("work", "argument"), [(_fit_in_worker, 0), (mme.Pedigree, PEDIGREE), (mme.simulate, 200)])
def test_a_forked_worker_is_refused_at_once(model, work, argument):
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(mme.MMEError, match="spawn"):
        pool.map_async(work, [argument]).get(timeout=60)


@linux
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_batch_runs_on_forked_workers(model, tmp_path):
    job = {"name": "milk", "command": "blup", "records": RECORDS, "pedigree": PEDIGREE, "formula": FORMULA}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        watchdog = threading.Timer(120, lambda: [worker.kill() for worker in pool._processes.values()])
        watchdog.start()
        try:
            table = mme.batch([job | {"var": {"ped(id)": 1, "residual": 2}}], tmp_path, executor=pool, quiet=True)
        finally:
            watchdog.cancel()
    assert table["status"].to_list() == ["done"]
    assert_allclose(mme.load(tmp_path / "milk").fitted(), model.blup([1, 2], quiet=True).fitted())


@linux
@pytest.mark.parametrize("closed", ["pipe", "descriptor"])
def test_a_closed_standard_error_loses_no_result(tmp_path, closed):
    records = tmp_path / "records.csv"
    records.write_text(Path(RECORDS).read_text() + "Rosa,Hill farm,2023-01-03,,1300\n")  # so that there is a note
    command = [str(records) if word == RECORDS else word for word in COMMAND] + ["--out", str(tmp_path / "out")]
    reader, writer = os.pipe()
    os.close(reader)
    shell = ["sh", "-c", 'exec "$@" 2>&-', "sh"] if closed == "descriptor" else []
    status = subprocess.run([*shell, *command], stdout=writer, stderr=writer).returncode
    os.close(writer)
    assert status == 0
    assert mme.load(tmp_path / "out").info["records_dropped"] == 1


@linux
@pytest.mark.parametrize("kilobytes", [300_000, 700_000, 1_000_000, 1_400_000])
def test_under_a_limit_on_address_space_a_run_works_or_names_the_limit(kilobytes):
    shell = ["sh", "-c", f'ulimit -v {kilobytes}; exec "$@"', "sh"]
    outcome = subprocess.run([*shell, *COMMAND], capture_output=True, text=True, timeout=300)
    assert outcome.returncode == (0 if kilobytes > 1_200_000 else 2)
    assert outcome.returncode == 0 or re.match(f"Error: ulimit -v {kilobytes} allows", outcome.stderr)


def test_a_job_takes_lists_of_files_and_reruns_when_any_changes(tmp_path):
    header, *rows = Path(PEDIGREE).read_text().splitlines(keepends=True)
    for name, part in (("old.csv", rows[:30]), ("young.csv", rows[30:])):
        (tmp_path / name).write_text("".join([header.replace("id,sire,dam", "a,b,c"), *part]))
    (tmp_path / "jobs.toml").write_text(
        f'[[job]]\nname = "milk"\ncommand = "blup"\nrecords = {json.dumps(RECORDS)}\nformula = "{FORMULA}"\n'
        'pedigree = ["old.csv", "young.csv"]\npedigree_columns = "a,b,c"\nweights = ["age"]\n'
        'missing = ["milk=1307.34"]\nvar = { "ped(id)" = 1, residual = 2 }\n'
    )

    def status():
        return mme.batch(tmp_path / "jobs.toml", tmp_path / "out", quiet=True).row(0)[1::2]

    assert status()[0] == "done", status()
    expected = mme.blup(FORMULA, RECORDS, [1, 2], pedigree=PEDIGREE, weights="age", missing="milk=1307.34", quiet=True)
    assert expected.info["records_dropped"] == 1
    assert_allclose(mme.load(tmp_path / "out/milk").fitted(), expected.fitted())
    assert status()[0] == "skipped"
    (tmp_path / "young.csv").write_text((tmp_path / "young.csv").read_text() + "Calf,Bull1,,2024-01-01,F\n")
    assert status()[0] == "done"


def test_threads_limits_polars_if_it_has_not_started():
    script = (
        f"import mme, os, polars\nmme.Model({FORMULA!r}, {RECORDS!r}, pedigree={PEDIGREE!r}, threads=1)\n"
        "print(polars.thread_pool_size(), 'POLARS_MAX_THREADS' in os.environ)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "POLARS_MAX_THREADS"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "1 False\n"
