"""The null space of a sparse design matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.linalg.cholesky import Cholesky
from mme.linalg.ginverse import column_blocks
from mme.linalg.products import clean_product, compact
from mme.linalg.symbolic import group_by
from mme.mpi import collectives
from mme.runtime.jit import kernel

# A combination of columns of unit length is null when its squared length is below this.
NULL = 1e-11
_SAMPLE = 50_000  # rows
_DENSE_SAMPLE = 10  # rows for each column, where some are dense
_MISFIT, _ROUNDING = 1e-12, 1e-11
_NEGLIGIBLE = 1e-9
_BLOCK_ELEMENTS = 1 << 22


class Rows(Protocol):
    """A matrix that need not be formed. Its `shape` is that of its sparse columns, and `dense` more follow them."""

    shape: tuple[int, int]
    dense: int

    def rows(self, chosen: Codes | slice) -> Sparse: ...

    def times(self, values: Vector) -> Vector: ...

    def dense_rows(self, chosen: Codes) -> Matrix: ...

    def dense_times(self, values: Matrix, chosen: Codes | slice) -> Matrix: ...

    def lengths(self) -> Vector: ...


def null_space(x: Rows, first: Codes | None = None, second: Codes | None = None) -> Sparse:
    """Return a sparse basis of the null space of X, as rows.

    `first` and `second` give each row's column (or -1) in two sets of indicator columns, best the two largest
    factors. Those are eliminated exactly and in linear time, however they are crossed or nested.

    A sample of many rows usually has the same null space, and one product with all of them tells. The rows that it
    shows to differ join the sample.
    """
    forest, height = _Forest.of(x.rows, x.shape[1], first, second), x.shape[0]
    if collectives.divided():
        forest = _forest_of_all_ranks(forest, x, first, second)
    count = _DENSE_SAMPLE * (len(forest.free) + x.dense) if x.dense else max(_SAMPLE, 50 * len(forest.free))
    all_rows = collectives.total(height)
    if (collectives.divided() and not x.dense) or all_rows <= 4 * count:
        return forest.expanded(x, forest.null_space(x, np.arange(height) if x.dense else slice(None)))

    rng, lengths = np.random.default_rng(0), x.lengths()
    # Each MPI rank draws its share of the rows, but all must draw the same combinations of null vectors.
    combinations = np.random.default_rng(1) if collectives.divided() else rng
    count = -(-count * height // all_rows)  # rounded up
    sample, nullity = rng.integers(height, size=count), None
    while True:
        null = forest.null_space(x, sample)
        misfits = np.abs(forest.misfits(x, null, lengths, combinations))
        wrong = np.flatnonzero(misfits > _MISFIT)
        if not collectives.anywhere(len(wrong)):
            return forest.expanded(x, null)
        if null.shape[0] == nullity:  # what is left is on the edge of being null
            return forest.expanded(x, null if x.dense else forest.null_space(x, slice(None)))
        if len(wrong) > count > 1:
            worst = wrong[np.argpartition(-misfits[wrong], count // 2)[: count // 2]]
            wrong = np.append(worst, rng.choice(wrong, count // 2))
        sample, nullity = np.append(sample, wrong), null.shape[0]


def _forest_of_all_ranks(here: "_Forest", x: Rows, first: Codes | None, second: Codes | None) -> "_Forest":
    """Return a forest of the rows in every MPI rank's own forest. Together those span what all the rows do."""
    factors = [
        None if codes is None else np.concatenate(collectives.gathered(codes[here.tree])) for codes in (first, second)
    ]
    rows = sp.vstack(collectives.gathered(x.rows(here.tree)), format="csr")
    cuts = collectives.cuts_of(len(here.tree))
    row_here = np.full(cuts[-1], -1)
    row_here[collectives.own_part(cuts)] = here.tree
    forest = _Forest.of(rows.__getitem__, x.shape[1], *factors)
    return replace(forest, tree=row_here[forest.tree])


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
    """Return D·gram·D, in which no column is longer than 1, and the diagonal D."""
    sizes = np.maximum(lengths, np.sqrt(np.abs(gram.diagonal())))
    scale = sp.diags_array(1 / np.where(sizes > 0, sizes, 1))
    return compact(scale @ gram @ scale), scale


def gram_null_space(gram: Sparse, lengths: Vector) -> Sparse:
    """Return a null vector, as a row, for each dependent column: itself, less its regression on the others."""
    kept = independent_columns(gram, lengths)
    is_empty = gram.diagonal() <= NULL * lengths**2
    dropped = np.setdiff1d(np.flatnonzero(~is_empty), kept)
    identity = sp.eye_array(gram.shape[0], format="csr")
    null = [identity[is_empty]]
    if len(dropped):
        unit, scale = _scaled(gram, lengths)
        cholesky = Cholesky.of(unit[kept][:, kept])
        step = max(_BLOCK_ELEMENTS // max(len(kept), 1), 1)
        for block in np.split(dropped, range(step, len(dropped), step)):
            coefficients = cholesky.solve(unit[block][:, kept].toarray().T).T
            sizes = np.abs(coefficients)
            coefficients[sizes < _NEGLIGIBLE * sizes.max(axis=1, keepdims=True, initial=1)] = 0
            null.append((identity[block] - sp.csr_array(coefficients) @ identity[kept]) @ scale)
    return compact(sp.vstack(null))


@dataclass(frozen=True)
class _Forest:
    """Records join the levels of two factors into a graph. Along a spanning forest, each record fixes one level in
    terms of its parent and the record's other columns.

    So Xv = 0 implies v = E·v[free], less what the dense columns add to the forest's rows, passed down it.
    """

    fixed: Codes  # the columns that are fixed so
    tree: Codes  # the row that fixes each, or -1 if another MPI rank has it
    free: Codes
    steps: list[Sparse]  # whose product passes values down the forest
    substitution: Sparse  # E
    tree_rows: Sparse

    @classmethod
    def of(cls, rows: Callable[[Codes], Sparse], size: int, first: Codes | None, second: Codes | None) -> "_Forest":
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
        tree_rows = rows(row[fixed])
        substitution = identity[:, free] - identity[:, fixed] @ tree_rows[:, free]
        below = fixed[(parent[fixed] >= 0) & (row[parent[fixed]] >= 0)]
        step, steps = sp.csr_array((-np.ones(len(below)), (below, parent[below])), (size, size)), []
        while step.nnz:  # (I - S)⁻¹ = (I + S)(I + S²)(I + S⁴)…
            steps.append(identity + step)
            substitution, step = clean_product(steps[-1], substitution), step @ step
        return cls(fixed, row[fixed], free, steps, substitution, tree_rows)

    def null_space(self, x: Rows, chosen: Codes | slice) -> Sparse:
        """Return the null space of the forest's rows and these, over the free columns and then the dense ones."""
        rows = x.rows(chosen)
        reduced, squares = clean_product(rows, self.substitution), np.zeros(x.shape[1])
        for counted in (rows,) if isinstance(chosen, slice) else (rows, self.tree_rows):
            squares += np.bincount(counted.indices, counted.data**2, x.shape[1])
        gram = reduce(add, collectives.gathered(reduced.T @ reduced))
        lengths = np.sqrt(collectives.total(squares))[self.free]
        if not x.dense:
            return gram_null_space(gram, lengths)

        assert not isinstance(chosen, slice)
        for step in self.steps:
            rows = clean_product(rows, step)
        on_tree = sp.csc_array(rows)[:, self.fixed]
        needed = np.flatnonzero(collectives.total(np.diff(on_tree.indptr)))
        tree = self.tree[needed]
        both = x.dense_rows(np.append(chosen, tree[tree >= 0]))
        lengths = np.append(lengths, np.sqrt(collectives.total(np.einsum("ij,ij->j", both, both))))
        dense = both[: len(chosen)]
        dense -= sp.csr_array(on_tree[:, needed]) @ _from_all_ranks(tree, both[len(chosen) :])
        across = sp.csr_array(collectives.total(reduced.T @ dense))
        corner = sp.csr_array(collectives.total(dense.T @ dense))
        return gram_null_space(sp.block_array([[gram, across], [across.T, corner]]), lengths)

    def _passed_down(self, on_tree: Matrix) -> Matrix:
        """Return what the dense columns take off the fixed ones, from what they add to the forest's rows here."""
        values = np.zeros((self.substitution.shape[0], on_tree.shape[1]))
        values[self.fixed] = _from_all_ranks(self.tree, on_tree)
        for step in self.steps:
            values = step @ values
        return values

    def misfits(self, x: Rows, null: Sparse, lengths: Vector, rng: np.random.Generator) -> Vector:
        """Return X times a random combination of null vectors, each in units of the columns that it combines."""
        scales = np.append(abs(self.substitution).T @ lengths[: x.shape[1]], lengths[x.shape[1] :])
        sizes = abs(null) @ scales
        combined = rng.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1) @ null
        sparse, dense = self.substitution @ combined[: len(self.free)], combined[len(self.free) :, None]
        if not x.dense:
            return x.times(sparse)
        of_dense = x.dense_times(dense, slice(None))
        return x.times(sparse - self._passed_down(of_dense[self.tree[self.tree >= 0]])[:, 0]) + of_dense[:, 0]

    def expanded(self, x: Rows, null: Sparse) -> Sparse:
        """Return null vectors over all the columns."""
        sparse = clean_product(null[:, : len(self.free)], self.substitution.T)
        if not x.dense:
            return sparse
        dense, lengths = null[:, len(self.free) :], x.lengths()
        reaches = abs(dense) @ lengths[x.shape[1] :] > 0  # else it has no group, or only those without records
        rows = [sp.csr_array((0, x.shape[1] + x.dense)), sp.hstack([sparse[~reaches], dense[~reaches]])]
        for part in column_blocks(int(reaches.sum()), x.shape[1]):
            chosen = np.flatnonzero(reaches)[part]
            of_groups = dense[chosen].toarray()
            on_tree = x.dense_times(of_groups.T, self.tree[self.tree >= 0])
            values = np.hstack([sparse[chosen].toarray() - self._passed_down(on_tree).T, of_groups])
            sizes = np.abs(values) * lengths
            values[(sizes > 0) & (sizes < _ROUNDING * sizes.max(axis=1, keepdims=True))] = 0
            rows.append(sp.csr_array(values))
        return compact(sp.vstack(rows))


def _from_all_ranks(rows: Codes, values_here: Matrix) -> Matrix:
    """Return the values of some rows, from those of the ones that are not -1 on each MPI rank."""
    if not collectives.divided():
        return values_here
    values = np.zeros((len(rows), values_here.shape[1]))
    values[rows >= 0] = values_here
    return collectives.total(values)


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
