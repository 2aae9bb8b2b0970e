"""Correcting the local rule by the samples.

The samples hold errors whose variance the local rule should give. They are too noisy for one animal, but pooled over
the animals of an era they show what the rule's loops cost.
"""

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.inference.reliability.local import given_groups
from mme.inference.reliability.neighbourhood import held_groups
from mme.model.design import RandomTerm
from mme.relationship.pedigree.lineage import generations
from mme.relationship.structure import Structure

_ERAS = 6
_POOLED = 50_000  # animals, at the most
_USUAL_BIAS = 0.03  # of r(1 - r): what the rule is taken to be off by, at the least
_NO_VARIANCE = 1e-12  # of the largest level's


def _pools(structure: Structure) -> Codes:
    """Return each level's pool: its era, with the genotyped animals apart."""
    pools = np.zeros(structure.size, np.int8)
    if structure.pedigree:
        generation = generations(structure.pedigree.sire, structure.pedigree.dam)
        era_of_generation = (np.cumsum(np.bincount(generation)) - 1) * _ERAS // len(generation)
        pools[:] = era_of_generation[generation]
    if structure.genotyped_part:
        pools[structure.genotyped_part.genotyped] += _ERAS
    return pools


class Calibration:
    """A pool's error variances are all off by one multiple of r(1 - r), so that reliabilities of 0 and 1 stay so."""

    def __init__(self, term: RandomTerm, covariance: Matrix, errors: Matrix) -> None:
        structure = term.structure
        if structure.pedigree_alone and structure.pedigree:
            diagonal = given_groups(structure.pedigree, held_groups(term))
        else:
            diagonal = structure.close_diagonal
        # These are divided by. A level or a slot without variance gets an infinite one, so that it counts for nothing.
        self._level_variances = np.where(diagonal > _NO_VARIANCE * diagonal.max(), diagonal, np.inf)
        self._slot_variances = np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf)
        self._is_rough = structure.genotyped_part is not None  # so are its variances, and only shares of them count
        error_shares = np.einsum("laa->la", errors) / self._level_variances[:, None] / self._slot_variances
        self._error_shares = error_shares.clip(0, 1).astype(np.float32)  # 1 - r, by the local rule

        self._pool = _pools(structure)
        self._pooled_levels = slice(held_groups(term), None, structure.size // _POOLED + 1)
        # (pools, pooled levels): the weights that give each pool's mean.
        self._members = (self._pool[self._pooled_levels] == np.arange(2 * _ERAS)[:, None]).astype(np.float32)
        self._members /= np.maximum(self._members.sum(axis=1, keepdims=True), 1)
        self._estimates: list[Matrix] = []  # (estimators, pools, slots, samples) of each batch
        # The sums of each animal's estimates, and of their squares.
        self._sums = np.zeros((2, *self._error_shares[self._pooled_levels].shape))

    def add(self, true: Matrix, sample: Matrix, expected: Matrix) -> None:
        """Take in effects, their errors, and the part of those that other effects cause: each (levels, slots, m)."""
        levels = self._pooled_levels
        scale = 1 / np.sqrt(np.outer(self._level_variances[levels], self._slot_variances))[:, :, None]
        errors = (sample[levels] - expected[levels]) * scale
        predictions = true[levels] * scale - errors
        shares = self._error_shares[levels][:, :, None]
        # Both estimate the rule's shortfall. The second is the better, unless predictions share much, as with drift.
        by_errors = errors**2 - shares
        by_both = (1 - shares) * errors**2 - shares * predictions**2
        self._sums += [by_both.sum(axis=2), np.square(by_both).sum(axis=2)]
        estimators = [by_both] if self._is_rough else [by_errors, by_both]
        self._estimates.append(np.array([np.tensordot(self._members, values, 1) for values in estimators]))

    def _shortfalls(self) -> tuple[Matrix, Matrix]:
        """Return the (pools, slots) mean shortfalls as shares of the variances, and their standard errors."""
        estimates = np.concatenate(self._estimates, axis=3)
        noise = estimates.std(axis=3, ddof=1) / np.sqrt(estimates.shape[3])
        best = noise.argmin(axis=0)[None]
        return np.take_along_axis(estimates.mean(axis=3), best, 0)[0], noise.min(axis=0)

    @property
    def noise(self) -> float:
        """The standard error of an average animal's correction, in the worst slot."""
        sizes: Vector = np.count_nonzero(self._members, axis=1)
        return float((sizes @ self._shortfalls()[1]).max() / max(sizes.sum(), 1))

    def _departures(self, room: Matrix) -> Matrix:
        """Return how each animal differs from its pool, shrunk for noise: to little, unless samples are many."""
        count = sum(batch.shape[3] for batch in self._estimates)
        means, squares = self._sums / count
        multiples = (self._members @ means) / (self._members @ room + 1e-12)
        departures = means - multiples[self._pool[self._pooled_levels]] * room
        noise = (squares - means**2).sum(axis=0) / (count - 1)
        return departures * (1 - noise / (np.square(departures).sum(axis=0) + 1e-300)).clip(0)

    def correct(self, errors: Matrix) -> None:
        """Add the shortfalls to the variances in a term's blocks, and keep their correlations."""
        shortfalls, noise = self._shortfalls()
        room = self._error_shares * (1 - self._error_shares)
        mean_room = self._members @ room[self._pooled_levels] + 1e-12
        # A correction counts as far as it stands out of its noise. The pools of a slot are judged together.
        signal = np.maximum((shortfalls**2 - noise**2).sum(axis=0) / (mean_room**2).sum(axis=0), _USUAL_BIAS**2)
        multiples = (shortfalls * signal * mean_room / (signal * mean_room**2 + noise**2)).clip(-1, 1)
        added = multiples[self._pool] * room
        added[self._pooled_levels] += self._departures(room[self._pooled_levels])
        added *= np.nan_to_num(self._level_variances, posinf=0)[:, None]
        before = np.einsum("laa->la", errors) / self._slot_variances
        scale = np.sqrt((1 + added / np.where(before > 0, before, np.inf)).clip(0))
        errors *= scale[:, :, None]
        errors *= scale[:, None, :]
