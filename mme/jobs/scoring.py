"""The table of a validation: how each run without some records compares with the run on all, and with those records."""

from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Vector
from mme.inference import prediction
from mme.inference.validation import LR_COLUMNS, correlation, lr_rows
from mme.io.labels import lookup
from mme.model.design import Design
from mme.results.fit import Fit
from mme.runtime.journal import Journal

Row = dict[str, Any]

_SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("split", "term", "trait", "effect"), pl.String),
    "animals": pl.Int64,
    **dict.fromkeys(LR_COLUMNS, pl.Float64),
    "records": pl.Int64,
    "predictive_ability": pl.Float64,
    "rmse": pl.Float64,
}


def scores(design: Design, records: pl.DataFrame, whole: Fit, partial: Fit, left_out: Mask) -> list[Row]:
    """Return a row of LR statistics for each genetic effect, with its trait's predictive ability and error.

    A trait without a genetic effect gets a row of those two alone. `design` is that of the whole run.
    """
    partial_effects = _on_levels_of(design, partial)
    by_trait = _prediction_scores(design, records, whole, partial, partial_effects, left_out)
    covariances = design.parameters.matrices(whole._estimates("variances"))
    genetic_rows: list[Row] = []
    for term, part, covariance in zip(design.terms, design.random_slices, covariances, strict=False):
        if term.genetic:
            whole_effects = whole._estimates("random")[part]
            genetic_rows += lr_rows(design, term, covariance, left_out, whole_effects, partial_effects[part])
    genetic_traits = {row["trait"] for row in genetic_rows}
    other_rows = [row for trait, row in by_trait.items() if trait not in genetic_traits]
    return [row | by_trait[row["trait"]] for row in genetic_rows] + other_rows


def _on_levels_of(design: Design, partial: Fit) -> Vector:
    """Return the partial run's random effects on the whole one's levels, with 0 for a level that it lacks."""
    effects = np.zeros(sum(term.z.shape[1] for term in design.terms))
    tables = partial._content.tables["random"].partition_by("term", "trait", "effect", as_dict=True)
    for term, part in zip(design.terms, design.random_slices, strict=True):
        for slot, trait_and_effect in enumerate(term.covariance.slots):
            table = tables.get((term.name, *trait_and_effect))
            if table is not None:
                places = lookup(term.levels, table["level"])
                effects[part][slot :: term.width] = np.append(table["estimate"], 0)[places]  # -1 takes the 0
    return effects


def _prediction_scores(
    design: Design, records: pl.DataFrame, whole: Fit, partial: Fit, partial_effects: Vector, left_out: Mask
) -> dict[str, Row]:
    """Return, by trait, how well the partial run predicts the records left out.

    Predictive ability is the correlation of its Zû with y less the whole run's fixed effects, but for genetic groups.
    """
    beta = whole._estimates("fixed")
    no_beta = np.zeros_like(beta)
    group_effects = prediction.fitted(design, no_beta, design.group_effects(beta[:, None])[:, 0])
    corrected = design.y - design.fixed_times(beta) + group_effects
    predicted = prediction.fitted(design, no_beta, partial_effects)

    forecasts = np.full((design.height, len(design.traits)), np.nan)
    with Journal(silent=True).open():
        forecasts[left_out] = partial.predict(records.filter(left_out)).reshape(-1, len(design.traits))
    errors = design.y - forecasts[design.record, design.trait]

    is_left_out = left_out[design.record]
    by_trait = {}
    for place, trait in enumerate(design.traits):
        tested = is_left_out & (design.trait == place)
        trait_errors = errors[tested & ~np.isnan(errors)]
        by_trait[trait] = {
            "trait": trait,
            "records": int(tested.sum()),
            "predictive_ability": correlation(corrected[tested], predicted[tested]),
            "rmse": np.sqrt(np.mean(trait_errors**2)) if len(trait_errors) else None,
        }
    return by_trait


def score_table(rows: list[Row], with_means: bool) -> pl.DataFrame:
    """Return the rows of all splits as a table, perhaps followed by each effect's mean over the splits."""
    table = pl.DataFrame(rows, _SCHEMA).fill_nan(None)
    if not with_means:
        return table
    by_effect = table.group_by("term", "trait", "effect", maintain_order=True)
    means = by_effect.agg(pl.col(pl.Float64).mean(), pl.col(pl.Int64).sum())
    return pl.concat([table, means.with_columns(split=pl.lit("mean")).select(*_SCHEMA)])
