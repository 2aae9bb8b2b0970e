"""The coefficient matrix as an operator over MPI ranks. Each has all the fixed effects and its own random ones."""

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.iterative.jacobi import InverseBlocks
from mme.equations.iterative.state import State
from mme.equations.layout import Layout
from mme.linalg.pcg import Segment
from mme.linalg.small import invert_all
from mme.mpi import collectives


class DividedOperator:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.rows = layout, layout.size
        self.parts: list[list[Segment]] = []

    def update(self, state: State) -> None:
        self._state, layout = state, self.layout
        fixed = Segment(0, layout.basis.rank, 1 / state.fixed_units[:, None], counted=collectives.index() == 0)
        terms = zip(layout.terms, layout.slices, state.term_units, strict=True)
        self.parts = [
            [fixed, *(Segment(rows.start, term.structure.size, 1 / units[None]) for term, rows, units in terms)]
        ]

    def put_sums(self, rhs: Matrix, vectors: Matrix) -> None:
        vectors[:, : rhs.shape[1]] = rhs

    put_solutions = put_sums

    def solutions(self, vectors: Matrix, lanes: int) -> Matrix:
        return vectors[:, :lanes].copy()

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        layout, fitted = self.layout, self.layout.times(x)
        weighted = self._state.precision @ fitted
        energy = np.einsum("ij,ij->j", fitted, weighted)
        y += layout.transposed_times(weighted)
        for term, rows, inverse in zip(layout.terms, layout.slices, self._state.inverses, strict=True):
            product = term.level_solve(term.slot_times(inverse, x[rows]))
            y[rows] += product
            energy += np.einsum("ij,ij->j", x[rows], product)
        return collectives.total(energy)


class DividedJacobi:
    def __init__(self, operator: DividedOperator) -> None:
        self._layout = operator.layout

    def update(self, state: State) -> None:
        layout = self._layout
        self._fixed = InverseBlocks(0, 1 / layout.fixed_sums(state.precision.diagonal(), power=2)[:, None, None])
        self._random = []
        for term, rows, inverse in zip(layout.terms, layout.slices, state.inverses, strict=True):
            blocks = term.level_blocks(state.precision) + term.precision.inverse_diagonal[:, None, None] * inverse
            self._random.append(InverseBlocks(rows.start, invert_all(np.ascontiguousarray(blocks))))

    def apply(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        return self._fixed.apply(r, z) + collectives.total(
            sum((b.apply(r, z) for b in self._random), np.zeros(r.shape[1]))
        )

    def first_step(self, r: Matrix, z: Matrix, work: Matrix) -> None:
        return None
