"""The pattern of the coefficient matrix, between levels.

The equations of one level, such as an animal's traits and effects, have the same neighbours. So they are ordered as one
node, which is many times quicker than ordering each.
"""

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Sparse
from mme.equations.iterative.grids import grids_of
from mme.equations.iterative.locality import Locality
from mme.equations.layout import Layout
from mme.linalg.cholesky import Cholesky
from mme.linalg.products import compact

SHORT_ROW = 32  # functions of up to this many unknowns get their variances from the selected inverse
_FIT_IN_CACHE = 20_000  # levels, which are ordered as quickly wherever they stand


def short_functions(layout: Layout) -> Sparse:
    """Return the user's fixed effects that are sums of few unknowns, as rows. Their variances need all those pairs."""
    back = layout.basis.back
    return back[np.diff(back.indptr) <= SHORT_ROW]


def analysed(layout: Layout, w: Sparse, priors: list[Sparse]) -> Cholesky:
    """Order the equations of this W and each term's K⁻¹. One with fixed groups may have them before its animals."""
    grids = grids_of(layout)
    firsts = np.cumsum([0, *(grid.levels for grid in grids)]).astype(np.int32)
    node = np.empty(layout.size, np.int32)  # of each equation
    for grid, first in zip(grids, firsts, strict=False):
        level, cell = np.nonzero(grid.fixed_columns >= 0)
        node[grid.fixed_columns[level, cell]] = first + level
    for term, rows, end in zip(layout.terms, layout.slices, firsts[2:], strict=True):
        node[rows] = np.repeat(np.arange(end - term.structure.size, end, dtype=np.int32), term.width)

    nodes, short = int(firsts[-1]), short_functions(layout)
    # A record's traits form one row, since R⁻¹ mixes them.
    records = _ones(node[w.indices], w.indptr[layout.design.residual.observations.firsts], nodes)
    records.sum_duplicates()
    touched = compact(sp.vstack([records, _ones(node[short.indices], short.indptr, nodes)], format="csr"))
    pattern = sp.csr_array(touched.T) @ touched + sp.eye_array(nodes, dtype=bool, format="csr")
    for prior, end in zip(priors, firsts[2:], strict=True):
        start = end - np.int32(prior.shape[0])
        pattern += _ones(prior.indices + start, np.pad(prior.indptr, (start, nodes - end), "edge"), nodes)

    in_use = np.bincount(node, minlength=nodes) > 0  # a fixed level may be held at zero in every trait
    place = np.cumsum(in_use, dtype=np.int32) - 1
    pattern = pattern if in_use.all() else pattern[in_use][:, in_use]
    if nodes <= _FIT_IN_CACHE:
        return Cholesky(compact(pattern), place[node])
    nearby = np.concatenate(
        [first + levels for first, levels in zip(firsts, Locality.of(grids, 1).levels, strict=False)]
    )
    return Cholesky(compact(pattern), place[node], place[nearby[in_use[nearby]]])


def _ones(indices: Codes, indptr: Codes, columns: int) -> Sparse:
    return compact(sp.csr_array((np.ones(len(indices), bool), indices, indptr), (len(indptr) - 1, columns)))
