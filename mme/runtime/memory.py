"""How much memory this process has held and can still have."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from mme.errors import ModelError, counted

_CGROUPS = Path("/sys/fs/cgroup")
_STATUS = Path("/proc/self/status")
# Address space that the libraries take however small the data. Where it is lacking they end the process unasked.
_TO_LOAD = 6.2e8
_TO_START = 4e8  # their threads, their buffers and numba's compiler
_FOR_A_THREAD = 2.5e8  # after the first: its stacks, and a buffer in each BLAS
_M_ARENA_MAX = -8  # glibc's number for the setting


_share: ContextVar[float | None] = ContextVar("share", default=None)


class OutgrownShareError(Exception):
    """A job needs more than its share of the memory, and should run alone."""


@contextmanager
def shared_out(size: float | None) -> Iterator[None]:
    """Run a block in a process that may hold so many bytes."""
    token = _share.set(size)
    try:
        yield
    finally:
        _share.reset(token)


def outgrow_share() -> None:
    """Stop, if a share is in force: want of one must not change a job's solver or make it fail."""
    if _share.get() is not None:
        raise OutgrownShareError


def size_text(size: float) -> str:
    """Return a number of bytes for a message: `3.2 GB`, `40 MB` or `under 1 MB`."""
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e6:.0f} MB" if size >= 1e6 else "under 1 MB"


def available_bytes() -> float:
    """Return the least of the machine's free memory, a container's limit, `ulimit -v` and MME_MEMORY_GB."""
    return max(min(_rooms().values()), 0.0)


def free_text() -> str:
    """Return `40 MB is free under ulimit -v 2000000`, naming the limit that binds."""
    rooms = _rooms()
    limit = min(rooms, key=rooms.__getitem__)
    return f"{size_text(rooms[limit]) if rooms[limit] > 0 else 'nothing'} is free {limit}"


def ran_out() -> str:
    """Return the words for an allocation that failed."""
    return f"The work does not fit in memory: {free_text()}. Try --solver pcg, or allow it more memory."


def _rooms() -> dict[str, float]:
    """Return the bytes that each limit leaves, by the words that name it."""
    status = _fields(_STATUS)
    resident = status.get("VmRSS", 0)
    rooms = {"on this machine": _machine(), "in this container": min(_container(), default=float("inf"))}
    with suppress(KeyError, ValueError):
        allowed = os.environ["MME_MEMORY_GB"]
        rooms[f"under MME_MEMORY_GB={allowed}"] = float(allowed) * 1e9 - resident
    share = _share.get()
    if share is not None:
        rooms["in this job's share"] = share - resident
    if limit := address_limit():
        rooms[f"under ulimit -v {limit // 1024}"] = limit - status.get("VmSize", 0)
    return rooms


def address_limit() -> int | None:
    """Return the bytes of `ulimit -v`, if it is set."""
    if sys.platform == "linux":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            return limit
    return None


def check_room_to_start(threads: int, loaded: bool) -> None:
    """Refuse a `ulimit -v` that the libraries would not run under. They may be `loaded` already."""
    limit = address_limit()
    if limit is None:
        return
    _share_one_arena()
    needed = _fields(_STATUS).get("VmSize", 0) + _TO_START
    if loaded:
        needed += (threads - 1) * _FOR_A_THREAD / 2  # the rest was taken as they loaded
    else:
        needed += _TO_LOAD + (threads - 1) * _FOR_A_THREAD
    if needed > limit:
        remedy = "Raise the limit" + (", or give fewer --threads" if threads > 1 else "")
        raise ModelError(
            f"ulimit -v {limit // 1024} allows {size_text(limit)} of address space, and mme's libraries need about "
            f"{size_text(needed - limit)} more on {counted(threads, 'thread')} before any data. {remedy}."
        )


@cache
def _share_one_arena() -> None:
    """glibc would set aside 64 MB of address space for each of the libraries' many threads."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def peak_megabytes() -> float | None:
    """Return the most memory that this process has held."""
    if sys.platform == "darwin":
        import resource

        return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 1)
    peak = _fields(_STATUS).get("VmHWM")
    return peak and round(peak / 1e6, 1)


@contextmanager
def watched() -> Iterator[list[float | None]]:
    """Yield a list that, after the block, holds the most megabytes that the block added.

    It looks every few milliseconds, and only on Linux. Elsewhere the list gets None.
    """
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
    done = threading.Event()
    resident = [_fields(_STATUS).get("VmRSS", 0)]
    added: list[float | None] = []

    def watch() -> None:
        while not done.wait(0.005):
            resident.append(_fields(_STATUS).get("VmRSS", 0))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield added
    finally:
        done.set()
        watcher.join()
        added.append(round((max(resident) - resident[0]) / 1e6, 1) if resident[0] else None)


def _fields(path: Path) -> dict[str, float]:
    """Read lines such as `MemAvailable: 123 kB` or `inactive_file 123`, as bytes."""
    fields = {}
    with suppress(OSError):
        for line in path.read_text().splitlines():
            words = line.split()
            if len(words) > 1 and words[1].isdigit():
                unit = 1024 if words[-1] == "kB" else 1
                fields[words[0].rstrip(":")] = float(words[1]) * unit
    return fields


def _machine() -> float:
    """Return the machine's free memory; or, where that is not known, most of all that it has."""
    with suppress(KeyError):
        return _fields(Path("/proc/meminfo"))["MemAvailable"]
    with suppress(AttributeError, ValueError, OSError):
        return 0.75 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def _container() -> list[float]:
    """Return the room under each limit from this process's control group up to the root, in version 2 or 1."""
    memberships = ["/"]
    with suppress(OSError):
        memberships += [line.split(":", 2)[-1] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    versions = (
        (_CGROUPS, "memory.max", "memory.current", "inactive_file"),
        (_CGROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    )
    groups = {level for path in map(Path, memberships) for level in (path, *path.parents)}
    rooms = []
    for group in groups:
        for top, limit, usage, cached in versions:
            folder = top / str(group).lstrip("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                room = float((folder / limit).read_text()) - float((folder / usage).read_text())
                rooms.append(room + _fields(folder / "memory.stat").get(cached, 0))
    return rooms
