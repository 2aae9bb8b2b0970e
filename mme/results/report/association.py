"""Manhattan and Q-Q plots of marker tests."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from mme.arrays import Codes, Vector
from mme.inference.association.table import log_p
from mme.results.report.colours import BLUE, LIGHT_BLUE, RED

_GRID = (1200, 300)  # of the points that fall in one cell, one is drawn
_LABEL_ROOM = 0.011  # of the axis, for each character of a chromosome's name


def manhattan(axes: Axes, tests: pl.DataFrame) -> None:
    """Draw -log₁₀ p along the genome, or without a map in the markers' order, with Bonferroni's 5% threshold."""
    tests = tests.drop_nulls("p")
    heights = _log_p(tests)
    places, chromosomes, names = _along_genome(tests)
    cells = [
        np.round(values / (values.max() or 1) * size) for values, size in zip((places, heights), _GRID, strict=True)
    ]
    drawn = np.unique(cells[0] * (_GRID[1] + 1) + cells[1], return_index=True)[1]
    for parity, colour in enumerate((BLUE, LIGHT_BLUE)):
        shown = drawn[chromosomes[drawn] % 2 == parity]
        axes.plot(places[shown], heights[shown], ".", color=colour, ms=4.5, mew=0, rasterized=True)
    threshold = -np.log10(0.05 / len(tests))
    axes.axhline(threshold, color=RED, lw=0.8, ls="--", label="5% over all the markers")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    axes.set(ylabel="−log₁₀ p", ylim=(0, 1.06 * max(heights.max(), threshold)))
    axes.margins(x=0.01)
    if not names:
        axes.set_xlabel("marker, in the order of the file")
        return
    axes.set_xlabel("chromosome")
    ticks: dict[float, str] = {}
    free_from = -np.inf
    for index, name in enumerate(names):
        its_places = places[chromosomes == index]
        middle = (its_places.min() + its_places.max()) / 2
        half_width = (len(name) + 0.6) * _LABEL_ROOM * places.max() / 2
        if middle - half_width >= free_from:
            ticks[middle] = name
            free_from = middle + half_width
    axes.set_xticks(list(ticks), list(ticks.values()), fontsize=8)


def quantiles(axes: Axes, tests: pl.DataFrame, inflation: float) -> None:
    """Draw the observed -log₁₀ p against those expected where no marker has an effect."""
    observed = np.sort(_log_p(tests.drop_nulls("p")))[::-1]
    ranks = np.unique(np.geomspace(1, len(observed), 400).round().astype(int))  # the strongest one by one
    expected = -np.log10((ranks - 0.5) / len(observed))
    axes.axline((0, 0), slope=1, color="0.4", lw=0.8, label="by chance")
    axes.plot(expected, observed[ranks - 1], ".", color=BLUE, ms=4.5, mew=0)
    axes.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p")
    axes.text(0.04, 0.9, f"λ = {inflation:.2f}", transform=axes.transAxes)
    axes.legend(loc="lower right")


def _log_p(tests: pl.DataFrame) -> Vector:
    return log_p((tests["estimate"] / tests["se"]).to_numpy())


def _along_genome(tests: pl.DataFrame) -> tuple[Vector, Codes, list[str]]:
    """Return each marker's place with the chromosomes end to end, its chromosome's number, and their names."""
    order = np.arange(len(tests), dtype=float)
    if tests["chromosome"].null_count() == len(tests):
        return order + 1, np.zeros(len(tests), int), []
    labels = tests["chromosome"].fill_null("?").str.replace(r"(?i)^chr", "").str.replace_all(r"[^\w.?-]", " ")
    names = sorted(labels.unique(), key=lambda name: (not name.isdecimal(), len(name) * name.isdecimal(), name))
    chromosomes = labels.cast(pl.Enum(names)).to_physical().to_numpy().astype(int)
    positions = tests["position"].fill_null(0).to_numpy().astype(float)
    if not positions.any():
        positions = order
    starts, ends = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(starts, chromosomes, positions)
    np.maximum.at(ends, chromosomes, positions)
    lengths = ends - starts
    lengths += 0.1 * (lengths.mean() or 1)  # a gap after each
    offsets = np.cumsum(lengths) - lengths - starts
    return positions + offsets[chromosomes], chromosomes, [name[:12] for name in names]
