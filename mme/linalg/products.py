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
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def parts(matrix: Sparse) -> tuple[Codes, Codes, Vector]:
    """Return a matrix as the three arrays of CSR."""
    matrix = compact(matrix)
    return matrix.indptr, matrix.indices, matrix.data.astype(float, copy=False)


def clean_product(left: Sparse, right: Sparse, cancelled: float = _CANCELLED) -> Sparse:
    """Return left·right, without the elements that are less than `cancelled` of the sum of their terms' sizes."""
    indptr, indices, values = _clean_product(*parts(left), *parts(right), right.shape[1], cancelled)
    return compact(sp.csr_array((values, indices, indptr), (left.shape[0], right.shape[1])))


def echelon(rows: Sparse) -> tuple[Sparse, Codes]:
    """Reduce each row by those before it, and scale it to end in 1. Return the rows and their last columns.

    A row that vanishes gets -1. Rows that come in ascending order of their last columns leave fully reduced.
    """
    indptr, indices, values, pivots = _echelon(*parts(rows), rows.shape[1])
    return compact(sp.csr_array((values, indices, indptr), rows.shape)), pivots


def reduced_echelon(rows: Sparse, order: Codes | None = None) -> tuple[Sparse, Codes]:
    """Return independent rows as a basis with an identity matrix at their last columns, and those columns.

    With `order`, "last" goes by that order of the columns. For the null space of a matrix, the columns returned are
    those that depend on earlier ones.
    """
    if order is None:
        rows, last = echelon(rows)
        return echelon(rows[np.argsort(last)])
    permutation = sp.eye_array(len(order), format="csr")[:, order]
    sparsest_first = np.argsort(np.diff(rows.indptr), kind="stable")  # which keeps the fill low
    reduced, last = reduced_echelon(rows[sparsest_first] @ permutation)
    return compact(reduced @ permutation.T), order[last]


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
    """Return AB in CSR, from A and B in CSR. Element (i, j) is kept if |Σₖ aᵢₖbₖⱼ| > cancelled · Σₖ |aᵢₖbₖⱼ|."""
    rows = len(a_indptr) - 1
    indptr, indices, values = np.zeros(rows + 1, np.int64), np.empty(0, np.int32), np.empty(0)
    total = np.zeros(columns)  # one row of AB
    size = np.zeros(columns)  # the same of |A||B|
    touched = np.empty(columns, np.int32)  # its columns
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
    """Return the reduced rows in CSR, each from its last column down, and those last columns: the pivots.

    A row is held densely in `total`, with the sum of its terms' sizes in `size`. A heap gives its columns from the
    last down. At a column that is an earlier row's pivot, that row is subtracted.
    """
    rows = len(indptr) - 1
    start = np.zeros(rows + 1, np.int64)
    pivots = np.full(rows, -1, np.int32)
    owner = np.full(columns, -1, np.int32)  # the row whose pivot a column is
    total, size = np.zeros(columns), np.zeros(columns)
    # Empty lists, written so that numba knows their types.
    reduced_indices = [0][:0]
    reduced_values = [0.0][:0]
    heap = [0][:0]
    for row in range(rows):
        for entry in range(indptr[row], indptr[row + 1]):
            if values[entry] != 0:
                total[indices[entry]], size[indices[entry]] = values[entry], abs(values[entry])
                heapq.heappush(heap, int(-np.int64(indices[entry])))
        lead = 0.0
        while heap:
            j = -heapq.heappop(heap)
            value = total[j]
            significant = abs(value) > _CANCELLED * size[j]
            total[j] = size[j] = 0.0
            if significant and owner[j] >= 0:
                for entry in range(start[owner[j]] + 1, start[owner[j] + 1]):
                    k, term = reduced_indices[entry], value * reduced_values[entry]
                    if size[k] == 0:
                        heapq.heappush(heap, -k)
                    total[k] -= term
                    size[k] += abs(term)
            elif significant:
                if lead == 0:
                    lead = value
                    pivots[row] = j
                reduced_indices.append(j)
                reduced_values.append(value / lead)
        start[row + 1] = len(reduced_values)
        if pivots[row] >= 0:
            owner[pivots[row]] = row
    return start, np.array(reduced_indices), np.array(reduced_values), pivots
