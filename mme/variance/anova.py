"""Henderson's method 3, and the estimate from within the levels of all random terms."""

from itertools import combinations_with_replacement

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.variance.estimate import Estimate, admissible
from mme.variance.projections import NestedModels


def residual_freedom(models: NestedModels, method: str) -> int:
    """Return the residual degrees of freedom of the largest model, and refuse if it has none."""
    freedom = models.freedom(-1)
    if not freedom:
        raise ModelError(
            f"{method} needs residual degrees of freedom with the random terms taken as fixed, and there are none. "
            "Use --method reml, iminque or minque1."
        )
    return freedom


def anova(layout: Layout) -> Estimate:
    """Add the random terms after X in the formula's order, and equate each reduction in squares to its expectation."""
    parameters = layout.design.parameters
    count = len(layout.terms) + 1
    models = NestedModels(layout, [list(range(k)) for k in range(count)])
    residual_freedom(models, "anova")
    # Reduction k is y'(M_k - M_{k+1})y, and the last is y'M_k y itself.
    differences = np.eye(count) - np.eye(count, k=1)
    reductions = differences @ [models.squares(k) for k in range(count)]
    expectations = differences @ [models.traces(k) for k in range(count)]
    freedoms = expectations[:, -1]
    for name, freedom in zip(parameters.names, freedoms, strict=True):
        if freedom == 0:
            raise ModelError(
                f"{name} adds nothing to the fixed effects and the terms before it, so anova has no reduction for it. "
                "Write coarser terms before those nested in them, or use --method reml or minque1."
            )
    theta = np.linalg.solve(expectations, reductions).astype(float)

    usable, negative = admissible(parameters, theta)
    squares_covariance = np.empty((count, count))  # of the y'M_k y, under normality
    for a, b in combinations_with_replacement(range(count), 2):
        squares_covariance[a, b] = squares_covariance[b, a] = 2 * usable @ models.products(a, b) @ usable
    weights = np.linalg.inv(expectations) @ differences  # of the y'M_k y in θ
    covariance = weights @ squares_covariance @ weights.T

    table = pl.DataFrame({"source": parameters.names, "df": freedoms.round().astype(int), "reduction": reductions})
    table = table.with_columns(
        pl.Series(f"E[{name}]", column) for name, column in zip(parameters.names, expectations.T, strict=True)
    )
    return Estimate("anova", theta, covariance, negative, "exact", tables={"anova": table})


def within(layout: Layout, ratios: Vector) -> Estimate:
    """Estimate the residual variance from within the levels of all terms; the other components are known multiples."""
    models = NestedModels(layout, [list(range(len(layout.terms)))])
    freedom = residual_freedom(models, "within")
    theta = ratios / ratios[-1] * models.squares(0) / freedom
    return Estimate("within", theta, 2 * np.outer(theta, theta) / freedom, details={"residual_df": freedom})
