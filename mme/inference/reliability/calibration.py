"""Correcting the local rule by the samples.

The samples hold errors whose variance the local rule should give. They are too noisy for one animal, but pooled over
the animals of an era they show what the rule's loops cost.
"""

import numpy as np

from mme.arrays import Matrix, Vector
from mme.inference.reliability.local import given_groups
from mme.inference.reliability.neighbourhood import held_groups
from mme.model.design import RandomTerm
from mme.relationship.pedigree.lineage import generations

_ERAS = 6
_POOLED = 50_000  # animals, at the most
_USUAL_BIAS = 0.03  # of r(1 - r): what the rule is taken to be off by, at the least


class Calibration:
    """A pool's error variances are all off by one multiple of r(1 - r), so that reliabilities of 0 and 1 stay so."""

    def __init__(self, term: RandomTerm, covariance: Matrix, errors: Matrix) -> None:
        structure, pedigree = term.structure, term.structure.pedigree
        self._diagonal = (
            given_groups(pedigree, held_groups(term))
            if structure.pedigree_alone and pedigree
            else structure.close_diagonal
        )
        self._slot_variances = np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf)
        self._pool = np.zeros(structure.size, np.int8)
        if pedigree:
            depth = generations(pedigree.sire, pedigree.dam)
            self._pool[:] = ((np.cumsum(np.bincount(depth)) - 1) * _ERAS // len(depth))[depth]
        if structure.genotyped_part:
            self._pool[structure.genotyped_part.genotyped] += _ERAS
        self._is_rough = structure.genotyped_part is not None  # so are its variances, and only shares of them count
        self._unknown = np.einsum("laa->la", errors) / self._diagonal[:, None] / self._slot_variances
        self._unknown = self._unknown.clip(0, 1).astype(np.float32)
        self._levels = slice(held_groups(term), None, structure.size // _POOLED + 1)
        self._members = (self._pool[self._levels] == np.arange(2 * _ERAS)[:, None]).astype(np.float32)
        self._members /= np.maximum(self._members.sum(axis=1, keepdims=True), 1)
        self._estimates: list[Matrix] = []  # (estimators, pools, slots, samples) of each batch
        self._sums = np.zeros((2, *self._unknown[self._levels].shape))  # of each animal's estimates and their squares

    def add(self, true: Matrix, sample: Matrix, expected: Matrix) -> None:
        """Take in effects, their errors, and the part of those that other effects cause: each (levels, slots, m)."""
        levels = self._levels
        scale = 1 / np.sqrt(np.outer(self._diagonal[levels], self._slot_variances))[:, :, None]
        errors = (sample[levels] - expected[levels]) * scale
        predictions = true[levels] * scale - errors
        unknown = self._unknown[levels][:, :, None]
        # Both estimate the rule's shortfall. The second is the better, unless predictions share much, as with drift.
        by_errors = errors**2 - unknown
        by_both = (1 - unknown) * errors**2 - unknown * predictions**2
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
        departures = means - multiples[self._pool[self._levels]] * room
        noise = (squares - means**2).sum(axis=0) / (count - 1)
        return departures * (1 - noise / (np.square(departures).sum(axis=0) + 1e-300)).clip(0)

    def correct(self, errors: Matrix) -> None:
        """Add the shortfalls to the variances in a term's blocks, and keep their correlations."""
        shortfalls, noise = self._shortfalls()
        room = self._unknown * (1 - self._unknown)
        mean_room = self._members @ room[self._levels] + 1e-12
        # A correction counts as far as it stands out of its noise. The pools of a slot are judged together.
        signal = np.maximum((shortfalls**2 - noise**2).sum(axis=0) / (mean_room**2).sum(axis=0), _USUAL_BIAS**2)
        multiples = (shortfalls * signal * mean_room / (signal * mean_room**2 + noise**2)).clip(-1, 1)
        added = multiples[self._pool] * room
        added[self._levels] += self._departures(room[self._levels])
        added *= self._diagonal[:, None]
        before = np.einsum("laa->la", errors) / self._slot_variances
        scale = np.sqrt((1 + added / np.where(before > 0, before, np.inf)).clip(0))
        errors *= scale[:, :, None]
        errors *= scale[:, None, :]
