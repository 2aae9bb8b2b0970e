"""The record of one piece of work: its notes, the time of each stage, and progress for whoever listens."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

from mme.errors import MMEWarning


@dataclass
class Journal:
    listener: Callable[[float, str], None] | None = None  # gets the seconds so far and a line of progress
    silent: bool = False  # notes are kept but not raised as warnings
    notes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    _timed: float = 0.0
    _warned: set[str] = field(default_factory=set)  # many results may each keep a note that is given once

    @contextmanager
    def open(self) -> Iterator["Journal"]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


def note(message: str) -> None:
    """Tell the user of something done on their behalf, once, and keep it for the results."""
    journal = current()
    if message not in journal.notes:
        journal.notes.append(message)
        if not journal.silent and message not in journal._warned:
            journal._warned.add(message)
            with suppress(ValueError):  # standard error is closed
                warnings.warn(message, MMEWarning, stacklevel=2)


def tell(message: str) -> None:
    """Print on standard error. If nobody reads that any more, the work goes on."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(message, file=sys.stderr, flush=True)


def current() -> Journal:
    """Return the journal that is open, or else a new one."""
    return _current.get() or Journal()


def progress(message: str) -> None:
    journal = _current.get()
    if journal and journal.listener:
        journal.listener(time.perf_counter() - journal.started, message)


@contextmanager
def stage(name: str, doing: str | None = None) -> Iterator[None]:
    """Add a block's time, less that of the stages inside it, to the stage `name`."""
    journal = current()
    if doing:
        progress(doing)
    start, before = time.perf_counter(), journal._timed
    try:
        yield
    finally:
        own = time.perf_counter() - start - (journal._timed - before)
        journal.seconds[name] = journal.seconds.get(name, 0.0) + own
        journal._timed += own
