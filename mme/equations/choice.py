"""Which solver a model gets."""

from mme.equations.direct import DirectSolver
from mme.equations.layout import Layout
from mme.equations.system import Equations


class Solvers:
    """A model's equations on each solver, built when first asked for and then kept."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._direct: Equations | None = None

    def equations(self) -> Equations:
        self._direct = self._direct or Equations(self.layout, DirectSolver(self.layout))
        return self._direct
