"""A first guess at the solutions, from an earlier run's breeding values."""

import numpy as np
import polars as pl

from mme.arrays import Mask, Matrix
from mme.equations.system import Equations
from mme.io.labels import lookup
from mme.model.design import RandomTerm
from mme.relationship.pedigree.lineage import pass_down
from mme.runtime.journal import note
from mme.variance.start import least_squares


def warm_start(equations: Equations, earlier: pl.DataFrame) -> Matrix:
    """Match random effects by term, trait, effect and ID. A new animal gets its parents' mean, and β follows from u."""
    layout = equations.layout
    guess = np.zeros((layout.size, 1))
    estimates = earlier.select("term", "trait", "effect", "level", "estimate")
    tables = estimates.partition_by("term", "trait", "effect", as_dict=True)
    has_match = False
    for term, unknowns in zip(layout.terms, layout.slices, strict=True):
        for slot, (trait, effect) in enumerate(term.covariance.slots):
            table = tables.get((term.name, trait, effect))
            if table is None:
                continue
            rows = lookup(term.levels, table["level"])
            is_new = rows < 0
            has_match = has_match or not is_new.all()
            values = np.where(is_new, 0, table["estimate"].to_numpy()[rows])[:, None]
            _fill_with_parent_averages(values, term, is_new)
            guess[unknowns][slot :: term.width] = values
    if not has_match:
        note("No random effect of the warm start is in this model, so it is not used.")
    corrected = equations.y - layout.times(guess)
    guess[layout.fixed, 0] = least_squares(layout, corrected[:, 0], 1e-7)
    return guess


def _fill_with_parent_averages(values: Matrix, term: RandomTerm, is_new: Mask) -> None:
    """Give the new animals of a term that has a pedigree their parents' mean, from the oldest on."""
    pedigree = term.structure.pedigree
    if pedigree:
        sire = np.where(is_new, pedigree.sire, np.int32(-1))
        dam = np.where(is_new, pedigree.dam, np.int32(-1))
        pass_down(sire, dam, pedigree.share, np.ones(len(is_new)), values)
