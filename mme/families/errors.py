"""Errors of the effects beyond those of the working equations, which take thresholds and variances as known."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.families.thresholds import Border
from mme.inference.contrasts import Tester
from mme.inference.reliability.errors import PredictionErrors, mark_unknown
from mme.inference.reliability.sampling import by_level
from mme.linalg.ginverse import Constraints
from mme.mpi import collectives

_PREFIXES = {1.0: "plus", -1.0: "minus"}


@dataclass(frozen=True)
class AddedErrors:
    """What the covariance of β and the thresholds has beyond the equations' C₁₁: F·diag(signs)·F′."""

    factors: Matrix  # F: a row for each column of X, and then for each threshold
    signs: Vector

    @classmethod
    def none(cls, rows: int) -> "AddedErrors":
        return cls(np.empty((rows, 0)), np.empty(0))

    @classmethod
    def of(cls, layout: Layout, of_beta: Matrix, of_thresholds: Matrix, free: slice, signs: Vector) -> "AddedErrors":
        """Take F's rows for the solver's β̃, and for the free thresholds."""
        return cls(np.vstack([layout.basis.back @ of_beta, np.zeros((free.start, len(signs))), of_thresholds]), signs)

    def under(self, constraints: Constraints) -> "AddedErrors":
        """Return those of the solution that keeps to these constraints."""
        factors = self.factors.copy()
        if len(self.signs):
            factors[: constraints.size] = constraints.transform(factors[: constraints.size])
        return replace(self, factors=factors)

    def table(self) -> pl.DataFrame:
        """Return F as it is saved, with each column's sign in its name."""
        names = [f"{_PREFIXES[sign]}{number}" for number, sign in enumerate(self.signs.tolist(), 1)]
        return pl.DataFrame(self.factors, names, orient="row")

    @classmethod
    def from_table(cls, table: pl.DataFrame) -> "AddedErrors":
        signs = [1.0 if name.startswith(_PREFIXES[1.0]) else -1.0 for name in table.columns]
        return cls(table.to_numpy(), np.array(signs))


@dataclass(frozen=True, kw_only=True)
class WorkingTester(Tester):
    """Wald's z and χ² tests, on working equations whose response is Xβ̂.

    Any estimate from such equations, or from those of fewer terms, is linear in β̂. So the estimates from the
    responses XF are its added errors.
    """

    error_responses: Matrix  # XF
    signs: Vector

    @classmethod
    def at(cls, working: Equations, beta: Vector, added: AddedErrors) -> "WorkingTester":
        """`working` are at their variances."""
        design = working.design
        (equations,) = working.with_responses(design.fixed_times(beta)[:, None])
        responses = np.empty((len(design.y), len(added.signs)))
        for column, factor in enumerate(added.factors.T):
            responses[:, column] = design.fixed_times(factor[: len(beta)])
        known_variances = np.zeros((len(working.theta), len(working.theta)))
        return cls(equations, known_variances, error_responses=responses, signs=added.signs)

    def _weights(self, functions: Matrix) -> tuple[Vector, Matrix]:
        variances, weights = super()._weights(functions)
        return variances + collectives.total(weights.T @ self.error_responses) ** 2 @ self.signs, weights

    def _covariance(self, of_unknowns: Sparse) -> Matrix:
        covariance = super()._covariance(of_unknowns)
        if not len(self.signs):
            return covariance
        equations = self.equations
        added = of_unknowns @ equations.solver.solve(equations.right_hand_side(self.error_responses))
        return covariance + (added * self.signs) @ added.T

    def reduction(self, smaller: Equations) -> float:
        responses = np.column_stack([self.equations.design.y, self.error_responses])
        gram = smaller.gram(responses) - self.equations.gram(responses)
        return float(gram[0, 0] - gram[0, 1:] @ np.linalg.solve(np.diag(self.signs) + gram[1:, 1:], gram[1:, 0]))


def add_threshold_errors(errors: PredictionErrors, layout: Layout, border: Border) -> None:
    """Add to the random effects' errors what follows from those of the thresholds."""
    following = layout.effects.with_groups(border.errors()[1])
    for rows, blocks, prior in zip(layout.slices, errors.covariances, errors.priors, strict=True):
        changes = by_level(following[rows], prior)
        blocks += changes @ changes.transpose(0, 2, 1)
        mark_unknown(blocks, prior)
