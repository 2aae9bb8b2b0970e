"""From estimated variances to the content of a fit: solve, check and tabulate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mme import __version__
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.inference.checks import checks
from mme.inference.combinations import Combination, Points, along_curve, combination_table, curve_table, read_indices
from mme.inference.constraints import confounding, constraints_for
from mme.inference.contrasts import Tester, parameter_covariance
from mme.inference.derived import Function, derived
from mme.inference.effects import fixed_errors, random_table, zeroed_solution
from mme.inference.functions import Functions, read_functions
from mme.inference.means import mean_functions
from mme.inference.operator import ModelInverse
from mme.inference.reliability import error_covariances
from mme.inference.reparameterised import Source, records_of
from mme.inference.wald import term_tests
from mme.journal import note, stage
from mme.linalg.backends import backend
from mme.linalg.ginverse import Constraints
from mme.model.design import Design
from mme.model.groups import group_map
from mme.options import Options, texts
from mme.results.files import FORMAT_VERSION
from mme.results.summary import describe_confounding
from mme.variance.estimate import Estimate, admissible

_SUSPECT = 1e-6  # a direct solve whose right-hand side is off by more has lost digits


@dataclass(frozen=True)
class Requests:
    """What the options ask for by name, read before any long work so that a slip costs no time."""

    records: pl.DataFrame | None
    constraints: Constraints
    contrasts: Functions
    functions: list[Function]
    points: list[Points]
    combinations: list[Combination]

    @classmethod
    def of(cls, layout: Layout, source: Source, options: Options) -> "Requests":
        design, records = layout.design, records_of(source)
        constraints = constraints_for(layout, options.ginverse, options.constraint)
        contrasts = [read_functions(design, options.contrast), mean_functions(design, records, texts(options.means))]
        functions = [Function.read(design.parameters, text) for text in texts(options.function)]
        points = Points.read(options.curve, total=False) + Points.read(options.total, total=True)
        combinations = read_indices(design, options.index) + along_curve(design, points)
        return cls(records, constraints, Functions.joined(contrasts, constraints.size), functions, points, combinations)


def assemble(
    equations: Equations,
    estimate: Estimate,
    requests: Requests,
    options: Options,
) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """Return the summary and the tables."""
    design, layout = equations.design, equations.layout
    theta, changed = admissible(design.parameters, estimate.theta)
    for term in design.parameters.table().filter(changed)["term"].unique(maintain_order=True):
        note(f"The estimate for {term} is negative or not a valid covariance. BLUE and BLUP use it cut at zero.")
    with stage("solve", "Solving the equations"):
        equations.set(theta)
        loglik = equations.loglik()
    reliability = {"auto": "exact" if equations.direct else "approximate"}.get(options.reliability, options.reliability)
    with stage("checks"):
        beta = requests.constraints.transform(zeroed_solution(equations)[:, None])[:, 0] + 0.0  # -0.0 becomes 0.0
        misfits = checks(equations, requests.constraints, options.ginverse, beta)
    with stage("reliability", "Reliabilities" if reliability != "none" else None):
        errors = error_covariances(ModelInverse(equations, theta, requests.constraints, "bordered"), reliability)
    with stage("results"):
        values = equations.solution[layout.fixed.stop :, 0]
        values = values + (0.0 if (shares := group_map(design)) is None else shares @ beta)
        se = fixed_errors(equations, requests.constraints, selected=reliability == "exact")
        fixed = design.fixed_names.with_columns(estimate=beta, se=pl.Series(se, nan_to_null=True))
        tables = {
            "variances": variance_table(design, estimate),
            "fixed": fixed,
            "random": random_table(equations, values, errors),
        }
        if requests.combinations:
            tables["indices"] = combination_table(design, requests.combinations, values, equations.covariances, errors)
        if requests.points:
            tables["curve"] = curve_table(design, replace(estimate, theta=theta), requests.points, requests.records)
    if equations.direct and misfits["right_hand_side"] > _SUSPECT:
        note(
            f"The solution regenerates the right-hand side only to {misfits['right_hand_side']:.0e}. Rescale the model."
        )
    if len(requests.contrasts) or options.wald:
        with stage("contrasts", "Contrasts and tests"):
            tester = Tester(equations, parameter_covariance(equations, estimate))
            tables |= {"contrasts": tester.table(requests.contrasts)} if len(requests.contrasts) else {}
            tables |= {"tests": term_tests(tester)} if options.wald else {}
    if not (solved := not equations.iterative or equations.iterative.converged):
        note("Conjugate gradients did not converge, so the solutions are not to be trusted. Try --solver direct.")
    confounded = confounding(layout)
    for entry in confounded:
        note(f"{describe_confounding(entry, len(design.traits) > 1)} Only estimable functions of them have a meaning.")
    summary = {
        "format_version": FORMAT_VERSION,
        "mme_version": __version__,
        "formulas": None,
        "traits": design.traits,
        "method": estimate.method,
        "solver": equations.solver.name,
        "backend": backend().name if equations.direct else None,
        "traces": estimate.traces,
        "reliability": reliability,
        "ginverse": options.ginverse,
        "converged": estimate.converged and solved,
        "iterations": estimate.iterations,
        "solver_iterations": equations.iterative and equations.iterative.iterations,
        "records_used": design.records_used,
        "records_dropped": design.height - design.records_used,
        "equations": layout.size,
        "rank_x": layout.basis.rank,
        "confounded": confounded,
        "terms": [
            {"name": term.name, "levels": len(term.levels), "slots": term.covariance.labels, "genetic": term.genetic}
            for term in design.terms
        ],
        "parameters": design.parameters.names,
        "loglik": loglik,
        "derived": derived(design, estimate, requests.functions),
        "checks": misfits,
    }
    return summary | estimate.details, tables | estimate.tables


def variance_table(design: Design, estimate: Estimate) -> pl.DataFrame:
    theta, blank = estimate.theta, np.full(len(estimate.theta), np.nan)
    se, monte_carlo = (
        blank if own is None else np.sqrt(np.maximum(np.diag(own), 0))
        for own in (estimate.covariance, estimate.monte_carlo)
    )
    varies = se > 0
    numbers = {
        "estimate": theta + 0.0,
        "se": np.where(varies, se, np.nan),
        "mc_se": np.where(varies, monte_carlo, np.nan),
    }
    boundary = np.zeros(len(theta), bool) if estimate.boundary is None else estimate.boundary
    return design.parameters.table().with_columns(**numbers, boundary=boundary).fill_nan(None)
