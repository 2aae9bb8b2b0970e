"""The genetic base: the animals whose mean breeding value is reported as zero."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Vector
from mme.errors import InputError, counted, listing, suggestion
from mme.inference.proofs.animals import first_animal, genetic_terms, pedigree_of
from mme.inference.reparameterised import Source
from mme.io.headings import role_of
from mme.io.id_lists import read_ids
from mme.io.missing import holds_code
from mme.io.spellings import match_ids
from mme.model.design import Design, RandomTerm
from mme.model.formula.conditions import EXAMPLES, Clause, looks_like_condition, parse_condition
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime.journal import note


@dataclass(frozen=True)
class GeneticBase:
    name: str  # the condition, the file, or "the given list"
    members: dict[int, Codes]  # the base's levels, by the place of each genetic term

    @classmethod
    def read(cls, option: Any, design: Design, source: Source) -> "GeneticBase":
        """Read the option `base`: a condition on the pedigree, a file of IDs, or the IDs themselves."""
        terms = genetic_terms(design, "--base")
        is_condition = isinstance(option, str) and not os.path.exists(os.path.expanduser(option))
        if is_condition:
            name, ids = " ".join(option.split()), _chosen_animals(option, pedigree_of(source))
        else:
            name, ids = _listed_animals(option)

        members = {}
        for place, term in terms.items():
            levels = match_ids(ids, term.levels, "the base")
            is_animal = levels >= first_animal(term)
            if not is_animal.any():
                raise InputError(
                    f"No animal of the base ({name}: {listing(ids.head(3))}, …) has a breeding value in {term.name} "
                    f"({listing(term.levels.tail(3))}, …). Check that both use the same IDs, or widen the base."
                )
            if not is_animal.all():
                absent = ids.filter(~is_animal)
                note(f"{term.name} lacks {counted(len(absent), 'animal')} of the base, such as {absent[0]}.")
            members[place] = np.flatnonzero(np.bincount(levels[is_animal]))
        return cls(name, members)

    @classmethod
    def from_table(cls, name: str, table: pl.DataFrame, design: Design) -> "GeneticBase":
        """Return the base that `table` was made of."""
        members = {}
        for place, term in enumerate(design.terms):
            if term.genetic:
                members[place] = match_ids(table.filter(term=term.name)["level"], term.levels, "the base")
                if not len(members[place]) or (members[place] < 0).any():
                    raise InputError("The saved base is not of the saved animals. Restore the folder, or fit again.")
        return cls(name, members)

    def table(self, design: Design) -> pl.DataFrame:
        """Return the term and the level of each member."""
        parts = []
        for place, levels in self.members.items():
            term = design.terms[place]
            parts.append(pl.select(term=pl.lit(term.name), level=term.levels.gather(levels).cast(pl.String)))
        return pl.concat(parts)

    def weights(self, design: Design) -> dict[int, Vector]:
        """Return, by the place of a term, the weights over its levels that give the base's mean."""
        return {
            place: np.bincount(levels, minlength=len(design.terms[place].levels)) / len(levels)
            for place, levels in self.members.items()
        }

    def subtract(self, design: Design, breeding_values: Vector) -> dict[str, Any]:
        """Turn the values into deviations from the base, in place. Return the base's entry in the summary."""
        means = {}
        for place, levels in self.members.items():
            term = design.terms[place]
            by_level = breeding_values[design.random_slices[place]].reshape(-1, term.width)
            of_slots = by_level[levels].mean(axis=0)
            by_level -= of_slots
            means[term.name] = of_slots.tolist()
        return {"name": self.name, "animals": max(map(len, self.members.values())), "means": means}


def base_means(base: dict[str, Any] | None, term: RandomTerm) -> Vector:
    """Return what was taken off each slot of a term, from the summary's entry."""
    return np.array(base["means"][term.name]) if base else np.zeros(term.width)


def _listed_animals(option: Any) -> tuple[str, pl.Series]:
    """Return a name for a file, table or list of IDs, and the IDs."""
    if not isinstance(option, str | os.PathLike) and not len(option):
        raise InputError(f"The base is an empty list. Give the IDs of its animals, or a condition: {EXAMPLES}.")
    return read_ids(option, "the base")


def _chosen_animals(condition: str, pedigree: Pedigree | None) -> pl.Series:
    """Return the IDs of the pedigree's animals that meet a condition."""
    if not looks_like_condition(condition):
        raise InputError(f"The base '{condition}' is no file, and no condition. Give a file of IDs, or {EXAMPLES}.")
    clauses = parse_condition(condition)
    if pedigree is None:
        raise InputError(f"The base '{condition}' needs a pedigree. Give one with --pedigree, or give a file of IDs.")
    columns = [_column(pedigree, clause) for clause in clauses]
    chosen = np.logical_and.reduce([clause.holds(column) for clause, column in zip(clauses, columns, strict=True)])
    if not chosen.any():
        contents = {clause.column: _contents(column) for clause, column in zip(clauses, columns, strict=True)}
        described = "; ".join(f"{name} {content}" for name, content in contents.items())
        raise InputError(f"No animal of {pedigree._name} has {condition}, so the base is empty: {described}. Widen it.")
    return pedigree._labels.filter(chosen)


def _column(pedigree: Pedigree, clause: Clause) -> pl.Series:
    """Return the column that a clause tests, with null for what is missing."""
    further = pedigree._own_columns  # those beside the IDs and the parents
    headings = list(further.headings) if further else []
    wanted = clause.column.casefold()
    alike = [name for name in headings if name.strip().casefold() == wanted]
    heading = clause.column if clause.column in headings else next(iter(alike), None)

    # Years of birth are at hand, also where the pedigree has dates, and 0 is no year.
    years = pedigree._parentage.years
    is_birth = heading in further.year_headings if further and heading else wanted == "year"
    if years is not None and is_birth and clause.is_of_years:
        return pl.Series(years).replace(0, None)
    if further and heading:
        column = pedigree._own_table[heading]
        codes = [*further.missing.everywhere, *further.missing.only_for(heading)]
        return column.set(holds_code(column, codes), None) if codes else column
    parents = pedigree._parent_table()
    role = role_of(clause.column)
    if role in parents.columns:
        return parents[role]
    hint = suggestion(clause.column, [*parents.columns, *headings])
    raise InputError(f"{pedigree._name} has no column '{clause.column}' to choose the base by. {hint}")


def _contents(column: pl.Series) -> str:
    values = column.drop_nulls()
    if not len(values):
        return "is empty"
    if values.dtype.is_numeric():
        return f"runs from {values.min()!s} to {values.max()!s}"
    return f"holds {listing(values.unique(maintain_order=True).head(9), 8)}"
