"""Rows of Q, the animals' shares of the genetic groups, for one batch of animals after another.

A row is its parents' mean, so it is held only from the animal's birth until its last offspring or its last batch.
"""

from collections.abc import Sequence

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.linalg.symbolic import group_by
from mme.relationship.structure import Additive
from mme.runtime.jit import kernel


class ShareStream:
    """Call `advance` before each batch, the first too, and then `add_rows` for any of its animals."""

    def __init__(self, pedigree: Additive, columns: Codes, batches: Sequence[Codes]) -> None:
        """The pedigree starts with its groups, and `columns` has each one's column or -1. Groups may share a column."""
        self._pedigree = pedigree
        self._columns = np.ascontiguousarray(columns, np.int32)
        ends = np.maximum.accumulate([batch.max(initial=-1) + 1 for batch in batches]).tolist()
        self._ends = iter(ends)
        self._done = 0
        last_use = np.full(pedigree.size, -1, np.int32)  # the animal after which each one's row is free
        for batch, end in zip(batches, ends, strict=True):
            last_use[batch] = end - 1
        _until_last_offspring(pedigree.sire, pedigree.dam, last_use)
        self._rows, held = _allotted(last_use, *group_by(last_use, pedigree.size))
        self._shares = np.zeros((held + 1, columns.max(initial=-1) + 1))  # the last row is an unknown parent's

    def advance(self) -> None:
        """Move on to the next batch."""
        pedigree = self._pedigree
        span = (self._done, next(self._ends))
        _pass_down(span, pedigree.sire, pedigree.dam, pedigree.share, self._columns, self._rows, self._shares)
        self._done = span[1]

    def add_rows(self, animals: Codes, factors: Vector, block: Matrix, first: int) -> None:
        """Add to each row of a block, from its column `first`, a factor times the row of an animal of this batch."""
        _add_rows(self._rows[animals], np.ascontiguousarray(factors, float), self._shares, block, first)


@kernel
def _until_last_offspring(sire: Codes, dam: Codes, last_use: Codes) -> None:
    """Put off each parent's last use until its last offspring that is needed."""
    for i in range(len(sire) - 1, -1, -1):
        for parent in (sire[i], dam[i]):
            if parent >= 0 and last_use[i] >= 0:
                last_use[parent] = max(last_use[parent], i)


@kernel
def _allotted(last_use: Codes, expiring: Codes, starts: Codes) -> tuple[Codes, int]:
    """Give each animal that is needed a row that is free in its time. Return them, ending in -1, and their count."""
    rows = np.full(len(last_use) + 1, -1, np.int32)
    free = np.empty(len(last_use), np.int32)  # a stack of `spare` rows
    held = spare = 0
    for i in range(len(last_use)):
        if last_use[i] >= 0 and spare:
            spare -= 1
            rows[i] = free[spare]
        elif last_use[i] >= 0:
            rows[i] = held
            held += 1
        for k in range(starts[i], starts[i + 1]):
            free[spare] = rows[expiring[k]]
            spare += 1
    return rows, held


@kernel
def _pass_down(
    span: tuple[int, int], sire: Codes, dam: Codes, share: float, columns: Codes, rows: Codes, shares: Matrix
) -> None:
    """Fill the (rows, columns) shares of a span of animals: Q[i] = Q[sire]/2 + share·Q[dam], or a group's own 1."""
    for i in range(span[0], span[1]):
        if rows[i] >= 0:
            target, of_sire, of_dam = shares[rows[i]], shares[rows[sire[i]]], shares[rows[dam[i]]]
            for column in range(len(target)):
                target[column] = 0.5 * of_sire[column] + share * of_dam[column]
            if i < len(columns) and columns[i] >= 0:
                target[columns[i]] = 1


@kernel
def _add_rows(rows: Codes, factors: Vector, shares: Matrix, block: Matrix, first: int) -> None:
    """block[i, first:] += factors[i]·shares[rows[i]], over as many columns as the shares have."""
    for i in range(len(rows)):
        target, source, factor = block[i, first:], shares[rows[i]], factors[i]
        for column in range(len(source)):
            target[column] += factor * source[column]
