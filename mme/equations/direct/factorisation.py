"""Henderson's coefficient matrix, assembled on a fixed pattern and factored.

It factors the equations for v, where u = (I ⊗ Λ)v and G₀ = ΛΛ'. Their matrix Λ'W'R⁻¹WΛ + diag(0, K⁻¹ ⊗ I) needs no
inverse of G₀, so a variance of zero or a correlation of one is no special case.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.equations.direct import pattern, products
from mme.equations.direct.priors import Prior, precision_with_groups, sparse_precision
from mme.equations.direct.record_pairs import record_pairs
from mme.equations.layout import Layout
from mme.errors import NotPositiveDefiniteError
from mme.linalg.products import parts
from mme.model.incidence import RecordBlocks
from mme.model.small_matrices import root, sandwiched
from mme.runtime.journal import stage


class Factorisation:
    def __init__(self, layout: Layout, transformed: bool) -> None:
        """With `transformed`, fixed groups are parents and the unknowns are u + Qg; else they are columns of W."""
        self._layout = layout
        self.transformed = transformed
        self.w = layout.matrix(transformed)
        with stage("order", f"Ordering {layout.size:,} equations"):
            self._precisions = [
                precision_with_groups(term) if transformed and term.groups else sparse_precision(term)
                for term in layout.terms
            ]
            self.cholesky = pattern.analysed(layout, self.w, self._precisions)
        self._unit: tuple[object, Vector] | None = None  # the weights, and W'R⁻¹W at a residual variance of 1
        self._weightings = 0  # how many sets of weights it has had
        self._pairs: Sparse | None = None  # of `record_pairs`, once the weights have changed

    @cached_property
    def _priors(self) -> list[Prior]:
        layout, priors = self._layout, []
        for term, rows, precision in zip(layout.terms, layout.slices, self._precisions, strict=True):
            as_parents = self.transformed and term.groups
            columns = layout.basis.group_columns[term.name] if as_parents else np.empty((0, term.width), int)
            priors.append(Prior(self.cholesky, precision, rows, term.width, columns))
        return priors

    @cached_property
    def _prior_values(self) -> Vector:
        values = np.zeros(self.cholesky.lower.nnz)
        for prior in self._priors:
            prior.add_among_animals(values)
        values[self.cholesky.lower.indptr[:-1]] *= 2
        return values

    def update(self, covariances: Sequence[Matrix], precision: RecordBlocks) -> None:
        """Assemble and factor at these G₀ and this R⁻¹."""
        with stage("assemble"):
            self._roots = [root(matrix) for matrix in covariances]
            values = self._of_records(precision)
            values += self._prior_values
            if self.transformed and self._layout.effects:
                of_groups = np.zeros(len(values))
                for prior, (_, whitener) in zip(self._priors, self._roots, strict=True):
                    prior.add_of_groups(of_groups, whitener)
                of_groups[self.cholesky.lower.indptr[:-1]] *= 2
                values += of_groups
        with stage("factor"):
            try:
                self.cholesky.factor(values)
            except NotPositiveDefiniteError:
                raise NotPositiveDefiniteError(
                    "The equations are singular to working precision at these variances. Check that the residual "
                    "variance is not vanishingly small, and that no covariate nearly repeats another."
                ) from None

    def _of_records(self, precision: RecordBlocks) -> Vector:
        """Set the rotation I ⊗ Λ, and return Λ'W'R⁻¹WΛ."""
        layout = self._layout
        factors = [factor for factor, _ in self._roots]
        if not layout.is_scalar:
            self._rotation = layout.level_by_level(factors)
            return self._cross_product(self.w @ self._rotation, precision)
        sizes = [layout.basis.rank, *(term.structure.size for term in layout.terms)]
        scale = np.repeat([1.0, *(factor[0, 0] for factor in factors)], sizes)
        places = np.arange(len(scale) + 1, dtype=np.int32)
        self._rotation = sp.csr_array((scale, places[:-1], places), (len(scale), len(scale)))
        if len(precision.tables) > 1:
            return self._cross_product(self.w @ self._rotation, precision)
        # Only the scales of W'R⁻¹W change from one θ to the next.
        if self._unit is None or self._unit[0] is not precision.row_scales:
            self._unit = (precision.row_scales, self._weighted_product(precision) / precision.tables.item())
        return self._scaled(self._unit[1], scale * np.sqrt(precision.tables.item()))

    def _weighted_product(self, precision: RecordBlocks) -> Vector:
        """Return W'R⁻¹W of one trait, under weights that are new."""
        self._weightings += 1
        if self._weightings == 2:
            self._pairs = record_pairs(self.w, self.cholesky)
        return self._cross_product(self.w, precision) if self._pairs is None else self._pairs.T @ precision.diagonal()

    def _scaled(self, values: Vector, scale: Vector) -> Vector:
        """Return the entries of a lower triangle, with each unknown's row and column multiplied by its scale."""
        lower, scale = self.cholesky.lower, scale[self.cholesky.order]
        return values * scale[lower.indices] * np.repeat(scale, np.diff(lower.indptr))

    def _placed(self, rows: Sparse) -> tuple[Codes, Codes, Vector]:
        """Return rows as the arrays of CSR, with their columns in elimination order."""
        indptr, indices, values = parts(rows)
        return indptr, self.cholesky.place[indices], values

    def _cross_product(self, w: Sparse, precision: RecordBlocks) -> Vector:
        lower = self.cholesky.lower
        return products.cross_product(*self._placed(w), *parts(precision.tocsr()), lower.indptr, lower.indices)

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = None) -> Matrix:
        """Return C⁻¹·rhs for the model's own unknowns."""
        layout = self._layout
        with stage("solve"):
            rotated = self._rotation.T @ rhs
            if self.transformed:
                rotated[layout.fixed] = layout.effects.fixed_sums_for_solver(rhs, layout.fixed)
            solutions = self._rotation @ self.cholesky.solve(rotated)
            return layout.effects.without_groups(solutions, copy=False) if self.transformed else solutions

    @property
    def logdet(self) -> float:
        """log|C| + log|G|, less the terms' log|K|."""
        return self.cholesky.logdet

    def explained(self, term: int) -> Matrix:
        """Return Λ'tΛ = levels·I - tr(K⁻¹Cᵛᵛ) of a term, slot by slot: the effective number of its levels."""
        trace = self._priors[term].trace(self.cholesky.selected, self._roots[term][1])
        return self._layout.terms[term].structure.size * np.eye(len(trace)) - trace

    def error_covariances(self, term: int) -> Matrix:
        """Return (levels, slots, slots): the error covariance within each level, of u + Qg if `transformed`."""
        levels = np.arange(self._layout.terms[term].structure.size)
        return sandwiched(self._roots[term][0], self.cholesky.selected[self._priors[term].blocks(levels, levels)])

    def sandwich(self, rows: Sparse, pattern: Sparse) -> Vector:
        """Return rows·C⁻¹·rows' at the entries of `pattern`, where the rows of each entry share a record.

        The rows are over the same unknowns as `w`.
        """
        lower = self.cholesky.lower
        if rows is self.w and self._pairs is not None and pattern.nnz == rows.shape[0]:  # each record with itself
            inverse = 2 * self._scaled(self.cholesky.selected, self._rotation.data)
            inverse[lower.indptr[:-1]] /= 2
            return self._pairs @ inverse
        placed = self._placed(rows @ self._rotation)
        return products.sandwich(*placed, *parts(pattern)[:2], lower.indptr, lower.indices, self.cholesky.selected)
