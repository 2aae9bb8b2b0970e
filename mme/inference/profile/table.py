"""The table of likelihood intervals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.equations.system import Equations
from mme.errors import InputError, counted, listing
from mme.inference.contrasts import quantile
from mme.inference.derived import Function, quantities_at
from mme.inference.effects import of_small_terms, reported_functions
from mme.inference.profile.likelihood import Likelihood, OfVariances
from mme.inference.profile.search import Fall, distance_to
from mme.inference.ratios import Quantity
from mme.linalg.ginverse import Constraints
from mme.model.design import Design
from mme.runtime.journal import note, progress, stage
from mme.variance.estimate import Estimate
from mme.variance.estimators import ESTIMATORS
from mme.variance.restrictions import Restrictions, free_directions

_MOST_FIXED = 100  # effects
_SCHEMA = {"kind": pl.String, "name": pl.String, "trait": pl.String}
_SCHEMA |= dict.fromkeys(("estimate", "lower", "upper"), pl.Float64) | {"term": pl.String}  # type: ignore[arg-type]
_ANY = (-np.inf, np.inf)


@dataclass(frozen=True)
class _Target:
    """A quantity to be given an interval."""

    kind: str
    name: str
    trait: str | None
    term: str | None
    estimate: float
    se: float  # or any size for a first step
    ends: tuple[float, float]  # of its range
    profile: Callable[[float], Fall] | None  # None if the restrictions leave it no freedom


def check_profile(method: str) -> None:
    """Refuse variances that do not maximise a likelihood."""
    if method not in ESTIMATORS or not ESTIMATORS[method].is_iterative:
        cause = "were given" if method not in ESTIMATORS else f"are by {method}"
        raise InputError(f"Likelihood intervals need variances estimated by reml or ml, and these {cause}. Fit by one.")


def profile_intervals(
    equations: Equations,
    estimate: Estimate,
    restrictions: Restrictions,
    functions: Sequence[Function],
    fixed: pl.DataFrame,
    constraints: Constraints,
    level: float = 0.95,
) -> pl.DataFrame:
    """Return the intervals of the variance components and their ratios; under ML, first those of the `fixed` table."""
    root = float(quantile(np.inf, level))
    if not estimate.converged:
        note("The fit did not converge, so it has no likelihood intervals.")
        return pl.DataFrame(schema=_SCHEMA)
    theta = equations.theta
    with stage("profile"):
        likelihood = Likelihood(equations, estimate, restrictions)
        rows = []
        if likelihood.is_full:
            rows += [_row(target, root) for target in _fixed_effects(likelihood, equations.design, fixed, constraints)]
        rows += [_row(target, root) for target in _of_variances(likelihood, equations.design, estimate, functions)]
        equations.set(theta)
    return pl.DataFrame(rows, _SCHEMA, orient="row").fill_nan(None)


def _row(target: _Target, root: float) -> tuple[object, ...]:
    progress(f"Likelihood interval of {target.name}")
    limits = [_limit(target, side, root) for side in (-1, 1)]
    if target.profile and np.isnan(limits).any():
        note(f"The likelihood could not be followed to a limit of {target.name}, which is left empty.")
    return target.kind, target.name, target.trait, target.estimate, *limits, target.term


def _limit(target: _Target, side: int, root: float) -> float:
    profile = target.profile
    if profile is None:
        return np.nan
    end = target.ends[side > 0]
    edge = side * (end - target.estimate)
    distance = distance_to(root, lambda distance: profile(target.estimate + side * distance), root * target.se, edge)
    return end if distance == edge else target.estimate + side * distance


def _fixed_effects(
    likelihood: Likelihood, design: Design, table: pl.DataFrame, constraints: Constraints
) -> Iterator[_Target]:
    is_chosen = of_small_terms(table, _MOST_FIXED)
    if not is_chosen.all():
        terms = listing(table.filter(~is_chosen)["term"].unique(maintain_order=True))
        note(f"The {counted(int((~is_chosen).sum()), 'fixed effect')} of {terms} are too many to profile.")
    for place in np.flatnonzero(is_chosen & (table["se"].fill_null(0).to_numpy() > 0)):
        effect = table.row(int(place), named=True)
        trait = design.traits.index(effect["trait"])
        function = reported_functions(constraints, np.array([place])).toarray()[0]
        of_trait = function[design.fixed_slices[trait]]
        spans_traits = np.count_nonzero(of_trait) < np.count_nonzero(function)  # as a user's constraint can make it
        profile = None if spans_traits else likelihood.of_fixed(trait, of_trait)
        name = effect["term"] if effect["level"] is None else f"{effect['term']}[{effect['level']}]"
        yield _Target("fixed", name, effect["trait"], effect["term"], effect["estimate"], effect["se"], _ANY, profile)


def _of_variances(
    likelihood: Likelihood, design: Design, estimate: Estimate, functions: Sequence[Function]
) -> Iterator[_Target]:
    parameters, theta = design.parameters, estimate.theta
    sizes = parameters.sizes(parameters.phenotypic_scales(theta))
    free = free_directions(likelihood.restrictions.matrix, sizes)
    assert estimate.covariance is not None
    covariance = np.nan_to_num(estimate.covariance)

    def target(kind: str, function: OfVariances, ends: tuple[float, float]) -> _Target:
        quantity = function(theta)
        assert quantity
        size = float(np.linalg.norm(quantity.gradient * sizes))
        is_free = np.linalg.norm(quantity.gradient @ free) > 1e-8 * size
        se = abs(float(quantity.gradient @ covariance @ quantity.gradient)) ** 0.5
        step = se if se > 1e-6 * size else 0.05 * size  # on a boundary there is no standard error
        profile = likelihood.of_variances(function) if is_free else None
        return _Target(kind, quantity.name, quantity.trait, quantity.term, quantity.value, step, ends, profile)

    for place, row in enumerate(parameters.table().iter_rows(named=True)):
        if parameters.is_loading[place]:  # a loading has no value but by a convention on the rotation
            continue
        trait = row["trait1"] if row["trait1"] == row["trait2"] else None
        component = partial(_component, parameters.names[place], row["term"], trait, place)
        ends = _ANY
        if parameters.is_variance[place]:
            ends = (0, np.inf)
        elif parameters.is_correlation[place]:
            ends = (-1, 1)
        yield target("variance", component, ends)

    quantities = quantities_at(design, theta, functions)
    has_named_ratios = any(quantity.term and not _is_share(quantity) for quantity in quantities)
    for quantity in quantities:
        if (has_named_ratios and _is_share(quantity)) or not np.isfinite(quantity.value):
            continue
        yield target("ratio", partial(_same_quantity, design, functions, quantity), _ends(quantity, design))


def _component(name: str, term: str, trait: str | None, place: int, theta: Vector) -> Quantity:
    return Quantity(name, term, trait, theta[place], np.eye(len(theta))[place])


def _same_quantity(design: Design, functions: Sequence[Function], wanted: Quantity, theta: Vector) -> Quantity | None:
    for quantity in quantities_at(design, theta, functions):
        if (quantity.name, quantity.term, quantity.trait) == (wanted.name, wanted.term, wanted.trait):
            return quantity if np.isfinite(quantity.value) else None
    return None


def _is_share(quantity: Quantity) -> bool:
    return quantity.term is not None and quantity.name.startswith("proportion")


def _ends(quantity: Quantity, design: Design) -> tuple[float, float]:
    """Return a ratio's range as far as it is known. The search finds any other end, as where a fit is impossible."""
    if quantity.term is None:  # a user's function
        return _ANY
    if quantity.name == "correlation":
        return -1, 1
    # A multiple of a sire variance can pass 1, and so can a share beside a negative covariance.
    has_covariances = any(term.width > len(set(term.covariance.traits)) for term in design.terms)
    return 0, np.inf if has_covariances or "× sire" in quantity.name else 1
