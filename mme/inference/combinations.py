"""Linear combinations of a level's effects: selection indices, and points and totals along a random regression."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector
from mme.errors import InputError, ModelError, listing
from mme.inference.derived import standard_error
from mme.inference.effects import reliabilities, term_index
from mme.inference.ratios import variance_of
from mme.inference.roles import Grouping, Roles
from mme.io.tables import Table
from mme.model.design import Design, RandomTerm
from mme.model.formula.linear import Names, compact_name, parse_linear
from mme.options import texts
from mme.relationship.genomic.single_step import diagonal_of
from mme.variance.estimate import Estimate

MAX_POINTS = 10_000
MAX_ROWS = 100_000_000


@dataclass(frozen=True)
class Combination:
    name: str
    trait: str | None
    term: int
    weights: Vector  # (slots,)


def read_indices(design: Design, given: Any, term: str | None = None) -> list[Combination]:
    """Read `2*milk + fat`, `profit = 2*milk + fat`, a list of such, or a dict or vector of weights."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return []
    index = term_index([own.name for own in design.terms], term, [own.genetic for own in design.terms])
    labels, found = design.terms[index].covariance.labels, []
    if isinstance(given, Mapping):
        given = " + ".join(f"{weight}*{label}" for label, weight in given.items())
    if not all(isinstance(text, str) for text in texts(given)):
        if np.shape(given) != (len(labels),):
            raise InputError(f"An index needs a weight for each of {listing(labels, 12)}.")
        return [Combination("index", None, index, np.array(given, float))]
    for text in texts(given):
        name, _, body = text.rpartition("=")
        linear = parse_linear(body, Names(labels), labels)
        if None in linear or not linear:
            raise InputError(f"The index '{text}' must be a weighted sum of {listing(labels, 12)}, with no constant.")
        found.append(
            Combination((name or body).strip(), None, index, np.array([linear.get(label, 0) for label in labels]))
        )
    return found


@dataclass(frozen=True)
class Points:
    """Values of the covariates of the random regressions, taken one by one or summed."""

    name: str
    table: pl.DataFrame
    total: bool

    @classmethod
    def read(cls, given: Any, total: bool) -> "list[Points]":
        """Read `dim=5,105,305`, `dim=5:305` or `dim=5:305:50`, a list of such, or a dict of columns."""
        if isinstance(given, Mapping):
            try:
                columns = np.broadcast_arrays(*(np.atleast_1d(values) for values in given.values()))
            except ValueError:
                raise InputError(
                    "The columns of the points differ in length. Give one value or equally many for each."
                ) from None
            table = pl.DataFrame(dict(zip(map(str, given), columns, strict=True)))
            return [cls(", ".join(f"{own.name}={own[0]}:{own[-1]}" for own in table), table, total)]
        return [cls(compact_name(text), _points(text), total) for text in texts(given)]

    @property
    def names(self) -> list[str]:
        if self.total:
            return [f"total {self.name}"]
        return [
            ", ".join(
                f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in row.items()
            )
            for row in self.table.to_dicts()
        ]

    def weights(self, term: RandomTerm, trait: int) -> Matrix:
        """Return (points, slots): a term's covariates for one trait."""
        assert term.covariates
        return term.covariates(Table(self.table, "the curve")) * (term.covariance.traits == trait)


def _points(text: str) -> pl.DataFrame:
    name, _, values = (part.strip() for part in text.partition("="))
    try:
        numbers = np.array([float(part) for part in re.split("[,:]", values)])
        if ":" in values:
            low, high, step = (*numbers, 1.0)[:3]
            count = (
                np.floor((high - low) / step + 1e-9) + 1 if step > 0 and len(numbers) < 4 and "," not in values else 0
            )
            numbers = low + step * np.arange(count if 0 < count <= MAX_POINTS else 0)
    except ValueError:
        numbers = np.empty(0)
    if not name or not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(
            f"'{text}' gives no points, or over {MAX_POINTS:,}. Write dim=5,105,305 or dim=5:305 or dim=5:305:50."
        )
    return pl.DataFrame({name.strip("`"): numbers})


def _curves(design: Design) -> Iterator[tuple[int, Roles, Grouping]]:
    """Yield each trait that has a curve, with its effects: the direct genetic ones, or else the finest slopes."""
    if all(term.has_intercepts_only for term in design.terms):
        raise ModelError("The model has no random regression, and so no curve. Add one: (legendre(dim, 2)|ped(id)).")
    if not all(term.covariates for term in design.terms):
        raise InputError("A model made from matrices has no curve. Use index() with your own weights.")
    all_roles = [Roles.of(design, trait) for trait in range(len(design.traits))]
    any_genetic = any(roles.genetic for roles in all_roles)
    for trait, roles in enumerate(all_roles):
        candidates = roles.having("individual", "sire")
        if not any_genetic:
            candidates = [grouping for grouping in roles.groupings if not grouping.term.has_intercepts_only]
        if candidates:
            yield trait, roles, max(candidates, key=lambda grouping: (grouping.slots.sum(), grouping.levels))


def along_curve(design: Design, all_points: Sequence[Points]) -> list[Combination]:
    found = []
    for points in all_points:
        for trait, _, main in _curves(design):
            weights = points.weights(main.term, trait) * main.slots
            rows = weights.sum(axis=0, keepdims=True) if points.total else weights
            for name, row in zip(points.names, rows, strict=True):
                found.append(Combination(name, design.traits[trait], main.index, row))
    if sum(len(design.terms[own.term].levels) for own in found) > MAX_ROWS:
        raise InputError(f"The curve would make over {MAX_ROWS:,} rows of breeding values. Give fewer points.")
    return found


def curve_table(
    design: Design, estimate: Estimate, all_points: Sequence[Points], records: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the variance of the curve's term, the phenotypic variance and the heritability, with standard errors."""
    parameters, theta, rows = design.parameters, estimate.theta, []
    for points in all_points:
        for trait, roles, main in _curves(design):
            covariates = [points.weights(term, trait) for term in design.terms]
            residuals = _residuals(design, trait, points, records)
            # An animal's effects act on all its points alike; another term, such as the test day, anew on each.
            lasting = {grouping.index for grouping in roles.groupings if grouping.is_like(main)}
            lasting |= {grouping.index for grouping, _ in roles.genetic}
            factor = roles.additive_factor(main)
            spans = [slice(None)] if points.total else np.arange(len(points.table))[:, None]
            for name, span in zip(points.names, spans, strict=True):
                total = residuals[span].sum(axis=0)
                for index, (term, z) in enumerate(zip(design.terms, covariates, strict=True)):
                    values = z[span].sum(axis=0, keepdims=True) if index in lasting else z[span]
                    total = total + variance_of(parameters, index, values.T @ values * roles.same_record(term))
                weights = covariates[main.index][span].sum(axis=0) * main.slots
                variance = variance_of(parameters, main.index, np.outer(weights, weights))
                phenotypic = total @ theta
                ratio = factor * variance @ theta / phenotypic
                variance_se = standard_error(estimate, variance)
                ratio_se = standard_error(estimate, (factor * variance - ratio * total) / phenotypic)
                labels = (name, design.traits[trait], main.term.name)
                rows.append((*labels, variance @ theta, variance_se, phenotypic, ratio, ratio_se))
    numbers = dict.fromkeys(("variance", "variance_se", "phenotypic", "heritability", "heritability_se"), pl.Float64)
    return pl.DataFrame(rows, {"at": pl.String, "trait": pl.String, "term": pl.String, **numbers}, orient="row")


def _residuals(design: Design, trait: int, points: Points, records: pl.DataFrame | None) -> Matrix:
    """Return (points, parameters): each point's residual variance, which is that of the record nearest to it."""
    classes, blocks = np.zeros(len(points.table), int), design.residual.covariances
    if len(blocks) > 1:
        rows, column = design.rows_of(trait), points.table.to_series()
        values = Table(records, "the table of records").numbers(column.name)[design.record[rows]]
        classes = design.residual.classes[rows][[np.abs(values - point).argmin() for point in column]]
    each = [
        variance_of(design.parameters, len(design.terms) + i, np.diag(block.traits == trait))
        for i, block in enumerate(blocks)
    ]
    return np.array(each)[classes]


def combination_table(
    design: Design,
    combinations: Sequence[Combination],
    values: Vector,
    covariances: Sequence[Matrix],
    errors: Sequence[Matrix] | None,
    how: str,
) -> pl.DataFrame:
    """Return each combination for each level, from the breeding values and their (levels, slots, slots) errors."""
    parts = []
    for own in combinations:
        term, w = design.terms[own.term], own.weights
        estimate = values[design.random_slices[own.term]].reshape(-1, term.width) @ w
        pev = errors[own.term] @ w @ w if errors else np.full(len(estimate), np.nan)
        reliability = reliabilities(pev, diagonal_of(term.structure, how == "exact") * (w @ covariances[own.term] @ w))
        labels: dict[str, Any] = {
            "term": pl.lit(term.name),
            "level": term.levels.cast(pl.String),
            "trait": pl.lit(own.trait, pl.String),
        }
        parts.append(pl.select(**labels, index=pl.lit(own.name), estimate=estimate, pev=pev, reliability=reliability))
    return pl.concat(parts).fill_nan(None)
