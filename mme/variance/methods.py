"""From a method's name and the options to its estimate."""

from collections.abc import Callable

import numpy as np

from mme.equations.system import Equations
from mme.errors import InputError, ModelError
from mme.journal import stage
from mme.kernels import Vector
from mme.options import Options
from mme.variance.estimate import Estimate
from mme.variance.given import completed
from mme.variance.iteration import Settings, State, iterate
from mme.variance.minque import minque
from mme.variance.start import start_values
from mme.variance.steps import Restrictions
from mme.variance.stochastic import DEFAULT_PROBES, Probes


def estimate(
    equations: Equations,
    given: Vector,
    options: Options,
    resumed: State | None,
    checkpoint: Callable[[State], None] | None,
) -> Estimate:
    """Estimate θ. `given` holds the user's start or prior values, and NaN."""
    parameters, method = equations.parameters, options.method
    _check_variation(equations)
    stochastic = options.traces == "stochastic" or (
        options.traces == "auto" and (options.probes or not equations.direct)
    )
    probes = (
        Probes(options.probes or (resumed and resumed.probes) or DEFAULT_PROBES, options.seed) if stochastic else None
    )
    if method == "minque1":
        if not np.isnan(given).all():
            raise InputError(
                "minque1 has a prior of ones, and takes no variances. Use --method minque for your own prior."
            )
        return minque(equations, parameters.is_variance * 1.0, method, probes)
    if method == "minque":
        return minque(equations, completed(parameters, given, None, "minque, for its prior,"), method, probes)
    with stage("estimate"):
        start = resumed or State(completed(parameters, given, start_values(equations)))
    settings = Settings(
        method, Restrictions.none(len(given)), probes, not options.probes, options.max_iterations, checkpoint
    )
    return iterate(equations, start, settings)


def _check_variation(equations: Equations) -> None:
    design = equations.design
    for t, trait in enumerate(design.traits):
        y, columns = design.y[design.rows_of(t)], design.fixed_slices[t]
        zeroed = equations.layout.basis.zeroed
        rank = columns.stop - columns.start - np.count_nonzero((zeroed >= columns.start) & (zeroed < columns.stop))
        if len(y) <= rank:
            raise ModelError(
                f"The fixed effects of {trait} have rank {rank:,}, as many as its records, which leaves no residual degrees "
                "of freedom. Drop a fixed term, or add records."
            )
        if y.min() == y.max():
            raise ModelError(
                f"{trait} is {y[0]:g} in every record, so it has no variance to estimate. Check the column."
            )
