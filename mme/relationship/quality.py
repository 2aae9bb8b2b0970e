"""Quality control of genotypes: which animals and markers are dropped, and why."""

import numpy as np
import polars as pl

from mme.errors import InputError, counted
from mme.io.genotypes import Genotypes
from mme.journal import note
from mme.kernels import Codes, Mask, Vector
from mme.relationship.genomic import Markers

_ROUNDING = 1e-9
_FEWEST_MARKERS = 100  # for telling that two genotypes are one
_SAME = 0.01  # of the markers, at which two such genotypes may differ
_SAMPLE = 512  # markers, from which bands of 16 are drawn
_MEETINGS, _MOST_BANDS = 12, 400  # how often two copies should share a band
_FEWEST_OFFSPRING = 3  # whose conflicts are blamed on their parent
_SCHEMA = {"kind": pl.String, "name": pl.String, "cause": pl.String, "value": pl.Float64, "other": pl.String}


class Screen:
    """Genotypes on their way through the tests, each of which sees only what the earlier ones kept."""

    def __init__(self, genotypes: Genotypes) -> None:
        self.genotypes, self._dropped = genotypes, [pl.DataFrame(schema=_SCHEMA)]
        self.animals, self.markers = (np.ones(count, bool) for count in genotypes.shape)

    @property
    def dropped(self) -> pl.DataFrame:
        return pl.concat(self._dropped, how="diagonal")

    def _drop(
        self, kind: str, wrong: Mask, cause: str, detail: str, values: Vector, others: Codes | None = None
    ) -> None:
        kept, ids = self.animals if kind == "animal" else self.markers, self.genotypes.ids.cast(pl.String)
        if not len(places := np.flatnonzero(wrong & kept)):
            return
        names, kept[places] = (ids if kind == "animal" else self.genotypes.marker_names).gather(places), False
        if not kept.any():
            raise InputError(
                f"{self.genotypes.name}: no {kind} is left after those {detail}. Check the file, or ease the limit."
            )
        table = pl.select(kind=pl.lit(kind), name=names, cause=pl.lit(cause), value=values[places].astype(float))
        self._dropped.append(table if others is None else table.with_columns(other=ids.gather(others[places])))
        what = counted(len(places), "genotype" if kind == "animal" else "marker")
        note(f"{self.genotypes.name}: {what} dropped {detail}, such as {names[0]}.")

    def repeated_ids(self) -> None:
        """Keep the genotype with most calls."""
        if self.genotypes.ids.n_unique() < len(self.animals):
            rates = self.genotypes.call_rates(self.markers)
            order, later = np.argsort(-rates, kind="stable"), np.empty(len(rates), bool)
            later[order] = ~self.genotypes.ids.gather(order).is_first_distinct().to_numpy()
            self._drop("animal", later, "repeated ID", "for a repeated ID", rates)

    def animal_calls(self, least: float) -> None:
        rates = self.genotypes.call_rates(self.markers)
        self._drop("animal", rates < least - _ROUNDING, "call rate", f"for a call rate below {least:g}", rates)

    def marker_calls(self, least: float, least_frequency: float) -> None:
        rates, frequencies = self.genotypes.frequencies(self.animals)
        self._drop("marker", rates < least - _ROUNDING, "call rate", f"for a call rate below {least:g}", rates)
        minor = np.minimum(frequencies, 1 - frequencies)
        detail = (
            f"for a minor allele frequency below {least_frequency:g}" if least_frequency else "for having one allele"
        )
        self._drop("marker", (minor < least_frequency - _ROUNDING) | (minor <= 0), "allele frequency", detail, minor)

    def _kept_markers(self) -> Genotypes:
        self.genotypes = self.genotypes.taken(np.arange(len(self.animals)), np.flatnonzero(self.markers))
        self.markers = np.ones(self.genotypes.shape[1], bool)
        return self.genotypes

    def conflicts(self, parents: Codes, order: Codes, most: float, blame_parents: bool) -> None:
        """Drop offspring with too many homozygotes opposite to a parent's.

        `parents` is (2, animals), with -1 for one without a genotype, and `order` has parents first.
        """
        role, child = np.nonzero((parents >= 0) & self.animals & self.animals[parents])
        parent, count = parents[role, child], len(self.animals)
        called, _, opposite = self._kept_markers().compared(child, parent)
        shares = opposite / np.maximum(called, 1)
        wrong, rates, others = shares > most + _ROUNDING, np.zeros(count), np.zeros(count, int)
        offspring, against = np.bincount(parent, minlength=count), np.bincount(parent[wrong], minlength=count)
        # A parent that conflicts with most of its offspring is itself the wrong sample.
        blamed = (against >= _FEWEST_OFFSPRING) & (2 * against > offspring) & blame_parents
        rates[parent[wrong]], others[parent[wrong]] = shares[wrong], child[wrong]
        for pair in np.flatnonzero(wrong)[np.argsort(order[child[wrong]], kind="stable")]:
            if not blamed[parent[pair]]:
                blamed[child[pair]], rates[child[pair]], others[child[pair]] = True, shares[pair], parent[pair]
        self._drop("animal", blamed, "parent conflict", "for a conflict between parent and offspring", rates, others)

    def duplicates(self, drop: bool) -> None:
        """Find one genotype under two IDs, in linear time: only animals that agree at some random markers are
        compared."""
        genotypes, rng = self._kept_markers(), np.random.default_rng(0)
        if genotypes.shape[1] < _FEWEST_MARKERS:
            return
        animals = genotypes.ids.arg_sort().to_numpy().astype(np.int64)
        animals, first, rates = (
            animals[self.animals[animals]],
            np.full(len(self.animals), -1),
            np.zeros(len(self.animals)),
        )
        sample = genotypes.taken(
            np.arange(len(first)),
            np.sort(rng.choice(genotypes.shape[1], min(genotypes.shape[1], _SAMPLE), replace=False)),
        )
        # A pair meets in a band only if neither lacks a call there, so missing calls take more bands.
        agreeing = (1 - _SAME) * genotypes.call_rates(self.markers)[animals].min() ** 2
        for _ in range(int(min(_MEETINGS / max(agreeing, 0.1) ** 16, _MOST_BANDS))):
            band = sample.calls[np.ix_(animals, rng.choice(sample.calls.shape[1], 4, replace=False))]
            _, leaders, bucket = np.unique(np.ascontiguousarray(band).view(np.uint32).ravel(), True, True)
            pairs = np.array([animals, animals[leaders[bucket]]])[:, leaders[bucket] != np.arange(len(animals))]
            called, different, _ = sample.compared(*pairs)
            pairs = pairs[:, different <= 4 * _SAME * called]
            called, different, _ = genotypes.compared(*pairs)
            later, leader = pairs[:, same := (different <= _SAME * called) & (called >= _FEWEST_MARKERS)]
            first[later], rates[later] = leader, 1 - different[same] / called[same]
            animals = animals[first[animals] < 0]
        if drop:
            self._drop("animal", first >= 0, "duplicate", "for repeating another animal's", rates, first)
        elif len(later := np.flatnonzero(first >= 0)):
            note(
                f"{genotypes.name}: {counted(len(later), 'genotype')} kept that repeat another animal's, such as "
                f"{genotypes.ids[int(later[0])]} and {genotypes.ids[int(first[later[0]])]}. --duplicates drop drops "
                f"them."
            )

    def passed(self, frequencies: Vector | None = None) -> Markers:
        """`frequencies` are of the markers that are left; by default they are those among the animals that are."""
        kept = self.genotypes.taken(np.flatnonzero(self.animals), np.flatnonzero(self.markers))
        return Markers(kept, kept.frequencies(np.ones(kept.shape[0], bool))[1] if frequencies is None else frequencies)


def genotyped_parents(sire: Codes, dam: Codes, places: Codes) -> Codes:
    """Return (2, animals): the genotypes of each genotyped animal's parents, given its place in the pedigree or -1."""
    genotype = np.full(len(sire) + 1, -1)
    genotype[places[places >= 0]] = np.flatnonzero(places >= 0)
    return np.array([genotype[np.append(parent, -1)[places]] for parent in (sire, dam)])
