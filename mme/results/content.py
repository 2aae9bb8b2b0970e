"""What a fit consists of: plain data, with no solver behind it."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from mme.arrays import Matrix, Sparse
from mme.inference.reparameterised import Source


@dataclass(frozen=True)
class Content:
    summary: dict[str, Any]  # as in summary.json
    tables: dict[str, pl.DataFrame]  # variances, fixed, random, and any of contrasts, tests and a method's own
    covariance: Matrix | None  # of the variance components
    constraints: Sparse  # rows of M, but for the zeroed columns that complete it
    source: Source
    pandas: bool  # whether tables go out as pandas
    inputs: tuple[str, ...] = ()  # files that were read, which a save must not overwrite
