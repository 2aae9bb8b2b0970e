"""Options on the process that does the work."""

from dataclasses import dataclass

from mme.options import checks
from mme.options.declaration import BUILDING, ESTIMATING, option


@dataclass(frozen=True, kw_only=True)
class RunningOptions:
    """Running"""

    threads: int | None = option(
        None,
        "Use at most N threads. Default: all cores.",
        commands=(*BUILDING, *ESTIMATING, "batch", "pedigree", "predict", "report"),
        metavar="N",
        checks=[checks.whole_number(1)],
    )
    quiet: bool = option(
        False,
        "No progress or notes on standard error.",
        commands=(*BUILDING, *ESTIMATING, "batch", "pedigree", "predict"),
    )
