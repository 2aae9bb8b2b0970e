"""Estimates, intervals and tests of estimable functions, with Satterthwaite's degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.system import Equations
from mme.errors import InputError
from mme.inference.effects import zeroed_solution
from mme.inference.functions import Functions
from mme.linalg.ginverse import column_blocks
from mme.model.covariance import deviations
from mme.variance.forms import quadratic_forms


@dataclass(frozen=True)
class Tester:
    equations: Equations
    spread: Matrix  # Var θ̂

    def _variances(self, functions: Matrix) -> tuple[Vector, Vector]:
        """Return the variance v of each column's function of the unknowns, and 2v²/Var v̂."""
        equations = self.equations
        solved = equations.solver.solve(functions)
        variances = (functions * solved).sum(axis=0)
        # The estimate is a'y, with a = R⁻¹WC⁻k, so ∂v/∂θᵢ = a'Vᵢa.
        slopes = quadratic_forms(equations.design, equations.precision @ equations.layout.times(solved))
        with np.errstate(divide="ignore", invalid="ignore"):
            return variances, 2 * variances**2 / np.abs((slopes * (self.spread @ slopes)).sum(axis=0))

    def _each(self, count: int, functions: Callable[[slice], Matrix]) -> tuple[Vector, Vector]:
        variances, freedom = np.empty((2, count))
        for part in column_blocks(count, max(self.equations.layout.equations, self.equations.design.observations)):
            variances[part], freedom[part] = self._variances(functions(part))
        return variances, freedom

    def table(self, functions: Functions, level: float = 0.95) -> pl.DataFrame:
        """Return a row for each function. One that is not estimable gets no numbers."""
        layout = self.equations.layout
        known = functions.estimable(layout.basis.null)
        rows, (estimate, se, freedom) = layout.padded(functions.rows[known]), np.full((3, len(functions)), np.nan)
        variances, freedom[known] = self._each(rows.shape[0], lambda part: rows[part].toarray().T)
        estimate[known], se[known] = functions.rows[known] @ zeroed_solution(self.equations), np.sqrt(variances)
        statistic, margin = estimate / np.where(se > 0, se, np.nan), quantile(freedom, level) * se
        numbers = {"estimate": estimate, "se": se, "df": freedom, "statistic": statistic}
        numbers |= {
            "p": 2 * scipy.special.stdtr(freedom, -abs(statistic)),
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
        labels = {
            "contrast": pl.Series(functions.names, dtype=pl.String),
            "trait": pl.Series(functions.traits, dtype=pl.String),
        }
        return pl.DataFrame({**labels, "estimable": known, **numbers}, nan_to_null=True)

    def joint(self, functions: Sparse) -> tuple[float, float]:
        """Return the Wald statistic of independent estimable functions, and its denominator degrees of freedom."""
        rows = self.equations.layout.padded(functions)
        covariance = np.empty((rows.shape[0],) * 2)
        for part in column_blocks(*rows.shape):
            covariance[:, part] = rows @ self.equations.solver.solve(rows[part].toarray().T)
        estimates, scale = functions @ zeroed_solution(self.equations), deviations(covariance)
        statistic = estimates / scale @ np.linalg.solve(covariance / np.outer(scale, scale), estimates / scale)
        # Fai and Cornelius: split into independent contrasts, and match the mean of the sum of their squared t's.
        vectors = np.linalg.eigh(covariance)[1]
        freedom = self._each(len(vectors), lambda part: rows.T @ vectors[:, part])[1]
        if len(freedom) == 1 or freedom.min() <= 2 or np.isinf(freedom).all():
            return statistic, float(freedom[0] if np.allclose(freedom, freedom[0]) else 2)
        return statistic, float(2 + len(freedom) / np.sum(1 / (freedom - 2)))


def quantile(freedom: Vector | float, level: float) -> Vector:
    """Return the multiple of a standard error that gives an interval of this level."""
    if not 0 < level < 1:
        raise InputError(f"The level of an interval is {level}. Give one between 0 and 1, such as 0.95.")
    return np.where(
        np.isinf(freedom), scipy.special.ndtri((1 + level) / 2), scipy.special.stdtrit(freedom, (1 + level) / 2)
    )
