"""A batch: which jobs are due, in what order, and where they run."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import cache
from numbers import Integral
from pathlib import Path
from time import monotonic
from typing import Any

import polars as pl

from mme import __version__
from mme.errors import InputError
from mme.io.authorship import written_by_mme
from mme.io.folders import claimed, staged, write_table
from mme.jobs import executors
from mme.jobs.job_file import Job, read_jobs
from mme.jobs.worker import Order, Outcome, earlier_status
from mme.options import Options
from mme.options.values import absolute_path
from mme.runtime.journal import progress
from mme.runtime.session import working

_SCHEMA = {"name": pl.String, "status": pl.String, "seconds": pl.Float64, "message": pl.String}


def batch(
    source: Any,
    out: str | os.PathLike[str],
    *,
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    force: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
) -> pl.DataFrame:
    """Run many jobs, each into a folder of its name.

    A job whose inputs and settings are unchanged is skipped. A job that fails does not stop the others.

    Parameters
    ----------
    source : path, dict or list of dicts
        A TOML file with ``[defaults]`` and a ``[[job]]`` for each run; a dict with those keys; or the jobs alone.
    out : path
        The folder for jobs.csv and for each job's folder.
    jobs : int, optional
        Run on up to this many processes, as cores and memory allow. By default all run in this process.
    executor : concurrent.futures.Executor, optional
        Run on this executor instead.
    scheduler : str, optional
        Run on the Dask cluster at this address instead.
    force : bool, default False
        Run unchanged jobs too.
    overwrite : bool, default False
        Let results replace files that mme did not write.
    threads : int, optional
        The threads that the jobs on this machine share. By default, one for each core.
    quiet : bool, default False
        Show no progress.

    Returns
    -------
    polars.DataFrame
        The table in jobs.csv, with the columns name, status, seconds and message. The status is done, skipped,
        unconverged or failed.

    Raises
    ------
    InputError
        If the jobs or these arguments have a fault, `out` cannot be written, or the scheduler does not answer.
        A failure within a job is in the table, and is not raised.
    """
    if jobs is not None and not (isinstance(jobs, Integral) and jobs > 0):
        raise InputError(f"jobs is {jobs!r}. Give a whole number, 1 or more.")
    if sum(place is not None for place in (jobs, executor, scheduler)) > 1:
        raise InputError("Give only one of --jobs, --scheduler and an executor.")
    folder = Path(absolute_path(out))
    with ExitStack() as stack:
        stack.enter_context(working(Options.checked({"threads": threads, "quiet": quiet})))
        all_jobs = read_jobs(source, folder)
        if overwrite:
            all_jobs = [replace(job, run=job.run | {"overwrite": True}) for job in all_jobs]
        inputs = [source, *(path for job in all_jobs for path in job.inputs)]
        stack.enter_context(claimed(folder, ["jobs.csv"], inputs, overwrite))
        cluster = stack.enter_context(executors.dask(scheduler))
        executor = executor or cluster
        ledger = _Ledger(all_jobs, folder, force)
        with ledger.recorded():
            while orders := ledger.due():
                results = executors.on_executor(orders, executor) if executor else executors.locally(orders, jobs or 1)
                for order, outcome in results:
                    ledger.record(order.job, outcome)
    return ledger.table()


class _Ledger:
    """The outcome of each job so far, which is kept up to date in jobs.csv."""

    def __init__(self, jobs: list[Job], folder: Path, force: bool) -> None:
        self._jobs = jobs
        self._folder = folder
        self._force = force
        self._batch_id = uuid.uuid4().hex
        self._outcomes = {job.name: Outcome("waiting") for job in jobs}
        self._last_written = 0.0
        self._digest = cache(_digest)
        self._spared = _inputs_among_results(jobs, folder)

    def due(self) -> list[Order]:
        """Return the jobs that can start now, those that share files side by side. Settle any that need no run."""
        orders = []
        for job in self._jobs:
            if self._outcomes[job.name].status != "waiting":
                continue
            awaited = {name: self._outcomes[name].status for name in job.after}
            failed = [name for name, status in awaited.items() if status in ("failed", "unconverged")]
            if failed:
                message = f"It needs the results of {failed[0]}, which is {awaited[failed[0]]}."
                self.record(job, Outcome("failed", None, message))
                continue
            if "waiting" in awaited.values():
                continue
            spared = self._spared.get(job.name, ())
            order = Order(job, self._folder / job.name, self._fingerprint(job), self._batch_id, spared)
            earlier = None if self._force else earlier_status(order.folder, order.fingerprint)
            if earlier:
                status = "skipped" if earlier == "done" else earlier
                self.record(job, Outcome(status, None, "Its inputs and settings are unchanged."))
            else:
                orders.append(order)
        return sorted(orders, key=_shared_inputs)

    def _fingerprint(self, job: Job) -> str:
        """Return a hash of all that a job's results depend on."""
        run = {name: value for name, value in job.run.items() if name not in ("threads", "quiet", "overwrite")}
        settings = json.dumps(asdict(replace(job, run=run)), sort_keys=True, default=_plain)
        for path in sorted(job.inputs, key=len, reverse=True):  # what counts is a file's content, not its place
            settings = settings.replace(json.dumps(path), self._digest(path))
        # Some are not named above, such as PLINK's .fam or the list of a matrix's levels.
        settings += "".join(self._digest(path) for path in job.inputs)
        return hashlib.sha256(f"{__version__}{settings}".encode()).hexdigest()

    def record(self, job: Job, outcome: Outcome) -> None:
        self._outcomes[job.name] = outcome
        progress(f"Job {job.name}: {outcome.status}")
        # A long table is rewritten less often, so that writing takes a small share of the time.
        if outcome.seconds is not None and monotonic() > self._last_written + len(self._jobs) * 1e-4:
            self._write()

    @contextmanager
    def recorded(self) -> Iterator[None]:
        """Write the table before the block and after it, however it ends."""
        self._write()
        try:
            yield
        finally:
            self._write()

    def _write(self) -> None:
        with staged(self._folder) as scratch:
            write_table(self.table(), scratch, "jobs")
        self._last_written = monotonic()

    def table(self) -> pl.DataFrame:
        rows = [(name, outcome.status, outcome.seconds, outcome.message) for name, outcome in self._outcomes.items()]
        return pl.DataFrame(rows, _SCHEMA, orient="row")


def _shared_inputs(order: Order) -> tuple[str, str, str, tuple[str, ...]]:
    """Return what a worker can keep from one job to the next, the pedigree first."""
    job = order.job
    return str(job.model.get("pedigree")), job.records, str(job.model), job.formulas


def _inputs_among_results(jobs: list[Job], folder: Path) -> dict[str, tuple[str, ...]]:
    """Return, by job, the files in its folder that any job reads, but for results that a later job waits for."""
    spared: dict[str, tuple[str, ...]] = {}
    folder = folder.resolve()
    for job in jobs:
        for name in job.inputs:
            path = Path(name).resolve()
            if path.is_file() and path.parent.is_relative_to(folder) and path.parent != folder:
                owner = path.relative_to(folder).parts[0]
                awaited = owner in job.after and (path.stem == "variances" or written_by_mme(path))
                if not awaited:
                    spared[owner] = (*spared.get(owner, ()), str(path))
    return spared


def _plain(value: Any) -> Any:
    """Return a setting that was given in Python as JSON can hold it, or else as something that never recurs."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "variances", None) or uuid.uuid4().hex


def _digest(name: str) -> str:
    """Return a hash of an input: a file, or the solutions in a results folder."""
    path = Path(name)
    parts = sorted(path.glob("random.*")) if path.is_dir() else [path]
    digests = []
    for part in parts:
        try:
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError:  # the job itself will say so
            digests.append(uuid.uuid4().hex)
    return "".join(digests)
