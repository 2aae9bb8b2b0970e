"""How predictions from part of the records compare with those from all: the LR method (Legarra and Reverter 2018)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.inference.bootstrap import ratio, resampled_moments
from mme.model.design import Design, RandomTerm

LR_COLUMNS = ("bias", "dispersion", "correlation", "accuracy")


def correlation(a: Vector, b: Vector) -> float | None:
    """Return Pearson's correlation, or None for under three pairs or values that do not vary."""
    if len(a) > 2 and np.ptp(a) > 0 and np.ptp(b) > 0:
        return float(np.corrcoef(a, b)[0, 1])
    return None


def lr_rows(
    design: Design,
    term: RandomTerm,
    covariance: Matrix,
    left_out: Mask,
    whole: Vector,
    partial: Vector,
    generator: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    """Yield the statistics of each slot, over the focal animals: those whose records were all left out.

    `whole` and `partial` are the term's breeding values from all the records, and from those not left out.
    A row has the bootstrap's values of each statistic under "replicates".
    """
    is_left_out = left_out[design.record]
    records_of_effect = term.incidence.pattern().T
    is_focal = (records_of_effect @ is_left_out > 0) & (records_of_effect @ ~is_left_out == 0)
    for slot, (trait, effect) in enumerate(term.covariance.slots):
        of_slot = slice(slot, None, term.width)
        focal_animals = is_focal[of_slot]
        from_whole = whole[of_slot][focal_animals]
        from_partial = partial[of_slot][focal_animals]
        row: dict[str, Any] = {"term": term.name, "trait": trait, "effect": effect, "animals": len(from_whole)}
        rho = correlation(from_whole, from_partial)
        if rho is not None:
            moments = np.cov(from_whole, from_partial, ddof=0)
            cross = moments[0, 1]
            genetic_variance = _variance_among(term, focal_animals) * covariance[slot, slot]
            row["bias"] = from_partial.mean() - from_whole.mean()
            row["dispersion"] = cross / moments[1, 1]
            row["correlation"] = rho
            row["accuracy"] = np.sqrt(cross / genetic_variance) if cross >= 0 and genetic_variance > 0 else None
            row["replicates"] = lr_replicates(from_whole, from_partial, genetic_variance, generator)
        yield row


def lr_replicates(
    whole: Vector, partial: Vector, genetic_variance: float, generator: np.random.Generator
) -> dict[str, Vector]:
    """Return each statistic in each resampling of the focal animals. Their genetic variance is taken as known."""
    moments = resampled_moments(whole, partial, np.arange(len(whole)), generator)
    return {
        "bias": moments.mean_y - moments.mean_x,
        "dispersion": ratio(moments.covariance, moments.variance_y),
        "correlation": moments.correlation,
        "accuracy": np.sqrt(ratio(moments.covariance.clip(0), np.array(genetic_variance))),
    }


def _variance_among(term: RandomTerm, animals: Mask) -> float:
    """Return the genetic variance among some animals at a G₀ of 1: their mean 1 + F less their mean relationship."""
    weights = (animals / animals.sum())[:, None]
    mean_relationship = float(np.vdot(weights, term.structure.times(weights)))
    return term.structure.rough_diagonal[animals].mean() - mean_relationship
