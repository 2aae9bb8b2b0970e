"""The constraints M'β = 0 that pick one solution for a rank-deficient X, and what is confounded with what."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Sparse
from mme.equations.layout import Layout
from mme.errors import InputError, ModelError
from mme.inference.functions import read_functions
from mme.linalg.ginverse import Constraints
from mme.model.coding import Factor
from mme.model.design import FixedEffects

_MOST_MARGINS = 100  # of an interaction: each constraint costs a solve for the standard errors


def constraints_for(layout: Layout, kind: str, constraints: Any) -> Constraints:
    """Return M for a kind of g-inverse: the user's constraints, then sums to zero unless the kind is `zeroed`."""
    functions = read_functions(layout.design, constraints, "M")
    if kind == "zeroed" and len(functions):
        raise InputError("The zeroed g-inverse takes no constraints. Add --ginverse bordered (ginverse= in Python).")
    if not functions.complete.all():
        name = functions.first_name(~functions.complete)
        raise ModelError(f"The constraint '{name}' names a cell that has no records, and so no effect. Leave it out.")
    names = [name if name.startswith("M[:") else f"'{name}'" for name in functions.names]
    defaults = None if kind == "zeroed" else _sums_to_zero(layout)
    return Constraints(layout.basis.null, layout.basis.zeroed, functions.rows, names, defaults)


def _sums_to_zero(layout: Layout) -> Sparse:
    """Return the sum of each factor's effects, and an interaction's sums over each of its factors."""
    design = layout.design
    column_count = len(design.fixed_names)
    carries_mean = np.any(layout.basis.constants, axis=0)
    sums: list[Sparse] = []
    last_sums: list[Sparse] = []  # without an intercept, the factor that stands in for it is left free if it can be
    for fixed, columns in zip(design.fixed, design.fixed_slices, strict=True):
        start = columns.start
        for block, factor in zip(fixed.blocks, _factors_of_blocks(fixed), strict=True):
            if block.codes is not None and (factor or block.size > 1):
                overall_sum = _sums_by_margin(np.zeros(block.size, int), start, column_count)
                if carries_mean[start]:
                    last_sums.append(overall_sum)
                else:
                    sums.append(overall_sum)
            if factor and len(factor.columns) > 1:
                sums += [_sums_by_margin(margins, start, column_count) for margins in _margins(factor)]
            start += block.size
    return sp.vstack([sp.csr_array((0, column_count)), *sums, *last_sums])


def _factors_of_blocks(fixed: FixedEffects) -> list[Factor | None]:
    """Return the factor of each block of X; None for covariates alone, or where X is not from a formula."""
    factors = [coder.factor for coder in fixed.coders for _ in range(coder.block_count)]
    return factors or [None] * len(fixed.blocks)


def _margins(interaction: Factor) -> Iterator[Codes]:
    """Yield, for each factor of an interaction, the margin that each cell falls in when that factor is summed over."""
    for summed_over in range(len(interaction.columns)):
        other_levels = np.delete(interaction.cells, summed_over, axis=1)
        margins = np.unique(other_levels, axis=0, return_inverse=True)[1].ravel()
        if margins.max() < _MOST_MARGINS:
            yield margins


def _sums_by_margin(margins: Codes, start: int, column_count: int) -> Sparse:
    """Return a row for each margin, which adds up its effects. The effects are X's columns from `start` on."""
    columns = start + np.arange(len(margins))
    return sp.csr_array((np.ones(len(margins)), (margins, columns)), (margins.max() + 1, column_count))


def confounding(layout: Layout) -> list[dict[str, Any]]:
    """Return, for each term that loses more rank than its first levels, the count and the terms that it depends on."""
    design = layout.design
    basis = layout.basis
    is_first_level = np.concatenate(
        [np.zeros(len(fixed.names), bool) if fixed.reference is None else fixed.reference for fixed in design.fixed]
    )
    lost = np.flatnonzero(~is_first_level[basis.zeroed])
    # The null vector of a lost column has an entry at each column that it depends on, and at itself.
    entries = basis.null[lost].tocoo()
    names = design.fixed_names.with_row_index("column")
    lost_names = names[basis.zeroed[lost][entries.row]]
    pairs = lost_names.with_columns(other_term=names["term"].gather(entries.col), other_column=entries.col)
    by_term = pairs.sort("column", "other_column").group_by("trait", "term", maintain_order=True)
    other_terms = pl.col("other_term").filter(pl.col("other_column") != pl.col("column")).unique(maintain_order=True)
    return by_term.agg(columns=pl.col("column").n_unique(), confounded_with=other_terms).to_dicts()
