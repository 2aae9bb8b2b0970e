"""A pedigree as integer codes: every animal once, with the places of its parents."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask
from mme.errors import InputError, PedigreeError, counted
from mme.runtime.journal import note

MOST_FAULTS = 100_000  # of one kind


@dataclass(frozen=True)
class Fault:
    kind: str
    animal: str | None
    message: str


@dataclass(frozen=True)
class Remark:
    """A note that ends with an example. Under MPI the rank that makes it knows only the animal's code."""

    text: str
    animal: int

    def about(self, label: object) -> str:
        return f"{self.text}, such as {label}."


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

    @property
    def has_row(self) -> Mask:
        listed = np.zeros(len(self.ids), bool)
        listed[: None if self.rows is None else len(self.rows)] = True
        return listed

    def where(self, animal: int) -> str:
        return self.line(animal if self.rows is None else self.rows[animal])

    def merged(self, animals: Codes, starts: Sequence[int] = (0,)) -> "Parentage":
        """Go from a parent for each row to one for each animal.

        `animals` numbers the rows by first appearance, and `starts` has the first row of each table.
        """
        found = self
        if len(animals) and animals[-1] < len(animals) - 1:
            once = np.flatnonzero(np.diff(np.maximum.accumulate(animals), prepend=-1))
            table = np.searchsorted(starts, np.arange(len(animals)), "right")
            sire_rows, dam_rows = (_telling_rows(parents, animals, once) for parents in (self.sire, self.dam))
            other = np.full(len(animals), -1)  # a row that contradicts this one
            for parents, telling in ((self.dam, dam_rows[animals]), (self.sire, sire_rows[animals])):
                # One table may know a parent that another lists as unknown.
                completed = (table != table[telling]) & ((parents == -1) | ((parents < 0) & (parents[telling] >= 0)))
                other = np.where((parents != parents[telling]) & ~completed, telling, other)
            conflicts = np.flatnonzero(other >= 0)
            faults = [
                Fault(
                    "conflict",
                    str(animal := self.ids[int(animals[row])]),
                    f"{self.name}: animal {animal} has different parents at "
                    f"{self.where(min(row, other[row]))} and {self.where(max(row, other[row]))}. Keep the right row.",
                )
                for row in conflicts[:MOST_FAULTS]
            ]
            if not faults:
                rule = " A parent that any of the tables knows is known." if len(starts) > 1 else ""
                note(f"{self.name}: {counted(len(animals) - len(once), 'repeated row')} merged.{rule}")
            found = replace(
                self.taken(once), sire=self.sire[sire_rows], dam=self.dam[dam_rows], faults=(*self.faults, *faults)
            )
            if self.years is not None:
                found = replace(found, years=self.years[_telling_rows(self.years - 1, animals, once)])
        count = len(found.ids) - len(found.sire)
        years = None if found.years is None else with_founders(found.years, count, 0)
        return replace(
            found, sire=with_founders(found.sire, count, -1), dam=with_founders(found.dam, count, -1), years=years
        )

    def with_grandparents(self, dams: Codes, grandparents: Sequence[Codes]) -> tuple["Parentage", list[Remark]]:
        """Take the mgs and mgd of rows with these dams as her sire and dam, where the pedigree gives her none."""
        if not grandparents:
            return self, []
        parents, remarks = [self.sire.copy(), self.dam.copy()], []
        for column, role, known, named in zip(("mgs", "mgd"), ("sire", "dam"), parents, grandparents, strict=True):
            rows = (dams >= 0) & (named != -1)
            dam, parent = dams[rows], named[rows]
            offered = known.copy()
            lacking = (known[dam] == -1) | ((known[dam] < 0) & (parent >= 0))
            offered[dam[lacking]] = parent[lacking]
            disputed = np.unique(dam[(offered[dam] != parent) & ((parent >= 0) | (offered[dam] < 0))])
            offered[disputed] = known[disputed]
            gained = np.flatnonzero(offered != known)
            known[:] = offered
            if len(gained):
                text = f"{self.name}: the {column} is taken as the {role} of {counted(len(gained), 'dam')} without one"
                remarks.append(Remark(text, int(gained[0])))
            if len(disputed):
                text = (
                    f"{self.name}: the {column} is not used where it disagrees with the dam's own row, or among her "
                    f"offspring. Check {counted(len(disputed), 'dam')}"
                )
                remarks.append(Remark(text, int(disputed[0])))
        return replace(self, sire=parents[0], dam=parents[1]), remarks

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


def _telling_rows(parents: Codes, animals: Codes, first_rows: Codes) -> Codes:
    """Return each animal's first row that names the parent; failing that, one that names a group, or its first."""
    rows = first_rows.copy()
    for tells in (parents < -1, parents >= 0):
        rows[animals[tells]] = len(animals)
        np.minimum.at(rows, animals[tells], np.flatnonzero(tells))
    return rows


def renumbered(parents: Codes, place: Codes) -> Codes:
    return np.where(parents >= 0, place.take(parents, mode="clip"), parents)


def with_founders(values: np.ndarray, count: int, fill: int) -> np.ndarray:
    return np.pad(values, (0, count), constant_values=fill) if count else values
