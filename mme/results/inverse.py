"""The g-inverse that a user is handed."""

from typing import Any

from mme.arrays import Matrix
from mme.inference.operator import ModelInverse
from mme.runtime.session import answering


class SharedInverse(ModelInverse):
    """It solves the equations of the model or fit that made it, and so takes its turn with their other users."""

    def __init__(self, owner: object, *arguments: Any) -> None:
        self._owner = owner
        super().__init__(*arguments)

    def _zeroed(self, values: Matrix) -> Matrix:
        with answering(self._owner):
            return super()._zeroed(values)

    def prediction_error(self, levels: Any, term: str | None = None) -> Matrix:
        with answering(self._owner):
            return super().prediction_error(levels, term)
