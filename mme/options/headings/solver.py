"""Options on how the equations are solved."""

# ruff: noqa: RUF009  (`option` makes a field, not a default that instances would share)

from dataclasses import dataclass
from numbers import Real
from typing import Literal

from mme.options import checks
from mme.options.declaration import ESTIMATING, EVALUATING, option
from mme.options.types import FilePath, Fit

_between_0_and_1 = checks.must(
    lambda value: isinstance(value, Real) and 0 < float(value) < 1, "Give a number between 0 and 1, such as 1e-4."
)


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """Solver"""

    solver: Literal["auto", "direct", "pcg"] = option(
        "auto", "The solver.", commands=(*EVALUATING, *ESTIMATING), mpi=("auto", "pcg")
    )
    tolerance: float | None = option(
        None,
        "pcg's largest error, in genetic standard deviations. Default 1e-4.",
        commands=(*EVALUATING, *ESTIMATING),
        metavar="X",
        checks=[_between_0_and_1],
    )
    warm_start: FilePath | Fit | None = option(
        None,
        "Start pcg from an earlier run's solutions.",
        commands=["fit", "blup"],
        metavar="DIR",
        files="path",
        mpi="refused",
    )
