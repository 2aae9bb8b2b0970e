"""Genotypes in memory: four calls to a byte, an animal to a row. A call is 0, 1 or 2 copies of an allele, or 3:
none."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.errors import InputError, counted
from mme.runtime.jit import kernel
from mme.runtime.memory import available_bytes, free_text, outgrow_share, size_text
from mme.runtime.threads import in_parallel, shares

NO_CALL = 3
_CALLS = (np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3).astype(np.uint8)  # of each byte
_LINE = 64  # bytes of a row that are worked on together


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    name: str
    ids: pl.Series
    # marker, its counted allele and the other, each null if the file has none; its place there; from a map, chromosome
    markers: pl.DataFrame
    calls: Codes  # (animals, markers / 4), padded with NO_CALL
    dosages: Matrix | None = None  # (animals, markers) in single precision, if any is not whole; `calls` are rounded

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids), len(self.markers)

    def __repr__(self) -> str:
        return f"<Genotypes of {counted(len(self.ids), 'animal')} at {counted(len(self.markers), 'marker')}>"

    def table(self) -> pl.DataFrame:
        """Return the column id, and a column of dosages for each marker."""
        values = self.block(slice(None), slice(None), np.zeros(self.shape[1]), np.float32, np.nan)
        return pl.DataFrame({"id": self.ids} | dict(zip(self.marker_names, values.T, strict=True)), nan_to_null=True)

    @property
    def marker_names(self) -> pl.Series:
        return self.markers["marker"].fill_null((self.markers["place"] + 1).cast(pl.String))

    def taken(self, animals: Codes, markers: Codes) -> "Genotypes":
        calls = self.calls if np.array_equal(animals, np.arange(self.shape[0])) else self.calls[animals]
        if not np.array_equal(markers, np.arange(self.shape[1])):
            whole, calls = calls, np.empty((len(animals), -(-len(markers) // 4)), np.uint8)
            in_parallel(lambda own: _take(whole[own], markers.astype(np.uint32), calls[own]), shares(len(calls)))
        dosages = None if self.dosages is None else self.dosages[np.ix_(animals, markers)]
        return replace(self, ids=self.ids.gather(animals), markers=self.markers[markers], calls=calls, dosages=dosages)

    def block(self, animals: Any, markers: slice, centres: Vector, dtype: Any = float, missing: float = 0) -> Matrix:
        """Return dosages less their markers' centres. The markers start at a multiple of 4."""
        start, stop, _ = markers.indices(self.shape[1])
        if self.dosages is not None:
            return np.nan_to_num((self.dosages[animals, markers] - centres[markers]).astype(dtype), False, missing)
        values, rows = (np.arange(4) - centres[markers, None]).astype(dtype), np.arange(self.shape[0])[animals]
        values[:, NO_CALL], result = missing, np.empty((len(rows), stop - start), dtype)
        in_parallel(lambda own: _unpack(self.calls, rows[own], start // 4, values, result[own]), shares(len(rows), 256))
        return result

    def by_marker(self, weights: Vector) -> Matrix:
        """Return (markers, 4): the sum of the animals' weights for each call."""
        weights, sums = np.array(weights, float), np.empty((self.calls.shape[1], 4, 4))
        in_parallel(lambda own: _by_marker(self.calls, own.start, weights, sums[own]), shares(len(sums), _LINE))
        return sums.reshape(-1, 4)[: self.shape[1]]

    def by_animal(self, values: Matrix) -> Vector:
        """Return each animal's sum, over the markers, of the (markers, 4) values of its calls."""
        values = np.pad(values.astype(float), ((0, -len(values) % 4), (0, 0))).reshape(-1, 4, 4)
        return np.concatenate(in_parallel(lambda own: _by_animal(self.calls[own], values), shares(self.shape[0], 1024)))

    def call_rates(self, markers: Mask) -> Vector:
        """Return each animal's share of these markers that has a call."""
        return self.by_animal(np.outer(markers, [1, 1, 1, 0])) / max(markers.sum(), 1)

    def frequencies(self, animals: Mask) -> tuple[Vector, Vector]:
        """Return each marker's call rate and allele frequency among these animals."""
        counts = self.by_marker(animals)
        called, copies = counts[:, :NO_CALL].sum(axis=1), counts[:, 1] + 2 * counts[:, 2]
        if self.dosages is not None:
            copies = np.sum(self.dosages, axis=0, dtype=float, where=animals[:, None] & ~np.isnan(self.dosages))
        return called / max(animals.sum(), 1), copies / np.maximum(2 * called, 1)

    def compared(self, first: Codes, second: Codes) -> Codes:
        """Return, for pairs of animals, (3, pairs) counts of markers: called in both, different, and opposite."""
        return _compared(self.calls, first.astype(np.int64), second.astype(np.int64))


def packed(calls: Codes) -> Codes:
    """Pack the last axis."""
    fours = np.pad(calls, [(0, 0)] * (calls.ndim - 1) + [(0, -calls.shape[-1] % 4)], constant_values=NO_CALL)
    return fours[..., ::4] | fours[..., 1::4] << 2 | fours[..., 2::4] << 4 | fours[..., 3::4] << 6


def unpacked(rows: Codes) -> Codes:
    """Return a byte for each call, padding included."""
    return _CALLS.view("<u4").ravel()[rows].view(np.uint8)


def check_room(name: object, needed: float) -> None:
    if needed > available_bytes():
        outgrow_share()
        raise InputError(f"{name} needs about {size_text(needed)}, and {free_text()}. Allow it more memory.")


def transposed(rows: Codes, columns: int, recoded: tuple[int, ...]) -> Codes:
    """Return a packed matrix transposed, with each call replaced by its entry in `recoded`."""
    return _transposed(rows, columns, np.array(recoded, np.uint8)[_CALLS].view("<u4").ravel())


@kernel
def _transposed(rows: Codes, columns: int, spread: Codes) -> Codes:
    """`spread` puts a byte's four calls into four bytes, so that four rows' bytes make four of the result."""
    result = np.empty((4 * rows.shape[1], (len(rows) + 3) // 4), np.uint8)
    for byte in range(rows.shape[1]):
        for group in range(result.shape[1]):
            word = 0
            for k in range(4):
                word |= (
                    np.int64(spread[rows[4 * group + k, byte]]) if 4 * group + k < len(rows) else 0x03030303
                ) << 2 * k
            for k in range(4):
                result[4 * byte + k, group] = word >> 8 * k & 255
    return result[:columns]


@kernel
def _take(calls: Codes, markers: Codes, result: Codes) -> None:
    row = np.full(4 * result.shape[1], NO_CALL, np.uint8)
    for i in range(len(calls)):
        for j in range(len(markers)):
            row[j] = calls[i, np.uint32(markers[j] >> 2)] >> 2 * (markers[j] & 3) & 3
        for j in range(result.shape[1]):
            result[i, j] = row[4 * j] | row[4 * j + 1] << 2 | row[4 * j + 2] << 4 | row[4 * j + 3] << 6


@kernel
def _unpack(calls: Codes, rows: Codes, first: int, values: Matrix, result: Matrix) -> None:
    for i in range(len(rows)):
        row = calls[rows[i], first:]
        for j in range(len(values)):
            result[i, j] = values[j, np.uint8(row[np.uint64(j >> 2)] >> 2 * (j & 3) & 3)]


@kernel
def _by_marker(calls: Codes, first: int, weights: Vector, sums: Matrix) -> None:
    """Sum by the value of a whole byte, which is one addition for four markers."""
    sums[:] = 0
    for start in range(0, len(sums), _LINE):
        table = np.zeros((min(_LINE, len(sums) - start), 256))
        for i in range(len(calls)):
            row, weight = calls[i, first + start :], weights[i]
            for j in range(len(table)):
                table[j, row[j]] += weight
        for j in range(len(table)):
            for byte in range(256):
                for k in range(4):
                    sums[start + j, k, _CALLS[byte, k]] += table[j, byte]


@kernel
def _by_animal(calls: Codes, values: Matrix) -> Vector:
    totals = np.zeros(len(calls))
    for start in range(0, len(values), _LINE):
        table = np.zeros((min(_LINE, len(values) - start), 256))
        for j in range(len(table)):
            for byte in range(256):
                for k in range(4):
                    table[j, byte] += values[start + j, k, _CALLS[byte, k]]
        for i in range(len(calls)):
            row, total = calls[i, start:], 0.0
            for j in range(len(table)):
                total += table[j, row[j]]
            totals[i] += total
    return totals


@kernel
def _compared(calls: Codes, first: Codes, second: Codes) -> Codes:
    counts = np.zeros((3, len(first)), np.int64)
    for pair in range(len(first)):
        one, other, both, different, opposite = calls[first[pair]], calls[second[pair]], 0, 0, 0
        for j in range(len(one)):
            a, b = one[j], other[j]
            called, changed = ~(a & a >> 1 | b & b >> 1) & 0x55, a ^ b
            both += _ones(called)
            different += _ones((changed | changed >> 1) & called)
            opposite += _ones(changed >> 1 & ~(a | b) & 0x55)
        counts[0, pair], counts[1, pair], counts[2, pair] = both, different, opposite
    return counts


@kernel
def _ones(bits: int) -> int:
    return (bits & 1) + (bits >> 2 & 1) + (bits >> 4 & 1) + (bits >> 6 & 1)
