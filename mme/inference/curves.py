"""Points and totals along a random regression: their breeding values, variances and heritabilities."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector
from mme.errors import InputError, ModelError
from mme.inference.combinations import Combination
from mme.inference.derived import standard_error
from mme.inference.elements import Elements
from mme.inference.ratios import variance_of
from mme.inference.roles import Grouping, Roles
from mme.io.tables import Table
from mme.model.design import Design, RandomTerm
from mme.model.formula.linear import compact_name
from mme.options import texts
from mme.variance.estimate import Estimate

MAX_POINTS = 10_000
MAX_ROWS = 100_000_000
_SCHEMA = {
    "at": pl.String,
    "trait": pl.String,
    "term": pl.String,
    "variance": pl.Float64,
    "variance_se": pl.Float64,
    "phenotypic": pl.Float64,
    "heritability": pl.Float64,
    "heritability_se": pl.Float64,
}


@dataclass(frozen=True)
class Points:
    """Values of the covariates of the random regressions, taken one by one or summed."""

    name: str
    table: pl.DataFrame  # a row for each point
    total: bool

    @classmethod
    def read(cls, at: Any, total: bool) -> "list[Points]":
        """Read `dim=5,105,305`, `dim=5:305` or `dim=5:305:50`, a list of such, or a dict of columns."""
        if not isinstance(at, Mapping):
            return [cls(compact_name(text), _points_from_text(text), total) for text in texts(at)]
        try:
            columns = np.broadcast_arrays(*(np.atleast_1d(values) for values in at.values()))
        except ValueError:
            raise InputError(
                "The columns of the points differ in length. Give one value or equally many for each."
            ) from None
        table = pl.DataFrame(dict(zip(map(str, at), columns, strict=True)))
        if table.is_empty() or any(map(_has_gaps, table)):
            raise InputError("The points are empty, or one is missing or infinite. Give them as in {'dim': [5, 305]}.")
        name = ", ".join(f"{column.name}={column[0]}:{column[-1]}" for column in table)
        return [cls(name, table, total)]

    @property
    def names(self) -> list[str]:
        """The name of each point, or that of their total."""
        if self.total:
            return [f"total {self.name}"]
        return [_point_name(point) for point in self.table.to_dicts()]

    @property
    def spans(self) -> list[slice]:
        """The rows of the table that each of `names` stands for."""
        if self.total:
            return [slice(None)]
        return [slice(row, row + 1) for row in range(len(self.table))]

    def covariates(self, term: RandomTerm, trait: int) -> Matrix:
        """Return (points, slots): a term's covariates for one trait."""
        assert term.covariates
        return term.covariates(Table(self.table, "the curve")) * (term.covariance.traits == trait)


def _has_gaps(column: pl.Series) -> bool:
    return column.has_nulls() or (column.dtype.is_float() and not column.is_finite().all())


def _point_name(point: dict[str, Any]) -> str:
    parts = [f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in point.items()]
    return ", ".join(parts)


def _points_from_text(text: str) -> pl.DataFrame:
    name, _, listed = text.partition("=")
    name = name.strip()
    values = _values_from_text(listed.strip())
    if not name or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"'{text}' gives no points, or over {MAX_POINTS:,}. Write dim=5,105,305 or dim=5:305 or dim=5:305:50."
        )
    return pl.DataFrame({name.strip("`"): values})


def _values_from_text(text: str) -> Vector:
    """Read `5,105,305`, `5:305` or `5:305:50`. Anything else, or too long a range, gives no values."""
    nothing = np.empty(0)
    try:
        numbers = np.array([float(part) for part in re.split("[,:]", text)])
    except ValueError:
        return nothing
    if ":" not in text:
        return numbers
    low, high = numbers[:2]
    step = numbers[2] if len(numbers) > 2 else 1.0
    if "," in text or len(numbers) > 3 or not step > 0:
        return nothing
    count = np.floor((high - low) / step + 1e-9) + 1
    return low + step * np.arange(count) if 0 < count <= MAX_POINTS else nothing


@dataclass(frozen=True)
class _Curve:
    """One trait's curve."""

    trait: int
    roles: Roles
    effects: Grouping  # the direct genetic ones, or else the finest slopes


def _curves(design: Design) -> Iterator[_Curve]:
    """Yield the curve of each trait that has one."""
    if all(term.has_intercepts_only for term in design.terms):
        raise ModelError("The model has no random regression, and so no curve. Add one: (legendre(dim, 2)|ped(id)).")
    if not all(term.covariates for term in design.terms):
        raise InputError("A model made from matrices has no curve. Use index() with your own weights.")
    roles_by_trait = [Roles.of(design, trait) for trait in range(len(design.traits))]
    is_genetic = any(roles.genetic for roles in roles_by_trait)
    for trait, roles in enumerate(roles_by_trait):
        if is_genetic:
            candidates = roles.having("individual", "sire")
        else:
            candidates = [grouping for grouping in roles.groupings if not grouping.term.has_intercepts_only]
        if candidates:
            yield _Curve(trait, roles, max(candidates, key=lambda grouping: (grouping.slots.sum(), grouping.levels)))


def along_curve(design: Design, point_sets: Sequence[Points]) -> list[Combination]:
    """Return the combination of a level's coefficients that is its breeding value at each point, or in total."""
    combinations = []
    for points in point_sets:
        for curve in _curves(design):
            weights = points.covariates(curve.effects.term, curve.trait) * curve.effects.slots
            if points.total:
                weights = weights.sum(axis=0, keepdims=True)
            for name, row in zip(points.names, weights, strict=True):
                combinations.append(Combination(name, design.traits[curve.trait], curve.effects.index, row))
    if sum(len(design.terms[combination.term].levels) for combination in combinations) > MAX_ROWS:
        raise InputError(f"The curve would make over {MAX_ROWS:,} rows of breeding values. Give fewer points.")
    return combinations


def curve_table(
    design: Design, estimate: Estimate, point_sets: Sequence[Points], records: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the variance of the curve's term, the phenotypic variance and the heritability, with standard errors."""
    elements = Elements.of(design, estimate.theta)
    design, estimate = elements.design, elements.estimate(estimate)
    rows = []
    for points in point_sets:
        for curve in _curves(design):
            additive_factor = curve.roles.additive_factor(curve.effects)
            variances = _variances(design, curve, points, records)
            for name, (of_term, phenotypic) in zip(points.names, variances, strict=True):
                numbers = _heritability(estimate, of_term, phenotypic, additive_factor)
                rows.append((name, design.traits[curve.trait], curve.effects.term.name, *numbers))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _heritability(estimate: Estimate, of_term: Vector, phenotypic: Vector, additive_factor: float) -> tuple[Any, ...]:
    """Return the numbers of a row of the curve's table, from two variances as coefficients of θ."""
    theta = estimate.theta
    additive = additive_factor * of_term
    phenotypic_variance = phenotypic @ theta
    heritability = additive @ theta / phenotypic_variance
    gradient = (additive - heritability * phenotypic) / phenotypic_variance
    variance_se = standard_error(estimate, of_term)
    return of_term @ theta, variance_se, phenotypic_variance, heritability, standard_error(estimate, gradient)


def _variances(
    design: Design, curve: _Curve, points: Points, records: pl.DataFrame | None
) -> Iterator[tuple[Vector, Vector]]:
    """Yield, for each point or their total, the term's variance and the phenotypic variance, as coefficients of θ."""
    roles = curve.roles
    covariates = [points.covariates(term, curve.trait) for term in design.terms]
    residuals = _residual_variances(design, curve.trait, points, records)
    # An animal's effects act on all its points alike; another term, such as the test day, anew on each.
    lasting_terms = {grouping.index for grouping in roles.groupings if grouping.is_like(curve.effects)}
    lasting_terms |= {grouping.index for grouping, _ in roles.genetic}
    for span in points.spans:
        phenotypic = residuals[span].sum(axis=0)
        for index, term in enumerate(design.terms):
            z = covariates[index][span]
            if index in lasting_terms:
                z = z.sum(axis=0, keepdims=True)
            phenotypic = phenotypic + variance_of(design.parameters, index, z.T @ z * roles.same_record(term))
        weights = covariates[curve.effects.index][span].sum(axis=0) * curve.effects.slots
        yield variance_of(design.parameters, curve.effects.index, np.outer(weights, weights)), phenotypic


def _residual_variances(design: Design, trait: int, points: Points, records: pl.DataFrame | None) -> Matrix:
    """Return (points, parameters): each point's residual variance, which is that of the record nearest to it."""
    blocks = design.residual.covariances
    classes = np.zeros(len(points.table), int)
    if len(blocks) > 1:
        rows = design.rows_of(trait)
        covariate = points.table.to_series()
        recorded = Table(records, "the table of records").numbers(covariate.name)[design.record[rows]]
        nearest = [np.abs(recorded - point).argmin() for point in covariate]
        classes = design.residual.classes[rows][nearest]
    by_class = [
        variance_of(design.parameters, index, np.diag(block.traits == trait))
        for index, block in enumerate(blocks, len(design.terms))
    ]
    return np.array(by_class)[classes]
