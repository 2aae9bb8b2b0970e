"""Genotypes in memory: four calls to a byte, the first in its lowest bits, and an animal to a row.

A call is 0, 1 or 2 copies of an allele, or 3 for none.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.errors import InputError, counted
from mme.runtime.jit import inlined, kernel
from mme.runtime.memory import available_bytes, free_text, outgrow_share, size_text
from mme.runtime.threads import in_parallel, shares

Dosages: TypeAlias = NDArray[np.floating[Any]]  # in either precision, with NaN for no call

NO_CALL = 3
_CALLS = ((np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3).astype(np.uint8)  # (256, 4): those of each byte
_LINE = 64  # bytes of a row that are worked on together


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """Animals' genotypes at a set of markers.

    Attributes
    ----------
    name : str
        The file that they came from, for messages.
    ids : polars.Series
        The animals.
    markers : polars.DataFrame
        The columns marker, allele (the one that is counted) and other, each null if the file has none; place, in the
        file; and chromosome, if there was a map.
    calls : numpy.ndarray
        (animals, markers / 4) bytes, padded with no calls.
    dosages : numpy.ndarray or None
        (animals, markers) in single precision, if any dosage is not whole. `calls` are then rounded.
    """

    name: str
    ids: pl.Series
    markers: pl.DataFrame
    calls: Codes
    dosages: Dosages | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of animals and of markers."""
        return len(self.ids), len(self.markers)

    def __repr__(self) -> str:
        return f"<Genotypes of {counted(len(self.ids), 'animal')} at {counted(len(self.markers), 'marker')}>"

    def table(self) -> pl.DataFrame:
        """Return the genotypes unpacked.

        Returns
        -------
        polars.DataFrame
            The column id, and a column of dosages for each marker, with null for no call.
        """
        values = self.block(slice(None), slice(None), np.zeros(self.shape[1]), np.float32, np.nan)
        return pl.DataFrame({"id": self.ids} | dict(zip(self.marker_names, values.T, strict=True)), nan_to_null=True)

    @property
    def marker_names(self) -> pl.Series:
        """Each marker's name, or else its number in the file."""
        return self.markers["marker"].fill_null((self.markers["place"] + 1).cast(pl.String))

    def taken(self, animals: Codes, markers: Codes) -> "Genotypes":
        """Return the animals and markers at these places."""
        calls = self.calls if np.array_equal(animals, np.arange(self.shape[0])) else self.calls[animals]
        if not np.array_equal(markers, np.arange(self.shape[1])):
            calls = _at_markers(calls, markers)
        dosages = None if self.dosages is None else self.dosages[np.ix_(animals, markers)]
        return replace(self, ids=self.ids.gather(animals), markers=self.markers[markers], calls=calls, dosages=dosages)

    def block(self, animals: Any, markers: slice, centres: Vector, dtype: Any = float, missing: float = 0) -> Matrix:
        """Return dosages less their markers' centres, and `missing` for no call. Markers start at a multiple of 4."""
        start, stop, _ = markers.indices(self.shape[1])
        if self.dosages is not None:
            centred = (self.dosages[animals, markers] - centres[markers]).astype(dtype)
            return np.nan_to_num(centred, copy=False, nan=missing)
        value_of_call = (np.arange(4) - centres[markers, None]).astype(dtype)
        value_of_call[:, NO_CALL] = missing
        rows = np.arange(self.shape[0])[animals]
        result = np.empty((len(rows), stop - start), dtype)
        in_parallel(
            lambda part: _unpack(self.calls, rows[part], start // 4, value_of_call, result[part]),
            shares(len(rows), 256),
        )
        return result

    def by_marker(self, weights: Vector | Mask) -> Matrix:
        """Return (markers, 4): the sum of the animals' weights for each call."""
        as_floats = np.array(weights, float)
        sums = np.empty((self.calls.shape[1], 4, 4))
        in_parallel(lambda part: _by_marker(self.calls, part.start, as_floats, sums[part]), shares(len(sums), _LINE))
        return sums.reshape(-1, 4)[: self.shape[1]]

    def by_animal(self, values: Matrix) -> Vector:
        """Return each animal's sum, over the markers, of the (markers, 4) values of its calls."""
        padding = -len(values) % 4
        by_byte = np.pad(values.astype(float), ((0, padding), (0, 0))).reshape(-1, 4, 4)
        totals = in_parallel(lambda part: _by_animal(self.calls[part], by_byte), shares(self.shape[0], 1024))
        return np.concatenate(totals)

    def call_rates(self, markers: Mask) -> Vector:
        """Return each animal's share of these markers that has a call."""
        return self.by_animal(np.outer(markers, [1.0, 1.0, 1.0, 0.0])) / max(markers.sum(), 1)

    def frequencies(self, animals: Mask) -> tuple[Vector, Vector]:
        """Return each marker's call rate and allele frequency among these animals."""
        counts = self.by_marker(animals)
        called = counts[:, :NO_CALL].sum(axis=1)
        if self.dosages is None:
            copies = counts[:, 1] + 2 * counts[:, 2]
        else:
            copies = np.sum(self.dosages, axis=0, dtype=float, where=animals[:, None] & ~np.isnan(self.dosages))
        return called / max(animals.sum(), 1), copies / np.maximum(2 * called, 1)

    def compared(self, first: Codes, second: Codes) -> Codes:
        """Return, for pairs of animals, (3, pairs) counts of markers: called in both, different, and opposite."""
        return _compared(self.calls, first.astype(np.int64), second.astype(np.int64))


def bytes_for(calls: int) -> int:
    """Return how many bytes hold this many calls."""
    return (calls + 3) // 4


def _at_markers(calls: Codes, markers: Codes) -> Codes:
    result = np.empty((len(calls), bytes_for(len(markers))), np.uint8)
    in_parallel(lambda part: _take(calls[part], markers.astype(np.uint32), result[part]), shares(len(calls)))
    return result


def packed(calls: Codes) -> Codes:
    """Pack the last axis, from a byte for each call to four calls to a byte."""
    padding = [(0, 0)] * (calls.ndim - 1) + [(0, -calls.shape[-1] % 4)]
    fours = np.pad(calls, padding, constant_values=NO_CALL)
    return fours[..., ::4] | fours[..., 1::4] << 2 | fours[..., 2::4] << 4 | fours[..., 3::4] << 6


def unpacked(rows: Codes) -> Codes:
    """Return a byte for each call, padding included."""
    return _CALLS.view("<u4").ravel()[rows].view(np.uint8)


def check_room(name: object, needed: float) -> None:
    """Refuse genotypes that need more bytes than are free."""
    if needed > available_bytes():
        outgrow_share()
        raise InputError(f"{name} needs about {size_text(needed)}, and {free_text()}. Allow it more memory.")


def transposed(rows: Codes, columns: int, recoded: tuple[int, ...]) -> Codes:
    """Return a packed matrix transposed, with each call replaced by its entry in `recoded`."""
    return _transposed(rows, columns, np.array(recoded, np.uint8)[_CALLS].view("<u4").ravel())


@kernel
def _transposed(rows: Codes, columns: int, spread: Codes) -> Codes:
    """Return (columns, rows / 4) packed calls from (rows, columns / 4).

    `spread` puts a byte's four calls into four bytes, so that four rows' bytes make four of the result.
    """
    result = np.empty((4 * rows.shape[1], (len(rows) + 3) // 4), np.uint8)
    for byte in range(rows.shape[1]):
        for group in range(result.shape[1]):
            word = np.int64(0)
            for k in range(4):
                row = 4 * group + k
                four_calls = np.int64(spread[rows[row, byte]]) if row < len(rows) else np.int64(0x03030303)
                word |= four_calls << 2 * k
            for k in range(4):
                result[4 * byte + k, group] = word >> 8 * k & 255
    return result[:columns]


@kernel
def _take(calls: Codes, markers: Codes, result: Codes) -> None:
    """Pack call markers[j] of each row of `calls` as call j of that row of `result`."""
    row = np.full(4 * result.shape[1], NO_CALL, np.uint8)
    for i in range(len(calls)):
        for j in range(len(markers)):
            row[j] = calls[i, np.uint32(markers[j] >> 2)] >> 2 * (markers[j] & 3) & 3
        for j in range(result.shape[1]):
            result[i, j] = row[4 * j] | row[4 * j + 1] << 2 | row[4 * j + 2] << 4 | row[4 * j + 3] << 6


@kernel
def _unpack(calls: Codes, rows: Codes, first: int, values: Matrix, result: Matrix) -> None:
    """Set result[i, j] = values[j, c], where c is call j of animal rows[i], counted from the byte `first`."""
    for i in range(len(rows)):
        row = calls[rows[i], first:]
        for j in range(len(values)):
            result[i, j] = values[j, np.uint8(row[np.uint64(j >> 2)] >> 2 * (j & 3) & 3)]


@kernel
def _by_marker(calls: Codes, first: int, weights: Vector, sums: Matrix) -> None:
    """Set (bytes, 4, 4) sums[b, k, c] = Σ weights[i], over the animals i whose call k in byte first + b is c.

    It sums by the value of a whole byte, which is one addition for four markers.
    """
    sums[:] = 0
    for start in range(0, len(sums), _LINE):
        table = np.zeros((min(_LINE, len(sums) - start), 256))
        for i in range(len(calls)):
            row = calls[i, first + start :]
            weight = weights[i]
            for j in range(len(table)):
                table[j, row[j]] += weight
        for j in range(len(table)):
            for byte in range(256):
                for k in range(4):
                    sums[start + j, k, _CALLS[byte, k]] += table[j, byte]


@kernel
def _by_animal(calls: Codes, values: Matrix) -> Vector:
    """Return Σ values[b, k, c] for each animal, where c is its call k in byte b. `values` is (bytes, 4, 4).

    A table of the sum for each value of a byte makes that one addition for four markers.
    """
    totals = np.zeros(len(calls))
    for start in range(0, len(values), _LINE):
        table = np.zeros((min(_LINE, len(values) - start), 256))
        for j in range(len(table)):
            for byte in range(256):
                for k in range(4):
                    table[j, byte] += values[start + j, k, _CALLS[byte, k]]
        for i in range(len(calls)):
            row = calls[i, start:]
            total = 0.0
            for j in range(len(table)):
                total += table[j, row[j]]
            totals[i] += total
    return totals


@kernel
def _compared(calls: Codes, first: Codes, second: Codes) -> Codes:
    """Return (3, pairs) counts of markers: called in both animals, different, and opposite homozygotes."""
    counts = np.zeros((3, len(first)), np.int64)
    for pair in range(len(first)):
        one, other = calls[first[pair]], calls[second[pair]]
        both = different = opposite = 0
        for j in range(len(one)):
            a, b = one[j], other[j]
            called = ~(a & a >> 1 | b & b >> 1) & 0x55  # 0x55 has the lower bit of each of the four calls
            changed = a ^ b
            both += count_calls(called)
            different += count_calls((changed | changed >> 1) & called)
            opposite += count_calls(changed >> 1 & ~(a | b) & 0x55)
        counts[0, pair], counts[1, pair], counts[2, pair] = both, different, opposite
    return counts


@inlined
def count_calls(bits: int) -> int:
    """Count the calls of a byte whose lower bit is set."""
    return (bits & 1) + (bits >> 2 & 1) + (bits >> 4 & 1) + (bits >> 6 & 1)
