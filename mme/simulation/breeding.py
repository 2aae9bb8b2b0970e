"""A pedigree that grows a year class at a time, from selected parents."""

from typing import NamedTuple

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.relationship.pedigree.inbreeding import inbreeding
from mme.relationship.structure import Additive
from mme.simulation.genes import chosen_for_genotyping
from mme.simulation.genome import Genome
from mme.simulation.population import NationalPopulation, in_single_step

GROUP_PREFIX = "G"
_FIRST_YEAR = 1995
_JUDGING_ERROR = 2.0  # of a candidate's merit, in genetic standard deviations: an accuracy of 0.45


class Genotyping(NamedTuple):
    """How many markers there are, and how many animals are genotyped at them."""

    markers: int
    animals: int


def covariance(deviations: Vector | list[float], correlations: float | list[list[float]] | Matrix) -> Matrix:
    """Return a covariance matrix from standard deviations, and a matrix of correlations or one for all pairs."""
    matrix = np.outer(deviations, deviations) * np.asarray(correlations)
    np.fill_diagonal(matrix, np.square(deviations))
    return matrix


def effects(rng: np.random.Generator, count: int, covariances: Matrix) -> Matrix:
    """Draw (count, slots) independent effects."""
    return rng.standard_normal((count, len(covariances))) @ np.linalg.cholesky(covariances).T


class Breeding:
    """Year classes of one size, females first. The first is of founders, and the last takes the animals left over.

    Animals are numbered from 0 by birth, and are selected on a rough judgement of their first genetic effect.
    """

    def __init__(self, rng: np.random.Generator, animals: int, years: int, genetic: Matrix) -> None:
        self.rng = rng
        self.animals = animals
        self.years = years
        self.class_size = animals // years
        self.females = self.class_size // 2  # in a class
        self.year = np.minimum(np.arange(animals, dtype=np.int32) // self.class_size, years - 1)
        self.place = np.arange(animals, dtype=np.int32) - self.year * self.class_size  # in its class
        self.sire, self.dam = np.full((2, animals), -1, np.int32)
        self._mendelian = effects(rng, animals, genetic)
        self._first_effect = self._mendelian[:, 0] / np.sqrt(genetic[0, 0])
        self.merit = self._first_effect + _JUDGING_ERROR * rng.standard_normal(animals)
        self._genetic = genetic
        self._genome: Genome | None = None
        self._genotyped = 0

    def drop_genes(self, genotyping: Genotyping, breed: Codes | None = None) -> None:
        """Before any mating, let the true values come from genes. `breed` is each founder's, if there are several."""
        founders = self.born(0)
        breed = np.zeros(len(founders), int) if breed is None else breed
        self._genome = Genome(self.rng, self.animals, genotyping.markers, breed, self._genetic)
        self._genotyped = genotyping.animals
        self._judge(founders, self._from_genes(self._genome, founders))

    def born(self, year: int) -> Codes:
        """Return the animals of a year class."""
        end = self.animals if year == self.years - 1 else (year + 1) * self.class_size
        return np.arange(year * self.class_size, end, dtype=np.int32)

    def is_female(self, animals: Codes) -> Mask:
        return self.place[animals] < self.females

    def best_males(self, year: int, count: int) -> Codes:
        return self._best(self.born(year)[self.females :], count)

    def best_females(self, year: int, count: int) -> Codes:
        return self._best(self.born(year)[: self.females], count)

    def _best(self, candidates: Codes, count: int) -> Codes:
        return candidates[np.argsort(-self.merit[candidates])[:count]]

    def dams_in_herd(self, year: int, herds: int, youngest: int, oldest: int) -> Codes:
        """Draw a dam of these ages for each animal of a class. Each class is dealt out to the herds in turn."""
        herd = self.place[self.born(year)] % herds
        age = self.rng.integers(youngest, oldest + 1, len(herd))
        turn = self.rng.integers(self.females // herds, size=len(herd))
        return np.maximum(year - age, 0) * self.class_size + turn * herds + herd

    def mate(self, year: int, sires: Codes, dams: Codes) -> None:
        """Give each animal of a class its parents."""
        young = self.born(year)
        self.sire[young] = sires
        self.dam[young] = dams
        if self._genome:
            self._genome.inherit(int(young[0]), sires, dams)
            self._judge(young, self._from_genes(self._genome, young))
        else:
            parent_average = (self._first_effect[sires] + self._first_effect[dams]) / 2
            self._judge(young, parent_average + np.sqrt(0.5) * self._first_effect[young])

    def _from_genes(self, genome: Genome, year_class: Codes) -> Vector:
        """Return a class's first genetic effect, in standard deviations."""
        return genome.values(int(year_class[0]), int(year_class[-1]) + 1)[:, 0] / np.sqrt(self._genetic[0, 0])

    def _judge(self, animals: Codes, first_effect: Vector) -> None:
        self._first_effect[animals] = first_effect
        self.merit[animals] = first_effect + _JUDGING_ERROR * self.rng.standard_normal(len(animals))

    def finish(self) -> Matrix:
        """Return the (animals, slots) true values, once all are mated. Inbred parents pass on less variance."""
        if self._genome:
            values = self._genome.values(0, self.animals)
        else:
            additive = Additive.of(self.sire, self.dam, inbreeding(self.sire, self.dam))
            values = additive.root_times(self._mendelian)
        del self._mendelian, self._first_effect, self.merit
        return np.asfortranarray(values)  # so that a table takes its columns without a copy

    def with_genotypes(self, population: NationalPopulation) -> NationalPopulation:
        """Add the genotypes, if genes were dropped."""
        if not self._genome:
            return population
        chosen = chosen_for_genotyping(self.rng, self.year, self.sire, self._genotyped)
        return in_single_step(population, self._genome.genotypes(chosen))

    def unrecorded(self, parents: Codes, rate: float) -> Mask:
        """Draw which parents the pedigree lacks. The rate is an average, which falls to nothing over the years."""
        chance = 2 * rate * (1 - self.year / self.years)
        return (parents < 0) | (self.rng.random(self.animals) < chance)

    def pedigree(self) -> pl.DataFrame:
        """Return the whole pedigree, with 0 for the founders' parents."""
        ids = np.arange(1, self.animals + 1, dtype=np.int32)
        return pl.DataFrame({"id": ids, "sire": self.sire + 1, "dam": self.dam + 1, "year": _FIRST_YEAR + self.year})

    def grouped_pedigree(self, origin: Codes, lacks_sire: Mask, lacks_dam: Mask) -> pl.DataFrame:
        """Return the pedigree as recorded. Each origin has a group for its unknown sires and one for its dams."""

        def parent(name: str, is_unknown: Mask, group: Codes) -> pl.Expr:
            code = GROUP_PREFIX + pl.lit(pl.Series(group)).cast(pl.String)
            return pl.when(pl.Series(is_unknown)).then(code).otherwise(pl.col(name).cast(pl.String)).alias(name)

        sires = parent("sire", lacks_sire, 2 * origin + 1)
        dams = parent("dam", lacks_dam, 2 * origin + 2)
        return self.pedigree().with_columns(sires, dams)


def record_table(columns: dict[str, np.ndarray], traits: tuple[str, ...], y: Matrix) -> pl.DataFrame:
    """Return some columns and then the (records, traits) observations, in which NaN is missing."""
    observations = dict(zip(traits, y.T, strict=True))
    return pl.DataFrame(columns | observations, nan_to_null=True).cast({pl.Int64: pl.Int32})
