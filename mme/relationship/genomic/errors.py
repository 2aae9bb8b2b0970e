"""Approximate prediction error variances with genotypes. Arrays are (animals, slots, slots), in units in which G₀ = I.

Slots are rotated so that their information is diagonal on average, and each then takes one GBLUP.
"""

from collections.abc import Callable

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.relationship.factored import Factored
from mme.relationship.pedigree.families import single_errors
from mme.relationship.structure import Additive, GenotypedPart

_ROUNDS = 3


def _slot_by_slot(information: Matrix, gain: Callable[[Vector], Vector]) -> Matrix:
    """Return the information gained, where `gain` gives it for one slot from the animals' information on that slot."""
    rotation = np.linalg.eigh(information.mean(axis=0))[1]
    by_slot = np.einsum("as,lab,bs->sl", rotation, information, rotation).clip(0)
    gains = np.array([gain(of_slot) for of_slot in by_slot])
    return np.einsum("as,sl,bs->lab", rotation, gains, rotation)


def by_markers(structure: Factored, from_records: Matrix) -> Matrix:
    """Return each animal's error covariance in GBLUP, given the information in its own records."""

    def from_relatives(information: Vector) -> Vector:
        return 1 / np.maximum(structure.errors_given(information), 1e-12) - information

    information = from_records + _slot_by_slot(from_records, from_relatives)
    return np.linalg.inv(information).astype(np.float64, copy=False)


def _without_parents(additive: Additive, animals: Codes) -> Additive:
    """Return the pedigree in which these animals are founders."""
    sire = additive.sire.copy()
    dam = additive.dam.copy()
    mendelian = additive.mendelian.copy()
    sire[animals] = -1
    dam[animals] = -1
    mendelian[animals] = 1
    excess = additive.excess.copy()
    excess[animals] = 0
    return Additive(sire, dam, mendelian, excess, additive.share)


def with_genotypes(
    structure: GenotypedPart, peeled: Callable[[Additive, Matrix | None], Matrix], errors: Matrix
) -> Matrix:
    """Add to the `errors` of the pedigree alone what the genotypes tell.

    A genotyped animal brings its records and its ungenotyped descendants. What G makes of these beyond what A does
    is its gain, which then reaches its relatives as if it had more records. `peeled` gives the errors
    in a pedigree, from the records and any more information on each animal.
    """
    additive = structure.additive
    genotyped = structure.genotyped
    errors_as_founders = peeled(_without_parents(additive, genotyped), None)[genotyped]
    brought = np.linalg.inv(errors_as_founders) - np.eye(errors.shape[1])
    genomic_variances = structure.blend.diagonal
    pedigree_variances = additive.diagonal[genotyped]

    def gain(information: Vector) -> Vector:
        spread = np.zeros(additive.size)
        spread[genotyped] = information
        by_pedigree = single_errors(additive, spread)[genotyped]
        from_markers = 1 / structure.errors_given(information) - 1 / genomic_variances
        from_pedigree = 1 / by_pedigree - 1 / pedigree_variances
        return (from_markers - from_pedigree).clip(0)

    wanted = np.linalg.inv(errors[genotyped]) + _slot_by_slot(brought, gain)
    added = np.zeros_like(brought)
    for _ in range(_ROUNDS):  # relatives' added records overlap, so each is cut until the sum is right
        values, vectors = np.linalg.eigh(added + wanted - np.linalg.inv(errors[genotyped]))
        added = vectors * values.clip(0)[:, None, :] @ vectors.transpose(0, 2, 1)
        with_added = np.zeros(errors.shape)
        with_added[genotyped] += added
        errors = peeled(additive, with_added)
    errors[genotyped] = np.linalg.inv(wanted)
    # So far each animal has had its variance in A. The same information is set against that in H.
    # What many animals share of the difference is soon known, so an ungenotyped animal keeps it only until then.
    change = 1 / structure.close_diagonal - 1 / additive.diagonal
    kept = np.full(len(change), np.min(np.einsum("laa->l", errors) / errors.shape[1] / additive.diagonal).clip(0, 1))
    kept[genotyped] = 1
    change *= kept
    changed = np.flatnonzero(change)
    precisions = np.linalg.inv(errors[changed]) + change[changed, None, None] * np.eye(errors.shape[1])
    errors[changed] = np.linalg.inv(precisions)
    return errors
