"""Many fits of one model: by response, by scenario, or by both."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from mme.errors import InputError, counted, suggestion
from mme.io.folders import check_replaceable, claimed, staged, write_table
from mme.io.frames import to_pandas
from mme.io.released_names import OpensReleasedPickles
from mme.options import Options
from mme.results.content import Content
from mme.results.files import result_files
from mme.results.fit import Fit, fit_content, load
from mme.results.text import ROWS_SHOWN, Text, aligned, number

_LONGEST_FOLDER_NAME = 100
_SCHEMA = {
    "name": pl.String,
    "response": pl.String,
    "scenario": pl.String,
    "records": pl.Int64,
    "converged": pl.Boolean,
    "loglik": pl.Float64,
}


class Fits(Sequence[Fit], OpensReleasedPickles):
    """The results of `blup_many`: a sequence of `Fit`, one for each response and scenario.

    ``fits[0]`` and ``fits["name"]`` give a `Fit`, and a slice gives a `Fits`. An unknown name raises `InputError`.
    Results that were written to a folder are read from it when they are asked for. Tables come as pandas if pandas
    went in, else as Polars.
    """

    def __init__(self, fits: list[Fit | Path], runs: pl.DataFrame, pandas: bool) -> None:
        self._fits = fits
        self._runs = runs
        self._pandas = pandas

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "Fits":
        return cls(state["_fits"], state["_runs"], state["_pandas"])

    @property
    def names(self) -> list[str]:
        """The name of each result, which is also that of its folder."""
        return self._runs["name"].to_list()

    @property
    def converged(self) -> bool:
        """Whether every result converged."""
        return self._runs["converged"].all()

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Fits(self._fits[key], self._runs[key], self._pandas)
        if isinstance(key, str):
            if key not in self.names:
                raise InputError(f"There is no result called '{key}'. {suggestion(key, self.names)}")
            key = self.names.index(key)
        fit = self._fits[key]
        return fit if isinstance(fit, Fit) else load(fit)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> Text:
        """Return a line for each result, with its number of records and its log-likelihood.

        Returns
        -------
        str
            The lines of the first 40 results, and a count of the rest.
        """
        rows = []
        for run in self._runs.head(ROWS_SHOWN).rows(named=True):
            flag = "" if run["converged"] else "NOT CONVERGED"
            rows.append((run["name"], f"{run['records']:,}", number(run["loglik"], 8), flag))
        text = aligned((counted(len(self), "result"), "records", "log-likelihood", ""), rows)
        if len(self) > ROWS_SHOWN:
            text += f"\n  and {len(self) - ROWS_SHOWN:,} more"
        return Text(text)

    def runs(self) -> Any:
        """Return a row for each result, as in runs.csv.

        Returns
        -------
        DataFrame
            The columns are `name`, `response`, `scenario`, `records`, `converged` and `loglik`.
        """
        return to_pandas(self._runs) if self._pandas else self._runs.clone()

    def fixef(self, column: str = "estimate") -> Any:
        """Return the BLUEs of all the results, side by side.

        Parameters
        ----------
        column : {"estimate", "se"}
            What to take from each result.

        Returns
        -------
        DataFrame
            The `term` and `level`, the `trait` if there are several, and a column for each result. A level that a
            result lacks is empty there.

        Raises
        ------
        InputError
            If `column` is none of these.
        """
        return self._side_by_side(lambda content: content.tables["fixed"], column)

    def ranef(self, term: str | None = None, column: str = "estimate") -> Any:
        """Return the BLUPs of all the results, side by side.

        Parameters
        ----------
        term : str, optional
            One random term, such as ``"ped(id)"``. By default all.
        column : {"estimate", "pev", "reliability"}
            What to take from each result.

        Returns
        -------
        DataFrame
            The `term` and `level`, the `trait` if there are several, the `effect`, and a column for each result. A
            level that a result lacks is empty there.

        Raises
        ------
        InputError
            If the term or the column is unknown.
        """
        return self._side_by_side(lambda content: content.random_effects(term), column)

    def _side_by_side(self, table_of: Callable[[Content], pl.DataFrame], column: str) -> Any:
        """Join one column of each result's table, by the labels of the rows."""
        wide = pl.DataFrame()
        for name, fit in zip(self.names, self, strict=True):
            content = fit_content(fit)
            table = table_of(content)
            value_columns = table.columns[table.columns.index("estimate") :]
            if column not in value_columns:
                raise InputError(f"There is no column '{column}'. {suggestion(column, value_columns)}")
            labels = [label for label in ("term", "level", "trait", "effect") if label in table.columns]
            if not content.has_several_traits:
                labels.remove("trait")
            heading = f"{name}_" if name in labels else name
            narrow = table.select(pl.col(labels).cast(pl.String), pl.col(column).alias(heading))
            if not wide.width:
                wide = narrow
            elif wide.select(labels).equals(narrow.select(labels)):
                wide = wide.hstack(narrow.drop(labels))
            else:
                wide = wide.join(narrow, labels, "full", nulls_equal=True, coalesce=True, maintain_order="left_right")
        return to_pandas(wide) if self._pandas else wide


class Collector:
    """Takes the fits in any order, and keeps them or writes them."""

    def __init__(
        self,
        responses: Sequence[str | None],
        scenarios: list[str | None],
        out: Path | None,
        options: Options,
        pandas: bool,
        inputs: tuple[str, ...],
    ) -> None:
        self._out = out
        self._options = options
        self._pandas = pandas
        self._scenario_places = {scenario: place for place, scenario in enumerate(scenarios)}
        self._labels = [(response, scenario) for response in responses for scenario in scenarios]
        self._names = _result_names(self._labels, f"runs.{options.format}", are_folders=out is not None)
        if out:
            for name in self._names:
                check_replaceable(out / name, result_files(options), inputs, options.overwrite)
        # Both by the result's place.
        self._fits: dict[int, Fit | Path] = {}
        self._runs: dict[int, tuple[Any, ...]] = {}

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def done(self) -> int:
        """How many fits have come in."""
        return len(self._fits)

    def add(self, response: int, scenario: str | None, fit: Fit) -> None:
        """Keep the fit of a response, which is given by its place; or write it, and keep only its folder."""
        place = response * len(self._scenario_places) + self._scenario_places[scenario]
        name = self._names[place]
        if self._out:
            self._write(fit, self._out / name)
        records = fit_content(fit).summary["records_used"]
        self._runs[place] = (name, *self._labels[place], records, fit.converged, fit.loglik)
        self._fits[place] = self._out.absolute() / name if self._out else fit

    def fits(self) -> Fits:
        """Return all the results in order, and write the table of runs beside their folders."""
        places = range(len(self))
        runs = pl.DataFrame([self._runs[place] for place in places], _SCHEMA, orient="row")
        if self._out:
            with staged(self._out) as scratch:
                write_table(runs, scratch, "runs", self._options.format)
        return Fits([self._fits[place] for place in places], runs, self._pandas)

    def _write(self, fit: Fit, folder: Path) -> None:
        with claimed(folder, overwrite=self._options.overwrite):
            fit.save(folder, self._options.format, genotypes=self._options.save_genotypes)
            if self._options.report:
                fit.report(folder)


def _result_names(labels: list[tuple[str | None, str | None]], reserved: str, are_folders: bool) -> list[str]:
    """Name each result by its response and scenario. Names differ by more than case, which some disks ignore."""
    names = []
    taken = {reserved}
    for response_and_scenario in labels:
        name = "-".join(label for label in response_and_scenario if label) or "1"
        if are_folders:
            name = re.sub(r"[^\w.+-]|^\.", "_", name)[:_LONGEST_FOLDER_NAME]
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        names.append(name)
    return names
