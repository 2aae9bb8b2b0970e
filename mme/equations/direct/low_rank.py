"""The direct solver for models with a term that is known by its root, u = Jv with J = L ⊗ Λ.

The other equations S stay sparse. Absorbing them leaves the dense T = I + J'Z'Q₀ZJ, and then C⁻¹ = S⁻¹ + EE', where E
holds the solutions that go with the columns of T's inverse factor.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, block_diag, cho_solve

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.direct.factorisation import Factorisation
from mme.equations.layout import Layout
from mme.linalg.dense import factor_logdet, factored, inverted_factor
from mme.linalg.ginverse import column_blocks
from mme.model.incidence import RecordBlocks
from mme.model.small_matrices import root
from mme.runtime.journal import stage
from mme.runtime.threads import all_threads


class LowRankSolver:
    name = "direct"
    transformed = False  # fixed groups are columns of W

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._roots = {i: term.structure.root for i, term in enumerate(layout.terms) if term.structure.root}
        self._others = [i for i in range(len(layout.terms)) if i not in self._roots]
        self._dense = np.zeros(layout.size, bool)  # the unknowns of the terms with roots
        for i in self._roots:
            self._dense[layout.slices[i]] = True
        rest = replace(layout.design, terms=[layout.terms[i] for i in self._others])
        self._sparse = Factorisation(Layout(rest, layout.basis), transformed=False)
        self.w = layout.matrix()
        self._z = self.w[:, np.flatnonzero(self._dense)]
        self._widths = {i: structure.draws * layout.terms[i].width for i, structure in self._roots.items()}
        self._order = sum(self._widths.values())  # of T
        sparse, order = self._sparse.cholesky, self._order
        self.backend = sparse.backend_name
        self.nonzeros = sparse.nonzeros + order * (order + 1) // 2
        self.flops = sparse.flops + order * (2.0 * self._z.shape[1] * order + 40 * sparse.nonzeros)
        # In plain GBLUP, T - I changes only by a factor from one θ to the next.
        self._is_plain = layout.is_scalar and len(layout.terms) == 1
        self._unit: tuple[object, Matrix] | None = None  # the weights, and T - I at a variance ratio of 1
        self._forget()

    def cost(self, inverse: bool) -> tuple[float, float]:
        """Predict the seconds and bytes of a factorisation, and if wanted its inverse."""
        seconds, needed = self._sparse.cholesky.cost(inverse)
        columns = 3 * self._z.shape[1] + (1 + self._is_plain) * self._order + inverse * 2 * self._layout.size
        return seconds + self.flops * (1 + inverse) / 5e10, needed + 8.0 * self._order * columns

    def _forget(self) -> None:
        """Free the dense matrices of the last variances."""
        self._j: np.ndarray = np.empty((0, 0))
        self._factor: Matrix = np.empty((0, 0))
        self._inverse_factor: Matrix | None = None
        self._e: Matrix | None = None

    def update(self, covariances: Sequence[Matrix], precision: RecordBlocks) -> None:
        self._forget()
        self._sparse.update([covariances[i] for i in self._others], precision)
        self._covariances = covariances
        with stage("assemble"):
            weighted = precision.tocsr() @ self._z
            within = sp.csr_array(self._z.T @ weighted)
            self._across = sp.csr_array(self._sparse.w.T @ weighted)
            blocks = [
                np.kron(structure.rows(slice(None)), root(covariances[i])[0]) for i, structure in self._roots.items()
            ]
            self._j = blocks.pop() if len(blocks) == 1 else block_diag(*blocks)
            if self._is_plain and precision.tables.size == 1 and covariances[0].item() > 0:
                ratio = covariances[0].item() * precision.tables.item()
                if self._unit is None or self._unit[0] is not precision.row_scales:
                    self._unit = (precision.row_scales, self._absorbed(within) / ratio)
                total = ratio * self._unit[1]
            else:
                total = self._absorbed(within)
            total[np.diag_indices(self._order)] += 1
        with stage("factor"):
            self._factor = factored(total)

    def _absorbed(self, within: Sparse) -> Matrix:
        """Return the lower triangle of T - I in Fortran's order, given Z'R⁻¹Z."""
        total = np.zeros((self._order, self._order), order="F")
        for part in column_blocks(self._order, self._across.shape[0]):
            columns = np.ascontiguousarray(self._j[:, part])
            absorbed = within @ columns - self._across.T @ self._sparse.solve(self._across @ columns)
            with all_threads():
                total[part.start :, part] = self._j[:, part.start :].T @ absorbed
        return total

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = None) -> Matrix:
        solutions, first = np.empty(rhs.shape), self._sparse.solve(rhs[~self._dense])
        with stage("solve"), all_threads():
            absorbed = self._j.T @ (rhs[self._dense] - self._across.T @ first)
            solutions[self._dense] = u = self._j @ cho_solve((self._factor, True), absorbed, check_finite=False)
        solutions[~self._dense] = first - self._sparse.solve(self._across @ u)
        return solutions

    @property
    def logdet(self) -> float:
        return self._sparse.logdet + factor_logdet(self._factor)

    @property
    def _whitener(self) -> Matrix:
        """The inverse of T's factor."""
        if self._inverse_factor is None:
            with stage("inverse"):
                self._inverse_factor = inverted_factor(self._factor.copy("F"))
        return self._inverse_factor

    @property
    def _spread(self) -> Matrix:
        """E."""
        if self._e is None:
            with stage("inverse"):
                spread = np.empty((self._layout.size, self._order))
                with all_threads():
                    spread[self._dense] = blas.dtrmm(1.0, self._whitener, self._j.T, lower=True).T
                for part in column_blocks(self._order, self._layout.size):
                    spread[~self._dense, part] = -self._sparse.solve(self._across @ spread[self._dense, part])
            self._e = spread
        return self._e

    def explained(self, index: int) -> Matrix:
        """Return levels·I - tr(K⁻¹Cᵛᵛ) of a term, slot by slot."""
        term = self._layout.terms[index]
        if index in self._roots:
            start = sum(width for i, width in self._widths.items() if i < index)
            columns = self._whitener.T[start : start + self._widths[index]].reshape(-1, term.width, self._order)
            return len(columns) * np.eye(term.width) - np.einsum("lam,lbm->ab", columns, columns)
        total = self._sparse.explained(self._others.index(index))
        whitener, shape = root(self._covariances[index])[1], (term.structure.size, term.width, -1)
        for part in column_blocks(self._order, self._layout.size):
            whitened = term.slot_times(whitener, self._spread[self._layout.slices[index], part])
            total -= np.einsum("lam,lbm->ab", whitened.reshape(shape), term.level_solve(whitened).reshape(shape))
        return total

    def error_covariances(self, term: int) -> Matrix:
        rows = self._spread[self._layout.slices[term]].reshape(-1, self._layout.terms[term].width, self._order)
        blocks = np.einsum("lam,lbm->lab", rows, rows)
        return blocks if term in self._roots else blocks + self._sparse.error_covariances(self._others.index(term))

    def sandwich(self, rows: Sparse, pattern: Sparse) -> Vector:
        total = self._sparse.sandwich(rows[:, np.flatnonzero(~self._dense)], pattern)
        left = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        for part in column_blocks(self._order, pattern.nnz):
            images = rows @ self._spread[:, part]
            total += np.einsum("ij,ij->i", images[left], images[pattern.indices])
        return total
