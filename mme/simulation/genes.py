"""Genes dropped through a pedigree, a chromosome at a time, 64 loci to a word."""

from itertools import pairwise

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.io.genotypes.calls import Genotypes, packed
from mme.runtime.jit import kernel

CHROMOSOMES = 30  # of one Morgan each
# Founders descend from so few animals for so many generations, which links their markers as in a breed.
_POOL = 100
_GENERATIONS = 20
_ANCESTORS = _POOL * _GENERATIONS  # these come before the pedigree's animals
_EVERY = 10  # one marker in so many has an effect


def dropped_genes(
    rng: np.random.Generator, sire: Codes, dam: Codes, genotyped: Codes, effects: Matrix
) -> tuple[Genotypes, Matrix]:
    """Return some animals' genotypes, and every animal's sum of the (markers, traits) effects of its genes."""
    count = len(effects)
    parents = _with_ancestors(rng, sire, dam)
    calls = np.empty((len(genotyped), -(-count // 4)), np.uint8)
    values = np.zeros((len(sire), effects.shape[1]))
    cuts = np.append(np.arange(CHROMOSOMES) * count // CHROMOSOMES // 4 * 4, count)  # each starts a byte of four calls
    for start, stop in pairwise(cuts.tolist()):
        loci = stop - start
        genes = _chromosome(rng, parents, loci)[_ANCESTORS:]
        alleles = np.unpackbits(genes[genotyped].view(np.uint8), axis=2, count=loci, bitorder="little")
        calls[:, start // 4 : -(-stop // 4)] = packed(alleles[:, 0] + alleles[:, 1])
        causal = np.arange(-start % _EVERY, loci, _EVERY)
        _add_effects(genes, causal, effects[start + causal], values)
    place = pl.int_range(count)
    markers = pl.select(marker="snp" + (place + 1).cast(pl.String), allele=pl.lit("A"), other=pl.lit("B"), place=place)
    markers = markers.with_columns(chromosome=np.repeat(np.arange(1, CHROMOSOMES + 1), np.diff(cuts)))
    return Genotypes("the genotypes", pl.Series("id", genotyped + 1, pl.Int64), markers, calls), values


def _with_ancestors(rng: np.random.Generator, sire: Codes, dam: Codes) -> Codes:
    """Return (ancestors + animals, 2) parents. Any that the pedigree lacks is drawn from the pool just before."""
    pool_before = np.arange(_ANCESTORS + len(sire)).clip(None, _ANCESTORS) // _POOL * _POOL - _POOL
    parents = pool_before[:, None] + rng.integers(_POOL, size=(len(pool_before), 2))
    recorded = np.column_stack([sire, dam])
    parents[_ANCESTORS:] = np.where(recorded >= 0, recorded + _ANCESTORS, parents[_ANCESTORS:])
    return parents


def _chromosome(rng: np.random.Generator, parents: Codes, loci: int) -> Codes:
    """Return (ancestors + animals, 2, words): both strands of one chromosome, with a bit for each locus."""
    words = loci // 64 + 1
    genes = np.empty((len(parents), 2, words), "<u8")
    draws = rng.random((_POOL, 2, 64 * words))
    frequencies = rng.uniform(0.2, 0.8, 64 * words)
    genes[:_POOL] = np.packbits(draws < frequencies, axis=2, bitorder="little").view("<u8")
    crossovers = rng.poisson(1, parents.shape)
    strands = rng.integers(2, size=parents.shape)
    places = rng.integers(max(loci, 1), size=crossovers.sum())
    _meioses(genes, parents, strands, crossovers, places)
    return genes


@kernel
def _meioses(genes: Codes, parents: Codes, strands: Codes, crossovers: Codes, places: Codes) -> None:
    """Give each animal after the first generation a gamete of each parent. Each crossover swaps all that follows it.

    The strand that a gamete starts on and its number of crossovers are (animals, 2). `places` has all their loci.
    """
    used = 0
    one = np.uint64(1)
    for i in range(_POOL, len(genes)):
        for role in range(2):
            parent = genes[parents[i, role]]
            gamete = genes[i, role]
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
    """Add to the (animals, traits) values the copies of the allele at each locus, times its (loci, traits) effects."""
    one = np.uint64(1)
    for i in range(len(values)):
        for k in range(len(loci)):
            word, bit = loci[k] // 64, np.uint64(loci[k] % 64)
            copies = (genes[i, 0, word] >> bit & one) + (genes[i, 1, word] >> bit & one)
            for trait in range(values.shape[1]):
                values[i, trait] += copies * effects[k, trait]
