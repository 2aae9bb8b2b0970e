"""The pedigree and the records."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.errors import InputError
from mme.io.genotypes.calls import Genotypes
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.structure import Additive
from mme.runtime.forks import refuse_if_stranded
from mme.simulation.genes import dropped_genes

YEARS, FIRST_YEAR = 20, 2000
_HERD_CALVES = 40  # a year
_CALVES_PER_BULL = 200
_BREEDING_YEARS = 5
_ADDITIVE, _PERMANENT, _ENVIRONMENT, _GROUP = 30.0, 15.0, 70.0, 50.0


@dataclass(frozen=True)
class Population:
    pedigree: pl.DataFrame  # id, sire, dam, year
    records: pl.DataFrame  # id, hys, age, lact, y1, y2, …
    truth: pl.DataFrame  # id, a1, a2, …: the true breeding values

    @property
    def genotypes(self) -> Genotypes | None:
        return None


@dataclass(frozen=True)
class GenotypedPopulation(Population):
    _genotypes: Genotypes

    @property
    def genotypes(self) -> Genotypes:
        return self._genotypes


def simulate(
    animals: int, *, seed: int = 1, traits: int = 1, lactations: int = 1, markers: int = 0, genotyped: int | None = None
) -> Population:
    """Simulate twenty overlapping year classes of dairy cattle.

    Cows stay in their dam's herd, and a few bulls, used very unevenly across herds, sire all calves. 5% of sires
    and 3% of dams go unrecorded. The additive variance is 30 and the residual 70, of which 15 is permanent if
    cows have several lactations. Genetic correlations are 0.5 and the others 0.2. Traits after the first are
    missing from 30% of the records. With `markers`, genes are dropped through the pedigree and make the breeding
    values, and `genotyped` animals, by default a tenth, have their genotypes.
    """
    refuse_if_stranded()
    if genotyped and not markers:
        raise InputError("genotyped needs markers. Give their number too, 100 or more.")
    for name, value, least in (
        ("animals", animals, 200),
        ("seed", seed, 0),
        ("traits", traits, 1),
        ("lactations", lactations, 1),
        ("markers", markers, 100 if markers else 0),
        ("genotyped", 2 if genotyped is None else genotyped, 2),
    ):
        if not isinstance(value, Integral) or not least <= value < 2**31:
            raise InputError(f"{name} is {value}. Give a whole number, {least} or more.")
    rng = np.random.default_rng(seed)

    def normal(rows: int, variance: float, correlation: float) -> Matrix:
        own, common = rng.standard_normal((rows, traits)), rng.standard_normal((rows, 1))
        return np.sqrt(variance) * (np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common)

    born = np.arange(animals) * YEARS // animals
    sire, dam, herd, is_cow = _mate(rng, born)
    genotypes = None
    if markers:
        chosen = _genotyped(rng, born, sire, genotyped or animals // 10)
        genotypes, breeding_values = dropped_genes(rng, sire, dam, chosen, normal(markers, 1, 0.5))
        founders = breeding_values[born == 0]
        breeding_values = (breeding_values - founders.mean(axis=0)) * np.sqrt(_ADDITIVE) / founders.std(axis=0)
    else:
        breeding_values = Additive.of(sire, dam, inbreeding(sire, dam)).root_times(normal(animals, _ADDITIVE, 0.5))

    milked = np.flatnonzero(is_cow & (born > 0))
    record, lactation = np.nonzero(np.arange(lactations) <= rng.integers(lactations, size=(len(milked), 1)))
    cow, count = milked[record], len(record)
    calving = born[cow] + lactation
    group = (herd[cow] * (YEARS + lactations) + calving) * 2 + rng.integers(2, size=count)
    age, permanent = rng.normal(26, 2.5, count).round(1), _PERMANENT * (lactations > 1)
    y = breeding_values[cow] + normal(group.max() + 1, _GROUP, 0.2)[group] + (103 + 0.8 * age + 3 * lactation)[:, None]
    y += normal(len(milked), permanent, 0.2)[record] + normal(count, _ENVIRONMENT - permanent, 0.2)
    y[:, 1:] = np.where(rng.random((count, traits - 1)) < 0.3, np.nan, y[:, 1:])

    ids = np.arange(1, animals + 1)
    parents = {
        role: (codes + 1) * (rng.random(animals) >= lost)
        for role, codes, lost in (("sire", sire, 0.05), ("dam", dam, 0.03))
    }
    yields = {f"y{t + 1}": column.round(2) for t, column in enumerate(y.T)}
    tables = (
        pl.DataFrame({"id": ids, **parents, "year": FIRST_YEAR + born}).cast(pl.Int64),
        pl.DataFrame({"id": ids[cow], "hys": group, "age": age, "lact": lactation + 1, **yields}, nan_to_null=True),
        pl.DataFrame({"id": ids} | {f"a{t + 1}": column.round(3) for t, column in enumerate(breeding_values.T)}),
    )
    return Population(*tables) if genotypes is None else GenotypedPopulation(*tables, genotypes)


def _genotyped(rng: np.random.Generator, born: Codes, sire: Codes, count: int) -> Codes:
    """Choose the latest sires, for up to a fifth, and otherwise mostly young animals."""
    if count > len(born):
        raise InputError(f"genotyped is {count:,}, but there are {len(born):,} animals. Give fewer.")
    priority = born + rng.uniform(0, 10, len(born))
    priority[np.unique(sire[sire >= 0])[::-1][: count // 5]] = np.inf
    return np.sort(np.argsort(-priority, kind="stable")[:count])


def _mate(rng: np.random.Generator, born: Codes) -> tuple[Codes, Codes, Codes, np.ndarray]:
    """Return each animal's sire, dam and herd, and whether it is a cow."""
    starts, size = np.searchsorted(born, np.arange(YEARS + 1)), len(born) // YEARS
    herds, bulls = max(size // _HERD_CALVES, 1), max(size // _CALVES_PER_BULL, 4)
    # A year class lists its bull calves first, and is dealt out to the herds in turn.
    rank = np.arange(len(born)) - starts[born]
    herd, demand = rank % herds, rng.lognormal(0, 1.2, (YEARS, bulls))
    sire, dam = np.full((2, len(born)), -1, np.int32)
    for year in range(1, YEARS):
        calves, first = slice(starts[year], starts[year + 1]), max(year - _BREEDING_YEARS, 0)
        count, odds = calves.stop - calves.start, demand[first:year].ravel()
        age_class, bull = np.divmod(rng.choice(len(odds), count, p=odds / odds.sum()), bulls)
        sire[calves] = starts[first + age_class] + bull
        turn = rng.integers(-(-bulls // herds), size // herds, count)
        dam[calves] = starts[rng.integers(year - _BREEDING_YEARS, year, count).clip(0)] + turn * herds + herd[calves]
    return sire, dam, herd, rank >= bulls
