"""Kernels between the records and the entries of the coefficient matrix's lower triangle."""

import numpy as np

from mme.arrays import Codes, Vector
from mme.linalg.cholesky import find_entry
from mme.runtime.jit import kernel


@kernel
def cross_product(
    w_indptr: Codes,
    w_indices: Codes,
    w: Vector,
    r_indptr: Codes,
    r_indices: Codes,
    r: Vector,
    indptr: Codes,
    indices: Codes,
) -> Vector:
    """Return W'RW at the entries of a lower triangle."""
    values = np.zeros(len(indices))
    for row in range(len(r_indptr) - 1):
        for pair in range(r_indptr[row], r_indptr[row + 1]):
            for a in range(w_indptr[row], w_indptr[row + 1]):
                for b in range(w_indptr[r_indices[pair]], w_indptr[r_indices[pair] + 1]):
                    if w_indices[a] >= w_indices[b]:
                        values[find_entry(indptr, indices, w_indices[a], w_indices[b])] += w[a] * r[pair] * w[b]
    return values


@kernel
def sandwich(
    w_indptr: Codes,
    w_indices: Codes,
    w: Vector,
    r_indptr: Codes,
    r_indices: Codes,
    indptr: Codes,
    indices: Codes,
    z: Vector,
) -> Vector:
    """Return WZW' at the entries of a pattern, for a symmetric Z given at the entries of a lower triangle."""
    values, block, above, beside = np.zeros(len(r_indices)), np.empty(0), w_indices[:0], w_indices[:0]
    for row in range(len(r_indptr) - 1):
        for pair in range(r_indptr[row], r_indptr[row + 1]):
            a, b = w_indptr[row], w_indptr[r_indices[pair]]
            left, right = w_indices[a : w_indptr[row + 1]], w_indices[b : w_indptr[r_indices[pair] + 1]]
            # The traits of a record mostly have the same columns, so their block of Z is looked up once.
            if not (_same(left, above) and _same(right, beside)):
                above, beside = left, right
                if len(block) < len(left) * len(right):
                    block = np.empty(len(left) * len(right))
                for i in range(len(left)):
                    for j in range(len(right)):
                        block[i * len(right) + j] = z[find_entry(indptr, indices, left[i], right[j])]
            total = 0.0
            for i in range(len(left)):
                for j in range(len(right)):
                    total += w[a + i] * w[b + j] * block[i * len(right) + j]
            values[pair] = total
    return values


@kernel
def _same(a: Codes, b: Codes) -> bool:
    """In a kernel, `np.array_equal` is many times slower on such short arrays."""
    i = 0
    while i < len(a) == len(b) and a[i] == b[i]:
        i += 1
    return i == len(a) == len(b)
