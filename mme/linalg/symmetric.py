"""`mme.ginverse`: a g-inverse of a user's own symmetric matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Codes, Matrix, Sparse
from mme.errors import InputError, NotPositiveDefiniteError, suggestion
from mme.linalg.cholesky import Cholesky
from mme.linalg.ginverse import Constraints, GInverse, function_rows
from mme.linalg.nullspace import gram_null_space
from mme.linalg.products import compact, reduced_echelon
from mme.options import CHOICES


def ginverse(W: Any, kind: str = "zeroed", M: Any = None, *, drop: Any = None) -> Matrix | GInverse:
    """Return a g-inverse of a symmetric matrix.

    Parameters
    ----------
    W : array or sparse array, (n, n)
        A symmetric matrix, which may be singular or indefinite.
    kind : {"zeroed", "bordered", "augmented"}, default "zeroed"
        `zeroed` inverts W without the columns that depend on earlier ones, and has zeros there. `bordered` is the
        leading block of [W M; M' 0]⁻¹, and `augmented` is (W + MM')⁻¹.
    M : array or sparse array, (n,) or (n, constraints), optional
        A column for each non-estimable function that is set to zero. Where it has too few, it is completed with the
        columns that `zeroed` drops.
    drop : int or sequence of int, optional
        Indices of columns to drop, in place of those that depend on earlier ones.

    Returns
    -------
    numpy.ndarray or GInverse
        An array for a dense W, and an operator for a sparse one.

    Raises
    ------
    InputError
        If W is not square, symmetric and finite, `kind` is not known, or M or `drop` does not fit.
    ModelError
        If a constraint is estimable, repeats others, or is one too many.
    """
    if kind not in CHOICES["ginverse"]:
        raise InputError(f"The g-inverse '{kind}' is not known. {suggestion(str(kind), CHOICES['ginverse'])}")
    if M is not None and kind == "zeroed":
        raise InputError("The zeroed g-inverse takes no M. Give kind='bordered' or 'augmented', or use drop=.")
    matrix = _checked(W)
    size = matrix.shape[0]
    null, is_semidefinite = _null_space(matrix)
    null, zeroed = reduced_echelon(null)
    solve = _zeroed_solver(matrix, zeroed, is_semidefinite)
    functions, names = _constraint_rows(M, drop, size)
    inverse = GInverse(solve, size, Constraints(null, zeroed, functions, names), kind)
    return inverse if sp.issparse(W) else inverse.toarray()


def _zeroed_solver(matrix: Sparse, zeroed: Codes, is_semidefinite: bool) -> Callable[[Matrix], Matrix]:
    """Factor a matrix without its `zeroed` rows and columns, and return the product with the zeroed g-inverse."""
    independent = np.setdiff1d(np.arange(matrix.shape[0]), zeroed)
    if not len(independent):
        return np.zeros_like
    full_rank = matrix[independent][:, independent]
    factor = Cholesky.of(full_rank) if is_semidefinite else splu(sp.csc_array(full_rank))

    def solve(values: Matrix) -> Matrix:
        solutions = np.zeros_like(values)
        solutions[independent] = factor.solve(values[independent])
        return solutions

    return solve


def _constraint_rows(M: Any, drop: Any, size: int) -> tuple[Sparse, list[str]]:
    """Return the functions that the user sets to zero, as rows, and what a message calls each."""
    functions = sp.csr_array((0, size)) if M is None else function_rows(M, "M", size)
    names = [f"M[:, {i}]" for i in range(functions.shape[0])]
    if drop is not None:
        dropped = np.atleast_1d(drop)
        if dropped.dtype.kind not in "iu" or ((dropped < -size) | (dropped >= size)).any():
            raise InputError(f"drop must hold indices of columns, below {size:,}.")
        functions = sp.vstack([functions, sp.eye_array(size, format="csr")[dropped]])
        names += [f"that drops column {i}" for i in dropped]
    return functions, names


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
    # W'W has the same null space, and is semi-definite. Scaling the rows first keeps it well conditioned.
    rows = compact(sp.diags_array(1 / np.maximum(abs(matrix).sum(axis=1), 1e-300)) @ matrix)
    gram = sp.csr_array(rows.T @ rows)
    return gram_null_space(gram, np.sqrt(gram.diagonal())), False
