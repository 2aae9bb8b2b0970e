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
from pathlib import Path
from typing import Any

from mme.api import Model
from mme.api.responses import response_headings
from mme.errors import FormulaError, InputError, MMEError
from mme.io.folders import claimed, write_text
from mme.io.tables import headings_read, opened
from mme.jobs.job_file import Job
from mme.linalg.cholesky import sharing_analyses
from mme.model.formula.grammar import parse
from mme.options import PEDIGREE_OPTIONS, input_files, texts
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime import forks
from mme.runtime.journal import Journal
from mme.runtime.memory import OutgrownShareError, ran_out, shared_out
from mme.runtime.session import start_libraries
from mme.runtime.threads import threads

RECEIPT, RECEIPT_VERSION = "job.json", 1
LOST = 'Its process was killed, as happens when memory runs out. Try solver = "pcg", or a machine with more.'
_worker = threading.local()  # a model serves one thread at a time


@dataclass(frozen=True)
class Order:
    job: Job
    folder: Path
    fingerprint: str
    batch: str  # what was read for one batch is not trusted in another
    spared: tuple[str, ...] = ()  # files in its folder that other jobs read
    threads: int | None = None
    share: float | None = None  # bytes of memory


@dataclass(frozen=True)
class Outcome:
    status: str  # waiting, done, skipped, unconverged or failed; or crowded, for one to be run again alone
    seconds: float | None = None
    message: str | None = None


@dataclass
class _Kept:
    batch: str
    latest: dict[str, tuple[Any, Any, list[str]]] = field(default_factory=dict)
    analyses: dict[bytes, Any] = field(default_factory=dict)

    def get(self, kind: str, key: Any, make: Callable[[], Any]) -> tuple[Any, list[str]]:
        """Return the latest thing of a kind if it is the one wanted, else make that; and the notes on making it."""
        if kind not in self.latest or self.latest[kind][0] != key:
            for outdated in (kind, "model"):
                self.latest.pop(outdated, None)
            with Journal(silent=True).open() as journal:
                self.latest[kind] = (key, make(), journal.notes)
        return self.latest[kind][1:]


def forget() -> None:
    vars(_worker).clear()


def run_job(order: Order) -> Outcome:
    """Run a job and leave a receipt. Whatever goes wrong is the outcome, not an exception."""
    if forks.is_stranded():
        return _run_in_new_process(order)
    start, job, message = time.perf_counter(), order.job, None
    if getattr(_worker, "kept", _Kept("")).batch != order.batch:
        _worker.kept = _Kept(order.batch)
    try:
        count, overwrite = job.run.get("threads", order.threads), job.run.get("overwrite", False)
        start_libraries(count)
        with (
            claimed(order.folder, [RECEIPT], (*job.inputs, *order.spared), overwrite),
            shared_out(order.share),
            threads(count),
            sharing_analyses(_worker.kept.analyses),
        ):
            (order.folder / RECEIPT).unlink(missing_ok=True)
            model, many = _model(job, _worker.kept), {"responses", "scenarios"} & set(job.run)
            run = getattr(model, "blup_many" if many else job.command)
            result = run(**job.run | {"out": order.folder, "quiet": True})
            status = "done" if getattr(result, "converged", True) else "unconverged"
            message = " ".join(getattr(result, "info", {}).get("warnings", ())) or None
            _write_receipt(order, status)
    except Exception as error:
        _worker.kept.latest.pop("model", None)
        crowded = order.share is not None and not isinstance(error, InputError | FormulaError)
        status = "crowded" if crowded or isinstance(error, OutgrownShareError) else "failed"
        if isinstance(error, MemoryError):
            message = ran_out()
        elif isinstance(error, MMEError | OSError):
            message = str(error)
        else:
            message = f"mme failed: {error!r}. This is a fault in mme."
    return Outcome(status, round(time.perf_counter() - start, 3), message)


def _write_receipt(order: Order, status: str) -> None:
    paths = [path for path in order.folder.rglob("[!.]*") if path.is_file()]
    files = {str(path.relative_to(order.folder)): path.stat().st_size for path in paths}
    receipt = {"format_version": RECEIPT_VERSION, "fingerprint": order.fingerprint, "status": status, "files": files}
    write_text(order.folder / RECEIPT, json.dumps(receipt, indent=1))


def _run_in_new_process(order: Order) -> Outcome:
    """A forked worker cannot compute, but it can start a Python that can. The order and outcome go through pipes."""
    finished = subprocess.run(
        [sys.executable, "-P", "-c", "from mme.parallel.worker import serve_one; serve_one()"],
        input=pickle.dumps(order),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    return Outcome("failed", None, LOST) if finished.returncode else pickle.loads(finished.stdout)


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


def _pedigree(path: Any, options: dict[str, Any]) -> tuple[Pedigree, list[str]]:
    """Return a pedigree and its headings, which a missing code may name."""
    with headings_read() as headings:
        return Pedigree(path, **options), headings


def _model(job: Job, kept: _Kept) -> Model:
    (records, notes), options = kept.get("records", job.records, lambda: opened(job.records)), dict(job.model)
    headings = response_headings(job.run.get("responses"), options.get("missing"))
    if any(bar.grouping.needs_pedigree for text in job.formulas for bar in parse(text).random):
        path, own = options["pedigree"], {name: options.pop(name, None) for name in PEDIGREE_OPTIONS}
        own["columns"] = options.pop("pedigree_columns", None)
        own["missing"] = texts(options.get("missing"))
        (pedigree, pedigree_headings), more = kept.get("pedigree", (path, own), lambda: _pedigree(path, own))
        options["pedigree"], notes, headings = pedigree, notes + more, headings + pedigree_headings

    def built() -> Model:
        with headings_read(headings):
            model = Model(job.formulas, records, quiet=True, **options)
        model._journal.notes[:0] = notes
        model._inputs = input_files({"records": job.records, **job.model})
        return model

    return kept.get("model", (job.formulas, job.records, job.model), built)[0]
