"""A model given as a user's own y, X, Z and K⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.errors import InputError, counted
from mme.linalg.products import compact
from mme.model.coding import Block
from mme.model.covariance import Covariance
from mme.model.design import Design, FixedEffects, RandomTerm
from mme.model.incidence import Entry, Incidence, Observations
from mme.model.residual import Residual
from mme.relationship.structure import BySparsePrecision, GivenInverse, Independent
from mme.runtime.journal import note

_SPARE_BLOCKS = 16


@dataclass(frozen=True)
class MatrixSource:
    """One trait's y and X, and for each random term its Z, its K⁻¹ (None for I) and its name."""

    y: Vector
    x: Sparse
    z: tuple[Sparse, ...]
    inverses: tuple[Sparse | None, ...]
    names: tuple[str, ...]
    weights: Vector | None

    formulas = ()

    @classmethod
    def checked(
        cls, y: Any, x: Any, z: Any, inverses: Any, names: Sequence[str] | None, weights: Any
    ) -> "MatrixSource":
        """Check a user's arrays, and copy them into the forms that the design needs."""
        y = _vector(y, "y")
        z = [] if z is None else _as_list(z)
        inverses = [None] * len(z) if inverses is None else _as_list(inverses)
        names = [f"Z{i + 1}" for i in range(len(z))] if names is None else list(map(str, names))
        if len(inverses) != len(z) or len(set(names) - {"residual"}) != len(z) or len(names) != len(z):
            raise InputError(
                f"Z has {len(z)} matrices. Give as many inverses (None for I) and as many names, distinct and "
                "other than 'residual'."
            )
        x = sp.csr_array((len(y), 0)) if x is None else _matrix(x, "X", len(y))
        z = [_matrix(matrix, name, len(y)) for matrix, name in zip(z, names, strict=True)]
        for i, (matrix, name) in enumerate(zip(z, names, strict=True)):
            if not matrix.nnz:
                raise InputError(f"{name} is all zero. Drop the term.")
            if inverses[i] is not None:
                levels = matrix.shape[1]
                inverses[i] = _matrix(inverses[i], f"The inverse of {name}", levels, levels)
        if weights is not None:
            weights = _vector(weights, "weights")
            if len(weights) != len(y) or not (weights > 0).all():
                raise InputError(f"weights must be {len(y):,} positive numbers, one for each element of y.")
        return cls(y, x, tuple(z), tuple(inverses), tuple(names), weights)

    def with_responses(self, names: Sequence[str], values: Matrix) -> "MatrixSource":
        return replace(self, y=values[:, 0].copy())

    def design(self) -> Design:
        rows = np.flatnonzero(~np.isnan(self.y))
        if not len(rows):
            raise InputError("y has no values. Give at least one that is not NaN.")
        if len(rows) < len(self.y):
            dropped = counted(len(self.y) - len(rows), "record")
            note(f"{dropped} of {len(self.y):,} dropped where y is missing.", "dropped_records")
        weights = None if self.weights is None else self.weights[rows]
        residual = Residual(["y"], np.ones((len(rows), 1), bool), weights)
        terms = [
            _random_term(name, z, inverse, rows, residual.observations)
            for name, z, inverse in zip(self.names, self.z, self.inverses, strict=True)
        ]
        fixed = fixed_from_matrix(sp.csc_array(self.x[rows]))
        trait = np.zeros(len(rows), np.int16)
        return Design(("y",), self.y[rows], rows, trait, len(self.y), [fixed], terms, residual)


def _random_term(name: str, z: Sparse, inverse: Sparse | None, rows: Codes, observations: Observations) -> RandomTerm:
    levels = z.shape[1]
    structure: BySparsePrecision = Independent(levels) if inverse is None else GivenInverse(inverse, name)
    # K may be in any units, so find about what a variance of 1 adds to a record's.
    moments = np.array([[(z**2 @ (1 / structure.inverse_diagonal)).mean()]])
    covariance = Covariance(name, (("y", "Intercept"),), np.ones((1, 1), bool), np.zeros(1, int), moments, levels)
    labels = pl.int_range(1, levels + 1, eager=True)
    return RandomTerm(covariance, labels, structure, _incidence(z[rows], observations))


def _incidence(z: Sparse, observations: Observations) -> Incidence:
    """Hold a user's Z as a column of levels if no record has two, and else as it is."""
    slots = np.zeros((1, 1), np.int32)
    levels_per_record = np.diff(z.indptr)
    if levels_per_record.max() > 1:
        return Incidence(observations, z.shape[1], slots, (), compact(z))
    has_level = levels_per_record > 0
    levels = np.full(len(has_level), -1, np.int32)
    levels[has_level] = z.indices
    covariate = None
    if not (z.data == 1).all():
        covariate = np.zeros(len(has_level))
        covariate[has_level] = z.data
    return Incidence(observations, z.shape[1], slots, (Entry(levels, covariate),))


def fixed_from_matrix(x: Sparse) -> FixedEffects:
    """Recover factors and covariates from X in CSC. If that takes too many blocks, the rest stays a matrix."""
    rows, columns = x.shape
    blocks: list[Block] = []
    start = 0
    while start < columns and len(blocks) < 2 * x.nnz / rows + _SPARE_BLOCKS:
        blocks.append(_block_from(x, start))
        start += blocks[-1].size
    rest = sp.csr_array(x[:, start:]) if start < columns else None
    names = pl.select(term=pl.repeat("X", columns), level=pl.int_range(1, columns + 1).cast(pl.String))
    return FixedEffects(blocks, names, np.arange(columns), rest=rest)


def _block_from(x: Sparse, start: int) -> Block:
    """Return the longest run of columns from `start` that share no record."""
    codes = np.full(x.shape[0], -1, np.int32)
    values = np.zeros(x.shape[0])
    size = 0
    for column in range(start, x.shape[1]):
        entries = slice(x.indptr[column], x.indptr[column + 1])
        records = x.indices[entries]
        if not (codes[records] < 0).all():
            break
        codes[records] = size
        values[records] = x.data[entries]
        size += 1
    in_block = codes >= 0
    if (values[in_block] == 1).all():
        is_intercept = size == 1 and in_block.all()
        return Block(size, None if is_intercept else codes, None)
    is_dense_covariate = size == 1 and in_block.mean() > 0.5
    return Block(size, None if is_dense_covariate else codes, values)


def _as_list(matrices: Any) -> list[Any]:
    return list(matrices) if isinstance(matrices, list | tuple) else [matrices]


def _vector(values: Any, name: str) -> Vector:
    try:
        vector: Vector = np.ma.array(values, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not numeric. Give a vector of numbers.") from None
    if vector.ndim == 0 or vector.size != len(vector) or np.isinf(vector).any():
        raise InputError(f"{name} must be one column of finite numbers; its shape is {vector.shape}.")
    return vector.ravel()


def _matrix(values: Any, name: str, rows: int, columns: int | None = None) -> Sparse:
    try:
        values = values if sp.issparse(values) else np.ma.array(values, dtype=float).filled(np.nan)
        matrix = sp.csr_array(values.reshape(-1, 1) if values.ndim == 1 else values, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a matrix of numbers. Give a NumPy or SciPy sparse array.") from None
    if matrix.shape[0] != rows or columns not in (None, matrix.shape[1]):
        wanted = f"{rows:,} rows" if columns is None else f"to be {rows:,} × {columns:,}"
        raise InputError(f"{name} is {matrix.shape[0]:,} × {matrix.shape[1]:,}, but needs {wanted}.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} holds NaN or infinity. Correct those elements.")
    return compact(matrix)
