"""What a simulation returns."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Matrix
from mme.io.genotypes.calls import Genotypes


@dataclass(frozen=True)
class Population:
    """A simulated population.

    Attributes
    ----------
    pedigree : polars.DataFrame
        The columns id, sire, dam and year. An unknown parent is 0, or the code of its group.
    records : polars.DataFrame
        The columns id, hys (herd-year-season), age and lact, and the traits y1, y2, …; or those of a kind's formula.
    truth : polars.DataFrame
        The column id, and the true breeding values a1, a2, …
    genotypes : Genotypes or None
        What the option `genotypes` of a model takes, if markers were simulated.
    """

    pedigree: pl.DataFrame
    records: pl.DataFrame
    truth: pl.DataFrame

    @property
    def genotypes(self) -> Genotypes | None:
        return None


@dataclass(frozen=True)
class GenotypedPopulation(Population):
    _genotypes: Genotypes

    @property
    def genotypes(self) -> Genotypes:
        return self._genotypes


@dataclass(frozen=True)
class TrueTerm:
    """A term's covariance matrix, over each trait's effects in turn."""

    name: str
    covariances: Matrix
    effects: tuple[str, ...] = ("Intercept",)


@dataclass(frozen=True)
class NationalPopulation(Population):
    """A simulated population of some `kind`, with the model that its breeders would run.

    The columns a1, a2, … of `truth` are the slots of the pedigree's term: each trait's effects in turn.

    Attributes
    ----------
    formula : str
        The model.
    options : dict
        Its keywords: the `pedigree`, and any `groups` and `genotypes`.
    variances : dict
        Each term's true covariance matrix.

    Examples
    --------
    >>> pigs = mme.simulate(2000, kind="pig")
    >>> fit = mme.blup(pigs.formula, pigs.records, pigs.variances, **pigs.options)
    """

    formula: str
    _traits: tuple[str, ...]
    _terms: tuple[TrueTerm, ...]
    _groups: str | None = None
    _genotypes: Genotypes | None = None

    @property
    def genotypes(self) -> Genotypes | None:
        return self._genotypes

    @property
    def options(self) -> dict[str, Any]:
        options = {"pedigree": self.pedigree, "groups": self._groups, "genotypes": self._genotypes}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def variances(self) -> dict[str, Matrix]:
        return {term.name: term.covariances.copy() for term in self._terms}

    def varcorr(self) -> pl.DataFrame:
        """Return the true variances as a table, which the option `variances` reads."""
        rows = []
        for term in self._terms:
            slots = list(product(self._traits, term.effects))
            for a, b in combinations_with_replacement(range(len(slots)), 2):
                rows.append((term.name, *slots[a], *slots[b], float(f"{term.covariances[a, b]:.12g}")))
        return pl.DataFrame(rows, ["term", "trait1", "effect1", "trait2", "effect2", "estimate"], orient="row")


def in_single_step(population: NationalPopulation, genotypes: Genotypes) -> NationalPopulation:
    """Return the population with these genotypes, and `single_step()` for `ped()` in its model."""
    terms = tuple(replace(term, name=term.name.replace("ped(", "single_step(")) for term in population._terms)
    formula = population.formula.replace("ped(", "single_step(")
    return replace(population, formula=formula, _terms=terms, _genotypes=genotypes)


def truth_table(values: Matrix) -> pl.DataFrame:
    """Return (animals, slots) true values as a table. They are rounded in place, since they may be large."""
    values.round(4, out=values)
    columns = {f"a{slot}": column for slot, column in enumerate(values.T, 1)}
    return pl.DataFrame({"id": np.arange(1, len(values) + 1, dtype=np.int32), **columns})
