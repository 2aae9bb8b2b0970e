"""Where jobs run: in this process, on a pool that fits the machine, or on someone else's executor."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import replace

from mme.errors import InputError
from mme.jobs.worker import LOST, Order, Outcome, forget, run_job
from mme.runtime.journal import note
from mme.runtime.memory import available_bytes
from mme.runtime.threads import thread_count

_Results = Iterator[tuple[Order, Outcome]]
_WORKER_BYTES = 5e8  # for the libraries and kernels
_BYTES_PER_BYTE = 12  # of input, on pcg; a job that wants more runs again alone
_CONNECT_SECONDS = 10


def locally(orders: list[Order], jobs: int) -> _Results:
    free, sizes = (
        available_bytes(),
        (sum(os.path.getsize(path) for path in order.job.inputs if os.path.exists(path)) for order in orders),
    )
    room = {
        "cores": thread_count(),
        "memory": max(int(min(free / (_WORKER_BYTES + _BYTES_PER_BYTE * max(sizes)), jobs)), 1),
    }
    if (count := min(jobs, len(orders), *room.values())) < min(jobs, len(orders)):
        note(f"Jobs run {count} at a time, not {jobs}, for want of {min(room, key=room.__getitem__)}.")
    if count == 1:
        try:
            yield from ((order, run_job(order)) for order in orders)
        finally:
            forget()
        return
    alone = []
    with _pool(count) as pool:
        for order, outcome in on_executor(
            [replace(own, share=free / count) for own in orders], pool, thread_count() // count
        ):
            if outcome.status == "crowded" or outcome.message == LOST:
                alone.append(replace(order, share=None))
            else:
                yield order, outcome
    while alone:  # one at a time, so that a job which kills its process is known, and spares the rest
        with _pool(1) as pool:
            while alone:
                yield (result := next(on_executor([alone.pop(0)], pool, thread_count())))
                if result[1].message == LOST:
                    break


@contextmanager
def _pool(count: int) -> Iterator[Executor]:
    # A forked child would inherit locks that the libraries' threads hold.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _end_with_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """Leave no worker writing results after the batch is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_executor(orders: list[Order], executor: Executor, threads: int = 1) -> _Results:
    futures = {}
    try:
        for order in orders:
            try:
                futures[executor.submit(run_job, replace(order, threads=threads))] = order
            except BrokenExecutor:
                yield order, Outcome("failed", None, LOST)
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:  # the job's own faults come as outcomes, so this is the executor's
                outcome = Outcome(
                    "failed", None, LOST if isinstance(error, BrokenExecutor) else f"Its worker failed: {error}"
                )
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def dask(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it here and on the workers: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        if not client.nthreads():
            note(f"The scheduler at {address} has no workers yet. The jobs wait for one.")
        yield client.get_executor(pure=False)
