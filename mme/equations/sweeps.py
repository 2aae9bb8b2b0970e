"""Iteration on data: kernels that add Cx to y a record or an animal at a time, and their share of x'Cx to `energy`."""

from typing import Any

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.linalg.lanes import Lanes, load, store, zeros
from mme.runtime.jit import inlined, kernel

# Rows of W, as a stream: the counts of each row's ones and other values, their unknowns, and those values.
Rows = tuple[Codes, Codes, Vector]


@inlined
def _add(lanes: Lanes, y: Matrix, unknown: int, value: Any) -> None:
    store(y, unknown, load(lanes, y, unknown) + value)


@inlined
def _gather(
    lanes: Lanes, unknowns: Codes, values: Vector, entry: int, value: int, ones: int, others: int, x: Matrix
) -> Any:
    # Unsigned indices spare numba's test for negative ones.
    total = zeros(lanes)
    for j in range(ones):
        total += load(lanes, x, unknowns[np.uint64(entry + j)])
    for j in range(others):
        total += values[np.uint64(value + j)] * load(lanes, x, unknowns[np.uint64(entry + ones + j)])
    return total


@inlined
def _scatter(
    lanes: Lanes, unknowns: Codes, values: Vector, entry: int, value: int, ones: int, others: int, y: Matrix, total: Any
) -> None:
    for j in range(ones):
        _add(lanes, y, unknowns[np.uint64(entry + j)], total)
    for j in range(others):
        _add(lanes, y, unknowns[np.uint64(entry + ones + j)], values[np.uint64(value + j)] * total)


@kernel
def single_records(
    lanes: Lanes, shape: Any, rows: Rows, precision: Vector, x: Matrix, y: Matrix, energy: Vector
) -> None:
    """Add W'R⁻¹Wx for a diagonal R⁻¹, of which `precision` holds each element or the one common value.

    If all rows have as many ones and other values as the two tuples of `shape` are long, their loops are unrolled.
    """
    (counts, unknowns, values), step = rows, np.uint64(len(precision) > 1)
    entry, value, form = 0, 0, zeros(lanes)
    for row in range(len(counts)):
        ones, others = (
            (np.int64(counts[row, 0]), np.int64(counts[row, 1])) if shape is None else (len(shape[0]), len(shape[1]))
        )
        fitted = _gather(lanes, unknowns, values, entry, value, ones, others, x)
        weighted = precision[np.uint64(row) * step] * fitted
        form += weighted * fitted
        _scatter(lanes, unknowns, values, entry, value, ones, others, y, weighted)
        entry, value = entry + ones + others, value + others
    _add(lanes, energy, 0, form)


@kernel
def block_records(
    lanes: Lanes, shape: Any, rows: Rows, sizes: Codes, precision: Vector, x: Matrix, y: Matrix, energy: Vector
) -> None:
    """Add W'R⁻¹Wx, where each record has `sizes` rows and a block of R⁻¹ in `precision`."""
    counts, unknowns, values = rows
    fitted, form = np.empty((sizes.max() if len(sizes) else 0, len(lanes))), zeros(lanes)
    first = entry = value = element = 0
    for size in sizes:
        entry_ahead, value_ahead = entry, value
        for a in range(size):
            ones, others = (
                (np.int64(counts[first + a, 0]), np.int64(counts[first + a, 1]))
                if shape is None
                else (len(shape[0]), len(shape[1]))
            )
            store(fitted, a, _gather(lanes, unknowns, values, entry_ahead, value_ahead, ones, others, x))
            entry_ahead, value_ahead = entry_ahead + ones + others, value_ahead + others
        for a in range(size):
            ones, others = (
                (np.int64(counts[first + a, 0]), np.int64(counts[first + a, 1]))
                if shape is None
                else (len(shape[0]), len(shape[1]))
            )
            weighted = zeros(lanes)
            for b in range(size):
                weighted += precision[np.uint64(element + b)] * load(lanes, fitted, b)
            form += weighted * load(lanes, fitted, a)
            _scatter(lanes, unknowns, values, entry, value, ones, others, y, weighted)
            entry, value, element = entry + ones + others, value + others, element + size
        first += size
    _add(lanes, energy, 0, form)


@kernel
def animals(
    lanes: Lanes,
    slots: Lanes,
    start: int,
    parents: Codes,
    weights: Vector,
    share: float,
    inverse: Matrix,
    x: Matrix,
    y: Matrix,
    energy: Vector,
) -> None:
    """Add (A⁻¹ ⊗ G₀⁻¹)x: each animal's deviation from its parents' mean, weighted by 1/d. `slots` is as long as G₀."""
    width, form, pairs, elements = len(slots), zeros(lanes), parents.ravel(), inverse.ravel()
    deviations = np.empty((width, len(lanes)))
    for i in range(len(weights)):
        own, sire, dam = start + i * width, np.int64(pairs[np.uint64(2 * i)]), np.int64(pairs[np.uint64(2 * i + 1)])
        for a in range(width):
            store(
                deviations,
                a,
                load(lanes, x, own + a) - (0.5 * load(lanes, x, sire + a) + share * load(lanes, x, dam + a)),
            )
        for a in range(width):
            weighted = zeros(lanes)
            for b in range(width):
                weighted += (weights[i] * elements[a * width + b]) * load(lanes, deviations, b)
            form += weighted * load(lanes, deviations, a)
            _add(lanes, y, own + a, weighted)
            _add(lanes, y, sire + a, -0.5 * weighted)
            _add(lanes, y, dam + a, -share * weighted)
    _add(lanes, energy, 0, form)


@kernel
def independent_levels(
    lanes: Lanes, slots: Lanes, start: int, levels: int, inverse: Matrix, x: Matrix, y: Matrix, energy: Vector
) -> None:
    """Add (I ⊗ G₀⁻¹)x."""
    width, form = len(slots), zeros(lanes)
    for own in range(start, start + levels * width, width):
        for a in range(width):
            weighted = zeros(lanes)
            for b in range(width):
                weighted += inverse[a, b] * load(lanes, x, own + b)
            form += weighted * load(lanes, x, own + a)
            _add(lanes, y, own + a, weighted)
    _add(lanes, energy, 0, form)
