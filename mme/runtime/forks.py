"""Forked processes. One inherits the memory of Polars' pool but not its threads, and would wait on them for ever."""

import os
import re
import sys
from pathlib import Path

from mme.errors import MMEError

_polars_was_running = False  # at the latest fork of this process
_stranded = False


def polars_is_running() -> bool:
    """Tell whether Polars has started its threads, which it does at its first computation."""
    if "polars" not in sys.modules:
        return False
    try:
        names = [(thread / "comm").read_text() for thread in Path("/proc/self/task").iterdir()]
    except OSError:  # not Linux, or a thread has just ended
        return True
    return any(re.match(r"polars-\d|async-executor", name) for name in names)


def is_stranded() -> bool:
    """Tell whether this process was forked from one in which Polars was running."""
    return _stranded


def refuse_if_stranded() -> None:
    if _stranded:
        raise MMEError(
            "This process was forked from one that had used mme or Polars, and would hang. Start workers by spawn: "
            'multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _before_fork() -> None:
    global _polars_was_running
    _polars_was_running = polars_is_running()


def _in_child() -> None:
    global _stranded
    _stranded = _stranded or _polars_was_running


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
