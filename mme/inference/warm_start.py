"""A first guess at the solutions, from an earlier run's breeding values."""

import numpy as np
import polars as pl

from mme.arrays import Matrix
from mme.equations.system import Equations
from mme.io.labels import lookup
from mme.relationship.genomic.single_step import pedigree_of
from mme.relationship.pedigree.lineage import pass_down
from mme.runtime.journal import note
from mme.variance.start import least_squares


def warm_start(equations: Equations, earlier: pl.DataFrame) -> Matrix:
    """Match random effects by term, trait, effect and ID. A new animal gets its parents' mean, and β follows from u."""
    layout, matched = equations.layout, 0
    guess = np.zeros((layout.size, 1))
    tables = earlier.select("term", "trait", "effect", "level", "estimate").partition_by(
        "term", "trait", "effect", as_dict=True
    )
    for term, own in zip(layout.terms, layout.slices, strict=True):
        for slot, names in enumerate(term.covariance.slots):
            if (table := tables.get((term.name, *names))) is None:
                continue
            rows = lookup(term.levels, table["level"])
            values, matched = (
                np.where(rows >= 0, table["estimate"].to_numpy()[rows], 0)[:, None],
                matched + (rows >= 0).sum(),
            )
            if pedigree := pedigree_of(term.structure):
                sire, dam = (np.where(rows < 0, parent, np.int32(-1)) for parent in (pedigree.sire, pedigree.dam))
                pass_down(sire, dam, pedigree.share, np.ones(len(rows)), values)
            guess[own][slot :: term.width] = values
    if not matched:
        note("No random effect of the warm start is in this model, so it is not used.")
    guess[layout.fixed, 0] = least_squares(layout, (equations.y - layout.times(guess))[:, 0], 1e-7)
    return guess
