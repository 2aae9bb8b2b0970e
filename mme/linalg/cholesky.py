"""A sparse Cholesky factorisation that is analysed once and refactored many times."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.linalg.backends import Backend, backend
from mme.linalg.ordering import fill_reducing, lower_triangle
from mme.linalg.products import compact
from mme.linalg.selected import Fronts
from mme.linalg.symbolic import Elimination, group_by, inverse_permutation
from mme.runtime.jit import kernel
from mme.runtime.threads import library_threads, thread_count, without_openmp

_THREADED_FLOPS = 5e9  # below this BLAS gains little from threads, and loses much if a core is busy


_THREADED_WIDTH = 1_000  # unless most of the work is one dense block
_KEPT_ANALYSES = 8
_analyses: ContextVar[dict[bytes, Any] | None] = ContextVar("analyses", default=None)


@contextmanager
def sharing_analyses(store: dict[bytes, Any]) -> Iterator[None]:
    """Let matrices of one pattern, such as those of several traits on the same records, share their ordering."""
    token = _analyses.set(store)
    try:
        yield
    finally:
        _analyses.reset(token)


def _analysis(pattern: Sparse, of_nodes: Sparse, node: Codes | None, nearby: Codes | None) -> tuple[Any, ...]:
    store, key = _analyses.get(), b""
    if store is not None:
        key = b"".join(hashlib.sha256(np.ascontiguousarray(own)).digest() for own in (pattern.indptr, pattern.indices))
        if key in store:
            store[key] = store.pop(key)
            return store[key]
    elimination = fill_reducing(of_nodes, nearby)
    if node is not None:
        elimination = Elimination.of(
            pattern, group_by(inverse_permutation(elimination.order)[node], of_nodes.shape[0])[0]
        )
    found = (elimination.nonzeros, elimination.flops, int(elimination.counts.max(initial=0)), *elimination.supernodes())
    if store is not None:
        store[key] = found
        for oldest in list(store)[:-_KEPT_ANALYSES]:
            del store[oldest]
    return found


class Cholesky:
    """The factorisation of any positive definite matrix on one symmetric pattern.

    Values go in, and the selected inverse comes out, as one vector over the entries of `lower`: the pattern's
    lower triangle in elimination order. `locate` finds the entries.
    """

    def __init__(self, pattern: Sparse, node: Codes | None = None, nearby: Codes | None = None) -> None:
        """With each unknown's `node`, the pattern is between nodes, and so is the order `nearby`."""
        of_nodes = pattern
        if node is not None and np.array_equal(node, np.arange(pattern.shape[0])):
            node = None
        elif node is not None:
            pattern = compact(pattern[node][:, node])
        analysis = _analysis(pattern, of_nodes, node, nearby)
        self.nonzeros, self.flops, self._widest, self.order, self._first, self._parent = analysis
        self.place = inverse_permutation(self.order)
        self.lower = lower_triangle(pattern, self.order)
        if self.nonzeros > 2**30:  # leaves room for the zeros that CHOLMOD adds to its supernodes
            self.lower.indptr, self.lower.indices = (
                a.astype(np.int64) for a in (self.lower.indptr, self.lower.indices)
            )

    @classmethod
    def of(cls, matrix: Sparse) -> "Cholesky":
        """Analyse and factor a symmetric matrix."""
        cholesky = cls(sp.csr_array(abs(matrix) + abs(matrix).T))
        cholesky.factor(cholesky.values_of(matrix))
        return cholesky

    @cached_property
    def _backend(self) -> Backend:
        return backend()(self.lower, supernodal=self.flops > 40 * self.nonzeros)

    @cached_property
    def _fronts(self) -> Fronts:
        return Fronts(self.lower, self._first, self._parent)

    def cost(self, inverse: bool) -> tuple[float, float]:
        """Predict the seconds, and the bytes not yet held, of a factorisation and if wanted its selected inverse."""
        slower, larger = backend().cost
        seconds = slower * (self.flops / 4e10 + self.nonzeros * 7e-8) + inverse * (
            self.flops / 2e10 + self.nonzeros * 8e-8
        )
        factor = 0 if "_backend" in vars(self) else larger * 14 * self.nonzeros + 60 * self.lower.nnz
        return seconds, factor + inverse * (24 * self.nonzeros + 24 * self._widest**2 + 40 * self.lower.nnz)

    def locate(self, rows: Codes, columns: Codes) -> Codes:
        """Return the entries of `lower` that hold these elements of the matrix."""
        return _locate(self.lower.indptr, self.lower.indices, self.place[rows], self.place[columns])

    def values_of(self, matrix: Sparse) -> Vector:
        """Return a symmetric matrix on this pattern as a vector over the entries of `lower`."""
        triangle = sp.coo_array(sp.tril(matrix))
        triangle.eliminate_zeros()
        return np.bincount(self.locate(triangle.row, triangle.col), triangle.data, self.lower.nnz).astype(float)

    def factor(self, values: Vector) -> None:
        self.lower.data, self.logdet = values, 0.0
        if len(self.order):
            threaded = self.flops > _THREADED_FLOPS or self._widest > _THREADED_WIDTH
            with library_threads(thread_count() if threaded else 1), without_openmp():
                self.logdet = self._backend.factor(self.lower)

    def pivots(self) -> Vector:
        """Return the squared diagonal of L, in the matrix's own order."""
        return self._backend.pivots()[self.place]

    def solve(self, rhs: Matrix) -> Matrix:
        if not rhs.size:
            return np.empty(rhs.shape)
        return self._backend.solve(np.asfortranarray(rhs[self.order], float))[self.place]

    def triangle(self) -> Sparse:
        """Return L, for the matrix in elimination order."""
        return self._backend.lower()

    def selected_inverse(self) -> Vector:
        return self._fronts.invert(self.triangle()) if len(self.order) else np.empty(0)


@kernel
def find_entry(indptr: Codes, indices: Codes, i: int, j: int) -> int:
    """Return where element (i, j) or (j, i) is in a sorted lower triangle that holds it."""
    row, column = max(i, j), min(i, j)
    low, length = np.int64(indptr[column]), np.int64(indptr[column + 1] - indptr[column])
    while length > 1:
        half = length >> 1
        low += half * (indices[np.uint64(low + half)] <= row)
        length -= half
    return low


@kernel
def _locate(indptr: Codes, indices: Codes, rows: Codes, columns: Codes) -> Codes:
    entries = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        entries[k] = find_entry(indptr, indices, rows[k], columns[k])
    return entries
