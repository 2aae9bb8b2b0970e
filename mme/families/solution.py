"""The two runs: the joint mode at given variances, and the maximum of the Laplace likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from mme.equations.pruning import Pruning
from mme.equations.selection import direct_equations
from mme.equations.system import Equations
from mme.families import diagnostics
from mme.families.errors import AddedErrors
from mme.families.laplace import Laplace
from mme.families.maximisation import Maximisation
from mme.families.mode import MAX_ROUNDS, Newton, WarmStart
from mme.families.records import Expansion, Records
from mme.families.thresholds import Border, free_thresholds
from mme.families.working import WorkingEquations
from mme.model.design import Design
from mme.runtime.journal import note, stage
from mme.variance.bounds import feasible, lifted
from mme.variance.estimate import Estimate
from mme.variance.methods import Task
from mme.variance.separable import Unidentified

_DIRECT_STEP = 1e-6  # Newton's last, which leaves an error of its square
_ROUGH_STEP = 0.3  # for a start
_BORDER_ACCURACY = 1e-3


@dataclass(frozen=True)
class Solution:
    records: Records
    estimate: Estimate
    working: WorkingEquations  # at the estimated variances, and with the estimates for their solution
    expansion: Expansion  # at the estimates
    border: Border | None  # of an ordered trait
    added_errors: AddedErrors
    rounds: int | None = None  # of reweighting, to a joint mode

    @property
    def is_joint_mode(self) -> bool:
        """Whether the estimates solve the working equations, as Laplace's β does not."""
        return self.rounds is not None


def joint_mode(equations: Equations, design: Design, estimate: Estimate, warm_start: WarmStart | None) -> Solution:
    """Find the mode of the thresholds and of all the effects."""
    theta = estimate.theta
    records = Records(design, theta)
    diagnostics.note_separation(records)
    free = free_thresholds(equations, records, theta)
    tolerance = equations.iterative.tolerance**0.5 if equations.iterative else _DIRECT_STEP
    with stage("reweight", "Finding the mode"):
        newton = Newton(equations, records, free, reports=True)
        mode = newton.find(theta, records.start(), tolerance, warm_start=warm_start)
    if not mode.converged and mode.rounds == MAX_ROUNDS:
        note(f"The mode was not found in {MAX_ROUNDS} rounds of reweighting. The results are those of the last one.")

    # The last round's weights are close enough to keep, and with this response its equations test the mode itself.
    response = records.working_response(mode.expansion, mode.last_expansion.weight)
    working = mode.working.with_response(response, mode.effects.unknowns)
    border = mode.border
    if border and equations.iterative:
        border = Border.of(working, records, mode.last_expansion, free, border.effects, _BORDER_ACCURACY)
    added_errors = AddedErrors.none(len(design.fixed_names) + len(records.outcome.threshold_labels))
    if border:
        of_thresholds, of_unknowns = border.errors()
        signs = np.ones(len(of_thresholds))
        added_errors = AddedErrors.of(working.layout, of_unknowns[working.layout.fixed], of_thresholds, free, signs)
    estimate = replace(estimate, converged=estimate.converged and mode.converged)
    return Solution(records, estimate, working, mode.expansion, border, added_errors, mode.rounds)


def laplace_maximum(equations: Equations, design: Design, task: Task, warm_start: WarmStart | None) -> Solution:
    """Estimate the variances, fixed effects and thresholds, and find the mode of the random effects at those."""
    parameters = design.parameters
    start = feasible(parameters, task.given, task.restrictions)
    start[parameters.is_residual] = task.given[parameters.is_residual]
    records = Records(design, start, with_third=True)
    diagnostics.note_separation(records)
    diagnostics.check_for_laplace(design)
    free = free_thresholds(equations, records, start)

    # The likelihood is the same without the animals that carry no information.
    pruning = Pruning.of(equations.layout) if equations.direct else None
    informed = direct_equations(pruning.layout) if pruning else equations
    with stage("estimate"):
        newton = Newton(informed, records, free)
        joint = newton.find(lifted(parameters, start), records.start(), _ROUGH_STEP, warm_start=warm_start)
        if design.terms:
            Unidentified.of(joint.working).within(task.restrictions).refuse(parameters.names)
        laplace = Laplace(informed, records, free)
        laplace.probes = task.probes(laplace.marginal) if design.terms else None
        if laplace.probes:
            note(
                "The variances are a stochastic approximation to the Laplace estimates: the gradient is sampled, and "
                "there is no log-likelihood. Their Monte Carlo errors are in variances.csv."
            )
        maximum = Maximisation(laplace, task, start, joint).run()

    theta, expansion = maximum.estimate.theta, maximum.mode.expansion
    unknowns = np.vstack([maximum.values[laplace.beta, None], maximum.mode.effects.unknowns])
    working = Newton(equations, records).working(expansion, theta)
    if pruning:
        unknowns = pruning.restored(unknowns, np.zeros((equations.layout.size, 1)), working.covariances)
    working = working.with_response(working.design.y, unknowns)
    border = Border.of(working, records, expansion, free) if records.outcome.is_ordered else None
    factors, signs = maximum.covariance.factors, maximum.covariance.signs
    added_errors = AddedErrors.of(working.layout, factors[laplace.beta], factors[laplace.thresholds], free, signs)
    return Solution(records, maximum.estimate, working, expansion, border, added_errors)
