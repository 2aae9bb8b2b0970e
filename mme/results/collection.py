"""Many fits of one model: by response, by scenario, or by both."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from mme.errors import InputError, counted, suggestion
from mme.io.folders import check_replaceable, claimed, staged, write_table
from mme.io.released_names import OpensReleasedPickles
from mme.io.tables import to_pandas
from mme.options import Options
from mme.results.files import result_files
from mme.results.fit import Fit, load
from mme.results.summary import Text, aligned, number

_ROWS_SHOWN = 40
_SCHEMA = {"name": pl.String, "response": pl.String, "scenario": pl.String, "records": pl.Int64}
_SCHEMA |= {"converged": pl.Boolean, "loglik": pl.Float64}


class Fits(Sequence[Fit], OpensReleasedPickles):
    """The results of `blup_many`, by place or by name. Those that were written to a folder are read when asked for."""

    def __init__(self, fits: list[Fit | Path], runs: pl.DataFrame, pandas: bool) -> None:
        self._fits, self._runs, self._pandas = fits, runs, pandas

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "Fits":
        return cls(state["_fits"], state["_runs"], state["_pandas"])

    @property
    def names(self) -> list[str]:
        return self._runs["name"].to_list()

    @property
    def converged(self) -> bool:
        return self._runs["converged"].all()

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Fits(self._fits[key], self._runs[key], self._pandas)
        if isinstance(key, str) and key not in self.names:
            raise InputError(f"There is no result called '{key}'. {suggestion(key, self.names)}")
        fit = self._fits[self.names.index(key) if isinstance(key, str) else key]
        return fit if isinstance(fit, Fit) else load(fit)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> Text:
        """Return a line for each result."""
        rows = [
            (name, f"{records:,}", number(loglik, 8), "NOT CONVERGED" * (not converged))
            for name, *_, records, converged, loglik in self._runs.head(_ROWS_SHOWN).rows()
        ]
        more = f"\n  and {len(self) - _ROWS_SHOWN:,} more" * (len(self) > _ROWS_SHOWN)
        return Text(aligned((counted(len(self), "result"), "records", "log-likelihood", ""), rows) + more)

    def runs(self) -> Any:
        """Return a row for each result, as in runs.csv."""
        return to_pandas(self._runs) if self._pandas else self._runs.clone()

    def fixef(self, column: str = "estimate") -> Any:
        """Return the BLUEs, or their `se`, with a column for each result."""
        return self._wide(lambda fit: fit._content.tables["fixed"], column)

    def ranef(self, term: str | None = None, column: str = "estimate") -> Any:
        """Return the BLUPs, or their `pev` or `reliability`, with a column for each result.

        A level that one lacks is empty.
        """
        return self._wide(lambda fit: fit._random(term), column)

    def _wide(self, table_of: Callable[[Fit], pl.DataFrame], column: str) -> Any:
        wide = pl.DataFrame()
        for name, fit in zip(self.names, self, strict=True):
            table, several = table_of(fit), len(fit._content.summary["traits"]) > 1
            keys = [key for key in ("term", "level", *["trait"] * several, "effect") if key in table.columns]
            if column not in (values := table.columns[table.columns.index("estimate") :]):
                raise InputError(f"There is no column '{column}'. {suggestion(column, values)}")
            own = table.select(pl.col(keys).cast(pl.String), pl.col(column).alias(name + "_" * (name in keys)))
            if not wide.width or wide.select(keys).equals(own.select(keys)):
                wide = wide.hstack(own.drop(keys)) if wide.width else own
            else:
                wide = wide.join(own, keys, "full", nulls_equal=True, coalesce=True, maintain_order="left_right")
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
        self._out, self._format, self._report, self._pandas = out, options.format, options.report, pandas
        self._overwrite = options.overwrite
        self._labels = [(response, scenario) for response in responses for scenario in scenarios]
        self._scenarios = {scenario: place for place, scenario in enumerate(scenarios)}
        self._names, used = [], {f"runs.{options.format}"}
        for labels in self._labels:
            name = "-".join(filter(None, labels)) or "1"
            name = re.sub(r"[^\w.+-]|^\.", "_", name)[:100] if out else name  # it names a folder
            while name.casefold() in used:
                name += "_"
            used.add(name.casefold())
            self._names.append(name)
            if out:
                check_replaceable(out / name, result_files(options), inputs, options.overwrite)
        self._found: dict[int, tuple[Fit | Path, tuple[Any, ...]]] = {}

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def done(self) -> int:
        return len(self._found)

    def add(self, response: int, scenario: str | None, fit: Fit) -> None:
        place = response * len(self._scenarios) + self._scenarios[scenario]
        name = self._names[place]
        if self._out:
            with claimed(self._out / name, overwrite=self._overwrite):
                fit.save(self._out / name, self._format)
                if self._report:
                    fit.report(self._out / name)
        row = (name, *self._labels[place], fit._content.summary["records_used"], fit.converged, fit.loglik)
        self._found[place] = (self._out.absolute() / name if self._out else fit, row)

    def fits(self) -> Fits:
        fits, rows = zip(*(self._found[place] for place in range(len(self))), strict=True)
        runs = pl.DataFrame(list(rows), _SCHEMA, orient="row")
        if self._out:
            with staged(self._out) as scratch:
                write_table(runs, scratch, "runs", self._format)
        return Fits(list(fits), runs, self._pandas)
