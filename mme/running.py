"""The setting of one piece of work: its threads, its journal, and progress on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from numba.core import event

from mme import ranks
from mme.errors import ModelError
from mme.journal import Journal
from mme.kernels import threads
from mme.options import Options

_PATIENCE = 2.0  # seconds of work before progress is shown


def _show_progress(seconds: float, message: str) -> None:
    if seconds > _PATIENCE:
        print(f"{seconds:6.0f} s  {message}", file=sys.stderr, flush=True)


class _Compiling(event.Listener):
    """Says once why a first run is slow. numba reports no kernel that it finds in its cache."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Compiling.said:
            _Compiling.said = True
            print(
                "Compiling kernels for this machine. That takes up to a minute, on a first run only.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def working(options: Options, journal: Journal | None = None) -> Iterator[Journal]:
    journal = journal or Journal()
    journal.silent = options.quiet or ranks.index() > 0
    journal.listener = None if journal.silent else _show_progress
    try:
        told = nullcontext() if journal.silent else event.install_listener("numba:compile", _Compiling())
        with journal.open(), threads(options.threads), told:
            yield journal
    except MemoryError:
        raise ModelError("The work does not fit in memory. Try --solver pcg, or a machine with more.") from None
