"""A pedigree whose rows are divided among MPI ranks: each has a range of the animals, parents first."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Vector
from mme.errors import PedigreeError
from mme.io.pedigree.parentage import Parentage, Remark, with_founders
from mme.io.pedigree.placeholders import (
    ProlificParent,
    all_nines,
    looks_like_placeholder,
    note_doubtful_parents,
    prolific_parents,
)
from mme.io.pedigree.reading import PedigreeRows
from mme.io.spellings import note_alike, one_spelling, spelt_alike
from mme.linalg.symbolic import inverse_permutation
from mme.mpi import collectives
from mme.mpi.ids import Directory, asked, homes_of
from mme.mpi.matrices import Halo
from mme.relationship.pedigree import lineage
from mme.relationship.pedigree.groups import GeneticGroups
from mme.relationship.pedigree.pedigree import Pedigree, note_double_roles, sorted_or_refused
from mme.relationship.structure import ByPrecision, Offspring, offspring_counts
from mme.runtime.journal import Journal, note, stage


def _on_first(own: np.ndarray) -> np.ndarray:
    """Return all ranks' rows on the first rank, and none elsewhere."""
    first = np.arange(collectives.count()) == 0
    return collectives.swapped(
        own, len(own) * first, np.array(collectives.gathered(len(own))) * (collectives.index() == 0)
    )


def _tables_on_first(own: np.ndarray, parts: list[slice]) -> np.ndarray:
    """Return all ranks' rows on the first rank, one table after another."""
    tables = [_on_first(own[part]) for part in parts]
    return tables[0] if len(tables) == 1 else np.concatenate(tables)


def _ids_of(directory: Directory, codes: list[int]) -> pl.Series:
    """Return the IDs of a few animals, which every rank asks for."""
    here = np.isin(directory.codes, codes)
    found = zip(directory.codes[here].tolist(), directory.ids.filter(here), strict=True)
    ids = {code: str(label) for pairs in collectives.gathered(list(found)) for code, label in pairs}
    return pl.Series([ids[code] for code in codes], dtype=pl.String)


def _from_first(whole: np.ndarray, cuts: list[int]) -> np.ndarray:
    sizes, first = np.diff(cuts), np.arange(collectives.count()) == 0
    return collectives.swapped(whole, sizes * (collectives.index() == 0), sizes[collectives.index()] * first)


class DividedPedigree:
    """IDs stay divided throughout. The first rank sorts the animals and finds their inbreeding, from codes alone."""

    def __init__(
        self,
        source: Any,
        missing: tuple[str, ...],
        prefix: str | None,
        span: int | None,
        inbred: bool,
        random: bool,
        columns: Any = None,
    ) -> None:
        def whole() -> None:
            """Find the words for a fault, which needs the IDs and lines that no one rank has."""
            with collectives.alone(), Journal(silent=True).open():
                Pedigree(source, missing=missing, groups=prefix, group_years=span, columns=columns)._structure(
                    0, inbred
                )

        with stage("read", "Reading the pedigree"):
            rows = PedigreeRows.read(source, missing, prefix, span, columns, divided=True)
            directory, codes = _coded(rows)
            listed = int(collectives.largest(codes[0].max(initial=-1))) + 1
            rowless, parts = directory.ids.filter(directory.codes >= listed), rows.parts
            suspect = collectives.anywhere(rows.faults or (looks_like_placeholder(rowless) | all_nines(rowless)).any())
            self._name, grandsires, names, years = rows.name, rows.grandsires, rows.groups, rows.years
            headings = replace(rows.tables, tables=[])  # the tables themselves are let go
            del rows
        first, sire, dam, *grandparents = (_tables_on_first(own, parts) for own in codes)
        starts = np.cumsum([0, *(collectives.total(part.stop - part.start) for part in parts[:-1])]).tolist()
        years, joint, double = None if years is None else _tables_on_first(years, parts), None, None
        remarks: list[Remark] = []
        prolific: list[ProlificParent] = []
        ids = pl.int_range(directory.size * (collectives.index() == 0), dtype=pl.Int32, eager=True)
        parentage = Parentage(self._name, ids, sire, dam, grandsires, names, years=years)
        del codes, ids, sire, dam, years
        if collectives.index() == 0:
            if suspect:
                whole()
            try:
                with collectives.alone(), stage("pedigree"):
                    parentage, remarks = parentage.merged(first, starts).with_grandparents(parentage.dam, grandparents)
                    del first, grandparents
                    prolific = prolific_parents(parentage.sire, parentage.dam, np.arange(directory.size) < listed)
                    parentage = sorted_or_refused(parentage).grouped_by_year(span)
                    joint, double = (
                        (pedigree := Pedigree._of(parentage))._structure(0, inbred),
                        pedigree._double_roles(),
                    )
                    joint = (
                        GeneticGroups.of(joint, parentage).as_random(joint) if random and parentage.groups else joint
                    )
            except PedigreeError:
                whole()
                raise
        self.groups, double, remarks, prolific = collectives.gathered((parentage.groups, double, remarks, prolific))[0]
        for remark in remarks:
            note(remark.about(_ids_of(directory, [remark.animal])[0]))
        note_doubtful_parents(
            self._name, prolific, _ids_of(directory, [parent.animal for parent in prolific]), headings.remedy
        )
        self.cuts, self.share = collectives.even_cuts(directory.size), 0.25 if grandsires else 0.5
        place = _from_first(inverse_permutation(parentage.ids.to_numpy().astype(np.int32)), self.cuts)
        self._index = replace(directory, codes=self._fetched(place, directory.codes).to_numpy())
        sire, dam = (_from_first(own, self.cuts) for own in (parentage.sire, parentage.dam))
        years = None if parentage.years is None else _from_first(parentage.years, self.cuts)
        self._parentage = Parentage(
            self._name, self._index.owned(self.cuts), sire, dam, grandsires, self.groups, years=years
        )
        # Random groups come before the first rank's animals.
        self._shift = len(self.groups) * random
        cuts = [0, *(cut + self._shift for cut in self.cuts[1:])]
        self._arrays = [
            _from_first(getattr(joint, name) if joint else np.empty(0, kind), cuts)
            for name, kind in (("sire", np.int32), ("dam", np.int32), ("mendelian", float), ("excess", float))
        ]
        if double:
            note_double_roles(self._name, self._labels_of(np.array([double[0]]))[0], double[1])

    def _fetched(self, owned: Any, codes: Codes) -> pl.Series:
        """Return the values that the animals' owners have for them."""
        values, start = pl.Series(owned), self.cuts[collectives.index()]
        homes = np.searchsorted(self.cuts, codes.clip(0), "right") - 1
        return asked(pl.Series(codes).replace(-1, None), homes, lambda own: values.gather(own - start))

    def _labels_of(self, codes: Codes) -> pl.Series:
        return self._fetched(self._parentage.ids, codes)

    def _parents_of(self, codes: Codes, role: str) -> Codes:
        return self._fetched(getattr(self._parentage, role).clip(-1), codes).fill_null(-1).to_numpy()

    def structure(self, founders: int) -> "DividedAdditive":
        """Return A, for the animals here followed by some unrelated founders, which the last rank gets."""
        own = founders * (collectives.index() == collectives.count() - 1)
        sire, dam, mendelian, excess = (
            with_founders(a, own, fill) for a, fill in zip(self._arrays, (-1, -1, 1, 0), strict=True)
        )
        return DividedAdditive(sire, dam, mendelian, excess, self.share)


class DividedGroups:
    """Q, for this rank's animals."""

    def __init__(self, pedigree: DividedPedigree, animals: "DividedAdditive") -> None:
        self.names, self._animals, parentage = pedigree.groups, animals, pedigree._parentage
        self._direct = sp.csr_array((animals.size, len(self.names)))  # the shares that come straight from a group
        for parents, share in ((parentage.sire, 0.5), (parentage.dam, pedigree.share)):
            rows = np.flatnonzero(parents < -1)
            self._direct += sp.csr_array((np.full(len(rows), share), (rows, -2 - parents[rows])), self._direct.shape)

    def times(self, values: Matrix) -> Matrix:
        return self._animals.passed_down(self._direct @ values, np.ones(self._animals.size))

    def transposed_times(self, values: Matrix) -> Matrix:
        return collectives.total(self._direct.T @ self._animals.gathered_up(values))


def _coded(rows: PedigreeRows) -> tuple[Directory, list[Codes]]:
    """Number the animals as one process does: in the order of their rows, then the parents that have none."""
    directory, first = Directory.empty().extended(rows.ids[rows.parts[0]])
    for part in rows.parts[1:]:
        found = directory.find(rows.ids[part], rows.name)
        new = found < 0
        directory, found[new] = directory.extended(rows.ids[part].filter(new))
        first = np.append(first, found)
    note_alike(pl.concat(collectives.gathered(spelt_alike(directory.ids))), rows.name)
    codes = []
    for parents in rows.parents:
        by_table = []
        for part in rows.parts:
            found = directory.find(parents[part], rows.name)
            rowless = (found < 0) & parents[part].is_not_null().to_numpy()
            directory, found[rowless] = directory.extended(spelt_as_one(parents[part].filter(rowless), rows.name))
            by_table.append(found)
        codes.append(np.concatenate(by_table))
    return directory, [first, *rows.with_groups(*codes)]


def spelt_as_one(labels: pl.Series, source: str) -> pl.Series:
    """Return `one_spelling` of labels that may be divided among the ranks."""
    if labels.dtype == pl.Int64 or not collectives.divided():
        return one_spelling(labels, source)
    return asked(labels, homes_of(labels), lambda own: one_spelling(own, source))


class DividedAdditive(ByPrecision):
    """A, over this rank's animals. Their parents on other ranks, all earlier ones, stand before them as ghosts."""

    def __init__(self, sire: Codes, dam: Codes, mendelian: Vector, excess: Vector, share: float) -> None:
        self.cuts, self.excess, self.share = collectives.cuts_of(len(sire)), excess, share
        start = self.cuts[collectives.index()]
        ghosts = np.union1d(*(own[(own >= 0) & (own < start)] for own in (sire, dam)))
        self._halo, self._own = Halo(ghosts, self.cuts), slice(len(ghosts), None)

        def placed(own: Codes) -> Codes:
            places = np.where(
                own >= start, own - start + len(ghosts), np.where(own < 0, -1, np.searchsorted(ghosts, own))
            )
            return np.pad(places.astype(np.int32), (len(ghosts), 0), constant_values=-1)

        self._sire, self._dam = placed(sire), placed(dam)
        self._mendelian = np.pad(mendelian, (len(ghosts), 0), constant_values=np.inf)  # a ghost adds nothing of its own

    @property
    def size(self) -> int:
        return len(self._sire) - self._halo.size

    @property
    def offspring(self) -> Offspring:
        return Offspring(self.offspring_counts, self.share)

    @property
    def logdet(self) -> float:
        return collectives.total(float(np.log(self._mendelian[self._own]).sum()))

    @property
    def diagonal(self) -> Vector:
        return 1 + self.excess

    @property
    def inverse_diagonal(self) -> Vector:
        return self._returned(lineage.inverse_diagonal(self._sire, self._dam, self.share, self._mendelian)[:, None])[
            :, 0
        ]

    @property
    def offspring_counts(self) -> Matrix:
        """(animals, 2): the offspring on all ranks of each of this rank's animals, as a sire and as a dam."""
        return self._returned(offspring_counts(self._sire, self._dam))

    def _returned(self, extended: Matrix) -> Matrix:
        return self._halo.add(extended[self._own], extended[: self._halo.size])

    def inverse_times(self, values: Matrix) -> Matrix:
        extended = np.concatenate([self._halo.fetch(values), values])
        return self._returned(lineage.inverse_times(self._sire, self._dam, self.share, self._mendelian, extended))

    def _in_turn(self, values: Matrix, order: range, step: Callable[[int, Matrix], None]) -> Matrix:
        extended = np.pad(np.ascontiguousarray(values), ((self._halo.size, 0), (0, 0)))
        for rank in order:
            step(rank, extended)
        return extended[self._own]

    def passed_down(self, values: Matrix, scale: Vector) -> Matrix:
        """Return (I - P)⁻¹ diag(scale) values. Each rank needs the results of those before it."""

        def step(rank: int, extended: Matrix) -> None:
            ghosts = self._halo.fetch(extended[self._own], rank)
            if rank == collectives.index():
                extended[: self._halo.size] = ghosts
                scales = np.pad(scale, (self._halo.size, 0), constant_values=1)
                lineage.pass_down(self._sire, self._dam, self.share, scales, extended)

        return self._in_turn(values, range(collectives.count()), step)

    def gathered_up(self, values: Matrix) -> Matrix:
        """Return (I - P')⁻¹ values. Each rank needs the results of those after it."""

        def step(rank: int, extended: Matrix) -> None:
            if rank == collectives.index():
                lineage.gather_up(self._sire, self._dam, self.share, extended)
            self._halo.add(extended[self._own], extended[: self._halo.size], rank)

        return self._in_turn(values, range(collectives.count())[::-1], step)

    def times(self, values: Matrix) -> Matrix:
        return self.passed_down(self.gathered_up(values), self._mendelian[self._own])

    def root_times(self, values: Matrix) -> Matrix:
        return self.passed_down(values, np.sqrt(self._mendelian[self._own]))
