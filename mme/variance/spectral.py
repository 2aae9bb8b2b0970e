"""The spectral decomposition estimate (Shi and Wang), for one random factor U.

UU' = Σ λᵢMᵢ splits the records into strata: within the groups (λ = 0), and between the groups of each size λ. Each has
its own estimate of β, and a residual mean square that estimates σ² + λσ₁².
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Sparse, Vector
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.linalg.cholesky import Cholesky
from mme.linalg.ginverse import estimable
from mme.linalg.nullspace import gram_null_space, independent_columns
from mme.runtime.journal import note
from mme.variance import projections
from mme.variance.anova import residual_freedom
from mme.variance.estimate import Estimate, admissible

MAX_REPORTED = 2_000  # columns of X, up to which each stratum's β is given


def obstacle(layout: Layout) -> str | None:
    """Return what keeps a model from being one plain random factor, if anything does."""
    cause = projections.obstacle(layout)
    if cause:
        return cause
    if len(layout.terms) != 1:
        return f"it has {len(layout.terms)} random terms, not one"
    z = layout.terms[0].incidence.tocsr()
    if (z.data != 1).any() or np.diff(z.indptr).max() > 1:
        return f"{layout.terms[0].name} is not a plain factor"
    return "it has weights" if layout.design.residual.weighted else None


@dataclass(frozen=True)
class _Stratum:
    group_size: int  # λ, which is 0 within the groups
    dimension: int
    freedom: int  # the dimension less the rank of X there
    squares: float  # of the residuals
    beta: Vector | None  # if it is reported


def sde(layout: Layout) -> Estimate:
    """Return the estimate, with a table of the strata and one of their fixed effects."""
    strata = _strata(layout)
    within, between = strata[0], strata[1:]
    size = np.array([stratum.group_size for stratum in between], float)
    freedom = np.array([stratum.freedom for stratum in between], float)
    squares = np.array([stratum.squares for stratum in between])
    if not freedom.any():
        raise ModelError(
            "The fixed effects leave sde no degrees of freedom between groups of one size. Use --method anova or reml."
        )
    pooled = int(np.count_nonzero(freedom))
    if pooled > 1:
        note(f"The groups differ in size, so sde pools {pooled} strata, weighted by their degrees of freedom.")

    # The pooled squares between groups have the expectation Σ freedom·(σ² + size·σ₁²).
    divisor = freedom @ size
    within_weights = np.array([-freedom.sum() / divisor, 1])  # of the mean square within groups, in θ
    theta = within_weights * within.squares / within.freedom + [squares.sum() / divisor, 0]
    usable, negative = admissible(layout.design.parameters, theta)
    group_variance, residual_variance = usable
    covariance = 2 * residual_variance**2 / within.freedom * np.outer(within_weights, within_weights)
    covariance[0, 0] += 2 * freedom @ (residual_variance + size * group_variance) ** 2 / divisor**2
    # The projector on X commutes with every stratum's just when the strata lose no more rank than X has.
    commute = bool(freedom.sum() + within.freedom == layout.degrees_of_freedom)
    details = {"equals_anova": commute, "uniformly_minimum_variance": commute and pooled == 1}
    return Estimate("sde", theta, covariance, negative, "exact", details=details, tables=_tables(layout, strata))


def _strata(layout: Layout) -> list[_Stratum]:
    """Return the stratum within groups, and then that between the groups of each size."""
    models = projections.NestedModels(layout, [[0]])
    within_freedom = residual_freedom(models, "sde")
    x, y = layout.fixed_matrix(), models.y
    u = layout.terms[0].incidence.tocsr()
    sizes = np.bincount(u.indices, minlength=u.shape[1])
    lengths = np.sqrt((x**2).sum(axis=0))
    to_means = sp.diags_array(np.maximum(sizes, 1) ** -0.5) @ u.T  # an orthonormal basis of the group means
    x_means = sp.csr_array(to_means @ x)
    y_means = to_means @ y
    reports_beta = x.shape[1] <= MAX_REPORTED

    beta = None
    if reports_beta:
        gram = x.T @ x - x_means.T @ x_means
        solution = _regression(gram, x.T @ y - x_means.T @ y_means, lengths)[0]
        beta = _fixed_effects(layout, gram, solution, lengths)
    strata = [_Stratum(0, len(y) - int(np.count_nonzero(sizes)), within_freedom, models.squares(0), beta)]

    for size in np.unique(sizes[sizes > 0]).tolist():
        stratum_x, stratum_y = x_means[sizes == size], y_means[sizes == size]
        groups = len(stratum_y)
        if not reports_beta and groups < len(np.unique(stratum_x.indices)) and _rows_independent(stratum_x, lengths):
            strata.append(_Stratum(size, groups, 0, 0.0, None))  # X fits these groups exactly
            continue
        gram = stratum_x.T @ stratum_x
        solution, rank = _regression(gram, stratum_x.T @ stratum_y, lengths)
        squares = float(np.square(stratum_y - stratum_x @ solution).sum()) if groups > rank else 0.0
        beta = _fixed_effects(layout, gram, solution, lengths) if reports_beta else None
        strata.append(_Stratum(size, groups, groups - rank, squares, beta))
    return strata


def _tables(layout: Layout, strata: list[_Stratum]) -> dict[str, pl.DataFrame]:
    rows = [(stratum.group_size, stratum.dimension, stratum.freedom, stratum.squares) for stratum in strata]
    table = pl.DataFrame(rows, ["group_size", "dimension", "df", "squares"], orient="row")
    tables = {"strata": table.with_columns(mean_square=pl.col("squares") / pl.col("df")).fill_nan(None)}
    fixed = [
        layout.design.fixed_names.with_columns(group_size=pl.lit(stratum.group_size, pl.Int64), estimate=stratum.beta)
        for stratum in strata
        if stratum.beta is not None
    ]
    if fixed:
        tables["strata-fixed"] = pl.concat(fixed).fill_nan(None)
    return tables


def _regression(gram: Sparse, sums: Vector, lengths: Vector) -> tuple[Vector, int]:
    """Return a solution of the normal equations, and their rank. `lengths` are those of the whole columns of X."""
    independent = independent_columns(gram, lengths)
    solution = np.zeros(len(sums))
    solution[independent] = Cholesky.of(sp.csr_array(gram)[independent][:, independent]).solve(sums[independent])
    return solution, len(independent)


def _rows_independent(x: Sparse, lengths: Vector) -> bool:
    scaled = x @ sp.diags_array(1 / lengths)
    gram = scaled @ scaled.T
    return len(independent_columns(gram, np.sqrt(gram.diagonal()))) == x.shape[0]


def _fixed_effects(layout: Layout, gram: Sparse, solution: Vector, lengths: Vector) -> Vector:
    """Return a stratum's β in the terms of fixed.csv under the zeroed g-inverse, NaN where the stratum cannot tell."""
    basis = layout.basis
    beta = basis.back @ solution + basis.means(layout.design) @ basis.constants
    return np.where(estimable(basis.back, gram_null_space(gram, lengths)), beta, np.nan)
