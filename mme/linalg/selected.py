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
        self._pattern = (lower.indptr.astype(np.int64), lower.indices.astype(np.int32))
        children, child_start = group_by(parent, len(parent))
        start, rows, relative = _front_rows(*self._pattern, first, children, child_start)
        self._tree = (first, parent, start, rows, relative)
        self._children = (children, child_start)
        self._size = np.diff(start)
        self._own = self._size.astype(float) ** 2 * (np.diff(first) + 10) + 1e3
        self._work, self._descendants, self._stack = _subtree_totals(parent, self._own, self._size)
        self._roots = np.flatnonzero(parent < 0).astype(np.int32)

    def invert(self, factor: Sparse) -> Vector:
        """Return C⁻¹ at the entries of C's lower triangle, from C's Cholesky factor in CSC."""
        inverse = np.empty(len(self._pattern[1]))
        lower = (factor.indptr.astype(np.int64), factor.indices, factor.data)
        children, child_start = self._children

        def descend(nodes: Codes, above: Vector, whole: bool) -> Vector:
            stack = np.empty(self._stack[nodes].max() if whole else self._size[nodes[0]] ** 2)
            last = self._descendants if whole else np.zeros_like(self._descendants)
            _invert_subtrees(nodes, last, above, stack, *self._tree, *lower, *self._pattern, inverse)
            return stack

        def descend_all(above: Vector, nodes: Codes) -> None:
            descend(nodes, above, True)

        # Large supernodes near the roots use BLAS's threads; the subtrees below them get a thread each.
        threads, total = thread_count(), self._work[self._roots].sum()
        limit = max(total / (4 * threads), _THREADED_WORK)
        pending = [(self._roots, np.empty(0))]
        while pending:
            nodes, above = pending.pop()
            large = self._work[nodes] > limit
            light = nodes[~large]
            share = np.cumsum(self._work[light]) // max(self._work[light].sum() / (4 * threads), _THREADED_WORK)
            parts = [part for part in np.split(light, np.flatnonzero(np.diff(share)) + 1) if len(part)]
            with library_threads(1):
                in_parallel(partial(descend_all, above), parts)
            for node in nodes[large]:
                with library_threads(threads if self._own[node] > _THREADED_BLAS else 1):
                    front = descend(np.array([node]), above, False)
                pending.append((children[child_start[node] : child_start[node + 1]], front))
        return inverse


@kernel
def _front_rows(
    indptr: Codes, indices: Codes, first: Codes, children: Codes, child_start: Codes
) -> tuple[Codes, Codes, Codes]:
    """Return where each front's rows start, the sorted rows, and each row's place in the parent's front."""
    nodes, n = len(first) - 1, len(indptr) - 1
    start = np.zeros(nodes + 1, np.int64)
    rows, relative = np.empty(8 * n, np.int32), np.empty(8 * n, np.int32)
    seen, place = np.full(n, -1, np.int32), np.empty(n, np.int32)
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
def _subtree_totals(parent: Codes, own_work: Vector, size: Codes) -> tuple[Vector, Codes, Codes]:
    """Return each subtree's work, its number of descendants, and the room that its deepest path of fronts takes."""
    work, descendants, stack = own_work.copy(), np.zeros(len(parent), np.int64), np.zeros(len(parent), np.int64)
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
    """Fill `inverse` for the subtrees at `tops`, whose common parent's front is `above`."""
    place, integers = np.zeros(len(indptr), np.int32), np.empty(4, np.int32)
    offset, panel = np.empty(len(parent), np.int64), np.empty(0)
    for top in tops:
        for node in range(top, top - descendants[top] - 1, -1):
            size, width, up = start[node + 1] - start[node], first[node + 1] - first[node], parent[node]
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
        own, scale = j * size, 1.0 / panel[j * size + j]
        for i in range(own + j + 1, own + size):
            front[i] = 0.0
        corner = 0.0
        for k in range(j + 1, size):
            weight, total = panel[own + k], 0.0
            z, column, factor = np.uint64(own), np.uint64(k * size), np.uint64(own)
            for i in range(np.uint64(k + 1), np.uint64(size)):
                element = front[column + i]
                front[z + i] += element * weight
                total += element * panel[factor + i]
            total += front[own + k] + front[k * size + k] * weight
            front[own + k] = -total * scale
            corner += weight * total
        front[own + j] = (1.0 + corner) * scale * scale
