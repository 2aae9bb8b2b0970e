"""From a method's name and the options to its estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.equations.pruning import Pruning
from mme.equations.selection import SolverNeeds, Solvers, equations_like
from mme.equations.system import Equations
from mme.errors import InputError, ModelError, listing
from mme.mpi import collectives
from mme.options import METHODS, Options
from mme.runtime.journal import note, stage
from mme.variance import projections, spectral
from mme.variance.anova import anova, within
from mme.variance.bayes import baique
from mme.variance.centring import Centred
from mme.variance.estimate import Estimate
from mme.variance.given_variances import completed, given_values
from mme.variance.iteration import Settings, State, iterate
from mme.variance.minque import has_cheap_exact_system, minque
from mme.variance.priors import point_of, prior_moments
from mme.variance.restrictions import Restrictions
from mme.variance.separable import Unidentified
from mme.variance.start import start_values
from mme.variance.stochastic import DEFAULT_PROBES, Probes

ITERATIVE = ("reml", "iminque", "ml")
RESTRICTABLE = (*ITERATIVE, "minque", "minque0", "minque1")
WITHOUT_VARIANCES = ("minque0", "minque1", "anova", "sde")


def obstacle(layout: Layout, method: str) -> str | None:
    """Return why a method does not apply to a model, if it does not."""
    if method not in ("reml", "ml") and not layout.design.parameters.is_linear:
        return "its covariances are not linear in their parameters"
    if method in RESTRICTABLE:
        return None
    found = projections.obstacle(layout.design, related=method in ("within", "baique"), slopes=method == "within")
    return found or (spectral.obstacle(layout) if method == "sde" else None)


@dataclass(frozen=True)
class Task:
    """A method with its options, read and checked before any long work."""

    options: Options
    given: Vector  # start values, prior or ratios, with NaN where a start is left to the method
    restrictions: Restrictions
    moments: np.ndarray | None

    @classmethod
    def of(cls, layout: Layout, options: Options) -> "Task":
        parameters, method, moments = layout.design.parameters, options.method, None
        if cause := obstacle(layout, method):
            others = listing((other for other in METHODS if not obstacle(layout, other)), 10)
            raise ModelError(f"{method} does not apply to this model: {cause}. These methods do: {others}.")
        given, restrictions = given_values(parameters, *options.given), Restrictions.read(parameters, options.restrict)
        if len(restrictions.values) and method not in RESTRICTABLE:
            raise InputError(f"{method} takes no restrictions. These methods do: {listing(RESTRICTABLE)}.")
        if method in ITERATIVE:
            restrictions = restrictions.with_zero_covariances(parameters)
        if method in WITHOUT_VARIANCES and not np.isnan(given).all():
            raise InputError(
                f"{method} takes no variances. Leave them out, or use --method minque for a prior of your own."
            )
        if method == "baique":
            moments = prior_moments(parameters, given, options.prior_moments, options.prior_covariance)
        elif options.prior_moments is not None or options.prior_covariance is not None:
            raise InputError(f"{method} takes no prior moments or covariance. Add --method baique.")
        elif method in ("minque0", "minque1"):
            given = 1.0 * (parameters.is_variance & (parameters.is_residual | (method == "minque1")))
        elif method == "minque":
            given = completed(parameters, given, None, "minque, for its prior,")
        elif method == "within":
            if assumed := [name for name, value in zip(parameters.names[:-1], given, strict=False) if np.isnan(value)]:
                note(
                    f"within estimates only the residual variance, and takes {listing(assumed)} to equal it. See --var."
                )
            given = completed(parameters, given, parameters.is_variance * np.nan_to_num(given[-1], nan=1))
        _check_variation(layout)
        return cls(options, given, restrictions, moments)

    def probes(self, equations: Equations, prior: Vector | None = None, count: int | None = None) -> Probes | None:
        """Return the probes for stochastic traces, or None for exact ones."""
        options = self.options
        if options.traces == "auto" and not options.probes:
            exact = bool(equations.direct) if prior is None else has_cheap_exact_system(equations, prior)
            if equations.direct and not exact:
                note("Exact traces at this prior take a solve a level, so they are stochastic. See --traces exact.")
        else:
            exact = options.traces == "exact"
            if exact and not equations.direct and (prior is None or equations.parameters.is_residual.sum() > 1):
                raise InputError(
                    "On pcg, --traces exact serves only one-step MINQUE with one residual variance. Leave it out, "
                    "or use --solver direct."
                )
        # Few levels make a probe both noisy and cheap.
        few = equations.design.observations < 20_000 and any(
            block.levels < 20 * len(block) ** 2 for block in equations.parameters.blocks
        )
        return None if exact else Probes(options.probes or count or DEFAULT_PROBES * (4 if few else 1), options.seed)

    def estimate(
        self,
        equations: Equations,
        resumed: State | None = None,
        checkpoint: Callable[[State], None] | None = None,
    ) -> Estimate:
        layout, parameters, method = equations.layout, equations.parameters, self.options.method
        with stage("estimate"):
            if method in RESTRICTABLE and (centred := Centred.of(layout.design)):
                given = (
                    self.given
                    if np.isnan(self.given).all()
                    else completed(parameters, self.given, start_values(equations))
                )
                restrictions = Restrictions(self.restrictions.matrix @ centred.jacobian, self.restrictions.values)
                task = replace(self, given=np.linalg.solve(centred.jacobian, given), restrictions=restrictions)
                return centred.restored(task.estimate(equations_like(equations, centred.design), resumed, checkpoint))
            if (
                method in ITERATIVE
                and equations.direct
                and not self.probes(equations)
                and (pruning := Pruning.of(layout))
            ):
                smaller = Solvers(pruning.layout).choose(SolverNeeds("direct", estimating=True))[0]
                return self.estimate(smaller, resumed, checkpoint)  # the likelihood is the same
            if method in ITERATIVE:
                start = resumed or State(completed(parameters, self.given, start_values(equations)))
                marginal = equations_like(equations, layout.design.without_fixed()) if method == "ml" else equations
                probes, options = self.probes(equations, count=start.probes), self.options
                settings = Settings(
                    method,
                    method == "iminque",
                    self.restrictions,
                    marginal,
                    probes,
                    not options.probes,
                    options.max_iterations,
                    checkpoint,
                )
                return iterate(equations, start, settings)
            if method in RESTRICTABLE:
                return minque(equations, self.given, method, self.probes(equations, self.given), self.restrictions)
            if method == "within":
                return within(layout, self.given)
            if self.moments is None:
                return anova(layout) if method == "anova" else spectral.sde(layout)
            if (point := point_of(self.moments)) is not None:
                found = minque(equations, point, method, self.probes(equations, point), self.restrictions)
                return replace(found, details=found.details | {"prior_moments": self.moments})
            equations.set(np.sqrt(np.diag(self.moments)))
            Unidentified.of(equations).refuse(parameters.names)
            return baique(layout, self.moments)


def _check_variation(layout: Layout) -> None:
    design, zeroed = layout.design, layout.basis.zeroed
    for t, (trait, columns) in enumerate(zip(design.traits, design.fixed_slices, strict=True)):
        y = design.y[design.rows_of(t)]
        rank = columns.stop - columns.start - np.count_nonzero((zeroed >= columns.start) & (zeroed < columns.stop))
        if collectives.total(len(y)) <= rank:
            raise ModelError(
                f"The fixed effects of {trait} have rank {rank:,}, as many as its records, which leaves no residual "
                "degrees of freedom. Drop a fixed term, or add records."
            )
        low, high = collectives.extremes(y)
        if low == high:
            raise ModelError(
                f"{trait} is {low:g} in every record, so it has no variance to estimate. Check the column."
            )
