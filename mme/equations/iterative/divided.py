"""The coefficient matrix as an operator over MPI ranks. Each has all the fixed effects and its own random ones.

The unknowns are (β̃, u + Qg), as in one process. Fixed groups stand among the fixed effects and enter the prior as
parents, so a product exchanges values with other ranks but never waits for their sweeps.
"""

from collections.abc import Collection
from typing import cast

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.iterative.grids import Grid
from mme.equations.iterative.jacobi import InverseBlocks
from mme.equations.iterative.state import State
from mme.equations.layout import Layout
from mme.linalg.pcg import Segment
from mme.linalg.small import invert_all
from mme.mpi import collectives
from mme.mpi.additive import DividedAdditive
from mme.mpi.matrices import DividedMatrix
from mme.mpi.pedigrees import DividedGroups


class DividedTerm:
    """A random term. Its *joint* levels on this rank are its own, which on the first rank follow any fixed groups."""

    def __init__(self, layout: Layout, index: int) -> None:
        self.index, self.rows = index, layout.slices[index]
        self.term = term = layout.terms[index]
        assert isinstance(term.z, DividedMatrix)
        self.halo = term.z.halo
        # Over the levels that this rank's records have.
        self.grid = Grid(term.z.local, np.empty((0, term.z.local.slots.size), np.int32), term)
        self.animals: DividedAdditive | None = None
        if not term.structure.is_independent:
            self.animals = cast(DividedAdditive, term.structure)  # MPI runs refuse every other relationship
        self.pedigree = self.animals  # of the joint levels
        self.group_columns: Codes = np.empty((0, term.width), np.int32)  # (fixed groups, slots): of X̃, or -1
        if isinstance(term.groups, DividedGroups):
            self.pedigree, self.group_columns = term.groups.as_parents, layout.basis.group_columns[term.name]
        self.leading = len(self.group_columns) if collectives.index() == 0 else 0  # the fixed groups among them

    def joint(self, vectors: Matrix) -> Matrix:
        """Return the (joint levels × slots, lanes) part of the solver's vectors."""
        if not self.leading:
            return vectors[self.rows]
        columns = self.group_columns.ravel()
        return np.concatenate([np.where(columns[:, None] >= 0, vectors[columns], 0), vectors[self.rows]])

    def add_to_groups(self, values: Matrix, fixed: Matrix) -> None:
        """Add the first rows of values, which are by slot of each fixed group, to those that are not held at zero."""
        columns = self.group_columns.ravel()
        fixed[columns[columns >= 0]] += values[: len(columns)][columns >= 0]


class DividedOperator:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.rows = layout, layout.size
        self.terms = [DividedTerm(layout, index) for index in range(len(layout.terms))]
        self.parts: list[list[Segment]] = []

    def update(self, state: State) -> None:
        self._state, layout = state, self.layout
        fixed = Segment(0, layout.basis.rank, 1 / state.fixed_units[:, None], counted=collectives.index() == 0)
        terms = zip(layout.terms, layout.slices, state.term_units, strict=True)
        self.parts = [
            [fixed, *(Segment(rows.start, term.structure.size, 1 / units[None]) for term, rows, units in terms)]
        ]

    def put_sums(self, rhs: Matrix, vectors: Matrix) -> None:
        """Put the model's right-hand sides into the first lanes of the solver's vectors."""
        fixed = self.layout.fixed
        vectors[:, : rhs.shape[1]] = rhs
        vectors[fixed, : rhs.shape[1]] = self.layout.effects.fixed_sums_for_solver(rhs, fixed)

    def put_solutions(self, solutions: Matrix, vectors: Matrix) -> None:
        vectors[:, : solutions.shape[1]] = self.layout.effects.with_groups(solutions)

    def remember_markers(self, vectors: Matrix, lanes: int) -> None:
        """There are none: single step does not run under MPI."""

    def solutions(self, vectors: Matrix, lanes: int) -> Matrix:
        """Return the first lanes of the solver's vectors as the model's unknowns."""
        return self.layout.effects.without_groups(vectors[:, :lanes].copy(), copy=False)

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        """Add Cx to y, and return x'Cx for each lane."""
        layout, columns = self.layout, self.layout.basis.x.shape[1]
        fitted = np.zeros((len(layout.design.y), x.shape[1]))
        layout.basis.x.add_product(x[:columns], fitted)
        for term, rows in zip(layout.terms, layout.slices, strict=True):
            term.z.add_product(x[rows], fitted)
        weighted = self._state.precision @ fitted
        fixed = np.zeros((layout.basis.rank + 1, x.shape[1]))  # the last row is x'Cx, which saves an exchange
        fixed[:columns] = layout.basis.x.sums(weighted)
        fixed[-1] = np.einsum("ij,ij->j", fitted, weighted)
        del fitted
        for divided, inverse in zip(self.terms, self._state.inverses, strict=True):
            term, values = divided.term, divided.joint(x)
            term.z.transposed_times(weighted, y[divided.rows])
            product = term.slot_times(inverse, values)
            if divided.pedigree:
                product = divided.pedigree.inverse_times(term.by_level(product)).reshape(values.shape)
            fixed[-1] += np.einsum("ij,ij->j", values, product)
            y[divided.rows] += product[divided.leading * term.width :]
            if divided.leading:
                divided.add_to_groups(product, fixed)
        fixed = collectives.total(fixed)
        y[layout.fixed] += fixed[:-1]
        return fixed[-1]


class DividedJacobi:
    """The inverse of each level's own block, and of each fixed effect's element of the diagonal."""

    def __init__(self, operator: DividedOperator, skipped: Collection[int] = ()) -> None:
        """The terms in `skipped` are left to another preconditioner, but for their fixed groups."""
        self._operator, self._skipped = operator, skipped

    def update(self, state: State) -> None:
        x = self._operator.layout.basis.x
        diagonal = collectives.total(x.sums(state.precision.diagonal(), power=2))
        self._fixed = InverseBlocks(0, 1 / diagonal[:, None, None])
        self._groups: list[tuple[DividedTerm, Matrix]] = []
        self._random: list[InverseBlocks] = []
        for divided, inverse in zip(self._operator.terms, state.inverses, strict=True):
            term = divided.term
            if term.groups and divided.pedigree:
                of_groups = collectives.gathered(divided.pedigree.inverse_diagonal[: divided.leading])[0]
                is_free = divided.group_columns >= 0
                blocks = of_groups[:, None, None] * inverse * (is_free[:, :, None] & is_free[:, None, :])
                self._groups.append((divided, invert_all(blocks)))
            if divided.index not in self._skipped:
                blocks = term.level_blocks(state.precision) + term.precision.inverse_diagonal[:, None, None] * inverse
                self._random.append(InverseBlocks(divided.rows.start, invert_all(np.ascontiguousarray(blocks))))

    def apply(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        products = self._fixed.apply(r, z)
        for divided, inverses in self._groups:
            residuals = r[divided.group_columns]  # those of cells that are held at zero meet zeros in the inverses
            solved = inverses @ residuals
            divided.add_to_groups(solved.reshape(-1, r.shape[1]), z)
            products += np.einsum("gsj,gsj->j", residuals, solved)
        return products + collectives.total(sum((b.apply(r, z) for b in self._random), np.zeros(r.shape[1])))

    def first_step(self, r: Matrix, z: Matrix, work: Matrix) -> None:
        return None
