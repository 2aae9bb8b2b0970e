"""Inbreeding coefficients: F is half the relationship of the parents, found a sire at a time (Colleau 2002)."""

import numpy as np

from mme.kernels import Codes, Vector, kernel
from mme.linalg.symbolic import group_by


def inbreeding(sire: Codes, dam: Codes) -> Vector:
    """Return F for a pedigree with parents first."""
    n = len(sire)
    offspring, start = group_by(np.where(dam >= 0, sire, -1).astype(np.int32), n)
    return _by_sire(sire, dam, offspring, start)


@kernel
def _by_sire(sire: Codes, dam: Codes, offspring: Codes, start: Codes) -> Vector:
    n = len(sire)
    coefficient = np.zeros(n)
    share, related = np.zeros(n), np.zeros(n)
    is_ancestor, is_known = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    line, path = np.empty(n, np.int32), np.empty(n, np.int32)
    for s in range(n):
        if start[s] == start[s + 1]:
            continue
        count, depth, path[0] = 0, 0, s
        while depth >= 0:
            i = path[depth]
            parent = sire[i] if sire[i] >= 0 and is_ancestor[sire[i]] != s else dam[i]
            if parent >= 0 and is_ancestor[parent] != s:
                depth += 1
                path[depth] = parent
            else:
                line[count], is_ancestor[i], share[i] = i, s, 0.0
                count += 1
                depth -= 1
        share[s] = 1.0
        for k in range(count - 1, -1, -1):
            i = line[k]
            d = 1.0
            for parent in (sire[i], dam[i]):
                if parent >= 0:
                    share[parent] += 0.5 * share[i]
                    d -= 0.25 * (1.0 + coefficient[parent])
            share[i] *= d
        for child in offspring[start[s] : start[s + 1]]:
            depth, path[0] = 0, dam[child]
            while depth >= 0:
                i = path[depth]
                parent = sire[i] if sire[i] >= 0 and is_known[sire[i]] != s else dam[i]
                if parent >= 0 and is_known[parent] != s:
                    depth += 1
                    path[depth] = parent
                else:
                    total = share[i] if is_ancestor[i] == s else 0.0
                    for parent in (sire[i], dam[i]):
                        if parent >= 0:
                            total += 0.5 * related[parent]
                    related[i], is_known[i] = total, s
                    depth -= 1
            coefficient[child] = 0.5 * related[dam[child]]
    return coefficient
