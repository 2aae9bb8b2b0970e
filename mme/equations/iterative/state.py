"""What the operator and the preconditioners are told of the present variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.model.incidence import RecordBlocks
from mme.model.small_matrices import clipped
from mme.mpi import collectives

# G₀⁻¹ must exist, so a variance is at least this share of what a level's own records can resolve.
_LEAST_VARIANCE = 1e-10
# With fixed groups, the large elements of G₀⁻¹ must cancel between a group and its animals, which costs digits.
_LEAST_WITH_GROUPS = 1e-8


@dataclass(frozen=True)
class State:
    covariances: list[Matrix]  # each term's G₀, moved just inside the parameter space
    inverses: list[Matrix]
    precision: RecordBlocks  # R⁻¹
    # What counts as an error of 1: for a fixed effect, a residual standard deviation of the records that it enters.
    fixed_units: Vector
    term_units: list[Vector]  # by slot: the standard deviation of a level

    @classmethod
    def of(cls, layout: Layout, covariances: Sequence[Matrix], precision: RecordBlocks) -> "State":
        weights = precision.diagonal()
        information = layout.design.trait_sums(weights)
        regular, term_units = [], []
        for term, covariance in zip(layout.terms, covariances, strict=True):
            resolved = term.covariance.resolution(information)
            least = _LEAST_WITH_GROUPS if term.groups else _LEAST_VARIANCE
            regular.append(clipped(covariance, np.maximum(resolved, np.sqrt(np.diag(covariance))), least))
            scale = 1 if term.columns or term.structure.root else term.precision.inverse_diagonal.mean()
            term_units.append(np.sqrt(np.diag(regular[-1]) / scale))  # a user's K may be in any units
        inverses = [(inverse + inverse.T) / 2 for inverse in map(np.linalg.inv, regular)]
        return cls(regular, inverses, precision, _fixed_units(layout, weights, term_units), term_units)


def _fixed_units(layout: Layout, weights: Vector, term_units: list[Vector]) -> Vector:
    """Return the unit of each fixed effect, from the diagonal of R⁻¹. A genetic group has that of its animals."""
    x = layout.basis.x
    records = collectives.total(x.sums(np.ones(len(weights)), power=0))
    squares = collectives.total(x.sums(weights, power=2))
    units = np.empty(layout.basis.rank + 1)  # the last takes the groups that are held at zero, whose column is -1
    units[: x.shape[1]] = np.sqrt(records / squares)
    for term, of_term in zip(layout.terms, term_units, strict=True):
        if term.groups:
            units[layout.basis.group_columns[term.name]] = of_term
    return units[:-1]
