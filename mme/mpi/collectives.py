"""The processes of an MPI run. Each holds a part of the data, and all run the same code.

In a single process every function here returns what it was given. Under MPI each is collective: all ranks must
call it, in the same order, so a branch that leads to one may depend only on values that all ranks share.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mme.errors import InputError, MMEError

_YIELDS = 300 if hasattr(os, "sched_yield") else 0  # tries before sleeping, which takes 50 µs at the least
_world: Any = None  # the communicator, while the ranks work together
_sent = 0  # bytes


class Stopped(BaseException):
    """Another rank met a fault, or the first rank reports this one's. The argument is the exit status."""


class _Fault(NamedTuple):
    """What a rank tells the others of its fault."""

    expected: bool  # it lies in the input or the machine, and not in mme
    text: str

    @classmethod
    def of(cls, error: BaseException) -> "_Fault":
        if isinstance(error, MMEError | MemoryError):
            return cls(True, str(error) or "Memory ran out.")
        return cls(False, repr(error))


def count() -> int:
    """Return the number of ranks."""
    return 1 if _world is None else _world.size


def index() -> int:
    """Return this rank's number, from 0."""
    return 0 if _world is None else _world.rank


def divided() -> bool:
    """Tell whether the data are divided among ranks."""
    return _world is not None


def bytes_sent() -> int:
    """Return how much of its arrays this rank has sent to others."""
    return _sent


@contextmanager
def together() -> Iterator[None]:
    """Run a block on all ranks. A fault on any ends it on all, and is raised on the first rank alone."""
    global _world
    from mpi4py import MPI

    world = _world = MPI.COMM_WORLD
    fault: BaseException | None = None
    try:
        yield
        _meet()
        return
    except Stopped:
        pass
    except Exception as error:
        fault = error
        _faulty(True)
    finally:
        _world = None
    _stop_all(world, fault)


def _stop_all(world: Any, fault_here: BaseException | None) -> NoReturn:
    """Raise on the first rank the fault of the lowest rank that has one, and stop the others."""
    faults = world.allgather(None if fault_here is None else _Fault.of(fault_here))
    rank, fault = next((rank, fault) for rank, fault in enumerate(faults) if fault is not None)
    if world.rank != 0:
        raise Stopped(2 if fault.expected else 1)
    if fault_here is not None:
        raise fault_here
    if fault.expected:
        raise InputError(fault.text)
    raise RuntimeError(f"rank {rank}: {fault.text}")


@contextmanager
def alone() -> Iterator[None]:
    """Run a block as a single process."""
    global _world
    world = _world
    _world = None
    try:
        yield
    finally:
        _world = world


def _wait(request: Any, longest_sleep: float = 1e-6) -> None:
    """MPI itself would spin, on a core that the rank it waits for may need. Sleeps grow, up to `longest_sleep`."""
    tries = 0
    while not request.Test():
        tries += 1
        if tries < _YIELDS:
            os.sched_yield()
        else:
            time.sleep(min((tries - _YIELDS) * 1e-6, longest_sleep))


def _faulty(here: bool) -> bool:
    """Tell the others whether this rank met a fault, and return whether any did."""
    from mpi4py import MPI

    flag = np.array([here], np.int8)
    _wait(_world.Iallreduce(MPI.IN_PLACE, flag, MPI.MAX), longest_sleep=1e-3)  # another rank may be busy for long
    return bool(flag[0])


def _meet() -> None:
    """Come before every exchange: a rank with a fault joins this in its place, so that none waits for ever."""
    if _faulty(False):
        raise Stopped


def _reduced(values: Any, operation: str) -> Any:
    if _world is None:
        return values
    global _sent
    from mpi4py import MPI

    array = np.array(values, order="C")
    if array.dtype == bool:
        array = array.astype(np.int64)
    _meet()
    _wait(_world.Iallreduce(MPI.IN_PLACE, array.reshape(-1), getattr(MPI, operation)))
    _sent += 2 * array.nbytes * (count() - 1) // count()
    return array if array.ndim else array.item()


def total(values: Any) -> Any:
    """Return the sum over the ranks of a number, or of an array element by element."""
    return _reduced(values, "SUM")


def largest(values: Any) -> Any:
    """Return the maximum over the ranks of a number, or of an array element by element."""
    return _reduced(values, "MAX")


def anywhere(flag: Any) -> bool:
    """Tell whether something holds on any rank."""
    return bool(total(bool(flag)))


def everywhere(flag: Any) -> bool:
    """Tell whether something holds on all ranks."""
    return not anywhere(not flag)


def mean(values: np.ndarray) -> float:
    """Return the mean of all ranks' values."""
    return total(float(values.sum())) / total(len(values))


def extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of all ranks' values."""
    return -largest(-values.min(initial=np.inf)), largest(values.max(initial=-np.inf))


def gathered(here: Any) -> list[Any]:
    """Return every rank's object."""
    if _world is None:
        return [here]
    _meet()
    return _world.allgather(here)


def exchanged(objects: Sequence[Any]) -> list[Any]:
    """Send an object to each rank, and return the one from each."""
    _meet()
    return _world.alltoall(objects)


def swapped(rows: np.ndarray, sent: Any, received: Any) -> np.ndarray:
    """Send each rank in turn `sent` of these rows, and return the `received` rows from each."""
    global _sent
    rows = np.ascontiguousarray(rows)
    width = int(np.prod(rows.shape[1:]))
    arrived = np.empty((np.sum(received), *rows.shape[1:]), rows.dtype)
    _meet()
    _wait(_world.Ialltoallv([rows, np.multiply(sent, width)], [arrived, np.multiply(received, width)]))
    _sent += int(np.sum(sent) - sent[index()]) * width * rows.itemsize
    return arrived


def even_cuts(size: int) -> list[int]:
    """Return where each rank's equal share of some items starts, and the end."""
    return [-(-size * rank // count()) for rank in range(count() + 1)]


def cuts_of(count_here: int) -> list[int]:
    """Return where each rank's items start, given how many this one has, and the end."""
    return list(accumulate(gathered(count_here), initial=0))


def own_part(cuts: Sequence[int]) -> slice:
    """Return this rank's items, given where each rank's start."""
    return slice(cuts[index()], cuts[index() + 1])
