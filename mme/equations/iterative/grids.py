"""The unknowns as the iterative solver holds them: for each level, a full grid of effects × traits.

Every effect then has a cell for every trait, and a record's traits go through the kernels as one vector. A cell that
the model lacks, such as a maternal effect on a trait that has none, is held at zero by the preconditioner.

Fixed genetic groups come before their animals, as parents without a prior: the QP transformation.
"""

from dataclasses import dataclass, replace

import numpy as np

from mme.arrays import Codes, Mask, Matrix
from mme.equations.layout import Layout
from mme.model.design import RandomTerm
from mme.model.incidence import Incidence
from mme.relationship.structure import Additive, GenotypedPart


@dataclass(frozen=True)
class Grid:
    """The fixed effects, or one random term."""

    z: Incidence
    # (leading levels, cells): the column of X̃ in each cell, or -1. Those levels are all the fixed ones, or the groups.
    fixed_columns: Codes
    term: RandomTerm | None = None
    pedigree: Additive | None = None

    @property
    def levels(self) -> int:
        return self.z.levels

    @property
    def width(self) -> int:
        """The cells of a level."""
        return self.z.slots.size

    @property
    def fixed_levels(self) -> int:
        return len(self.fixed_columns)

    @property
    def cells(self) -> Codes:
        """The cell of each of the term's slots."""
        return self.z.cells

    @property
    def is_real(self) -> Mask:
        """Which cells the term has."""
        return self.z.slots.ravel() >= 0

    @property
    def is_independent(self) -> bool:
        return self.term is not None and self.term.structure.is_independent

    @property
    def genotyped_part(self) -> GenotypedPart | None:
        return self.term.structure.genotyped_part if self.term else None

    def padded(self, matrix: Matrix) -> Matrix:
        """Return a matrix over the term's slots as one over its cells."""
        padded = np.zeros((self.width, self.width))
        padded[np.ix_(self.cells, self.cells)] = matrix
        return padded


def grids_of(layout: Layout) -> list[Grid]:
    """Return the grid of the fixed effects, and then that of each term."""
    x = layout.basis.x
    columns = np.full(x.grid.shape[1], -1, np.int32)
    columns[x.cells] = np.arange(len(x.cells))
    grids = [Grid(x.grid, columns.reshape(-1, x.grid.width))]
    for term in layout.terms:
        z, pedigree = term.incidence, term.structure.pedigree
        columns = np.empty((0, z.slots.size), np.int32)
        if term.groups and pedigree:
            slots, count = z.slots.ravel(), len(term.groups.names)
            columns = np.where(slots >= 0, layout.basis.group_columns[term.name][:, slots], -1)
            z = replace(z, levels=z.levels + count, entries=tuple(replace(entry, first=count) for entry in z.entries))
            pedigree = term.whole_groups.as_parents(pedigree)
        grids.append(Grid(z, columns, term, pedigree))
    return grids
