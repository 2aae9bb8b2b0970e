"""Henderson's method 3, and the estimate from within the levels of all random terms."""

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.variance.estimate import Estimate, admissible
from mme.variance.projections import Sequence


def residual_freedom(sequence: Sequence, method: str) -> int:
    if not (freedom := sequence.freedom(-1)):
        raise ModelError(
            f"{method} needs residual degrees of freedom with the random terms taken as fixed, and there are none. "
            "Use --method reml, iminque or minque1."
        )
    return freedom


def anova(layout: Layout) -> Estimate:
    """Add the random terms after X in the formula's order, and equate each reduction in squares to its expectation."""
    parameters, count = layout.design.parameters, len(layout.terms) + 1
    sequence = Sequence(layout, (list(range(k)) for k in range(count)))
    residual_freedom(sequence, "anova")
    # Reduction k is y'(M_k - M_{k+1})y, and the last is y'M_k y itself.
    differences = np.eye(count) - np.eye(count, k=1)
    reductions = differences @ [sequence.squares(k) for k in range(count)]
    expectations = differences @ [sequence.traces(k) for k in range(count)]
    for name in np.array(parameters.names)[expectations[:, -1] == 0][:1]:
        raise ModelError(
            f"{name} adds nothing to the fixed effects and the terms before it, so anova has no reduction for it. "
            "Write coarser terms before those nested in them, or use --method reml or minque1."
        )
    weights = np.linalg.inv(expectations) @ differences
    theta = np.linalg.solve(expectations, reductions)
    usable, negative = admissible(parameters, theta)
    squares = np.empty((count, count))
    for a, b in zip(*np.triu_indices(count), strict=True):
        squares[a, b] = squares[b, a] = 2 * usable @ sequence.products(a, b) @ usable
    table = pl.DataFrame(
        {"source": parameters.names, "df": expectations[:, -1].round().astype(int), "reduction": reductions}
    )
    table = table.with_columns(
        pl.Series(f"E[{name}]", own) for name, own in zip(parameters.names, expectations.T, strict=True)
    )
    return Estimate("anova", theta, weights @ squares @ weights.T, negative, "exact", tables={"anova": table})


def within(layout: Layout, ratios: Vector) -> Estimate:
    """Estimate the residual variance from within the levels of all terms; the other components are known multiples."""
    sequence = Sequence(layout, [list(range(len(layout.terms)))])
    freedom = residual_freedom(sequence, "within")
    theta = ratios / ratios[-1] * sequence.squares(0) / freedom
    return Estimate("within", theta, 2 * np.outer(theta, theta) / freedom, details={"residual_df": freedom})
