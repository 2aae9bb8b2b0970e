"""`mme.ginverse`: a g-inverse of a user's own symmetric matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Matrix, Sparse
from mme.errors import InputError, NotPositiveDefiniteError, suggestion
from mme.linalg.cholesky import Cholesky
from mme.linalg.ginverse import Constraints, GInverse, function_rows
from mme.linalg.nullspace import gram_null_space
from mme.linalg.products import compact, reduced_echelon
from mme.options import CHOICES


def ginverse(W: Any, kind: str = "zeroed", M: Any = None, *, drop: Any = None) -> Matrix | GInverse:
    """Return a g-inverse of a symmetric matrix: an array for a dense W, an operator for a sparse one.

    `zeroed` inverts W without the columns that depend on earlier ones, or without the indices in `drop`.
    `bordered` is the leading block of [W M; M' 0]⁻¹, and `augmented` is (W + MM')⁻¹. M has a column for each
    non-estimable function; where it has too few, it is completed with the columns that `zeroed` drops.
    """
    if kind not in CHOICES["ginverse"]:
        raise InputError(f"The g-inverse '{kind}' is not known. {suggestion(str(kind), CHOICES['ginverse'])}")
    if M is not None and kind == "zeroed":
        raise InputError("The zeroed g-inverse takes no M. Give kind='bordered' or 'augmented', or use drop=.")
    matrix = _checked(W)
    size, (null, definite) = matrix.shape[0], _null_space(matrix)
    null, zeroed = reduced_echelon(null)
    kept = np.setdiff1d(np.arange(size), zeroed)
    regular = matrix[kept][:, kept]
    factor = None if not len(kept) else Cholesky.of(regular) if definite else splu(sp.csc_array(regular))

    def solve(values: Matrix) -> Matrix:
        solutions = np.zeros_like(values)
        if factor:
            solutions[kept] = factor.solve(values[kept])
        return solutions

    given = sp.csr_array((0, size)) if M is None else function_rows(M, "M", size)
    names = [f"M[:, {i}]" for i in range(given.shape[0])]
    if drop is not None:
        dropped = np.atleast_1d(drop)
        if dropped.dtype.kind not in "iu" or (np.abs(dropped + 0.5) > size).any():
            raise InputError(f"drop must hold indices of columns, below {size:,}.")
        given = sp.vstack([given, sp.eye_array(size, format="csr")[dropped]])
        names += [f"that drops column {i}" for i in dropped]
    inverse = GInverse(solve, size, Constraints(null, zeroed, given, names), kind)
    return inverse if sp.issparse(W) else inverse.toarray()


def _checked(values: Any) -> Sparse:
    shape = values.shape if sp.issparse(values) else np.shape(np.array(values, object))
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"W must be a square matrix; its shape is {shape}.")
    matrix = function_rows(values, "W", shape[0])
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError("W is not symmetric. Give both of its triangles.")
    return compact((matrix + matrix.T) / 2)


def _null_space(matrix: Sparse) -> tuple[Sparse, bool]:
    """Return the null space, and whether the matrix is positive semi-definite."""
    diagonal = matrix.diagonal()
    if (diagonal[np.diff(matrix.indptr) > 0] > 0).all():
        try:
            return gram_null_space(matrix, np.sqrt(diagonal)), True
        except NotPositiveDefiniteError:
            pass
    rows = compact(sp.diags_array(1 / np.maximum(abs(matrix).sum(axis=1), 1e-300)) @ matrix)
    gram = sp.csr_array(rows.T @ rows)
    return gram_null_space(gram, np.sqrt(gram.diagonal())), False
