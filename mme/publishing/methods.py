"""The two methods of deregression, for one trait. Information is in units of 1/σ², so a weight is λ times it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from mme.arrays import Mask, Vector
from mme.errors import ModelError
from mme.publishing.information import Information
from mme.relationship.structure import Additive

LEAST_INFORMATION = 1e-3  # with less, a deregressed proof is mostly the rounding of the proofs
_DOUBT = 0.02  # the share of the information from offspring that may be the parent's own
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 10_000


class Deregressed(NamedTuple):
    """Arrays over all the animals of the pedigree. An animal that is left out has NaN as its proof."""

    proof: Vector
    information: Vector
    base: float  # the founders' mean, on the scale of the proofs; NaN where groups stand in for it
    implied: Vector  # each animal's proof if it was used, and else the value that the others imply


class Inheritance:
    """The Mendelian deviations m = Mt, where t holds the values of any groups, of the animals and of the base.

    An unknown parent has the value of its group, or else that of the base. So a shift of all t leaves m as it is.
    """

    def __init__(self, animals: Additive, with_groups: Additive) -> None:
        self.animals = animals
        size = with_groups.size
        self._animals = slice(with_groups.groups, size)
        parents = np.array([with_groups.sire, with_groups.dam])
        shares = np.array([[0.5], [with_groups.share]]) * (parents >= 0)
        levels = np.arange(size)
        columns = np.concatenate([levels, parents.clip(0).ravel(), np.full(size, size)])
        values = np.concatenate([np.ones(size), -shares.ravel(), shares.sum(axis=0) - 1])
        self._deviations = sp.csr_array((values, (np.tile(levels, 4), columns)), shape=(size, size + 1))
        self._deviations.eliminate_zeros()
        self._precision = 1 / with_groups.mendelian  # 0 for a fixed group
        self.has_fixed_groups = not self._precision.all()

    def _inverse_times(self, values: Vector) -> Vector:
        return self._deviations.T @ (self._precision * (self._deviations @ values))

    def completed(self, proofs: Vector, known: Mask) -> Vector:
        """Return the t that has the known proofs and, with them, the least weighted sum of squares of m."""
        diagonal = self._deviations.power(2).T @ self._precision
        is_free = diagonal > 0
        is_free[self._animals] = ~known
        free = np.flatnonzero(is_free)
        centre = proofs[known].mean()
        values = np.zeros(len(diagonal))
        values[self._animals] = np.where(known, proofs - centre, 0)
        if not len(free):
            return values + centre

        of_free = self._deviations[:, free]
        equations = LinearOperator(
            (len(free),) * 2, lambda x: of_free.T @ (self._precision * (of_free @ x)), dtype=float
        )
        solution, unconverged = cg(
            equations,
            -self._inverse_times(values)[free],
            rtol=_TOLERANCE,
            atol=_TOLERANCE * float(np.linalg.norm(values)),
            maxiter=_MOST_ITERATIONS,
            M=sp.diags_array(1 / diagonal[free]),
        )
        if unconverged:
            raise ModelError(
                "The values of the groups and of the animals without proofs did not converge. Merge the groups that "
                "few proofs stem from, or add --random-groups."
            )
        values[free] = solution
        return values + centre

    def of_animals(self, values: Vector) -> Vector:
        """Return the animals' part of t."""
        return values[self._animals]

    def base(self, values: Vector) -> float:
        """Return the base's part of t, or NaN if fixed groups leave it open."""
        return np.nan if self.has_fixed_groups else float(values[-1])

    def deviations(self, values: Vector) -> Vector:
        """Return each animal's value less its parent average."""
        return (self._deviations @ values)[self._animals]

    def scores(self, values: Vector) -> Vector:
        """Return A⁻¹u, where u is the animals' values less the base and the groups."""
        return self._inverse_times(values)[self._animals]


def by_matrix(inheritance: Inheritance, proofs: Vector, information: Information, variance: float) -> Deregressed:
    """Return y = û + λD⁻¹A⁻¹u: the records from which BLUP at weights D gives the proofs û."""
    own = information.own
    has_proof = ~np.isnan(proofs)
    # A parent's own information is a small difference of large ones, and can be lost in their error. Then its score
    # shows it: that is 0 without information, and else has about the information as its variance.
    doubt = _DOUBT * information.from_offspring
    in_doubt = has_proof & (own < doubt) & (doubt >= LEAST_INFORMATION)
    if in_doubt.any():
        scores = inheritance.scores(inheritance.completed(proofs, in_doubt | (has_proof & (own >= LEAST_INFORMATION))))
        own = np.where(in_doubt, np.clip(scores**2 / variance, own, doubt), own)
    used = has_proof & (own >= LEAST_INFORMATION)
    if not used.any():
        return _nothing(len(proofs))
    values = inheritance.completed(proofs, used)
    own = np.where(used, own, np.nan)
    deregressed = proofs + inheritance.scores(values) / own
    return Deregressed(deregressed, own, inheritance.base(values), inheritance.of_animals(values))


def by_garrick(inheritance: Inheritance, proofs: Vector, reliability: Vector) -> Deregressed:
    """Take each animal's parent average out of its proof (Garrick, Taylor and Fernando 2009), without inbreeding.

    The equations of a parent average and an animal are [a, -c; -c, z + c], where 1/c is the Mendelian variance. The
    diagonal of their inverse holds the two error variances, which settles a and the animal's information z.
    Garrick's c is 2. The variance of an unknown parent is counted here with the Mendelian one.
    """
    known = ~np.isnan(proofs)
    if not known.any():
        return _nothing(len(proofs))
    animals = inheritance.animals
    parents = np.array([animals.sire, animals.dam])
    squared_shares = np.array([[0.25], [animals.share**2]]) * (parents >= 0)
    coupling = 1 / (1 - squared_shares.sum(axis=0))
    error = 1 - reliability
    parent_average_error = (squared_shares * error[parents]).sum(axis=0)
    diagonal = (1 + np.sqrt(1 + 4 * coupling**2 * parent_average_error * error)) / (2 * error)
    own = diagonal - coupling
    own[~known | (own < LEAST_INFORMATION)] = np.nan

    values = inheritance.completed(proofs, known)
    deregressed = proofs + coupling * inheritance.deviations(values) / own
    return Deregressed(deregressed, own, inheritance.base(values), inheritance.of_animals(values))


def _nothing(size: int) -> Deregressed:
    unknown = np.full(size, np.nan)
    return Deregressed(unknown, unknown, np.nan, unknown)
