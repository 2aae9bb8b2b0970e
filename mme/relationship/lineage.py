"""Kernels over a pedigree's parent codes. Except in `parents_first`, parents precede their offspring."""

import numpy as np

from mme.kernels import Codes, Matrix, Vector, kernel


@kernel
def parents_first(sire: Codes, dam: Codes) -> tuple[Codes, Codes]:
    """Return an order with parents first, as near to the given one as can be, and a loop if there is one."""
    n = len(sire)
    order, path = np.empty(n, np.int32), np.empty(n, np.int32)
    state, done = np.zeros(n, np.uint8), 0  # 1 on the path, 2 placed
    for animal in range(n):
        if state[animal]:
            continue
        depth, path[0], state[animal] = 0, animal, 1
        while depth >= 0:
            i = path[depth]
            parent = sire[i] if sire[i] >= 0 and state[sire[i]] < 2 else dam[i]
            if parent < 0 or state[parent] == 2:
                order[done], state[i] = i, 2
                done += 1
                depth -= 1
            elif state[parent] == 1:
                start = depth
                while path[start] != parent:
                    start -= 1
                return order[:0], path[start : depth + 1]
            else:
                depth += 1
                path[depth], state[parent] = parent, 1
    return order, path[:0]


@kernel
def generations(sire: Codes, dam: Codes) -> Codes:
    """Return the length of each animal's longest line of known ancestors."""
    depth = np.zeros(len(sire), np.int32)
    for i in range(len(sire)):
        depth[i] = max(depth[sire[i]] + 1 if sire[i] >= 0 else 0, depth[dam[i]] + 1 if dam[i] >= 0 else 0)
    return depth


@kernel
def mendelian_variance(sire: Codes, dam: Codes, inbreeding: Vector) -> Vector:
    """Return d = 1/2 - (F_sire + F_dam)/4, taking F = -1 for an unknown parent."""
    d = np.empty(len(sire))
    for i in range(len(sire)):
        d[i] = 0.5 - ((inbreeding[sire[i]] if sire[i] >= 0 else -1) + (inbreeding[dam[i]] if dam[i] >= 0 else -1)) / 4
    return d


@kernel
def gather_up(sire: Codes, dam: Codes, values: Matrix) -> None:
    """Replace (animals, m) values by (I - P')⁻¹ values: each animal passes half of its total to each parent."""
    for i in range(len(sire) - 1, -1, -1):
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                for k in range(values.shape[1]):
                    values[parent, k] += 0.5 * values[i, k]


@kernel
def pass_down(sire: Codes, dam: Codes, scale: Vector, values: Matrix) -> None:
    """Replace (animals, m) values by (I - P)⁻¹ diag(scale) values: each animal adds its parents' mean."""
    for i in range(len(sire)):
        for k in range(values.shape[1]):
            values[i, k] *= scale[i]
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                for k in range(values.shape[1]):
                    values[i, k] += 0.5 * values[parent, k]


@kernel
def inverse_times(sire: Codes, dam: Codes, mendelian: Vector, values: Matrix) -> Matrix:
    """Return A⁻¹ values = (I - P)'D⁻¹(I - P) values, for (animals, m) values."""
    product = np.empty_like(values)
    if values.shape[1] == 1:  # without the inner loops, many reads from memory are in flight at once
        given, result = values.ravel(), product.ravel()
        for i in range(len(sire)):
            mean = 0.5 * ((sire[i] >= 0) * given[max(sire[i], 0)] + (dam[i] >= 0) * given[max(dam[i], 0)])
            result[i] = deviation = (given[i] - mean) / mendelian[i]
            for parent in (sire[i], dam[i]):
                if parent >= 0:
                    result[parent] -= 0.5 * deviation
        return product
    for i in range(len(sire)):
        for k in range(values.shape[1]):
            product[i, k] = values[i, k]
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                for k in range(values.shape[1]):
                    product[i, k] -= 0.5 * values[parent, k]
        for k in range(values.shape[1]):
            product[i, k] /= mendelian[i]
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                for k in range(values.shape[1]):
                    product[parent, k] -= 0.5 * product[i, k]
    return product


@kernel
def inverse_diagonal(sire: Codes, dam: Codes, mendelian: Vector) -> Vector:
    diagonal = 1 / mendelian
    for i in range(len(sire)):
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                diagonal[parent] += (0.5 if sire[i] == dam[i] else 0.25) / mendelian[i]
    return diagonal
