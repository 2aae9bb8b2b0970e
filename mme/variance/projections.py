"""Least squares on X and on random terms taken as fixed, with the traces that the quadratic estimators need.

Records are scaled by the roots of their weights. With M the residual projector of a model and Vᵢ = ZᵢZᵢ',
Zᵢ'MZⱼ = Zᵢ'Zⱼ - GᵢGⱼ', where Gᵢ holds the coordinates of Zᵢ in an orthonormal basis of the model: sparse for its
largest factor and dense for the few other columns. No trace needs a matrix over records, or a dense one over levels.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy import linalg

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.basis import trait_basis
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.linalg.cholesky import Cholesky
from mme.linalg.products import compact
from mme.model.coding import Block
from mme.model.design import FixedEffects
from mme.model.groups import with_explicit_groups
from mme.runtime.memory import available_bytes, free_text, size_text

MAX_DENSE_COLUMNS = 5_000


def obstacle(layout: Layout, allow_related: bool = False, allow_slopes: bool = False) -> str | None:
    """Return what keeps a model from being a sum of plain variance components, if anything does."""
    design = layout.design
    if len(design.traits) > 1:
        return "it has several traits"
    if len(design.residual.covariances) > 1:
        return "it has several residual variances"
    for term in design.terms:
        if term.width > 1 and not allow_slopes:
            return f"{term.name} has several effects"
        if not term.structure.is_independent and not allow_related:
            return f"the levels of {term.name} are related"
    return None


def serves(layout: Layout, prior: Vector) -> bool:
    """Tell whether S at this prior is a matter of least squares, of a size that is quick."""
    if prior[:-1].any() or obstacle(layout):
        return False
    others = layout.basis.rank - _leading(layout.basis.x.tocsr())
    return others <= MAX_DENSE_COLUMNS and others * (layout.size - layout.basis.rank) < 5e7


def _leading(x: Sparse) -> int:
    """Return how many of the first columns share no row. A basis has its largest factor there."""
    return int(x.indices[x.indptr[:-1][np.diff(x.indptr) > 1] + 1].min(initial=x.shape[1]))


class Projection:
    """The projection on columns of full rank."""

    def __init__(self, x: Sparse) -> None:
        self.x, self.rank = x, x.shape[1]

    @cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky.of(self.x.T @ self.x)

    def coefficients(self, sums: Matrix) -> Matrix:
        return self._cholesky.solve(sums)

    def residuals(self, values: Matrix) -> Matrix:
        return values - self.x @ self.coefficients(self.x.T @ values)

    @cached_property
    def _orthonormal(self) -> tuple[Sparse, Sparse, Sparse, Matrix]:
        leading = _leading(self.x)
        first, rest = self.x[:, :leading], self.x[:, leading:]
        if rest.shape[1] > MAX_DENSE_COLUMNS:
            raise ModelError(
                f"Beside its largest factor, a model in the sequence has {rest.shape[1]:,} columns; the limit is "
                f"{MAX_DENSE_COLUMNS:,}. Put the largest random term last, or use --method reml or minque1."
            )
        first = first @ sp.diags_array((first**2).sum(axis=0) ** -0.5)
        across = first.T @ rest
        return first, rest, across, np.linalg.cholesky((rest.T @ rest - across.T @ across).toarray())

    def coordinates(self, z: Sparse) -> tuple[Sparse, Matrix]:
        first, rest, across, triangle = self._orthonormal
        if (needed := 32 * z.shape[1] * rest.shape[1]) > available_bytes():
            raise ModelError(
                f"The exact traces need {size_text(needed)}, and {free_text()}. Use --method reml or minque1."
            )
        sparse = sp.csr_array(z.T @ first)
        return sparse, linalg.solve_triangular(triangle, (z.T @ rest - sparse @ across).toarray().T, lower=True).T


class Sequence:
    """Models that each add some random terms to X as fixed, and each contain the one before."""

    def __init__(self, layout: Layout, additions: Iterable[list[int]]) -> None:
        design = self.design = with_explicit_groups(layout.design)
        self._layout, self.scale = layout, design.residual.root([np.eye(1)]).diagonal() ** -1
        self.z = [self._scaled(term.incidence.tocsr()) for term in design.terms]
        self.y = self.scale * (design.y - layout.basis.means(design))
        self._inside = list(additions)
        self.models = [self.model(terms) for terms in self._inside]
        self._coordinates: dict[tuple[int, int], tuple[Sparse, Matrix]] = {}

    def _scaled(self, matrix: Sparse) -> Sparse:
        values = matrix.data * np.repeat(self.scale, np.diff(matrix.indptr))
        return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

    def model(self, terms: list[int]) -> Projection:
        if not terms:
            return Projection(self._scaled(self._layout.fixed_matrix()))
        fixed, rows = self.design.fixed[0], len(self.y)
        blocks, rest = list(fixed.blocks), [] if fixed.rest is None else [fixed.rest]
        for term in (self.design.terms[i] for i in terms):
            whole = term.incidence.tocsr()
            for z in [whole] if term.width == 1 else [whole[:, slot :: term.width] for slot in range(term.width)]:
                if (lengths := np.diff(z.indptr)).max() > 1:
                    rest.append(z)
                    continue
                codes, values = np.full(rows, -1, np.int32), np.zeros(rows)
                codes[lengths > 0], values[lengths > 0] = z.indices, z.data
                blocks.append(Block(z.shape[1], codes, None if (z.data == 1).all() else values))
        columns = sum(block.size for block in blocks) + sum(matrix.shape[1] for matrix in rest)
        joined = FixedEffects(
            blocks, pl.DataFrame(), np.arange(columns), rest=compact(sp.hstack(rest)) if rest else None
        )
        return Projection(self._scaled(trait_basis(joined, rows).matrix(rows)))

    def freedom(self, model: int) -> int:
        return len(self.y) - self.models[model].rank

    def squares(self, model: int) -> float:
        """Return y'My."""
        return float(np.square(self.models[model].residuals(self.y[:, None])).sum())

    def _g(self, model: int, term: int) -> tuple[Sparse, Matrix]:
        if (model, term) not in self._coordinates:
            self._coordinates[model, term] = self.models[model].coordinates(self.z[term])
        return self._coordinates[model, term]

    def _outside(self, model: int) -> list[int]:
        return [i for i in range(len(self.z)) if i not in self._inside[model]]

    def traces(self, model: int) -> Vector:
        """Return tr(MVᵢ), with the residual last."""
        found = np.append(np.zeros(len(self.z)), self.freedom(model))
        for i in self._outside(model):
            found[i] = _inner(self.z[i], self.z[i]) - sum(_inner(part, part) for part in self._g(model, i))
        return found

    def products(self, a: int, b: int) -> Matrix:
        """Return tr(MₐVᵢM_bVⱼ), the inner product of Zᵢ'MₐZⱼ and Zᵢ'M_bZⱼ."""
        found, outside = np.zeros((len(self.z) + 1,) * 2), self._outside(max(a, b))
        found[-1] = found[:, -1] = self.traces(max(a, b))
        for i, j in ((i, j) for i in outside for j in outside if i <= j):
            own = sp.csr_array(self.z[i].T @ self.z[j])
            left, right = (list(zip(self._g(model, i), self._g(model, j), strict=True)) for model in (a, b))
            total = _inner(own, own) - sum(_bilinear(own, *pair) for pair in left + right)
            found[i, j] = found[j, i] = total + sum(
                _inner_of_products(*first, *second) for first in left for second in right
            )
        return found


def _inner(a: Any, b: Any) -> float:
    return float((a * b).sum())


def _pairs(a: Any, b: Any) -> float:
    """Return the work of a'b, which also bounds its non-zeros."""
    lengths = [np.diff(m.indptr).astype(float) if sp.issparse(m) else np.full(len(m), m.shape[1]) for m in (a, b)]
    return float(lengths[0] @ lengths[1])


def _bilinear(matrix: Sparse, gi: Any, gj: Any) -> float:
    """Return the inner product of a sparse matrix with gᵢgⱼ'."""
    if sp.issparse(gi) and _pairs(matrix, gi) < _pairs(sp.csr_array(matrix.T), gj):
        return _inner(matrix.T @ gi, gj)
    return _inner(matrix @ gj, gi)


def _inner_of_products(ai: Any, aj: Any, bi: Any, bj: Any) -> float:
    """Return the inner product of aᵢaⱼ' and bᵢbⱼ', over the levels or over the basis, whichever is sparser."""
    if sp.issparse(ai) and sp.issparse(bi):
        by_levels = sum(_pairs(sp.csr_array(gi.T), sp.csr_array(gj.T)) for gi, gj in ((ai, aj), (bi, bj)))
        if by_levels < _pairs(ai, bi) + _pairs(aj, bj):
            return _inner(ai @ aj.T, bi @ bj.T)
    return _inner(ai.T @ bi, aj.T @ bj)
