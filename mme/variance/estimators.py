"""One record for each estimator: what it takes, where it applies and how it is computed.

To add one, write its function, give it a record in `ESTIMATORS`, and add its name to the choices of `--method`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.equations.pruning import Pruning
from mme.equations.selection import direct_equations, equations_like
from mme.equations.system import Equations
from mme.errors import listing
from mme.model.covariance import Parameters
from mme.runtime.journal import note
from mme.variance import projections, spectral
from mme.variance.anova import anova, within
from mme.variance.bayes import baique
from mme.variance.estimate import Estimate
from mme.variance.given_variances import completed
from mme.variance.iteration import Settings, State, iterate
from mme.variance.minque import minque
from mme.variance.priors import point_of
from mme.variance.search import maximise
from mme.variance.separable import Unidentified
from mme.variance.start import start_values

if TYPE_CHECKING:
    from mme.variance.methods import Task


def _no_obstacle(layout: Layout) -> None:
    return None


def _as_given(parameters: Parameters, given: Vector) -> Vector:
    return given


@dataclass(frozen=True)
class Estimator:
    name: str  # as in --method
    title: str  # in the summary
    compute: Callable[["Task", Equations], Estimate]
    # What the user's variances are to it. With "none" it refuses them.
    variances: Literal["start", "prior", "ratios", "none"]
    # From those variances, with NaN where there is none, to the task's.
    complete: Callable[[Parameters, Vector], Vector] = _as_given
    # Why it does not apply to a model, if it does not.
    obstacle: Callable[[Layout], str | None] = _no_obstacle
    # The likelihood that it maximises by iterating, within the bounds and with checkpoints.
    likelihood: Literal["restricted", "full"] | None = None
    steers_by_s: bool = False  # and not by the average information
    needs_linear: bool = True  # V must be Σ θᵢVᵢ
    takes_restrictions: bool = False
    takes_prior_moments: bool = False
    centres_slopes: bool = False
    tables: tuple[str, ...] = ()  # that it always adds to the results

    @property
    def is_iterative(self) -> bool:
        return self.likelihood is not None

    def why_not(self, layout: Layout) -> str | None:
        """Return why this estimator does not apply to a model, if it does not."""
        if self.needs_linear and not layout.design.parameters.is_linear:
            return "its covariances are not linear in their parameters"
        return self.obstacle(layout)


def _by_iteration(task: "Task", equations: Equations) -> Estimate:
    if equations.direct and not task.probes(equations):
        pruning = Pruning.of(equations.layout)
        if pruning:  # the likelihood is the same without the animals that carry no information
            return task.compute(direct_equations(pruning.layout))
    estimator, options = task.estimator, task.options
    is_ml = estimator.likelihood == "full"
    settings = Settings(
        method=estimator.name,
        scoring=estimator.steers_by_s,
        restrictions=task.restrictions,
        marginal=equations_like(equations, equations.layout.design.without_fixed()) if is_ml else equations,
        probes=task.probes(equations, count=task.resumed.probes if task.resumed else None),
        add_probes=not options.probes,
        max_iterations=options.max_iterations,
        checkpoint=task.checkpoint,
    )
    if not equations.parameters.is_linear:
        return maximise(equations, task.given, task.resumed, settings, options.starts)
    start = task.resumed or State(completed(equations.parameters, task.given, start_values(equations)))
    return iterate(equations, start, settings)


def _by_minque(task: "Task", equations: Equations) -> Estimate:
    return minque(equations, task.given, task.estimator.name, task.probes(equations, task.given), task.restrictions)


def _by_baique(task: "Task", equations: Equations) -> Estimate:
    assert task.moments is not None
    point = point_of(task.moments)
    if point is not None:  # then it is MINQUE at that point
        estimate = _by_minque(replace(task, given=point), equations)
        return replace(estimate, details=estimate.details | {"prior_moments": task.moments})
    equations.set(np.sqrt(np.diag(task.moments)))
    Unidentified.of(equations).refuse(equations.parameters.names)
    return baique(equations.layout, task.moments)


def _whole_prior(parameters: Parameters, given: Vector) -> Vector:
    return completed(parameters, given, None, "minque, for its prior,")


def _residual_prior(parameters: Parameters, given: Vector) -> Vector:
    return (parameters.is_variance & parameters.is_residual).astype(float)


def _unit_prior(parameters: Parameters, given: Vector) -> Vector:
    return parameters.is_variance.astype(float)


def _known_ratios(parameters: Parameters, given: Vector) -> Vector:
    """Take each variance that was not given to equal the residual one."""
    assumed = [name for name, value in zip(parameters.names[:-1], given[:-1], strict=True) if np.isnan(value)]
    if assumed:
        note(f"within estimates only the residual variance, and takes {listing(assumed)} to equal it. See --var.")
    return completed(parameters, given, parameters.is_variance * np.nan_to_num(given[-1], nan=1))


# An estimator that needs only products with Q and the Vᵢ can do all that the equations can.
_on_equations = partial(Estimator, takes_restrictions=True, centres_slopes=True)

_RECORDS = (
    _on_equations("reml", "REML", _by_iteration, "start", likelihood="restricted", needs_linear=False),
    _on_equations("iminque", "Iterative MINQUE", _by_iteration, "start", likelihood="restricted", steers_by_s=True),
    _on_equations("ml", "Maximum likelihood", _by_iteration, "start", likelihood="full", needs_linear=False),
    _on_equations("minque", "MINQUE", _by_minque, "prior", complete=_whole_prior),
    _on_equations("minque0", "MINQUE(0)", _by_minque, "none", complete=_residual_prior),
    _on_equations("minque1", "MINQUE(1)", _by_minque, "none", complete=_unit_prior),
    Estimator(
        "anova",
        "ANOVA (Henderson's method 3)",
        lambda task, equations: anova(equations.layout),
        "none",
        obstacle=projections.obstacle,
        tables=("anova",),
    ),
    Estimator(
        "sde",
        "Spectral decomposition estimate",
        lambda task, equations: spectral.sde(equations.layout),
        "none",
        obstacle=spectral.obstacle,
        tables=("strata",),
    ),
    Estimator(
        "baique",
        "Bayes invariant quadratic unbiased estimate",
        _by_baique,
        "prior",
        obstacle=partial(projections.obstacle, allow_related=True),
        takes_prior_moments=True,
    ),
    Estimator(
        "within",
        "Within-level estimate with known ratios",
        lambda task, equations: within(equations.layout, task.given),
        "ratios",
        complete=_known_ratios,
        obstacle=partial(projections.obstacle, allow_related=True, allow_slopes=True),
    ),
)
ESTIMATORS = {estimator.name: estimator for estimator in _RECORDS}
