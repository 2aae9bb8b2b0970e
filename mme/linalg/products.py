"""Sparse products and eliminations in which terms that cancel leave an exact zero, not rounding error."""

import heapq

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Sparse, Vector
from mme.runtime.jit import kernel

_CANCELLED = 1e-10  # of the sum of the terms' sizes


def compact(matrix: Sparse) -> Sparse:
    """Return a matrix in CSR with 32-bit indices where they suffice, which is what the kernels are compiled for."""
    matrix = sp.csr_array(matrix)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = (
            array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr)
        )
    return matrix


def parts(matrix: Sparse) -> tuple[Codes, Codes, Vector]:
    """Return a matrix as the three arrays of CSR."""
    matrix = compact(matrix)
    return matrix.indptr, matrix.indices, matrix.data.astype(float, copy=False)


def clean_product(left: Sparse, right: Sparse, cancelled: float = _CANCELLED) -> Sparse:
    indptr, indices, values = _clean_product(*parts(left), *parts(right), right.shape[1], cancelled)
    return compact(sp.csr_array((values, indices, indptr), (left.shape[0], right.shape[1])))


def echelon(rows: Sparse) -> tuple[Sparse, Codes]:
    """Reduce each row by those before it, and scale it to end in 1. Return the rows and their last columns.

    A row that vanishes gets -1. Rows that come in ascending order of their last columns leave fully reduced.
    """
    indptr, indices, values, pivots = _echelon(*parts(rows), rows.shape[1])
    return compact(sp.csr_array((values, indices, indptr), rows.shape)), pivots


def reduced_echelon(rows: Sparse) -> tuple[Sparse, Codes]:
    """Return independent rows as a basis with an identity matrix at their last columns, and those columns."""
    rows, last = echelon(rows)
    return echelon(rows[np.argsort(last)])


@kernel
def _clean_product(
    a_indptr: Codes,
    a_indices: Codes,
    a: Vector,
    b_indptr: Codes,
    b_indices: Codes,
    b: Vector,
    columns: int,
    cancelled: float,
) -> tuple[Codes, Codes, Vector]:
    rows = len(a_indptr) - 1
    indptr, indices, values = np.zeros(rows + 1, np.int64), np.empty(0, np.int32), np.empty(0)
    total, size, touched = np.zeros(columns), np.zeros(columns), np.empty(columns, np.int32)
    for fill in (False, True):  # count, then fill
        end = 0
        for i in range(rows):
            count = 0
            for entry in range(a_indptr[i], a_indptr[i + 1]):
                for other in range(b_indptr[a_indices[entry]], b_indptr[a_indices[entry] + 1]):
                    j, term = b_indices[other], a[entry] * b[other]
                    if size[j] == 0 and term != 0:
                        touched[count] = j
                        count += 1
                    total[j] += term
                    size[j] += abs(term)
            for k in range(count):
                j = touched[k]
                if abs(total[j]) > cancelled * size[j]:
                    if fill:
                        indices[end], values[end] = j, total[j]
                    end += 1
                total[j] = size[j] = 0.0
            indptr[i + 1] = end
        if not fill:
            indices, values = np.empty(end, np.int32), np.empty(end)
    return indptr, indices, values


@kernel
def _echelon(indptr: Codes, indices: Codes, values: Vector, columns: int) -> tuple[Codes, Codes, Vector, Codes]:
    rows = len(indptr) - 1
    start, pivots, owner = np.zeros(rows + 1, np.int64), np.full(rows, -1, np.int32), np.full(columns, -1, np.int32)
    total, size = np.zeros(columns), np.zeros(columns)
    kept_indices, kept, heap = [0][:0], [0.0][:0], [0][:0]
    for row in range(rows):
        for entry in range(indptr[row], indptr[row + 1]):
            if values[entry] != 0:
                total[indices[entry]], size[indices[entry]] = values[entry], abs(values[entry])
                heapq.heappush(heap, -np.int64(indices[entry]))
        lead = 0.0
        while heap:
            j = -heapq.heappop(heap)
            value, significant = total[j], abs(total[j]) > _CANCELLED * size[j]
            total[j] = size[j] = 0.0
            if significant and owner[j] >= 0:
                for entry in range(start[owner[j]] + 1, start[owner[j] + 1]):
                    k, term = kept_indices[entry], value * kept[entry]
                    if size[k] == 0:
                        heapq.heappush(heap, -k)
                    total[k] -= term
                    size[k] += abs(term)
            elif significant:
                if lead == 0:
                    lead, pivots[row] = value, j
                kept_indices.append(j)
                kept.append(value / lead)
        start[row + 1] = len(kept)
        if pivots[row] >= 0:
            owner[pivots[row]] = row
    return start, np.array(kept_indices), np.array(kept), pivots
