"""Notes on likely mistakes: a missing code taken for a measurement, and one level spelled in two ways."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.errors import counted, listing
from mme.mpi import collectives
from mme.runtime.journal import note

_CODE = re.compile(r"-?(9+(\.9+)?|8{3,}|7{3,}|9{2,}[78])|-10{2,}")  # -9, 99.9, -999, 8888, 9998, -1000
_ALSO_MEASURED = (0.0, -1.0)  # codes too, but so often true values that they must stand out more
_MOST_CODES = 4  # at each end of a column
_RARE = 0.15  # of the records: 0, -1 or 9 in more than this is the trait's own
_SAMPLE = 1000  # records
_CONTINUOUS = 10  # distinct values; fewer are scores


@dataclass(frozen=True)
class _Column:
    """A column that is searched for codes, as a note names it."""

    source: str
    name: str
    option: str | None  # what stands before the code in the remedy, if not `--missing COLUMN=`

    def note_code(self, code: float, repeats: int, low: float, high: float) -> None:
        option = self.option or f"--missing {self.name}="
        note(
            f"{self.source}: '{self.name}' is {code:.12g} in {counted(repeats, 'record')}, far outside its other "
            f"values ({low:g} to {high:g}), and is taken as measured. If it means missing, add {option}{code:.12g}.",
            "suspect_code",
            column=self.name,
        )


def note_codes_as_values(source: str, column: str, values: Vector, is_trait: bool, option: str | None = None) -> None:
    """Note a value such as -999 that lies far outside the others. Most columns cost only their extremes.

    `option` is what stands before the code in the remedy, if not `--missing COLUMN=`.
    """
    searched = _Column(source, column, option)
    repeats_of: dict[float, int] = {}
    low, high = _extremes(values)
    for _ in range(_MOST_CODES):
        at_the_ends = [value for value in dict.fromkeys((low, high)) if _may_be_code(value, values)]
        if not at_the_ends:
            break
        for code in at_the_ends:
            repeats_of[code], values = _without(values, code)
        low, high = _extremes(values)
    if not low < high:
        return
    if repeats_of:
        others, deviation = _count_and_deviation(values)
        for code, repeats in repeats_of.items():
            if _stands_out(code, repeats, others, deviation, low, high):
                searched.note_code(code, repeats, low, high)
    if is_trait and low in _ALSO_MEASURED:
        _note_low_code(searched, values, low)


def _sample(values: Vector) -> Vector:
    return values[:: max(len(values) // _SAMPLE, 1)]


def _looks_like_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def _may_be_code(extreme: float, values: Vector) -> bool:
    """Tell whether an extreme looks like a code. A sample clears one that its neighbours are close to, as 8 is to 9."""
    if not _looks_like_code(extreme):
        return False
    others = [value for value in np.unique(_sample(values)) if not _looks_like_code(value)]
    low, high = _extremes(np.array(others))
    gap = max(low - extreme, extreme - high)
    return extreme < 0 <= low or gap >= (high - low) / 4


def _stands_out(code: float, repeats: int, others: int, deviation: float, low: float, high: float) -> bool:
    """Judge a code by the number, standard deviation and range of the other values."""
    gap = max(low - code, code - high)
    if code == 9:
        return _is_rare(repeats, others) and gap >= high - low
    if code < 0 <= low:  # nothing else is negative
        return repeats > 1 or gap > deviation
    if repeats == 1 or 0 < code < 100:  # a long tail may end there by chance
        return gap >= high - low
    return gap > 3 * deviation


def _is_rare(repeats: int, others: int) -> bool:
    return 1 < repeats <= _RARE * (repeats + others)


def _note_low_code(column: _Column, values: Vector, code: float) -> None:
    """Note a few zeros, or -1, far below a continuous trait. A sample clears the traits that reach down to them."""
    sample = _sample(values)
    sample = sample[sample > code]
    low, high = _extremes(sample)
    if low - code < high - low or collectives.largest(len(np.unique(sample))) < _CONTINUOUS:
        return
    repeats, other_values = _without(values, code)
    low, high = _extremes(other_values)
    others, _ = _count_and_deviation(other_values)
    if _is_rare(repeats, others) and low - code >= high - low:
        column.note_code(code, repeats, low, high)


def _extremes(values: Vector) -> tuple[float, float]:
    """Return the least and the greatest value on all MPI ranks, skipping NaN."""
    low = np.fmin.reduce(values, initial=np.inf)
    high = np.fmax.reduce(values, initial=-np.inf)
    return -collectives.largest(-float(low)), collectives.largest(float(high))


def _without(values: Vector, code: float) -> tuple[int, Vector]:
    """Return how often a code occurs, and the other values."""
    others = values[values != code]
    return collectives.total(len(values) - len(others)), others


def _count_and_deviation(values: Vector) -> tuple[int, float]:
    measured = values[~np.isnan(values)]
    centred = measured - collectives.mean(measured)
    count = collectives.total(len(measured))
    return count, float(np.sqrt(collectives.total(centred @ centred) / count))


def note_levels_alike(source: str, column: str, levels: pl.Series) -> None:
    """Note levels that differ only in letter case, spacing or Unicode form. They stay apart: AA and Aa may be meant."""
    if levels.dtype != pl.String:
        return
    keys = levels
    if levels.str.contains(r"[^!-~]").any():  # any but printable ASCII
        keys = keys.str.normalize("NFKC").str.replace_all(r"[\s\p{Cf}]", "")
    keys = keys.str.to_lowercase().str.strip_suffix(".")
    if keys.n_unique() == len(keys):
        return
    alike = pl.DataFrame({"key": keys, "level": levels}).filter(keys.is_duplicated())
    spellings = alike.group_by("key", maintain_order=True).agg("level")["level"]
    examples = listing((" and ".join(map(repr, group)) for group in spellings.to_list()), 3)
    note(
        f"{source}: '{column}' has levels that differ only in letter case, spacing, Unicode form or a last "
        f"full stop, and are fitted apart: {examples}. If they are the same, spell them alike."
    )
