"""Between the model's unknowns and the solvers': the QP transformation.

The model has fixed genetic groups g among its fixed effects, and random effects u. The solvers have u + Qg in place of
u. Records then touch no group, and the groups enter the prior as parents, by Henderson's rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes, Matrix
from mme.model.design import RandomTerm
from mme.relationship.pedigree.groups import GroupShares


@dataclass(frozen=True)
class _Grouped:
    groups: GroupShares
    columns: Codes  # (groups, slots): each one's fixed effect, or -1 for one that is held at zero
    rows: slice  # of the term's random effects

    def shares(self, fixed: Matrix) -> Matrix:
        """Return Qg."""
        of_groups = fixed[self.columns.clip(0)] * (self.columns >= 0)[:, :, None]
        return self.groups.times(of_groups.reshape(len(self.columns), -1)).reshape(-1, fixed.shape[1])

    def sums(self, random: Matrix) -> Matrix:
        """Return Q'·values, for the groups that are not held at zero."""
        by_animal = random[self.rows].reshape(-1, self.columns.shape[1] * random.shape[1])
        return self.groups.transposed_times(by_animal).reshape(*self.columns.shape, -1)[self.columns >= 0]


class EffectMap:
    """Vectors are the fixed effects followed by the random ones. Without fixed groups, each is returned as it is."""

    def __init__(self, terms: Sequence[RandomTerm], columns: dict[str, Codes], slices: Sequence[slice]) -> None:
        """`columns` says where each term's groups are among the fixed effects, and `slices` where its u is."""
        pairs = zip(terms, slices, strict=True)
        self._grouped = [_Grouped(term.groups, columns[term.name], rows) for term, rows in pairs if term.groups]

    def __bool__(self) -> bool:
        return bool(self._grouped)

    def with_groups(self, unknowns: Matrix, copy: bool = True) -> Matrix:
        """Turn u into u + Qg."""
        return self._shifted(unknowns, np.add, copy)

    def without_groups(self, unknowns: Matrix, copy: bool = True) -> Matrix:
        """Turn u + Qg into u."""
        return self._shifted(unknowns, np.subtract, copy)

    def sums_for_model(self, sums: Matrix) -> Matrix:
        """Turn, in place, the solvers' right-hand sides into the model's: the groups gain Q' times their animals'."""
        for grouped in self._grouped:
            sums[grouped.columns[grouped.columns >= 0]] += grouped.sums(sums)
        return sums

    def fixed_sums_for_solver(self, sums: Matrix, fixed: slice) -> Matrix:
        """Return the fixed part of the solvers' right-hand sides, from the model's. The random part is the same."""
        of_fixed = sums[fixed].copy()
        for grouped in self._grouped:
            of_fixed[grouped.columns[grouped.columns >= 0]] -= grouped.sums(sums)
        return of_fixed

    def _shifted(self, unknowns: Matrix, operation: np.ufunc, copy: bool) -> Matrix:
        unknowns = unknowns.copy() if copy and self._grouped else unknowns
        for grouped in self._grouped:
            operation(unknowns[grouped.rows], grouped.shares(unknowns), out=unknowns[grouped.rows])
        return unknowns
