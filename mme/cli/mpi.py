"""Running `mme fit` and `mme blup` under mpiexec."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from typing import Any, NoReturn

from mme.errors import InputError
from mme.options import OPTIONS

# What MPICH, Open MPI and Slurm tell a process of its place.
_LAUNCHERS = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
_DIVISIBLE = ("fit", "blup")  # the commands that divide their work among the ranks
_WITH_WORKERS = ("batch", "validate")  # and those that start processes of their own


def _launched_rank() -> int | None:
    """Return this process's rank, if it is one of several that a launcher started."""
    if os.environ.get("MME_MPI") == "0":
        return None
    for rank_variable, size_variable in _LAUNCHERS:
        rank = os.environ.get(rank_variable, "")
        if rank.isdigit() and os.environ.get(size_variable, "1") != "1":
            return int(rank)
    return None


def _refuse(rank: int, message: str) -> NoReturn:
    """Stop every rank with status 2. Only the first says why."""
    if rank:
        sys.exit(2)
    raise InputError(message)


def _refuse_launch(rank: int, cause: str, remedy: str) -> NoReturn:
    _refuse(rank, f"mme was started on several MPI ranks, but {cause}. {remedy}; or for separate runs set MME_MPI=0.")


@contextmanager
def joined(arguments: list[str]) -> Iterator[None]:
    """Run a command on all the ranks that were started with it. Only the first speaks."""
    rank = _launched_rank()
    command = arguments[0] if arguments else None
    if rank is None or command not in (*_DIVISIBLE, *_WITH_WORKERS):
        yield
        return
    if command in _WITH_WORKERS:
        _refuse_launch(rank, f"mme {command} does not run on MPI", "Use --jobs or --scheduler")
    if not find_spec("mpi4py"):
        _refuse_launch(rank, "mpi4py is missing", "Install it with: pip install mpi4py mpich")
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    os.environ.setdefault("POLARS_THP", "0")  # huge pages add a tenth to a rank's memory
    from mpi4py import MPI

    from mme.mpi import collectives

    world = MPI.COMM_WORLD
    if world.size == 1:
        _refuse(rank, "mpi4py is built for another MPI than this mpiexec. Use the mpiexec that came with it.")
    if any(other != arguments for other in world.allgather(arguments)):  # separate runs, side by side
        yield
        return
    with (
        open(os.devnull, "w") as nowhere,
        redirect_stdout(nowhere if rank else sys.stdout),
        redirect_stderr(nowhere if rank else sys.stderr),
    ):
        try:
            with collectives.together():
                yield
        except collectives.Stopped as stop:
            sys.exit(stop.args[0])


def check_divisible(options: dict[str, Any]) -> None:
    """Refuse what needs all the equations in one process."""
    asked = [(option, options[name]) for name, option in OPTIONS.items() if options.get(name)]
    for option, value in asked:
        if option.mpi == "refused":
            raise InputError(f"{option.flag} does not run under MPI. Leave it out, or run without mpiexec.")
        if isinstance(option.mpi, tuple) and value in option.choices and value not in option.mpi:
            raise InputError(f"{option.flag} {value} does not run under MPI. Leave it out, or run without mpiexec.")
    for option, _ in asked:
        if option.mpi == "afterwards":
            raise InputError(f"{option.flag} does not run under MPI. Leave it out, and get it from the saved results.")
