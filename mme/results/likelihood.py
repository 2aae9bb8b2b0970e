"""The likelihood-ratio comparison of two fits."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.model.design import Design
from mme.results.fit import Fit
from mme.variance.projections import Projection

_MAXIMISED = ("reml", "iminque", "ml")


@dataclass(frozen=True)
class LikelihoodRatio:
    statistic: float  # twice the gain in log-likelihood
    df: int
    p: float  # from χ² with df degrees of freedom, as lme4's anova gives it
    p_boundary: float | None  # where one variance is added, whose null value 0 is on the boundary (Stram and Lee 1994)


def likelihood_ratio(first: Fit, second: Fit) -> LikelihoodRatio:
    """Compare two nested fits of the same records, in either order."""
    for fit in (first, second):
        method = fit.info["method"]
        if method not in _MAXIMISED or fit.loglik is None or not fit.converged:
            cause = f"is by {method}" if method not in _MAXIMISED else "has no log-likelihood or did not converge"
            raise ModelError(
                f"One fit {cause}. A likelihood ratio needs converged REML or ML fits on the direct solver."
            )
    if (first.info["method"] == "ml") != (second.info["method"] == "ml"):
        raise ModelError("One fit is by ML and one by REML, and those likelihoods cannot be compared. Use one method.")
    small, large = sorted((first, second), key=_parameter_count)
    a, b = small._model.design, large._model.design
    if a.traits != b.traits or not np.array_equal(np.sort(a.y), np.sort(b.y)):
        raise ModelError("The fits are not of the same records. Drop the records that either model lacks a value for.")
    if not np.isclose(a.residual.log_weights, b.residual.log_weights):
        raise ModelError("The fits have different weights, so neither is a special case of the other. Use the same.")
    if small.info["method"] != "ml" and not _same_columns(a, b):
        raise ModelError(
            "The fits have different fixed effects, so their REML likelihoods are of different data and cannot be "
            "compared. Test fixed effects with wald(), or fit both by ml."
        )
    assert small.loglik is not None and large.loglik is not None
    freedom, statistic = _parameter_count(large) - _parameter_count(small), 2 * (large.loglik - small.loglik)
    if not freedom or statistic < -0.01 or not (_effects(a) <= _effects(b) and _spans(large, a)):
        raise ModelError("Neither model is a special case of the other, so the ratio has no χ² distribution.")
    statistic = max(statistic, 0.0)
    p, fewer = scipy.special.chdtrc([freedom, max(freedom - 1, 1)], statistic)
    added = sum(map(len, (t.covariance for t in b.terms))) - sum(map(len, (t.covariance for t in a.terms)))
    mixture = (p + (fewer if freedom > 1 else statistic == 0)) / 2
    return LikelihoodRatio(statistic, freedom, float(p), float(mixture) if added == 1 else None)


def _parameter_count(fit: Fit) -> int:
    return len(fit.variances) - len(fit.info["restrictions"]["c"]) + fit.info["rank_x"]


def _effects(design: Design) -> set[tuple[object, ...]]:
    """Return the random effects and residual classes by name. Those of matrices have no names that tell."""
    classes = {(own.term,) for own in design.residual.covariances if own.term != "residual"}
    return classes | {
        (term.genetic or term.name, term.key(role), trait, "Intercept" if effect in term.columns else effect)
        for term in design.terms
        for role, (trait, effect) in zip(term.slot_columns, term.covariance.slots, strict=True)
        if term.columns
    }


def _spans(large: Fit, small: Design) -> bool:
    """Tell whether one X contains another: by the terms' names, or if the rows are in one order by least squares."""
    layout = large._model.layout
    terms = [set(own.fixed_names.select("term", "trait").unique().rows()) for own in (small, layout.design)]
    if terms[0] <= terms[1] and small.fixed[0].coders:
        return True
    x = Layout(small).basis.x
    probe = x @ (np.random.default_rng(0).standard_normal(x.shape[1]) / np.sqrt((x**2).sum(axis=0)))
    same_order = np.array_equal(small.y, layout.design.y)
    return same_order and np.linalg.norm(Projection(layout.basis.x).residuals(probe[:, None])) <= 1e-6 * np.linalg.norm(
        probe
    )


def _same_columns(a: Design, b: Design) -> bool:
    """Compare X by its columns' names and their products with y, which the order of the rows does not change."""
    sums = [d.fixed_names.with_columns(sum=d.fixed_sums(d.y)).sort(pl.exclude("sum")) for d in (a, b)]
    return sums[0].drop("sum").equals(sums[1].drop("sum")) and np.allclose(
        sums[0]["sum"], sums[1]["sum"], 1e-9, 1e-9 * abs(a.y).max()
    )
