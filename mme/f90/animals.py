"""A raw pedigree as RENUMF90 treats it: cut to a depth, given groups and inbreeding, and numbered."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Vector
from mme.errors import InputError, counted
from mme.f90.application import mendelian_of, note_inbreeding
from mme.f90.text import Columns, Line, ParameterFile
from mme.io.genotypes.files import read_genotypes
from mme.io.labels import factorise, lookup
from mme.io.pedigree.parentage import Parentage, renumbered
from mme.io.pedigree.placeholders import note_doubtful_parents, prolific_parents
from mme.io.spellings import note_alike
from mme.model.sources.numbered import Lineage
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.pedigree.lineage import parents_first
from mme.relationship.pedigree.pedigree import sorted_or_refused
from mme.runtime.journal import note

_GROUP_COLUMNS = {"in_pedigrees": (), "yob": (4,), "group_unisex": (5,), "group": (5,), "group_sex": (5, 6)}
_DEPTH = 3


@dataclass(frozen=True)
class PedigreeLines:
    """The keywords of an animal effect, from FILE to INBREEDING."""

    file: Line | None
    skip: int
    positions: list[int]  # animal, sire, dam, alternate dam, year, and two of groups
    snp: Line | None
    depth: int
    interval: float | None
    groups: str | None
    boundaries: list[float]
    inbreeding: Line | None

    @classmethod
    def read(cls, file: ParameterFile, name: Line | None, skip: int) -> "PedigreeLines":
        line = file.optional("FILE_POS")
        positions = [*(line.integers(3, 4, 5, 6, 7) if line else [1, 2, 3]), 0, 0, 0, 0][:7]
        if line and not positions[0]:
            raise line.fault("the first position, the animal's, cannot be 0.")
        snp, depth, interval, _ = (file.optional(word) for word in ("SNP_FILE", "PED_DEPTH", "GEN_INT", "REC_SEX"))
        if not (name and name.words) and not snp:
            raise file.peek().fault("RANDOM animal needs a FILE with the pedigree, or a SNP_FILE, before this.")
        kind, boundaries = None, []
        if groups := file.optional("UPG_TYPE"):
            if (kind := groups.words[0]) not in _GROUP_COLUMNS or not all(positions[i] for i in _GROUP_COLUMNS[kind]):
                raise groups.fault(f"UPG_TYPE takes {', '.join(_GROUP_COLUMNS)}, with its columns named in FILE_POS.")
            boundaries = sorted(file.line().numbers()) if kind == "yob" else []
        generations, years = depth.integers(1)[0] if depth else _DEPTH, interval.numbers(3)[1] if interval else None
        return cls(name, skip, positions, snp, generations, years, kind, boundaries, file.optional("INBREEDING"))


class Animals:
    """Recorded animals are numbered first, then genotyped ones, their ancestors, and any groups."""

    def __init__(self, file: ParameterFile, lines: PedigreeLines, recorded: pl.Series, current: bool) -> None:
        self._lines, self.genotypes = lines, read_genotypes(file.path(lines.snp)) if lines.snp else None
        genotyped = self.genotypes.ids.cast(pl.String) if self.genotypes else recorded.clear()
        for animal in genotyped.filter(genotyped.is_duplicated() | (genotyped == "0"))[:1]:
            raise InputError(f"The SNP file has two genotypes of {animal}, or one of animal 0. Remove one.")
        wanted = pl.concat([recorded.filter(recorded != "0"), genotyped]).unique(maintain_order=True)
        self._table = (
            Columns(file.path(lines.file), lines.positions, lines.skip) if lines.file and lines.file.words else None
        )
        ids, parents, mother, self._rows = self._read(wanted)
        kept = self._within_depth(np.vstack([parents, mother]), len(wanted), self._table.name if self._table else "")
        place = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
        ids, self._rows, self._parents = ids.filter(kept), self._rows[kept], renumbered(parents[:, kept], place)
        self.mother, self.recorded, self.genotyped = (
            renumbered(mother[kept], place),
            lookup(recorded, ids),
            lookup(genotyped, ids),
        )
        groups, names = self._groups(ids)
        sire, dam = np.pad(
            np.where(groups >= 0, len(ids) + groups, self._parents), ((0, 0), (0, len(names))), constant_values=-1
        )
        f, known = self._inbreeding(file, ids, current), self._parents >= 0
        self._codes = (
            3 - known.sum(axis=0)
            if f is None
            else np.rint(4000 / np.where(known, 1 - f[self._parents], 2).sum(axis=0).clip(1e-5))
        )
        mendelian = mendelian_of("add_an_upg" if f is None else "add_an_upginb", sire, dam, self._codes)
        self.labels = pl.concat([ids, pl.Series(names, dtype=pl.String)])
        self.lineage = Lineage(
            sire.astype(np.int32),
            dam.astype(np.int32),
            np.append(mendelian, np.full(len(names), np.nan)),
            False,
            f is not None,
        )

    def _column(self, position: int) -> pl.Series:
        """Return a column of the pedigree, with 0 where it is absent."""
        assert self._table
        column = self._lines.positions[position]
        return self._table.text[column] if column else pl.repeat("0", self._table.height, eager=True)

    def _read(self, wanted: pl.Series) -> tuple[pl.Series, Codes, Codes, Codes]:
        """Return the IDs, with the wanted first; their parents; who reared them; and their rows or -1."""
        if (table := self._table) is None:
            none = np.full((4, len(wanted)), -1, np.int32)
            return wanted, none[:2], none[2], none[3]
        own, *others = (self._column(i) for i in range(4))
        for row in (own == "0").arg_true()[:1]:
            raise table.fault(row, "the animal's ID is 0, which means unknown. Remove the line.")
        grouped = self._lines.groups == "in_pedigrees"
        others = [labels.set((labels == "0") | labels.str.starts_with("-") & grouped, None) for labels in others]
        ids = pl.concat([wanted, own, *others]).drop_nulls().unique(maintain_order=True)
        animals, rows = lookup(own, ids), lookup(ids, own)
        listed = np.array([lookup(labels, ids) for labels in others])
        for row in np.flatnonzero((listed != listed[:, rows[animals]]).any(axis=0))[:1].tolist():
            raise table.fault(
                row, f"{own[row]} has other parents at {table.where(rows[animals[row]])}. Keep the right line."
            )
        sire, dam, foster = np.where(rows >= 0, listed[:, rows], np.int32(-1))
        sorted_or_refused(replace(Parentage(table.name, ids, sire, dam), rows=rows, line=table.where))
        # RENUMF90 takes every ID as it is written, so what looks wrong is only named.
        note_alike(ids, table.name)
        prolific = prolific_parents(sire, dam, rows >= 0)
        note_doubtful_parents(
            table.name, prolific, ids.gather([parent.animal for parent in prolific]), lambda role, _: f"a {role} of 0"
        )
        if absent := np.count_nonzero(rows[: len(wanted)] < 0):
            note(f"{table.name} has no line for {counted(absent, 'recorded or genotyped animal')}, taken as founders.")
        return ids, np.array([sire, dam]), np.where(foster >= 0, foster, dam), rows

    def _within_depth(self, parents: Codes, wanted: int, name: str) -> np.ndarray:
        kept, front = np.arange(parents.shape[1]) < wanted, np.arange(wanted)
        for generation in range((self._lines.depth or len(kept)) + 1):
            above = parents[:, front].ravel()
            if not len(front := np.unique(above[(above >= 0) & ~kept[above]])):
                break
            if generation and generation == self._lines.depth:
                note(f"{name}: ancestors past PED_DEPTH {generation} are left out, as in RENUMF90. 0 keeps them all.")
                break
            kept[front] = True
        return kept if self._lines.depth else np.ones_like(kept)

    def _groups(self, ids: pl.Series) -> tuple[Codes, list[str]]:
        """Return (2, animals): the group of each unknown parent, or -1. And the groups' names."""
        kind, unknown = self._lines.groups, self._parents < 0
        if kind is None or self._table is None:
            return np.full(unknown.shape, -1), []
        if kind == "yob":
            period = np.searchsorted(self._lines.boundaries, self._years(ids), "right")
            return np.where(unknown, period, -1), [f"group {i + 1}" for i in range(len(self._lines.boundaries) + 1)]
        positions = {"in_pedigrees": (1, 2), "group_sex": (5, 6)}.get(kind, (5, 5))
        both = pl.concat(self._column(i).gather(pl.Series(self._rows).replace(-1, None)) for i in positions)
        if kind == "in_pedigrees":
            numbers = (-both.cast(pl.Int32, strict=False)).fill_null(0).clip(0).to_numpy().reshape(2, -1) * unknown
            if numbers.max() > max(self._table.height, 10_000):
                raise InputError(
                    f"{self._table.name} has the group -{numbers.max()}. Number the groups -1, -2 and so on."
                )
            return numbers - 1, [f"group {i + 1}" for i in range(numbers.max())]
        roles = pl.Series(
            np.repeat(["group "] * 2 if kind == "group_unisex" else ["sire group ", "dam group "], len(ids))
        )
        codes, names = factorise((roles + both).set(pl.Series(~unknown.ravel()) | (both == "0").fill_null(True), None))
        return codes.reshape(2, -1), names.to_list()

    def _years(self, ids: pl.Series) -> Vector:
        assert self._table
        years = np.append(self._table.numbers(self._lines.positions[4]), 0)[self._rows]
        years[years <= 0], (role, child) = np.nan, np.nonzero(self._parents >= 0)
        parent = self._parents[role, child]
        while self._lines.interval and (undated := np.isnan(years[parent]) & ~np.isnan(years[child])).any():
            np.fmin.at(years, parent[undated], years[child[undated]] - self._lines.interval)
        for animal in ids.filter(np.isnan(years) & (self._parents < 0).any(axis=0))[:1]:
            raise InputError(
                f"{self._table.name}: {animal} has no year of birth, and so no group. Give one, or GEN_INT."
            )
        return years

    def _inbreeding(self, file: ParameterFile, ids: pl.Series, current: bool) -> Vector | None:
        line = self._lines.inbreeding
        kind = line.words[0] if line else "pedigree" if current else "no-inbreeding"
        if line and kind == "file":
            table = Columns(file.path(line[1:]), (1, 2))
            for row in np.flatnonzero(np.abs(table.numbers(2) - 0.5) > 0.5)[:1].tolist():
                raise table.fault(row, "an inbreeding coefficient is from 0 to 1. Correct it.")
            return np.append(table.numbers(2), 0)[lookup(ids, table.text[1])]
        if line and kind not in ("pedigree", "no-inbreeding"):
            raise line.fault(f"INBREEDING {kind} is not supported. Use pedigree, file NAME or no-inbreeding.")
        if kind == "no-inbreeding":
            if self._table:
                note_inbreeding(
                    self._table.name,
                    "INBREEDING pedigree allows for it" + ", as does --defaults current" * (not line) + ".",
                )
            return None
        order = parents_first(*self._parents)
        place = np.argsort(order).astype(np.int32)
        return inbreeding(*(renumbered(own[order], place) for own in self._parents))[place]

    def table(self) -> pl.DataFrame:
        """Return the ten columns of renadd.ped."""
        count, known = len(self._codes), self._parents >= 0

        def counts(codes: Codes) -> Codes:
            return np.bincount(codes[codes >= 0], minlength=count)

        year = (
            self._column(4).gather(pl.Series(self._rows).replace(-1, None)).fill_null("0")
            if self._table
            else np.zeros(count, int)
        )
        numbers = [
            np.arange(count) + 1,
            self.lineage.sire[:count] + 1,
            self.lineage.dam[:count] + 1,
            self._codes.astype(int),
            year,
        ]
        numbers += [known.sum(axis=0) + 10 * counts(self.genotyped), counts(self.recorded), *map(counts, self._parents)]
        return pl.DataFrame({str(i): column for i, column in enumerate([*numbers, self.labels[:count]])})
