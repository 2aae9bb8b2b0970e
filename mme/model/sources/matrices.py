"""A model given as a user's own y, X, Z and K⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Matrix, Sparse, Vector
from mme.errors import InputError, counted
from mme.linalg.products import compact
from mme.model.coding import Block
from mme.model.covariance import Covariance
from mme.model.design import Design, FixedEffects, RandomTerm
from mme.model.incidence import Entry, Incidence, Observations
from mme.model.residual import Residual
from mme.relationship.structure import GivenInverse, Independent
from mme.runtime.journal import note

_SPARE_BLOCKS = 16


@dataclass(frozen=True)
class MatrixSource:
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
        y = _vector(y, "y")
        z = [] if z is None else list(z) if isinstance(z, list | tuple) else [z]
        inverses = [None] * len(z) if inverses is None else inverses
        inverses = list(inverses) if isinstance(inverses, list | tuple) else [inverses]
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
                inverses[i] = _matrix(inverses[i], f"The inverse of {name}", matrix.shape[1], matrix.shape[1])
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
            note(f"{counted(len(self.y) - len(rows), 'record')} of {len(self.y):,} dropped where y is missing.")
        residual = Residual(["y"], np.ones((len(rows), 1), bool), None if self.weights is None else self.weights[rows])
        terms = []
        for z, inverse, name in zip(self.z, self.inverses, self.names, strict=True):
            size = z.shape[1]
            structure = Independent(size) if inverse is None else GivenInverse(inverse, name)
            # K may be in any units.
            moment = np.array([[(z**2 @ (1 / structure.inverse_diagonal)).mean()]])
            shape = Covariance(name, (("y", "Intercept"),), np.ones((1, 1), bool), np.zeros(1, int), moment, size)
            terms.append(
                RandomTerm(
                    shape, pl.int_range(1, size + 1, eager=True), structure, _incidence(z[rows], residual.observations)
                )
            )
        fixed = fixed_from_matrix(sp.csc_array(self.x[rows]))
        return Design(("y",), self.y[rows], rows, np.zeros(len(rows), np.int16), len(self.y), [fixed], terms, residual)


def _incidence(z: Sparse, observations: Observations) -> Incidence:
    """Hold a user's Z as a column of levels if no record has two, and else as it is."""
    slots, lengths = np.zeros((1, 1), np.int32), np.diff(z.indptr)
    if lengths.max() > 1:
        return Incidence(observations, z.shape[1], slots, (), compact(z))
    levels, covariate = np.full(len(lengths), -1, np.int32), np.zeros(len(lengths))
    levels[lengths > 0], covariate[lengths > 0] = z.indices, z.data
    return Incidence(observations, z.shape[1], slots, (Entry(levels, None if (z.data == 1).all() else covariate),))


def fixed_from_matrix(x: Sparse) -> FixedEffects:
    """Recover factors and covariates: runs of columns that share no record."""
    (rows, columns), blocks, j = x.shape, list[Block](), 0
    while j < columns and len(blocks) < 2 * x.nnz / rows + _SPARE_BLOCKS:
        codes, values, first = np.full(rows, -1, np.int32), np.zeros(rows), j
        while j < columns and (codes[own := x.indices[x.indptr[j] : x.indptr[j + 1]]] < 0).all():
            codes[own], values[own] = j - first, x.data[x.indptr[j] : x.indptr[j + 1]]
            j += 1
        indicator = (values[codes >= 0] == 1).all()
        dense = j - first == 1 and (codes >= 0).mean() > (1 - 1e-12 if indicator else 0.5)
        blocks.append(Block(j - first, None if dense else codes, None if indicator else values))
    names = pl.select(term=pl.repeat("X", columns), level=pl.int_range(1, columns + 1).cast(pl.String))
    return FixedEffects(blocks, names, np.arange(columns), rest=sp.csr_array(x[:, j:]) if j < columns else None)


def _vector(values: Any, name: str) -> Vector:
    try:
        vector = np.ma.array(values, dtype=float, copy=True).filled(np.nan)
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
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
