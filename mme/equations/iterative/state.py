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
        information, regular, units = layout.design.trait_sums(weights), [], []
        for term, covariance in zip(layout.terms, covariances, strict=True):
            resolved = term.covariance.resolution(information)
            least = _LEAST_WITH_GROUPS if term.groups else _LEAST_VARIANCE
            regular.append(clipped(covariance, np.maximum(resolved, np.sqrt(np.diag(covariance))), least))
            scale = 1 if term.columns or term.structure.root else term.precision.inverse_diagonal.mean()
            units.append(np.sqrt(np.diag(regular[-1]) / scale))  # a user's K may be in any units
        x = layout.basis.x
        records, squares = (
            collectives.total(x.sums(values, power)) for values, power in ((np.ones(len(weights)), 0), (weights, 2))
        )
        fixed_units = np.empty(layout.basis.rank + 1)
        fixed_units[: x.shape[1]] = np.sqrt(records / squares)
        for term, of_term in zip(layout.terms, units, strict=True):
            if term.groups:
                fixed_units[layout.basis.group_columns[term.name]] = of_term
        inverses = [np.linalg.inv(covariance) for covariance in regular]
        return cls(regular, [(inverse + inverse.T) / 2 for inverse in inverses], precision, fixed_units[:-1], units)
