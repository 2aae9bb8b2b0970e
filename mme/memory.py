"""How much memory this process has held and can still have."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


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


def available_bytes() -> float:
    """Return the least of the machine's free memory, a container's limit, `ulimit -v` and MME_MEMORY_GB."""
    limits, used = [_machine(), *_container()], _fields(Path("/proc/self/status"))
    with suppress(KeyError, ValueError):
        limits.append(float(os.environ["MME_MEMORY_GB"]) * 1e9 - used.get("VmRSS", 0))
    if (share := _share.get()) is not None:
        limits.append(share - used.get("VmRSS", 0))
    if sys.platform == "linux":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - used.get("VmSize", 0))
    return max(min(limits), 0.0)


def peak_megabytes() -> float | None:
    """Return the most memory that this process has held."""
    if sys.platform == "darwin":
        import resource

        return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 1)
    peak = _fields(Path("/proc/self/status")).get("VmHWM")
    return peak and round(peak / 1e6, 1)


@contextmanager
def watched() -> Iterator[list[float | None]]:
    """Yield a list that ends with the most megabytes that a block added, by a look every few milliseconds. Linux
    only."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
    status, done = Path("/proc/self/status"), threading.Event()
    seen, peak = [_fields(status).get("VmRSS", 0)], list[float | None]()

    def watch() -> None:
        while not done.wait(0.005):
            seen.append(_fields(status).get("VmRSS", 0))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()
        peak.append(round((max(seen) - seen[0]) / 1e6, 1) if seen[0] else None)


def _fields(path: Path) -> dict[str, float]:
    """Read lines such as `MemAvailable: 123 kB` or `inactive_file 123`, as bytes."""
    fields = {}
    with suppress(OSError):
        for name, *rest in filter(None, map(str.split, path.read_text().splitlines())):
            if rest and rest[0].isdigit():
                fields[name.rstrip(":")] = float(rest[0]) * (1024 if rest[-1] == "kB" else 1)
    return fields


def _machine() -> float:
    with suppress(KeyError):
        return _fields(Path("/proc/meminfo"))["MemAvailable"]
    with suppress(AttributeError, ValueError, OSError):
        return 0.75 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return float("inf")


def _container() -> list[float]:
    """Return the room under each limit from this process's control group up to the root, in version 2 or 1."""
    rooms, own = [], ["/"]
    with suppress(OSError):
        own += [line.split(":", 2)[-1] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    versions = (
        (_CGROUPS, "memory.max", "memory.current", "inactive_file"),
        (_CGROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    )
    for group in {level for path in map(Path, own) for level in (path, *path.parents)}:
        for top, limit, usage, cache in versions:
            folder = top / str(group).lstrip("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                room = float((folder / limit).read_text()) - float((folder / usage).read_text())
                rooms.append(room + _fields(folder / "memory.stat").get(cache, 0))
    return rooms
