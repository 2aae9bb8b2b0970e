"""Every estimator that applies to a model, side by side."""

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mme.equations.iterative.solver import UNCONVERGED
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.errors import MMEError
from mme.options import METHODS, Options
from mme.results.assembly import variance_table
from mme.results.summary import aligned, number
from mme.runtime.journal import Journal, note, progress
from mme.variance.estimate import Estimate
from mme.variance.given_variances import given_values
from mme.variance.methods import ITERATIVE, WITHOUT_VARIANCES, Task
from mme.variance.restrictions import Restrictions

_SCHEMA = {"method": pl.String, "parameter": pl.String, "estimate": pl.Float64, "se": pl.Float64, "mc_se": pl.Float64}
_SCHEMA |= {"boundary": pl.Boolean, "reason": pl.String}


def compare(layout: Layout, options: Options, equations: Equations) -> pl.DataFrame:
    """Return a row for each method and component, or one with the reason for a method that does not apply."""
    design, parts, failures = layout.design, [pl.DataFrame(schema=_SCHEMA)], []
    # A slip in an option is the user's to mend, not a reason against a method.
    given_values(design.parameters, *options.given), Restrictions.read(design.parameters, options.restrict)
    for method in METHODS:
        own = replace(options, method=method)
        if method in (*WITHOUT_VARIANCES, *ITERATIVE) or (method == "baique" and options.prior_moments is not None):
            own = replace(own, var=None, variances=None)
        if method != "baique":
            own = replace(own, prior_moments=None, prior_covariance=None)
        progress(f"Method {method}")
        try:
            with Journal(silent=True).open() as journal:
                estimate = Task.of(layout, own).estimate(equations)
        except MMEError as error:
            failures.append(error)
            parts.append(pl.DataFrame({"method": method, "reason": str(error).partition(" These methods do")[0]}))
            continue
        labels: dict[str, Any] = {"method": pl.lit(method), "parameter": pl.Series(design.parameters.names)}
        if UNCONVERGED in journal.notes:
            note(UNCONVERGED)
        reason = pl.lit(_doubt(estimate, journal.notes), pl.String)
        parts.append(variance_table(design, estimate).with_columns(**labels, reason=reason).select(*_SCHEMA))
    if len(failures) == len(METHODS):
        raise failures[0]
    return pl.concat(parts, how="diagonal")


def _doubt(estimate: Estimate, notes: list[str]) -> str | None:
    """Return why an estimate is not to be trusted, if it is not."""
    if UNCONVERGED in notes:
        return UNCONVERGED
    if not estimate.converged:
        return "It did not converge."
    return " ".join(notes) if notes and estimate.method == "within" else None


def describe(table: pl.DataFrame) -> str:
    fitted, rows = table.filter(pl.col("parameter").is_not_null()), []
    for (method,), own in fitted.group_by("method", maintain_order=True):
        cells = [
            number(estimate) + (f" ({number(se, 3)})" if se else "") + ("*" if boundary else " ")
            for estimate, se, boundary in own.select("estimate", "se", "boundary").rows()
        ]
        rows.append((method, *cells))
    lines = [
        aligned(("Estimate (s.e.)", *(f"{name} " for name in fitted["parameter"].unique(maintain_order=True))), rows)
    ]
    lines += ["  * negative, or on the boundary"] * bool(np.any(fitted["boundary"].to_numpy()))
    reasons = table.filter(pl.col("reason").is_not_null()).select("method", "reason").unique(maintain_order=True).rows()
    lines += ["", "Not given, or not to be trusted"] * bool(reasons)
    lines += [
        textwrap.fill(reason, 110, initial_indent=f"  {method:<9}", subsequent_indent=" " * 11)
        for method, reason in reasons
    ]
    return "\n".join(lines)
