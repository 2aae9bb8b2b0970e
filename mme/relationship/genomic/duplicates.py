"""One genotype under two IDs, found in linear time: only animals that agree at some random markers are compared."""

import numpy as np

from mme.arrays import Codes, Mask, Vector
from mme.io.genotypes.calls import Genotypes

_FEWEST_MARKERS = 100  # for telling that two genotypes are one
_SAME = 0.01  # of the markers, at which two such genotypes may differ
_SAMPLE = 512  # markers, from which bands of 16 are drawn
_MEETINGS = 12  # how often two copies should share a band
_MOST_BANDS = 400


def find_duplicates(genotypes: Genotypes, candidates: Mask) -> tuple[Codes, Vector]:
    """Return for each animal the candidate with an earlier ID that it repeats or -1, and the share of equal calls."""
    count, markers = genotypes.shape
    original = np.full(count, -1)
    agreement = np.zeros(count)
    if markers < _FEWEST_MARKERS:
        return original, agreement
    rng = np.random.default_rng(0)
    by_id = genotypes.ids.arg_sort().to_numpy().astype(np.int64)
    animals = by_id[candidates[by_id]]
    sample = genotypes.taken(np.arange(count), np.sort(rng.choice(markers, min(markers, _SAMPLE), replace=False)))
    for _ in range(_band_count(genotypes, animals)):
        band = rng.choice(sample.calls.shape[1], 4, replace=False)  # a byte holds four calls
        pairs = _equal_in_band(sample, animals, band)
        called, different, _ = sample.compared(*pairs)
        pairs = pairs[:, different <= 4 * _SAME * called]
        called, different, _ = genotypes.compared(*pairs)
        same = (different <= _SAME * called) & (called >= _FEWEST_MARKERS)
        later, earlier = pairs[:, same]
        original[later] = earlier
        agreement[later] = 1 - different[same] / called[same]
        animals = animals[original[animals] < 0]
    return original, agreement


def _band_count(genotypes: Genotypes, animals: Codes) -> int:
    """A pair meets in a band only if neither lacks a call there, so missing calls take more bands."""
    least_call_rate = genotypes.call_rates(np.ones(genotypes.shape[1], bool))[animals].min()
    agreeing = (1 - _SAME) * least_call_rate**2
    return int(min(_MEETINGS / max(agreeing, 0.1) ** 16, _MOST_BANDS))


def _equal_in_band(sample: Genotypes, animals: Codes, band: Codes) -> Codes:
    """Return (2, pairs): each animal whose four bytes in the band are an earlier one's, and the first such one."""
    keys = np.ascontiguousarray(sample.calls[np.ix_(animals, band)]).view(np.uint32).ravel()
    _, first_with_key, key_of_animal = np.unique(keys, return_index=True, return_inverse=True)
    first = first_with_key[key_of_animal]
    return np.array([animals, animals[first]])[:, first != np.arange(len(animals))]
