"""The direct solver: Henderson's coefficient matrix, assembled on a fixed pattern and factored.

It factors the equations for v, where u = (I ⊗ Λ)v and G₀ = ΛΛ'. Their matrix Λ'W'R⁻¹WΛ + diag(0, K⁻¹ ⊗ I) needs no
inverse of G₀, so a variance of zero or a correlation of one is no special case.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.equations.layout import Layout
from mme.equations.locality import Locality
from mme.errors import NotPositiveDefiniteError
from mme.linalg.cholesky import Cholesky, find_entry
from mme.linalg.products import compact, parts
from mme.model.covariance import root, sandwiched
from mme.runtime.jit import kernel
from mme.runtime.journal import stage

SHORT_ROW = 32  # functions of up to this many unknowns get their variances from the selected inverse


class DirectSolver:
    name = "direct"

    def __init__(self, layout: Layout) -> None:
        self._layout, self.w = layout, layout.matrix()
        self._block = max([term.width for term in layout.terms] + [len(layout.design.traits)])
        with stage("order", f"Ordering {layout.size:,} equations"):
            self.cholesky = Cholesky(self._pattern(), self._block, Locality.of(layout, 1).unknowns(layout))
        self.nonzeros, self.flops, self.cost = self.cholesky.nonzeros, self.cholesky.flops, self.cholesky.cost
        self._inverse: Vector | None = None
        self._unit: Vector | None = None

    @staticmethod
    def analysis_bytes(layout: Layout) -> float:
        """Predict the memory that assembling and ordering take."""
        entries = layout.basis.x.nnz + sum(term.z.nnz for term in layout.terms)
        priors = sum(300 * term.width**2 * term.structure.size for term in layout.terms)
        return 40.0 * entries + 60 * layout.size + priors + 120 * layout.dense_order**2

    def _pattern(self) -> Sparse:
        layout = self._layout
        # A level's slots form one node, since Λ mixes them; a record's traits form one row, since R⁻¹ does.
        widths = [np.ones(layout.basis.rank, int), *(np.full(term.structure.size, term.width) for term in layout.terms)]
        node = np.repeat(np.arange(sum(map(len, widths)), dtype=np.int32), np.concatenate(widths))
        w, back = self.w, layout.basis.back
        touched = _ones(node[w.indices], w.indptr[layout.design.residual.firsts], sum(map(len, widths)))
        short = back[np.diff(back.indptr) <= SHORT_ROW]  # the variances of β need these pairs
        touched = compact(sp.vstack([touched, _ones(short.indices, short.indptr, sum(map(len, widths)))], format="csr"))
        priors = [sp.eye_array(layout.basis.rank, format="csr"), *(term.structure.inverse for term in layout.terms)]
        starts = np.cumsum([0, *(prior.shape[0] for prior in priors)])
        shifted = [_ones(p.indices + np.int32(s), p.indptr, starts[-1]) for p, s in zip(priors, starts, strict=False)]
        pattern = sp.csr_array(touched.T) @ touched + sp.vstack(shifted, format="csr")
        return compact(pattern if len(node) == pattern.shape[0] else pattern[node][:, node])

    @cached_property
    def _priors(self) -> list[tuple[Codes, Vector]]:
        """By term: (elements, slots, slots) entries for K⁻¹'s lower triangle, and its values, diagonal halved."""
        priors = []
        for term, own in zip(self._layout.terms, self._layout.slices, strict=True):
            lower = sp.tril(term.structure.inverse, format="coo")
            priors.append(
                (self._blocks(own, term.width, lower.row, lower.col), lower.data / (1 + (lower.row == lower.col)))
            )
        return priors

    def _blocks(self, own: slice, width: int, rows: Codes, columns: Codes) -> Codes:
        slot, shape = np.arange(width), (len(rows), width, width)
        rows = np.broadcast_to(own.start + width * rows[:, None, None] + slot[:, None], shape)
        columns = np.broadcast_to(own.start + width * columns[:, None, None] + slot, shape)
        return self.cholesky.locate(rows.ravel(), columns.ravel()).reshape(shape)

    @cached_property
    def _prior_values(self) -> Vector:
        values = np.zeros(self.cholesky.lower.nnz)
        for entries, elements in self._priors:
            for slot in range(entries.shape[1]):
                values[entries[:, slot, slot]] = elements
        values[self.cholesky.lower.indptr[:-1]] *= 2
        return values

    def update(self, covariances: Sequence[Matrix], precision: Sparse) -> None:
        """Assemble and factor at these G₀ and this R⁻¹."""
        layout, lower = self._layout, self.cholesky.lower
        self._inverse, self._precision = None, precision
        with stage("assemble"):
            self._roots = [root(matrix)[0] for matrix in covariances]
            if self._block == 1:
                sizes = [layout.basis.rank, *(term.structure.size for term in layout.terms)]
                scale = np.repeat([1.0, *(factor[0, 0] for factor in self._roots)], sizes)
                self._rotation = compact(sp.diags_array(scale))
            else:
                blocks = [
                    sp.kron(sp.eye_array(t.structure.size), r) for t, r in zip(layout.terms, self._roots, strict=True)
                ]
                self._rotation = compact(sp.block_diag([sp.eye_array(layout.basis.rank), *blocks]))
            if self._block == 1 and len(layout.design.residual.covariances) == 1:
                # Only the scales of W'R⁻¹W change from one θ to the next.
                if self._unit is None:
                    self._unit = self._cross_product(self.w) / precision.data[0]
                scale = scale[self.cholesky.order] * np.sqrt(precision.data[0])
                values = self._unit * scale[lower.indices] * np.repeat(scale, np.diff(lower.indptr))
            else:
                values = self._cross_product(self.w @ self._rotation)
            values += self._prior_values
        with stage("factor"):
            try:
                self.cholesky.factor(values)
            except NotPositiveDefiniteError:
                raise NotPositiveDefiniteError(
                    "The equations are singular to working precision at these variances. Check that the residual "
                    "variance is not vanishingly small, and that no covariate nearly repeats another."
                ) from None

    def _placed(self, rows: Sparse) -> tuple[Codes, Codes, Vector]:
        indptr, indices, values = parts(rows)
        return indptr, self.cholesky.place[indices], values

    def _cross_product(self, w: Sparse) -> Vector:
        lower = self.cholesky.lower
        return _cross_product(*self._placed(w), *parts(self._precision), lower.indptr, lower.indices)

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = None) -> Matrix:
        with stage("solve"):
            return self._rotation @ self.cholesky.solve(self._rotation.T @ rhs)

    @property
    def logdet(self) -> float:
        """log|C| + log|G|, less the terms' log|K|."""
        return self.cholesky.logdet

    @property
    def _selected(self) -> Vector:
        if self._inverse is None:
            with stage("inverse"):
                self._inverse = self.cholesky.selected_inverse()
        return self._inverse

    def explained(self, term: int) -> Matrix:
        """Return Λ'tΛ = levels·I - tr(K⁻¹Cᵛᵛ) of a term, slot by slot: the effective number of its levels."""
        entries, elements = self._priors[term]
        half = np.tensordot(elements, self._selected[entries], 1)
        return self._layout.terms[term].structure.size * np.eye(len(half)) - half - half.T

    def error_covariances(self, term: int) -> Matrix:
        """Return (levels, slots, slots): the prediction error covariance within each level."""
        own, factor = self._layout.terms[term], self._roots[term]
        levels = np.arange(own.structure.size)
        blocks = self._selected[self._blocks(self._layout.slices[term], own.width, levels, levels)]
        return sandwiched(factor, blocks)

    def sandwich(self, rows: Sparse, pattern: Sparse) -> Vector:
        """Return rows·C⁻¹·rows' at the entries of `pattern`, where the rows of each entry share a record."""
        lower = self.cholesky.lower
        placed = self._placed(rows @ self._rotation)
        return _sandwich(*placed, *parts(pattern)[:2], lower.indptr, lower.indices, self._selected)


def _ones(indices: Codes, indptr: Codes, columns: int) -> Sparse:
    return compact(sp.csr_array((np.ones(len(indices), bool), indices, indptr), (len(indptr) - 1, columns)))


@kernel
def _cross_product(
    w_indptr: Codes,
    w_indices: Codes,
    w: Vector,
    r_indptr: Codes,
    r_indices: Codes,
    r: Vector,
    indptr: Codes,
    indices: Codes,
) -> Vector:
    """Return W'RW at the entries of a lower triangle."""
    values = np.zeros(len(indices))
    for row in range(len(r_indptr) - 1):
        for pair in range(r_indptr[row], r_indptr[row + 1]):
            for a in range(w_indptr[row], w_indptr[row + 1]):
                for b in range(w_indptr[r_indices[pair]], w_indptr[r_indices[pair] + 1]):
                    if w_indices[a] >= w_indices[b]:
                        values[find_entry(indptr, indices, w_indices[a], w_indices[b])] += w[a] * r[pair] * w[b]
    return values


@kernel
def _sandwich(
    w_indptr: Codes,
    w_indices: Codes,
    w: Vector,
    r_indptr: Codes,
    r_indices: Codes,
    indptr: Codes,
    indices: Codes,
    z: Vector,
) -> Vector:
    """Return WZW' at the entries of a pattern, for a symmetric Z given at the entries of a lower triangle."""
    values, block, above, beside = np.zeros(len(r_indices)), np.empty(0), w_indices[:0], w_indices[:0]
    for row in range(len(r_indptr) - 1):
        for pair in range(r_indptr[row], r_indptr[row + 1]):
            a, b = w_indptr[row], w_indptr[r_indices[pair]]
            left, right = w_indices[a : w_indptr[row + 1]], w_indices[b : w_indptr[r_indices[pair] + 1]]
            # The traits of a record mostly have the same columns, so their block of Z is looked up once.
            if not (_same(left, above) and _same(right, beside)):
                above, beside = left, right
                if len(block) < len(left) * len(right):
                    block = np.empty(len(left) * len(right))
                for i in range(len(left)):
                    for j in range(len(right)):
                        block[i * len(right) + j] = z[find_entry(indptr, indices, left[i], right[j])]
            total = 0.0
            for i in range(len(left)):
                for j in range(len(right)):
                    total += w[a + i] * w[b + j] * block[i * len(right) + j]
            values[pair] = total
    return values


@kernel
def _same(a: Codes, b: Codes) -> bool:
    """In a kernel, `np.array_equal` is many times slower on such short arrays."""
    i = 0
    while i < len(a) == len(b) and a[i] == b[i]:
        i += 1
    return i == len(a) == len(b)
