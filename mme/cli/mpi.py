"""Running `mme fit` and `mme blup` under mpiexec."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from typing import Any

from mme.errors import InputError

# What MPICH, Open MPI and Slurm tell a process of its place.
_LAUNCHERS = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
_AFTERWARDS = ("means", "wald", "curve", "total", "report")
_METHODS = (None, "reml", "iminque", "ml", "minque", "minque0", "minque1")


def _launched_rank() -> int | None:
    for rank, size in () if os.environ.get("MME_MPI") == "0" else _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "1") != "1":
            return int(os.environ[rank])
    return None


@contextmanager
def joined(arguments: list[str]) -> Iterator[None]:
    """Run a command on all the ranks that were started with it. Only the first speaks."""
    rank, command = _launched_rank(), next(iter(arguments), None)
    if rank is None or command not in ("fit", "blup", "batch", "validate"):
        yield
        return
    if command in ("batch", "validate") or not find_spec("mpi4py"):
        if rank:
            sys.exit(2)
        remedy = (
            "Install it with: pip install mpi4py mpich" if command in ("fit", "blup") else "Use --jobs or --scheduler"
        )
        cause = "mpi4py is missing" if command in ("fit", "blup") else f"mme {command} does not run on MPI"
        raise InputError(
            f"mme was started on several MPI ranks, but {cause}. {remedy}; or for separate runs set MME_MPI=0."
        )
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    os.environ.setdefault("POLARS_THP", "0")  # huge pages add a tenth to a rank's memory
    from mpi4py import MPI

    from mme.mpi import collectives

    if (world := MPI.COMM_WORLD).size == 1 and rank:
        sys.exit(2)
    if world.size == 1:
        raise InputError("mpi4py is built for another MPI than this mpiexec. Use the mpiexec that came with it.")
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
    wrong = {"solver": "direct", "traces": "exact", "reliability": "exact"}
    asked = [f"--{name} {value}" for name, value in wrong.items() if options.get(name) == value]
    asked += [f"--method {options['method']}"] if options.get("method") not in _METHODS else []
    asked += [f"--{name.replace('_', '-')}" for name in ("warm_start", "responses", "scenarios") if options.get(name)]
    for option in asked[:1]:
        raise InputError(f"{option} does not run under MPI. Leave it out, or run without mpiexec.")
    for name in (name for name in _AFTERWARDS if options.get(name)):
        raise InputError(f"--{name} does not run under MPI. Leave it out, and get it from the saved results.")
