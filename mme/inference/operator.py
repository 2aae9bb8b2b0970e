"""The g-inverse of a model's coefficient matrix, over every fixed level and then every random one."""

from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.solver import FINE
from mme.equations.system import Equations
from mme.errors import InputError, listing
from mme.inference.effects import random_names, term_index
from mme.inference.functions import read_functions
from mme.io.labels import as_labels, lookup
from mme.linalg.ginverse import Constraints, GInverse
from mme.options import as_texts


class ModelInverse(GInverse):
    """C⁻ at given variances. Its rows are those of `fixef()`, then those of `ranef()`."""

    def __init__(
        self, equations: Equations, theta: Vector, constraints: Constraints, kind: str, accuracy: float = FINE
    ) -> None:
        self._accuracy = accuracy
        self._equations, self._theta, layout = equations, theta, equations.layout
        self._columns = constraints.size
        super().__init__(self._zeroed, self._columns + layout.size - layout.basis.rank, constraints, kind)

    def _zeroed(self, values: Matrix) -> Matrix:
        layout = self._equations.layout
        self._equations.set(self._theta)
        rhs = values[self._columns - layout.basis.rank :]  # the operator's own copy, reused to spare memory
        rhs[layout.fixed] = layout.basis.back.T @ values[: self._columns]
        solutions = self._equations.solver.solve(rhs, accuracy=self._accuracy)
        values[: self._columns], values[self._columns :] = (
            layout.basis.back @ solutions[layout.fixed],
            solutions[layout.fixed.stop :],
        )
        return values

    @property
    def names(self) -> pl.DataFrame:
        """The term, level, trait and effect of each row."""
        design = self._equations.design
        return pl.concat([design.fixed_names, random_names(design).cast(pl.String)], how="diagonal")

    @property
    def null_space(self) -> Sparse:
        """N, with a column for each linear dependence in X. k'β is estimable where N'k = 0."""
        return self._equations.layout.basis.null.T.copy()

    def sandwich(self, functions: Any) -> Matrix:
        """Return K'C₁₁K, for functions of the fixed effects as text or as columns; or K'C⁻K for a K of full length."""
        if as_texts(functions):
            functions = read_functions(self._equations.design, functions).rows.T
        return super().sandwich(functions)

    def prediction_error(self, levels: Any, term: str | None = None) -> Matrix:
        """Return the prediction error covariance of chosen levels of a term, by default the genetic one.

        A level with several traits or effects has a row for each, as in `ranef()`.
        """
        layout = self._equations.layout
        index = term_index([own.name for own in layout.terms], term, [own.genetic for own in layout.terms])
        own, wanted = layout.terms[index], pl.Series([str(level) for level in np.atleast_1d(levels)], dtype=pl.String)
        codes = lookup(as_labels(wanted, lambda _, text: InputError(text)), own.levels)
        if (codes < 0).any():
            raise InputError(
                f"{own.name} has no level {listing(wanted.filter(codes < 0))}. See ranef() for its levels."
            )
        start = layout.slices[index].start - layout.basis.rank
        rows = (start + own.width * codes[:, None].astype(int) + np.arange(own.width)).ravel()
        if not layout.design.has_fixed_groups:
            return self.block(self._columns + rows)
        reflexive = ModelInverse(self._equations, self._theta, self._constraints, "bordered")
        units = sp.eye_array(self.shape[0] - self._columns, format="csr")[rows].T.toarray()
        return reflexive.sandwich(np.vstack([layout.design.group_sums(units), units]))
