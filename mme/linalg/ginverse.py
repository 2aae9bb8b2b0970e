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
        given: Sparse,  # rows
        names: Sequence[str],
        defaults: Sparse = None,
    ) -> None:
        candidates = compact(given if defaults is None else sp.vstack([given, defaults]))
        # Reversed, so that a constraint takes the place of the first zeroed column that it can.
        seen = clean_product(candidates, null[::-1].T, _ESTIMABLE)
        pivots = echelon(seen)[1]
        for i in np.flatnonzero(pivots[: given.shape[0]] < 0)[:1]:
            raise ModelError(_refusal(names[i], candidates[: i + 1], seen[[i]].nnz == 0, i >= len(zeroed), len(zeroed)))
        freed = len(zeroed) - 1 - pivots[pivots >= 0]
        still = np.setdiff1d(np.arange(len(zeroed)), freed)
        self.size, self.rows, self.zeroed = null.shape[1], candidates[pivots >= 0], zeroed[still]
        self._freed, self._still = null[freed], null[still]
        self._factor = splu(sp.csc_array(self.rows @ self._freed.T)) if len(freed) else None

    def matrix(self) -> Sparse:
        """Return the complete M, with a column for each constraint."""
        return sp.csc_array(sp.vstack([self.rows, sp.eye_array(self.size, format="csr")[self.zeroed]]).T)

    def _b(self, values: Matrix) -> Matrix:
        return self._freed.T @ (self._factor.solve(values) if self._factor else values)

    def _b_transposed(self, values: Matrix) -> Matrix:
        return self._factor.solve(self._freed @ values, "T") if self._factor else values[:0]

    def transform(self, solutions: Matrix) -> Matrix:
        """Return T·solutions, for solutions that are 0 at the columns that stay zeroed."""
        return solutions - self._b(self.rows @ solutions)

    def transform_transposed(self, values: Matrix) -> Matrix:
        return values - self.rows.T @ self._b_transposed(values)

    def augmentation(self, values: Matrix) -> Matrix:
        """Return BB'·values."""
        return self._b(self._b_transposed(values)) + self.transform(
            self._still.T @ (self._still @ self.transform_transposed(values))
        )

    def variances(self, zeroed_variances: Vector, solve: Callable[[Matrix], Matrix]) -> Vector:
        """Return the diagonal of T C⁻ T', from that of C⁻ and one solve for each constraint."""
        count, total = self.rows.shape[0], zeroed_variances.copy()
        for part in column_blocks(count, self.size):
            solved = solve(self.rows[part].toarray().T)
            own = self._b(np.eye(count, part.stop - part.start, -part.start))
            total += (own * (self._b(self.rows @ solved) - 2 * solved)).sum(axis=1)
        return np.where(total < 1e-12 * zeroed_variances, 0, total)


def _refusal(name: str, so_far: Sparse, is_estimable: bool, too_many: bool, nullity: int) -> str:
    if not so_far[[-1]].nnz:
        return f"The constraint {name} is empty: its terms cancel. Remove it."
    if echelon(so_far)[1][-1] < 0:
        return f"The constraint {name} repeats the ones before it. Remove it."
    if is_estimable:
        return (
            f"The constraint {name} is estimable: the data fix its value, so it cannot be set to zero. "
            "Remove it, or test it as a contrast."
        )
    if too_many:
        return f"The constraint {name} is one too many: the rank leaves room for {nullity:,}. Remove it."
    return f"The constraint {name}, together with the ones before it, sets an estimable function to zero. Remove it."


class GInverse(LinearOperator):
    """A g-inverse as an operator: `g @ v`, `g.block(rows, columns)`, `g.sandwich(K)` and `g.toarray()`."""

    def __init__(self, solve: Callable[[Matrix], Matrix], size: int, constraints: Constraints, kind: str) -> None:
        super().__init__(float, (size, size))
        self.kind, self._solve, self._constraints = kind, solve, constraints

    @property
    def constraints(self) -> Sparse:
        """M, as completed: a sparse matrix with a column for each function that is set to zero."""
        return self._constraints.matrix()

    def _matmat(self, values: Any) -> Matrix:
        values = np.array(values.toarray() if sp.issparse(values) else values, float)
        constraints, head = self._constraints, slice(self._constraints.size)
        extra = constraints.augmentation(values[head]) if self.kind == "augmented" else 0
        values[head] = constraints.transform_transposed(values[head])
        product = self._solve(values)
        product[head] = constraints.transform(product[head]) + extra
        return product

    def _adjoint(self) -> "GInverse":
        return self

    def _between(self, left: Sparse, right: Sparse) -> Matrix:
        result = np.empty((left.shape[0], right.shape[0]))
        for part in column_blocks(right.shape[0], self.shape[0]):
            result[:, part] = left @ self._matmat(right[part].T)
        return result

    def block(self, rows: Any, columns: Any = None) -> Matrix:
        """Return a dense block, by index; `columns` defaults to `rows`."""
        identity = sp.eye_array(self.shape[0], format="csr")
        try:
            chosen = [
                identity[np.atleast_1d(np.arange(self.shape[0])[own])]
                for own in (rows, rows if columns is None else columns)
            ]
        except IndexError:
            raise InputError(f"A block's rows and columns must be indices below {self.shape[0]:,}.") from None
        return self._between(*chosen)

    def sandwich(self, functions: Any) -> Matrix:
        """Return K'GK, for K with a column for each function. A K over the fixed effects alone gives K'C₁₁K."""
        rows = function_rows(functions, "K", self._constraints.size, self.shape[0])
        rows.resize(rows.shape[0], self.shape[0])
        return self._between(rows, rows)

    def toarray(self) -> Matrix:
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
