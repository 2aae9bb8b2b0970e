"""Design matrices held by record: a level and a covariate for each effect, which all traits share.

A test-day record of three traits has one cow and one set of Legendre covariates. As a sparse matrix it would repeat
them for every trait, and take several times the memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.linalg.products import compact
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel, shares

_RECORDS_PER_THREAD = 100_000


@dataclass(frozen=True)
class Observations:
    """Which traits each record has. An observation is one trait of one record, and they are sorted by record."""

    firsts: Codes  # (records + 1,) each record's first observation, and the end
    trait: Codes  # (observations,)
    traits: int

    @classmethod
    def of(cls, observed: Mask) -> "Observations":
        """Build from a (records, traits) mask."""
        records, traits = observed.shape
        if traits == 1:
            return cls(np.arange(records + 1, dtype=np.int32), np.zeros(records, np.int16), 1)
        firsts = np.zeros(records + 1, np.int32)
        np.cumsum(observed.sum(axis=1, dtype=np.int32), out=firsts[1:])
        return cls(firsts, np.broadcast_to(np.arange(traits, dtype=np.int16), observed.shape)[observed], traits)

    def __len__(self) -> int:
        return len(self.trait)

    @property
    def records(self) -> int:
        return len(self.firsts) - 1

    @property
    def is_complete(self) -> bool:
        """Whether every record has every trait."""
        return len(self) == self.records * self.traits

    def spread(self, by_record: np.ndarray) -> np.ndarray:
        """Repeat a value of each record for each of its observations."""
        return by_record if self.traits == 1 else np.repeat(by_record, np.diff(self.firsts), axis=0)

    def rows_of(self, trait: int) -> Codes | slice:
        """Return a trait's observations."""
        return slice(trait, None, self.traits) if self.is_complete else self._by_trait[trait][0]

    def records_of(self, trait: int) -> Codes | slice:
        """Return the records that have a trait."""
        return slice(None) if self.is_complete else self._by_trait[trait][1]

    @cached_property
    def _by_trait(self) -> list[tuple[Codes, Codes]]:
        record = self.spread(np.arange(self.records, dtype=np.int32))
        rows = [np.flatnonzero(self.trait == trait).astype(np.int32) for trait in range(self.traits)]
        return [(of_trait, record[of_trait]) for of_trait in rows]


@dataclass(frozen=True)
class Entry:
    """One non-zero in each observation's row: the record's covariate, at its level's slot for the trait."""

    levels: Codes | None  # (records,), with -1 for none; None where all records have one level
    covariate: Vector | None  # (records,); None for ones
    effect: int = 0
    first: int = 0  # the level that code 0 stands for

    def arrays(self) -> tuple[Codes, Vector]:
        """Return the levels and covariates for a kernel: empty where there are none, and of one type."""
        return read_only(self.levels, np.int32), read_only(self.covariate, np.float64)


def read_only(array: np.ndarray | None, dtype: type) -> np.ndarray:
    """Return an array for a kernel, which would else be compiled for both writable and read-only ones."""
    view: np.ndarray = np.ascontiguousarray(() if array is None else array, dtype).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Incidence:
    """A matrix with a row for each observation, and a column for each slot of each level, a level's side by side.

    It multiplies like a sparse matrix: `z @ values` and `z.T @ values`.
    """

    observations: Observations
    levels: int
    slots: Codes  # (effects, traits): the slot of each effect of each trait, or -1
    entries: tuple[Entry, ...]
    ragged: Sparse = None  # (records, levels): further covariates of the first effect, any number for a record
    slot_count: int = 0  # where a level has slots that `slots` leaves empty

    @property
    def width(self) -> int:
        return self.slot_count or int(self.slots.max()) + 1

    @cached_property
    def cells(self) -> Codes:
        """Each slot's place in the grid of effects × traits."""
        slots = self.slots.ravel()
        return np.argsort(slots, kind="stable")[np.count_nonzero(slots < 0) :]

    @property
    def ragged_levels(self) -> int:
        """How many levels, the last ones, belong to the ragged columns."""
        return 0 if self.ragged is None or not self.ragged.nnz else self.levels - int(self.ragged.indices.min())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.observations), self.levels * self.width

    @property
    def nnz(self) -> int:
        """At least the number of non-zeros."""
        ragged = 0 if self.ragged is None else self.ragged.nnz
        return len(self.entries) * len(self.observations) + ragged

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    def __pow__(self, power: int) -> "Incidence":
        """Raise each entry to a power. Two entries that meet in one column are raised apart."""
        entries = [e if e.covariate is None else replace(e, covariate=e.covariate**power) for e in self.entries]
        return replace(self, entries=tuple(entries), ragged=None if self.ragged is None else self.ragged**power)

    def pattern(self) -> "Incidence":
        """Return the matrix with 1 for each covariate that is not zero."""
        entries = [e if e.covariate is None else replace(e, covariate=_nonzero(e.covariate)) for e in self.entries]
        ragged = None if self.ragged is None else self.ragged.astype(bool).astype(float)
        return replace(self, entries=tuple(entries), ragged=ragged)

    def mixed(self, change: Matrix) -> "Incidence":
        """Return Z(I ⊗ change), where `change` mixes only slots of one trait."""
        slots, entries = np.full((self.width, self.observations.traits), -1, np.int32), []
        for effect, trait in np.argwhere(self.slots >= 0):
            slot = int(self.slots[effect, trait])
            slots[slot, trait] = slot
            for levels in self.level_columns():
                sources = [e for e in self.entries if e.levels is levels and self.slots[e.effect, trait] >= 0]
                weights = [change[self.slots[source.effect, trait], slot] for source in sources]
                if any(weights):
                    covariates = (np.ones(len(levels)) if e.covariate is None else e.covariate for e in sources)
                    entries.append(Entry(levels, np.array(weights) @ np.array(list(covariates)), slot))
        return replace(self, slots=slots, entries=tuple(entries))

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        product = np.zeros((len(self.observations), *values.shape[1:]))
        self.add_product(values, product)
        return product

    def add_product(self, values: np.ndarray, product: np.ndarray) -> None:
        """Add this matrix times `values` to the C-ordered `product`."""
        values, product = read_only(as_columns(values), np.float64), as_columns(product)
        firsts, trait = self.observations.firsts, self.observations.trait

        def add_records(records: slice) -> None:
            for entry in self.entries:
                levels, covariate = entry.arrays()
                starts, slots = firsts[records.start : records.stop + 1], self.slots[entry.effect]
                effects = values[entry.first * self.width :]
                _add_product(starts, trait, levels[records], covariate[records], slots, self.width, effects, product)

        in_parallel(add_records, shares(self.observations.records, _RECORDS_PER_THREAD))
        if self.ragged is not None:
            product += self._ragged_rows @ values

    def transposed_times(self, values: np.ndarray, sums: np.ndarray | None = None) -> np.ndarray:
        """Return this matrix's transpose times `values`, added to any C-ordered `sums`."""
        sums = np.zeros((self.shape[1], *values.shape[1:])) if sums is None else sums
        columns, totals = read_only(as_columns(values), np.float64), as_columns(sums)
        firsts, trait = self.observations.firsts, self.observations.trait
        for entry in self.entries:
            effects = totals[entry.first * self.width :]
            _add_sums(firsts, trait, *entry.arrays(), self.slots[entry.effect], self.width, columns, effects)
        if self.ragged is not None:
            totals += self._ragged_rows.T @ columns
        return sums

    @cached_property
    def _ragged_rows(self) -> Sparse:
        if self.observations.traits == 1 and self.width == 1:
            return self.ragged
        rows = self.ragged[self.observations.spread(np.arange(self.observations.records))]
        slots = np.repeat(self.slots[0][self.observations.trait], np.diff(rows.indptr))
        return compact(sp.csr_array((rows.data, rows.indices * self.width + slots, rows.indptr), self.shape))

    def tocsr(self) -> Sparse:
        """Return the matrix itself, for the direct solver and other work at a moderate size."""
        index_type = np.int32 if max(self.nnz, self.shape[1]) < 2**31 else np.int64
        columns = np.empty((len(self.observations), len(self.entries)), index_type)
        covariates = np.ones(columns.shape)
        for k, entry in enumerate(self.entries):
            slot = self.slots[entry.effect][self.observations.trait]
            level: Codes = np.zeros(1, index_type)
            if entry.levels is not None:
                level = self.observations.spread(entry.levels).astype(index_type)
            columns[:, k] = np.where((level < 0) | (slot < 0), -1, (level + entry.first) * self.width + slot)
            if entry.covariate is not None:
                covariates[:, k] = self.observations.spread(entry.covariate)
        present = columns >= 0
        starts = np.zeros(len(columns) + 1, index_type)
        np.cumsum(present.sum(axis=1), out=starts[1:])
        matrix = sp.csr_array((covariates[present], columns[present], starts), self.shape)
        matrix.sum_duplicates()
        return compact(matrix if self.ragged is None else matrix + self._ragged_rows)

    def with_levels(self, place: Callable[[Codes], Codes], levels: int) -> "Incidence":
        """Return the same matrix over renumbered levels, among which are all that it uses."""
        renumbered: dict[int, Codes] = {}
        for entry in self.entries:
            assert entry.levels is not None and self.ragged is None
            if id(entry.levels) not in renumbered:
                renumbered[id(entry.levels)] = np.where(entry.levels < 0, -1, place(entry.levels)).astype(np.int32)
        entries = tuple(replace(entry, levels=renumbered[id(entry.levels)]) for entry in self.entries)
        return replace(self, levels=levels, entries=entries)

    def level_columns(self) -> list[Codes]:
        """Return the distinct arrays of levels, such as the animals and their dams."""
        return list({id(entry.levels): entry.levels for entry in self.entries if entry.levels is not None}.values())

    def level_blocks(
        self, precision: "RecordBlocks", scale: Vector, dtype: type = np.float64, place: Codes | None = None
    ) -> Matrix:
        """Return each level's block of Z'R⁻¹Z, over all effects × traits, with rows and columns times `scale`.

        The result is (levels, effects × traits, effects × traits), with each level at its `place`.
        """
        traits, size = self.observations.traits, self.slots.size
        blocks: np.ndarray = np.zeros((self.levels, size, size), dtype)
        scales, places = scale.reshape(-1, traits), read_only(place, np.int32)
        for left in self.entries:
            for right in self.entries:
                if left.first == right.first:
                    tables = precision.tables * np.outer(scales[left.effect], scales[right.effect])
                    corner = (left.effect * traits, right.effect * traits, left.first)
                    arrays = (*left.arrays(), *right.arrays(), *precision.by_record(), tables)
                    _add_blocks(self.observations.records, *arrays, places, corner, blocks)
        if self.ragged is not None:
            sums = ((self._ragged_rows**2).T @ precision.diagonal()).reshape(self.levels, traits) * scales[0] ** 2
            diagonal = np.arange(traits)
            blocks[(np.arange(self.levels) if place is None else place)[:, None], diagonal, diagonal] += sums
        return blocks


@dataclass(frozen=True)
class Transposed:
    matrix: Incidence

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.matrix.transposed_times(values)


def _nonzero(covariate: Vector) -> Vector | None:
    return None if covariate.all() else (covariate != 0).astype(float)


def as_columns(values: np.ndarray) -> Matrix:
    return values[:, None] if values.ndim == 1 else values


@dataclass(frozen=True)
class RecordBlocks:
    """A block-diagonal matrix such as R⁻¹: for each record, its kind's table, scaled by its weights."""

    observations: Observations
    tables: Matrix  # (kinds, traits, traits), with zeros for the traits that a kind lacks
    kinds: Codes | None  # (records,); None where all are of one kind
    row_scales: Matrix | None = None  # (records, traits), which multiply a block's rows
    column_scales: Matrix | None = None

    def by_record(self) -> tuple[Codes, Matrix]:
        """Return the kinds and the scales of a symmetric matrix for a kernel: empty where there are none."""
        return read_only(self.kinds, np.int32), self._scales(self.row_scales)

    def _scales(self, scales: Matrix | None) -> Matrix:
        return read_only(np.empty((0, 0)) if scales is None else scales, np.float64)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        if self.tables.size == 1 and self.row_scales is None:
            return self.tables.item() * values
        product, columns = np.empty(values.shape), read_only(as_columns(values), np.float64)
        firsts, trait = self.observations.firsts, self.observations.trait
        kinds, rows = self.by_record()

        def multiply(records: slice) -> None:
            by_record = (kinds[records], rows[records], self._scales(self.column_scales)[records])
            starts = firsts[records.start : records.stop + 1]
            _blocks_times(starts, trait, *by_record, self.tables, columns, as_columns(product))

        in_parallel(multiply, shares(self.observations.records, _RECORDS_PER_THREAD))
        return product

    def _elements(self, records: Codes, rows: Codes, columns: Codes) -> Vector:
        elements = self.tables[0 if self.kinds is None else self.kinds[records], rows, columns]
        if self.row_scales is not None:
            elements *= self.row_scales[records, rows]
        if self.column_scales is not None:
            elements *= self.column_scales[records, columns]
        return elements

    def diagonal(self) -> Vector:
        trait = self.observations.trait
        if self.kinds is None and self.row_scales is None:
            return np.full(len(trait), self.tables.item()) if self.tables.size == 1 else np.diag(self.tables[0])[trait]
        return self._elements(self.observations.spread(np.arange(self.observations.records)), trait, trait)

    def tocsr(self) -> Sparse:
        """Return the matrix itself, with an entry for every pair of a record's observations."""
        observations = self.observations
        record = observations.spread(np.arange(observations.records, dtype=np.int32))
        lengths = np.diff(observations.firsts)[record]
        starts = np.append(0, np.cumsum(lengths))
        row = np.repeat(np.arange(len(record), dtype=np.int32), lengths)
        column = observations.firsts[record[row]] + (np.arange(len(row)) - starts[row])
        elements = self._elements(record[row], observations.trait[row], observations.trait[column])
        return compact(sp.csr_array((elements, column, starts), (len(record), len(record))))


def same_values(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return np.array_equal(first[:64], second[:64]) and np.array_equal(first, second)


@kernel
def _add_product(
    firsts: Codes, trait: Codes, levels: Codes, covariate: Vector, slots: Codes, width: int, u: Matrix, total: Matrix
) -> None:
    """Add one entry's part of Zu to the (observations, m) total."""
    for record in range(len(firsts) - 1):
        level = np.int64(levels[record]) if len(levels) else 0
        value = covariate[record] if len(covariate) else 1.0
        for row in range(np.uint32(firsts[record]), np.uint32(firsts[record + 1])):
            slot = slots[np.uint16(trait[row])]
            if level >= 0 and slot >= 0:
                column = np.uint64(level * width + slot)
                if u.shape[1] == 1:
                    total[row, 0] += value * u[column, 0]
                else:
                    for k in range(u.shape[1]):
                        total[row, k] += value * u[column, k]


@kernel
def _add_sums(
    firsts: Codes, trait: Codes, levels: Codes, covariate: Vector, slots: Codes, width: int, y: Matrix, sums: Matrix
) -> None:
    """Add one entry's part of Z'y to the (levels × width, m) sums."""
    for record in range(len(firsts) - 1):
        level = np.int64(levels[record]) if len(levels) else 0
        value = covariate[record] if len(covariate) else 1.0
        for row in range(np.uint32(firsts[record]), np.uint32(firsts[record + 1])):
            slot = slots[np.uint16(trait[row])]
            if level >= 0 and slot >= 0:
                column = np.uint64(level * width + slot)
                if y.shape[1] == 1:
                    sums[column, 0] += value * y[row, 0]
                else:
                    for k in range(y.shape[1]):
                        sums[column, k] += value * y[row, k]


@kernel
def _blocks_times(
    firsts: Codes, trait: Codes, kinds: Codes, left: Matrix, right: Matrix, tables: Matrix, y: Matrix, product: Matrix
) -> None:
    """Set each record's rows of the product to diag(left)·table·diag(right) times its rows of y."""
    for record in range(len(firsts) - 1):
        kind = np.uint32(kinds[record]) if len(kinds) else np.uint32(0)
        start, stop = np.uint32(firsts[record]), np.uint32(firsts[record + 1])
        for row in range(start, stop):
            a = np.uint16(trait[row])
            scale = left[record, a] if len(left) else 1.0
            for other in range(start, stop):
                b = np.uint16(trait[other])
                element = scale * tables[kind, a, b] * (right[record, b] if len(right) else 1.0)
                if y.shape[1] == 1:
                    product[row, 0] = element * y[other, 0] + (product[row, 0] if other > start else 0.0)
                else:
                    for k in range(y.shape[1]):
                        product[row, k] = element * y[other, k] + (product[row, k] if other > start else 0.0)


@kernel
def _add_blocks(
    records: int,
    left_levels: Codes,
    left: Vector,
    right_levels: Codes,
    right: Vector,
    kinds: Codes,
    scales: Matrix,
    tables: Matrix,
    place: Codes,
    corner: tuple[int, int, int],
    blocks: Matrix,
) -> None:
    """Add left·right·R⁻¹ of each record whose two entries have one level, to that level's block at a corner."""
    traits, (top, side, first) = tables.shape[1], corner
    for record in range(records):
        level = left_levels[record] if len(left_levels) else 0
        if level < 0 or level != (right_levels[record] if len(right_levels) else 0):
            continue
        block = np.uint64(place[first + level] if len(place) else first + level)
        kind = np.uint32(kinds[record]) if len(kinds) else np.uint32(0)
        product = (left[record] if len(left) else 1.0) * (right[record] if len(right) else 1.0)
        for a in range(traits):
            for b in range(traits):
                weight = scales[record, a] * scales[record, b] if len(scales) else 1.0
                blocks[block, np.uint64(top + a), np.uint64(side + b)] += product * weight * tables[kind, a, b]
