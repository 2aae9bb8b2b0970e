"""Approximate prediction error variances over a pedigree, by passing information between parents and offspring.

This is Gaussian belief propagation, which is exact where
 the pedigree has no loops. Arrays are (animals, slots, slots), in units in which G₀ = I.
"""

import numpy as np
import polars as pl

from mme.kernels import Codes, Matrix, Vector
from mme.linalg.symbolic import group_by
from mme.relationship.lineage import generations, mendelian_variance
from mme.relationship.structures import Additive

_SWEEPS = 2


def damped(a: Matrix, b: Matrix) -> Matrix:
    """Return (a⁻¹ + b)⁻¹, for a that may be singular: a variance given information, or information through noise."""
    if a.shape[-1] == 1:
        return a / (1 + a * b)
    return np.linalg.solve(np.eye(a.shape[-1]) + a @ b, a)


def _add(target: Matrix, rows: Codes, values: Matrix) -> None:
    for a, b in np.ndindex(values.shape[1:]):
        np.add.at(target[:, a, b], rows, values[:, a, b])


def peeled(additive: Additive, own: Matrix, compared: Vector) -> Matrix:
    """Return each animal's error covariance, given the information `own` in its own records.

    Of what an animal tells of its parents, the share `compared` reaches its sire.
    """
    sire, dam, (size, width, _) = additive.sire, additive.dam, own.shape
    # Inbreeding comes of the loops that this ignores, so it is left out. A group takes nothing off an offspring's d.
    mendelian, identity = (
        np.maximum(mendelian_variance(sire, dam, additive.share, np.zeros(size)), additive.mendelian),
        np.eye(width),
    )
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
