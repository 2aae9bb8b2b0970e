"""When animals and records are, told from the pedigree and the contemporary groups alone.

An animal's depth in the pedigree is a poor date where parents are missing. The mean depth of its contemporaries is a
good one, and animals without records take theirs from their relatives.

Under MPI, `limits` and `level_means` are of all ranks' values.
"""

import numpy as np
from numpy.typing import NDArray

from mme.arrays import Codes
from mme.mpi import collectives
from mme.mpi.matrices import Halo
from mme.relationship.pedigree.lineage import generations
from mme.runtime.jit import kernel

Dates = NDArray[np.float32]  # in generations; NaN where unknown

_SAMPLE = 50_000  # dates, from which the eras' limits are taken


def dates(sire: Codes, dam: Codes, animal: Codes, group: Codes) -> tuple[Dates, Dates]:
    """Return a date for each animal and each record, from the records' animals (or -1) and contemporary groups."""
    depth = generations(sire, dam).astype(np.float32)
    of_group = level_means(group, np.where(animal < 0, np.nan, depth[animal]), int(group.max(initial=0)) + 1)
    of_record = of_group[group]
    of_animal = level_means(animal, of_record, len(sire))
    from_relatives(sire, dam, depth, of_animal)
    return of_animal, of_record


def limits(dates: Dates, count: int) -> Dates:
    """Return the dates that cut records into up to `count` eras: half by equal numbers, half by equal lengths."""
    sample = np.concatenate(collectives.gathered(dates[:: collectives.total(len(dates)) // _SAMPLE + 1]))
    sample = np.sort(sample[~np.isnan(sample)])
    if not len(sample):
        return np.empty(0, np.float32)
    progress = np.linspace(0, 1, len(sample)) + (sample - sample[0]) / max(sample[-1] - sample[0], 1e-9)
    return np.unique(sample[np.searchsorted(progress, np.arange(1, count) / count * progress[-1])])


def eras_of(dates: Dates, limits: Dates) -> Codes:
    """Return each date's era, numbered over those that occur; -1 for a missing date."""
    if collectives.divided():  # an era that does not occur here may on another rank
        return np.where(np.isnan(dates), -1, np.searchsorted(limits, dates, "right")).astype(np.int32)
    return _eras(dates, limits)


@kernel
def _eras(dates: Dates, limits: Dates) -> Codes:
    era, number = np.empty(len(dates), np.int32), np.zeros(len(limits) + 1, np.int32)
    for i in range(len(dates)):
        passed = 0
        for k in range(len(limits)):
            passed += limits[k] <= dates[i]
        era[i] = -1 if np.isnan(dates[i]) else passed
        number[passed] |= era[i] >= 0
    number = np.cumsum(number) - 1
    for i in range(len(dates)):
        era[i] = number[era[i]] if era[i] >= 0 else -1
    return era


def level_means(levels: Codes, values: Dates, count: int, halo: Halo | None = None) -> Dates:
    """Return the mean of the values that are not NaN for each level, or NaN.

    With a `halo`, the levels are its wanted ones, and the means are for the levels that this MPI rank owns.
    """
    means = _level_means(np.require(levels, np.int32, ["C", "W"]), values.astype(np.float32, copy=False), count)
    if not collectives.divided():
        return means
    counts = np.bincount(levels[(levels >= 0) & ~np.isnan(values)], minlength=count)
    sums = np.column_stack([np.nan_to_num(means) * counts, counts])
    sums = halo.summed(sums) if halo else collectives.total(sums)
    return (sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)).astype(np.float32)


@kernel
def _level_means(levels: Codes, values: Dates, count: int) -> Dates:
    sums = np.zeros((count, 2), np.float32)
    for i in range(len(levels)):
        if levels[i] >= 0 and not np.isnan(values[i]):
            # A running mean, since a sum in single precision would stop growing.
            sums[levels[i], 1] += 1
            sums[levels[i], 0] += (values[i] - sums[levels[i], 0]) / sums[levels[i], 1]
    means = np.empty(count, np.float32)
    for level in range(count):
        means[level] = sums[level, 0] if sums[level, 1] else np.nan
    return means


@kernel
def from_relatives(sire: Codes, dam: Codes, depth: Dates, date: Dates) -> None:
    """Date the undated: a generation before their first offspring, else one after their later parent."""
    first_offspring = np.full(len(sire), np.inf, np.float32)
    for i in range(len(sire) - 1, -1, -1):
        if np.isnan(date[i]) and first_offspring[i] < np.inf:
            date[i] = first_offspring[i] - 1
        for parent in (sire[i], dam[i]):
            if parent >= 0 and date[i] < first_offspring[parent]:
                first_offspring[parent] = date[i]
    for i in range(len(sire)):
        if np.isnan(date[i]):
            date[i] = depth[i] if max(sire[i], dam[i]) < 0 else -np.inf
            for parent in (sire[i], dam[i]):
                if parent >= 0:
                    date[i] = max(date[i], date[parent] + 1)
