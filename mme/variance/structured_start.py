"""Start values for covariance structures, from least-squares residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.model.covariance_patterns import Autoregression
from mme.model.design import Design, RandomTerm
from mme.mpi import collectives
from mme.relationship.autoregressive import Grid


class _Rule(NamedTuple):
    """How a starting correlation follows from that of neighbours' residuals."""

    least: float  # in size
    largest: float
    excess: float  # the multiple of the residuals' correlation that it is


_OF_RESIDUALS = _Rule(0.05, 0.8, 1.0)
# A term's correlation is diluted by the other variances, and at 0 the term would be a second residual.
_OF_TERMS = _Rule(0.3, 0.8, 1.5)


def structured_start(design: Design, matrices: Sequence[Matrix], residuals: Vector) -> Vector:
    """Return θ from matrices that are alike in all environments, and residuals that have a variance of 1."""
    parameters, terms = design.parameters, design.terms
    spreads = [_spread_by_slot(term, residuals) for term in terms] + _spread_by_class(design, residuals)
    scaled = [matrix * np.outer(spread, spread) for matrix, spread in zip(matrices, spreads, strict=True)]
    theta = parameters.vector(scaled)
    for term, part in zip(terms, parameters.slices, strict=False):
        field, model = term.structure.autoregressive, term.covariance.model
        if field:
            values = _level_means(term, residuals).sum(axis=1)
            theta[part][parameters.is_grid_correlation[part]] = _on_grid(field.grid, values, _OF_TERMS)
        elif isinstance(model, Autoregression) and term.covariance.environments:
            means = _level_means(term, residuals)
            levels, slots = np.nonzero(means)
            earlier = np.flatnonzero(levels[1:] == levels[:-1])
            values, lags = means[levels, slots], model.lags[slots[earlier], slots[earlier + 1]]
            theta[part][1] = _correlation(values[earlier], values[earlier + 1], lags, _OF_TERMS)
    if design.residual.field:
        grid = design.residual.field.grid
        cells = design.residual.observations.spread(design.residual.cells)
        values = np.bincount(cells, residuals, grid.cells).astype(float)
        theta[parameters.is_grid_correlation & parameters.is_residual] = _on_grid(grid, values, _OF_RESIDUALS)
    return theta


def _spread(squares: Vector, counts: Vector) -> Vector:
    """Return standard deviations, shrunk towards 1 as if by a fraction of a record.

    One that several records give is at most doubled, since its environment may have far smaller units than the rest.
    """
    shrunk = (squares + 0.1) / (counts + 0.1)
    is_known = (counts >= 5) & (squares > 1e-12)
    return np.sqrt(np.where(is_known, np.minimum(shrunk, 4 * squares / counts.clip(1)), shrunk))


def _spread_by_slot(term: RandomTerm, residuals: Vector) -> Vector:
    """Return the standard deviation of the residuals of each environment, or of a field's own records."""
    has_indicators = all(entry.covariate is None for entry in term.incidence.entries)
    if not ((term.covariance.environments or term.structure.autoregressive) and has_indicators):
        return np.ones(term.width)
    sums = np.abs(term.z.T @ np.column_stack([residuals**2, np.ones(len(residuals))]))
    squares, counts = sums.reshape(-1, term.width, 2).sum(axis=0).T
    return _spread(squares, counts)


def _spread_by_class(design: Design, residuals: Vector) -> list[Vector]:
    traits, shapes = len(design.traits), design.residual.covariances
    cells = design.residual.classes * traits + design.trait
    squares = collectives.total(np.bincount(cells, residuals**2, len(shapes) * traits).astype(float))
    counts = collectives.total(np.bincount(cells, minlength=len(squares)).astype(float))
    by_class = _spread(squares, counts).reshape(-1, traits)
    return [spread[shape.traits] for spread, shape in zip(by_class, shapes, strict=True)]


def _level_means(term: RandomTerm, residuals: Vector) -> Matrix:
    """Return (levels, slots), with 0 where there is no record."""
    squares = (term.z**2).T @ np.ones(len(residuals))
    return (term.z.T @ residuals / np.where(squares > 0, squares, 1)).reshape(-1, term.width)


def _on_grid(grid: Grid, values: Vector, rule: _Rule) -> Vector:
    """Return a correlation for each section and axis that has one. A cell without records has the value 0."""
    correlations = []
    starts = np.searchsorted(grid.section, np.arange(grid.sections + 1))
    for section, axis in np.argwhere(grid.has_correlation):
        cells = np.arange(starts[section], starts[section + 1])
        previous = grid.previous[axis, cells]
        are_pairs = (previous >= 0) & (values[cells] != 0) & (values[previous] != 0)
        later, earlier = cells[are_pairs], previous[are_pairs]
        of_axis = rule
        if rule is _OF_RESIDUALS:
            by_variogram = _by_variogram(values, later, earlier, grid.previous[axis, earlier])
            of_axis = rule._replace(largest=np.clip(by_variogram, rule.least, rule.largest))
        correlations.append(_correlation(values[earlier], values[later], grid.lags[axis, later], of_axis))
    return np.array(correlations)


def _by_variogram(values: Vector, later: Codes, earlier: Codes, earliest: Codes) -> float:
    """Return |ρ| from squared differences at two steps and at one, whose ratio 1 + ρ has no part of a unit's effect."""
    are_triples = (earliest >= 0) & (values[earliest] != 0)
    at_one, at_two = (np.square(values[later] - values[other])[are_triples].sum() for other in (earlier, earliest))
    return abs(at_two / at_one - 1) if at_one > 0 else 1.0


def _correlation(earlier: Vector, later: Vector, lags: Codes, rule: _Rule) -> float:
    """Return a ρ at which neighbours at the usual lag are about as alike as these."""
    if not len(lags):
        return rule.least
    correlation = rule.excess * (earlier @ later) / np.sqrt((earlier @ earlier) * (later @ later))
    size = np.clip(abs(correlation), rule.least, rule.largest) ** (1 / np.median(lags))
    return float(-size if correlation < -2 / np.sqrt(len(lags)) else size)
