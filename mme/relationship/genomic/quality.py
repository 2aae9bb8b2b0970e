"""Quality control of genotypes: which animals and markers are dropped, and why."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Vector
from mme.errors import InputError, counted
from mme.io.genotypes.calls import Genotypes
from mme.relationship.genomic.markers import Markers
from mme.relationship.genomic.mendel import Pairs, inbred, off_autosomes, trio_shares
from mme.runtime.journal import note

_ROUNDING = 1e-9
_FEWEST_MARKERS = 100  # for telling that two genotypes are one
_SAME = 0.01  # of the markers, at which two such genotypes may differ
_SAMPLE = 512  # markers, from which bands of 16 are drawn
_MEETINGS, _MOST_BANDS = 12, 400  # how often two copies should share a band
_FEWEST_OFFSPRING = 3  # whose conflicts are blamed on their parent
_SCHEMA = {"kind": pl.String, "name": pl.String, "cause": pl.String, "value": pl.Float64, "other": pl.String}


@dataclass(frozen=True)
class MarkerLimit:
    """BLUPF90's test of a marker: the share of pairs that may conflict at it, and how many pairs the test needs."""

    most: float
    fewest_pairs: float


class Screen:
    """Genotypes on their way through the tests, each of which sees only what the earlier ones kept."""

    def __init__(self, genotypes: Genotypes) -> None:
        self.genotypes, self._dropped = genotypes, [pl.DataFrame(schema=_SCHEMA)]
        self.animals, self.markers = (np.ones(count, bool) for count in genotypes.shape)
        self._from_inbreds = np.zeros(len(self.animals), bool)  # as far as the test of parentage has found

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
        autosomal = self.markers & ~off_autosomes(self.genotypes)  # a female has no call on Y
        rates = self.genotypes.call_rates(autosomal if autosomal.any() else self.markers)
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

    def conflicts(
        self, parents: Codes, order: Codes, most: float, blame_parents: bool, limit: MarkerLimit | None = None
    ) -> None:
        """Drop noisy markers, and then offspring with too many homozygotes opposite to a parent's.

        `parents` is (2, animals), with -1 for one without a genotype, and `order` has parents first.
        """
        known = (parents >= 0) & self.animals & self.animals[parents]
        if most >= 1 or not known.any():
            return
        genotypes, count = self._kept_markers(), len(self.animals)
        frequencies = genotypes.frequencies(self.animals)[1]
        is_inbred = inbred(genotypes, frequencies)
        # The pedigree of a line names the cross that it came from, however many generations of selfing ago.
        self._from_inbreds = (known & is_inbred[parents]).any(axis=0)
        is_line = is_inbred | self._from_inbreds
        role, child = np.nonzero(known & ~is_line)
        pairs = Pairs(genotypes, role, child, parents[role, child])
        tested = self._sound_markers(pairs, frequencies, most, limit)
        lines = np.flatnonzero(is_line & known.all(axis=0))
        line_shares, line_parents = _line_conflicts(genotypes, tested, lines, parents[:, lines], ~is_inbred[lines])
        if untested := np.count_nonzero(is_line & (known.sum(axis=0) == 1)):
            note(
                f"{genotypes.name}: the parentage of {counted(untested, 'genotype')} is not tested, since inbred lines "
                "need both parents' genotypes for that."
            )
        selfed = line_parents[0] == line_parents[1]  # such a parent counts once
        child = np.concatenate([pairs.child, lines, lines[~selfed]])
        parent = np.concatenate([pairs.parent, line_parents[0], line_parents[1, ~selfed]])
        shares = np.concatenate([pairs.shares(tested), line_shares, np.zeros(np.count_nonzero(~selfed))])
        wrong, rates, others = shares > most + _ROUNDING, np.zeros(count), np.zeros(count, int)
        offspring, against = np.bincount(parent, minlength=count), np.bincount(parent[wrong], minlength=count)
        # A parent that conflicts with most of its offspring is itself the wrong sample.
        blamed = (against >= _FEWEST_OFFSPRING) & (2 * against > offspring) & blame_parents
        rates[parent[wrong]], others[parent[wrong]] = shares[wrong], child[wrong]
        for pair in np.flatnonzero(wrong)[np.argsort(order[child[wrong]], kind="stable")]:
            if not blamed[parent[pair]]:
                blamed[child[pair]], rates[child[pair]], others[child[pair]] = True, shares[pair], parent[pair]
        detail = f"for a conflict between parent and offspring at over {100 * most:g}% of the markers"
        self._drop("animal", blamed, "parent conflict", detail, rates, others)

    def _sound_markers(self, pairs: Pairs, frequencies: Vector, most: float, limit: MarkerLimit | None) -> Mask:
        """Drop the noisy markers, and return those that can test parentage."""
        autosomal = ~off_autosomes(self.genotypes)
        haploid, noisy, rates = pairs.unreliable(frequencies, autosomal, most)
        dropped = noisy
        if limit is not None:
            called, opposite, _ = pairs.by_marker(np.ones(len(pairs.child), bool))
            rates = opposite / np.maximum(called, 1)
            dropped = autosomal & (called >= limit.fewest_pairs) & (rates > limit.most + _ROUNDING)
        self._drop("marker", dropped, "parent conflict", "for conflicts between many parents and offspring", rates)
        if (kept := np.flatnonzero((haploid | noisy) & self.markers)).size:
            note(
                f"{self.genotypes.name}: {counted(len(kept), 'marker')} kept but left out of the test of parentage, "
                f"such as {self.genotypes.marker_names[int(kept[0])]}: the calls are not inherited as on an autosome."
            )
        return autosomal & self.markers & ~haploid & ~noisy

    def duplicates(self, drop: bool, spare_lines: bool = False) -> None:
        """Find one genotype under two IDs, in linear time: only animals that agree at some random markers are
        compared. With `spare_lines` inbred lines and their hybrids stay, since they can be truly alike."""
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
        dropped = (first >= 0) & drop
        if spare_lines and dropped.any():
            dropped &= ~(self._from_inbreds | inbred(genotypes, genotypes.frequencies(self.animals)[1]))
        self._drop("animal", dropped, "duplicate", "for repeating another animal's", rates, first)
        if len(later := np.flatnonzero((first >= 0) & ~dropped)):
            note(
                f"{genotypes.name}: {counted(len(later), 'genotype')} kept that repeat another animal's, such as "
                f"{genotypes.ids[int(later[0])]} and {genotypes.ids[int(first[later[0]])]}. --duplicates drop drops "
                f"them."
            )

    def passed(self, frequencies: Vector | None = None) -> Markers:
        """`frequencies` are of the markers that are left; by default they are those among the animals that are."""
        kept = self.genotypes.taken(np.flatnonzero(self.animals), np.flatnonzero(self.markers))
        return Markers(kept, kept.frequencies(np.ones(kept.shape[0], bool))[1] if frequencies is None else frequencies)


def _line_conflicts(
    genotypes: Genotypes, markers: Mask, lines: Codes, parents: Codes, outbred: Mask
) -> tuple[Vector, Codes]:
    """Return each line's share of markers with an allele that neither parent has; and its parents, the less alike
    first, since that one is the suspect."""
    lenient = np.zeros(len(lines), bool)
    to_sire, to_dam = (trio_shares(genotypes, markers, lines, parent, parent, lenient) for parent in parents)
    shares = trio_shares(genotypes, markers, lines, parents[0], parents[1], outbred)
    return shares, np.where(to_sire >= to_dam, parents, parents[::-1])


def genotyped_parents(sire: Codes, dam: Codes, places: Codes) -> Codes:
    """Return (2, animals): the genotypes of each genotyped animal's parents, given its place in the pedigree or -1."""
    genotype = np.full(len(sire) + 1, -1)
    genotype[places[places >= 0]] = np.flatnonzero(places >= 0)
    return np.array([genotype[np.append(parent, -1)[places]] for parent in (sire, dam)])
