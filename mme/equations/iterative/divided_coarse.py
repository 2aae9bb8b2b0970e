"""The coarse correction TE⁻¹T' over MPI ranks. Each sums its own records' and levels' part of E, and the first solves.

The columns of genetic groups are never stored, so with groups a correction sweeps the pedigree up and down, rank after
rank.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.iterative.classes import Classes
from mme.equations.iterative.coarse_matrix import CoarseMatrix, prior_of
from mme.equations.iterative.divided import DividedOperator, DividedTerm
from mme.equations.iterative.divided_classes import by_trait, divided_classes
from mme.equations.iterative.grids import Grid
from mme.equations.iterative.state import State
from mme.linalg.dense import PivotedFactor
from mme.mpi import collectives
from mme.mpi.matrices import Halo, add_rows


class DividedCoarseSpace:
    def __init__(self, operator: DividedOperator, left_out: Collection[int]) -> None:
        """The terms in `left_out` get no columns."""
        x = operator.layout.basis.x
        fixed = by_trait(x)
        of_fixed, *of_terms = divided_classes(operator, fixed, left_out)
        self._fixed_rows = operator.layout.fixed
        self._terms = [_TermColumns(*pair) for pair in zip(operator.terms, of_terms, strict=True)]
        seen = [(fixed, of_fixed), *(term.seen_by_records() for term in self._terms)]
        grids, classes = [grid for grid, _ in seen], [of_grid for _, of_grid in seen]
        self._matrix = CoarseMatrix(grids, classes, [term.prior() for term in self._terms])
        self._free = np.flatnonzero(np.concatenate([of_grid.free.ravel() for of_grid in classes]))
        # Each column's coarse unknown. Here and below, -1 is a last row that is discarded.
        self._of_column = np.full(x.shape[1], -1, np.int32)
        level, trait = np.nonzero((fixed.fixed_columns >= 0) & (of_fixed.of_level >= 0)[:, None])
        self._of_column[fixed.fixed_columns[level, trait]] = of_fixed.of_level[level] * fixed.width + trait

    def update(self, state: State) -> None:
        matrix = collectives.total(self._matrix.at(state)[np.ix_(self._free, self._free)])
        # With one factor, all ranks get the same solutions, however their machines round.
        self._factor = PivotedFactor(matrix) if collectives.index() == 0 else None

    def correct(self, r: Matrix, z: Matrix, product: Matrix) -> Vector:
        """Add TE⁻¹T'(r - product) to z, clear the product, and return r'z."""
        residuals, columns = np.subtract(r, product, out=product), slice(len(self._of_column))
        terms = list(zip(self._terms, self._matrix.starts[1:], strict=False))
        sums = np.zeros((self._matrix.starts[-1] + 1, r.shape[1]))
        if collectives.index() == 0:
            add_rows(sums, self._of_column, residuals[columns])
        for term, start in terms:
            sums[start + term.unknowns] = term.restricted(residuals)
        product[:] = 0

        free_sums = collectives.total(sums[self._free])
        solutions = np.zeros(sums.shape)
        solutions[self._free] = collectives.total(self._factor.solve(free_sums) if self._factor else 0 * free_sums)

        z[columns] += solutions[self._of_column]
        for term, start in terms:
            term.prolong(solutions[start + term.unknowns], z)
        counted = slice(0 if collectives.index() == 0 else self._fixed_rows.stop, None)
        return collectives.total(np.einsum("ij,ij->j", r[counted], z[counted]))


class _TermColumns:
    """One term's columns of T, over this rank's joint levels."""

    def __init__(self, divided: DividedTerm, classes: Classes) -> None:
        self._divided, self._classes, pedigree = divided, classes, divided.pedigree
        groups, groups_here = (pedigree.groups, pedigree.groups_here) if pedigree else (0, 0)
        self._of_group = classes.of_level[:groups]
        self._of_joint = classes.of_level[groups - groups_here :]
        self._of_animal = self._of_joint.copy()  # the groups reach their classes through the sweeps instead
        self._of_animal[:groups_here] = -1
        # The coarse unknown of each slot of each class, from the term's first.
        self.unknowns: Codes = (np.arange(len(classes))[:, None] * divided.grid.width + divided.grid.cells).ravel()

    def seen_by_records(self) -> tuple[Grid, Classes]:
        """Return the grid and classes of the levels of this rank's records; with groups, of their ancestors too."""
        divided, pedigree = self._divided, self._divided.pedigree
        if not (pedigree and self._classes.group_classes):
            return divided.grid, replace(self._classes, of_level=divided.halo.fetch(self._of_animal[divided.leading :]))
        recorded = divided.halo.codes() + len(divided.group_columns)
        members, ancestry = pedigree.ancestry(recorded)
        z = divided.grid.z.with_levels(np.append(np.searchsorted(members, recorded), -1).take, len(members))
        of_member = Halo(members, pedigree.cuts).fetch(self._of_joint)
        return replace(divided.grid, z=z, pedigree=ancestry), replace(self._classes, of_level=of_member)

    def prior(self) -> Matrix:
        """Return this rank's levels' part of T'K⁻¹T."""
        grid, pedigree = self._divided.grid, self._divided.pedigree
        if not pedigree:
            return prior_of(grid, self._classes)
        of_level = pedigree.extended(self._of_animal)
        of_level[: pedigree.groups_here] = self._of_group[: pedigree.groups_here]
        return prior_of(replace(grid, pedigree=pedigree.local), replace(self._classes, of_level=of_level))

    def restricted(self, residuals: Matrix) -> Matrix:
        """Return this rank's part of T'·residuals, as (classes × slots, lanes)."""
        divided, pedigree = self._divided, self._divided.pedigree
        if not len(self._classes):
            return residuals[:0]
        by_level = divided.term.by_level(divided.joint(residuals))
        sums = np.zeros((len(self._classes) + 1, by_level.shape[1]))
        add_rows(sums, self._of_animal, by_level)
        if pedigree and self._classes.group_classes:
            add_rows(sums, self._of_group[: pedigree.groups_here], pedigree.gathered_up(by_level))
        return sums[:-1].reshape(-1, residuals.shape[1])

    def prolong(self, solutions: Matrix, z: Matrix) -> None:
        """Add T·solutions to z."""
        divided, pedigree, lanes = self._divided, self._divided.pedigree, z.shape[1]
        if not len(self._classes):
            return
        by_class = np.pad(divided.term.by_level(solutions), ((0, 1), (0, 0)))
        values = by_class.take(self._of_animal, axis=0)
        if pedigree and self._classes.group_classes:
            of_groups, of_founders = by_class[self._of_group], np.zeros(values.shape)
            of_founders[: pedigree.groups_here] = of_groups[: pedigree.groups_here]
            values += pedigree.passed_down(of_founders, np.ones(pedigree.size))
            divided.add_to_groups(of_groups.reshape(-1, lanes), z)
        z[divided.rows] += values[divided.leading :].reshape(-1, lanes)
