"""The likelihood-ratio comparison of two fits."""

from dataclasses import dataclass

import numpy as np
import scipy  # scipy.special loads on first use

from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.linalg.ginverse import column_blocks
from mme.model.design import Design
from mme.results.fit import Fit
from mme.variance.forms import quadratic_forms
from mme.variance.projections import Projection
from mme.variance.restrictions import free_directions

_MAXIMISED = ("reml", "iminque", "ml")
_SPARE_PROBES = 16  # beyond one for each parameter
_SAME = 1e-6  # a relative difference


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
    if small.info["method"] != "ml" and not (_has_columns(a, b) and _has_columns(b, a)):
        raise ModelError(
            "The fits have different fixed effects, so their REML likelihoods are of different data and cannot be "
            "compared. Test fixed effects with wald(), or fit both by ml."
        )
    assert small.loglik is not None and large.loglik is not None
    freedom, statistic = _parameter_count(large) - _parameter_count(small), 2 * (large.loglik - small.loglik)
    if not freedom or statistic < -0.01 or not (_covariances_nested(small, large) and _spans(large, a)):
        raise ModelError("Neither model is a special case of the other, so the ratio has no χ² distribution.")
    statistic = max(statistic, 0.0)
    p, fewer = scipy.special.chdtrc([freedom, max(freedom - 1, 1)], statistic)
    added = sum(map(len, (t.covariance for t in b.terms))) - sum(map(len, (t.covariance for t in a.terms)))
    mixture = (p + (fewer if freedom > 1 else statistic == 0)) / 2
    one_added = added == 1 and _effects(a) <= _effects(b)
    return LikelihoodRatio(statistic, freedom, float(p), float(mixture) if one_added else None)


def _parameter_count(fit: Fit) -> int:
    return len(fit.variances) - len(fit.info["restrictions"]["c"]) + fit.info["rank_x"]


def _covariances_nested(small: Fit, large: Fit) -> bool:
    """Tell whether each V that the small model allows is one of the large model's, whatever the terms are called.

    The two are compared by quadratic forms in random vectors.
    """
    designs = small._model.design, large._model.design
    count = len(designs[1].parameters) + _SPARE_PROBES
    if _same_order(*designs):
        codes = [np.arange(len(designs[0].y))] * 2
    else:  # observations are then known by their values, and few values tell too little alone
        codes = [np.unique(d.y, return_inverse=True)[1] * len(d.traits) + d.trait for d in designs]
        if len(np.unique(codes[0])) < count and not _effects(designs[0]) <= _effects(designs[1]):
            return False
    rng, forms = np.random.default_rng(0), []
    for part in column_blocks(count, len(codes[0])):
        draws = rng.standard_normal((max(map(np.max, codes)) + 1, part.stop - part.start))
        forms.append([quadratic_forms(design, draws[rows]).T for design, rows in zip(designs, codes, strict=True)])
    small_forms, large_forms = (np.vstack(blocks) for blocks in zip(*forms, strict=True))
    small_point, small_directions = _allowed(small, small_forms)
    large_point, large_directions = _allowed(large, large_forms)
    wanted = np.column_stack([small_directions, (small_point - large_point) / np.linalg.norm(large_point)])
    outside = wanted - large_directions @ np.linalg.lstsq(large_directions, wanted)[0]
    return bool(np.linalg.norm(outside, axis=0).max() < _SAME)


def _allowed(fit: Fit, forms: Matrix) -> tuple[Vector, Matrix]:
    """Return the forms of a fit's V, and the directions, of length about 1, in which its restrictions let them vary."""
    theta = fit._model.estimate.theta
    restrictions = np.reshape(fit.info["restrictions"]["R"], (-1, len(theta)))
    lengths = np.linalg.norm(forms, axis=0)
    return forms @ theta, forms @ free_directions(restrictions, 1 / np.where(lengths > 0, lengths, 1))


def _same_order(a: Design, b: Design) -> bool:
    return np.array_equal(a.y, b.y)


def _effects(design: Design) -> set[tuple[object, ...]]:
    """Return the random effects and residual classes by name. Those of matrices have no names that tell."""
    classes = {(own.term,) for own in design.residual.covariances if own.term != "residual"}
    return classes | {
        (
            type(term.structure) if term.genetic else term.name,
            term.key(role),
            trait,
            "Intercept" if effect in term.columns else effect,
        )
        for term in design.terms
        for role, (trait, effect) in zip(term.slot_columns, term.covariance.slots, strict=True)
        if term.columns
    }


def _spans(large: Fit, small: Design) -> bool:
    """Tell whether one X contains another: by least squares if the rows are in one order, or else by its columns."""
    layout = large._model.layout
    if not _same_order(small, layout.design):
        return _has_columns(layout.design, small)
    x = Layout(small).fixed_matrix()
    probe = x @ (np.random.default_rng(0).standard_normal(x.shape[1]) / np.sqrt((x**2).sum(axis=0)))
    if not probe.any():
        return True
    outside = Projection(layout.fixed_matrix()).residuals(probe[:, None])
    return bool(np.linalg.norm(outside) <= _SAME * np.linalg.norm(probe))


def _has_columns(large: Design, small: Design) -> bool:
    """Look for X's columns by their names and their products with y, which the order of the rows does not change."""
    wanted, present = (design.fixed_names.with_columns(sum=design.fixed_sums(design.y)) for design in (small, large))
    pairs = wanted.join(present, small.fixed_names.columns, nulls_equal=True)
    return len(pairs) == len(wanted) and np.allclose(pairs["sum"], pairs["sum_right"], 1e-9, 1e-9 * abs(small.y).max())
