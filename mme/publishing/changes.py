"""How one effect's breeding values changed between two runs, and whether by more than their reliabilities allow.

If the later run has the earlier one's records and more, a BLUP's change has a mean of 0, is uncorrelated with the
earlier BLUP, and has the fall in PEV as its variance.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.arrays import Vector
from mme.inference.validation import correlation

TOP = 100
FALSE_ALARMS = 0.01  # the chance that any animal, in any effect, is marked as beyond chance when all is well


class Limits(NamedTuple):
    moved: float  # in standard deviations of an animal's change
    reliable: float  # the least earlier reliability of a reliable animal
    effects: int  # how many are compared


class Changes(NamedTuple):
    figures: dict[str, Any]
    trend: pl.DataFrame
    movers: pl.DataFrame


def changes(animals: pl.DataFrame, allowance: float, limits: Limits) -> Changes:
    """Compare the animals that both runs have.

    `animals` has the columns level, year, earlier and later, and each run's pev and reliability. `allowance` is the
    share of the genetic variance by which the fall in a PEV may be wrong.
    """
    change = (animals["later"] - animals["earlier"]).to_numpy()
    # A PEV that rose is that of an animal that lost records, for which the same holds the other way round.
    fall = (animals["earlier_pev"] - animals["later_pev"]).abs().to_numpy()
    variance = fall + allowance * _genetic_variance(animals)
    # An animal of reliability 0 may be inestimable, and move with the g-inverse.
    is_tested = (variance > 0) & (animals["later_reliability"].to_numpy() > 0)
    tested = int(is_tested.sum())
    shift = _weighted_median(change[is_tested], 1 / variance[is_tested]) if tested else float(np.median(change))
    animals = animals.with_columns(change=change - shift)

    top = animals.top_k(TOP, by=["earlier", "level"])
    later_top = animals.top_k(TOP, by=["later", "level"])
    reliable = animals.filter(pl.col("earlier_reliability") >= limits.reliable)
    figures: dict[str, Any] = {"base_shift": shift, "reliable": len(reliable), "tested": tested}
    figures["top_kept"] = len(top.join(later_top, "level", "semi"))
    for prefix, some in (("", animals), ("reliable_", reliable), ("top_", top)):
        figures[f"{prefix}correlation"] = correlation(some["earlier"].to_numpy(), some["later"].to_numpy())
        figures[f"{prefix}regression"] = _slope(some["earlier"], some["later"])

    dated = animals.drop_nulls("year")
    figures["earlier_trend"] = _slope(dated["year"], dated["earlier"])
    figures["later_trend"] = _slope(dated["year"], dated["later"])
    trend = dated.group_by("year").agg(pl.len().cast(pl.Int64).alias("animals"), pl.mean("earlier", "later", "change"))

    certain = max(-scipy.special.ndtri(FALSE_ALARMS / (2 * max(tested, 1) * limits.effects)), limits.moved)
    movers = animals.filter(is_tested).with_columns(sd=np.sqrt(variance[is_tested]))
    movers = movers.with_columns(z=pl.col("change") / pl.col("sd")).filter(pl.col("z").abs() > limits.moved)
    movers = movers.with_columns(beyond_chance=pl.col("z").abs() > certain)
    if tested:
        with np.errstate(divide="ignore"):
            limit_in_true_sd = limits.moved * np.sqrt(variance[is_tested] / fall[is_tested])
        figures["moved"] = len(movers)
        figures["expected"] = float(2 * scipy.special.ndtr(-limit_in_true_sd).sum())
        figures["beyond_chance"] = int(movers["beyond_chance"].sum())
    return Changes(figures, trend.sort("year"), movers)


def _genetic_variance(animals: pl.DataFrame) -> float:
    """Return a typical PEV/(1 - reliability), which an index has too; or NaN without reliabilities."""
    informative = animals.filter(pl.col("later_reliability") > 0, pl.col("later_reliability") < 1)
    variance = informative.select((pl.col("later_pev") / (1 - pl.col("later_reliability"))).median()).item()
    return np.nan if variance is None else variance


def _weighted_median(values: Vector, weights: Vector) -> float:
    """The change of base is read from the animals that should move least, and a median ignores those in error."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])


def _slope(x: pl.Series, y: pl.Series) -> float | None:
    if len(x) < 3 or x.min() == x.max():
        return None
    moments = np.cov(x.to_numpy(), y.to_numpy())
    return float(moments[0, 1] / moments[0, 0])
