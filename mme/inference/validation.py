"""How predictions from part of the records compare with those from all: the LR method (Legarra and Reverter 2018)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.model.design import Design, RandomTerm
from mme.relationship.genomic.single_step import diagonal_of

LR_COLUMNS = ("bias", "dispersion", "correlation", "accuracy")


def correlation(a: Vector, b: Vector) -> float | None:
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 2 and np.ptp(a) > 0 and np.ptp(b) > 0 else None


def lr_rows(
    design: Design, term: RandomTerm, covariance: Matrix, left_out: Mask, whole: Vector, partial: Vector
) -> Iterator[dict[str, Any]]:
    """Yield the statistics of each slot, over the focal animals: those whose records were all left out."""
    out, touched = left_out[design.record], term.incidence.pattern().T
    focal = (touched @ out > 0) & (touched @ ~out == 0)
    for slot, (trait, effect) in enumerate(term.covariance.slots):
        own = focal[slot :: term.width]
        w, p, count = whole[slot :: term.width][own], partial[slot :: term.width][own], int(own.sum())
        row = {"term": term.name, "trait": trait, "effect": effect, "animals": count}
        if (rho := correlation(w, p)) is not None:
            cross, weights = np.cov(w, p, ddof=0), (own / count)[:, None]
            # The genetic variance among these animals: their mean 1 + F less their mean relationship.
            related = float(np.vdot(weights, term.structure.times(weights)))
            variance = (diagonal_of(term.structure, False)[own].mean() - related) * covariance[slot, slot]
            accuracy = np.sqrt(cross[0, 1] / variance) if cross[0, 1] >= 0 and variance > 0 else None
            row |= dict(zip(LR_COLUMNS, (p.mean() - w.mean(), cross[0, 1] / cross[1, 1], rho, accuracy), strict=True))
        yield row
