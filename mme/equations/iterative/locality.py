"""An order of records and levels that keeps a herd together in the cache, and cuts into parts for threads.

Animals numbered by birth put a cow, her dam and her contemporary group far apart. Here contemporary groups that
share cows or their daughters are gathered into herds, and every level follows the group of its first record.

Animals with offspring in other herds, and their ancestors, are *shared* and come first. Every other animal comes after
its parents, in its own part. So a sweep of the pedigree can take the parts side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes
from mme.equations.iterative.grids import Grid
from mme.linalg.symbolic import find_root, group_by
from mme.runtime.jit import kernel, large

_FEWEST_RECORDS = 4  # for each level of a factor that is to serve as the contemporary group
_BUSY = 10  # offspring of a sire, or records of a level, from which it is taken to cut across herds


@dataclass(frozen=True)
class Locality:
    records: Codes  # in the new order
    record_cuts: Codes  # (parts + 1,)
    levels: list[Codes]  # of each grid, in the new order
    level_cuts: list[Codes]  # (parts + 1,) for each grid
    shared: list[int]  # how many levels of each grid come before those of any herd

    @classmethod
    def of(cls, grids: Sequence[Grid], parts: int) -> "Locality":
        group, groups = contemporary_groups(grids)
        herd = np.arange(groups, dtype=np.int32)  # a forest over the groups, whose trees are the herds
        homes = [_homes(grid, group, herd) for grid in grids]
        _flatten(herd)

        # Position 0 is for what has no home, which index -1 finds.
        in_order = group_by(herd, groups)[0]
        position = np.zeros(groups + 1, np.int32)
        position[in_order] = np.arange(1, groups + 1)
        records, starts = group_by(position[group], groups + 1)
        cuts = np.searchsorted(starts, np.linspace(0, len(records), parts + 1))
        cuts[-1] = groups + 1

        begins_zone = np.ones(groups + 2, np.int32)  # a zone is a herd, or what one part has of it
        begins_zone[2:-1] = np.diff(herd[in_order]) != 0
        begins_zone[cuts] = 1
        zone = np.cumsum(begins_zone, dtype=np.int32)

        levels, level_cuts, shared = [], [], []
        for grid, home in zip(grids, homes, strict=True):
            positions = position[home]
            if grid.pedigree:
                _after_parents(grid.pedigree.sire, grid.pedigree.dam, zone, positions)
            order, level_starts = group_by(positions, groups + 1)
            levels.append(order)
            level_cuts.append(level_starts[cuts])
            shared.append(int(level_starts[1]))
        return cls(records, starts[cuts], levels, level_cuts, shared)


def contemporary_groups(grids: Sequence[Grid]) -> tuple[Codes, int]:
    """Return each record's contemporary group, and their number.

    That is its level of the finest factor, fixed if there is a fine one, or else its stretch of the table.
    """
    records = grids[0].z.observations.records
    best, most = np.arange(records, dtype=np.int32) >> 8, records >> 12
    for grid in grids:
        if grid.term and (grid.term.genetic or most > records >> 7):
            continue
        for levels in grid.z.level_columns():
            if most <= levels.max(initial=0) < records / _FEWEST_RECORDS:
                best, most = levels.clip(0), int(levels.max()) + 1
    return best, int(best.max(initial=0)) + 1


def _homes(grid: Grid, group: Codes, herd: Codes) -> Codes:
    """Return the group that each level follows, or -1, and join the herds of the groups that share a level."""
    home = np.full(grid.levels, -1, np.int32)
    # Levels that cut across herds, such as seasons or sires, must not join them.
    joins = grid.term is not None and len(group) < _BUSY * grid.levels
    seen = set()
    for entry in grid.z.entries:
        if entry.levels is not None and (id(entry.levels), entry.first) not in seen:
            seen.add((id(entry.levels), entry.first))
            _first_groups(entry.arrays()[0], group, home[entry.first :], herd, joins)
    if grid.pedigree:
        _follow_dams(grid.pedigree.sire, grid.pedigree.dam, grid.pedigree.groups, home, herd)
    return home


@kernel
def _join(herd: Codes, a: int, b: int) -> None:
    if herd[a] != herd[b]:
        a, b = find_root(herd, a), find_root(herd, b)
        herd[max(a, b)] = min(a, b)


@kernel
def _flatten(herd: Codes) -> None:
    """Point every group at its root. A parent in the forest always has the lower number."""
    for i in range(len(herd)):
        herd[i] = herd[herd[i]]


@kernel
def _first_groups(levels: Codes, group: Codes, home: Codes, herd: Codes, joins: bool) -> None:
    """Give each level without a home the group of its first record."""
    for record in range(len(group)):
        level = levels[record]
        if level >= 0 and home[level] < 0:
            home[level] = group[record]
        elif level >= 0 and joins:
            _join(herd, home[level], group[record])


@kernel
def _follow_dams(sire: Codes, dam: Codes, genetic_groups: int, home: Codes, herd: Codes) -> None:
    """Join the groups of dams and daughters, and put animals without records beside them."""
    offspring = large(len(sire), np.uint8)
    offspring.fill(0)
    for i in range(len(sire) - 1, -1, -1):
        if sire[i] >= 0 and offspring[sire[i]] < _BUSY:
            offspring[sire[i]] += 1
        if dam[i] >= genetic_groups and home[i] >= 0:
            if home[dam[i]] < 0:
                home[dam[i]] = home[i]
            else:
                _join(herd, home[i], home[dam[i]])
    for i in range(len(sire)):
        if offspring[i] == _BUSY:
            home[i] = -1
        elif home[i] < 0 and dam[i] >= 0:
            home[i] = home[dam[i]]


@kernel
def _after_parents(sire: Codes, dam: Codes, zone: Codes, position: Codes) -> None:
    """Give position 0 to animals with offspring in another zone, and move each other animal up to its parents."""
    for i in range(len(sire) - 1, -1, -1):
        for parent in (sire[i], dam[i]):
            if parent >= 0 and zone[position[parent]] != zone[position[i]]:
                position[parent] = 0
    for i in range(len(sire)):
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                position[i] = max(position[i], position[parent])
