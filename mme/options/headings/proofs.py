"""Options on what is published of an evaluation."""

# ruff: noqa: RUF009  (`option` makes a field, not a default that instances would share)

import os
from collections.abc import Collection, Sized
from dataclasses import dataclass
from typing import Any

from mme.options import checks
from mme.options.declaration import EVALUATING, option
from mme.options.types import Table


@dataclass(frozen=True, kw_only=True)
class ProofOptions:
    """Proofs"""

    base: Table | Collection[Any] | None = option(
        None,
        "Give breeding values as deviations from these animals' mean: 'year = 2020', or a file of IDs.",
        commands=EVALUATING,
        metavar="TEXT|FILE",
        python="Or a list of IDs.",
        files="maybe",
        checks=[
            checks.of_type(
                lambda value: isinstance(value, Sized | os.PathLike) and not isinstance(value, bytes),
                "a condition such as 'year = 2020', a file of IDs, or a list of IDs",
            )
        ],
        mpi="refused",
    )
    proofs: bool = option(
        False,
        "Write proofs.csv: parent averages, yield deviations, DYD and EDC.",
        commands=EVALUATING,
        mpi="afterwards",
    )
    wide: bool = option(
        False,
        "Write animals.csv: a row for each animal, with its pedigree, values and reliabilities.",
        commands=EVALUATING,
        mpi="afterwards",
    )
