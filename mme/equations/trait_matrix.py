"""One trait's X as the search for its rank needs it: a few rows at a time, and products."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.linalg.ginverse import column_blocks
from mme.model.coding import Block
from mme.model.design import Design, FixedEffects
from mme.model.incidence import Entry
from mme.mpi import collectives
from mme.mpi.matrices import DividedMatrix
from mme.mpi.pedigrees import DividedGroups
from mme.relationship.pedigree.groups import GeneticGroups


def with_groups_at_hand(design: Design) -> Design:
    """Return a design in which an MPI rank can find its own rows of ZQ: it has its recorded animals' ancestors."""
    terms = []
    for term in design.terms:
        if isinstance(term.groups, DividedGroups) and isinstance(term.z, DividedMatrix):
            z, groups = term.groups.for_records(term.z)
            term = replace(term, z=z, groups=groups)
        terms.append(term)
    return replace(design, terms=terms) if collectives.divided() else design


@dataclass(frozen=True)
class GroupColumns:
    """The columns ZQ of one slot."""

    groups: GeneticGroups
    entries: list[Entry]  # the slot's part of Z
    records: Codes | slice  # those that have the trait

    @classmethod
    def of(cls, design: Design, trait: int) -> list["GroupColumns"]:
        columns = []
        for term, slot, _ in design.grouped_slots(trait):
            entries = [entry for entry in term.incidence.entries if term.incidence.slots[entry.effect, trait] == slot]
            columns.append(cls(term.whole_groups, entries, design.residual.observations.records_of(trait)))
        return columns

    def is_like(self, other: "GroupColumns") -> bool:
        same_entries = len(self.entries) == len(other.entries) and all(map(operator.is_, self.entries, other.entries))
        return self.groups is other.groups and same_entries

    def animals(self, rows: Codes | slice) -> list[tuple[Codes, Vector]]:
        """Return, for each entry, the animal of some of the trait's observations and what multiplies its value."""
        records = rows if isinstance(self.records, slice) else self.records[rows]
        pairs: list[tuple[Codes, Vector]] = []
        for entry in self.entries:
            assert entry.levels is not None
            levels = entry.levels[records]
            covariate = 1.0 if entry.covariate is None else entry.covariate[records]
            pairs.append((levels.clip(0), (levels >= 0).astype(float) * covariate))
        return pairs


class TraitMatrix:
    """The columns of genetic groups come last, and are dense."""

    def __init__(self, fixed: FixedEffects, height: int, groups: Sequence[GroupColumns] = ()) -> None:
        self._fixed, self._groups = fixed, groups
        self.shape = (height, fixed.size)
        self.dense = sum(len(columns.groups.names) for columns in groups)

    def rows(self, chosen: Codes | slice) -> Sparse:
        blocks = [
            Block(block.size, *(None if array is None else array[chosen] for array in (block.codes, block.values)))
            for block in self._fixed.blocks
        ]
        rest = None if self._fixed.rest is None else sp.csr_array(self._fixed.rest)[chosen]
        height = self.shape[0] if isinstance(chosen, slice) else len(chosen)
        return replace(self._fixed, blocks=blocks, rest=rest).matrix(height)

    def times(self, values: Vector) -> Vector:
        return self._fixed.times(values, self.shape[0])

    def dense_rows(self, chosen: Codes) -> Matrix:
        rows, start = np.zeros((len(chosen), self.dense)), 0
        # The slots of one term mostly have the same animals, whose shares are then found once.
        for _, run in groupby(self._groups, lambda columns: id(columns.groups)):
            slots = list(run)
            pairs_by_slot = [columns.animals(chosen) for columns in slots]
            wanted = [levels for pairs in pairs_by_slot for levels, _ in pairs]
            animals = np.unique(np.concatenate([np.empty(0, int), *wanted]))
            shares = slots[0].groups.rows(animals)
            for pairs in pairs_by_slot:
                of_slot = rows[:, start : start + shares.shape[1]]
                for levels, factors in pairs:
                    of_slot += factors[:, None] * shares[np.searchsorted(animals, levels)]
                start += shares.shape[1]
        return rows

    def dense_times(self, values: Matrix, chosen: Codes | slice) -> Matrix:
        product = np.zeros((self.shape[0] if isinstance(chosen, slice) else len(chosen), values.shape[1]))
        start = 0
        for columns in self._groups:
            of_slot, pairs = values[start : start + len(columns.groups.names)], columns.animals(chosen)
            used = np.flatnonzero(of_slot.any(axis=0))
            for part in column_blocks(len(used), len(columns.groups.sire)):
                by_animal = columns.groups.times(of_slot[:, used[part]])
                for levels, factors in pairs:
                    product[:, used[part]] += factors[:, None] * by_animal[levels]
            start += len(of_slot)
        return product

    def lengths(self, fixed: FixedEffects | None = None) -> Vector:
        """Return the columns' lengths, those of groups from above. `fixed` may stand in for the sparse columns."""
        squares = (fixed or self._fixed).sums(np.ones(self.shape[0]), power=2)
        return np.sqrt(np.concatenate([squares, *self._group_squares]))

    @cached_property
    def _group_squares(self) -> list[Vector]:
        squares = []
        for columns in self._groups:
            by_animal = np.zeros(len(columns.groups.sire))
            for levels, factors in columns.animals(slice(None)):
                by_animal += np.bincount(levels, factors**2, len(by_animal))
            squares.append(collectives.total(columns.groups.square_sums(by_animal[:, None])[:, 0]))
        return squares
