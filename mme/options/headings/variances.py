"""Options that give variances."""

# ruff: noqa: RUF009  (`option` makes a field, not a default that instances would share)

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mme.errors import InputError
from mme.options import checks
from mme.options.declaration import SOLVING, option
from mme.options.types import Texts, Variances
from mme.options.values import compact, texts


@dataclass(frozen=True, kw_only=True)
class VarianceOptions:
    """Variances"""

    var: Texts | Mapping[str, Any] | None = option(
        None,
        "A variance: given (blup), or a start or prior (fit).",
        python="Or a dict by term.",
        commands=SOLVING,
        metavar="TERM=VALUE",
        repeats=True,
        checks=[checks.one_value_for_a_name],
    )
    variances: Variances | None = option(
        None,
        "Variances, from the variances.csv of an earlier run.",
        python="Or its table; a dict by term, whose values may be matrices; a list in the order of `Model.parameters`; "
        "or an earlier `Fit`.",
        commands=(*SOLVING, "minque_system"),
        metavar="FILE",
        files="path",
    )

    @property
    def given(self) -> list[Any]:
        """The sources of variances, the later over the earlier, with `TERM=VALUE` texts read."""
        if not isinstance(self.var, str | list | tuple):
            return [self.variances, self.var]
        assignments = []
        for text in texts(self.var):
            term, _, value = str(text).rpartition("=")
            if not term.strip():
                raise InputError(f"--var {value} has no term. Write TERM=VALUE, as in --var residual=70.")
            assignments.append((term.strip(), value))
        # An element overrides its whole matrix, in any order, and has the longer name.
        assignments.sort(key=lambda assignment: len(compact(assignment[0])))
        return [self.variances, dict(assignments)]
