"""How deep, complete and inbred a pedigree is."""

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.io.pedigree.parentage import Parentage
from mme.relationship.pedigree import lineage

COMPLETENESS_GENERATIONS = 5


def equivalent_generations(parentage: Parentage) -> Vector:
    """Return the sum, over each animal's known ancestors, of 1/2 to the power of their generation."""
    values = np.ones((len(parentage.ids), 1))
    share = 0.25 if parentage.grandsires else 0.5
    lineage.pass_down(parentage.sire, parentage.dam, share, np.ones(len(values)), values)
    return values[:, 0] - 1


def completeness(parentage: Parentage) -> Vector:
    """Return MacCluer's index: the harmonic mean, over both parents, of the share of their lines that is known."""
    sire, dam = parentage.sire.clip(-1), parentage.dam.clip(-1)
    known = np.append(np.ones(len(sire)), 0)  # the last stands for an unknown parent
    total = known.copy()
    for _ in range(COMPLETENESS_GENERATIONS - 1):
        known[:-1] = (known[sire] + known[dam]) / 2
        total += known
    return 2 * total[sire] * total[dam] / np.maximum(total[sire] + total[dam], 1) / COMPLETENESS_GENERATIONS


def by_year(parentage: Parentage, inbreeding: Vector) -> pl.DataFrame:
    """Return a row for each year of birth; without years, for each generation."""
    depth = lineage.generations(parentage.sire, parentage.dam)
    if parentage.years is not None and parentage.years.any():
        key = pl.Series("year", parentage.years).replace(0, None)
    else:
        key = pl.Series("generation", depth)
    both = (parentage.sire >= 0) & (parentage.dam >= 0)
    animals = pl.select(
        key,
        both=both,
        depth=depth,
        equivalent=equivalent_generations(parentage),
        index=completeness(parentage),
        f=inbreeding,
    )
    table = animals.group_by(key.name).agg(
        animals=pl.len(),
        both_parents=pl.mean("both"),
        deepest=pl.max("depth"),
        equivalent_generations=pl.mean("equivalent"),
        completeness=pl.mean("index"),
        mean_inbreeding=pl.mean("f"),
        highest_inbreeding=pl.max("f"),
    )
    return table.sort(key.name, nulls_last=True)
