"""The table of a validation: how each run without some records compares with the run on all, and with those records."""

from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Vector
from mme.inference import prediction
from mme.inference.bootstrap import interval, resampled_means, resampled_moments
from mme.inference.validation import LR_COLUMNS, correlation, lr_rows
from mme.io.labels import factorise, lookup
from mme.model.design import Design
from mme.results.fit import Fit, fit_model
from mme.runtime.journal import Journal

Row = dict[str, Any]

STATISTICS = (*LR_COLUMNS, "predictive_ability", "rmse")
LIMITS = tuple(f"{name}_{side}" for name in STATISTICS for side in ("lower", "upper"))
_SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("split", "term", "trait", "effect"), pl.String),
    "animals": pl.Int64,
    **dict.fromkeys(LR_COLUMNS, pl.Float64),
    "records": pl.Int64,
    "predictive_ability": pl.Float64,
    "rmse": pl.Float64,
    **dict.fromkeys(LIMITS, pl.Float64),
}


def scores(
    design: Design, records: pl.DataFrame, whole: Fit, partial: Fit, left_out: Mask, generator: np.random.Generator
) -> list[Row]:
    """Return a row of LR statistics for each genetic effect, with its trait's predictive ability and error.

    A trait without a genetic effect gets a row of those two alone. `design` is that of the whole run.
    """
    partial_effects = _on_levels_of(design, partial)
    by_trait = _prediction_scores(design, records, whole, partial, partial_effects, left_out, generator)
    covariances = design.parameters.matrices(whole._estimates("variances"))
    genetic_rows: list[Row] = []
    for term, part, covariance in zip(design.terms, design.random_slices, covariances, strict=False):
        if term.genetic:
            whole_effects = whole._estimates("random")[part]
            genetic_rows += lr_rows(design, term, covariance, left_out, whole_effects, partial_effects[part], generator)
    genetic_traits = {row["trait"] for row in genetic_rows}
    other_rows = [row for trait, row in by_trait.items() if trait not in genetic_traits]
    for row in genetic_rows:
        of_trait = by_trait[row["trait"]]
        row |= of_trait | {"replicates": row.get("replicates", {}) | of_trait["replicates"]}
    return genetic_rows + other_rows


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
    design: Design,
    records: pl.DataFrame,
    whole: Fit,
    partial: Fit,
    partial_effects: Vector,
    left_out: Mask,
    generator: np.random.Generator,
) -> dict[str, Row]:
    """Return, by trait, how well the partial run predicts the records left out.

    Predictive ability is the correlation of its Zû with y less the whole run's fixed effects, but for genetic groups.
    """
    beta = whole._estimates("fixed")
    no_beta = np.zeros_like(beta)
    group_effects = prediction.fitted(design, no_beta, design.group_effects(beta[:, None])[:, 0])
    corrected = design.y - design.fixed_times(beta) + group_effects
    predicted = prediction.fitted(design, no_beta, partial_effects)
    recorded = design.response
    generalised = fit_model(whole).generalised if design.outcome else None
    if generalised:  # its records are compared on their own scale
        recorded = generalised.observed
        corrected = recorded - generalised.on_response_scale(design.with_offset(design.y - corrected))

    forecasts = np.full((design.height, len(design.traits)), np.nan)
    with Journal(silent=True).open():
        of_left_out = partial.predict(records.filter(left_out), type="response")
    forecasts[left_out] = of_left_out.reshape(-1, len(design.traits))
    errors = recorded - forecasts[design.record, design.trait]

    is_left_out = left_out[design.record]
    units = _resampled_units(design, records)
    by_trait = {}
    for place, trait in enumerate(design.traits):
        tested = is_left_out & (design.trait == place)
        is_forecast = tested & ~np.isnan(errors)
        trait_errors = errors[is_forecast]
        replicates = {"rmse": np.sqrt(resampled_means([trait_errors**2], units[is_forecast], generator)[0])}
        if tested.any():
            moments = resampled_moments(corrected[tested], predicted[tested], units[tested], generator)
            replicates["predictive_ability"] = moments.correlation
        by_trait[trait] = {
            "trait": trait,
            "records": int(tested.sum()),
            "predictive_ability": correlation(corrected[tested], predicted[tested]),
            "rmse": np.sqrt(np.mean(trait_errors**2)) if len(trait_errors) else None,
            "replicates": replicates,
        }
    return by_trait


def _resampled_units(design: Design, records: pl.DataFrame) -> Codes:
    """Return each observation's animal, or without a genetic term its rank. Neither depends on the order of rows."""
    for term in design.terms:
        if term.genetic:
            animals, _ = factorise(records[term.columns[0]].cast(pl.String))
            return animals[design.record]
    return np.argsort(np.argsort(design.y))


def score_table(rows: list[Row], with_means: bool) -> pl.DataFrame:
    """Return the rows of all splits as a table, perhaps followed by each effect's mean over the splits."""
    table = pl.DataFrame([_with_limits(row) for row in rows], _SCHEMA).fill_nan(None)
    if not with_means:
        return table
    by_effect = table.group_by("term", "trait", "effect", maintain_order=True)
    means = by_effect.agg(pl.col(pl.Float64).mean(), pl.col(pl.Int64).sum())
    mean_rows = []
    for mean in means.rows(named=True):
        folds = [row for row in rows if all(row.get(name) == mean[name] for name in ("term", "trait", "effect"))]
        mean_rows.append(_with_limits(mean | {"split": "mean", "replicates": _mean_replicates(folds)}))
    return pl.concat([table, pl.DataFrame(mean_rows, _SCHEMA)])


def _with_limits(row: Row) -> Row:
    """Return a row with an interval, in place of the replicates, for each statistic that it has."""
    limited = {name: row.get(name) for name in _SCHEMA}
    for name in STATISTICS:
        if row.get(name) is not None:
            limited[f"{name}_lower"], limited[f"{name}_upper"] = interval(row["replicates"][name])
    return limited


def _mean_replicates(folds: list[Row]) -> dict[str, Vector]:
    """Return the replicates of each statistic's mean over the folds that have it. Each fold is resampled apart."""
    means = {}
    for name in STATISTICS:
        replicates = [fold["replicates"][name] for fold in folds if fold.get(name) is not None]
        if replicates:
            means[name] = np.mean(replicates, axis=0)
    return means
