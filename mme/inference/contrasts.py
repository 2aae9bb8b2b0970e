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
from mme.model.small_matrices import deviations
from mme.variance.forms import quadratic_forms


@dataclass(frozen=True)
class Tester:
    """Estimates and tests functions k'β, on equations that are at the estimated variances."""

    equations: Equations
    theta_covariance: Matrix  # Var θ̂

    def table(self, functions: Functions, level: float = 0.95) -> pl.DataFrame:
        """Return a row for each function. One that is not estimable gets no numbers."""
        layout = self.equations.layout
        is_estimable = functions.estimable(layout.basis.null)
        estimable_rows = functions.rows[is_estimable]
        of_unknowns = layout.padded(estimable_rows)
        variances, estimable_df = self._in_blocks(of_unknowns.shape[0], lambda part: of_unknowns[part].toarray().T)

        estimate, se, df = np.full((3, len(functions)), np.nan)
        estimate[is_estimable] = estimable_rows @ zeroed_solution(self.equations)
        se[is_estimable] = np.sqrt(variances)
        df[is_estimable] = estimable_df
        statistic = estimate / np.where(se > 0, se, np.nan)
        margin = quantile(df, level) * se
        columns = {
            "contrast": pl.Series(functions.names, dtype=pl.String),
            "trait": pl.Series(functions.traits, dtype=pl.String),
            "estimable": is_estimable,
            "estimate": estimate,
            "se": se,
            "df": df,
            "statistic": statistic,
            "p": 2 * scipy.special.stdtr(df, -abs(statistic)),
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
        return pl.DataFrame(columns, nan_to_null=True)

    def joint(self, functions: Sparse) -> tuple[float, float]:
        """Return the Wald statistic of independent estimable functions, and its denominator degrees of freedom."""
        of_unknowns = self.equations.layout.padded(functions)
        count, unknowns = of_unknowns.shape
        covariance = np.empty((count, count))
        for part in column_blocks(count, unknowns):
            covariance[:, part] = of_unknowns @ self.equations.solver.solve(of_unknowns[part].toarray().T)
        se = deviations(covariance)
        t_values = functions @ zeroed_solution(self.equations) / se
        statistic = t_values @ np.linalg.solve(covariance / np.outer(se, se), t_values)
        eigenvectors = np.linalg.eigh(covariance)[1]  # which split the functions into independent contrasts
        _, df = self._in_blocks(count, lambda part: of_unknowns.T @ eigenvectors[:, part])
        return statistic, _pooled_df(df)

    def _in_blocks(self, count: int, block_of: Callable[[slice], Matrix]) -> tuple[Vector, Vector]:
        """Return `_variances_and_df` of many functions, of which `block_of` makes a few at a time."""
        variances = np.empty(count)
        df = np.empty(count)
        height = max(self.equations.layout.equations, self.equations.design.observations)
        for part in column_blocks(count, height):
            variances[part], df[part] = self._variances_and_df(block_of(part))
        return variances, df

    def _variances_and_df(self, functions: Matrix) -> tuple[Vector, Vector]:
        """Return the variance v of each column's function of the unknowns, and Satterthwaite's 2v²/Var v̂."""
        equations = self.equations
        solved = equations.solver.solve(functions)
        variances = (functions * solved).sum(axis=0)
        # The estimate is a'y, with a = R⁻¹WC⁻k, so ∂v/∂θᵢ = a'Vᵢa.
        weights = equations.precision @ equations.layout.times(solved)
        gradients = quadratic_forms(equations.design, weights, theta=equations.theta)
        with np.errstate(divide="ignore", invalid="ignore"):
            sampling_variances = np.abs((gradients * (self.theta_covariance @ gradients)).sum(axis=0))
            return variances, 2 * variances**2 / sampling_variances


def _pooled_df(df: Vector) -> float:
    """Return Fai and Cornelius's degrees of freedom, which match the mean of a sum of independent squared t's."""
    if len(df) == 1 or df.min() <= 2 or np.isinf(df).all():  # there is no mean to match, or no need
        return float(df[0]) if np.allclose(df, df[0]) else 2.0
    return float(2 + len(df) / np.sum(1 / (df - 2)))


def quantile(df: Vector | float, level: float) -> Vector:
    """Return the multiple of a standard error that gives an interval of this level."""
    if not 0 < level < 1:
        raise InputError(f"The level of an interval is {level}. Give one between 0 and 1, such as 0.95.")
    probability = (1 + level) / 2
    return np.where(np.isinf(df), scipy.special.ndtri(probability), scipy.special.stdtrit(df, probability))
