"""The classes of the coarse space over MPI ranks, which must all agree on them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mme.arrays import Codes
from mme.equations.fixed_matrix import FixedMatrix
from mme.equations.iterative import eras
from mme.equations.iterative.classes import Classes, classes_by_date, first_levels
from mme.equations.iterative.divided import DividedOperator, DividedTerm
from mme.equations.iterative.grids import Grid
from mme.model.incidence import Entry
from mme.mpi import collectives
from mme.mpi.matrices import Halo, from_first, on_first
from mme.relationship.pedigree.lineage import generations

_FEWEST_RECORDS, _MOST_RECORDS = 4, 4096  # for each level of a factor that is to serve as the contemporary group
_FINE = 128  # records for each level, up to which a fixed factor is preferred to any random one
_STRETCH = 256  # records, which stand in for a contemporary group


def by_trait(x: FixedMatrix) -> Grid:
    """Return the fixed effects with a level for each column of X̃.

    In X̃'s own grid, traits share an effect wherever this rank's records agree, so that grid differs among the ranks.
    """
    z, traits = x.grid, x.grid.width
    # Ragged columns get no classes. Each is known for one on some rank, since it is not empty.
    is_ragged = collectives.total(x.cells // traits >= z.levels - z.ragged_levels) > 0
    columns = np.flatnonzero(~is_ragged)
    of_cell = np.full((z.levels, traits), -1, np.int32)
    of_cell.ravel()[x.cells[columns]] = np.arange(len(columns))

    shared = sorted(z.entries, key=lambda entry: entry.first)
    entries, recoded = [], dict[tuple[int, bytes], Codes]()  # traits whose levels are numbered alike share them
    for entry, end in zip(shared, [*(entry.first for entry in shared[1:]), z.levels], strict=False):
        for of_level in of_cell[entry.first : end].T:
            if (of_level < 0).all():
                continue
            first, levels = int(of_level[of_level >= 0].min()), None
            if entry.levels is not None:
                within = np.append(np.where(of_level < 0, -1, of_level - first), -1).astype(np.int32)
                key = (id(entry.levels), within.tobytes())
                if key not in recoded:
                    recoded[key] = within[entry.levels]
                levels = recoded[key]
            entries.append(Entry(levels, entry.covariate, 0, first))
    entries.sort(key=lambda entry: entry.first)
    fixed_columns = np.full((len(columns), traits), -1, np.int32)
    fixed_columns[np.arange(len(columns)), x.cells[columns] % traits] = columns
    return Grid(replace(z, levels=len(columns), entries=tuple(entries), ragged=None), fixed_columns)


def divided_classes(operator: DividedOperator, fixed: Grid, left_out: Collection[int]) -> list[Classes]:
    """Return the classes of the fixed effects, and then of each term: of all its groups, and of its levels here."""
    contemporaries = _contemporary_groups(operator, fixed)
    grids, of_animals, of_records = [fixed], {}, {}
    for index, divided in enumerate(operator.terms, 1):
        grid = divided.grid
        if divided.pedigree:
            of_animals[index], of_records[divided.pedigree.cuts[-1]] = _dates(divided, contemporaries)
            slots, pedigree = grid.z.slots.ravel(), divided.pedigree.local
            pedigree.groups = divided.pedigree.groups  # every rank classes them all
            columns = np.where(slots >= 0, divided.group_columns[:, slots], -1)
            grid = replace(grid, fixed_columns=columns, pedigree=pedigree)
        grids.append(grid)
    halos = {divided.index + 1: divided.halo for divided in operator.terms}
    without_classes = {index + 1 for index in left_out}
    of_record = of_records[max(of_records)]  # by the largest pedigree
    return classes_by_date(grids, without_classes, operator.layout.equations, of_record, of_animals, halos)


def _contemporary_groups(operator: DividedOperator, fixed: Grid) -> tuple[Codes, int, Halo | None] | None:
    """Return the records' levels of the finest factor, fixed if there is a fine one; their number; and any halo."""
    records = collectives.total(fixed.z.observations.records)
    best: tuple[Codes, int, Halo | None] | None = None
    most = records // _MOST_RECORDS
    ends = [*(entry.first for entry in fixed.z.entries[1:]), fixed.levels]
    for entry, end in zip(fixed.z.entries, ends, strict=False):
        if entry.levels is not None and most < end - entry.first <= records / _FEWEST_RECORDS:
            most = end - entry.first
            best = (entry.levels, most, None)
    for divided in operator.terms:
        levels = collectives.total(divided.halo.owned)
        if not divided.pedigree and most <= records // _FINE and most < levels <= records / _FEWEST_RECORDS:
            best, most = (first_levels(divided.grid), divided.halo.size, divided.halo), levels
    return best


def _dates(divided: DividedTerm, contemporaries: tuple[Codes, int, Halo | None] | None) -> tuple[eras.Dates, ...]:
    """Return `eras.dates` of all the groups and this rank's animals, and of its records.

    The first rank sweeps the pedigree, from codes alone, as it did to sort it.
    """
    pedigree, animal, halo = divided.pedigree, first_levels(divided.grid), divided.halo
    assert pedigree
    sire, dam = (on_first(parents) for parents in pedigree.parents().T)
    all_depths = generations(sire, dam).astype(np.float32)
    depth = from_first(all_depths, pedigree.cuts)[divided.leading :]
    of_own_animal = np.append(halo.fetch(depth), np.float32(np.nan))[animal]

    if contemporaries:
        group, count, group_halo = contemporaries
        of_group = eras.level_means(group, of_own_animal, count, group_halo)
        of_group = group_halo.fetch(of_group) if group_halo else of_group
    else:
        group = np.arange(len(animal), dtype=np.int32) // _STRETCH
        with collectives.alone():
            of_group = eras.level_means(group, of_own_animal, len(animal) // _STRETCH + 1)
    of_record = np.where(group < 0, of_own_animal, np.append(of_group, np.float32(np.nan))[group])

    recorded = eras.level_means(animal, of_record, halo.size, halo)
    all_dates = on_first(np.pad(recorded, (divided.leading, 0), constant_values=np.nan))
    eras.from_relatives(sire, dam, all_depths, all_dates)
    of_groups = collectives.gathered(all_dates[: pedigree.groups])[0]
    return np.append(of_groups, from_first(all_dates, pedigree.cuts)[pedigree.groups_here :]), of_record
