"""What a report shows, cut down from the fit to a size that does not grow with the data."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy  # scipy.special loads on first use

from mme.arrays import Codes, Matrix, Vector
from mme.inference import prediction
from mme.inference.reparameterised import original
from mme.io.labels import lookup
from mme.model.design import Design
from mme.model.formula.groupings import STRUCTURES
from mme.model.sources.formulas import FormulaSource
from mme.relationship.pedigree.lineage import generations
from mme.results.content import Content
from mme.results.random_summary import by_slot
from mme.results.rebuilt import fitted_outcome
from mme.results.report.fields import FieldMap, Variogram, fields_of
from mme.results.report.matrices import CovarianceMatrix, covariance_matrices
from mme.results.summary import is_share, is_variance
from mme.runtime.journal import Journal
from mme.variance.estimate import admissible

MOST_SHOWN = 8  # traits, and effects, that get plots
_POINTS = 2_000  # of a plot of residuals
_OUTLIERS = 5
_MOST_FIELDS = 12
_TREND_POINTS = 500
_Z = 1.959963984540054  # the normal quantile of a 95% interval


@dataclass(frozen=True)
class Effect:
    """One trait or effect of a random term."""

    name: str
    term: dict[str, Any]  # its entry in the summary
    rows: pl.DataFrame  # of the table of BLUPs


class Interval(NamedTuple):
    """A variance component or a ratio, with any standard error and 95% interval."""

    name: str
    estimate: float
    se: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Residuals:
    """One trait's records and residuals."""

    trait: str
    count: int
    moments: tuple[float, float, float, float]  # of the records: mean, s.d., lowest and highest
    fitted: Vector  # of a sample
    scaled: Vector  # its residuals, in their own standard deviations
    quantiles: Matrix  # (2, points): of the normal distribution, and of all the scaled residuals
    outliers: list[tuple[int, float, float, float]]  # row, record, fitted value and scaled residual


class Facts:
    """The numbers behind a report's tables and plots, each found on first use."""

    def __init__(self, content: Content) -> None:
        self.content = content
        self.summary = content.summary

    @cached_property
    def effects(self) -> list[Effect]:
        """The animals' genetic effects, or in a model without any, all the random ones."""
        slots = by_slot(self.summary, self.content.tables["random"])
        effects = [
            Effect(name, term, rows.slice(self.group_count(term)))
            for term, name, rows in slots
            if not self._is_field(term["name"])
        ]
        return [effect for effect in effects if effect.term["genetic"]] or effects

    @cached_property
    def indices(self) -> list[Effect]:
        """The first indices, and the totals of curves. A curve's points are too many and too alike to rank by."""
        table = self.content.tables.get("indices")
        if table is None:
            return []
        curve = self.content.tables.get("curve")
        points = [] if curve is None else curve.filter(~pl.col("at").str.starts_with("total "))["at"].to_list()
        by_index = table.filter(~pl.col("index").is_in(points)).group_by("term", "index", "trait", maintain_order=True)
        terms = {term["name"]: term for term in self.summary["terms"]}
        return [
            Effect(
                f"{index} of {trait}" if trait else str(index), terms[term], rows.slice(self.group_count(terms[term]))
            )
            for (term, index, trait), rows in islice(by_index, MOST_SHOWN)
        ]

    def group_count(self, term: dict[str, Any]) -> int:
        """Return how many of a term's first levels are no animals, but random groups or metafounders."""
        source = original(self.content.source)
        pedigree = getattr(source, "pedigree", None)
        has_metafounders = (self.summary.get("groups") or {}).get("model") == "metafounders"
        if pedigree is None or not (has_metafounders or getattr(source, "random_groups", False)):
            return 0
        is_by_pedigree = relating_function(term) in ("ped", "single_step")
        return len(pedigree._parentage.groups) if term["genetic"] and is_by_pedigree else 0

    def value_label(self, effect: Effect) -> str:
        """Return what an effect's estimates are called."""
        if not effect.term["genetic"]:
            return "BLUP"
        ratios = [ratio["name"] for ratio in self.summary["derived"] if ratio["term"] == effect.term["name"]]
        return "transmitting ability" if any("4 × sire" in name for name in ratios) else "breeding value"

    def _is_field(self, name: str) -> bool:
        """Tell whether a term is on a grid, and so is shown by a map."""
        if "structures" not in self.summary:
            return False
        return any(term.name == name and term.structure.autoregressive for term in self._design.terms)

    @cached_property
    def fields(self) -> tuple[list[FieldMap], list[Variogram]]:
        """The first maps and variograms of any grids."""
        if "structures" not in self.summary or not self._design.parameters.has_grids:
            return [], []
        design, content = self._design, self.content
        beta, effects = content.estimates("fixed"), content.solutions()
        residuals = design.response - prediction.fitted_from_reported(design, beta, effects)
        maps, variograms = fields_of(design, content.estimates("variances"), residuals, effects)
        return list(islice(maps, _MOST_FIELDS)), list(islice(variograms, _MOST_FIELDS))

    @cached_property
    def variances(self) -> list[Interval]:
        """The variance components, in the order of their table."""
        components = self.content.tables["variances"].rows(named=True)
        intervals = []
        for name, component in zip(self.summary["parameters"], components, strict=True):
            limits = (0, np.inf) if is_variance(component) else None
            if component["effect1"] == "correlation" and "structures" in self.summary:
                limits = (-1, 1)
            intervals.append(_interval(name, component["estimate"], component["se"], limits))
        return intervals

    @cached_property
    def matrices(self) -> list[CovarianceMatrix]:
        return list(covariance_matrices(self.content))

    @cached_property
    def in_matrices(self) -> set[str]:
        """The names of the components that the matrices show, which are also those of their correlations."""
        return {name for matrix in self.matrices for name in matrix.names}

    @cached_property
    def ratios(self) -> list[Interval]:
        """Heritabilities and the like, or if there are none the terms' shares; and correlations outside a matrix."""
        derived = [ratio for ratio in self.summary["derived"] if not self._is_in_matrix(ratio)]
        return self._intervals_of([ratio for ratio in derived if not is_share(ratio)] or derived)

    @cached_property
    def correlations(self) -> list[Interval]:
        """Those that the matrices show."""
        return self._intervals_of([ratio for ratio in self.summary["derived"] if self._is_in_matrix(ratio)])

    def _is_in_matrix(self, ratio: dict[str, Any]) -> bool:
        return ratio["name"] == "correlation" and ratio["term"] in self.in_matrices

    def _intervals_of(self, ratios: list[dict[str, Any]]) -> list[Interval]:
        intervals = []
        for ratio in ratios:
            if ratio["estimate"] is None:
                continue
            trait = ratio["trait"] if self.content.has_several_traits else None
            name = ", ".join(label for label in (ratio["name"], ratio["term"], trait) if label)
            intervals.append(_interval(name, ratio["estimate"], ratio["se"], _limits(ratio)))
        return intervals

    @cached_property
    def _design(self) -> Design:
        source = self.content.source
        if isinstance(source, FormulaSource):
            source = replace(source, inbreeding=False)  # fitted values need none
        with Journal(silent=True).open():
            return source.design()

    @cached_property
    def residuals(self) -> list[Residuals]:
        """Those of each trait."""
        design = self._design
        content = self.content
        fitted = prediction.fitted_from_reported(design, content.estimates("fixed"), content.solutions())
        theta, _ = admissible(design.parameters, content.estimates("variances"))
        residual_matrices = design.parameters.matrices(theta)[len(design.terms) :]
        recorded = design.response
        scaled = (recorded - fitted) / np.sqrt(design.residual.covariance(residual_matrices).diagonal())
        generalised = fitted_outcome(content, design)
        if generalised:
            recorded, fitted = generalised.observed, generalised.on_response_scale(fitted)
            scaled[generalised.rows] = generalised.quantile_residuals()
        by_trait = []
        for index, trait in enumerate(design.traits):
            rows = design.rows_of(index)
            by_trait.append(_trait_residuals(trait, recorded[rows], fitted[rows], scaled[rows], design.record[rows]))
        return by_trait

    def trend(self, effect: Effect) -> tuple[str, pl.DataFrame] | None:
        """Return what the animals are grouped by, and each group's mean and standard deviation."""
        source = original(self.content.source)
        pedigree = getattr(source, "pedigree", None)
        if pedigree is None or not effect.term["genetic"]:
            return None
        parentage = pedigree._parentage
        has_years = parentage.years is not None and parentage.years.any()
        # A time of 0 is unknown, so generations count from 1 until the end.
        times: Codes = parentage.years if has_years else generations(parentage.sire, parentage.dam) + 1
        if relating_function(effect.term) == "geno":  # the levels are the genotyped animals
            times = np.append(times, 0)[lookup(effect.rows["level"], parentage.ids)]
            values = effect.rows["estimate"]
        else:  # the levels are the pedigree's animals, and then any others
            values = effect.rows["estimate"].head(len(times))
        animals = pl.DataFrame({"time": times, "value": values}).filter(pl.col("time") > 0)
        trend = animals.group_by("time").agg(mean=pl.mean("value"), sd=pl.std("value", 0)).sort("time")
        trend = trend.gather_every(len(trend) // _TREND_POINTS + 1)
        if len(trend) < 2:
            return None
        if has_years:
            return "year of birth", trend
        return "generation", trend.with_columns(pl.col("time") - 1)


def relating_function(term: dict[str, Any]) -> str | None:
    """Return the function that relates a term's levels: ped for ped(id), env:ped(id) and fa(env|ped(id),2)."""
    functions = re.findall(r"(?:^|:)(\w+)\(", term["name"].rpartition("|")[2])
    return next((function for function in functions if function in (*STRUCTURES, "ar1")), None)


def _trait_residuals(trait: str, y: Vector, fitted: Vector, scaled: Vector, rows: Codes) -> Residuals:
    """Cut down one trait's observations. `rows` are their places in the user's table."""
    count = len(y)
    scaled = scaled / (scaled.std() or 1)
    sample = np.random.default_rng(0).choice(count, min(count, _POINTS), replace=False)

    lower_ranks = np.geomspace(1, (count + 1) / 2, 100).astype(int) - 1  # the ends point by point, the middle thinly
    ranks = np.union1d(lower_ranks, count - 1 - lower_ranks)
    observed_quantiles = np.sort(scaled)[ranks]
    normal_quantiles = scipy.special.ndtri((ranks + 0.5) / count)

    # The largest residuals are among those quantiles, which spares a second sort of them all.
    threshold = np.sort(np.abs(observed_quantiles))[-_OUTLIERS:][0]
    candidates = np.flatnonzero(np.abs(scaled) >= threshold)
    largest = candidates[np.argsort(-np.abs(scaled[candidates]), kind="stable")[:_OUTLIERS]]
    return Residuals(
        trait,
        count,
        moments=(y.mean(), y.std(), y.min(), y.max()),
        fitted=fitted[sample],
        scaled=scaled[sample],
        quantiles=np.array([normal_quantiles, observed_quantiles]),
        outliers=[(int(rows[i]) + 1, y[i], fitted[i], scaled[i]) for i in largest],
    )


def _limits(ratio: dict[str, Any]) -> tuple[float, float] | None:
    """Return the range of a derived quantity. A user's own function has no term, and no known range."""
    if ratio["term"] is None:
        return None
    return (-1, 1) if ratio["name"] == "correlation" else (0, 1)


def _interval(name: str, estimate: float, se: float | None, limits: tuple[float, float] | None) -> Interval:
    """Return a 95% Wald interval: on the log or logit scale, where the estimate is inside its limits.

    Within a standard error of a limit there is none: a variance's would run to thousands of times the estimate.
    """
    if se is None:
        return Interval(name, estimate, None, None, None)
    steps = np.array([-_Z, _Z]) * se
    if limits is None or not limits[0] < estimate < limits[1]:
        lower, upper = estimate + steps
    elif se > min(estimate - limits[0], limits[1] - estimate):
        return Interval(name, estimate, se, None, None)
    elif np.isinf(limits[1]):
        lower, upper = estimate * np.exp(steps / estimate)
    else:
        width = limits[1] - limits[0]
        share = (estimate - limits[0]) / width
        logits = scipy.special.logit(share) + steps / width / (share * (1 - share))
        lower, upper = limits[0] + width * scipy.special.expit(logits)
    return Interval(name, estimate, se, lower, upper)
