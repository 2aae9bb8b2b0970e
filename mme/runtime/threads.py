"""The threads that kernels and libraries run on."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from mme.mpi import collectives

_MOST_THREADS = 1024  # the pool starts one only when none is idle
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """Return the threads in force: the user's limit, or the cores that this process may use. An MPI rank has one."""
    if collectives.divided():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _threads.get() or cores or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasThreads:
    """BLAS has one setting for the whole process, which the user's threads may ask to change at the same time.

    The latest request that is still open holds, and the user's own setting comes back when the last one ends.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: dict[object, int] = {}
        self._original: Any = None

    @contextmanager
    def limited(self, count: int) -> Iterator[None]:
        request = object()
        with self._lock:
            before = _controller().select(user_api="blas").limit(limits=count)
            if not self._requests:
                self._original = before
            self._requests[request] = count
        try:
            yield
        finally:
            with self._lock:
                del self._requests[request]
                if self._requests:
                    _controller().limit(limits=next(reversed(self._requests.values())), user_api="blas")
                else:
                    self._original.restore_original_limits()


_blas_threads = _BlasThreads()


def library_threads(blas: int) -> AbstractContextManager[Any]:
    """Limit BLAS to `blas` threads."""
    return _blas_threads.limited(blas)


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run OpenMP loops on one thread, unless BLAS needs them.

    CHOLMOD's loops only slow it, and in SuiteSparse 5 they ask for four threads whatever the limit.
    """
    libraries = _controller().lib_controllers
    needed = any(getattr(library, "threading_layer", "") in ("openmp", "gnu", "intel") for library in libraries)
    runtimes = [] if needed else [library.dynlib for library in libraries if library.user_api == "openmp"]
    before = {
        runtime: runtime.omp_get_max_active_levels()
        for runtime in runtimes
        if hasattr(runtime, "omp_get_max_active_levels")
    }
    try:
        for runtime in before:
            runtime.omp_set_max_active_levels(0)
        yield
    finally:
        for runtime, levels in before.items():
            runtime.omp_set_max_active_levels(levels)


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Run a block on at most `count` threads.

    BLAS gets one of them except where a step asks for more: NumPy, SciPy and CHOLMOD each bring
    their own pool, and the idle ones spin on the cores that the busy one needs.
    """
    token = _threads.set(count or _threads.get())
    try:
        with library_threads(1):
            yield
    finally:
        _threads.reset(token)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, since a new one takes milliseconds to find a free core. A forked process needs its own."""
    return ThreadPoolExecutor(_MOST_THREADS, f"mme-{process}")


def in_parallel(work: Callable[[Any], Any], parts: Iterable[Any]) -> list[Any]:
    """Return `work` of each part, computed on the threads in force, of which the caller's is one."""
    parts = list(parts)
    if len(parts) < 2 or thread_count() == 1:
        return [work(part) for part in parts]
    waiting = enumerate(parts)  # the threads share it, and each takes the next part
    results = [None] * len(parts)

    def drain() -> None:
        try:
            for index, part in waiting:
                results[index] = work(part)
        finally:
            parts.clear()  # after a fault or Ctrl-C, no thread begins another

    others = [_pool(os.getpid()).submit(drain) for _ in range(min(len(parts), thread_count()) - 1)]
    try:
        drain()
    finally:
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()
    return results


def shares(count: int, least: int = 1) -> list[slice]:
    """Cut a range into a slice for each thread, of at least about `least`."""
    step = max(math.ceil(count / thread_count()), least)
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def all_threads() -> AbstractContextManager[Any]:
    """Give BLAS the threads in force, for large dense blocks."""
    return library_threads(thread_count())
