"""The null space of a sparse design matrix."""

from functools import reduce
from operator import add

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Sparse, Vector
from mme.linalg.cholesky import Cholesky
from mme.linalg.products import clean_product, compact
from mme.linalg.symbolic import group_by
from mme.mpi import collectives
from mme.runtime.jit import kernel

# A combination of columns of unit length is null when its squared length is below this.
NULL = 1e-11
_SAMPLE = 50_000
_NEGLIGIBLE = 1e-9
_BLOCK_ELEMENTS = 1 << 22


def null_space(x: Sparse, first: Codes | None = None, second: Codes | None = None) -> Sparse:
    """Return a sparse basis of the null space of X, as rows.

    `first` and `second` give each row's column (or -1) in two sets of indicator columns, best the two largest
    factors. Those are eliminated exactly and in linear time, however they are crossed or nested.
    """
    substitution, free, tree = _along_forest(x, first, second)
    if collectives.divided():  # the forests of all ranks' rows together span what all the rows do
        rows, *codes = zip(
            *collectives.gathered([x[tree], *(c if c is None else c[tree] for c in (first, second))]), strict=True
        )
        joined = (None if own[0] is None else np.concatenate(own) for own in codes)
        substitution, free, _ = _along_forest(sp.vstack(rows, format="csr"), *joined)

    def of_rows(rows: Sparse) -> Sparse:
        reduced, squares = clean_product(rows, substitution), np.bincount(rows.indices, rows.data**2, x.shape[1])
        gram, lengths = (
            reduce(add, collectives.gathered(reduced.T @ reduced)),
            np.sqrt(collectives.total(squares.astype(float))),
        )
        return clean_product(gram_null_space(gram, lengths[free]), substitution.T)

    # A sample of many rows usually has the same null space. One product with all of them tells.
    if (step := x.shape[0] // max(_SAMPLE, 50 * len(free))) > 3 and not collectives.divided():
        rng = np.random.default_rng(0)
        sample = x[np.concatenate([tree, rng.integers(x.shape[0], size=x.shape[0] // step)])]
        null = of_rows(sample)
        sizes = abs(null) @ np.sqrt(np.bincount(sample.indices, sample.data**2, x.shape[1]))
        if (sizes > 0).all() and np.abs(x @ (rng.uniform(1, 2, len(sizes)) / sizes @ null)).max() < 1e-12:
            return null
    return of_rows(x)


def independent_columns(gram: Sparse, lengths: Vector) -> Codes:
    """Return a largest independent set of columns of a positive semi-definite matrix, whose columns have these scales.

    With ε added to the diagonal, the pivot of a dependent column is proportional to ε, and the others hardly move.
    So two factorisations tell them apart, in any order of elimination and with any back end.
    """
    live = np.flatnonzero(gram.diagonal() > NULL * lengths**2)
    if len(live) < 2:
        return live
    unit = _scaled(sp.csr_array(gram)[live][:, live], lengths[live])[0]
    cholesky, pivots = Cholesky(compact(abs(unit) + abs(unit).T)), []
    values = cholesky.values_of(unit)
    for _ in range(2):
        values[cholesky.lower.indptr[:-1]] += NULL
        cholesky.factor(values)
        pivots.append(cholesky.pivots())
        if pivots[0].min() > 1e9 * NULL:
            break
    return live[pivots[-1] < 1.5 * pivots[0]]


def _scaled(gram: Sparse, lengths: Vector) -> tuple[Sparse, Sparse]:
    sizes = np.maximum(lengths, np.sqrt(np.abs(gram.diagonal())))
    scale = sp.diags_array(1 / np.where(sizes > 0, sizes, 1))
    return compact(scale @ gram @ scale), scale


def gram_null_space(gram: Sparse, lengths: Vector) -> Sparse:
    """Return a null vector, as a row, for each dependent column: itself, less its regression on the others."""
    kept, identity = independent_columns(gram, lengths), sp.eye_array(gram.shape[0], format="csr")
    empty = gram.diagonal() <= NULL * lengths**2
    dropped, null = np.setdiff1d(np.flatnonzero(~empty), kept), [identity[empty]]
    if len(dropped):
        unit, scale = _scaled(gram, lengths)
        cholesky, step = Cholesky.of(unit[kept][:, kept]), max(_BLOCK_ELEMENTS // max(len(kept), 1), 1)
        for block in np.split(dropped, range(step, len(dropped), step)):
            coefficients = cholesky.solve(unit[block][:, kept].toarray().T).T
            coefficients[
                np.abs(coefficients) < _NEGLIGIBLE * np.abs(coefficients).max(axis=1, keepdims=True, initial=1)
            ] = 0
            null.append((identity[block] - sp.csr_array(coefficients) @ identity[kept]) @ scale)
    return compact(sp.vstack(null))


def _along_forest(x: Sparse, first: Codes | None, second: Codes | None) -> tuple[Sparse, Codes, Codes]:
    """Return E, the free columns and the rows used, such that Xv = 0 implies v = E v[free].

    Records join the levels of two factors into a graph. Along a spanning forest, each record fixes one level in
    terms of its parent and the record's other columns.
    """
    size = x.shape[1]
    if first is None or second is None:
        row, parent = np.full(size + 1, -1), np.full(size, -1)
        if first is not None:
            row[first] = np.arange(len(first))
        row = row[:-1]
    else:
        linked = (first >= 0) & (second >= 0)
        ends = np.concatenate([np.where(linked, first, -1), np.where(linked, second, -1)]).astype(np.int32)
        incident, start = group_by(ends, size)
        row, parent = _breadth_first(ends, incident, start, np.argsort(-np.diff(start), kind="stable"))
    fixed, free = np.flatnonzero(row >= 0), np.flatnonzero(row < 0)
    identity = sp.eye_array(size, format="csr")
    substitution = identity[:, free] - identity[:, fixed] @ x[row[fixed]][:, free]
    below = fixed[(parent[fixed] >= 0) & (row[parent[fixed]] >= 0)]
    step = sp.csr_array((-np.ones(len(below)), (below, parent[below])), (size, size))
    while step.nnz:  # (I - S)⁻¹ = (I + S)(I + S²)(I + S⁴)…
        substitution, step = clean_product(identity + step, substitution), step @ step
    return substitution, free, row[fixed]


@kernel
def _breadth_first(ends: Codes, incident: Codes, start: Codes, roots: Codes) -> tuple[Codes, Codes]:
    """Return the edge by which each node is reached, and its parent; -1 at roots."""
    nodes, edges = len(start) - 1, len(ends) // 2
    edge, parent = np.full(nodes, -1, np.int32), np.full(nodes, -1, np.int32)
    seen, queue, head, tail = np.zeros(nodes, np.bool_), np.empty(nodes, np.int32), 0, 0
    for root in roots:
        if not seen[root]:
            seen[root], queue[tail] = True, root
            tail += 1
        while head < tail:
            node = queue[head]
            head += 1
            for end in incident[start[node] : start[node + 1]]:
                other = ends[end + edges if end < edges else end - edges]
                if not seen[other]:
                    seen[other], edge[other], parent[other], queue[tail] = True, end % edges, node, other
                    tail += 1
    return edge, parent
