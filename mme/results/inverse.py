"""The g-inverse that a user is handed."""

from typing import Any

from mme.arrays import Matrix, Vector
from mme.equations.system import Equations
from mme.inference.operator import ModelInverse
from mme.linalg.ginverse import Constraints
from mme.runtime.session import answering


class SharedInverse(ModelInverse):
    """A `ModelInverse` that solves the equations of its `owner`, a model or a fit, in turn with their other users."""

    def __init__(self, owner: object, equations: Equations, theta: Vector, constraints: Constraints, kind: str) -> None:
        self._owner = owner
        super().__init__(equations, theta, constraints, kind)

    def prediction_error(self, levels: Any, term: str | None = None) -> Matrix:
        with answering(self._owner):
            return super().prediction_error(levels, term)

    def _zeroed_times(self, values: Matrix) -> Matrix:
        with answering(self._owner):
            return super()._zeroed_times(values)
