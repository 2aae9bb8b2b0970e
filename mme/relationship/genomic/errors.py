"""Approximate prediction error variances with genotypes. Arrays are (animals, slots, slots), in units in which G₀ = I.

Slots are rotated so that their information is diagonal on average, and each then takes one GBLUP.
"""

from collections.abc import Callable

import numpy as np

from mme.arrays import Matrix, Vector
from mme.relationship.factored import Factored
from mme.relationship.pedigree.peeling import loopless_variances, peeled
from mme.relationship.structure import Additive, GenotypedPart

_ROUNDS = 3


def _slot_by_slot(information: Matrix, gain: Callable[[Vector], Vector]) -> Matrix:
    vectors = np.linalg.eigh(information.mean(axis=0))[1]
    each = np.einsum("as,lab,bs->sl", vectors, information, vectors).clip(0)
    return np.einsum("as,sl,bs->lab", vectors, np.array([gain(own) for own in each]), vectors)


def by_markers(structure: Factored, own: Matrix) -> Matrix:
    """Return each animal's error covariance in GBLUP, given the information in its own records."""
    others = _slot_by_slot(own, lambda each: 1 / np.maximum(structure.errors_given(each), 1e-12) - each)
    return np.linalg.inv(own + others)


def with_genotypes(structure: GenotypedPart, own: Matrix, compared: Vector, errors: Matrix) -> Matrix:
    """Add to the `errors` of the pedigree alone what the genotypes tell.

    A genotyped animal brings its records and its ungenotyped descendants. What G makes of these beyond what A does
    is its gain, which then reaches its relatives as if it had more records. Like `errors`, the result is for the
    variances that peeling assumes.
    """
    additive, genotyped, identity = structure.additive, structure.genotyped, np.eye(own.shape[1])
    sire, dam, mendelian = additive.sire.copy(), additive.dam.copy(), additive.mendelian.copy()
    sire[genotyped], dam[genotyped], mendelian[genotyped] = -1, -1, 1
    apart = Additive(sire, dam, mendelian, additive.excess, additive.share)
    brought, variances = np.linalg.inv(peeled(apart, own, compared)[genotyped]) - identity, structure.blend.diagonal

    loopless = loopless_variances(additive)[genotyped]

    def gain(information: Vector) -> Vector:
        spread = np.zeros((additive.size, 1, 1))
        spread[genotyped, 0, 0] = information
        by_pedigree = peeled(additive, spread, np.ones(additive.size))[genotyped, 0, 0]
        from_markers = 1 / structure.errors_given(information) - 1 / variances
        from_pedigree = 1 / by_pedigree - 1 / loopless
        return (from_markers - from_pedigree).clip(0)

    wanted, added = np.linalg.inv(errors[genotyped]) + _slot_by_slot(brought, gain), np.zeros_like(brought)
    for _ in range(_ROUNDS):  # relatives' added records overlap, so each is cut until the sum is right
        values, vectors = np.linalg.eigh(added + wanted - np.linalg.inv(errors[genotyped]))
        added, more = vectors * values.clip(0)[:, None, :] @ vectors.transpose(0, 2, 1), own.copy()
        more[genotyped] += added
        errors = peeled(additive, more, compared)
    errors[genotyped] = np.linalg.inv(wanted)
    return errors
