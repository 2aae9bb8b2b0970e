"""What the estimators need of a solver."""

from collections.abc import Sequence
from typing import Protocol

from mme.arrays import Matrix
from mme.model.incidence import RecordBlocks

# An iterative solver's relative error in the energy norm. Quadratic forms such as k'C⁻¹k err by its square.
FINE, PROBE, ROUGH = 1e-7, 3e-4, 1e-2


class Solver(Protocol):
    name: str

    def update(self, covariances: Sequence[Matrix], precision: RecordBlocks) -> None:
        """Move to these G₀, one for each term, and this R⁻¹."""

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = FINE) -> Matrix:
        """Return C⁻¹rhs. An iterative solver starts from `guess`; without an accuracy it meets the user's tolerance."""
