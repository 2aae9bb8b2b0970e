"""Options that ask one BLUP for many results."""

# ruff: noqa: RUF009  (`option` makes a field, not a default that instances would share)

from dataclasses import dataclass

from mme.options.declaration import option
from mme.options.types import Numbers, Table, Texts


@dataclass(frozen=True, kw_only=True)
class ManyOptions:
    """Many responses or variances"""

    responses: Texts | Table | Numbers | None = option(
        None,
        "Solve for each of these columns, such as 'gene*', or of a file's.",
        python="The same as `Y`.",
        commands=["blup_many"],
        metavar="TEXT",
        repeats=True,
        files="maybe",
        mpi="refused",
    )
    scenarios: Table | Numbers | None = option(
        None,
        "Solve for each row of a table with a column for each variance.",
        python="Or a list of sets of variances, or a dict of them by name.",
        commands=["blup_many"],
        metavar="FILE",
        files="path",
        mpi="refused",
    )
