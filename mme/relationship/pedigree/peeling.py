"""Approximate prediction error variances over a pedigree, by passing information between parents and offspring.

This is Gaussian belief propagation, which is exact where the pedigree has no loops. Arrays are (animals, slots, slots),
in units in which G₀ = I.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.linalg.ginverse import column_blocks
from mme.linalg.symbolic import group_by
from mme.relationship.pedigree.lineage import generations, mendelian_variance
from mme.relationship.structure import Additive

_SWEEPS = 2
_LARGEST_GROUPS = 256  # each takes a sweep of the pedigree


def damped(a: Matrix, b: Matrix) -> Matrix:
    """Return (a⁻¹ + b)⁻¹, for a that may be singular: a variance given information, or information through noise."""
    if a.shape[-1] == 1:
        return a / (1 + a * b)
    return np.linalg.solve(np.eye(a.shape[-1]) + a @ b, a).astype(np.float64, copy=False)


def _add(target: Matrix, rows: Codes, values: Matrix) -> None:
    """target[rows] += values, where rows may repeat."""
    for a, b in np.ndindex(values.shape[1:]):
        np.add.at(target[:, a, b], rows, values[:, a, b])


def _generations(additive: Additive) -> list[Codes]:
    """Return the animals of each generation, founders first."""
    depth = generations(additive.sire, additive.dam)
    animals, starts = group_by(depth, depth.max() + 1)
    return np.split(animals, starts[1:-1])


def _outbred_mendelian(additive: Additive) -> Vector:
    """Return the Mendelian variances d that would hold if every parent were an animal, and none inbred."""
    return mendelian_variance(additive.sire, additive.dam, additive.share, np.zeros(additive.size))


def _loopless_mendelian(additive: Additive) -> Vector:
    """Inbreeding comes of the loops that peeling ignores, so it is left out. A group takes nothing off a d."""
    return np.maximum(_outbred_mendelian(additive), additive.mendelian)


def _has_group_parent(additive: Additive) -> Mask:
    """Tell it by d, since BLUPF90's single step has groups among its levels that `additive.groups` does not count."""
    return additive.mendelian > _outbred_mendelian(additive) + 1e-9


def loopless_variances(additive: Additive) -> Vector:
    """Return the variances that peeling gives without any information, in which no animal's parents are related."""
    return _inherited(additive, _loopless_mendelian(additive))


def _inherited(additive: Additive, mendelian: Vector) -> Vector:
    """Return the variances that these Mendelian ones add up to, if no animal's parents are related."""
    variances = np.append(mendelian, 0)  # the last stands for an unknown parent
    for members in _generations(additive)[1:]:
        sires, dams = variances[additive.sire[members]], variances[additive.dam[members]]
        variances[members] += sires / 4 + dams * additive.share**2
    return variances[:-1]


def known_through_groups(additive: Additive, errors: Matrix) -> Vector:
    """Return the variance that peeling misses and the records explain: that of a group which both parents stem from."""
    known = np.zeros(additive.size)
    grouped = _has_group_parent(additive)
    if not grouped.any():
        return known
    offspring = np.bincount(np.append(additive.sire[grouped], additive.dam[grouped]) + 1, minlength=additive.size + 1)
    offspring = offspring[1:] * ((additive.sire < 0) & (additive.dam < 0))
    groups = np.flatnonzero(offspring)
    groups = groups[np.argsort(-offspring[groups], kind="stable")[:_LARGEST_GROUPS]]
    reliability = np.zeros(additive.size)
    reliability[groups] = (1 - np.einsum("laa->l", errors[groups]) / errors.shape[1]).clip(0)
    for part in column_blocks(len(groups), additive.size):
        indicators = np.zeros((additive.size, len(groups[part])))
        indicators[groups[part], np.arange(len(groups[part]))] = 1
        known += np.square(additive.root_times(indicators)) @ reliability[groups[part]]
    return known - _inherited(additive, reliability)


def with_prior(errors: Matrix, assumed: Vector, true: Vector) -> Matrix:
    """Return the errors that the same information leaves, where the variances are `true` and not those `assumed`."""
    change = 1 / true - 1 / assumed
    changed = np.flatnonzero(np.abs(change) > 1e-12)
    errors = errors.copy()
    errors[changed] = damped(errors[changed], change[changed, None, None] * np.eye(errors.shape[1]))
    return errors


class _Generation(NamedTuple):
    """The animals of one generation, in families of full sibs. A family sends each of its parents one message."""

    members: Codes
    family: Codes  # of each member
    parents: Codes  # (2, families)
    sent: Matrix  # (2, families, slots, slots): the information that each family last sent to each parent

    @classmethod
    def of(cls, additive: Additive, members: Codes, width: int) -> "_Generation":
        sires, dams = additive.sire[members], additive.dam[members]
        matings = pl.Series((sires + 1).astype(np.int64) << 32 | dams + 1)
        family = matings.rank("dense").to_numpy().astype(np.int32) - 1
        parents = np.empty((2, family.max() + 1), np.int32)
        parents[0, family] = sires
        parents[1, family] = dams
        return cls(members, family, parents, np.zeros((2, parents.shape[1], width, width)))


def peeled(additive: Additive, from_records: Matrix, compared: Vector) -> Matrix:
    """Return each animal's error covariance, given the information in its own records.

    Of what an animal tells of its parents, the share `compared` reaches its sire.
    """
    size, width, _ = from_records.shape
    mendelian = _loopless_mendelian(additive)
    identity = np.eye(width)
    squared_shares = np.array([0.25, additive.share**2])[:, None, None, None]
    descendants = [_Generation.of(additive, members, width) for members in _generations(additive)[1:]]
    # `prior` is an animal's variance given all but its own records and its descendants, and `below` the information
    # in those. The last row stands for an unknown parent, whose variance is already in the Mendelian one.
    prior, below = np.zeros((2, size + 1, width, width))
    prior[:-1] = identity
    below[:-1] = from_records

    def family_state(generation: _Generation) -> tuple[Matrix, Matrix, Matrix]:
        """Return what each member and each family says of the parents' mean, and each parent's part in the variance
        of that mean without the family."""
        members, family, parents, sent = generation
        from_member = damped(below[members], mendelian[members, None, None] * identity)
        from_family = np.zeros(sent.shape[1:])
        _add(from_family, family, from_member)
        from_elsewhere = (below[parents] - sent) * (parents >= 0)[..., None, None]
        return from_member, from_family, squared_shares * damped(prior[parents], from_elsewhere)

    def inform_parents(generation: _Generation) -> None:
        members, family, parents, sent = generation
        from_member, from_family, parent_variances = family_state(generation)
        for_sire = np.zeros_like(from_family)
        _add(for_sire, family, from_member * compared[members, None, None])
        mate_variances = parent_variances[::-1]
        messages = squared_shares * damped(np.array([for_sire, from_family]), mate_variances)
        _add(below, parents.ravel(), (messages - sent).reshape(-1, width, width))
        sent[:] = messages

    def inform_offspring(generation: _Generation) -> None:
        members, family, _, _ = generation
        from_member, from_family, parent_variances = family_state(generation)
        from_sibs = from_family[family] - from_member
        parent_mean = damped(parent_variances.sum(axis=0)[family], from_sibs)
        prior[members] = mendelian[members, None, None] * identity + parent_mean

    for _ in range(_SWEEPS):
        for generation in reversed(descendants):
            inform_parents(generation)
        for generation in descendants:
            inform_offspring(generation)
    return damped(prior[:-1], below[:-1])
