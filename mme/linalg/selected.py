"""The selected inverse: the elements of C⁻¹ on the pattern of C, by Takahashi's recurrence, multifrontally.

The tree of supernodes is walked from the roots down. A supernode's front is the dense block of C⁻¹ over its own
columns J and the rows R below them. Z_RR is copied from the parent's front and the rest follows by BLAS 3, so only
the fronts on one path are ever held, never the inverse on the whole pattern of L.
"""

from functools import partial

import numpy as np

from mme.arrays import Codes, Sparse, Vector
from mme.linalg.blas import invert_panel
from mme.linalg.symbolic import group_by
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel, library_threads, thread_count

_THIN = 3  # up to this many columns, plain loops beat the calls to BLAS
_THREADED_WORK = 1e7
_THREADED_BLAS = 5e8  # of one supernode


class Fronts:
    """The fronts of a factor: what the selected inverse needs of its pattern, found once."""

    def __init__(self, lower: Sparse, first: Codes, parent: Codes) -> None:
        """`lower` is C's lower triangle in CSC. Each supernode has its `first` column and its `parent`."""
        self._pattern = (lower.indptr.astype(np.int64), lower.indices.astype(np.int32))
        self._children, self._child_start = group_by(parent, len(parent))
        start, rows, relative = _front_rows(*self._pattern, first, self._children, self._child_start)
        self._tree = (first, parent, start, rows, relative)
        self._size = np.diff(start)  # the rows of each front
        self._node_work = self._size.astype(float) ** 2 * (np.diff(first) + 10) + 1e3
        self._subtree_work, self._descendants, self._stack_size = _subtree_totals(parent, self._node_work, self._size)
        self._roots: Codes = np.flatnonzero(parent < 0).astype(np.int32)

    def invert(self, factor: Sparse) -> Vector:
        """Return C⁻¹ at the entries of C's lower triangle, from C's Cholesky factor in CSC."""
        inverse = np.empty(len(self._pattern[1]))
        arrays = (*self._tree, factor.indptr.astype(np.int64), factor.indices, factor.data, *self._pattern, inverse)

        def invert_subtrees(parent_front: Vector, tops: Codes) -> None:
            stack = np.empty(self._stack_size[tops].max())
            _invert_subtrees(tops, self._descendants, parent_front, stack, *arrays)

        def invert_node(parent_front: Vector, node: int) -> Vector:
            front = np.empty(self._size[node] ** 2)
            _invert_subtrees(np.array([node]), np.zeros_like(self._descendants), parent_front, front, *arrays)
            return front

        # Large supernodes near the roots use BLAS's threads; the subtrees below them get a thread each.
        threads = thread_count()
        most_for_one_thread = max(self._subtree_work[self._roots].sum() / (4 * threads), _THREADED_WORK)
        pending: list[tuple[Codes, Vector]] = [(self._roots, np.empty(0))]
        while pending:
            siblings, parent_front = pending.pop()
            is_heavy = self._subtree_work[siblings] > most_for_one_thread
            with library_threads(1):
                in_parallel(partial(invert_subtrees, parent_front), self._batches(siblings[~is_heavy], threads))
            for node in siblings[is_heavy]:
                with library_threads(threads if self._node_work[node] > _THREADED_BLAS else 1):
                    front = invert_node(parent_front, node)
                pending.append((self._children[self._child_start[node] : self._child_start[node + 1]], front))
        return inverse

    def _batches(self, tops: Codes, threads: int) -> list[Codes]:
        """Cut subtrees into runs of about equal work, up to four for each thread."""
        work = self._subtree_work[tops]
        batch = np.cumsum(work) // max(work.sum() / (4 * threads), _THREADED_WORK)
        return [run for run in np.split(tops, np.flatnonzero(np.diff(batch)) + 1) if len(run)]


@kernel
def _front_rows(
    indptr: Codes, indices: Codes, first: Codes, children: Codes, child_start: Codes
) -> tuple[Codes, Codes, Codes]:
    """Return where each front's rows start, the sorted rows, and each row's place in the parent's front."""
    nodes = len(first) - 1
    n = len(indptr) - 1
    start = np.zeros(nodes + 1, np.int64)
    rows, relative = np.empty(8 * n, np.int32), np.empty(8 * n, np.int32)
    seen = np.full(n, -1, np.int32)  # the last front that took each row
    place = np.empty(n, np.int32)  # of each row in the present front
    for node in range(nodes):
        end = start[node]
        if end + n > len(rows):
            rows, relative = np.concatenate((rows, rows)), np.concatenate((relative, relative))
        for j in range(first[node], first[node + 1]):
            rows[end], seen[j] = j, node
            end += 1
        below = end
        for entry in range(indptr[first[node]], indptr[first[node + 1]]):
            if seen[indices[entry]] != node:
                rows[end], seen[indices[entry]] = indices[entry], node
                end += 1
        for child in children[child_start[node] : child_start[node + 1]]:
            for entry in range(start[child] + first[child + 1] - first[child], start[child + 1]):
                if seen[rows[entry]] != node:
                    rows[end], seen[rows[entry]] = rows[entry], node
                    end += 1
        _sort(rows, below, end)
        start[node + 1] = end
        for entry in range(start[node], end):
            place[rows[entry]] = entry - start[node]
        for child in children[child_start[node] : child_start[node + 1]]:
            for entry in range(start[child] + first[child + 1] - first[child], start[child + 1]):
                relative[entry] = place[rows[entry]]
    return start, rows[: start[nodes]].copy(), relative[: start[nodes]].copy()


@kernel
def _sort(values: Codes, start: int, stop: int) -> None:
    """Shell sort in place: numba's own sort allocates on each call, and most fronts have a few rows."""
    gap = 1
    while gap < (stop - start) // 3:
        gap = 3 * gap + 1
    while gap:
        for i in range(start + gap, stop):
            value, j = values[i], i
            while j - gap >= start and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@kernel
def _subtree_totals(parent: Codes, node_work: Vector, size: Codes) -> tuple[Vector, Codes, Codes]:
    """Return each subtree's work, its number of descendants, and the room that its deepest path of fronts takes."""
    work = node_work.copy()
    descendants = np.zeros(len(parent), np.int64)
    stack = np.zeros(len(parent), np.int64)
    for node in range(len(parent)):
        stack[node] += size[node] ** 2
        up = parent[node]
        if up >= 0:
            work[up] += work[node]
            descendants[up] += descendants[node] + 1
            stack[up] = max(stack[up], stack[node])
    return work, descendants, stack


@kernel
def _invert_subtrees(
    tops: Codes,
    descendants: Codes,
    above: Vector,
    stack: Vector,
    first: Codes,
    parent: Codes,
    start: Codes,
    rows: Codes,
    relative: Codes,
    l_indptr: Codes,
    l_indices: Codes,
    l_values: Vector,
    indptr: Codes,
    indices: Codes,
    inverse: Vector,
) -> None:
    """Fill `inverse` for the subtrees at `tops`, whose common parent's front is `above`.

    The fronts on the path from a top lie one after the other in `stack`. `first` to `relative` describe the tree, as
    in `Fronts`; the `l_` arrays are L in CSC; `indptr` and `indices` are C's lower triangle, over which `inverse` runs.
    """
    place = np.zeros(len(indptr), np.int32)  # of each row in the present front
    integers = np.empty(4, np.int32)  # for BLAS's arguments
    offset = np.empty(len(parent), np.int64)  # of each front in `stack`
    panel = np.empty(0)  # the supernode's columns of L, densely
    for top in tops:
        for node in range(top, top - descendants[top] - 1, -1):
            size = start[node + 1] - start[node]
            width = first[node + 1] - first[node]
            up = parent[node]
            outer = start[up + 1] - start[up] if up >= 0 else 0
            offset[node] = 0 if node == top else offset[up] + outer * outer
            front = stack[offset[node] :]
            source = above if node == top else stack[offset[up] :]
            _copy_front(source, outer, relative[start[node] : start[node + 1]], front, width)
            for i in range(size):
                place[rows[start[node] + i]] = i
            if len(panel) < size * width:
                panel = np.empty(size * width)
            panel[: size * width] = 0.0
            for j in range(width):
                for entry in range(l_indptr[first[node] + j], l_indptr[first[node] + j + 1]):
                    if l_values[entry] != 0.0:
                        panel[j * size + place[l_indices[entry]]] = l_values[entry]
            if width > _THIN and size > 16:
                invert_panel(front, panel, size, width, integers)
            else:
                _invert_columns(front, panel, size, width)
            for j in range(width):
                for entry in range(indptr[first[node] + j], indptr[first[node] + j + 1]):
                    inverse[entry] = front[j * size + place[indices[entry]]]


@kernel
def _copy_front(source: Vector, outer: int, relative: Codes, front: Vector, width: int) -> None:
    """Copy the lower triangle of Z_RR from the parent's outer × outer front. `relative` is each row's place there."""
    # Unsigned indices spare numba's test for negative ones, which would stop the loops from being vectorised.
    size = np.uint64(len(relative))
    for j in range(np.uint64(width), size):
        column, target = np.uint64(relative[j]) * np.uint64(outer), np.uint64(j) * size
        for i in range(np.uint64(j), size):
            front[target + np.uint64(i)] = source[column + np.uint64(relative[i])]


@kernel
def _invert_columns(front: Vector, panel: Vector, size: int, width: int) -> None:
    """Do what `invert_panel` does, a column at a time: z = -Z l / d and z_jj = (1/d - l'z) / d, with d = L_jj."""
    for j in range(width - 1, -1, -1):
        column_j = j * size  # where it starts, in both arrays
        scale = 1.0 / panel[j * size + j]
        for i in range(column_j + j + 1, column_j + size):
            front[i] = 0.0
        corner = 0.0
        for k in range(j + 1, size):
            weight = panel[column_j + k]
            total = 0.0
            at_j, at_k = np.uint64(column_j), np.uint64(k * size)
            for i in range(np.uint64(k + 1), np.uint64(size)):
                element = front[at_k + i]
                front[at_j + i] += element * weight
                total += element * panel[at_j + i]
            total += front[column_j + k] + front[k * size + k] * weight
            front[column_j + k] = -total * scale
            corner += weight * total
        front[column_j + j] = (1.0 + corner) * scale * scale
