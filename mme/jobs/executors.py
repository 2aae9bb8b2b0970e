"""Where jobs run: in this process, on a pool that fits the machine, or on someone else's executor."""

import multiprocessing
import os
import signal
import sys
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
    """Run orders on this machine, up to `jobs` at a time."""
    free_bytes = available_bytes()
    count = _process_count(orders, jobs, free_bytes)
    if count == 1:
        try:
            for order in orders:
                yield order, run_job(order)
        finally:
            forget()
        return
    to_run_alone = []
    sharing = [replace(order, share=free_bytes / count) for order in orders]
    with _pool(count) as pool:
        for order, outcome in on_executor(sharing, pool, thread_count() // count):
            if outcome.status == "crowded" or outcome == LOST:
                to_run_alone.append(replace(order, share=None))
            else:
                yield order, outcome
    yield from _one_at_a_time(to_run_alone)


def _process_count(orders: list[Order], jobs: int, free_bytes: float) -> int:
    """Return how many jobs fit side by side, with a note if that is fewer than were asked for."""
    bytes_per_job = _WORKER_BYTES + _BYTES_PER_BYTE * max(map(_input_bytes, orders))
    by_cores = thread_count()
    by_memory = max(int(min(free_bytes / bytes_per_job, jobs)), 1)
    wanted = min(jobs, len(orders))
    count = min(wanted, by_cores, by_memory)
    if count < wanted:
        note(f"Jobs run {count} at a time, not {jobs}, for want of {'cores' if by_cores <= by_memory else 'memory'}.")
    return count


def _input_bytes(order: Order) -> int:
    return sum(os.path.getsize(path) for path in order.job.inputs if os.path.exists(path))


def _one_at_a_time(orders: list[Order]) -> _Results:
    """Run orders singly, so that a job which kills its process is known, and spares the rest."""
    waiting = list(orders)
    while waiting:
        with _pool(1) as pool:
            while waiting:
                order, outcome = next(on_executor([waiting.pop(0)], pool, thread_count()))
                yield order, outcome
                if outcome == LOST:
                    break  # the pool is broken, and the rest need a new one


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
            # The main thread may be deep in a kernel, where no exception reaches it.
            os.kill(os.getpid(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def on_executor(orders: list[Order], executor: Executor, threads: int = 1) -> _Results:
    """Submit all orders, each to use this many threads, and yield their outcomes as they come."""
    futures = {}
    try:
        for order in orders:
            try:
                futures[executor.submit(run_job, replace(order, threads=threads))] = order
            except BrokenExecutor:
                yield order, LOST
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except BrokenExecutor:
                outcome = LOST
            except Exception as error:  # the job's own faults come as outcomes, so this is the executor's
                outcome = Outcome("failed", None, f"Its worker failed: {error}")
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def dask(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor on the Dask cluster at an address, or None without one."""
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
