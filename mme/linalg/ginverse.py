"""The three g-inverses of a singular symmetric matrix C, as low-rank corrections of the zeroed one, C⁻.

With N a basis of the null space, B = N(M'N)⁻¹ and T = I - BM':

    bordered = T C⁻ T',    augmented = T C⁻ T' + BB'

so neither the indefinite bordered matrix nor a dense MM' is ever formed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.errors import InputError, ModelError
from mme.linalg.products import clean_product, compact, echelon

_ESTIMABLE = 1e-8  # of the terms of N'k, which allows for coefficients such as 0.333333333
_BLOCK_ELEMENTS = 1 << 23


def column_blocks(count: int, height: int) -> Iterator[slice]:
    """Cut columns into blocks that are worth a solve together and fit in memory."""
    step = int(np.clip(_BLOCK_ELEMENTS // max(height, 1), 4, 256))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def estimable(functions: Sparse, null: Sparse) -> Mask:
    """Tell for each row k whether N'k = 0."""
    return np.diff(clean_product(functions, null.T, _ESTIMABLE).indptr) == 0


class Constraints:
    """M: the given functions, then any defaults that add to them, then zeroed columns until it is complete."""

    def __init__(
        self,
        null: Sparse,  # rows, with an identity matrix at the columns `zeroed`
        zeroed: Codes,
        given: Sparse,  # rows: the user's functions
        names: Sequence[str],  # of those, for messages
        defaults: Sparse = None,  # rows
    ) -> None:
        candidates = compact(given if defaults is None else sp.vstack([given, defaults]))
        # Reversed, so that a constraint takes the place of the first zeroed column that it can.
        on_null_space = clean_product(candidates, null[::-1].T, _ESTIMABLE)
        _, pivots = echelon(on_null_space)
        is_useful = pivots >= 0
        nullity = len(zeroed)
        if not is_useful[: given.shape[0]].all():
            first = int(np.argmin(is_useful))
            is_estimable = on_null_space[[first]].nnz == 0
            raise ModelError(_refusal(names[first], candidates[: first + 1], is_estimable, nullity))
        # Each constraint frees one of the zeroed columns.
        freed = nullity - 1 - pivots[is_useful]
        still_zeroed = np.setdiff1d(np.arange(nullity), freed)
        self.size = null.shape[1]
        self.rows = candidates[is_useful]  # M', but for the zeroed columns
        self.zeroed = zeroed[still_zeroed]
        self._null_freed = null[freed]
        self._null_zeroed = null[still_zeroed]
        self._factor = splu(sp.csc_array(self.rows @ self._null_freed.T)) if len(freed) else None  # of M'N

    def matrix(self) -> Sparse:
        """Return the complete M, with a column for each constraint."""
        return sp.csc_array(sp.vstack([self.rows, sp.eye_array(self.size, format="csr")[self.zeroed]]).T)

    def b_times(self, values: Matrix) -> Matrix:
        """Return B·values, for values with a row for each of `rows`."""
        return self._null_freed.T @ (self._factor.solve(values) if self._factor else values)

    def _b_transposed_times(self, values: Matrix) -> Matrix:
        return self._factor.solve(self._null_freed @ values, "T") if self._factor else values[:0]

    def transform(self, solutions: Matrix) -> Matrix:
        """Return T·solutions, for solutions that are 0 at the columns that stay zeroed."""
        return solutions - self.b_times(self.rows @ solutions)

    def transform_transposed(self, values: Matrix) -> Matrix:
        """Return T'·values, but for its rows at the columns that stay zeroed, which C⁻ ignores."""
        return values - self.rows.T @ self._b_transposed_times(values)

    def augmentation(self, values: Matrix) -> Matrix:
        """Return BB'·values."""
        of_functions = self.b_times(self._b_transposed_times(values))
        of_zeroed = self.transform(self._null_zeroed.T @ (self._null_zeroed @ self.transform_transposed(values)))
        return of_functions + of_zeroed

    def variances(self, zeroed_variances: Vector, solve: Callable[[Matrix], Matrix]) -> Vector:
        """Return the diagonal of T C⁻ T' = C⁻ - BM'C⁻ - C⁻MB' + BM'C⁻MB', with one solve for each constraint."""
        count = self.rows.shape[0]
        total = zeroed_variances.copy()
        for part in column_blocks(count, self.size):
            solved = solve(self.rows[part].toarray().T)  # these columns of C⁻M
            b_columns = self.b_times(np.eye(count, part.stop - part.start, -part.start))
            total += (b_columns * (self.b_times(self.rows @ solved) - 2 * solved)).sum(axis=1)
        return np.where(total < 1e-12 * zeroed_variances, 0, total)


def _refusal(name: str, so_far: Sparse, is_estimable: bool, nullity: int) -> str:
    """Say why the last of the constraints `so_far` adds nothing to the others."""
    if not so_far[[-1]].nnz:
        return f"The constraint {name} is empty: its terms cancel. Remove it."
    if echelon(so_far)[1][-1] < 0:
        return f"The constraint {name} repeats the ones before it. Remove it."
    if is_estimable:
        return (
            f"The constraint {name} is estimable: the data fix its value, so it cannot be set to zero. "
            "Remove it, or test it as a contrast."
        )
    if so_far.shape[0] > nullity:
        return f"The constraint {name} is one too many: the rank leaves room for {nullity:,}. Remove it."
    return f"The constraint {name}, together with the ones before it, sets an estimable function to zero. Remove it."


class GInverse(LinearOperator):
    """A g-inverse G as a SciPy `LinearOperator`, which is never formed unless `toarray` is called.

    `g @ v` multiplies by it, and `block` and `sandwich` give parts of it.

    Attributes
    ----------
    kind : str
        "zeroed", "bordered" or "augmented".
    """

    def __init__(self, solve: Callable[[Matrix], Matrix], size: int, constraints: Constraints, kind: str) -> None:
        super().__init__(float, (size, size))
        self.kind = kind
        self._solve = solve  # the product with C⁻
        self._constraints = constraints

    @property
    def constraints(self) -> Sparse:
        """M, as completed: a sparse matrix with a column for each function that is set to zero."""
        return self._constraints.matrix()

    def _matmat(self, values: Any) -> Matrix:
        values = np.array(values.toarray() if sp.issparse(values) else values, float)
        constraints = self._constraints
        fixed = slice(constraints.size)  # the constraints leave the random effects alone
        augmentation = constraints.augmentation(values[fixed]) if self.kind == "augmented" else 0
        values[fixed] = constraints.transform_transposed(values[fixed])
        product = self._solve(values)
        product[fixed] = constraints.transform(product[fixed]) + augmentation
        return product

    def _adjoint(self) -> "GInverse":
        return self

    def _between(self, left: Sparse, right: Sparse) -> Matrix:
        """Return left·G·right'."""
        result = np.empty((left.shape[0], right.shape[0]))
        for part in column_blocks(right.shape[0], self.shape[0]):
            result[:, part] = left @ self._matmat(right[part].T)
        return result

    def block(self, rows: Any, columns: Any = None) -> Matrix:
        """Return a block of G.

        Parameters
        ----------
        rows : int, slice, or sequence of int or bool
            The rows, counted from 0.
        columns : int, slice, or sequence of int or bool, optional
            The columns; by default the same as the rows.

        Returns
        -------
        numpy.ndarray, (rows, columns)

        Raises
        ------
        InputError
            If an index is out of range.
        """
        left = self._unit_rows(rows)
        right = left if columns is None else self._unit_rows(columns)
        return self._between(left, right)

    def _unit_rows(self, chosen: Any) -> Sparse:
        """Return some rows of the identity matrix."""
        size = self.shape[0]
        try:
            return sp.eye_array(size, format="csr")[np.atleast_1d(np.arange(size)[chosen])]
        except IndexError:
            raise InputError(f"A block's rows and columns must be indices below {size:,}.") from None

    def sandwich(self, functions: Any) -> Matrix:
        """Return K'GK.

        Parameters
        ----------
        functions : array or sparse array
            K, with a column for each function. One with rows for the fixed effects alone gives K'C₁₁K.

        Returns
        -------
        numpy.ndarray, (functions, functions)

        Raises
        ------
        InputError
            If K has another number of rows, or is not finite.
        """
        rows = function_rows(functions, "K", self._constraints.size, self.shape[0])
        rows.resize(rows.shape[0], self.shape[0])
        return self._between(rows, rows)

    def toarray(self) -> Matrix:
        """Return all of G, which takes a solve for each column.

        Returns
        -------
        numpy.ndarray
        """
        return self.block(slice(None))


def function_rows(functions: Any, name: str, *lengths: int) -> Sparse:
    """Return a user's vector, or matrix with a column for each function, as sparse rows."""
    try:
        matrix = functions if sp.issparse(functions) else np.asarray(functions, float)
        rows = sp.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix.T, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is not a vector or matrix of numbers. Give one, with a column for each function."
        ) from None
    if rows.shape[1] not in lengths or not np.isfinite(rows.data).all():
        raise InputError(
            f"{name} needs {lengths[0]:,} rows of finite numbers, one for each effect, and a column for each function; "
            f"its shape is {rows.shape[::-1]}."
        )
    rows.eliminate_zeros()
    return compact(rows)
