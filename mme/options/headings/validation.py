"""Options on which records a validation leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass

from mme.options.declaration import option


@dataclass(frozen=True, kw_only=True)
class ValidationOptions:
    """Validation"""

    forward: str | None = option(
        None, "Leave out the latest records, by this year or date.", commands=["validate"], metavar="COLUMN"
    )
    cutoff: str | float | Sequence[str | float] | None = option(
        None,
        "The first year or date to leave out. Default: the last fifth.",
        commands=["validate"],
        metavar="VALUE",
        repeats=True,
    )
    folds: int | None = option(
        None, "Leave out each of K sets of animals in turn. Default 5.", commands=["validate"], metavar="K"
    )
    fold_by: str | None = option(
        None, "Make the folds of this column's levels.", commands=["validate"], metavar="COLUMN"
    )
