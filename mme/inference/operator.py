"""The g-inverse of a model's coefficient matrix, over every fixed level and then every random one."""

from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.equations.solver import FINE
from mme.equations.system import Equations
from mme.errors import InputError, listing
from mme.inference.effects import chosen_term, random_names
from mme.inference.functions import written_functions
from mme.io.labels import as_labels, lookup
from mme.linalg.ginverse import Constraints, GInverse


def zeroed_inverse_times(equations: Equations, values: Matrix, accuracy: float = FINE) -> Matrix:
    """Return the zeroed g-inverse times values over every fixed and random level. They are overwritten with it."""
    layout = equations.layout
    columns = len(equations.design.fixed_names)
    rhs = values[columns - layout.basis.rank :]  # the solver's is shorter, and takes no memory of its own
    rhs[layout.fixed] = layout.basis.back.T @ values[:columns]
    solutions = equations.solver.solve(rhs, accuracy=accuracy)
    values[:columns] = layout.basis.back @ solutions[layout.fixed]
    values[columns:] = solutions[layout.fixed.stop :]
    return values


class ModelInverse(GInverse):
    """The g-inverse C⁻ of a model's coefficient matrix at given variances, as a SciPy linear operator.

    `Fit.ginverse` and `Model.ginverse` return one. Its rows are those of `fixef()`, then those of `ranef()`. It is
    never formed: `g @ v`, `block`, `sandwich` and `prediction_error` solve the equations for each column.

    Attributes
    ----------
    kind : {"zeroed", "bordered", "augmented"}
        Which g-inverse it is.
    shape : tuple of int
        The number of fixed and random effects, twice.
    """

    def __init__(
        self, equations: Equations, theta: Vector, constraints: Constraints, kind: str, accuracy: float = FINE
    ) -> None:
        self._equations = equations
        self._theta = theta
        self._accuracy = accuracy
        self._columns = constraints.size  # of X
        random_count = equations.layout.size - equations.layout.basis.rank
        super().__init__(self._zeroed_times, self._columns + random_count, constraints, kind)

    @property
    def names(self) -> pl.DataFrame:
        """The term, level, trait and effect of each row, as a Polars table."""
        design = self._equations.design
        return pl.concat([design.fixed_names, random_names(design).cast(pl.String)], how="diagonal")

    @property
    def null_space(self) -> Sparse:
        """N, a sparse matrix with a column for each linear dependence in X. k'β is estimable where N'k = 0."""
        return self._equations.layout.basis.null.T.copy()

    def sandwich(self, functions: Any) -> Matrix:
        """Return K'C⁻K, which for estimable functions K'β is the covariance of their estimates.

        Parameters
        ----------
        functions : str, list of str or array_like
            Functions of the fixed effects as text, such as ``"C(sex)[M] - C(sex)[F]"``. Or K, dense or sparse, with a
            column for each function, and a row either for each fixed effect or for each row of this operator.

        Returns
        -------
        numpy.ndarray
            A square matrix with a row for each function. Text gives one function for each trait that has its terms.

        Raises
        ------
        FormulaError
            If a text cannot be read, or names an effect that the model lacks.
        InputError
            If K has another number of rows, or is not all finite numbers.
        """
        written = written_functions(self._equations.design, functions)
        return super().sandwich(written.rows.T if written else functions)

    def prediction_error(self, levels: Any, term: str | None = None) -> Matrix:
        """Return the prediction error covariance of chosen levels of a random term.

        Parameters
        ----------
        levels : str, int or sequence of them
            The levels, such as animals' IDs.
        term : str, optional
            The term, such as ``"ped(id)"``. By default the only one, or the only genetic one.

        Returns
        -------
        numpy.ndarray
            A square matrix. A level with several traits or effects has a row for each, as in `ranef()`. With fixed
            genetic groups it is of the breeding values that include them.

        Raises
        ------
        InputError
            If the term or a level is unknown, or no term is named where there is a choice.
        """
        design = self._equations.design
        rows = self._random_rows(levels, term)
        if not design.has_fixed_groups:
            return self.block(self._columns + rows)
        reflexive = ModelInverse(self._equations, self._theta, self._constraints, "bordered")
        units = sp.eye_array(self.shape[0] - self._columns, format="csr")[rows].T.toarray()
        return reflexive.sandwich(np.vstack([design.group_sums(units), units]))

    def _random_rows(self, levels: Any, term_name: str | None) -> Codes:
        """Return the places in u of all the effects of some levels."""
        design = self._equations.design
        index = chosen_term(design.terms, term_name)
        term = design.terms[index]
        labels = pl.Series([str(level) for level in np.atleast_1d(levels)], dtype=pl.String)
        codes = lookup(as_labels(labels, lambda _, text: InputError(text)), term.levels)
        if (codes < 0).any():
            unknown = listing(labels.filter(codes < 0))
            raise InputError(f"{term.name} has no level {unknown}. See ranef() for its levels.")
        first_rows = design.random_slices[index].start + term.width * codes.astype(int)
        return (first_rows[:, None] + np.arange(term.width)).ravel()

    def _zeroed_times(self, values: Matrix) -> Matrix:
        self._equations.set(self._theta)  # others may have used the equations at other variances
        return zeroed_inverse_times(self._equations, values, self._accuracy)
