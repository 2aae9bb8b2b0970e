"""The plots of a report, as Matplotlib figures that need no screen."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np
import polars as pl
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mme.inference.association.table import by_trait, inflation
from mme.results import trial_summary
from mme.results.random_summary import reliability_label
from mme.results.report import association, trials
from mme.results.report.colours import BLUE, GREEN, LINES, ORANGE, PALE_BLUE
from mme.results.report.facts import MOST_SHOWN, Effect, Facts, Interval, Residuals
from mme.results.report.matrices import brief
from mme.results.summary import is_variance

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "text.parse_math": False,  # names are text, whatever signs they hold
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "mme",
    "svg.image_inline": True,
}
_MOST_ROWS = 24  # variances or ratios in one plot
_LINE_STYLES = ("o-", "s--")  # each with every colour
_MOST_LINES = len(LINES) * len(_LINE_STYLES)


class Plot(Figure):
    """A figure that shows as SVG in a notebook."""

    def svg(self) -> str:
        """Return the `svg` element, with no date in it, so that one fit always gives the same page."""
        file = io.StringIO()
        no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        with rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser brings the fonts
            self.savefig(file, format="svg", dpi=160, metadata=no_metadata)
        document = file.getvalue()
        return document[document.index("<svg") :]

    def _repr_svg_(self) -> str:
        return self.svg()


def figures(facts: Facts) -> dict[str, Plot]:
    """Return the plots by name: the kind, and after a colon the trait or effect.

    The first trait's variances and their convergence are named by their kind alone.
    """
    with rc_context(_STYLE):
        return {name: axes.figure for name, axes in _drawn(facts)}


def _drawn(facts: Facts) -> Iterator[tuple[str, Axes]]:
    """Draw each plot that the fit has the numbers for, and yield it with its name."""
    by_trait_name = _variances_by_trait(facts)
    titles = {trait: f"Variances of {trait}" for trait in by_trait_name}
    suffix = {trait: f": {trait}" if place else "" for place, trait in enumerate(by_trait_name)}
    for trait, labels in by_trait_name.items():
        intervals = [facts.variances[place]._replace(name=label) for place, label in labels.items()]
        yield f"variances{suffix[trait]}", _intervals(titles[trait], intervals[:_MOST_ROWS])
    yield from _trial(facts)
    if facts.ratios:
        yield "ratios", _intervals("Ratios", facts.ratios[:_MOST_ROWS])
    history = facts.summary.get("history", ())
    if len(history) > 1:
        for trait, labels in by_trait_name.items():
            yield f"convergence{suffix[trait]}", _convergence(titles[trait], history, labels)
        logliks = [iteration["loglik"] for iteration in history]
        if None not in logliks:
            yield "likelihood", _likelihood(logliks)
    yield from _curves(facts)
    for effect in facts.effects[:MOST_SHOWN]:
        value_label = facts.value_label(effect)
        trend = facts.trend(effect)
        if trend:
            yield f"trend: {effect.name}", _trend(effect, value_label, *trend)
        yield f"values: {effect.name}", _histogram(effect, "estimate", value_label, BLUE)
        if effect.rows["reliability"].count():
            label = reliability_label(facts.summary)
            yield f"reliabilities: {effect.name}", _histogram(effect, "reliability", label, GREEN, span=(0, 1))
    for residuals in facts.residuals[:MOST_SHOWN]:
        yield f"residuals: {residuals.trait}", _residuals_against_fitted(residuals)
        yield f"quantiles: {residuals.trait}", _normal_quantiles(residuals)
    if "gwas" in facts.content.tables:
        yield from _marker_tests(facts.content.tables["gwas"], facts.summary["gwas"]["method"])


def _variances_by_trait(facts: Facts) -> dict[str, dict[int, str]]:
    """Return the first traits' variances, as their places among the components and their labels.

    Traits have units of their own, and so do covariances, loadings and correlations. They share no axis.
    """
    components = facts.content.tables["variances"].rows(named=True)
    by_trait_name: dict[str, dict[int, str]] = {}
    for place, (name, component) in enumerate(zip(facts.summary["parameters"], components, strict=True)):
        if is_variance(component):
            by_trait_name.setdefault(component["trait1"], {})[place] = _label(name, component)
    return dict(islice(by_trait_name.items(), MOST_SHOWN))


def _label(name: str, variance: dict[str, Any]) -> str:
    """Return a variance's name without its trait, and with its effect once: ped(id,dam):dam for ped(id,dam):dam,dam."""
    term, trait = variance["term"], variance["trait1"]
    pair = name.removeprefix(f"{term}:")
    slot = pair[: len(pair) // 2]
    if pair != f"{slot},{slot}":
        return name
    return term if slot == trait else f"{term}:{slot.removeprefix(f'{trait}.')}"


def _curves(facts: Facts) -> Iterator[tuple[str, Axes]]:
    """Draw the variances and the heritability along each trait's curve, from the points of --curve."""
    table = facts.content.tables.get("curve")
    if table is None:
        return
    points = table.filter(~pl.col("at").str.starts_with("total "))
    points = points.with_columns(x=pl.col("at").str.extract(r"^[^=]+=([^=]+)$").cast(pl.Float64, strict=False))
    for (trait,), rows in islice(points.drop_nulls("x").group_by("trait", maintain_order=True), MOST_SHOWN):
        if len(rows) < 2:
            continue
        covariate = _short(rows["at"][0].partition("=")[0])
        columns = rows.sort("x").select("x", "variance", "phenotypic", "heritability", "heritability_se")
        x, variance, phenotypic, ratio, se = columns.cast(pl.Float64).to_numpy().T
        axes = _axes(str(trait), covariate, "variance")
        axes.plot(x, phenotypic, "o-", color=ORANGE, ms=3, label="phenotypic")
        axes.plot(x, variance, "o-", color=BLUE, ms=3, label=_short(rows["term"][0], 20))
        axes.set_ylim(bottom=0)
        _legend_on_top(axes)
        yield f"curve variances: {trait}", axes
        axes = _axes(str(trait), covariate, "share of the variance")
        is_genetic = any(term["genetic"] and term["name"] == rows["term"][0] for term in facts.summary["terms"])
        axes.plot(x, ratio, "o-", color=BLUE, ms=3, label="heritability" if is_genetic else "share")
        if np.isfinite(se).any():
            axes.fill_between(x, ratio - se, ratio + se, color=PALE_BLUE, lw=0, alpha=0.6, label="± 1 s.e.")
        axes.set_ylim(bottom=0)
        _legend_on_top(axes)
        yield f"curve ratios: {trait}", axes


def _trial(facts: Facts) -> Iterator[tuple[str, Axes]]:
    for term, labels, correlations in islice(trial_summary.correlation_matrices(facts.content), MOST_SHOWN):
        axes = _axes(f"Correlations in {term}", height=3.8)
        is_series = any(entry["term"] == term and entry["kind"] == "ar1" for entry in facts.summary["structures"])
        trials.heat_map(axes, [_short(label, 14) for label in labels], correlations, reorder=not is_series)
        yield f"correlations: {term}", axes
    maps, variograms = facts.fields
    for field in maps:
        axes = _axes(field.name, height=3.2)
        ticks = [{place: _short(text, 8) for place, text in of_axis.items()} for of_axis in field.ticks]
        trials.field_map(axes, replace(field, axes=tuple(map(_short, field.axes)), ticks=ticks))
        yield f"field: {field.name}", axes
    for variogram in variograms:
        axes = _axes(variogram.name, "lag", "semivariance", integers=True)
        trials.variogram(axes, replace(variogram, curves={_short(a, 16): c for a, c in variogram.curves.items()}))
        yield f"variogram: {variogram.name}", axes


def _marker_tests(table: pl.DataFrame, method: str) -> Iterator[tuple[str, Axes]]:
    for name, tests in islice(by_trait(table), MOST_SHOWN):
        factor = inflation(tests)
        if factor is None:  # no marker could be tested
            continue
        title = name if method == "exact" else f"{name} ({method})"
        axes = _axes(title)
        axes.figure.set_size_inches(8.4, 2.8)  # type: ignore[union-attr]
        axes.set_position((0.075, axes.get_position().y0, 0.91, axes.get_position().height))
        association.manhattan(axes, tests)
        yield f"manhattan: {name}", axes
        axes = _axes(title)
        association.quantiles(axes, tests, factor)
        yield f"marker quantiles: {name}", axes


def _short(text: str, length: int = 44) -> str:
    """Return a name without its middle if it is long, and without characters that SVG cannot hold."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", text)
    return text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}"


def _axes(title: str, x: str = "", y: str = "", integers: bool = False, height: float = 2.8) -> Axes:
    """Return the axes of a new plot, with labels `x` and `y`. `integers` keeps the ticks of x whole."""
    figure = Plot((4.2, height))
    axes = figure.add_axes((0.17, 0.5 / height, 0.79, 1 - 0.82 / height))
    axes.set(title=_short(brief(title)), xlabel=x, ylabel=y)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=integers))
    axes.yaxis.set_major_locator(MaxNLocator(5))
    return axes


def _legend_on_top(axes: Axes) -> None:
    bottom, top = axes.get_ylim()
    axes.set_ylim(top=top + 0.12 * (top - bottom))
    axes.legend(loc="upper left", ncols=3, borderaxespad=0.2)


def _intervals(title: str, intervals: list[Interval]) -> Axes:
    names = [textwrap.wrap(_short(brief(interval.name), 48), 30) or [""] for interval in intervals]
    estimates = np.array([interval.estimate for interval in intervals], float)
    lower = np.array([interval.lower for interval in intervals], float)
    upper = np.array([interval.upper for interval in intervals], float)
    label = "with 95% intervals" if np.isfinite(lower).any() else ""
    axes = _axes(title, label, height=1.1 + (0.12 + 0.11 * max(map(len, names))) * len(intervals))
    box = axes.get_position()
    left = 0.05 + 0.0155 * max(len(line) for lines in names for line in lines)  # room for the names
    axes.set_position((left, box.y0, 0.96 - left, box.height))
    places = np.arange(len(intervals))
    axes.hlines(places, lower, upper, color=PALE_BLUE, lw=5)
    axes.plot(estimates, places, "o", color=BLUE, ms=5)
    axes.axvline(0, color="0.7", lw=0.8)
    axes.set_yticks(places, ["\n".join(lines) for lines in names], fontsize=8)
    axes.set_ylim(len(intervals) - 0.5, -0.5)
    return axes


def _convergence(title: str, history: list[dict[str, Any]], labels: dict[int, str]) -> Axes:
    """Draw the path of each variance in `labels`, with a key beside the plot."""
    if len(labels) > _MOST_LINES:
        title += f" ({_MOST_LINES} of {len(labels)})"
    axes = _axes(title, "iteration", integers=True)
    paths = np.array([iteration["variances"] for iteration in history], float).T
    iterations = np.arange(1, len(history) + 1)
    styles = product(_LINE_STYLES, LINES)
    for (place, label), (style, colour) in zip(labels.items(), styles, strict=False):
        axes.plot(iterations, paths[place], style, color=colour, ms=3, lw=1.2, label=_short(brief(label), 30))
    names = [line.get_label() for line in axes.lines]  # given outright, since a legend passes over a leading _
    box = axes.get_position()
    key_width = 0.09 + 0.0125 * max(map(len, names))
    axes.set_position((0.12, box.y0, 0.88 - key_width, box.height))
    axes.legend(axes.lines, names, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.6)
    return axes


def _likelihood(logliks: list[float]) -> Axes:
    axes = _axes("Log-likelihood", "iteration", "difference from the last", integers=True)
    axes.plot(np.arange(1, len(logliks) + 1), np.subtract(logliks, logliks[-1]), "o-", color=BLUE, ms=4)
    return axes


def _trend(effect: Effect, value_label: str, time_label: str, trend: pl.DataFrame) -> Axes:
    axes = _axes(effect.name, time_label, value_label, integers=True)
    time, mean, sd = trend.to_numpy().T
    axes.plot(time, mean, "o-", color=BLUE, ms=3, label="mean")
    axes.fill_between(time, mean - sd, mean + sd, color=PALE_BLUE, lw=0, alpha=0.6, label="± 1 s.d.")
    axes.axhline(0, color="0.7", lw=0.8, zorder=0)
    _legend_on_top(axes)
    return axes


def _histogram(effect: Effect, column: str, label: str, colour: str, span: tuple[float, float] | None = None) -> Axes:
    values = effect.rows[column].drop_nulls().drop_nans().to_numpy()
    bins = int(np.clip(np.sqrt(len(values)), 25 if span else 10, 50))
    counts, edges = np.histogram(values, bins, span)
    axes = _axes(effect.name, label, "% of animals" if effect.term["genetic"] else "% of levels")
    axes.stairs(100 * counts / max(len(values), 1), edges, fill=True, color=colour)
    return axes


def _residuals_against_fitted(residuals: Residuals) -> Axes:
    axes = _axes(residuals.trait, "fitted value", "scaled residual")
    opacity = 0.45 if len(residuals.fitted) > 200 else 1
    axes.plot(residuals.fitted, residuals.scaled, ".", color=BLUE, ms=4, mew=0, alpha=opacity, rasterized=True)
    axes.axhline(0, color="0.4", lw=0.8)
    return axes


def _normal_quantiles(residuals: Residuals) -> Axes:
    axes = _axes(residuals.trait, "normal quantile", "scaled residual")
    axes.axline((0, 0), slope=1, color="0.4", lw=0.8, label="if normal")
    axes.plot(*residuals.quantiles, ".", color=BLUE, ms=4)
    axes.legend(loc="upper left")
    return axes
