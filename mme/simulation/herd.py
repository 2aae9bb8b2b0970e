"""The plain herd: one model for any number of traits, without selection."""

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.structure import Additive
from mme.simulation.breeding import Genotyping
from mme.simulation.genes import chosen_for_genotyping, dropped_genes
from mme.simulation.population import GenotypedPopulation, Population

_YEARS = 20
_FIRST_YEAR = 2000
_HERD_CALVES = 40  # a year
_CALVES_PER_BULL = 200
_BREEDING_YEARS = 5

# Variances
_ADDITIVE = 30.0
_ENVIRONMENT = 70.0
_PERMANENT = 15.0  # the part of the environment's that a cow's lactations share
_GROUP = 50.0  # of herd-year-seasons

_GENETIC_CORRELATION = 0.5
_OTHER_CORRELATION = 0.2


def plain_herd(
    rng: np.random.Generator, animals: int, traits: int, lactations: int, genotyping: Genotyping | None
) -> Population:
    """Simulate twenty overlapping year classes of dairy cattle, as `simulate` describes them."""
    born = np.arange(animals) * _YEARS // animals
    sire, dam, herd, is_cow = _mate(rng, born)
    genotypes = None
    if genotyping:
        chosen = chosen_for_genotyping(rng, born, sire, genotyping.animals)
        effects = _normal(rng, (genotyping.markers, traits), 1, _GENETIC_CORRELATION)
        genotypes, breeding_values = dropped_genes(rng, sire, dam, chosen, effects)
        founders = breeding_values[born == 0]
        breeding_values = (breeding_values - founders.mean(axis=0)) * np.sqrt(_ADDITIVE) / founders.std(axis=0)
    else:
        additive = Additive.of(sire, dam, inbreeding(sire, dam))
        breeding_values = additive.root_times(_normal(rng, (animals, traits), _ADDITIVE, _GENETIC_CORRELATION))

    records = _records(rng, np.flatnonzero(is_cow & (born > 0)), born, herd, breeding_values, lactations)
    ids = np.arange(1, animals + 1)
    recorded_sire = np.where(rng.random(animals) >= 0.05, sire + 1, 0)
    recorded_dam = np.where(rng.random(animals) >= 0.03, dam + 1, 0)
    pedigree = pl.DataFrame({"id": ids, "sire": recorded_sire, "dam": recorded_dam, "year": _FIRST_YEAR + born})
    pedigree = pedigree.cast(pl.Int64)
    true_values = {f"a{trait}": column.round(3) for trait, column in enumerate(breeding_values.T, 1)}
    truth = pl.DataFrame({"id": ids, **true_values})
    if genotypes is None:
        return Population(pedigree, records, truth)
    return GenotypedPopulation(pedigree, records, truth, genotypes)


def _normal(rng: np.random.Generator, shape: tuple[int, int], variance: float, correlation: float) -> Matrix:
    """Draw (rows, traits) effects, with one correlation between any two traits."""
    specific = rng.standard_normal(shape)
    common = rng.standard_normal((shape[0], 1))
    return np.sqrt(variance) * (np.sqrt(1 - correlation) * specific + np.sqrt(correlation) * common)


def _records(
    rng: np.random.Generator, milked: Codes, born: Codes, herd: Codes, breeding_values: Matrix, lactations: int
) -> pl.DataFrame:
    """Return the records of the milked cows, from one to `lactations` of each."""
    traits = breeding_values.shape[1]

    def effects(rows: int, variance: float) -> Matrix:
        return _normal(rng, (rows, traits), variance, _OTHER_CORRELATION)

    last_lactation = rng.integers(lactations, size=(len(milked), 1))
    among_milked, lactation = np.nonzero(np.arange(lactations) <= last_lactation)
    cow = milked[among_milked]
    count = len(cow)
    calving_year = born[cow] + lactation
    season = rng.integers(2, size=count)
    group = (herd[cow] * (_YEARS + lactations) + calving_year) * 2 + season
    age = rng.normal(26, 2.5, count).round(1)
    permanent = _PERMANENT if lactations > 1 else 0.0

    mean = 103 + 0.8 * age + 3 * lactation
    y = breeding_values[cow] + effects(group.max() + 1, _GROUP)[group] + mean[:, None]
    y += effects(len(milked), permanent)[among_milked] + effects(count, _ENVIRONMENT - permanent)
    y[:, 1:] = np.where(rng.random((count, traits - 1)) < 0.3, np.nan, y[:, 1:])
    yields = {f"y{trait}": column.round(2) for trait, column in enumerate(y.T, 1)}
    return pl.DataFrame({"id": cow + 1, "hys": group, "age": age, "lact": lactation + 1, **yields}, nan_to_null=True)


def _mate(rng: np.random.Generator, born: Codes) -> tuple[Codes, Codes, Codes, Mask]:
    """Return each animal's sire, dam and herd, and whether it is a cow."""
    starts = np.searchsorted(born, np.arange(_YEARS + 1))  # of each year class
    class_size = len(born) // _YEARS
    herds = max(class_size // _HERD_CALVES, 1)
    bulls = max(class_size // _CALVES_PER_BULL, 4)  # in a year class
    # A year class lists its bull calves first, and is dealt out to the herds in turn.
    place_in_class = np.arange(len(born)) - starts[born]
    herd = place_in_class % herds
    demand = rng.lognormal(0, 1.2, (_YEARS, bulls))
    first_turn_of_cows = -(-bulls // herds)
    sire, dam = np.full((2, len(born)), -1, np.int32)
    for year in range(1, _YEARS):
        calves = slice(starts[year], starts[year + 1])
        count = calves.stop - calves.start
        oldest_class = max(year - _BREEDING_YEARS, 0)
        odds = demand[oldest_class:year].ravel()
        sire_class, bull = np.divmod(rng.choice(len(odds), count, p=odds / odds.sum()), bulls)
        sire[calves] = starts[oldest_class + sire_class] + bull
        turn = rng.integers(first_turn_of_cows, class_size // herds, count)
        dam_class = rng.integers(year - _BREEDING_YEARS, year, count).clip(0)
        dam[calves] = starts[dam_class] + turn * herds + herd[calves]
    return sire, dam, herd, place_in_class >= bulls
