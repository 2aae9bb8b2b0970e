"""What a preconditioner is, and which a model gets."""

from typing import Any, Protocol

from mme.equations.iterative.divided import DividedJacobi, DividedOperator
from mme.equations.iterative.jacobi import BlockJacobi
from mme.equations.iterative.operator import MatrixFree
from mme.equations.iterative.state import State
from mme.equations.iterative.two_level import TwoLevel
from mme.linalg import pcg

# Iterations that a preconditioner gets if a stronger one follows it: about what that one costs, set-up and all.
TRIAL = 120


class Preconditioner(pcg.Preconditioner, Protocol):
    def __init__(self, operator: Any) -> None:
        """Do the work that holds for all variances."""

    def update(self, state: State) -> None:
        """Move to new variances or weights."""


def sequence(operator: MatrixFree | DividedOperator, many_solves: bool) -> list[type[Preconditioner]]:
    """Return the preconditioners to try in turn."""
    if isinstance(operator, DividedOperator):
        return [DividedJacobi]
    pedigrees = [grid.pedigree for grid in operator.grids if grid.pedigree]
    if not pedigrees:
        return [BlockJacobi]
    # One solve of a well-connected model of one trait is over before two levels have paid for themselves.
    is_plain = all(grid.width == 1 for grid in operator.grids) and not any(pedigree.groups for pedigree in pedigrees)
    return [BlockJacobi, TwoLevel] if is_plain and not many_solves else [TwoLevel]
