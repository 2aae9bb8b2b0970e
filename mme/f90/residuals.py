"""A residual variance of exp(x'b)/weight. At given b it is a matter of weights; b is estimated by average
information."""

from dataclasses import replace

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.errors import ModelError
from mme.model.sources.numbered import NumberedSource
from mme.options import Options
from mme.runtime.journal import Journal, note, progress
from mme.variance.bounds import lifted
from mme.variance.estimate import Estimate
from mme.variance.forms import directions
from mme.variance.methods import Task
from mme.variance.restrictions import restricted_inverse

_SETTLED = 1e-9  # of the log-likelihood


def weighted(source: NumberedSource, x: Matrix, b: Vector) -> tuple[NumberedSource, float]:
    """Return the model at these coefficients, and its residual variance: the mean of the records'."""
    variances, records = np.exp(np.clip(x @ b, -300, 300)), source.records
    mean = float(variances[records["y1"].is_not_nan().to_numpy()].mean())
    weights = (records["weight"].to_numpy() if "weight" in records else 1) * mean / variances
    return replace(source, records=records.with_columns(weight=weights)), mean


def coefficient_table(b: Vector, covariance: Matrix | None = None) -> pl.DataFrame:
    se = np.full(len(b), np.nan) if covariance is None else np.sqrt(np.diag(covariance))
    return pl.DataFrame({"coefficient": np.arange(len(b)) + 1, "estimate": b, "se": se}, nan_to_null=True)


def estimated(
    source: NumberedSource, x: Matrix, b: Vector, theta: Vector, options: Options
) -> tuple[NumberedSource, Estimate]:
    """Alternate between REML of the other variances and one step of b."""
    if options.solver == "pcg" or options.traces == "stochastic" or options.probes:
        raise ModelError("OPTION hetres_pos is estimated with exact traces. Leave out --solver, --traces and --probes.")
    for iteration in range(1, options.max_iterations + 1):
        progress(f"Residual model, iteration {iteration}")
        model, mean = weighted(source, x, b)
        with Journal(silent=True).open() as journal:
            layout, theta = Layout(model.design()), np.append(theta[:-1], mean)
            equations = Solvers(layout).choose(SolverNeeds("direct", estimating=True))[0]
            held = (np.eye(len(theta))[-1:], [mean])
            estimate = Task.of(layout, replace(options, variances=theta, restrict=held)).estimate(equations)
        equations.set(lifted(equations.parameters, theta := estimate.theta))
        solver, precision, projected = equations.direct, equations.precision.tocsr(), equations.projected
        assert solver
        slopes = x[layout.design.record] / precision.data[:, None]  # ∂R/∂b
        gradient = (projected[:, 0] ** 2 - precision.data + solver.sandwich(precision @ solver.w, precision)) @ slopes
        information = equations.gram(np.hstack([directions(layout.design, projected)[:, 0, :-1], slopes * projected]))
        assert estimate.covariance is not None
        inverse = restricted_inverse(
            information, np.eye(len(information))[np.flatnonzero(np.diag(estimate.covariance)[:-1] == 0)]
        )
        step = inverse[-len(b) :, -len(b) :] @ gradient
        if (converged := bool(step @ gradient < _SETTLED)) or iteration == options.max_iterations:
            break
        b = b + step / max(np.abs(x @ step).max(), 1)
    for message in journal.notes + ["The residual model did not converge."] * (not converged):
        note(message)
    jacobian = np.eye(len(theta), len(information))
    jacobian[-1, -len(b) :] = np.exp(x[layout.design.record] @ b) @ x[layout.design.record] / len(slopes)
    return model, replace(
        estimate,
        covariance=2 * jacobian @ inverse @ jacobian.T,
        converged=converged and estimate.converged,
        iterations=iteration,
        details={},
        tables={"residual-model": coefficient_table(b, 2 * inverse[-len(b) :, -len(b) :])},
    )
