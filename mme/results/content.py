"""What a fit consists of: plain data, with no solver behind it."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from mme.arrays import Matrix, Sparse, Vector
from mme.inference.effects import term_index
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

    @property
    def has_several_traits(self) -> bool:
        return len(self.summary["traits"]) > 1

    def estimates(self, table: str) -> Vector:
        """Return θ, β or the breeding values, from the table `variances`, `fixed` or `random`."""
        return self.tables[table]["estimate"].to_numpy()

    def random_effects(self, term: str | None) -> pl.DataFrame:
        """Return the rows of one random term, or of all."""
        if term is None:
            return self.tables["random"]
        names = [entry["name"] for entry in self.summary["terms"]]
        return self.tables["random"].filter(term=names[term_index(names, term)])
