"""A raw pedigree as RENUMF90 treats it: cut to a depth, given groups and inbreeding, and numbered."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Vector
from mme.errors import InputError, counted
from mme.f90.application import mendelian_of, note_inbreeding
from mme.f90.text import Columns, Line, ParameterFile, first_true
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

# The fields of FILE_POS. With UPG_TYPE group_sex, _GROUP is the sire's.
_FIELDS = 7
_ANIMAL, _SIRE, _DAM, _ALTERNATE_DAM, _YEAR, _GROUP, _DAM_GROUP = range(_FIELDS)
# The fields that each UPG_TYPE needs.
_GROUP_FIELDS = {
    "in_pedigrees": (),
    "yob": (_YEAR,),
    "group_unisex": (_GROUP,),
    "group": (_GROUP,),
    "group_sex": (_GROUP, _DAM_GROUP),
}
_DEFAULT_DEPTH = 3


@dataclass(frozen=True)
class PedigreeLines:
    """The keywords of an animal effect, from FILE to INBREEDING."""

    file: Line | None
    header_lines: int
    positions: list[int]  # of each field, or 0
    snp_file: Line | None
    depth: int  # generations of ancestors; 0 keeps them all
    generation_interval: float | None  # years
    group_type: str | None
    year_boundaries: list[float]  # between the groups of UPG_TYPE yob
    inbreeding: Line | None

    @classmethod
    def read(cls, file: ParameterFile, pedigree_file: Line | None, header_lines: int) -> "PedigreeLines":
        positions = _read_positions(file)
        snp_file = file.optional("SNP_FILE")
        depth = file.optional("PED_DEPTH")
        interval = file.optional("GEN_INT")  # the least, the mean and the greatest
        file.optional("REC_SEX")
        if pedigree_file and not pedigree_file.words:
            pedigree_file = None
        if not pedigree_file and not snp_file:
            raise file.peek().fault("RANDOM animal needs a FILE with the pedigree, or a SNP_FILE, before this.")
        group_type = _read_group_type(file, positions)
        year_boundaries = sorted(file.line().numbers()) if group_type == "yob" else []
        return cls(
            file=pedigree_file,
            header_lines=header_lines,
            positions=positions,
            snp_file=snp_file,
            depth=depth.integers(1)[0] if depth else _DEFAULT_DEPTH,
            generation_interval=interval.numbers(3)[1] if interval else None,
            group_type=group_type,
            year_boundaries=year_boundaries,
            inbreeding=file.optional("INBREEDING"),
        )


def _read_positions(file: ParameterFile) -> list[int]:
    line = file.optional("FILE_POS")
    positions = line.integers(3, 4, 5, 6, 7) if line else [1, 2, 3]
    if line and not positions[_ANIMAL]:
        raise line.fault("the first position, the animal's, cannot be 0.")
    return positions + [0] * (_FIELDS - len(positions))


def _read_group_type(file: ParameterFile, positions: list[int]) -> str | None:
    line = file.optional("UPG_TYPE")
    if not line:
        return None
    kind = line.words[0]
    if kind not in _GROUP_FIELDS or not all(positions[field] for field in _GROUP_FIELDS[kind]):
        raise line.fault(f"UPG_TYPE takes {', '.join(_GROUP_FIELDS)}, with its columns named in FILE_POS.")
    return kind


@dataclass(frozen=True)
class _Family:
    """Animals and their parents. A parent is a place among `ids`, or -1."""

    ids: pl.Series
    parents: Codes  # (2, animals): sires and dams
    rearing_dam: Codes  # the alternate dam, or else the dam
    rows: Codes  # in the pedigree file, or -1

    @classmethod
    def of_founders(cls, ids: pl.Series) -> "_Family":
        size = len(ids)
        return cls(ids, np.full((2, size), -1, np.int32), np.full(size, -1, np.int32), np.full(size, -1, np.int32))

    def subset(self, chosen: Mask) -> "_Family":
        """Return some of the animals. Their parents among the others become unknown."""
        place = np.where(chosen, np.cumsum(chosen) - 1, -1).astype(np.int32)
        parents = renumbered(self.parents[:, chosen], place)
        return _Family(self.ids.filter(chosen), parents, renumbered(self.rearing_dam[chosen], place), self.rows[chosen])


class Animals:
    """The levels of an animal effect: recorded animals first, then genotyped ones, their ancestors, and any groups."""

    labels: pl.Series  # of the levels
    lineage: Lineage
    recorded: Codes  # the level of each record, or -1
    genotyped: Codes  # the level of each genotype
    rearing_dam: Codes  # of each animal

    def __init__(self, file: ParameterFile, lines: PedigreeLines, recorded_ids: pl.Series, current: bool) -> None:
        """With `current`, inbreeding is allowed for by default, as in current versions of RENUMF90."""
        self._lines = lines
        self.genotypes = read_genotypes(file.path(lines.snp_file)) if lines.snp_file else None
        genotyped_ids = self.genotypes.ids.cast(pl.String) if self.genotypes else recorded_ids.clear()
        wrong = genotyped_ids.filter(genotyped_ids.is_duplicated() | (genotyped_ids == "0"))
        if len(wrong):
            raise InputError(f"The SNP file has two genotypes of {wrong[0]}, or one of animal 0. Remove one.")
        wanted = pl.concat([recorded_ids.filter(recorded_ids != "0"), genotyped_ids]).unique(maintain_order=True)

        self._table = Columns(file.path(lines.file), lines.positions, lines.header_lines) if lines.file else None
        if self._table is None:
            family = _Family.of_founders(wanted)
        else:
            family = self._read(self._table, wanted)
            family = family.subset(_within_depth(family, len(wanted), lines.depth, self._table.name))
        self._family = family
        self.rearing_dam = family.rearing_dam
        self.recorded = lookup(recorded_ids, family.ids)
        self.genotyped = lookup(genotyped_ids, family.ids)

        # The genetic groups are levels after the animals, with no parents and no line.
        groups, group_names = self._groups()
        parents = np.where(groups >= 0, len(family.ids) + groups, family.parents)
        sire, dam = np.pad(parents, ((0, 0), (0, len(group_names))), constant_values=-1).astype(np.int32)
        coefficients = self._inbreeding(file, current)
        inbred = coefficients is not None
        self._parent_codes = _parent_codes(family.parents, coefficients)
        mendelian = mendelian_of("add_an_upginb" if inbred else "add_an_upg", sire, dam, self._parent_codes)
        self.labels = pl.concat([family.ids, pl.Series(group_names, dtype=pl.String)])
        self.lineage = Lineage(sire, dam, np.append(mendelian, np.full(len(group_names), np.nan)), inbred=inbred)

    def _column(self, field: int) -> pl.Series:
        """Return a field of the pedigree file, with 0 if it is absent."""
        assert self._table
        position = self._lines.positions[field]
        return self._table.text[position] if position else pl.repeat("0", self._table.height, eager=True)

    def _by_animal(self, field: int) -> pl.Series:
        """Return a field for each animal, with null for one without a line."""
        return self._column(field).gather(pl.Series(self._family.rows).replace(-1, None))

    def _parent_column(self, field: int) -> pl.Series:
        labels = self._column(field)
        is_unknown = labels == "0"
        if self._lines.group_type == "in_pedigrees":
            is_unknown |= labels.str.starts_with("-")
        return labels.set(is_unknown, None)

    def _read(self, table: Columns, wanted: pl.Series) -> _Family:
        """Return the `wanted` animals, and after them all the others in the file."""
        line_ids = self._column(_ANIMAL)
        row = first_true(line_ids == "0")
        if row is not None:
            raise table.fault(row, "the animal's ID is 0, which means unknown. Remove the line.")
        parent_ids = [self._parent_column(field) for field in (_SIRE, _DAM, _ALTERNATE_DAM)]
        ids = pl.concat([wanted, line_ids, *parent_ids]).drop_nulls().unique(maintain_order=True)
        rows = lookup(ids, line_ids)
        parents_by_line = np.array([lookup(labels, ids) for labels in parent_ids])

        chosen_line = rows[lookup(line_ids, ids)]  # of each line's animal, which may have several
        row = first_true((parents_by_line != parents_by_line[:, chosen_line]).any(axis=0))
        if row is not None:
            raise table.fault(
                row, f"{line_ids[row]} has other parents at {table.where(chosen_line[row])}. Keep the right line."
            )
        sire, dam, alternate_dam = np.where(rows >= 0, parents_by_line[:, rows], np.int32(-1))
        sorted_or_refused(Parentage(table.name, ids, sire, dam, rows=rows, line=table.where))

        # RENUMF90 takes every ID as it is written, so what looks wrong is only named.
        note_alike(ids, table.name)
        prolific = prolific_parents(sire, dam, rows >= 0)
        prolific_ids = ids.gather([parent.animal for parent in prolific])
        note_doubtful_parents(table.name, prolific, prolific_ids, lambda role, _: f"a {role} of 0")
        absent = int(np.count_nonzero(rows[: len(wanted)] < 0))
        if absent:
            note(f"{table.name} has no line for {counted(absent, 'recorded or genotyped animal')}, taken as founders.")
        return _Family(ids, np.array([sire, dam]), np.where(alternate_dam >= 0, alternate_dam, dam), rows)

    def _groups(self) -> tuple[Codes, list[str]]:
        """Return (2, animals): the genetic group of each unknown parent, or -1. And the groups' names."""
        kind = self._lines.group_type
        is_unknown = self._family.parents < 0
        if kind is None or self._table is None:
            return np.full(is_unknown.shape, -1), []
        if kind == "yob":
            boundaries = self._lines.year_boundaries
            period = np.searchsorted(boundaries, self._birth_years(self._table), "right")
            return np.where(is_unknown, period, -1), _numbered_groups(len(boundaries) + 1)
        if kind == "in_pedigrees":
            return self._negative_groups(self._table, is_unknown)
        return self._named_groups(kind, is_unknown)

    def _negative_groups(self, table: Columns, is_unknown: Mask) -> tuple[Codes, list[str]]:
        """The groups stand in the parents' places, as -1, -2 and so on."""
        parents = pl.concat([self._by_animal(_SIRE), self._by_animal(_DAM)]).cast(pl.Int32, strict=False)
        numbers = np.where(is_unknown, (-parents).fill_null(0).clip(0).to_numpy().reshape(2, -1), 0)
        if numbers.max() > max(table.height, 10_000):
            raise InputError(f"{table.name} has the group -{numbers.max()}. Number the groups -1, -2 and so on.")
        return numbers - 1, _numbered_groups(numbers.max())

    def _named_groups(self, kind: str, is_unknown: Mask) -> tuple[Codes, list[str]]:
        """The groups have a column, or one for sires and one for dams."""
        written = pl.concat([self._by_animal(_GROUP), self._by_animal(_DAM_GROUP if kind == "group_sex" else _GROUP)])
        prefixes = ["group ", "group "] if kind == "group_unisex" else ["sire group ", "dam group "]
        labels = pl.Series(np.repeat(prefixes, is_unknown.shape[1])) + written
        has_no_group = pl.Series(~is_unknown.ravel()) | (written == "0").fill_null(True)
        codes, names = factorise(labels.set(has_no_group, None))
        return codes.reshape(2, -1), names.to_list()

    def _birth_years(self, table: Columns) -> Vector:
        """Return each animal's year. With GEN_INT, an undated parent is a generation older than its first offspring."""
        family = self._family
        years = np.append(table.numbers(self._lines.positions[_YEAR]), 0)[family.rows]
        years[years <= 0] = np.nan
        role, offspring = np.nonzero(family.parents >= 0)
        parent = family.parents[role, offspring]
        interval = self._lines.generation_interval
        while interval:
            can_be_dated = np.isnan(years[parent]) & ~np.isnan(years[offspring])
            if not can_be_dated.any():
                break
            np.fmin.at(years, parent[can_be_dated], years[offspring[can_be_dated]] - interval)
        undated = family.ids.filter(np.isnan(years) & (family.parents < 0).any(axis=0))
        if len(undated):
            raise InputError(f"{table.name}: {undated[0]} has no year of birth, and so no group. Give one, or GEN_INT.")
        return years

    def _inbreeding(self, file: ParameterFile, current: bool) -> Vector | None:
        """Return the inbreeding coefficients, or None if A⁻¹ is to ignore them."""
        line = self._lines.inbreeding
        default = "pedigree" if current else "no-inbreeding"
        kind = line.words[0] if line else default
        if line and kind == "file":
            return _read_inbreeding(Columns(file.path(line[1:]), (1, 2)), self._family.ids)
        if line and kind not in ("pedigree", "no-inbreeding"):
            raise line.fault(f"INBREEDING {kind} is not supported. Use pedigree, file NAME or no-inbreeding.")
        if kind == "no-inbreeding":
            if self._table:
                other_way = "" if line else ", as does --defaults current"
                note_inbreeding(self._table.name, f"INBREEDING pedigree allows for it{other_way}.")
            return None
        sire, dam = self._family.parents
        order = parents_first(sire, dam)
        place = np.argsort(order).astype(np.int32)
        return inbreeding(renumbered(sire[order], place), renumbered(dam[order], place))[place]

    def table(self) -> pl.DataFrame:
        """Return the ten columns of renadd.ped."""
        size = len(self._family.ids)
        parents = self._family.parents

        def times_named(animals: Codes) -> Codes:
            return np.bincount(animals[animals >= 0], minlength=size)

        return pl.DataFrame(
            {
                "animal": np.arange(size) + 1,
                "sire": self.lineage.sire[:size] + 1,
                "dam": self.lineage.dam[:size] + 1,
                "parent code": self._parent_codes.astype(int),
                "year": self._by_animal(_YEAR).fill_null("0") if self._table else np.zeros(size, int),
                "known parents, and 10 if genotyped": (parents >= 0).sum(axis=0) + 10 * times_named(self.genotyped),
                "records": times_named(self.recorded),
                "offspring as a sire": times_named(parents[0]),
                "offspring as a dam": times_named(parents[1]),
                "original ID": self._family.ids,
            }
        )


def _within_depth(family: _Family, wanted: int, depth: int, source: str) -> Mask:
    """Return the first `wanted` animals and `depth` generations of their ancestors; at depth 0, every animal."""
    if not depth:
        return np.ones(len(family.ids), bool)
    parents = np.vstack([family.parents, family.rearing_dam])
    is_within = np.arange(len(family.ids)) < wanted
    generation: Codes = np.arange(wanted)
    for steps_back in range(depth + 1):
        their_parents = parents[:, generation].ravel()
        generation = np.unique(their_parents[(their_parents >= 0) & ~is_within[their_parents]])
        if not len(generation):
            break
        if steps_back == depth:
            note(f"{source}: ancestors past PED_DEPTH {depth} are left out, as in RENUMF90. 0 keeps them all.")
            break
        is_within[generation] = True
    return is_within


def _numbered_groups(count: int) -> list[str]:
    return [f"group {number}" for number in range(1, count + 1)]


def _parent_codes(parents: Codes, coefficients: Vector | None) -> Codes:
    """Return the fourth column of a numbered pedigree, which `mendelian_of` reads."""
    is_known = parents >= 0
    if coefficients is None:
        return 3 - is_known.sum(axis=0)
    four_mendelian = np.where(is_known, 1 - coefficients[parents], 2).sum(axis=0)
    return np.rint(4000 / four_mendelian.clip(1e-5))


def _read_inbreeding(table: Columns, ids: pl.Series) -> Vector:
    """Return each animal's coefficient from lines of ID and coefficient, or 0 if it has no line."""
    coefficients = table.numbers(2)
    row = first_true(np.abs(coefficients - 0.5) > 0.5)
    if row is not None:
        raise table.fault(row, "an inbreeding coefficient is from 0 to 1. Correct it.")
    return np.append(coefficients, 0)[lookup(ids, table.text[1])]
