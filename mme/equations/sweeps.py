"""Iteration on data: kernels that add to Cx a record or an animal at a time. Each returns its share of x'Cx.

Indices are unsigned, which spares numba's test for negative ones.
"""

import numpy as np

from mme.kernels import Codes, Matrix, Vector, inlined, kernel, lane_buffer
from mme.linalg.pcg import Lanes

# Rows of W, as a stream: the counts of each row's ones and other values, their unknowns, and those values.
Rows = tuple[Codes, Codes, Vector]


@inlined
def _gather(
    lanes: Lanes, rows: Rows, row: int, entry: int, value: int, x: Vector, total: Vector, at: int
) -> tuple[int, int]:
    (counts, unknowns, values), m = rows, len(lanes)
    for k in range(m):
        total[at + k] = 0.0
    for _ in range(counts[row, 0]):
        for k in range(m):
            total[at + k] += x[np.uint64(unknowns[np.uint64(entry)] * m + k)]
        entry += 1
    for _ in range(counts[row, 1]):
        for k in range(m):
            total[at + k] += values[np.uint64(value)] * x[np.uint64(unknowns[np.uint64(entry)] * m + k)]
        entry, value = entry + 1, value + 1
    return entry, value


@inlined
def _scatter(lanes: Lanes, rows: Rows, row: int, entry: int, value: int, y: Vector, total: Vector) -> tuple[int, int]:
    (counts, unknowns, values), m = rows, len(lanes)
    for _ in range(counts[row, 0]):
        at = np.int64(unknowns[np.uint64(entry)]) * m
        for k in range(m):
            y[np.uint64(at + k)] += total[k]
        entry += 1
    for _ in range(counts[row, 1]):
        at, factor = np.int64(unknowns[np.uint64(entry)]) * m, values[np.uint64(value)]
        for k in range(m):
            y[np.uint64(at + k)] += factor * total[k]
        entry, value = entry + 1, value + 1
    return entry, value


@kernel
def single_records(lanes: Lanes, rows: Rows, precision: Vector, x: Vector, y: Vector) -> Vector:
    """Add W'R⁻¹Wx for a diagonal R⁻¹, of which `precision` holds each element or the one common value."""
    m, entry, value, step = len(lanes), 0, 0, np.uint64(len(precision) > 1)
    total, energy = lane_buffer(lanes), lane_buffer(lanes)
    for row in range(len(rows[0])):
        _gather(lanes, rows, row, entry, value, x, total, 0)
        weight = precision[np.uint64(row) * step]
        for k in range(m):
            energy[k] += weight * total[k] * total[k]
            total[k] *= weight
        entry, value = _scatter(lanes, rows, row, entry, value, y, total)
    return np.array([energy[k] for k in range(m)])


@kernel
def block_records(lanes: Lanes, rows: Rows, sizes: Codes, precision: Vector, x: Vector, y: Vector) -> Vector:
    """Add W'R⁻¹Wx, where each record has `sizes` rows and a block of R⁻¹ in `precision`."""
    m, row, entry, value, element = len(lanes), 0, 0, 0, 0
    fitted, total, energy = np.empty(m * (sizes.max() if len(sizes) else 0)), lane_buffer(lanes), lane_buffer(lanes)
    for size in sizes:
        ahead = (entry, value)
        for a in range(size):
            ahead = _gather(lanes, rows, row + a, ahead[0], ahead[1], x, fitted, a * m)
        for a in range(size):
            for k in range(m):
                total[k] = 0.0
            for b in range(size):
                for k in range(m):
                    total[k] += precision[np.uint64(element)] * fitted[b * m + k]
                element += 1
            for k in range(m):
                energy[k] += total[k] * fitted[a * m + k]
            entry, value = _scatter(lanes, rows, row, entry, value, y, total)
            row += 1
    return np.array([energy[k] for k in range(m)])


@kernel
def animals(
    lanes: Lanes, slots: Lanes, start: int, parents: Codes, weights: Vector, inverse: Matrix, x: Vector, y: Vector
) -> Vector:
    """Add (A⁻¹ ⊗ G₀⁻¹)x: each animal's deviation from its parents' mean, weighted by 1/d. `slots` is as long as G₀."""
    m, width = len(lanes), len(slots)
    deviation, total, energy = lane_buffer(lanes, slots), lane_buffer(lanes), lane_buffer(lanes)
    for i in range(len(weights)):
        own, sire, dam = (start + i * width) * m, np.int64(parents[i, 0]) * m, np.int64(parents[i, 1]) * m
        for k in range(width * m):
            deviation[k] = x[np.uint64(own + k)] - 0.5 * (x[np.uint64(sire + k)] + x[np.uint64(dam + k)])
        for a in range(width):
            for k in range(m):
                total[k] = 0.0
            for b in range(width):
                for k in range(m):
                    total[k] += weights[i] * inverse[a, b] * deviation[b * m + k]
            for k in range(m):
                energy[k] += total[k] * deviation[a * m + k]
                y[np.uint64(own + a * m + k)] += total[k]
            for parent in (sire, dam):
                for k in range(m):
                    y[np.uint64(parent + a * m + k)] -= 0.5 * total[k]
    return np.array([energy[k] for k in range(m)])


@kernel
def independent_levels(lanes: Lanes, start: int, levels: int, inverse: Matrix, x: Vector, y: Vector) -> Vector:
    """Add (I ⊗ G₀⁻¹)x."""
    m, width, energy = len(lanes), len(inverse), lane_buffer(lanes)
    for level in range(levels):
        for a in range(width):
            own = (start + level * width + a) * m
            for b in range(width):
                for k in range(m):
                    term = inverse[a, b] * x[np.uint64(own + (b - a) * m + k)]
                    energy[k] += term * x[np.uint64(own + k)]
                    y[np.uint64(own + k)] += term
    return np.array([energy[k] for k in range(m)])


@kernel
def add_rows(target: Matrix, rows: Codes, values: Matrix) -> None:
    for i in range(len(rows)):
        for k in range(values.shape[1]):
            target[rows[i], k] += values[i, k]
