"""`diff`: a run against an earlier one."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import polars as pl

from mme.errors import InputError, listing
from mme.io.folders import claimed, staged, write_table
from mme.io.labels import integers_if_all_are, lookup
from mme.options import Options
from mme.options.types import FilePath
from mme.publishing.changes import Limits, changes
from mme.publishing.comparison_summary import NAMES, describe
from mme.publishing.run_values import Key, RunValues
from mme.results.fit import Fit
from mme.results.text import Text
from mme.runtime.session import working

_FILES = ("diff", "diff-trend", "diff-movers")
_FIGURES: dict[str, Any] = {
    **dict.fromkeys(NAMES, pl.String),
    **dict.fromkeys(("common", "new", "lost"), pl.Int64),
    **dict.fromkeys(("base_shift", "correlation", "regression"), pl.Float64),
    "reliable": pl.Int64,
    **dict.fromkeys(("reliable_correlation", "reliable_regression"), pl.Float64),
    "top_kept": pl.Int64,
    **dict.fromkeys(("top_correlation", "top_regression", "earlier_trend", "later_trend"), pl.Float64),
    **dict.fromkeys(("tested", "moved"), pl.Int64),
    "expected": pl.Float64,
    "beyond_chance": pl.Int64,
}
_MOVER_COLUMNS = ("level", "year", "earlier", "later", "earlier_reliability", "later_reliability", "change", "sd", "z")


@dataclass(frozen=True, repr=False)
class Diff:
    """The result of `diff`. Its tables are of Polars.

    Attributes
    ----------
    effects : DataFrame
        A row for each effect and index, as in diff.csv.
    trend : DataFrame
        The mean values of each year of birth, as in diff-trend.csv.
    movers : DataFrame
        The animals that moved more than the limit, the furthest first, as in diff-movers.csv.
    """

    effects: pl.DataFrame
    trend: pl.DataFrame
    movers: pl.DataFrame
    _summary: str

    def summary(self) -> Text:
        """Return the summary that the command prints.

        Returns
        -------
        str
            The agreement, the trend and the animals that moved most.
        """
        return Text(self._summary)

    def __repr__(self) -> str:
        return self._summary


def diff(
    earlier: Fit | FilePath,
    later: Fit | FilePath,
    *,
    limit: float = 3.0,
    reliable: float = 0.7,
    out: FilePath | None = None,
    overwrite: bool = False,
    format: Literal["csv", "parquet"] = "csv",
    threads: int | None = None,
    quiet: bool = False,
) -> Diff:
    """Compare a run's breeding values and indices with those of an earlier run.

    Parameters
    ----------
    earlier, later : Fit or path
        The two runs, or their folders.
    limit : float
        List the animals whose change is more than this many of its standard deviations.
    reliable : float
        An animal is reliable if its earlier reliability is at least this.
    out, overwrite, format, threads, quiet : optional
        As for `blup`. `out` gets diff.csv, diff-trend.csv and diff-movers.csv.

    Returns
    -------
    Diff
        The tables `effects`, `trend` and `movers`, and a `summary()`.

    Raises
    ------
    InputError
        If a folder holds no run, an option has a fault, or the runs have no effect or no animal in common.
    """
    if not isinstance(limit, Real) or not 0 < limit < np.inf:
        raise InputError(f"--limit is {limit}. Give a positive number of standard deviations, such as 3.")
    if not isinstance(reliable, Real) or not 0 <= reliable <= 1:
        raise InputError(f"--reliable is {reliable}. Give a reliability from 0 to 1, such as 0.7.")
    options = Options.checked(
        {"out": out, "overwrite": overwrite, "format": format, "threads": threads, "quiet": quiet}
    )
    names = [f"{name}.{options.format}" for name in _FILES]
    with working(options), claimed(options.out or None, names, (), options.overwrite) as folder:
        runs = (RunValues(earlier, "the earlier run"), RunValues(later, "the later run"))
        result = _compared(*runs, limit, reliable)
        if folder:
            with staged(folder) as scratch:
                for name, table in zip(_FILES, (result.effects, result.trend, result.movers), strict=True):
                    write_table(table, scratch, name, options.format)
    return result


def _compared(earlier: RunValues, later: RunValues, limit: float, reliable: float) -> Diff:
    pairs = _paired(earlier, later)
    limits = Limits(limit, reliable, len(pairs))
    figures, trends, movers = [], [], []
    for key, earlier_key in pairs.items():
        names = dict(zip(NAMES, key, strict=True))
        before, after = earlier.values[earlier_key], later.values[key]
        animals = _in_common(before, after)
        if animals.is_empty():
            raise InputError(
                f"{earlier.name} and {later.name} have no level of {key[0]} in common. "
                "Check that both use the same IDs."
            )
        animals = animals.with_columns(year=later.of_animals(animals["level"], "year"))
        result = changes(animals, max(earlier.allowance(earlier_key), later.allowance(key)), limits)
        counts = {"common": len(animals), "new": len(after) - len(animals), "lost": len(before) - len(animals)}
        figures.append(names | counts | result.figures)
        name_columns = [pl.lit(value, pl.String).alias(name) for name, value in names.items()]
        trends.append(result.trend.select(*name_columns, pl.all()))
        of_movers = result.movers.select(*name_columns, *_MOVER_COLUMNS, "beyond_chance")
        movers.append(of_movers.cast({"level": pl.String}))

    effects = pl.DataFrame(figures, _FIGURES)
    trend = pl.concat(trends)
    moved = pl.concat(movers).sort(pl.col("z").abs(), descending=True, maintain_order=True)
    moved = moved.with_columns(parents_changed=_parents_changed(earlier, later, moved["level"]))
    title = f"{later.name} against {earlier.name}"
    remarks = _remarks(earlier, later, pairs)
    return Diff(effects, trend, moved, describe(title, effects, trend, moved, limits, later.has_years, remarks))


def _paired(earlier: RunValues, later: RunValues) -> dict[Key, Key]:
    """Return the earlier key of each later one. A lone genetic term may be renamed, as when genotypes are added."""
    renamed = {later.terms[0]: earlier.terms[0]} if len(earlier.terms) == len(later.terms) == 1 else {}
    pairs = {key: (renamed.get(key[0], key[0]), *key[1:]) for key in later.values}
    pairs = {key: earlier_key for key, earlier_key in pairs.items() if earlier_key in earlier.values}
    if not pairs:
        has = [listing(map(_label, run.values)) or "no random effect" for run in (earlier, later)]
        raise InputError(
            f"There is nothing to compare: {earlier.name} has {has[0]}, and {later.name} has {has[1]}. "
            "Give two runs of the same traits."
        )
    return pairs


def _label(key: Key) -> str:
    return " ".join(name for name in key if name and name != "Intercept")


def _in_common(before: pl.DataFrame, after: pl.DataFrame) -> pl.DataFrame:
    earlier_levels, levels = integers_if_all_are(before["level"], after["level"])
    places = lookup(levels, earlier_levels)
    columns = {"level": levels.filter(places >= 0)}
    for run, table in (("earlier", before[places[places >= 0]]), ("later", after.filter(places >= 0))):
        columns |= {run: table["estimate"], f"{run}_pev": table["pev"], f"{run}_reliability": table["reliability"]}
    return pl.DataFrame(columns).drop_nulls(["earlier", "later"])


def _parents_changed(earlier: RunValues, later: RunValues, levels: pl.Series) -> pl.Series:
    changed = pl.repeat(False, len(levels), eager=True)
    if earlier.animals is None or later.animals is None:
        return changed
    for parent in ("sire", "dam"):
        before, after = (run.of_animals(levels, parent).cast(pl.String) for run in (earlier, later))
        changed |= before.ne_missing(after)
    return changed


def _remarks(earlier: RunValues, later: RunValues, pairs: dict[Key, Key]) -> list[str]:
    """Return what differs between the runs, beside their values, and what bears on the test of the changes."""
    before, after = earlier.info["records_used"], later.info["records_used"]
    remarks = [f"Records: {before:,}, then {after:,}." + (" Is the earlier run given first?" if after < before else "")]
    if earlier.animals is not None and later.animals is not None:
        levels = later.animals["level"]
        levels = levels.filter(lookup(levels, earlier.animals["level"]) >= 0)
        changed = levels.filter(_parents_changed(earlier, later, levels))
        if len(changed):
            remarks.append(f"Animals whose parents changed: {len(changed):,}, such as {listing(changed.head(3))}.")
    variances = [list(run.fit.variances.values()) for run in (earlier, later)]
    if earlier.info["formulas"] != later.info["formulas"]:
        remarks.append("The models differ. The limits allow for new records only.")
    elif len(variances[0]) != len(variances[1]) or not np.allclose(variances[0], variances[1], rtol=1e-3, atol=0):
        remarks.append("The variances differ. The limits allow for new records only.")
    for run, compared in ((earlier, set(pairs.values())), (later, set(pairs))):
        alone = [_label(key) for key in run.values if key not in compared]
        if alone:
            remarks.append(f"Only in {run.name}: {listing(alone)}.")
        if not run.fit.converged:
            remarks.append(f"There was no convergence in {run.name}.")
        if run.info["reliability"] == "none":
            remarks.append(f"There are no reliabilities in {run.name}, so no animal's change is tested.")
    return remarks
