"""The small systems of each animal, over the slots of its term."""

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.runtime.jit import kernel

_DEPENDENT = 1e-9  # a pivot, of its diagonal element
_CONFOUNDED = 1e-6  # a standardised regression coefficient


@kernel
def estimable_solutions(blocks: Matrix, sums: Matrix, wants_variances: bool) -> Matrix:
    """Return (n, slots): B⁻·sums for each of (n, slots, slots) blocks B, or else the diagonal of B⁻.

    An element that is not estimable is NaN.
    """
    size = blocks.shape[1]
    solutions = np.full((len(blocks), size), np.nan)
    swept = np.empty((size, size))
    is_swept = np.empty(size, np.bool_)
    for i in range(len(blocks)):
        if size == 1:
            if blocks[i, 0, 0] > 0:
                solutions[i, 0] = (1.0 if wants_variances else sums[i, 0]) / blocks[i, 0, 0]
            continue
        for a in range(size):
            for b in range(size):
                swept[a, b] = blocks[i, a, b]
        for k in range(size):
            is_swept[k] = blocks[i, k, k] > 0 and swept[k, k] > _DEPENDENT * blocks[i, k, k]
            if not is_swept[k]:
                continue
            reciprocal = 1 / swept[k, k]
            for a in range(size):
                if a != k:
                    multiple = swept[a, k] * reciprocal
                    for b in range(size):
                        swept[a, b] -= multiple * swept[k, b]
                    swept[a, k] = multiple
            for b in range(size):
                swept[k, b] *= reciprocal
            swept[k, k] = -reciprocal
        # Swept rows hold -B⁻ in the swept columns, and in each other column its regression on those.
        for a in range(size):
            is_estimable = is_swept[a]
            solution = 0.0
            for b in range(size):
                if not is_swept[b]:
                    if swept[a, b] ** 2 * blocks[i, a, a] > _CONFOUNDED**2 * blocks[i, b, b]:
                        is_estimable = False
                elif not wants_variances:
                    solution -= swept[a, b] * sums[i, b]
            if is_estimable:
                solutions[i, a] = -swept[a, a] if wants_variances else solution
    return solutions


@kernel
def passed_to_parents(
    blocks: Matrix,
    sums: Matrix,
    noise_root: Matrix,
    multiples: Vector,
    sire: Codes,
    dam: Codes,
    share: float,
    parents: int,
) -> tuple[Matrix, Matrix]:
    """Return, for each parent, Σ s²M and Σ sMd over its progeny, where s is the share of genes that it passes on.

    A progeny's records have the information B, and `sums` holds Bd. Between its parents and its records stands noise of
    covariance N = multiple × root·root', so M = (B⁻¹ + N)⁻¹. That is found a column of the root at a time, which needs
    no inverse. `sire` and `dam` count among the `parents`.
    """
    size = blocks.shape[1]
    information = np.zeros((parents, size, size))
    totals = np.zeros((parents, size))
    weight = np.empty((size, size))
    weighted = np.empty(size)
    product = np.empty(size)
    for i in range(len(blocks)):
        trace = 0.0
        for a in range(size):
            trace += blocks[i, a, a]
        if trace == 0:
            continue
        is_selfed = sire[i] == dam[i]
        parts = ((sire[i], 0.5 + share if is_selfed else 0.5), (dam[i], 0.0 if is_selfed else share))
        if size == 1:  # the same in plain numbers, which is several times quicker
            kept = 1 / (1 + multiples[i] * noise_root[0, 0] ** 2 * trace)
            for parent, part in parts:
                if parent >= 0:
                    totals[parent, 0] += part * kept * sums[i, 0]
                    information[parent, 0, 0] += part * part * kept * trace
            continue
        for a in range(size):
            weighted[a] = sums[i, a]
            for b in range(size):
                weight[a, b] = blocks[i, a, b]
        for column in range(noise_root.shape[1]):
            form = 0.0
            along = 0.0
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += weight[a, b] * noise_root[b, column]
                product[a] = total
                form += total * noise_root[a, column]
                along += weighted[a] * noise_root[a, column]
            shrinkage = multiples[i] / (1 + multiples[i] * form)
            for a in range(size):
                weighted[a] -= shrinkage * product[a] * along
                for b in range(size):
                    weight[a, b] -= shrinkage * product[a] * product[b]
        for parent, part in parts:
            if parent >= 0:
                for a in range(size):
                    totals[parent, a] += part * weighted[a]
                    for b in range(size):
                        information[parent, a, b] += part * part * weight[a, b]
    return information, totals
