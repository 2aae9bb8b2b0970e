"""The process of a command: its standard streams, and what the libraries must be told before they load."""

import io
import os
import sys
from itertools import pairwise
from typing import Any

from mme.runtime.memory import address_limit, check_room_to_start

_LARGE_BYTES = 10**7
_SHORTAGE_SIGNS = ("cannot allocate memory", "failed to map segment", "start new thread", "temporarily unavailable")


class _Outlet(io.FileIO):
    """Standard output or error. Once nobody reads it, what is written is dropped, and the work goes on."""

    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            if self.fileno() == 1 and not isinstance(error, BrokenPipeError):  # such as a full disk
                raise
            return len(content)


def prepare_streams() -> None:
    """Neither a closed stream nor a terminal that is not UTF-8 may cost a finished run."""
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        if stream is None:  # a result file would get its descriptor, and with it the libraries' messages
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        if stream is None or (stream is getattr(sys, f"__{name}__") and os.name == "posix"):
            outlet = io.BufferedWriter(_Outlet(descriptor, "w", closefd=False))
            encoding = stream.encoding if stream else None
            setattr(sys, name, io.TextIOWrapper(outlet, encoding, "backslashreplace", line_buffering=True))
        elif hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def prepare_libraries(arguments: list[str]) -> None:
    """Pass --threads on to the libraries that size their pools as they load, and see that they have room to load."""
    if not arguments or {"--help", "--version"} & set(arguments):
        return
    threads = _threads_asked(arguments)
    if threads:
        os.environ.setdefault("POLARS_MAX_THREADS", str(threads))
    if address_limit():
        cores = len(os.sched_getaffinity(0))
        threads = min(threads or cores, cores)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", str(threads))
        check_room_to_start(threads, loaded=False)


def prepare_for(path: str | os.PathLike[str]) -> None:
    """Give Polars huge pages if a file is large. It reads the setting once, when it loads."""
    if os.path.isfile(path) and os.path.getsize(path) > _LARGE_BYTES:
        os.environ.setdefault("POLARS_THP", "1")


def _threads_asked(arguments: list[str]) -> int | None:
    words = [word for argument in arguments for word in argument.split("=", 1)]
    values = [value for flag, value in pairwise(words) if flag == "--threads" and value.isdecimal()]
    return int(values[-1]) if values else None


def is_out_of_memory(error: BaseException) -> bool:
    """Under `ulimit -v`, a library that cannot load or start a thread has faults of its own to say so."""
    if isinstance(error, MemoryError):
        return True
    return address_limit() is not None and any(sign in str(error).lower() for sign in _SHORTAGE_SIGNS)
