"""Genes dropped through a pedigree, a chromosome at a time, 64 loci to a word."""

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.io.genotypes.calls import Genotypes, packed
from mme.runtime.jit import kernel

CHROMOSOMES = 30  # of one Morgan each
_POOL, _GENERATIONS = 100, 20  # founders descend from so few for so long, which links their markers as in a breed
_EVERY = 10  # one marker in so many has an effect


def dropped_genes(
    rng: np.random.Generator, sire: Codes, dam: Codes, genotyped: Codes, effects: Matrix
) -> tuple[Genotypes, Matrix]:
    """Return some animals' genotypes, and every animal's sum of the (markers, traits) effects of its genes."""
    count, history = len(effects), _POOL * _GENERATIONS
    earlier = np.arange(history + len(sire)).clip(None, history) // _POOL * _POOL - _POOL
    parents = earlier[:, None] + rng.integers(_POOL, size=(len(earlier), 2))
    parents[history:] = np.where((own := np.column_stack([sire, dam])) >= 0, own + history, parents[history:])
    calls, values = np.empty((len(genotyped), -(-count // 4)), np.uint8), np.zeros((len(sire), effects.shape[1]))
    cuts = np.append(np.arange(CHROMOSOMES) * count // CHROMOSOMES // 4 * 4, count)
    for start, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=False):
        loci, words = stop - start, (stop - start) // 64 + 1
        genes = np.empty((len(parents), 2, words), "<u8")
        first = rng.random((_POOL, 2, 64 * words)) < rng.uniform(0.2, 0.8, 64 * words)
        genes[:_POOL] = np.packbits(first, axis=2, bitorder="little").view("<u8")
        crossovers = rng.poisson(1, parents.shape)
        _meioses(
            genes,
            parents,
            rng.integers(2, size=parents.shape),
            crossovers,
            rng.integers(max(loci, 1), size=crossovers.sum()),
        )
        bits = np.unpackbits(genes[history + genotyped].view(np.uint8), axis=2, count=loci, bitorder="little")
        calls[:, start // 4 : -(-stop // 4)] = packed(bits[:, 0] + bits[:, 1])
        causal = np.arange(-start % _EVERY, loci, _EVERY)
        _add_effects(genes[history:], causal, effects[start + causal], values)
    place = pl.int_range(count)
    markers = pl.select(marker="snp" + (place + 1).cast(pl.String), allele=pl.lit("A"), other=pl.lit("B"), place=place)
    markers = markers.with_columns(chromosome=np.repeat(np.arange(1, CHROMOSOMES + 1), np.diff(cuts)))
    return Genotypes("the genotypes", pl.Series("id", genotyped + 1, pl.Int64), markers, calls), values


@kernel
def _meioses(genes: Codes, parents: Codes, strands: Codes, crossovers: Codes, places: Codes) -> None:
    """Give each animal after the first generation a gamete of each parent. Each crossover swaps all that follows it."""
    used, one = 0, np.uint64(1)
    for i in range(_POOL, len(genes)):
        for role in range(2):
            parent, gamete = genes[parents[i, role]], genes[i, role]
            for word in range(len(gamete)):
                gamete[word] = parent[strands[i, role], word]
            for place in places[used : used + crossovers[i, role]]:
                mask = ~((one << np.uint64(place % 64)) - one)
                for word in range(place // 64, len(gamete)):
                    gamete[word] ^= (parent[0, word] ^ parent[1, word]) & mask
                    mask = ~np.uint64(0)
            used += crossovers[i, role]


@kernel
def _add_effects(genes: Codes, loci: Codes, effects: Matrix, values: Matrix) -> None:
    one = np.uint64(1)
    for i in range(len(values)):
        for k in range(len(loci)):
            word, bit = loci[k] // 64, np.uint64(loci[k] % 64)
            copies = (genes[i, 0, word] >> bit & one) + (genes[i, 1, word] >> bit & one)
            for trait in range(values.shape[1]):
                values[i, trait] += copies * effects[k, trait]
