"""A checked pedigree, with parents before their offspring."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Codes, Sparse, Vector
from mme.errors import InputError, PedigreeError, counted, listing
from mme.io.labels import unknown_as_null
from mme.io.pedigree.parentage import Fault, Parentage, refusal, with_founders
from mme.io.pedigree.placeholders import note_doubtful_parents, prolific_parents
from mme.io.pedigree.reading import PedigreeRows, sources_of
from mme.io.released_names import OpensReleasedPickles
from mme.io.tables import Table, is_pandas, to_pandas
from mme.mpi.ids import Index
from mme.relationship.pedigree import description, lineage
from mme.relationship.pedigree.faults import births, loops, sexes
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.structure import Additive
from mme.runtime.forks import refuse_if_stranded
from mme.runtime.journal import note, stage

_LEAST_MENDELIAN_VARIANCE = 1e-10


class Pedigree(OpensReleasedPickles):
    """Animals and their parents, from a path or a table with the columns id, sire and dam (or mgs).

    Rows may come in any order, and parents need no rows of their own. Every array here follows `ids`, in which
    parents precede their offspring. Parent codes that start with `groups` are unknown-parent groups, and
    `group_years` groups the other unknown parents by periods of that many birth years.

    A list of sources is merged. `columns` names the columns, as "ID,SIRE,DAM" or a list, where the headings do not
    tell. `missing` has codes for an unknown parent, for all columns or as "dam=9" for one.
    """

    def __init__(
        self,
        source: Any,
        *,
        missing: Any = None,
        groups: str | None = None,
        group_years: int | None = None,
        columns: Any = None,
    ) -> None:
        self._read(source, missing, groups, group_years, columns, audited=False)

    def _read(
        self, source: Any, missing: Any, groups: str | None, group_years: int | None, columns: Any, audited: bool
    ) -> list[Fault]:
        """With `audited`, return the faults of date and sex, which do not keep A from being built."""
        refuse_if_stranded()
        with stage("read", "Reading the pedigree"):
            rows = PedigreeRows.read(source, missing, None if groups is None else str(groups), group_years, columns)
            parentage, tables = rows.parentage(), rows.tables
            del rows
        with stage("pedigree"):
            doubts = None
            if audited:
                doubts = [*births(parentage, tables.text("year")), *sexes(parentage, tables.text("sex"))]
            ordered = sorted_or_refused(parentage, doubts)
            prolific = prolific_parents(parentage.sire, parentage.dam, parentage.has_row)
            note_doubtful_parents(
                tables.name, prolific, parentage.ids.gather([own.animal for own in prolific]), tables.remedy
            )
            self._set_up(ordered.grouped_by_year(group_years), is_pandas(sources_of(source)[0]))
            if double := self._double_roles():
                note_double_roles(self._name, self._labels[double[0]], double[1])
        return doubts or []

    def _double_roles(self) -> tuple[int, int] | None:
        """Return the first animal that is both a sire and a dam, and how many are."""
        roles = np.zeros((2, len(self) + 1), bool)
        roles[0, self._sire] = roles[1, self._dam] = True
        both = np.flatnonzero(roles[0, :-1] & roles[1, :-1])
        return (int(both[0]), len(both)) if len(both) and not self._parentage.grandsires else None

    def _set_up(self, parentage: Parentage, pandas: bool) -> None:
        self._parentage, self._pandas = replace(parentage, rows=None, line=str), pandas
        self._name, self._labels, self._share = parentage.name, parentage.ids, 0.25 if parentage.grandsires else 0.5
        self._sire, self._dam = (
            np.maximum(own, -1) if parentage.groups else own for own in (parentage.sire, parentage.dam)
        )

    @classmethod
    def _of(cls, parentage: Parentage) -> "Pedigree":
        """Wrap animals that are already in order."""
        pedigree = cls.__new__(cls)
        pedigree._set_up(parentage, False)
        return pedigree

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "Pedigree":
        saved = vars(state["_parentage"])
        parentage = Parentage(
            name=saved["name"],
            ids=saved["ids"],
            sire=saved["sire"],
            dam=saved["dam"],
            grandsires=saved["grandsires"],
            groups=saved["groups"],
            years=saved["years"],
        )
        pedigree = cls.__new__(cls)
        pedigree._set_up(parentage, state["_pandas"])
        return pedigree

    @classmethod
    def read(cls, path: str | os.PathLike[str], **options: Any) -> "Pedigree":
        """Read a pedigree file, with the constructor's options."""
        return cls(path, **options)

    def __len__(self) -> int:
        return len(self._labels)

    def __repr__(self) -> str:
        return f"<Pedigree of {counted(len(self), 'animal')}>"

    @cached_property
    def ids(self) -> np.ndarray:
        """The IDs, as text."""
        return _frozen(self._labels.cast(pl.String).to_numpy())

    @property
    def sire(self) -> Codes:
        """The place of each animal's sire in `ids`, or -1."""
        return _frozen(self._sire)

    @property
    def dam(self) -> Codes:
        """The place of each animal's dam in `ids`, or -1; in a sire pedigree, of its maternal grandsire."""
        return _frozen(self._dam)

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the unknown-parent groups."""
        return self._parentage.groups

    @property
    def inbreeding(self) -> Vector:
        """Each animal's inbreeding coefficient."""
        return _frozen(self._inbreeding)

    def inverse(self) -> Sparse:
        """Return A⁻¹, with inbreeding and without groups, as a SciPy CSR array."""
        return self._structure().inverse

    def table(self) -> Any:
        """Return the columns id, sire, dam (or mgs) and inbreeding."""
        ids, parentage = self._labels.cast(pl.String), self._parentage
        names = pl.concat(
            [ids, pl.Series([*reversed(self.groups), None], dtype=pl.String)]
        )  # negative codes count back
        parents = {"sire": parentage.sire, "mgs" if parentage.grandsires else "dam": parentage.dam}
        table = pl.DataFrame(
            {"id": ids, **{role: names.gather(own) for role, own in parents.items()}, "inbreeding": self._inbreeding}
        )
        return to_pandas(table) if self._pandas else table

    def prune(self, ids: Any) -> "Pedigree":
        """Return the pedigree of these animals and their ancestors. IDs that it lacks are passed over, with a note."""
        table = Table({"id": ids}, "the IDs").labels("id")
        codes = self._index.find(
            labels := unknown_as_null(table).drop_nulls().unique(maintain_order=True), "the IDs to keep"
        )
        if not (codes >= 0).any():
            raise InputError(
                f"None of the IDs ({listing(labels.head(3))}, …) is in {self._name}. Check that both use the same."
            )
        if len(absent := labels.filter(codes < 0)):
            note(f"{self._name} lacks {counted(len(absent), 'animal')} to keep, such as {absent[0]}.")
        kept = lineage.with_ancestors(self._sire, self._dam, np.bincount(codes[codes >= 0], minlength=len(self)) > 0)
        pruned = self._of(self._parentage.subset(np.flatnonzero(kept)))
        pruned._pandas = self._pandas
        return pruned

    def by_year(self) -> Any:
        """Return the depth, completeness and inbreeding of each year of birth; without years, of each generation."""
        table = description.by_year(self._parentage, self._inbreeding)
        return to_pandas(table) if self._pandas else table

    @property
    def _index(self) -> Any:
        return Index(self._labels)

    def _labels_of(self, codes: Codes) -> pl.Series:
        return self._labels.gather(pl.Series(codes).replace(-1, None))

    def _parents_of(self, codes: Codes, role: str) -> Codes:
        return np.append(getattr(self, role), -1)[codes]

    @cached_property
    def _inbreeding(self) -> Vector:
        with stage("inbreeding", f"Inbreeding of {counted(len(self), 'animal')}"):
            if not self._parentage.grandsires:
                return inbreeding(self._sire, self._dam)
            # Each bull gets a dam of his own, just before him, by his maternal grandsire.
            sire, dam = np.full((2, 2 * len(self)), -1, np.int32)
            sire[::2], sire[1::2], dam[1::2] = 2 * self._dam + 1, 2 * self._sire + 1, np.arange(0, len(dam), 2)
            return inbreeding(sire, dam)[1::2].copy()

    def _structure(self, founders: int = 0, inbred: bool = True) -> Additive:
        """Return A, for the animals here followed by some unrelated founders."""
        sire, dam = (with_founders(codes, founders, -1) for codes in (self._sire, self._dam))
        additive = Additive.of(
            sire, dam, with_founders(self._inbreeding, founders, 0) if inbred else np.zeros(len(sire)), self._share
        )
        if len(vanished := np.flatnonzero(additive.mendelian < _LEAST_MENDELIAN_VARIANCE)):
            raise PedigreeError(
                f"{self._name}: the parents of {listing(self._labels.gather(vanished))} are so inbred that no "
                "Mendelian variance is left, and A has no inverse. Treat each fully inbred line as one individual."
            )
        return additive


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def note_double_roles(name: str, example: object, count: int) -> None:
    who = f"{example} appears" if count == 1 else f"{example} and {count - 1:,} more appear"
    note(
        f"{name}: {who} both as sire and as dam. That is usual in plants. In animals, check the IDs; "
        "if it is a code for an unknown parent, declare it with --missing or --groups."
    )


def sorted_or_refused(parentage: Parentage, doubts: list[Fault] | None = None) -> Parentage:
    """With `doubts`, a refusal lists every fault, and those after them."""
    order = lineage.parents_first(parentage.sire, parentage.dam)
    if faults := [*parentage.faults, *(loops(parentage) if len(order) < len(parentage.ids) else ())]:
        raise refusal(faults, 10) if doubts is None else refusal(faults + doubts)
    return parentage if (order[1:] > order[:-1]).all() else parentage.subset(order)
