"""A pedigree as integer codes: every animal once, with the places of its parents."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mme.errors import InputError, PedigreeError, counted
from mme.journal import note
from mme.kernels import Codes

MOST_FAULTS = 100_000  # of one kind


@dataclass(frozen=True)
class Fault:
    kind: str
    animal: str | None
    message: str


def refusal(faults: list[Fault], most: int = sys.maxsize) -> PedigreeError:
    lines = [fault.message for fault in faults[:most]]
    lines += [f"There are {len(faults) - most:,} more faults; `mme pedigree` lists them all."] * (len(faults) > most)
    return PedigreeError("\n".join([f"The pedigree has {len(faults):,} faults."] * (len(faults) > 1) + lines))


@dataclass(frozen=True)
class Parentage:
    """Animals and their parents' places among them: -1 for an unknown parent, and -2 - g for one in group g."""

    name: str
    ids: pl.Series
    sire: Codes
    dam: Codes
    grandsires: bool = False  # `dam` holds maternal grandsires
    groups: tuple[str, ...] = ()
    years: Codes | None = None  # of birth, or 0
    rows: Codes | None = None  # the table's row of each animal that has one; those come first
    line: Callable[[int], str] = str  # where a row is in the file
    faults: tuple[Fault, ...] = ()

    def where(self, animal: int) -> str:
        return self.line(animal if self.rows is None else self.rows[animal])

    def merged(self, animals: Codes) -> "Parentage":
        """Go from a parent for each row to one for each animal. `animals` numbers the rows by first appearance."""
        found = self
        if len(animals) and animals[-1] < len(animals) - 1:
            once = np.flatnonzero(np.diff(np.maximum.accumulate(animals), prepend=-1))
            first = once[animals]
            conflicts = np.flatnonzero((self.sire != self.sire[first]) | (self.dam != self.dam[first]))
            faults = [
                Fault(
                    "conflict",
                    str(animal := self.ids[int(animals[row])]),
                    f"{self.name}: animal {animal} has different parents at {self.where(first[row])} and "
                    f"{self.where(row)}. Keep the right row.",
                )
                for row in conflicts[:MOST_FAULTS]
            ]
            if not faults:
                note(f"{self.name}: {counted(len(animals) - len(once), 'repeated row')} merged.")
            found = replace(self.taken(once), faults=(*self.faults, *faults))
        count = len(found.ids) - len(found.sire)
        years = None if found.years is None else with_founders(found.years, count, 0)
        return replace(
            found, sire=with_founders(found.sire, count, -1), dam=with_founders(found.dam, count, -1), years=years
        )

    def taken(self, places: Codes) -> "Parentage":
        years, rows = (own if own is None else own[places] for own in (self.years, self.rows))
        return replace(self, sire=self.sire[places], dam=self.dam[places], years=years, rows=rows)

    def subset(self, animals: Codes) -> "Parentage":
        """Return these animals, in this order. Any other parent becomes unknown."""
        place, own = np.full(len(self.ids), -1, np.int32), replace(self, rows=None).taken(animals)
        place[animals] = np.arange(len(animals), dtype=np.int32)
        sire, dam = (renumbered(parents, place) for parents in (own.sire, own.dam))
        return replace(own, ids=self.ids.gather(animals), sire=sire, dam=dam)

    def grouped_by_year(self, span: int | None) -> "Parentage":
        """Put each unknown parent in a group by its role and its offspring's period of birth."""
        if not span:
            return self
        if self.years is None:
            raise InputError(f"{self.name} has no birth years to make groups from. Add a column called year.")
        years, parents = np.where(self.years > 0, self.years, np.nan), np.array([self.sire, self.dam])
        role, child = np.nonzero(parents >= 0)
        parent = parents[role, child]
        gaps = (years[child] - years[parent])[np.isfinite(years[child] + years[parent])]
        # An animal without a year is dated one usual generation interval before its first offspring.
        while (undated := np.isnan(years[parent]) & np.isfinite(years[child])).any():
            np.fmin.at(years, parent[undated], years[child[undated]] - (np.round(np.median(gaps)) if len(gaps) else 1))
        role, child = np.nonzero(parents == -1)
        for animal in child[np.isnan(years[child])][:1]:
            raise PedigreeError(
                f"{self.name}: animal {self.ids[int(animal)]} has an unknown parent but no birth year, "
                "nor offspring with one, so it has no group. Give it a year."
            )
        keys, group = np.unique((years[child] // span).astype(int) * 2 + role, return_inverse=True)
        parents[role, child] = -2 - len(self.groups) - group
        roles, starts = ("sire", "mgs" if self.grandsires else "dam"), keys // 2 * span
        names = (
            f"{roles[key % 2]} {start}" + f"-{start + span - 1}" * (span > 1)
            for key, start in zip(keys, starts, strict=True)
        )
        return replace(self, sire=parents[0], dam=parents[1], groups=(*self.groups, *names))


def renumbered(parents: Codes, place: Codes) -> Codes:
    return np.where(parents >= 0, place.take(parents, mode="clip"), parents)


def with_founders(values: np.ndarray, count: int, fill: int) -> np.ndarray:
    return np.pad(values, (0, count), constant_values=fill) if count else values
