"""Estimates, intervals and tests of estimable functions, by Satterthwaite's method or Kenward and Roger's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.system import Equations
from mme.errors import InputError, listing
from mme.inference.effects import ITERATIVE_COST, of_small_terms, reported_functions, zeroed_solution
from mme.inference.functions import Functions
from mme.inference.kenward_roger import KenwardRoger
from mme.inference.satterthwaite import parameter_covariance
from mme.linalg.ginverse import Constraints, column_blocks
from mme.model.small_matrices import deviations
from mme.options.headings.inference import DegreesOfFreedom
from mme.runtime.journal import note
from mme.variance.estimate import Estimate
from mme.variance.forms import quadratic_forms

_SOLVED_UNKNOWNS = 1e9  # in all the solves that adjust the table of fixed effects


@dataclass(frozen=True)
class Tester:
    """Estimates and tests functions k'β, on equations that are at the estimated variances."""

    equations: Equations
    theta_covariance: Matrix  # Var θ̂
    adjustment: KenwardRoger | None = None

    @classmethod
    def of(cls, equations: Equations, estimate: Estimate, df: DegreesOfFreedom, restrictions: Matrix) -> "Tester":
        """`restrictions` are the rows R of any Rθ = c that the variances were estimated under."""
        if df == "satterthwaite":
            return cls(equations, parameter_covariance(equations, estimate))
        adjustment = KenwardRoger.of(equations, estimate, restrictions)
        return cls(equations, adjustment.theta_covariance, adjustment)

    def table(self, functions: Functions, level: float = 0.95) -> pl.DataFrame:
        """Return a row for each function. One that is not estimable gets no numbers."""
        layout = self.equations.layout
        is_estimable = functions.estimable(layout.basis.null)
        estimable_rows = functions.rows[is_estimable]

        estimate, se, df = np.full((3, len(functions)), np.nan)
        estimate[is_estimable] = estimable_rows @ zeroed_solution(self.equations)
        estimate += functions.offsets
        se[is_estimable], df[is_estimable] = self._errors_and_df(estimable_rows)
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

    def with_fixed_tests(self, fixed: pl.DataFrame, constraints: Constraints) -> pl.DataFrame:
        """Return the table of fixed effects with each one's `adjusted_se`, `df` and `p`, as far as they are cheap."""
        equations = self.equations
        cost = max(equations.layout.equations, equations.design.observations) * (1 + len(self.theta_covariance))
        is_chosen = of_small_terms(fixed, _SOLVED_UNKNOWNS / cost / (1 if equations.direct else ITERATIVE_COST))
        if not is_chosen.all():
            terms = listing(fixed.filter(~is_chosen)["term"].unique(maintain_order=True))
            note(f"The levels of {terms} are too many for adjusted standard errors. Ask for contrasts of them.")
        places = np.flatnonzero(is_chosen & (fixed["se"].fill_null(1).to_numpy() > 0))
        se, df = np.full((2, len(fixed)), np.nan)
        se[places], df[places] = self._errors_and_df(reported_functions(constraints, places))
        se[se == 0] = np.nan
        p = 2 * scipy.special.stdtr(df, -abs(fixed["estimate"].to_numpy() / se))
        return fixed.hstack(pl.DataFrame({"adjusted_se": se, "df": df, "p": p}, nan_to_null=True))

    def _errors_and_df(self, functions: Sparse) -> tuple[Vector, Vector]:
        of_unknowns = self.equations.layout.padded(functions)
        variances, df = self._in_blocks(of_unknowns.shape[0], lambda part: of_unknowns[part].toarray().T)
        return np.sqrt(variances), df

    def joint(self, functions: Sparse) -> tuple[float, float]:
        """Return the Wald statistic of independent estimable functions, and its denominator degrees of freedom."""
        of_unknowns = self.equations.layout.padded(functions)
        count, unknowns = of_unknowns.shape
        covariance = self._covariance(of_unknowns)
        se = deviations(covariance)
        t_values = functions @ zeroed_solution(self.equations) / se
        correlations = covariance / np.outer(se, se)
        if self.adjustment:
            whitener = np.linalg.inv(np.linalg.cholesky(correlations))
            whitened = (whitener / se).T
            parts = column_blocks(count, unknowns)
            weights = np.hstack([self._weights(of_unknowns.T @ whitened[:, part])[1] for part in parts])
            return self.adjustment.joint(weights, whitener @ t_values)
        statistic = t_values @ np.linalg.solve(correlations, t_values)
        eigenvectors = np.linalg.eigh(covariance)[1]  # which split the functions into independent contrasts
        _, df = self._in_blocks(count, lambda part: of_unknowns.T @ eigenvectors[:, part])
        return statistic, _pooled_df(df)

    def _covariance(self, of_unknowns: Sparse) -> Matrix:
        """Return the covariance of the estimates of these functions of the unknowns."""
        count, unknowns = of_unknowns.shape
        covariance = np.empty((count, count))
        for part in column_blocks(count, unknowns):
            covariance[:, part] = of_unknowns @ self.equations.solver.solve(of_unknowns[part].toarray().T)
        return covariance

    def reduction(self, smaller: Equations) -> float:
        """Return the Wald statistic of all the fixed effects that a smaller model lacks."""
        return smaller.sum_of_squares() - self.equations.sum_of_squares()

    def _in_blocks(self, count: int, block_of: Callable[[slice], Matrix]) -> tuple[Vector, Vector]:
        """Return `_variances_and_df` of many functions, of which `block_of` makes a few at a time."""
        variances = np.empty(count)
        df = np.empty(count)
        height = max(self.equations.layout.equations, self.equations.design.observations)
        for part in column_blocks(count, height):
            variances[part], df[part] = self._variances_and_df(block_of(part))
        return variances, df

    def _variances_and_df(self, functions: Matrix) -> tuple[Vector, Vector]:
        """Return the variance v of each column's function of the unknowns, and 2v²/Var v̂.

        For one function, Kenward and Roger's degrees of freedom are these too, from the variance before adjustment.
        """
        equations = self.equations
        variances, weights = self._weights(functions)
        gradients = quadratic_forms(equations.design, weights, theta=equations.theta)  # ∂v/∂θᵢ = a'Vᵢa
        with np.errstate(divide="ignore", invalid="ignore"):
            sampling_variances = np.abs((gradients * (self.theta_covariance @ gradients)).sum(axis=0))
            df = 2 * variances**2 / sampling_variances
        if self.adjustment:
            variances = variances + self.adjustment.added_variances(weights)
        return variances, df

    def _weights(self, functions: Matrix) -> tuple[Vector, Matrix]:
        """Return the variance of each column's function k of the unknowns, and a = R⁻¹WC⁻k: its estimate is a'y."""
        equations = self.equations
        solved = equations.solver.solve(functions)
        return (functions * solved).sum(axis=0), equations.precision @ equations.layout.times(solved)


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
