"""The records' part of the coefficient matrix, W'R⁻¹W, as a product that goes through the records once."""

from typing import Any

import numpy as np

from mme.arrays import Codes, Matrix
from mme.equations.iterative.numbering import Numbering, Part
from mme.linalg.blocks import Shape, add_to, by_slot, indices, load, shape_of, store, transposed_times, zeros
from mme.linalg.prefetch import AHEAD, prefetch
from mme.model.incidence import RecordBlocks, read_only
from mme.runtime.jit import kernel

_MANY_RECORDS = 100_000  # from which a kernel of the model's own shape is worth compiling
_UNROLLED = 24  # entries
_CACHED = 100_000  # unknowns
_MOST_PATTERNS = 1 << 14  # distinct rows of covariates that are worth looking up


class RecordStream:
    """One part's records, in the order in which the product reads them."""

    def __init__(self, numbering: Numbering, part: Part) -> None:
        self._part, self._traits = part, numbering.grids[0].width
        columns = [entry.covariate for _, entry in numbering.entries if entry.covariate is not None]
        self._pattern, self._covariates = _covariates(columns, part.records)
        counts = (len(numbering.entries) - len(columns), len(columns))
        unrolled = len(part.records) >= _MANY_RECORDS and len(numbering.entries) <= _UNROLLED
        # The kernel reads only the lengths. Those of tuples are known when it is compiled, which unrolls its loops.
        self._counts = tuple((0,) * count if unrolled else np.zeros(count, np.int8) for count in counts)
        scattered = _scattered(numbering)
        self._counts += (tuple(scattered) if unrolled and scattered else np.array(scattered, np.int64),)
        self._weighed: RecordBlocks | None = None

    def update(self, precision: RecordBlocks) -> None:
        before, records = self._weighed, self._part.records
        if before is None or before.kinds is not precision.kinds or before.row_scales is not precision.row_scales:
            self._kinds = None if precision.kinds is None else precision.kinds[records].astype(np.int32)
            self._scales = None if precision.row_scales is None else precision.row_scales[records]
        self._weighed = precision

    def add_product(self, x: Matrix, y: Matrix) -> Matrix:
        """Add W'R⁻¹Wx to y, and return x'W'R⁻¹Wx for each lane."""
        assert self._weighed is not None
        energy = np.empty((self._traits, x.shape[1]))
        design = (self._part.unknowns, self._covariates)
        optional = (self._pattern, self._part.ragged, self._kinds, self._scales)
        _add_product(shape_of(*energy.shape), self._counts, design, *optional, self._weighed.tables, x, y, energy)
        return energy.sum(axis=0)


def _scattered(numbering: Numbering) -> list[int]:
    """Return the entries to ask for ahead: the first and last effect of each level of terms too large for the cache."""
    by_level: dict[tuple[int, int], list[int]] = {}
    for k, (index, entry) in enumerate(numbering.entries):
        grid = numbering.grids[index]
        if grid.term and grid.levels * grid.width > _CACHED:
            by_level.setdefault((index, id(entry.levels)), []).append(k)
    return sorted({k for entries in by_level.values() for k in (entries[0], entries[-1])})


def _covariates(columns: list[np.ndarray], records: Codes) -> tuple[Codes | None, Matrix]:
    """Return the records' covariates as rows; or where few rows differ, as with days in milk, those and each one's."""
    if len(columns) > 1 and len(records) >= _MANY_RECORDS:
        mixed = np.zeros(len(records))  # rows that differ almost surely differ in this
        for weight, column in zip(np.random.default_rng(0).uniform(1, 2, len(columns)), columns, strict=True):
            mixed += weight * column[records]
        pattern, examples = _patterns(mixed)
        table = np.column_stack([column[records[examples]] for column in columns])
        if len(examples) and all(
            _agree(read_only(c, float), records, pattern, table, k) for k, c in enumerate(columns)
        ):
            return pattern, table
    table = np.empty((len(records), len(columns)))
    for k, column in enumerate(columns):
        table[:, k] = column[records]
    return None, table


@kernel
def _patterns(values: np.ndarray) -> tuple[Codes, Codes]:
    """Number the distinct values, and return each one's number and an example of each; no examples if too many."""
    bits, table = values.view(np.uint64), np.full(4 * _MOST_PATTERNS, -1, np.int32)
    pattern, examples, count = np.empty(len(values), np.uint16), np.empty(_MOST_PATTERNS, np.int64), 0
    for i in range(len(values)):
        at = np.int64((bits[i] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)) % len(table)
        while table[at] >= 0 and bits[examples[table[at]]] != bits[i]:
            at = (at + 1) % len(table)
        if table[at] < 0:
            if count == _MOST_PATTERNS:
                return pattern, examples[:0]
            table[at], examples[count] = count, i
            count += 1
        pattern[i] = table[at]
    return pattern, examples[:count]


@kernel
def _agree(column: np.ndarray, records: Codes, pattern: Codes, table: Matrix, k: int) -> bool:
    differing = 0
    for i in range(len(records)):
        differing += column[records[i]] != table[pattern[i], k]
    return differing == 0


@kernel
def _add_product(
    shape: Shape,
    counts: Any,
    design: tuple[Codes, Matrix],
    pattern: Codes | None,
    ragged: Any,
    kinds: Codes | None,
    scales: Matrix | None,
    precisions: Matrix,
    x: Matrix,
    y: Matrix,
    energy: Matrix,
) -> None:
    """For each record: gather its fitted values Wx over the traits, multiply by its R⁻¹, and scatter them back.

    `design` holds the (records, entries) unknowns and the covariates of the last entries. The branches on None are
    settled when the kernel is compiled.
    """
    plain, scaled = len(counts[0]), len(counts[1])
    unknowns, covariates = design[0].ravel(), design[1].ravel()
    scattered, last, total = counts[2], len(design[0]) - 1, zeros(shape)
    for record in range(len(design[0])):
        first = record * (plain + scaled)
        alone, with_covariate = indices(counts[0], unknowns, first), indices(counts[1], unknowns, first + plain)
        row = scaled * (record if pattern is None else np.int64(pattern[record]))
        later = min(record + AHEAD, last) * (plain + scaled)
        for k in range(len(scattered)):
            unknown = unknowns[np.uint64(later + scattered[k])]
            prefetch(shape, x, unknown)
            prefetch(shape, y, unknown)

        fitted = zeros(shape)
        for k in range(plain):
            fitted += load(shape, x, alone[k])
        for k in range(scaled):
            fitted += covariates[np.uint64(row + k)] * load(shape, x, with_covariate[k])
        if ragged is not None:
            for k in range(ragged[0][record], ragged[0][record + 1]):
                fitted += ragged[2][k] * load(shape, x, ragged[1][k])

        kind = 0 if kinds is None else kinds[record]
        if scales is None:
            weighted = transposed_times(shape, precisions, kind, fitted)
        else:
            scale = by_slot(shape, scales, record)
            weighted = scale * transposed_times(shape, precisions, kind, scale * fitted)
        total += weighted * fitted

        for k in range(plain):
            add_to(y, alone[k], weighted)
        for k in range(scaled):
            add_to(y, with_covariate[k], covariates[np.uint64(row + k)] * weighted)
        if ragged is not None:
            for k in range(ragged[0][record], ragged[0][record + 1]):
                add_to(y, ragged[1][k], ragged[2][k] * weighted)
    store(energy, 0, total)
