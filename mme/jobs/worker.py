"""One job, in a worker that keeps what the next job may share."""

import json
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from mme.api import Model
from mme.api.responses import response_headings
from mme.errors import FormulaError, InputError, MMEError
from mme.io.folders import claimed, write_text
from mme.io.opening import opened
from mme.io.tables import headings_read
from mme.jobs.job_file import Job
from mme.linalg.cholesky import sharing_analyses
from mme.model.formula.grammar import parse
from mme.options import input_files, texts
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime import forks
from mme.runtime.journal import Journal
from mme.runtime.memory import OutgrownShareError, ran_out, shared_out
from mme.runtime.session import start_libraries
from mme.runtime.threads import threads

RECEIPT = "job.json"
RECEIPT_VERSION = 1


@dataclass(frozen=True)
class Order:
    """A job as it is sent to a worker."""

    job: Job
    folder: Path
    fingerprint: str  # of its inputs and settings
    batch: str  # what was read for one batch is not trusted in another
    spared: tuple[str, ...] = ()  # files in its folder that other jobs read
    threads: int | None = None
    share: float | None = None  # bytes of memory


@dataclass(frozen=True)
class Outcome:
    status: str  # waiting, done, skipped, unconverged or failed; or crowded, for one to be run again alone
    seconds: float | None = None
    message: str | None = None


LOST = Outcome(
    "failed",
    None,
    'Its process was killed, as happens when memory runs out. Try solver = "pcg", or a machine with more.',
)


@dataclass(frozen=True)
class _Entry:
    key: Any  # what it was made from
    value: Any
    notes: list[str]  # on making it


@dataclass
class _Cache:
    """The latest records, pedigree and model of a batch, and the symbolic analyses of its factorisations."""

    batch: str
    entries: dict[str, _Entry] = field(default_factory=dict)
    analyses: dict[bytes, Any] = field(default_factory=dict)

    def get(self, kind: str, key: Any, make: Callable[[], Any]) -> _Entry:
        """Return the latest thing of a kind if it is the one wanted, or else make that."""
        if kind not in self.entries or not _are_equal(self.entries[kind].key, key):
            # Let go first, so that the old and the new are not in memory together.
            self.entries.pop(kind, None)
            self.drop_model()
            with Journal(silent=True).open() as journal:
                self.entries[kind] = _Entry(key, make(), journal.notes)
        return self.entries[kind]

    def drop_model(self) -> None:
        self.entries.pop("model", None)


def _are_equal(first: Any, second: Any) -> bool:
    """Compare the settings of two jobs. Arrays and tables among them count as equal only if they are one object."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_equal(first[name], second[name]) for name in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    are_plain = isinstance(first, str | Real) and isinstance(second, str | Real)
    return first == second if are_plain else first is second


class _Worker(threading.local):
    """Each thread has a cache of its own, since a model serves one thread at a time."""

    cache: _Cache | None = None


_worker = _Worker()


def _cache_for(batch: str) -> _Cache:
    if _worker.cache is None or _worker.cache.batch != batch:
        _worker.cache = _Cache(batch)
    return _worker.cache


def forget() -> None:
    """Let go of all that this thread kept for further jobs."""
    _worker.cache = None


def run_job(order: Order) -> Outcome:
    """Run a job and leave a receipt. Whatever goes wrong is the outcome, not an exception."""
    if forks.is_stranded():
        return _run_in_new_process(order)
    start = time.perf_counter()
    cache = _cache_for(order.batch)
    try:
        status, message = _run(order, cache)
    except Exception as error:
        cache.drop_model()
        status = "crowded" if _may_succeed_alone(order, error) else "failed"
        message = _explanation(error)
    return Outcome(status, round(time.perf_counter() - start, 3), message)


def _run(order: Order, cache: _Cache) -> tuple[str, str | None]:
    """Return the job's status, and its notes as one message."""
    job = order.job
    thread_count = job.run.get("threads", order.threads)
    start_libraries(thread_count)
    with (
        claimed(order.folder, [RECEIPT], (*job.inputs, *order.spared), job.run.get("overwrite", False)),
        shared_out(order.share),
        threads(thread_count),
        sharing_analyses(cache.analyses),
    ):
        (order.folder / RECEIPT).unlink(missing_ok=True)
        is_many = "responses" in job.run or "scenarios" in job.run
        command = getattr(_model(job, cache), "blup_many" if is_many else job.command)
        options = job.run | {"out": order.folder, "quiet": True}
        result = command(**options)
        status = "done" if getattr(result, "converged", True) else "unconverged"
        notes = getattr(result, "info", {}).get("warnings", ())
        _write_receipt(order, status)
    return status, " ".join(notes) or None


def _may_succeed_alone(order: Order, error: Exception) -> bool:
    """Beside other jobs, any failure but bad input may be for want of memory."""
    if isinstance(error, OutgrownShareError):
        return True
    return order.share is not None and not isinstance(error, InputError | FormulaError)


def _explanation(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return ran_out()
    if isinstance(error, MMEError | OSError):
        return str(error)
    return f"mme failed: {error!r}. This is a fault in mme."


def _write_receipt(order: Order, status: str) -> None:
    paths = [path for path in order.folder.rglob("[!.]*") if path.is_file()]
    files = {str(path.relative_to(order.folder)): path.stat().st_size for path in paths}
    receipt = {"format_version": RECEIPT_VERSION, "fingerprint": order.fingerprint, "status": status, "files": files}
    write_text(order.folder / RECEIPT, json.dumps(receipt, indent=1))


def _run_in_new_process(order: Order) -> Outcome:
    """A forked worker cannot compute, but it can start a Python that can. The order and outcome go through pipes."""
    finished = subprocess.run(
        [sys.executable, "-P", "-c", f"from {__name__} import serve_one; serve_one()"],
        input=pickle.dumps(order),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    return LOST if finished.returncode else pickle.loads(finished.stdout)


def serve_one() -> None:
    """Run the order on standard input, and put its outcome on standard output."""
    with os.fdopen(os.dup(1), "wb") as answer, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)  # what a library prints must not get into the answer
        pickle.dump(run_job(pickle.load(sys.stdin.buffer)), answer)


def earlier_status(folder: Path, fingerprint: str) -> str | None:
    """Return how this very job ended before, if its results are still whole."""
    try:
        receipt = json.loads((folder / RECEIPT).read_text())
        whole = all((folder / name).stat().st_size == size for name, size in receipt["files"].items())
        return receipt["status"] if whole and receipt["fingerprint"] == fingerprint else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _read_pedigree(path: Any, options: dict[str, Any]) -> tuple[Pedigree, list[str]]:
    """Return a pedigree and its headings, which a missing code may name."""
    with headings_read() as headings:
        return Pedigree(path, **options), headings


def _model(job: Job, cache: _Cache) -> Model:
    """Return a job's model, reading and building only what the job before it did not share."""
    records = cache.get("records", job.records, lambda: opened(job.records))
    notes = list(records.notes)
    options = dict(job.model)
    headings = response_headings(job.run.get("responses"), options.get("missing"))
    if any(parse(formula).needs_pedigree for formula in job.formulas):
        path = options["pedigree"]
        pedigree_options = {name: options.pop(name, None) for name in ("groups", "group_years")}
        pedigree_options["columns"] = options.pop("pedigree_columns", None)
        pedigree_options["missing"] = texts(options.get("missing"))
        entry = cache.get("pedigree", (path, pedigree_options), lambda: _read_pedigree(path, pedigree_options))
        options["pedigree"], pedigree_headings = entry.value
        headings = headings + pedigree_headings
        notes += entry.notes

    def build() -> Model:
        with headings_read(headings):
            model = Model(job.formulas, records.value, quiet=True, **options)
        # The model did not open its files itself, so it lacks their notes and their paths.
        model._journal.notes[:0] = notes
        model._inputs = input_files({"records": job.records, **job.model})
        return model

    return cache.get("model", (job.formulas, job.records, job.model), build).value
