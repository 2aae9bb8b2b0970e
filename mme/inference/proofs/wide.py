"""The table with a row for each animal: its pedigree, and each of its values beside its reliability."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.inference.proofs.animals import first_animal, genetic_terms, pedigree_of
from mme.inference.reparameterised import Source
from mme.io.labels import comparable, shielded
from mme.io.spellings import match_ids
from mme.model.design import Design, RandomTerm
from mme.runtime.journal import Journal


@dataclass(frozen=True)
class _Values:
    """One trait, effect or index of a term."""

    kind: str  # "ebv" or "index"
    name: str
    term: RandomTerm
    rows: pl.DataFrame  # with an estimate and a reliability for each level


def described_animals(design: Design, source: Source) -> pl.DataFrame:
    """Return the columns before the values: the pedigree's animals, and then any others that have a breeding value."""
    terms = list(genetic_terms(design, "--wide").values())
    pedigree = pedigree_of(source)
    if pedigree is None:
        animals = terms[0].levels[first_animal(terms[0]) :].to_frame("id")
    else:
        columns = pedigree._parent_table().get_columns()
        further_columns = pedigree._own_table.get_columns()
        years = pedigree._parentage.years
        if pedigree._own_columns is None and years is not None:  # of its own columns a saved pedigree has only these
            further_columns = [pl.Series("year", years, pl.Int64).replace(0, None)]
        inbreeding = pl.Series("inbreeding", pedigree._inbreeding)
        taken = {column.name for column in (*columns, inbreeding)}
        columns += [column.alias(_new_heading(column.name, taken)) for column in further_columns]
        animals = pl.DataFrame([*columns, inbreeding])
    for term in terms:
        levels = term.levels[first_animal(term) :]
        others = levels.filter(_places(levels, animals["id"]) < 0)
        if len(others):
            ids, others = comparable(animals["id"], others)
            added = others.to_frame("id")
            if pedigree is not None and term.structure.pedigree:  # they are founders
                added = added.with_columns(inbreeding=0.0)
            animals = pl.concat([animals.with_columns(id=ids), added], how="diagonal")
    return animals


def wide_table(
    animals: pl.DataFrame,
    design: Design,
    traits: Sequence[str],
    random: pl.DataFrame,
    indices: pl.DataFrame | None,
) -> pl.DataFrame:
    """Return `described_animals` with the values of a run's tables. `traits` are the names for the headings."""
    places = {}
    for term in design.terms:
        if term.genetic:
            levels = _places(animals["id"], term.levels)
            is_same_order = np.array_equal(levels, np.arange(len(term.levels)))
            places[term.name] = None if is_same_order else pl.Series(levels).replace(-1, None)
    names = dict(zip(design.traits, traits, strict=True))
    columns = animals.get_columns()
    taken = set(animals.columns)
    for values in (*_breeding_values(design, names, random), *_indices(design, names, indices)):
        for prefix, source in ((values.kind, "estimate"), ("reliability", "reliability")):
            column = values.rows[source]
            rows = places[values.term.name]
            heading = _new_heading(f"{prefix}_{values.name}", taken)
            columns.append((column if rows is None else column.gather(rows)).alias(heading))
    return pl.DataFrame(columns)


def _breeding_values(design: Design, traits: dict[str, str], random: pl.DataFrame) -> Iterator[_Values]:
    has_several_terms = sum(term.genetic for term in design.terms) > 1
    for term, rows in zip(design.terms, design.random_slices, strict=True):
        if not term.genetic:
            continue
        of_term = random[rows].select("estimate", "reliability")
        has_several_effects = len({effect for _, effect in term.covariance.slots}) > 1
        for slot, (trait, effect) in enumerate(term.covariance.slots):
            parts = [traits[trait]]
            if has_several_effects:
                parts.append(effect)
            if has_several_terms:
                parts.append(term.name)
            yield _Values("ebv", "_".join(parts), term, of_term.gather_every(term.width, slot))


def _indices(design: Design, traits: dict[str, str], indices: pl.DataFrame | None) -> Iterator[_Values]:
    """Yield the indices, and the points and totals of curves."""
    if indices is None:
        return
    terms = {term.name: term for term in design.terms if term.genetic}
    by_index = indices.partition_by("term", "trait", "index", as_dict=True)
    for (term, trait, index), rows in by_index.items():
        if term in terms:
            name = str(index) if trait is None else f"{traits[str(trait)]}_{index}"
            of_term = terms[str(term)]
            yield _Values("index" if trait is None else "ebv", name, of_term, rows.head(len(of_term.levels)))


def _places(labels: pl.Series, ids: pl.Series) -> np.ndarray:
    if labels.equals(ids):
        return np.arange(len(ids))
    with Journal(silent=True).open():  # other spellings were noted when the model was built
        return match_ids(labels, ids, "the animals")


def _new_heading(name: str, taken: set[str]) -> str:
    """Return a heading that is not yet taken, needs no quotes, and that no spreadsheet would run; and take it."""
    heading = shielded(pl.Series([re.sub(r'[,;"\x00-\x1f]\s*', "_", name)])).item()
    while heading in taken:
        heading += "_"
    taken.add(heading)
    return heading
