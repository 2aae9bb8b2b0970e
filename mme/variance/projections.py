"""Least squares on X and on random terms taken as fixed, with the traces that the quadratic estimators need.

Records are scaled by the roots of their weights. With M the residual projector of a model and Vᵢ = ZᵢZᵢ',
Zᵢ'MZⱼ = Zᵢ'Zⱼ - GᵢGⱼ', where Gᵢ holds the coordinates of Zᵢ in an orthonormal basis of the model: sparse for its
largest factor and dense for the few other columns. No trace needs a matrix over records, or a dense one over levels.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeAlias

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
from mme.model.design import FixedEffects, RandomTerm
from mme.model.groups import with_explicit_groups
from mme.runtime.memory import available_bytes, free_text, size_text

MAX_DENSE_COLUMNS = 5_000

_SparseOrDense: TypeAlias = Sparse | Matrix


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
    dense_columns = layout.basis.rank - _disjoint_columns(layout.basis.x.tocsr())
    return dense_columns <= MAX_DENSE_COLUMNS and dense_columns * (layout.size - layout.basis.rank) < 5e7


def _disjoint_columns(x: Sparse) -> int:
    """Return how many of the first columns share no row. A basis has its largest factor there."""
    second_entries = x.indptr[:-1][np.diff(x.indptr) > 1] + 1
    return int(x.indices[second_entries].min(initial=x.shape[1]))


@dataclass(frozen=True)
class _OrthonormalBasis:
    """The columns of `factor`, then those of (rest - factor·across)·triangle⁻ᵀ."""

    factor: Sparse  # the largest factor's columns, each of length one
    rest: Sparse
    across: Sparse  # factor'·rest
    triangle: Matrix


class Projection:
    """The projection on columns of full rank."""

    def __init__(self, x: Sparse) -> None:
        self.x = x
        self.rank: int = x.shape[1]

    @cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky.of(self.x.T @ self.x)

    def coefficients(self, sums: Matrix) -> Matrix:
        """Return (X'X)⁻¹·sums."""
        return self._cholesky.solve(sums)

    def residuals(self, values: Matrix) -> Matrix:
        """Return M·values."""
        return values - self.x @ self.coefficients(self.x.T @ values)

    @cached_property
    def _orthonormal(self) -> _OrthonormalBasis:
        disjoint = _disjoint_columns(self.x)
        factor, rest = self.x[:, :disjoint], self.x[:, disjoint:]
        if rest.shape[1] > MAX_DENSE_COLUMNS:
            raise ModelError(
                f"Beside its largest factor, a model in the sequence has {rest.shape[1]:,} columns; the limit is "
                f"{MAX_DENSE_COLUMNS:,}. Put the largest random term last, or use --method reml or minque1."
            )
        factor = factor @ sp.diags_array((factor**2).sum(axis=0) ** -0.5)
        across = factor.T @ rest
        triangle = np.linalg.cholesky((rest.T @ rest - across.T @ across).toarray())
        return _OrthonormalBasis(factor, rest, across, triangle)

    def coordinates(self, z: Sparse) -> tuple[Sparse, Matrix]:
        """Return G: a row for each column of Z, with its coordinates on the largest factor and on the rest."""
        basis = self._orthonormal
        needed = 32 * z.shape[1] * basis.rest.shape[1]
        if needed > available_bytes():
            raise ModelError(
                f"The exact traces need {size_text(needed)}, and {free_text()}. Use --method reml or minque1."
            )
        on_factor = sp.csr_array(z.T @ basis.factor)
        sums = (z.T @ basis.rest - on_factor @ basis.across).toarray()
        return on_factor, linalg.solve_triangular(basis.triangle, sums.T, lower=True).T


class NestedModels:
    """Models that each add some random terms to X as fixed, and each contain the one before."""

    def __init__(self, layout: Layout, terms_taken_as_fixed: list[list[int]]) -> None:
        self._layout = layout
        self._taken_as_fixed = terms_taken_as_fixed
        self.design = with_explicit_groups(layout.design)
        self._root_weights = self.design.residual.root([np.eye(1)]).diagonal() ** -1
        self.z = [self._weighted(term.incidence.tocsr()) for term in self.design.terms]
        self.y = self._root_weights * (self.design.y - layout.basis.means(self.design))
        self.projections = [self.projection(terms) for terms in terms_taken_as_fixed]
        self._known_coordinates: dict[tuple[int, int], tuple[Sparse, Matrix]] = {}

    def _weighted(self, matrix: Sparse) -> Sparse:
        values = matrix.data * np.repeat(self._root_weights, np.diff(matrix.indptr))
        return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

    def projection(self, terms: list[int]) -> Projection:
        """Return the projection on X and these terms' Z."""
        if not terms:
            return Projection(self._weighted(self._layout.fixed_matrix()))
        fixed, rows = self.design.fixed[0], len(self.y)
        blocks = list(fixed.blocks)
        rest = [] if fixed.rest is None else [fixed.rest]
        for index in terms:
            for z in _slot_matrices(self.design.terms[index]):
                if np.diff(z.indptr).max() > 1:
                    rest.append(z)
                else:
                    blocks.append(_as_block(z))
        columns = sum(block.size for block in blocks) + sum(matrix.shape[1] for matrix in rest)
        joined_rest = compact(sp.hstack(rest)) if rest else None
        joined = FixedEffects(blocks, pl.DataFrame(), np.arange(columns), rest=joined_rest)
        return Projection(self._weighted(trait_basis(joined, rows).matrix(rows)))

    def freedom(self, model: int) -> int:
        """Return a model's residual degrees of freedom."""
        return len(self.y) - self.projections[model].rank

    def squares(self, model: int) -> float:
        """Return y'My."""
        return float(np.square(self.projections[model].residuals(self.y[:, None])).sum())

    def _coordinates(self, model: int, term: int) -> tuple[Sparse, Matrix]:
        if (model, term) not in self._known_coordinates:
            self._known_coordinates[model, term] = self.projections[model].coordinates(self.z[term])
        return self._known_coordinates[model, term]

    def _left_random(self, model: int) -> list[int]:
        """Return the terms outside a model. For the others MZ = 0."""
        return [i for i in range(len(self.z)) if i not in self._taken_as_fixed[model]]

    def traces(self, model: int) -> Vector:
        """Return tr(MVᵢ), with the residual last."""
        traces = np.append(np.zeros(len(self.z)), self.freedom(model))
        for i in self._left_random(model):
            traces[i] = _inner(self.z[i], self.z[i]) - sum(_inner(part, part) for part in self._coordinates(model, i))
        return traces

    def products(self, a: int, b: int) -> Matrix:
        """Return tr(MₐVᵢM_bVⱼ), with the residual last."""
        larger = max(a, b)
        products = np.zeros((len(self.z) + 1, len(self.z) + 1))
        products[-1] = products[:, -1] = self.traces(larger)
        for i, j in combinations_with_replacement(self._left_random(larger), 2):
            products[i, j] = products[j, i] = self._product(a, b, i, j)
        return products

    def _product(self, a: int, b: int, i: int, j: int) -> float:
        """Return the inner product of Zᵢ'MₐZⱼ and Zᵢ'M_bZⱼ. Each is Zᵢ'Zⱼ less a sparse and a dense GᵢGⱼ'."""
        cross = sp.csr_array(self.z[i].T @ self.z[j])
        pairs_a = list(zip(self._coordinates(a, i), self._coordinates(a, j), strict=True))
        pairs_b = list(zip(self._coordinates(b, i), self._coordinates(b, j), strict=True))
        with_cross = sum(_inner_with_product(cross, *pair) for pair in pairs_a + pairs_b)
        between = sum(_inner_of_products(*pair_a, *pair_b) for pair_a in pairs_a for pair_b in pairs_b)
        return _inner(cross, cross) - with_cross + between


def _slot_matrices(term: RandomTerm) -> list[Sparse]:
    """Return the columns of Z for each of a term's slots."""
    z = term.incidence.tocsr()
    return [z] if term.width == 1 else [z[:, slot :: term.width] for slot in range(term.width)]


def _as_block(z: Sparse) -> Block:
    """Return a matrix with at most one entry in a row as a factor's codes and values."""
    has_entry = np.diff(z.indptr) > 0
    codes = np.full(z.shape[0], -1, np.int32)
    codes[has_entry] = z.indices
    if (z.data == 1).all():
        return Block(z.shape[1], codes, None)
    values = np.zeros(z.shape[0])
    values[has_entry] = z.data
    return Block(z.shape[1], codes, values)


def _inner(a: _SparseOrDense, b: _SparseOrDense) -> float:
    return float((a * b).sum())


def _product_work(a: _SparseOrDense, b: _SparseOrDense) -> float:
    """Return the work of a'b, which also bounds its non-zeros."""
    return float(_row_lengths(a) @ _row_lengths(b))


def _row_lengths(matrix: _SparseOrDense) -> Vector:
    if isinstance(matrix, np.ndarray):
        return np.full(len(matrix), float(matrix.shape[1]))
    return np.diff(matrix.indptr).astype(float)


def _inner_with_product(matrix: Sparse, gi: _SparseOrDense, gj: _SparseOrDense) -> float:
    """Return the inner product of a sparse matrix with gᵢgⱼ'."""
    if sp.issparse(gi) and _product_work(matrix, gi) < _product_work(sp.csr_array(matrix.T), gj):
        return _inner(matrix.T @ gi, gj)
    return _inner(matrix @ gj, gi)


def _inner_of_products(ai: _SparseOrDense, aj: _SparseOrDense, bi: _SparseOrDense, bj: _SparseOrDense) -> float:
    """Return the inner product of aᵢaⱼ' and bᵢbⱼ', over the levels or over the basis, whichever is sparser."""
    if sp.issparse(ai) and sp.issparse(bi):
        over_levels = sum(_product_work(sp.csr_array(gi.T), sp.csr_array(gj.T)) for gi, gj in ((ai, aj), (bi, bj)))
        over_basis = _product_work(ai, bi) + _product_work(aj, bj)
        if over_levels < over_basis:
            return _inner(ai @ aj.T, bi @ bj.T)
    return _inner(ai.T @ bi, aj.T @ bj)
