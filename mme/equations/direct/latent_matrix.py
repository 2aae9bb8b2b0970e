"""The coefficient matrix of the latent unknowns, on one pattern: assembled, factored and selectively inverted.

Its unknowns are β, each term's v, and one for each empty plot of a correlated residual. With Ŵ the rows of WT on the
whole grid, where an empty plot has only its own unknown, it is Ŵ'ΩŴ + diag(0, K⁻¹ ⊗ P, 0). P is I, or the inverse
correlations of an AR1 series.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.equations.direct import neighbour_products
from mme.equations.direct.pattern import short_functions
from mme.equations.latent import LatentMap
from mme.equations.layout import Layout
from mme.linalg.cholesky import Cholesky
from mme.linalg.products import compact, parts
from mme.model.covariance_model import SparseForm
from mme.model.residual import CompletedPrecision
from mme.runtime.journal import stage


def _ones(matrix: Sparse) -> Sparse:
    """Return the pattern of a matrix in CSR, with the entries that hold a zero."""
    return sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _within_level(form: SparseForm) -> Sparse:
    """Return P."""
    return form.series.inverse if form.series else sp.eye_array(form.width, format="csr")


def _rows_of_entries(matrix: Sparse) -> Codes:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


class _LatentRows:
    """Ŵ. Each entry is an entry of W times an element of some F."""

    def __init__(self, layout: Layout, w: Sparse, latent: LatentMap, residual: CompletedPrecision) -> None:
        # T's entries hold their places in `_elements`, counted from 1 so that none is dropped as a zero.
        self.starts = np.cumsum([1, *(form.factor.size for form in latent.forms)])
        numbered = [
            (start + 1.0 + np.arange(form.factor.size).reshape(form.factor.shape)) * form.pattern
            for form, start in zip(latent.forms, self.starts, strict=False)
        ]
        places = layout.level_by_level(numbered)

        counts = np.diff(places.indptr)[w.indices]
        source = np.repeat(np.arange(w.nnz), counts)
        of_t = np.arange(len(source)) + (places.indptr[w.indices] - (np.cumsum(counts) - counts))[source]
        placing, empty = residual.placing, len(residual.placing.empty)
        rows = np.concatenate([placing.rows[_rows_of_entries(w)[source]], placing.empty])
        order = np.argsort(rows, kind="stable")
        self.size = latent.size + empty
        self.indptr = np.append(0, np.cumsum(np.bincount(rows, minlength=residual.matrix.shape[0]))).astype(np.int32)
        self.columns = np.concatenate([places.indices[of_t], latent.size + np.arange(empty)])[order].astype(np.int32)
        self.element = np.concatenate([places.data[of_t] - 1, np.zeros(empty)])[order].astype(np.intp)
        self._of_w = np.concatenate([w.data[source], np.ones(empty)])[order]

    def pattern(self) -> Sparse:
        entries = (np.ones(len(self.columns), bool), self.columns.copy(), self.indptr.copy())
        return sp.csr_array(entries, (len(self.indptr) - 1, self.size))

    def covariates(self, residual: CompletedPrecision) -> Vector:
        """Return the entries as they would be with 1 for each element of F."""
        if residual.scales is None:
            return self._of_w
        scales = np.ones(len(self.indptr) - 1)
        scales[residual.placing.rows] = residual.scales[:, 0]
        return self._of_w * np.repeat(scales, np.diff(self.indptr))


def _elements(forms: Sequence[SparseForm]) -> Vector:
    """Return 1, for β, and then the elements of each F."""
    return np.concatenate([[1.0], *(form.factor.ravel() for form in forms)])


class _Prior:
    """Where one term's K⁻¹ ⊗ P is in the lower triangle. It is held as a half, whose transpose is the rest."""

    def __init__(self, cholesky: Cholesky, inverse: Sparse, form: SparseForm, start: int) -> None:
        rows = _rows_of_entries(inverse)
        self._lower = np.flatnonzero(rows >= inverse.indices)  # K⁻¹'s entries
        rows, columns = rows[self._lower], inverse.indices[self._lower]
        self._halves = np.where(rows == columns, 0.5, 1.0)
        within = _within_level(form)
        self._entries = [
            cholesky.locate(start + form.width * rows + a, start + form.width * columns + b)
            for a, b in zip(_rows_of_entries(within), within.indices, strict=True)
        ]

    def add(self, values: Vector, inverse: Sparse, form: SparseForm) -> None:
        half = self._halves * inverse.data[self._lower]
        for entries, element in zip(self._entries, _within_level(form).data, strict=True):
            values[entries] += element * half

    def slopes_between_levels(self, selected: Vector, inverse: Sparse, form: SparseForm) -> Vector:
        """Return the derivative of log|C| by each entry of K⁻¹, with those above the diagonal counted below it."""
        pairs = zip(self._entries, _within_level(form).data, strict=True)
        slopes = np.zeros(inverse.nnz)
        slopes[self._lower] = 2 * self._halves * sum(element * selected[entries] for entries, element in pairs)
        return slopes

    def slopes_within_levels(self, selected: Vector, inverse: Sparse) -> Vector:
        """Return the derivative of log|C| by each entry of P."""
        half = self._halves * inverse.data[self._lower]
        return np.array([2 * half @ selected[entries] for entries in self._entries])


class LatentMatrix:
    def __init__(
        self,
        layout: Layout,
        w: Sparse,
        latent: LatentMap,
        inverses: Sequence[Sparse],  # each term's K⁻¹
        residual: CompletedPrecision,
        wanted: Sequence[Mask],  # for each term, the pairs of a level's latent effects to have in the selected inverse
    ) -> None:
        """Analyse the pattern. The values of the arguments do not matter."""
        self.wanted = wanted
        self._layout = layout
        self.latent, self._inverses = latent, inverses
        self._rows = _LatentRows(layout, w, latent, residual)
        self.size = self._rows.size
        self.cholesky = Cholesky(self._pattern(residual))
        self._columns = self.cholesky.place[self._rows.columns].astype(np.int32)
        self._products: tuple[Vector, Vector] | None = None

    def _pattern(self, residual: CompletedPrecision) -> Sparse:
        rows = self._rows.pattern()
        rows.sum_duplicates()
        short = _ones(short_functions(self._layout))
        blocks = [short.T @ short]
        for inverse, form, wanted in zip(self._inverses, self.latent.forms, self.wanted, strict=True):
            prior = sp.kron(_ones(inverse), _ones(_within_level(form)), format="csr")
            blocks.append(prior + sp.kron(sp.eye_array(inverse.shape[0], dtype=bool), sp.csr_array(wanted), "csr"))
        blocks.append(sp.eye_array(len(residual.placing.empty), dtype=bool))
        of_records = sp.csr_array(rows.T) @ (_ones(residual.matrix) @ rows)
        pattern = of_records + sp.block_diag(blocks, "csr", bool) + sp.eye_array(self.size, dtype=bool, format="csr")
        return compact(pattern)

    @cached_property
    def _priors(self) -> list[_Prior]:
        terms = zip(self._inverses, self.latent.forms, self.latent.slices, strict=True)
        return [_Prior(self.cholesky, inverse, form, rows.start) for inverse, form, rows in terms]

    def factor(self, latent: LatentMap, inverses: Sequence[Sparse], residual: CompletedPrecision) -> None:
        """Assemble and factor."""
        self.latent, self._inverses = latent, inverses
        self._products = None
        lower = self.cholesky.lower
        with stage("assemble"):
            self._covariates = self._rows.covariates(residual)
            self._w = (
                self._rows.indptr,
                self._columns,
                self._covariates * _elements(latent.forms).take(self._rows.element),
            )
            self._r = parts(residual.matrix)
            values = np.zeros(lower.nnz)
            for prior, inverse, form in zip(self._priors, inverses, latent.forms, strict=True):
                prior.add(values, inverse, form)
            values[lower.indptr[:-1]] *= 2
            values += neighbour_products.cross_product(self._w, self._r, lower.indptr, lower.indices)
        with stage("factor"):
            self.cholesky.factor(values)

    def _inverse_products(self) -> tuple[Vector, Vector]:
        if self._products is None:
            lower = self.cholesky.lower
            arguments = (self._w, self._r, lower.indptr, lower.indices, self.cholesky.selected)
            self._products = neighbour_products.inverse_products(*arguments)
        return self._products

    def residual_sandwich(self) -> Vector:
        """Return ŴC⁻¹Ŵ' at the entries of Ω."""
        return self._inverse_products()[1]

    def factor_slopes(self) -> list[Matrix]:
        """Return the derivative of log|C| by each term's F, on F's pattern: twice the sum of ΩŴC⁻¹ over its places."""
        starts = self._rows.starts
        sums = np.bincount(self._rows.element, self._inverse_products()[0] * self._covariates, starts[-1])
        of_terms = np.split(2 * sums.astype(float), starts)[1:-1]
        return [values.reshape(form.factor.shape) for values, form in zip(of_terms, self.latent.forms, strict=True)]

    def slopes_between_levels(self, term: int) -> Vector:
        """Return the derivative of log|C| by each entry of a term's K⁻¹."""
        return self._priors[term].slopes_between_levels(
            self.cholesky.selected, self._inverses[term], self.latent.forms[term]
        )

    def slopes_within_levels(self, term: int) -> Vector:
        """Return the derivative of log|C| by each entry of a term's P."""
        return self._priors[term].slopes_within_levels(self.cholesky.selected, self._inverses[term])

    def error_covariances(self, term: int) -> Matrix:
        """Return (levels, slots, slots) for u. Unless all pairs are wanted, only the variances, with zeros beside."""
        factor, rows, wanted = self.latent.forms[term].factor, self.latent.slices[term], self.wanted[term]
        firsts = np.arange(rows.start, rows.stop, len(wanted), dtype=np.int32)
        blocks = np.zeros((len(firsts), *wanted.shape))
        for a, b in np.argwhere(np.tril(wanted)).tolist():
            blocks[:, a, b] = blocks[:, b, a] = self.cholesky.selected[self.cholesky.locate(firsts + a, firsts + b)]
        blocks = factor @ blocks @ factor.T
        if not wanted.all():
            blocks *= np.eye(len(factor))
        return blocks
