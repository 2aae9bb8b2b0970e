"""The columns T of the coarse space: the slow modes that no local preconditioner can see.

They are the genetic trend against the contemporary groups of each era, and the genetic groups against both. So the
levels of each large effect fall into classes by era, each level of a small fixed effect is a class by itself, and a
genetic group's column holds its share in every animal. A class has a column for each cell of its grid.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes, Mask
from mme.equations.iterative import eras
from mme.equations.iterative.grids import Grid
from mme.equations.iterative.locality import contemporary_groups
from mme.mpi import collectives
from mme.mpi.matrices import Halo

ERAS = 40
SMALL_FACTOR = 100  # levels
_LEVELS_PER_ERA = 10  # at the least
_LEAST_ROOM = 3_000  # columns; larger models get the square root of their equations


@dataclass(frozen=True)
class Classes:
    """One grid's part of the coarse space."""

    of_level: Codes  # each level's class, or -1
    free: Mask  # (classes, cells): which are columns of T
    group_classes: int = 0  # the first classes are of genetic groups, and reach the animals through their shares

    def __len__(self) -> int:
        return len(self.free)


def classes_of(grids: Sequence[Grid], left_out: Collection[int]) -> list[Classes]:
    """Return the classes of each grid. Those in `left_out` get none."""
    group = contemporary_groups(grids)[0]
    dated = {
        index: eras.dates(grid.pedigree.sire, grid.pedigree.dam, first_levels(grid), group)
        for index, grid in enumerate(grids)
        if grid.pedigree
    }
    of_record = dated[max(dated, key=lambda index: grids[index].levels)][1]
    of_animals = {index: of_animal for index, (of_animal, _) in dated.items()}
    unknowns = sum(grid.levels * grid.width for grid in grids)
    return classes_by_date(grids, left_out, unknowns, of_record, of_animals, {})


def classes_by_date(
    grids: Sequence[Grid],
    left_out: Collection[int],
    unknowns: int,
    of_record: eras.Dates,
    dated: Mapping[int, eras.Dates],  # for each pedigree's grid: the dates of its groups, and then of its animals
    halos: Mapping[int, Halo],  # under MPI, for each term's grid
) -> list[Classes]:
    """Return the classes of each grid, given the dates of the records and the animals.

    Under MPI a term's classes are those of the levels that this rank owns.
    """
    room = max(_LEAST_ROOM, int(np.sqrt(unknowns)))
    widths = sum(grid.width for index, grid in enumerate(grids) if index not in left_out)
    count = min(ERAS, room // (4 * widths) + 1)
    record_limits = eras.limits(of_record, count)

    classes = [_fixed_classes(grids[0], of_record, record_limits, room // 4, by_trait=bool(halos))]
    for index, grid in enumerate(grids[1:], 1):
        assert grid.term
        if index in dated:
            classes.append(_animal_classes(grid, dated[index], count, room // (2 * len(dated))))
        elif index not in left_out and grid.term.structure.is_independent and grid.z.entries:
            dates = eras.level_means(first_levels(grid), of_record, grid.levels, halos.get(index))
            classes.append(_whole(grid, eras.eras_of(dates, record_limits)))
        else:
            levels = halos[index].owned if halos else grid.levels
            classes.append(_whole(grid, np.full(levels, -1, np.int32)))
    return classes


def first_levels(grid: Grid) -> Codes:
    """Return each record's level in a term's first column: the animal, not its dam."""
    entry = grid.z.entries[0]
    assert entry.levels is not None
    if not entry.first:
        return entry.levels
    return np.where(entry.levels < 0, entry.levels, entry.levels + np.int32(entry.first))


def _whole(grid: Grid, of_level: Codes) -> Classes:
    """Return classes in which every cell that the term has is free."""
    return Classes(of_level, np.tile(grid.is_real, (_count(of_level), 1)))


def _count(of_level: Codes) -> int:
    """Return the number of classes, on all MPI ranks."""
    return collectives.largest(int(of_level.max(initial=-1))) + 1


def _fixed_classes(grid: Grid, of_record: eras.Dates, limits: eras.Dates, room: int, by_trait: bool) -> Classes:
    """Class the fixed effects, the smallest first, while they fit into `room` columns. The first effect always does.

    With `by_trait`, each level is one column of X̃, and so has one free cell.
    """
    is_free, of_level = grid.fixed_columns >= 0, np.full(grid.levels, -1, np.int32)
    free = [np.empty((0, grid.width), bool)]
    entries = sorted(grid.z.entries, key=lambda entry: entry.first)
    ends = [*(entry.first for entry in entries[1:]), grid.levels - grid.z.ragged_levels]
    # A class may hold a cell that has no records, which nothing sees, but not one that is held at zero.
    is_held = np.zeros(is_free.shape, bool)
    if not by_trait:
        is_held = (grid.z.pattern().T @ np.ones(len(grid.z.observations)) > 0).reshape(is_free.shape) & ~is_free
    for entry, end in sorted(zip(entries, ends, strict=False), key=lambda pair: pair[1] - pair[0].first):
        levels, count = slice(entry.first, end), sum(map(len, free))
        if entry.levels is None or end - entry.first <= SMALL_FACTOR:
            within = np.arange(end - entry.first, dtype=np.int32)
        else:
            dates = eras.level_means(entry.levels, of_record, end - entry.first)
            within = eras.eras_of(np.where(is_held[levels].any(axis=1), np.float32(np.nan), dates), limits)
        cells = np.zeros((within.max(initial=-1) + 1, grid.width), bool)
        np.logical_or.at(cells, within[within >= 0], is_free[levels][within >= 0])
        if (count + len(cells)) * (1 if by_trait else grid.width) <= room or entry.first == 0:
            of_level[levels] = np.where(within < 0, within, count + within)
            free.append(cells)
    return Classes(of_level, np.concatenate(free))


def _animal_classes(grid: Grid, dates: eras.Dates, count: int, room: int) -> Classes:
    """Class a pedigree's groups in up to `room` columns, and then its animals in up to `count` eras."""
    assert grid.pedigree
    groups = grid.pedigree.groups
    animals = dates[groups:]
    count = min(count, collectives.total(len(animals)) // _LEVELS_PER_ERA + 1)
    of_animal = eras.eras_of(animals, eras.limits(animals, count))
    is_free = grid.fixed_columns >= 0 if grid.fixed_levels else np.tile(grid.is_real, (groups, 1))
    of_group = _group_classes(dates[:groups], is_free, grid.is_real, max(room // grid.width, 1))
    group_classes = of_group.max(initial=-1) + 1
    free = np.tile(grid.is_real, (group_classes + _count(of_animal), 1))
    free[of_group[of_group >= 0]] = is_free[of_group >= 0]
    return Classes(np.append(of_group, group_classes + of_animal).astype(np.int32), free, int(group_classes))


def _group_classes(dates: eras.Dates, is_free: Mask, is_real: Mask, room: int) -> Codes:
    """Give each group a class; or where they are too many, each run of groups of about one date."""
    wanted = np.flatnonzero(is_free.any(axis=1))
    of_group = np.full(len(dates), -1, np.int32)
    whole = np.flatnonzero((is_free == is_real).all(axis=1))  # only groups with no cell held at zero can be pooled
    if len(wanted) <= room:
        of_group[wanted] = np.arange(len(wanted))
    elif len(whole):
        in_order = whole[np.argsort(dates[whole], kind="stable")]
        of_group[in_order] = np.arange(len(whole)) * min(room, len(whole)) // len(whole)
    return of_group
