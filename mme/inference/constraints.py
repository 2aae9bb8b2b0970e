"""The constraints M'β = 0 that pick one solution for a rank-deficient X, and what is confounded with what."""

from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Sparse
from mme.equations.layout import Layout
from mme.errors import InputError, ModelError
from mme.inference.functions import read_functions
from mme.linalg.ginverse import Constraints

_MOST_MARGINS = 100  # of an interaction: each constraint costs a solve for the standard errors


def constraints_for(layout: Layout, kind: str, given: Any) -> Constraints:
    basis, functions = layout.basis, read_functions(layout.design, given, "M")
    if kind == "zeroed" and len(functions):
        raise InputError("The zeroed g-inverse takes no constraints. Add --ginverse bordered (ginverse= in Python).")
    for name in np.array(functions.names)[~functions.complete][:1]:
        raise ModelError(f"The constraint '{name}' names a cell that has no records, and so no effect. Leave it out.")
    names = [name if name.startswith("M[:") else f"'{name}'" for name in functions.names]
    return Constraints(basis.null, basis.zeroed, functions.rows, names, None if kind == "zeroed" else _sums(layout))


def _sums(layout: Layout) -> Sparse:
    """Return the sum of each factor's effects, and an interaction's sums over each of its factors."""
    columns, sums, last = len(layout.design.fixed_names), list[Sparse](), list[Sparse]()
    constants = layout.basis.constants.any(axis=0)

    def summed(start: int, groups: Codes) -> Sparse:
        return sp.csr_array(
            (np.ones(len(groups)), (groups, start + np.arange(len(groups)))), (groups.max() + 1, columns)
        )

    for fixed, own in zip(layout.design.fixed, layout.design.fixed_slices, strict=True):
        start = own.start
        factors = [coder.factor for coder in fixed.coders for _ in range(coder.block_count)] or [None] * len(
            fixed.blocks
        )
        for block, factor in zip(fixed.blocks, factors, strict=True):
            if block.codes is not None and (factor or block.size > 1):
                # Without an intercept, the factor that stands in for it is left free if it can be.
                (last if constants[start] else sums).append(summed(start, np.zeros(block.size, int)))
            if factor and len(factor.columns) > 1:
                for i in range(len(factor.columns)):
                    groups = np.unique(np.delete(factor.cells, i, axis=1), axis=0, return_inverse=True)[1].ravel()
                    if groups.max() < _MOST_MARGINS:
                        sums.append(summed(start, groups))
            start += block.size
    return sp.vstack([sp.csr_array((0, columns)), *sums, *last])


def confounding(layout: Layout) -> list[dict[str, Any]]:
    """Return, for each term that loses more rank than its first levels, the count and the terms that it depends on."""
    design, basis = layout.design, layout.basis
    reference = np.concatenate(
        [np.zeros(len(x.names), bool) if x.reference is None else x.reference for x in design.fixed]
    )
    lost = np.flatnonzero(~reference[basis.zeroed])
    names = design.fixed_names.with_row_index("column")
    entries = basis.null[lost].tocoo()
    pairs = names[basis.zeroed[lost][entries.row]].with_columns(
        other=names["term"].gather(entries.col), place=entries.col
    )
    groups = pairs.sort("column", "place").group_by("trait", "term", maintain_order=True)
    others = pl.col("other").filter(pl.col("place") != pl.col("column")).unique(maintain_order=True)
    return groups.agg(columns=pl.col("column").n_unique(), confounded_with=others).to_dicts()
