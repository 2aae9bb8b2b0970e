"""The setting of one piece of work: its threads, its journal, and progress on standard error."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl
from numba.core import event

from mme.errors import ModelError
from mme.mpi import collectives
from mme.options import Options
from mme.runtime import forks
from mme.runtime.journal import Journal, current, tell
from mme.runtime.memory import check_room_to_start, ran_out
from mme.runtime.threads import thread_count, threads

_PATIENCE = 2.0  # seconds of work before progress is shown
# Kept beside their owners, which stay fit to be copied and pickled.
_locks: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
_starting = threading.Lock()
_started = threading.Event()


def _show_progress(seconds: float, message: str) -> None:
    if seconds > _PATIENCE:
        tell(f"{seconds:6.0f} s  {message}")


class _Compiling(event.Listener):
    """Says once why a first run is slow. numba reports no kernel that it finds in its cache."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Compiling.said:
            _Compiling.said = True
            tell("Compiling kernels for this machine. That takes up to a minute, on a first run only.")

    def on_end(self, _: event.Event) -> None:
        pass


def start_libraries(count: int | None) -> None:
    """Before the first work of a process, see that the libraries have room, and give Polars `count` threads.

    Polars sizes its pool once, at its first computation. A later limit cannot reach it.
    """
    forks.refuse_if_stranded()
    if _started.is_set():
        return
    with _starting:
        if not forks.polars_is_running():
            usable = min(count or thread_count(), thread_count())
            check_room_to_start(usable, loaded=True)
            if count and "POLARS_MAX_THREADS" not in os.environ:
                _start_polars(usable)
        _started.set()


def _start_polars(count: int) -> None:
    os.environ["POLARS_MAX_THREADS"] = str(count)
    try:
        if hasattr(pl.Config, "reload_env_vars"):  # older versions read the variable when they need it
            pl.Config.reload_env_vars()
        pl.thread_pool_size()
    finally:
        del os.environ["POLARS_MAX_THREADS"]  # it is not meant for the user's other processes


@contextmanager
def worded() -> Iterator[None]:
    """Run a block that needs no threads of mme's, with words for a forked process and for want of memory."""
    forks.refuse_if_stranded()
    try:
        yield
    except MemoryError:
        raise ModelError(ran_out()) from None


@contextmanager
def working(options: Options, journal: Journal | None = None) -> Iterator[Journal]:
    """Run a block on the threads that `options` allow, with a journal open that speaks unless they are quiet."""
    start_libraries(options.threads)
    journal = journal or Journal()
    journal.silent = options.quiet or collectives.index() > 0
    journal.listener = None if journal.silent else _show_progress
    compiling_notice = nullcontext() if journal.silent else event.install_listener("numba:compile", _Compiling())
    with worded(), journal.open(), threads(options.threads), compiling_notice:
        yield journal


@contextmanager
def in_turn(owner: object) -> Iterator[None]:
    """Let one thread at a time use what `owner` stands for: equations hold one set of variances, and one solution."""
    forks.refuse_if_stranded()
    with _starting:
        lock = _locks.setdefault(owner, threading.RLock())
    with lock:
        yield


@contextmanager
def answering(owner: object) -> Iterator[None]:
    """Answer a question about a result, in turn. Its notes are warnings, unless it is part of a quiet run."""
    with in_turn(owner), worded(), current().open(), threads(None):
        yield
