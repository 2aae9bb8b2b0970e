"""The coefficient matrix as an operator over MPI ranks. Each has all the fixed effects and its own random ones."""

from collections.abc import Sequence

import numpy as np

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.layout import Layout
from mme.equations.preconditioner import preconditioner
from mme.linalg.pcg import Segment
from mme.mpi import collectives


class DividedOperator:
    def __init__(self, layout: Layout) -> None:
        self._layout, self.rows, self.place = layout, layout.size, np.arange(layout.size, dtype=np.int32)
        self.parts: list[list[Segment]] = []

    def update(self, covariances: Sequence[Matrix], precision: Sparse) -> None:
        self._precision, (self._inverses, (fixed, *each)) = (
            precision,
            preconditioner(self._layout, covariances, precision),
        )
        random = (Segment(own.start, *pair) for own, pair in zip(self._layout.slices, each, strict=True))
        self.parts = [[Segment(0, *fixed, counted=collectives.index() == 0), *random]]

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        layout, fitted = self._layout, self._layout.times(x)
        weighted = self._precision @ fitted
        energy = np.einsum("ij,ij->j", fitted, weighted)
        y += layout.transposed_times(weighted)
        for term, own, inverse in zip(layout.terms, layout.slices, self._inverses, strict=True):
            product = term.level_solve(term.slot_times(inverse, x[own]))
            y[own] += product
            energy += np.einsum("ij,ij->j", x[own], product)
        return collectives.total(energy)
