"""What a report shows, cut down from the fit to a size that does not grow with the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.arrays import Codes, Matrix, Vector
from mme.inference import prediction
from mme.inference.reparameterised import original
from mme.io.labels import lookup
from mme.model.design import Design
from mme.model.sources.formulas import FormulaSource
from mme.relationship.pedigree.lineage import generations
from mme.results.content import Content
from mme.results.summary import by_slot
from mme.runtime.journal import Journal
from mme.variance.estimate import admissible

MOST_SHOWN = 8  # traits, and effects, that get plots
_POINTS = 2_000
_Z = 1.959963984540054


@dataclass(frozen=True)
class Effect:
    """One trait or effect of a random term."""

    name: str
    term: dict[str, Any]
    rows: pl.DataFrame


@dataclass(frozen=True)
class Residuals:
    trait: str
    count: int
    moments: tuple[float, float, float, float]  # of the records: mean, s.d., lowest and highest
    fitted: Vector  # of a sample
    scaled: Vector  # its residuals, in their own standard deviations
    quantiles: Matrix  # (2, points): of the normal distribution, and of all the scaled residuals
    outliers: list[tuple[int, float, float, float]]  # row, record, fitted value and scaled residual


class Facts:
    def __init__(self, content: Content) -> None:
        self.content, self.summary = content, content.summary

    @cached_property
    def effects(self) -> list[Effect]:
        """The genetic effects, or in a model without any, all the random ones."""
        found = [Effect(name, term, rows) for term, name, rows in by_slot(self.summary, self.content.tables["random"])]
        return [effect for effect in found if effect.term["genetic"]] or found

    @cached_property
    def variances(self) -> list[tuple[Any, ...]]:
        """Name, estimate, standard error, the ends of the interval, Monte Carlo error and boundary flag."""
        rows = []
        for name, row in zip(
            self.summary["parameters"], self.content.tables["variances"].rows(named=True), strict=True
        ):
            variance = (row["trait1"], row["effect1"]) == (row["trait2"], row["effect2"])
            ends = interval(row["estimate"], row["se"], (0, np.inf) if variance else None)
            rows.append((name, row["estimate"], row["se"], *ends, row["mc_se"], row["boundary"]))
        return rows

    @cached_property
    def ratios(self) -> list[tuple[Any, ...]]:
        """Name, estimate, standard error and the ends of the interval."""
        several, rows = len(self.summary["traits"]) > 1, []
        named = [own for own in self.summary["derived"] if not own["name"].startswith("proportion")]
        for own in (own for own in named or self.summary["derived"] if own["estimate"] is not None):
            limits = None if own["term"] is None else (-1, 1) if own["name"] == "correlation" else (0, 1)
            label = ", ".join(filter(None, [own["name"], own["term"], own["trait"] if several else None]))
            rows.append((label, own["estimate"], own["se"], *interval(own["estimate"], own["se"], limits)))
        return rows

    @cached_property
    def _design(self) -> Design:
        source = self.content.source
        with Journal(silent=True).open():  # fitted values need no inbreeding
            return (replace(source, inbreeding=False) if isinstance(source, FormulaSource) else source).design()

    @cached_property
    def residuals(self) -> list[Residuals]:
        design, (theta, beta, u) = (
            self._design,
            (self.content.tables[name]["estimate"].to_numpy() for name in ("variances", "fixed", "random")),
        )
        fitted = prediction.fitted(design, beta, prediction.deviations(design, beta, u))
        matrices = design.parameters.matrices(admissible(design.parameters, theta)[0])[len(design.terms) :]
        scaled, found = (design.y - fitted) / np.sqrt(design.residual.covariance(matrices).diagonal()), []
        for t, trait in enumerate(design.traits):
            y, own, errors, rows = (values[design.rows_of(t)] for values in (design.y, fitted, scaled, design.record))
            errors = errors / (errors.std() or 1)
            ordered, sample = (
                np.sort(errors),
                np.random.default_rng(0).choice(len(y), min(len(y), _POINTS), replace=False),
            )
            tail = np.geomspace(1, (len(y) + 1) / 2, 100).astype(int) - 1  # the ends point by point, the middle thinly
            places = np.union1d(tail, len(y) - 1 - tail)
            far = np.flatnonzero(np.abs(errors) >= np.sort(np.abs(ordered[places]))[-5:][0])
            far = far[np.argsort(-np.abs(errors[far]), kind="stable")[:5]]
            outliers = [(int(rows[i]) + 1, y[i], own[i], errors[i]) for i in far]
            quantiles = np.array([scipy.special.ndtri((places + 0.5) / len(y)), ordered[places]])
            moments = (y.mean(), y.std(), y.min(), y.max())
            found.append(Residuals(trait, len(y), moments, own[sample], errors[sample], quantiles, outliers))
        return found

    def trend(self, effect: Effect) -> tuple[str, pl.DataFrame] | None:
        """Return what the animals are grouped by, and each group's mean and standard deviation."""
        pedigree = getattr(original(self.content.source), "pedigree", None)
        if pedigree is None or not effect.term["genetic"]:
            return None
        parentage = pedigree._parentage
        dated = parentage.years is not None and parentage.years.any()
        times: Codes = parentage.years if dated else generations(parentage.sire, parentage.dam) + 1
        if effect.term["name"].startswith("geno("):
            times, values = np.append(times, 0)[lookup(effect.rows["level"], parentage.ids)], effect.rows["estimate"]
        else:  # the levels are any random groups, the pedigree's animals, and any others
            groups = len(parentage.groups) * getattr(original(self.content.source), "random_groups", False)
            values = effect.rows["estimate"].slice(groups, len(times))
        table = pl.DataFrame({"time": times, "value": values}).filter(pl.col("time") > 0)
        table = table.group_by("time").agg(mean=pl.mean("value"), sd=pl.std("value", 0)).sort("time")
        table = table.with_columns(pl.col("time") - (not dated)).gather_every(len(table) // 500 + 1)
        return ("year of birth" if dated else "generation", table) if len(table) > 1 else None


def interval(
    estimate: float, se: float | None, limits: tuple[float, float] | None
) -> tuple[float | None, float | None]:
    """Return a 95% Wald interval: on the log or logit scale, where the estimate is inside its limits."""
    if se is None:
        return None, None
    steps = np.array([-_Z, _Z]) * se
    if limits is None or not limits[0] < estimate < limits[1]:
        return tuple(estimate + steps)
    if np.isinf(limits[1]):
        return tuple(estimate * np.exp(np.clip(steps / estimate, -700, 700)))
    width = limits[1] - limits[0]
    share = (estimate - limits[0]) / width
    return tuple(
        limits[0] + width * scipy.special.expit(scipy.special.logit(share) + steps / width / (share * (1 - share)))
    )
