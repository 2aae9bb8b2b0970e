"""Reading the proofs that are to be deregressed: a run, one of its tables, or a table from another program."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.errors import InputError, listing, suggestion
from mme.io.tables import Table
from mme.publishing.runs import genetic_terms, in_polars, opened_run
from mme.results.fit import Fit
from mme.runtime.journal import note

GENETIC_TERM = re.compile(r"(ped|geno|single_step)\(")
_HEADINGS = {
    "estimate": ("estimate", "ebv", "gebv", "proof", "breedingvalue", "bv", "solution", "pta", "gpta", "epd", "value"),
    "reliability": ("reliability", "rel", "r2"),
    "accuracy": ("accuracy", "acc"),
    "edc": ("edc",),
}
_HIGHEST_RELIABILITY = 0.9999  # 1 would be an infinite weight


@dataclass(frozen=True)
class Proofs:
    """One trait or effect. Of `reliability` and `edc`, one is all zeros."""

    name: str  # the trait, with the effect if there are several
    trait: str
    effect: str
    levels: pl.Series
    estimate: Vector  # NaN for none
    reliability: Vector
    edc: Vector


@dataclass(frozen=True)
class ProofTable:
    name: str
    term: str | None  # if the table tells it
    traits: list[Proofs]
    run: Fit | None


def read_proofs(source: Any, term: str | None, missing: Any) -> ProofTable:
    """Return one term's proofs, trait by trait."""
    run = None
    if isinstance(source, Fit) or (isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()):
        run = opened_run(source)
        term = term or _only_term(genetic_terms(run))
        table = Table(in_polars(run.ranef(term)), "the run" if source is run else str(source))
        term = None  # the table has no other
    else:
        table = Table(source, "the table of proofs", missing)

    rows = _rows(table)
    if "term" in rows.columns:
        terms = rows["term"].drop_nulls().unique(maintain_order=True).to_list()
        term = _chosen_term(terms, term)
        rows = rows.filter(term=term)
    several_effects = rows["effect"].n_unique() > 1
    traits = []
    for (trait, effect), of_trait in rows.group_by("trait", "effect", maintain_order=True):
        _check_once_each(table, of_trait)
        name = f"{trait}.{effect}" if several_effects else trait
        reliability, edc = (of_trait[column].to_numpy() for column in ("reliability", "edc"))
        traits.append(Proofs(name, trait, effect, of_trait["level"], of_trait["estimate"].to_numpy(), reliability, edc))
    return ProofTable(table.name, term, traits, run)


def _only_term(terms: list[str]) -> str:
    if len(terms) != 1:
        raise InputError(
            f"Name the term whose proofs to deregress, with --term. There are: {listing(terms) or 'none'}."
        )
    return terms[0]


def _chosen_term(terms: list[str], wanted: str | None) -> str:
    if wanted is None:
        return _only_term([term for term in terms if GENETIC_TERM.match(term)] or terms)
    for term in terms:
        if term.replace(" ", "") == wanted.replace(" ", ""):
            return term
    raise InputError(f"The proofs have no term '{wanted}'. {suggestion(wanted, terms)}")


def _heading(table: Table, role: str) -> str | None:
    by_spelling = {re.sub(r"[\W_]", "", name).casefold(): name for name in table.names}
    return next((by_spelling[spelling] for spelling in _HEADINGS[role] if spelling in by_spelling), None)


def _rows(table: Table) -> pl.DataFrame:
    """Return the table under mme's own headings, with the number of each row."""
    id_column = table.resolve("level") if table.has("level") else table.column_of("id")
    estimate_column = _heading(table, "estimate")
    if id_column is None or estimate_column is None:
        raise InputError(
            f"{table.name} has the columns {listing(table.names, 12)}. Head the animals' column 'id' or 'level', and "
            "that of the proofs 'estimate' or 'ebv'."
        )
    table.id_columns = {id_column}
    names = [name for name in ("term", "trait", "effect") if table.has(name)]
    table.load([id_column, estimate_column, *names], [id_column, *names])
    levels = table.labels(id_column)
    if levels.has_nulls():
        raise table.fault(levels.is_null().arg_true()[0], "the animal has no ID. Give it one, or remove the row.")
    reliability, edc = _reliabilities_or_edcs(table)
    rows = pl.DataFrame(
        {"level": levels, "estimate": table.numbers(estimate_column), "reliability": reliability, "edc": edc}
    )
    rows = rows.with_columns(trait=pl.lit(estimate_column), effect=pl.lit("Intercept"))
    rows = rows.with_columns(table.column(name).cast(pl.String).fill_null("").alias(name) for name in names)
    return rows.with_row_index("row")


def _reliabilities_or_edcs(table: Table) -> tuple[Vector, Vector]:
    zeros = np.zeros(table.height)
    for role in ("reliability", "accuracy", "edc"):
        column = _heading(table, role)
        if column is None or not table.column(column).count():
            continue
        values = np.nan_to_num(table.numbers(column))
        if values.min() < 0:
            raise table.fault(int(values.argmin()), f"'{column}' is negative. Correct it or leave it empty.")
        if role == "edc":
            return zeros, values
        shares = _as_shares(table, column, values)
        if role == "accuracy":
            note(f"{table.name}: reliabilities are taken as the squares of '{column}'. That is wrong for BIF accuracy.")
            shares = shares**2
        return np.minimum(shares, _HIGHEST_RELIABILITY), zeros
    raise InputError(
        f"{table.name} has no reliabilities. Give a column 'reliability' or 'edc', or run mme without "
        "--reliability none."
    )


def _as_shares(table: Table, column: str, values: Vector) -> Vector:
    if values.max() <= 1:
        return values
    are_percentages = np.median(values[values > 0]) > 1
    if values.max() > 100 or not are_percentages:
        raise table.fault(
            int(values.argmax()), f"'{column}' is {values.max():g}. Give all from 0 to 1, or all as percentages."
        )
    note(f"{table.name}: '{column}' is taken as percentages.")
    return values / 100


def _check_once_each(table: Table, of_trait: pl.DataFrame) -> None:
    if of_trait["level"].n_unique() < len(of_trait):
        repeat = of_trait.filter(~pl.col("level").is_first_distinct()).row(0, named=True)
        raise table.fault(
            repeat["row"], f"{repeat['level']} has a second proof. Keep one, or tell them apart in a column 'trait'."
        )
