"""The tables that have reliabilities: of the random effects, and of indices and curves."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.inference.combinations import Combination
from mme.inference.effects import random_names
from mme.inference.reliability.errors import PredictionErrors
from mme.model.design import Design


def random_table(design: Design, errors: PredictionErrors | None) -> pl.DataFrame:
    """Return the table of BLUPs but for the estimates."""
    table = random_names(design).with_columns(estimate=None)
    if errors is None or not design.terms:
        return table.with_columns(pev=pl.lit(None, pl.Float64), reliability=pl.lit(None, pl.Float64))
    by_term = [errors.of_effects(index) for index in range(len(design.terms))]
    pev, reliability = (np.concatenate([values.ravel() for values in column]) for column in zip(*by_term, strict=True))
    return table.hstack(pl.DataFrame({"pev": pev, "reliability": reliability}, nan_to_null=True))


def combination_table(
    design: Design, combinations: Sequence[Combination], breeding_values: Vector, errors: PredictionErrors | None
) -> pl.DataFrame:
    """Return each combination for each level, with its PEV and reliability."""
    tables = []
    for combination in combinations:
        term = design.terms[combination.term]
        by_level = breeding_values[design.random_slices[combination.term]].reshape(-1, term.width)
        pev = reliability = np.full(len(by_level), np.nan)
        if errors:
            pev, reliability = errors.of_combination(combination.term, combination.weights)
        table = pl.select(
            term=pl.lit(term.name),
            level=term.levels.cast(pl.String),
            trait=pl.lit(combination.trait, pl.String),
            index=pl.lit(combination.name),
            estimate=by_level @ combination.weights,
            pev=pev,
            reliability=reliability,
        )
        tables.append(table)
    return pl.concat(tables).fill_nan(None)
