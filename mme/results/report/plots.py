"""The plots of a report, as Matplotlib figures that need no screen."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mme.results.report.facts import MOST_SHOWN, Effect, Facts, Residuals

_INK, _PALE = "#1f5f8b", "#b9d3e6"
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # names are text, whatever signs they hold
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "mme",
    "svg.image_inline": True,
}
_MOST_ROWS = 24


class Plot(Figure):
    def _repr_svg_(self) -> str:
        with rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser brings the fonts
            self.savefig(
                text := io.StringIO(),
                format="svg",
                dpi=160,
                metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
            )
        return text.getvalue()[text.getvalue().index("<svg") :]


def figures(facts: Facts) -> dict[str, Figure]:
    """Return the plots by name: the kind, and after a colon the trait or effect."""
    with rc_context(_STYLE):
        return {name: axes.figure for name, axes in _all(facts)}  # type: ignore[misc]


def _all(facts: Facts) -> Iterator[tuple[str, Axes]]:
    for name, title, rows in (
        ("variances", "Variance components", facts.variances),
        ("ratios", "Ratios", facts.ratios),
    ):
        if rows:
            yield name, _intervals(title, rows[:_MOST_ROWS])
    if len(history := facts.summary.get("history", ())) > 1:
        yield "convergence", _convergence(history, facts.summary["parameters"])
        if None not in (logliks := [entry["loglik"] for entry in history]):
            axes = _axes("Log-likelihood", "iteration", "less the last", integers=True)
            axes.plot(np.arange(1, len(logliks) + 1), np.subtract(logliks, logliks[-1]), "o-", color=_INK, ms=4)
            yield "likelihood", axes
    for effect in facts.effects[:MOST_SHOWN]:
        if trend := facts.trend(effect):
            yield f"trend: {effect.name}", _trend(effect, *trend)
        yield (
            f"values: {effect.name}",
            _histogram(effect, "estimate", "breeding value" if effect.term["genetic"] else "BLUP"),
        )
        if effect.rows["reliability"].count():
            marked = "reliability" + " (approximate)" * (facts.summary["reliability"] == "approximate")
            yield f"reliabilities: {effect.name}", _histogram(effect, "reliability", marked, (0, 1))
    for own in facts.residuals[:MOST_SHOWN]:
        yield from _residuals(own)


def _short(text: str, length: int = 44) -> str:
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", text)
    return text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}"


def _axes(title: str, x: str = "", y: str = "", integers: bool = False, height: float = 2.8) -> Axes:
    figure = Plot((4.2, height))
    axes = figure.add_axes((0.17, 0.5 / height, 0.79, 1 - 0.82 / height))
    axes.set(title=_short(title), xlabel=x, ylabel=y)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=integers))
    axes.yaxis.set_major_locator(MaxNLocator(5))
    return axes


def _intervals(title: str, rows: list[tuple[Any, ...]]) -> Axes:
    names, (estimates, _, low, high) = (
        [_short(row[0], 30) for row in rows],
        np.array([row[1:5] for row in rows], float).T,
    )
    axes, places = (
        _axes(title, "with 95% intervals" * bool(np.isfinite(low).any()), height=1.1 + 0.24 * len(rows)),
        np.arange(len(rows)),
    )
    box, left = axes.get_position(), 0.05 + 0.0155 * max(map(len, names))
    axes.set_position((left, box.y0, 0.96 - left, box.height))
    reach = 4 * np.abs(estimates).max()  # an interval on the log scale can be endless
    axes.hlines(places, low.clip(-reach), high.clip(None, reach), color=_PALE, lw=5)
    axes.plot(estimates, places, "o", color=_INK, ms=5)
    axes.axvline(0, color="0.7", lw=0.8)
    axes.set_yticks(places, names, fontsize=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    return axes


def _convergence(history: list[dict[str, Any]], names: list[str]) -> Axes:
    axes, values = (
        _axes("Variances", "iteration", integers=True),
        np.array([entry["variances"] for entry in history], float),
    )
    lines = axes.plot(np.arange(1, len(values) + 1), values[:, :_MOST_ROWS], "o-", ms=3, lw=1.2)
    if len(names) <= 6:
        axes.set_ylim(top=values.max() + 0.15 * np.ptp(values) * (len(names) // 2 + 2) / 1.5 + 1e-300)
        axes.legend(lines, [_short(name, 24) for name in names], fontsize=7, frameon=False, ncols=2, loc="upper right")
    return axes


def _trend(effect: Effect, by: str, table: Any) -> Axes:
    axes, (time, mean, sd) = _axes(effect.name, by, "breeding value", integers=True), table.to_numpy().T
    axes.fill_between(time, mean - sd, mean + sd, color=_PALE, lw=0, alpha=0.6)
    axes.plot(time, mean, "o-", color=_INK, ms=3)
    axes.axhline(0, color="0.7", lw=0.8, zorder=0)
    return axes


def _histogram(effect: Effect, column: str, label: str, span: tuple[float, float] | None = None) -> Axes:
    values = effect.rows[column].drop_nulls().drop_nans().to_numpy()
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 10, 50)), span)
    axes = _axes(effect.name, label, "% of " + ("animals" if effect.term["genetic"] else "levels"))
    axes.stairs(100 * counts / max(len(values), 1), edges, fill=True, color=_INK if span is None else "#5c9a7a")
    return axes


def _residuals(own: Residuals) -> Iterator[tuple[str, Axes]]:
    axes = _axes(own.trait, "fitted value", "scaled residual")
    axes.plot(
        own.fitted,
        own.scaled,
        ".",
        color=_INK,
        ms=4,
        mew=0,
        alpha=0.45 if len(own.fitted) > 200 else 1,
        rasterized=True,
    )
    axes.axhline(0, color="0.4", lw=0.8)
    yield f"residuals: {own.trait}", axes
    axes = _axes(own.trait, "normal quantile", "scaled residual")
    axes.axline((0, 0), slope=1, color="0.4", lw=0.8)
    axes.plot(*own.quantiles, ".", color=_INK, ms=4)
    yield f"quantiles: {own.trait}", axes
