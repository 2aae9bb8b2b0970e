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
from mme.options import Options, input_files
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
    """Run the jobs of a TOML file, or of a dict like it, each into `out`/NAME. Return the table in jobs.csv.

    They run in this process, on `jobs` processes, on any `concurrent.futures` executor, or on the Dask cluster at
    `scheduler`. A job whose inputs and settings are unchanged is skipped, unless `force`. A failure is in the table.
    Only with `overwrite` may results replace files that mme did not write.
    """
    if jobs is not None and not (isinstance(jobs, Integral) and jobs > 0):
        raise InputError(f"jobs is {jobs!r}. Give a whole number, 1 or more.")
    if sum(own is not None for own in (jobs, executor, scheduler)) > 1:
        raise InputError("Give only one of --jobs, --scheduler and an executor.")
    folder = Path(os.path.abspath(os.path.expanduser(out)))
    with ExitStack() as stack:
        stack.enter_context(working(Options.checked({"threads": threads, "quiet": quiet})))
        every = read_jobs(source, folder)
        if overwrite:
            every = [replace(job, run=job.run | {"overwrite": True}) for job in every]
        stack.enter_context(
            claimed(folder, ["jobs.csv"], [source, *(path for job in every for path in job.inputs)], overwrite)
        )
        cluster = stack.enter_context(executors.dask(scheduler))
        state = _State(every, folder, force)
        with state.recorded():
            while orders := state.due():
                on = executor or cluster
                for order, outcome in executors.on_executor(orders, on) if on else executors.locally(orders, jobs or 1):
                    state.record(order.job, outcome)
    return state.table()


class _State:
    def __init__(self, jobs: list[Job], folder: Path, force: bool) -> None:
        self._jobs, self._folder, self._force, self._token = jobs, folder, force, uuid.uuid4().hex
        self._outcomes, self._written = dict.fromkeys((job.name for job in jobs), Outcome("waiting")), 0.0
        self._digest = cache(_digest)
        self._spared = _inputs_among_results(jobs, folder)

    def due(self) -> list[Order]:
        """Return the jobs that can start now, with those that share files side by side."""
        orders = []
        for job in (job for job in self._jobs if self._outcomes[job.name].status == "waiting"):
            before = {name: self._outcomes[name].status for name in job.after}
            if failed := [name for name, status in before.items() if status in ("failed", "unconverged")]:
                self.record(
                    job, Outcome("failed", None, f"It needs the results of {failed[0]}, which is {before[failed[0]]}.")
                )
            elif "waiting" not in before.values():
                order = Order(
                    job, self._folder / job.name, self._fingerprint(job), self._token, self._spared.get(job.name, ())
                )
                if not self._force and (status := earlier_status(order.folder, order.fingerprint)):
                    self.record(
                        job,
                        Outcome(
                            "skipped" if status == "done" else status, None, "Its inputs and settings are unchanged."
                        ),
                    )
                else:
                    orders.append(order)
        return sorted(
            orders,
            key=lambda own: (str(own.job.model.get("pedigree")), own.job.records, str(own.job.model), own.job.formulas),
        )

    def _fingerprint(self, job: Job) -> str:
        run = {name: value for name, value in job.run.items() if name not in ("threads", "quiet", "overwrite")}
        settings = json.dumps(asdict(replace(job, run=run)), sort_keys=True, default=_plain)
        for path in sorted(job.inputs, key=len, reverse=True):  # what counts is a file's content, not its place
            settings = settings.replace(json.dumps(path), self._digest(path))
        plink = input_files({"genotypes": job.model.get("genotypes")})  # not all are named above
        settings += "".join(self._digest(path) for path in plink)
        return hashlib.sha256(f"{__version__}{settings}".encode()).hexdigest()

    def record(self, job: Job, outcome: Outcome) -> None:
        self._outcomes[job.name] = outcome
        progress(f"Job {job.name}: {outcome.status}")
        if outcome.seconds is not None and monotonic() > self._written + len(self._jobs) * 1e-4:
            self._write()

    @contextmanager
    def recorded(self) -> Iterator[None]:
        self._write()
        try:
            yield
        finally:
            self._write()

    def _write(self) -> None:
        with staged(self._folder) as scratch:
            write_table(self.table(), scratch, "jobs")
        self._written = monotonic()

    def table(self) -> pl.DataFrame:
        rows = [(name, own.status, own.seconds, own.message) for name, own in self._outcomes.items()]
        return pl.DataFrame(rows, _SCHEMA, orient="row")


def _inputs_among_results(jobs: list[Job], folder: Path) -> dict[str, tuple[str, ...]]:
    """Return, by job, the files in its folder that any job reads, but for results that a later job waits for."""
    spared: dict[str, tuple[str, ...]] = {}
    folder = folder.resolve()
    for job in jobs:
        for path in (Path(name).resolve() for name in job.inputs):
            if path.is_file() and path.parent.is_relative_to(folder) and path.parent != folder:
                owner = path.relative_to(folder).parts[0]
                awaited = owner in job.after and (path.stem == "variances" or written_by_mme(path))
                if not awaited:
                    spared[owner] = (*spared.get(owner, ()), str(path))
    return spared


def _plain(value: Any) -> Any:
    """Return a setting that was given in Python as JSON can hold it, or else as something that never recurs."""
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "variances", None) or uuid.uuid4().hex


def _digest(name: str) -> str:
    path = Path(name)
    files = (
        sorted(path.glob("random.*"))
        if path.is_dir()
        else [path, *(path.with_suffix(s) for s in (".bim", ".fam") if path.suffix == ".bed")]
    )
    digests = []
    for own in files:
        try:
            with own.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError:  # the job itself will say so
            digests.append(uuid.uuid4().hex)
    return "".join(digests)
