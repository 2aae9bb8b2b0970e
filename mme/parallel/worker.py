"""One job, in a worker that keeps what the next job may share."""

import json
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mme.api import Model
from mme.errors import FormulaError, InputError, MMEError
from mme.io.tables import opened
from mme.journal import Journal
from mme.kernels import threads
from mme.linalg.cholesky import sharing_analyses
from mme.memory import OutgrownShareError, shared_out
from mme.model.formula import parse
from mme.options import PEDIGREE_OPTIONS, texts
from mme.parallel.jobs import Job
from mme.relationship.pedigree import Pedigree

RECEIPT, RECEIPT_VERSION = "job.json", 1
_worker = threading.local()  # a model serves one thread at a time


@dataclass(frozen=True)
class Order:
    job: Job
    folder: Path
    fingerprint: str
    batch: str  # what was read for one batch is not trusted in another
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
    start, job, message = time.perf_counter(), order.job, None
    if getattr(_worker, "kept", _Kept("")).batch != order.batch:
        _worker.kept = _Kept(order.batch)
    try:
        (order.folder / RECEIPT).unlink(missing_ok=True)
        with (
            shared_out(order.share),
            threads(job.run.get("threads", order.threads)),
            sharing_analyses(_worker.kept.analyses),
        ):
            model, many = _model(job, _worker.kept), {"responses", "scenarios"} & set(job.run)
            run = getattr(model, "blup_many" if many else job.command)
            result = run(**job.run | {"out": order.folder, "quiet": True})
        status = "done" if getattr(result, "converged", True) else "unconverged"
        message = " ".join(getattr(result, "info", {}).get("warnings", ())) or None
        files = {
            str(path.relative_to(order.folder)): path.stat().st_size
            for path in order.folder.rglob("*")
            if path.is_file()
        }
        receipt = {
            "format_version": RECEIPT_VERSION,
            "fingerprint": order.fingerprint,
            "status": status,
            "files": files,
        }
        (order.folder / RECEIPT).write_text(json.dumps(receipt, indent=1))
    except Exception as error:
        _worker.kept.latest.pop("model", None)
        crowded = order.share is not None and not isinstance(error, InputError | FormulaError)
        status = "crowded" if crowded or isinstance(error, OutgrownShareError) else "failed"
        message = (
            str(error) if isinstance(error, MMEError | OSError) else f"mme failed: {error!r}. This is a fault in mme."
        )
    return Outcome(status, round(time.perf_counter() - start, 3), message)


def earlier_status(folder: Path, fingerprint: str) -> str | None:
    """Return how this very job ended before, if its results are still whole."""
    try:
        receipt = json.loads((folder / RECEIPT).read_text())
        whole = all((folder / name).stat().st_size == size for name, size in receipt["files"].items())
        return receipt["status"] if whole and receipt["fingerprint"] == fingerprint else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _model(job: Job, kept: _Kept) -> Model:
    (records, notes), options = kept.get("records", job.records, lambda: opened(job.records)), dict(job.model)
    if any(bar.grouping.needs_pedigree for text in job.formulas for bar in parse(text).random):
        path, own = options["pedigree"], {name: options.pop(name, None) for name in PEDIGREE_OPTIONS}
        own["missing"] = texts(options.get("missing"))
        options["pedigree"], more = kept.get("pedigree", (path, own), lambda: Pedigree(path, **own))
        notes = notes + more

    def built() -> Model:
        model = Model(job.formulas, records, quiet=True, **options)
        model._journal.notes[:0], model._inputs = notes, (job.records, job.model.get("pedigree", ""), *model._inputs)
        return model

    return kept.get("model", (job.formulas, job.records, job.model), built)[0]
