"""From estimated variances to the content of a fit: solve, check and tabulate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mme import __version__
from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.inference.checks import checks
from mme.inference.combinations import Combination, Points, along_curve, combination_table, curve_table, read_indices
from mme.inference.constraints import confounding, constraints_for
from mme.inference.contrasts import Tester
from mme.inference.derived import Function, derived_with_basis
from mme.inference.effects import fixed_errors, random_table, zeroed_solution
from mme.inference.functions import Functions, read_functions
from mme.inference.markers import marker_table
from mme.inference.means import mean_functions
from mme.inference.operator import ModelInverse
from mme.inference.reliability import error_covariances, method_for
from mme.inference.reparameterised import Source, records_of
from mme.inference.satterthwaite import parameter_covariance
from mme.inference.wald import term_tests
from mme.linalg.backends import backend
from mme.linalg.ginverse import Constraints
from mme.model.design import Design
from mme.mpi import collectives
from mme.options import Options, texts
from mme.results.summary import describe_confounding
from mme.runtime.journal import note, stage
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


class Assembly:
    """The results at one set of variances. What does not depend on the response is found once, for any number."""

    def __init__(self, equations: Equations, estimate: Estimate, requests: Requests, options: Options) -> None:
        self._equations, self._estimate, self._requests, self._options = equations, estimate, requests, options
        design = equations.design
        self._theta, changed = admissible(design.parameters, estimate.theta)
        for term in design.parameters.table().filter(changed)["term"].unique(maintain_order=True):
            note(f"The estimate for {term} is negative or not a valid covariance. BLUE and BLUP use it cut at zero.")
        with stage("solve", "Solving the equations"):
            equations.set(self._theta)
        self._reliability = method_for(equations, options.reliability)
        self._inverse_misfit: float | None = None

    @cached_property
    def _errors(self) -> list[Matrix] | None:
        with stage("reliability", "Reliabilities" if self._reliability != "none" else None):
            inverse = ModelInverse(self._equations, self._theta, self._requests.constraints, "bordered")
            return error_covariances(inverse, self._reliability)

    @cached_property
    def _blank_tables(self) -> dict[str, pl.DataFrame]:
        equations, design = self._equations, self._equations.design
        random = random_table(equations, self._errors, self._reliability == "exact")
        se = fixed_errors(equations, self._requests.constraints, selected=self._reliability == "exact")
        fixed = design.fixed_names.with_columns(estimate=None, se=pl.Series(se, nan_to_null=True))
        return {"variances": variance_table(design, self._estimate), "fixed": fixed, "random": random}

    @cached_property
    def _confounded(self) -> list[dict[str, Any]]:
        confounded, several = confounding(self._equations.layout), len(self._equations.design.traits) > 1
        for entry in confounded:
            note(f"{describe_confounding(entry, several)} Only estimable functions of them have a meaning.")
        return confounded

    @cached_property
    def _derived(self) -> tuple[list[dict[str, Any]], list[str]]:
        requests = self._requests
        return derived_with_basis(self._equations.design, self._estimate, requests.functions, bool(requests.points))

    def of(self, equations: Equations) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
        """Return the summary and the tables, for these equations or the same with another response."""
        requests, estimate = self._requests, self._estimate
        with stage("solve"):
            loglik = equations.loglik()
        with stage("checks"):
            beta = requests.constraints.transform(zeroed_solution(equations)[:, None])[:, 0] + 0.0  # -0.0 becomes 0.0
            misfits = checks(equations, requests.constraints, self._options.ginverse, beta, self._inverse_misfit)
            self._inverse_misfit = misfits["g_inverse"]
        with stage("results"):
            tables = self._tables(equations, beta)
        if equations.direct and (misfit := misfits["right_hand_side"]) > _SUSPECT:
            note(f"The solution regenerates the right-hand side only to {misfit:.0e}. Rescale the model.")
        if len(requests.contrasts) or self._options.wald:
            with stage("contrasts", "Contrasts and tests"):
                tester = Tester(equations, parameter_covariance(equations, estimate))
                tables |= {"contrasts": tester.table(requests.contrasts)} if len(requests.contrasts) else {}
                tables |= {"tests": term_tests(tester)} if self._options.wald else {}
        return self._summary(loglik, misfits) | estimate.details, tables | estimate.tables

    def _tables(self, equations: Equations, beta: Vector) -> dict[str, pl.DataFrame]:
        design, requests, tables = equations.design, self._requests, dict(self._blank_tables)
        values = equations.solution[equations.layout.fixed.stop :, 0]
        values = values + (design.group_effects(beta[:, None])[:, 0] if design.has_fixed_groups else 0.0)
        tables |= {name: tables[name].with_columns(estimate=own) for name, own in (("fixed", beta), ("random", values))}
        if (markers := marker_table(equations)) is not None:
            tables["markers"] = markers
        if requests.combinations:
            tables["indices"] = combination_table(
                design, requests.combinations, values, equations.covariances, self._errors, self._reliability
            )
        if requests.points:
            tables["curve"] = curve_table(
                design, replace(self._estimate, theta=self._theta), requests.points, requests.records
            )
        return tables

    def _summary(self, loglik: float | None, misfits: dict[str, float]) -> dict[str, Any]:
        equations, estimate = self._equations, self._estimate
        design, layout = equations.design, equations.layout
        derived, basis = self._derived
        return {
            "format_version": None,
            "mme_version": __version__,
            "formulas": None,
            "traits": design.traits,
            "method": estimate.method,
            "solver": equations.solver.name,
            "backend": backend().name if equations.direct else None,
            "traces": estimate.traces,
            "reliability": self._reliability,
            "ginverse": self._options.ginverse,
            "converged": estimate.converged and equations.converged,
            "iterations": estimate.iterations,
            "solver_iterations": equations.iterative and equations.iterative.iterations,
            "records_used": design.records_used,
            "records_dropped": collectives.total(design.height) - design.records_used,
            "equations": layout.equations,
            "rank_x": layout.basis.rank,
            "confounded": self._confounded,
            "terms": [
                {
                    "name": term.name,
                    "levels": term.covariance.levels,
                    "slots": term.covariance.labels,
                    "genetic": term.genetic,
                }
                for term in design.terms
            ],
            "parameters": design.parameters.names,
            "loglik": loglik,
            "derived": derived,
            "ratio_basis": basis,
            "checks": misfits,
        }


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
