"""A sparse Cholesky factorisation that is analysed once and refactored many times."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.linalg.backends import Backend, library, library_factors
from mme.linalg.fronts import Fronts
from mme.linalg.multifrontal import Multifrontal
from mme.linalg.ordering import fill_reducing, lower_triangle
from mme.linalg.products import compact
from mme.linalg.selected import selected_inverse
from mme.linalg.symbolic import Elimination, Supernodes, group_by, inverse_permutation
from mme.runtime.jit import kernel
from mme.runtime.journal import stage
from mme.runtime.threads import library_threads, thread_count, without_openmp

_THREADED_FLOPS = 5e9  # below this BLAS gains little from threads, and loses much if a core is busy
_THREADED_WIDTH = 1_000  # unless most of the work is one dense block
_KEPT_ANALYSES = 8


@dataclass(frozen=True)
class Analysis:
    """The symbolic factorisation of a pattern."""

    nonzeros: int  # of L
    flops: float
    widest: int  # the non-zeros of L's longest column
    supernodes: Supernodes


_shared_analyses: ContextVar[dict[bytes, Analysis] | None] = ContextVar("analyses", default=None)


@contextmanager
def sharing_analyses(store: dict[bytes, Analysis]) -> Iterator[None]:
    """Let matrices of one pattern, such as those of several traits on the same records, share their ordering."""
    token = _shared_analyses.set(store)
    try:
        yield
    finally:
        _shared_analyses.reset(token)


def _shared_analysis(pattern: Sparse, of_nodes: Sparse, node: Codes | None, nearby: Codes | None) -> Analysis:
    """Analyse a pattern, unless that was done lately and is shared."""
    store = _shared_analyses.get()
    if store is None:
        return _analyse(pattern, of_nodes, node, nearby)
    key = _digest(pattern.indptr) + _digest(pattern.indices)
    analysis = store.pop(key, None) or _analyse(pattern, of_nodes, node, nearby)
    store[key] = analysis  # the last used stands last
    for oldest in list(store)[:-_KEPT_ANALYSES]:
        del store[oldest]
    return analysis


def _digest(array: Codes) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


def _analyse(pattern: Sparse, of_nodes: Sparse, node: Codes | None, nearby: Codes | None) -> Analysis:
    elimination = fill_reducing(of_nodes, nearby)
    if node is not None:  # each node's unknowns take its place in the order, side by side
        order, _ = group_by(inverse_permutation(elimination.order)[node], of_nodes.shape[0])
        elimination = Elimination.of(pattern, order)
    widest = int(elimination.counts.max(initial=0))
    return Analysis(elimination.nonzeros, elimination.flops, widest, elimination.supernodes())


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
        self._analysis = _shared_analysis(pattern, of_nodes, node, nearby)
        self.nonzeros = self._analysis.nonzeros
        self.flops = self._analysis.flops
        self.order = self._analysis.supernodes.order
        self.place = inverse_permutation(self.order)  # of each unknown in that order
        self.lower = lower_triangle(pattern, self.order)
        if self.nonzeros > 2**30:  # leaves room for the zeros that CHOLMOD adds to its supernodes
            self.lower.indptr = self.lower.indptr.astype(np.int64)
            self.lower.indices = self.lower.indices.astype(np.int64)
        self._library = library() if library_factors(self.nonzeros, self.flops) else None
        self.backend_name = (self._library or Multifrontal).name
        self._started_backend: Backend | None = None
        self._selected: Vector | None = None

    @classmethod
    def of(cls, matrix: Sparse) -> "Cholesky":
        """Analyse and factor a symmetric matrix."""
        cholesky = cls(sp.csr_array(abs(matrix) + abs(matrix).T))
        cholesky.factor(cholesky.values_of(matrix))
        return cholesky

    @property
    def _backend(self) -> Backend:
        """The factor, which takes its memory when it is first used."""
        if self._started_backend is None and self._library:
            self._started_backend = self._library(self.lower, supernodal=self.flops > 40 * self.nonzeros)
        elif self._started_backend is None:
            self._started_backend = Multifrontal(self._fronts)
        return self._started_backend

    @cached_property
    def _fronts(self) -> Fronts:
        return Fronts(self.lower, self._analysis.supernodes)

    def cost(self, inverse: bool) -> tuple[float, float]:
        """Predict the seconds, and the bytes not yet held, of a factorisation and if wanted its selected inverse."""
        slower, larger = (self._library or Multifrontal).cost
        seconds = slower * (self.flops / 4e10 + self.nonzeros * 7e-8)
        needed = 0.0
        if self._started_backend is None:
            needed += larger * 14 * self.nonzeros + 60 * self.lower.nnz
        if inverse:
            seconds += self.flops / 2e10 + self.nonzeros * 8e-8
            needed += 24 * self._analysis.widest**2 + 40 * self.lower.nnz
            if self._library:  # its factor is copied out, and then into panels
                needed += 36 * self.nonzeros
        return seconds, needed

    def locate(self, rows: Codes, columns: Codes) -> Codes:
        """Return the entries of `lower` that hold these elements of the matrix."""
        return _locate(self.lower.indptr, self.lower.indices, self.place[rows], self.place[columns])

    def values_of(self, matrix: Sparse) -> Vector:
        """Return a symmetric matrix on this pattern as a vector over the entries of `lower`."""
        triangle = sp.coo_array(sp.tril(matrix))
        triangle.eliminate_zeros()
        return np.bincount(self.locate(triangle.row, triangle.col), triangle.data, self.lower.nnz).astype(float)

    def factor(self, values: Vector) -> None:
        """Factor the matrix with these values at the entries of `lower`, and set `logdet`."""
        self.lower.data = values
        self._selected = None
        self.logdet = 0.0
        if len(self.order):
            threaded = self.flops > _THREADED_FLOPS or self._analysis.widest > _THREADED_WIDTH
            with library_threads(thread_count() if threaded else 1), without_openmp():
                self.logdet = self._backend.factor(self.lower)

    def pivots(self) -> Vector:
        """Return the squared diagonal of L, in the matrix's own order."""
        return self._backend.pivots()[self.place]

    def solve(self, rhs: Matrix) -> Matrix:
        """Return C⁻¹·rhs, both in the matrix's own order."""
        if not rhs.size:
            return np.empty(rhs.shape)
        return self._backend.solve(rhs[self.order])[self.place]

    def triangle(self) -> Sparse:
        """Return L, for the matrix in elimination order."""
        return self._backend.lower()

    @property
    def selected(self) -> Vector:
        """The selected inverse, which is kept until the next factorisation."""
        if self._selected is None:
            with stage("inverse"):
                self._selected = self.selected_inverse()
        return self._selected

    def selected_inverse(self) -> Vector:
        """Compute C⁻¹ at the entries of `lower`."""
        if not len(self.order):
            return np.empty(0)
        if isinstance(self._backend, Multifrontal):
            return selected_inverse(self._fronts, self._backend.panels)
        return selected_inverse(self._fronts, self._fronts.panels_of(self.triangle()))


@kernel
def find_entry(indptr: Codes, indices: Codes, i: int, j: int) -> int:
    """Return where element (i, j) or (j, i) is in a sorted lower triangle that holds it."""
    row, column = max(i, j), min(i, j)
    low, length = np.int64(indptr[column]), np.int64(indptr[column + 1] - indptr[column])
    while length > 1:
        half = length >> 1
        low += half * (indices[np.uint64(low + half)] <= row)
        length -= half
    return int(low)


@kernel
def _locate(indptr: Codes, indices: Codes, rows: Codes, columns: Codes) -> Codes:
    entries = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        entries[k] = find_entry(indptr, indices, rows[k], columns[k])
    return entries
