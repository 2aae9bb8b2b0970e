"""The record of one piece of work: its notes, the time of each stage, and progress for whoever listens."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

from mme.errors import MMEWarning, counted, listing

NoteKind = Literal["general", "dropped_records", "suspect_code", "unconverged"]


class Note(str):
    """The text that the user reads, with a kind and fields for code to read: see `note`."""

    kind: NoteKind = "general"
    fields: Mapping[str, Any] = {}

    @classmethod
    def of(cls, message: str, kind: NoteKind = "general", **fields: Any) -> "Note":
        made = cls(message)
        made.kind = kind
        made.fields = fields
        return made


@dataclass
class Journal:
    """What happens during one piece of work. `note`, `progress` and `stage` write to the journal that is open."""

    listener: Callable[[float, str], None] | None = None  # gets the seconds so far and a line of progress
    silent: bool = False  # notes are kept but not raised as warnings
    notes: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # by stage
    started: float = field(default_factory=time.perf_counter)
    staged_seconds: float = 0.0  # of all the stages that have ended in this journal
    warned: set[str] = field(default_factory=set)  # many results may each keep a note that is given once

    @contextmanager
    def open(self) -> Iterator["Journal"]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)

    def notes_of(self, kind: NoteKind) -> list[Note]:
        """Return the notes of one kind."""
        return [message for message in self.notes if isinstance(message, Note) and message.kind == kind]


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


def note(message: str, kind: NoteKind = "general", **fields: Any) -> None:
    """Tell the user of something done on their behalf, once, and keep it for the results.

    Code that acts on a note gets it from `Journal.notes_of(kind)` and reads its `fields`, never its words.
    The kinds, with their fields:

    - "dropped_records": records of one response were left out for missing values. From formulas, make it with
      `note(dropped_records(...))`, which gives the words and the fields. From matrices it has no fields.
    - "suspect_code": a value that looks like a code for missing is taken as measured. `column` is where it stands.
    - "unconverged": conjugate gradients did not converge. No fields.

    A `Note` that is given again, such as one from another journal, keeps its kind and fields.
    """
    journal = current()
    if message in journal.notes:
        return
    journal.notes.append(message if isinstance(message, Note) else Note.of(message, kind, **fields))
    if not journal.silent and message not in journal.warned:
        journal.warned.add(message)
        with suppress(ValueError):  # standard error is closed
            warnings.warn(str(message), MMEWarning, stacklevel=2)


def dropped_records(trait: str, dropped: int, total: int, lacking: Mapping[str, int]) -> Note:
    """Return the note that a trait lost `dropped` of `total` records. `lacking` counts missing values by column."""
    causes = listing(f"{column} in {count:,}" for column, count in lacking.items() if count)
    message = f"{counted(dropped, 'record')} of {total:,} dropped from {trait} for missing values: {causes}."
    return Note.of(message, "dropped_records", trait=trait, dropped=dropped, total=total, lacking=dict(lacking))


def tell(message: str) -> None:
    """Print on standard error. If nobody reads that any more, the work goes on."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(message, file=sys.stderr, flush=True)


def current() -> Journal:
    """Return the journal that is open, or else a new one."""
    return _current.get() or Journal()


def progress(message: str) -> None:
    """Say what is being done, if anyone listens."""
    journal = _current.get()
    if journal and journal.listener:
        journal.listener(time.perf_counter() - journal.started, message)


@contextmanager
def stage(name: str, doing: str | None = None) -> Iterator[None]:
    """Add a block's time, less that of the stages inside it, to the stage `name`."""
    journal = current()
    if doing:
        progress(doing)
    start = time.perf_counter()
    staged_before = journal.staged_seconds
    try:
        yield
    finally:
        inner_seconds = journal.staged_seconds - staged_before
        seconds = time.perf_counter() - start - inner_seconds
        journal.seconds[name] = journal.seconds.get(name, 0.0) + seconds
        journal.staged_seconds += seconds
