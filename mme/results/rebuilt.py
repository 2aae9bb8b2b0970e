"""A fit's model, rebuilt from its data as far as a question needs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.equations.selection import SolverNeeds, Solvers
from mme.equations.system import Equations
from mme.errors import InputError
from mme.families.errors import AddedErrors, WorkingTester
from mme.families.fitted import FittedOutcome
from mme.families.variances import check_inference
from mme.inference.association.table import MarkerTests, check_has_markers
from mme.inference.contrasts import Tester
from mme.inference.operator import ModelInverse
from mme.inference.profile.table import check_profile, profile_intervals
from mme.inference.proofs.base import GeneticBase
from mme.inference.reliability import prediction_errors
from mme.inference.reliability.errors import PredictionErrors
from mme.linalg.ginverse import Constraints
from mme.model.design import Design
from mme.options import Options
from mme.results.content import BASE_TABLE, ERRORS_TABLE, Content
from mme.results.inverse import SharedInverse
from mme.runtime.journal import Journal
from mme.variance.estimate import Estimate, admissible
from mme.variance.restrictions import Restrictions


def fitted_outcome(content: Content, design: Design) -> FittedOutcome | None:
    """Return a fit's trait that is scored in classes or counted, if it has one."""
    if design.outcome is None:
        return None
    fixed = content.tables["fixed"]["estimate"].to_numpy()
    return FittedOutcome(design, content.estimates("variances"), fixed, content.solutions())


class RebuiltModel:
    """Each part is made on first use, and then kept."""

    def __init__(self, content: Content) -> None:
        self._content = content
        self._testers: dict[str, Tester] = {}

    @cached_property
    def design(self) -> Design:
        with Journal(silent=True).open():  # its notes were given when the model was fitted
            design = self._content.source.design()
        row_counts = {
            "variances": len(design.parameters),
            "fixed": len(design.fixed_names) + self._content.thresholds,
            "random": sum(term.z.shape[1] for term in design.terms),
        }
        if any(len(self._content.tables[name]) != count for name, count in row_counts.items()):
            raise InputError("The saved tables do not belong to the saved data. Restore the folder, or fit again.")
        return design

    @cached_property
    def estimate(self) -> Estimate:
        """The variance components as they are reported, which may be negative."""
        summary = self._content.summary
        theta = self._content.estimates("variances")
        covariance, converged = self._content.covariance, summary["converged"]
        return Estimate(summary["method"], theta, covariance, traces=summary["traces"], converged=converged)

    @cached_property
    def admissible_estimate(self) -> Estimate:
        """The variance components as BLUE and BLUP used them: cut at zero."""
        theta, _ = admissible(self.design.parameters, self.estimate.theta)
        return replace(self.estimate, theta=theta)

    @cached_property
    def generalised(self) -> FittedOutcome | None:
        """The trait that is scored in classes or counted, if there is one."""
        return fitted_outcome(self._content, self.design)

    @cached_property
    def added_errors(self) -> AddedErrors:
        """What such a trait's fixed effects have beyond the errors that the equations give."""
        tables = self._content.tables
        if ERRORS_TABLE in tables:
            return AddedErrors.from_table(tables[ERRORS_TABLE])
        return AddedErrors.none(len(tables["fixed"]))

    @property
    def linear_design(self) -> Design:
        """The design that the equations are of: for such a trait, its working model at the estimates."""
        return self.generalised.working_design if self.generalised else self.design

    @property
    def linear_beta(self) -> Vector:
        """The β that goes with that design."""
        return self.generalised.solved_beta if self.generalised else self._content.estimates("fixed")

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.design)

    @cached_property
    def _equations(self) -> Equations:
        solver = "pcg" if self._content.summary["solver"] == "pcg" else "auto"
        layout = Layout(self.linear_design, self.layout.basis)
        return Solvers(layout).choose(SolverNeeds(solver, inverse=False, many=True))[0]

    @property
    def equations(self) -> Equations:
        """The equations at the fit's variances, wherever an earlier question has left them."""
        self._equations.set(self.admissible_estimate.theta)
        return self._equations

    @cached_property
    def restrictions(self) -> Restrictions:
        saved = self._content.summary["restrictions"]
        return Restrictions(np.reshape(saved["R"], (-1, len(self.estimate.theta))), np.array(saved["c"], float))

    def tester(self, df: Any = None) -> Tester:
        """Return the tester for a choice of `df`, by default the run's."""
        df = Options.checked({"df": df or self._content.summary.get("df")}).df
        equations = self.equations  # a tester that was kept needs them at the variances too
        if self.generalised:
            check_inference(self.generalised.outcome.family, df)
            return WorkingTester.at(equations, self.linear_beta, self.added_errors)
        if df not in self._testers:
            self._testers[df] = Tester.of(equations, self.estimate, df, self.restrictions.matrix)
        return self._testers[df]

    def marker_tests(self) -> pl.DataFrame:
        check_has_markers(self.design)
        return MarkerTests(self.equations).of(self.equations)[1]

    def profile_intervals(self, level: float) -> pl.DataFrame:
        if self.generalised:
            check_inference(self.generalised.outcome.family, profile=True)
        check_profile(self.estimate.method)
        equations = self.equations
        if not equations.direct:
            equations = Solvers(self.layout).choose(SolverNeeds(estimating=True, exact="A likelihood interval"))[0]
        equations.set(self.estimate.theta)
        fixed = self._content.tables["fixed"]
        return profile_intervals(equations, self.estimate, self.restrictions, (), fixed, self._constraints(), level)

    def inverse(self, kind: str) -> ModelInverse:
        """Return a g-inverse under the fit's constraints."""
        return SharedInverse(self, self.equations, self.admissible_estimate.theta, self._constraints(), kind)

    def prediction_errors(self) -> PredictionErrors | None:
        """Return the errors of the random effects, found as the run found them."""
        method = self._content.summary["reliability"]
        if method == "none":
            return None
        errors = prediction_errors(self.equations, method, self.base_weights())
        if errors and self.generalised:
            self.generalised.add_threshold_errors(errors, self.equations)
        return errors

    def base_weights(self) -> dict[int, Vector] | None:
        """Return, by the place of a term, the weights over its levels that give the mean of any base."""
        if not self._content.base:
            return None
        base = GeneticBase.from_table(self._content.base["name"], self._content.tables[BASE_TABLE], self.design)
        return base.weights(self.design)

    def _constraints(self) -> Constraints:
        basis = self.layout.basis
        rows = self._content.constraints
        return Constraints(basis.null, basis.zeroed, rows, ["that was saved"] * rows.shape[0])
