"""How much of each animal's reliability is its own, and not its relatives'. Information is in units of 1/σ².

Reliabilities come of passing information between parents and offspring. Here the passing is run with the totals held
at the given reliabilities, and an animal's own information is what its relatives leave unexplained. That is exact
where the pedigree has no loops but those of full sibs.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from mme.arrays import Mask, Matrix, Vector
from mme.relationship.structure import Additive

_MOST_ROUNDS = 100
_SETTLED = 1e-5  # the largest change in a round, as a share of an animal's total
_STEP = 0.8  # full steps can swing between a parent and its offspring
_MEAN_ROUNDS = 4
_NEGLIGIBLE_MEAN_ERROR = 0.002  # of the genetic variance
_LEAST_NOT_FROM_MEAN = 0.05  # of an animal's PEV


class Information(NamedTuple):
    own: Vector  # from the animal's records, and from relatives that have no proofs
    errors: Vector  # the PEV/σ² that all the animals' own information leaves
    from_offspring: Vector  # but no more than the given reliability has beyond the ancestors' part


def separate(animals: Additive, errors: Vector, least_own: Vector) -> Information:
    """Return each animal's own information: `least_own`, or more if its PEV/σ², which may be inf, needs more."""
    size = animals.size
    mendelian = animals.mendelian
    wanted = 1 / errors

    matings = (animals.sire + 1).astype(np.int64) * (size + 1) + animals.dam + 1
    matings, family = np.unique(matings, return_inverse=True)
    parents = np.array(np.divmod(matings, size + 1)) - 1  # (2, families)
    squared_shares = np.array([[0.25], [animals.share**2]]) * (parents >= 0)
    parents = parents.clip(0)  # an unknown parent is animal 0, with a share of 0

    from_ancestors = np.ones(size)
    to_parents: Matrix = np.zeros(parents.shape)
    total = np.zeros(size)
    for _ in range(_MOST_ROUNDS):
        from_offspring = np.bincount(parents.ravel(), to_parents.ravel(), size)
        own = np.maximum(wanted - from_ancestors - from_offspring, least_own)
        below = own + from_offspring
        previous, total = total, from_ancestors + below

        # What each animal and each family of full sibs say of the parents' mean, and what else is known of that mean.
        from_member = below / (1 + below * mendelian)
        from_family = np.bincount(family, from_member)
        parent_variances = squared_shares / (total[parents] - to_parents)
        mean_variance = parent_variances.sum(axis=0)[family]
        mean_variance /= 1 + mean_variance * (from_family[family] - from_member)

        step = 1 / (mendelian + mean_variance) - from_ancestors
        from_ancestors += _STEP * step
        to_parents += _STEP * (squared_shares * from_family / (1 + from_family * parent_variances[::-1]) - to_parents)
        if np.max((np.abs(step) + np.abs(total - previous)) / total) < _SETTLED:
            break
    return Information(own, 1 / total, np.clip(wanted - from_ancestors, 0, from_offspring))


def without_inbreeding(animals: Additive, reliability: Vector, least_own: Vector) -> Information:
    """Separate reliabilities as if no animal were inbred, and the mean known. A reliability of 0 needs nothing."""
    outbred = Additive.of(animals.sire, animals.dam, np.zeros(animals.size), animals.share)
    return separate(outbred, np.where(reliability > 0, 1 - reliability, np.inf), least_own)


def from_reliabilities(animals: Additive, reliability: Vector, has_fixed_groups: bool) -> Information:
    """Return the information with which BLUP that has a mean, and any groups, gives about these reliabilities."""
    none = np.zeros(animals.size)
    has_proof = reliability > 0
    # In a closed herd a whole generation shares an error, which would pass for want of information in each animal.
    least_own = without_inbreeding(animals, reliability, none).own / 2
    unexplained = np.where(has_proof, 1 - reliability, np.inf)
    if has_fixed_groups:  # reliabilities are then those of deviations from a base, which the mean does not touch
        return separate(animals, unexplained * _variances_about_mean(animals, has_proof), least_own)

    # Where founders are few, much of each PEV is the mean's error, which BLUP of the result will add again.
    errors = unexplained * (1 + animals.excess)
    plain = information = separate(animals, errors, least_own)
    from_mean = none
    for _ in range(_MEAN_ROUNDS):
        if not information.own.any():
            break
        previous, from_mean = from_mean, _error_from_mean(animals, information.own)
        if np.abs(from_mean - previous).max() < _NEGLIGIBLE_MEAN_ERROR:
            break
        information = separate(animals, np.maximum(errors - from_mean, _LEAST_NOT_FROM_MEAN * errors), least_own)
    # PEVs below the mean's error come from a larger population, or were measured against a base.
    return plain if (from_mean > errors).any() else information


def _variances_about_mean(animals: Additive, members: Mask) -> Vector:
    """Return the variance of each animal's deviation from the mean of some."""
    shares = members / max(members.sum(), 1)
    with_mean = animals.times(shares[:, None])[:, 0]
    return np.maximum(1 + animals.excess - 2 * with_mean + shares @ with_mean, animals.mendelian / 2)


def _error_from_mean(animals: Additive, own: Vector) -> Vector:
    """Return what an estimated mean adds to each PEV: c²Var(μ̂), where c is the BLUP from records that are all 1."""

    def times(values: Vector) -> Vector:
        return own * values + animals.inverse_times(values[:, None])[:, 0]

    equations = LinearOperator((animals.size, animals.size), times, dtype=float)
    # Solving for 1 - c has the founders' few terms on the right, and so keeps the digits of a small Var(μ̂).
    of_founders = animals.inverse_times(np.ones((animals.size, 1)))[:, 0]
    rest, _ = cg(equations, of_founders, rtol=1e-5, M=sp.diags_array(1 / (own + animals.inverse_diagonal)))
    return (1 - rest) ** 2 / (own @ rest)
