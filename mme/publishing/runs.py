"""What is read from a finished run."""

import os
from typing import Any

import polars as pl

from mme.errors import InputError
from mme.inference.reparameterised import original
from mme.io.frames import from_pandas, is_pandas
from mme.relationship.pedigree.pedigree import Pedigree
from mme.results.fit import Fit, fit_content, load


def opened_run(run: Any) -> Fit:
    """Return a fit, or the one that is saved in a folder."""
    if isinstance(run, Fit):
        return run
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"A run is a Fit or the folder of one, not {type(run).__name__}.")
    return load(run)


def in_polars(table: Any) -> pl.DataFrame:
    """Return a fit's table in Polars, with its names as text."""
    if is_pandas(table):
        table = pl.DataFrame([from_pandas(table[name]).alias(name) for name in table.columns]).fill_nan(None)
    names = [name for name in ("term", "level", "trait", "effect", "index") if name in table.columns]
    numbers = [name for name in ("estimate", "pev", "reliability") if name in table.columns]
    return table.with_columns(pl.col(names).cast(pl.String), pl.col(numbers).cast(pl.Float64))


def genetic_terms(fit: Fit) -> list[str]:
    """Return the names of the genetic terms, or in a model without any, of all the random ones."""
    terms = fit.info["terms"]
    return [term["name"] for term in terms if term["genetic"]] or [term["name"] for term in terms]


def pedigree_of(fit: Fit) -> Pedigree | None:
    """Return the pedigree that a run used."""
    pedigree = getattr(original(fit_content(fit).source), "pedigree", None)
    return pedigree if isinstance(pedigree, Pedigree) else None
