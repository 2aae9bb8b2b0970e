"""Wald intervals for the fixed effects and the variance components."""

import numpy as np
import polars as pl

from mme.inference.contrasts import quantile
from mme.results.content import Content


def wald_intervals(content: Content, level: float) -> pl.DataFrame:
    """Return a row for each fixed effect, and then for each component. A positive variance's is on the log scale."""
    estimate = pl.col("estimate")
    margin = float(quantile(np.inf, level)) * pl.col("se")
    fixed = content.tables["fixed"].select(
        kind=pl.lit("fixed"),
        name=pl.concat_str("term", "[" + pl.col("level") + "]", ignore_nulls=True),
        trait="trait",
        estimate=estimate,
        lower=estimate - margin,
        upper=estimate + margin,
    )

    is_of_one_trait = pl.col("trait1") == pl.col("trait2")
    is_positive_variance = is_of_one_trait & (pl.col("effect1") == pl.col("effect2")) & (estimate > 0)

    def limit(step: pl.Expr) -> pl.Expr:
        return pl.when(is_positive_variance).then(estimate * (step / estimate).exp()).otherwise(estimate + step)

    variances = content.tables["variances"].select(
        kind=pl.lit("variance"),
        name=pl.Series(content.summary["parameters"]),
        trait=pl.when(is_of_one_trait).then("trait1"),
        estimate=estimate,
        lower=limit(-margin),
        upper=limit(margin),
    )
    return pl.concat([fixed, variances])
