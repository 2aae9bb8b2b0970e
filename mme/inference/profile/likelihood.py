"""The likelihood, maximised again with one quantity held: a function of the variances, or under ML a fixed effect."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Vector
from mme.equations.layout import Layout
from mme.equations.pruning import Pruning
from mme.equations.selection import direct_equations, equations_like
from mme.equations.system import Equations
from mme.errors import ModelError
from mme.inference.profile.search import Fall
from mme.inference.ratios import Quantity
from mme.model.groups import with_explicit_groups
from mme.model.sources.matrices import fixed_from_matrix
from mme.runtime.journal import Journal, note
from mme.variance.bounds import feasible
from mme.variance.estimate import Estimate
from mme.variance.estimators import ESTIMATORS
from mme.variance.iteration import Settings, State, iterate
from mme.variance.restrictions import Restrictions
from mme.variance.search import maximise

_MOST_ITERATIONS = 60
_MOST_TANGENTS = 12
_OTHER_OPTIMUM = 0.01  # a gain in log-likelihood
_HELD = 1e-6  # how closely a quantity is held, as a share of its distance from the estimate

# A function of θ with its gradient, or None where it has no meaning, as a correlation has none at a variance of zero.
OfVariances = Callable[[Vector], Quantity | None]


class Likelihood:
    """A model's likelihood around its maximum."""

    def __init__(self, equations: Equations, estimate: Estimate, restrictions: Restrictions) -> None:
        self._zeroed = equations.layout.basis.zeroed
        pruning = Pruning.of(equations.layout)
        if pruning:
            equations = direct_equations(pruning.layout)
        self.equations = equations
        self.restrictions = restrictions
        self.theta = estimate.theta
        self.is_full = ESTIMATORS[estimate.method].likelihood == "full"
        self._marginal = equations_like(equations, equations.design.without_fixed()) if self.is_full else equations
        self._peak = self._loglik(self._maximised(equations, self.theta, restrictions))

    def _maximised(self, equations: Equations, start: Vector, restrictions: Restrictions) -> Estimate:
        settings = Settings(
            method="ml" if self.is_full else "reml",
            scoring=False,
            restrictions=restrictions,
            marginal=self._marginal,
            probes=None,
            add_probes=False,
            max_iterations=_MOST_ITERATIONS,
        )
        with Journal(silent=True).open():  # boundaries are usual here, and are no news
            if equations.parameters.is_linear:
                return iterate(equations, State(start), settings)
            return maximise(equations, start, State(start), settings, starts=1)

    @staticmethod
    def _loglik(estimate: Estimate) -> float:
        return estimate.details["history"][-1]["loglik"]

    def _fall(self, estimate: Estimate) -> Fall:
        if self._loglik(estimate) > self._peak + _OTHER_OPTIMUM:
            note("The profiles met a higher likelihood than the fit's, which is at a local optimum. Add --starts.")
        return Fall(float(np.sqrt(2 * max(self._peak - self._loglik(estimate), 0))), estimate.converged)

    def of_variances(self, function: OfVariances) -> Callable[[float], Fall]:
        """Return the profile of a function of θ, by its value."""
        at_estimate = function(self.theta)
        assert at_estimate
        solved = {at_estimate.value: self.theta}  # each fit starts from the nearest

        def fall_at(value: float) -> Fall:
            theta = solved[min(solved, key=lambda other: abs(other - value))]
            tolerance = _HELD * abs(value - at_estimate.value)
            # A ratio is held by one linear restriction. A correlation is not, so its tangent is taken until it settles.
            for _ in range(_MOST_TANGENTS):
                try:
                    theta, restrictions = self._tangent(function, theta, value, tolerance)
                except ModelError:
                    return Fall(np.inf)
                try:
                    estimate = self._maximised(self.equations, theta, restrictions)
                except (ModelError, np.linalg.LinAlgError):
                    return Fall(np.inf, is_sure=False)
                theta = estimate.theta
                reached = function(theta)
                if reached is None or not estimate.converged or abs(reached.value - value) <= tolerance:
                    break
            if reached is not None and estimate.converged:
                solved[value] = theta
            return self._fall(estimate)

        return fall_at

    def _tangent(
        self, function: OfVariances, theta: Vector, value: float, tolerance: float
    ) -> tuple[Vector, Restrictions]:
        """Return a valid θ near this one at which a function has a value, and the restrictions that keep it there."""
        parameters = self.equations.parameters
        quantity = function(theta)
        assert quantity
        for _ in range(2 * _MOST_TANGENTS):
            matrix = np.vstack([self.restrictions.matrix, quantity.gradient])
            values = np.append(self.restrictions.values, quantity.gradient @ theta + value - quantity.value)
            restrictions = Restrictions.read(parameters, (matrix, values))
            if abs(quantity.value - value) <= tolerance / 100:
                break
            moved = feasible(parameters, theta, restrictions)
            quantity = function(moved)
            if quantity is None:
                break
            theta = moved
        return theta, restrictions

    def of_fixed(self, trait: int, function: Vector) -> Callable[[float], Fall]:
        """Return the full likelihood's profile of k'β, for k over one trait's columns of X and the zeroed solution."""
        design = with_explicit_groups(self.equations.design)
        columns = design.fixed_slices[trait]
        kept: Codes = np.setdiff1d(np.arange(columns.start, columns.stop), self._zeroed) - columns.start
        pivot = kept[np.abs(function[kept]).argmax()]
        others = kept[kept != pivot]

        # With k'β = c the pivot's effect follows from the others', and its column becomes an offset.
        x = sp.csc_array(design.fixed[trait].matrix(design.counts[trait]))
        per_unit = x[:, [pivot]] / function[pivot]
        fixed = list(design.fixed)
        fixed[trait] = fixed_from_matrix(sp.csc_array(x[:, others] - per_unit @ sp.csc_array(function[None, others])))
        reduced = equations_like(self.equations, replace(design, fixed=fixed))
        offset = np.zeros(len(design.y))
        offset[design.rows_of(trait)] = per_unit.toarray()[:, 0]

        def fall_at(value: float) -> Fall:
            shifted = reduced.design.with_y(design.y - value * offset)
            equations = Equations(Layout(shifted, reduced.layout.basis), reduced.solver)
            try:
                return self._fall(self._maximised(equations, self.theta, self.restrictions))
            except (ModelError, np.linalg.LinAlgError):
                return Fall(np.inf, is_sure=False)

        return fall_at
