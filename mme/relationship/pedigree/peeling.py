"""Approximate prediction error variances over a pedigree, by passing information between parents and offspring.

This is Gaussian belief propagation, which is exact where the pedigree has no loops. Arrays are (animals, slots, slots),
in units in which G₀ = I.
"""

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix, Vector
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
    return np.linalg.solve(np.eye(a.shape[-1]) + a @ b, a)


def _add(target: Matrix, rows: Codes, values: Matrix) -> None:
    for a, b in np.ndindex(values.shape[1:]):
        np.add.at(target[:, a, b], rows, values[:, a, b])


def _loopless_mendelian(additive: Additive) -> Vector:
    """Inbreeding comes of the loops that peeling ignores, so it is left out. A group takes nothing off a d."""
    outbred = mendelian_variance(additive.sire, additive.dam, additive.share, np.zeros(additive.size))
    return np.maximum(outbred, additive.mendelian)


def loopless_variances(additive: Additive) -> Vector:
    """Return the variances that peeling gives without any information, in which no animal's parents are related."""
    return _inherited(additive, _loopless_mendelian(additive))


def _inherited(additive: Additive, mendelian: Vector) -> Vector:
    """Return the variances that these Mendelian ones add up to, if no animal's parents are related."""
    variances = np.append(mendelian, 0)  # the last stands for an unknown parent
    depth = generations(additive.sire, additive.dam)
    animals, starts = group_by(depth, depth.max() + 1)
    for members in np.split(animals, starts[1:-1])[1:]:
        sires, dams = variances[additive.sire[members]], variances[additive.dam[members]]
        variances[members] += sires / 4 + dams * additive.share**2
    return variances[:-1]


def known_through_groups(additive: Additive, errors: Matrix) -> Vector:
    """Return the variance that peeling misses and the records explain: that of a group which both parents stem from."""
    known = np.zeros(additive.size)
    grouped = additive.has_group_parent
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


def peeled(additive: Additive, own: Matrix, compared: Vector) -> Matrix:
    """Return each animal's error covariance, given the information `own` in its own records.

    Of what an animal tells of its parents, the share `compared` reaches its sire.
    """
    sire, dam, (size, width, _) = additive.sire, additive.dam, own.shape
    mendelian, identity = _loopless_mendelian(additive), np.eye(width)
    parts = np.array([0.25, additive.share**2])[:, None, None, None]
    depth = generations(sire, dam)
    animals, starts = group_by(depth, depth.max() + 1)
    layers = []
    for members in np.split(animals, starts[1:-1]):
        # Full sibs share both parents, and so send them one message.
        pairs = pl.Series((sire[members] + 1).astype(np.int64) << 32 | dam[members] + 1)
        family = pairs.rank("dense").to_numpy().astype(np.int32) - 1
        parents = np.empty((2, family.max() + 1), np.int32)
        parents[0, family], parents[1, family] = sire[members], dam[members]
        layers.append((members, family, parents, np.zeros((2, parents.shape[1], width, width))))
    # The last row stands for an unknown parent, whose variance is already in the Mendelian one.
    prior, below = np.zeros((2, size + 1, width, width))
    prior[:-1], below[:-1] = identity, own

    def family_state(members: Codes, family: Codes, parents: Codes, sent: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return what each member and each family says of the parents' mean, and the parents' variances without it."""
        each, total = damped(below[members], mendelian[members, None, None] * identity), np.zeros(sent.shape[1:])
        _add(total, family, each)
        return each, total, damped(prior[parents], (below[parents] - sent) * (parents >= 0)[..., None, None])

    for _ in range(_SWEEPS):
        for members, family, parents, sent in reversed(layers[1:]):
            each, total, apart = family_state(members, family, parents, sent)
            for_sire = np.zeros_like(total)
            _add(for_sire, family, each * compared[members, None, None])
            messages = parts * damped(np.array([for_sire, total]), (parts * apart)[::-1])
            _add(below, parents.ravel(), (messages - sent).reshape(-1, width, width))
            sent[:] = messages
        for members, family, parents, sent in layers[1:]:
            each, total, apart = family_state(members, family, parents, sent)
            prior[members] = mendelian[members, None, None] * identity + damped(
                (parts * apart).sum(axis=0)[family], total[family] - each
            )
    return damped(prior[:-1], below[:-1])
