"""The spectral decomposition estimate (Shi and Wang), for one random factor U.

UU' = Σ λᵢMᵢ splits the records into strata: within the groups (λ = 0), and between the groups of each size λ. Each has
its own estimate of β, and a residual mean square that estimates σ² + λσ₁².
"""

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
from mme.variance.projections import Sequence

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


def sde(layout: Layout) -> Estimate:
    sequence = Sequence(layout, [[0]])
    x, y, u, within_df = (
        layout.fixed_matrix(),
        sequence.y,
        layout.terms[0].incidence.tocsr(),
        residual_freedom(sequence, "sde"),
    )
    sizes, lengths = np.bincount(u.indices, minlength=u.shape[1]), np.sqrt((x**2).sum(axis=0))
    between = sp.diags_array(np.maximum(sizes, 1) ** -0.5) @ u.T  # an orthonormal basis of the group means
    x_means, y_means, reported = sp.csr_array(between @ x), between @ y, x.shape[1] <= MAX_REPORTED
    strata, betas = [(0, len(y) - np.count_nonzero(sizes), within_df, sequence.squares(0))], []
    if reported:
        gram = x.T @ x - x_means.T @ x_means
        betas.append(
            _fixed_effects(layout, gram, _regression(gram, x.T @ y - x_means.T @ y_means, lengths)[0], lengths)
        )
    for size in np.unique(sizes[sizes > 0]).tolist():
        own, response = x_means[sizes == size], y_means[sizes == size]
        if not reported and len(response) < len(np.unique(own.indices)) and _rows_independent(own, lengths):
            strata.append((size, len(response), 0, 0.0))
            continue
        beta, rank = _regression(gram := own.T @ own, own.T @ response, lengths)
        strata.append(
            (
                size,
                len(response),
                len(response) - rank,
                float(np.square(response - own @ beta).sum()) * (len(response) > rank),
            )
        )
        betas += [_fixed_effects(layout, gram, beta, lengths)] if reported else []
    table = pl.DataFrame(strata, ["group_size", "dimension", "df", "squares"], orient="row")
    size, freedom, squares = table.select("group_size", "df", "squares")[1:].to_numpy().T
    if not freedom.any():
        raise ModelError(
            "The fixed effects leave sde no degrees of freedom between groups of one size. Use --method anova or reml."
        )
    if (pooled := np.count_nonzero(freedom)) > 1:
        note(f"The groups differ in size, so sde pools {pooled} strata, weighted by their degrees of freedom.")

    within_weights = np.array([-freedom.sum() / (freedom @ size), 1])
    theta = within_weights * strata[0][3] / within_df + [squares.sum() / (freedom @ size), 0]
    usable, negative = admissible(layout.design.parameters, theta)
    covariance = 2 * usable[1] ** 2 / within_df * np.outer(within_weights, within_weights)
    covariance[0, 0] += 2 * freedom @ (usable[1] + size * usable[0]) ** 2 / (freedom @ size) ** 2
    # The projector on X commutes with every stratum's just when the strata lose no more rank than X has.
    commute = bool(freedom.sum() + within_df == layout.degrees_of_freedom)
    details = {"equals_anova": commute, "uniformly_minimum_variance": commute and pooled == 1}
    tables = {"strata": table.with_columns(mean_square=pl.col("squares") / pl.col("df")).fill_nan(None)}
    if betas:
        each = zip(table["group_size"], betas, strict=True)
        columns = (
            layout.design.fixed_names.with_columns(group_size=pl.lit(size, pl.Int64), estimate=beta)
            for size, beta in each
        )
        tables["strata-fixed"] = pl.concat(columns).fill_nan(None)
    return Estimate("sde", theta, covariance, negative, "exact", details=details, tables=tables)


def _regression(gram: Sparse, sums: Vector, lengths: Vector) -> tuple[Vector, int]:
    kept, beta = independent_columns(gram, lengths), np.zeros(len(sums))
    beta[kept] = Cholesky.of(sp.csr_array(gram)[kept][:, kept]).solve(sums[kept])
    return beta, len(kept)


def _rows_independent(x: Sparse, lengths: Vector) -> bool:
    scaled = x @ sp.diags_array(1 / lengths)
    gram = scaled @ scaled.T
    return len(independent_columns(gram, np.sqrt(gram.diagonal()))) == x.shape[0]


def _fixed_effects(layout: Layout, gram: Sparse, solution: Vector, lengths: Vector) -> Vector:
    """Return a stratum's β in the terms of fixed.csv under the zeroed g-inverse, NaN where the stratum cannot tell."""
    basis = layout.basis
    beta = basis.back @ solution + basis.means(layout.design) @ basis.constants
    return np.where(estimable(basis.back, gram_null_space(gram, lengths)), beta, np.nan)
