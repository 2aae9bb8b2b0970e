"""One side of a comparison: a run's values, how sure their PEVs are, and its pedigree."""

from contextlib import suppress
from typing import Any

import polars as pl

from mme.errors import InputError
from mme.io.labels import lookup
from mme.publishing.comparison_summary import NAMES
from mme.publishing.runs import genetic_terms, in_polars, opened_run, pedigree_of
from mme.relationship.pedigree.lineage import generations

# Shares of the genetic variance by which the fall in a PEV may be wrong.
_LEAST_ALLOWANCE = 0.001  # for the error of the base's shift, and the solver's
_UNMEASURED_ALLOWANCE = 0.02  # for approximate reliabilities whose error the run did not measure

Key = tuple[Any, ...]  # term, trait, effect and index


class RunValues:
    """One run's values by effect, and its animals' parents and years of birth."""

    def __init__(self, source: Any, role: str) -> None:
        self.fit = opened_run(source)
        self.name = role if source is self.fit else str(source)
        self.info = self.fit.info
        self.terms = genetic_terms(self.fit)
        tables = [in_polars(self.fit.ranef(term)).with_columns(index=pl.lit(None, pl.String)) for term in self.terms]
        with suppress(InputError):  # the run may have no indices
            tables.append(in_polars(self.fit.table("indices")).with_columns(effect=pl.lit(None, pl.String)))
        self.values: dict[Key, pl.DataFrame] = {}
        for table in tables:
            self.values |= table.partition_by(NAMES, as_dict=True, include_key=False)

        self.has_years = True
        self.animals = None
        pedigree = pedigree_of(self.fit)
        if pedigree:
            years = pedigree._parentage.years
            self.has_years = years is not None and bool(years.any())
            times = pl.Series(years).replace(0, None) if self.has_years else generations(pedigree.sire, pedigree.dam)
            self.animals = pl.DataFrame(
                {
                    "level": pedigree._labels,
                    "sire": pedigree._labels_of(pedigree.sire),
                    "dam": pedigree._labels_of(pedigree.dam),
                    "year": times,
                }
            )

    def of_animals(self, levels: pl.Series, column: str) -> pl.Series:
        """Return these animals' sire, dam or year, or null."""
        if self.animals is None:
            return pl.repeat(None, len(levels), dtype=pl.Int32, eager=True)
        return self.animals[column].gather(pl.Series(lookup(levels, self.animals["level"])).replace(-1, None))

    def allowance(self, key: Key) -> float:
        """Return the share of an effect's variance by which its PEVs may be wrong. An index takes its term's worst."""
        if self.info["reliability"] != "approximate":
            return _LEAST_ALLOWANCE
        term, trait, effect, index = key
        measured = [
            entry["rms"]
            for entry in self.info.get("reliability_error") or ()
            if entry["term"] == term and entry["rms"] is not None
            if index is not None or (entry["trait"], entry["effect"]) == (trait, effect)
        ]
        return max(*measured, _LEAST_ALLOWANCE) if measured else _UNMEASURED_ALLOWANCE
