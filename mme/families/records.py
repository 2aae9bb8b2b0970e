"""The likelihood of a model's records, and the linear model that matches it around one linear predictor.

Beside linear traits, a liability has the mean m = η + b′e and a smaller variance, given their residuals e.
Alone, m is η with any offset.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.families.distributions import family_of
from mme.families.liability import Intervals, Scale
from mme.families.working import working_residual
from mme.model.design import Design
from mme.model.residual import Residual
from mme.model.separation import Separation
from mme.mpi import collectives
from mme.runtime.journal import stage

# Each record is tied to a fixed m with this share of a usual record's weight, so that every effect has a finite mode.
_TIE = 1e-9
_TIE_OF_SEPARATED = 1e-6  # in place of the record itself
_TIE_IN_GROUP = 1e-2  # of a descendant of a separated genetic group, whose effect is part of the breeding values


@dataclass(frozen=True)
class Expansion:
    """The log-likelihood to second order around one m. The arrays are over the records of the generalised trait."""

    means: Vector  # m
    thresholds: Vector
    loglik: float  # of the generalised trait, less its constant
    ties: float  # what the ties add to that
    slope: Vector
    weight: Vector
    weight_slope: Vector | None
    intervals: Intervals | None


class Records:
    """A model's records, at the residual covariance in θ."""

    def __init__(self, design: Design, theta: Vector, with_third: bool = False) -> None:
        """`with_third` makes each expansion hold ∂w/∂η."""
        assert design.outcome
        self.design = design
        self.outcome = design.outcome
        self.family = family_of(design.outcome)
        self.rows = design.rows_of(design.outcome.trait)
        self.is_joint = len(design.traits) > 1
        self._with_third = with_third
        self._offset: Scale = 0.0 if design.offset is None else design.offset.values[self.rows]

        residuals = design.parameters.matrices(theta)[len(design.terms) :]
        variance = float(residuals[0][design.outcome.trait, design.outcome.trait])
        self._precision = design.residual.precision(residuals)
        self._variances: Scale = 1 / self._precision.diagonal()[self.rows] if self.is_joint else variance
        is_probit = design.outcome.family == "probit"
        self._scales: Scale = np.sqrt(self._variances) if is_probit else 1.0
        self.scale = variance**0.5 if is_probit else 1.0  # of the liability, given nothing

        self.separation = Separation.of(design)
        self.counts: Scale = 1.0 if design.outcome.weights is None else design.outcome.weights
        means, thresholds = (self.scale * values for values in self.family.start(self._offset))
        weights = self.family.derivatives(means, thresholds, self._scales, third=False).weight
        self.usual_weight = collectives.mean(self.counts * weights)
        self._start_means, self._start_thresholds = means, thresholds
        self._tie: Scale = _TIE * self.usual_weight
        if self.separation.levels:
            self._set_aside_separated()
        self.separated_groups, in_groups = self.separation.genetic_groups(design)
        if self.separated_groups:
            counts = self.counts * np.ones(len(means))
            count, weight, mean = collectives.total([float(counts.sum()), counts @ weights, counts @ means])
            self._tie = np.where(in_groups, _TIE_IN_GROUP * counts * weight / count, self._tie)
            self._start_means[in_groups] = mean / count

    def _set_aside_separated(self) -> None:
        """Let such a record count for nothing, and tie it to an m that stands for infinity."""
        low, high = self.separation.low, self.separation.high
        far = self.family.far * self.scale
        self.counts = np.where(self.is_informative, self.counts, 0.0)
        self._tie = np.where(self.is_informative, self._tie, _TIE_OF_SEPARATED * self.usual_weight)
        self._start_means[low] = -far
        self._start_means[high] = far + self._start_thresholds.max(initial=0)

    @cached_property
    def is_informative(self) -> Mask:
        return ~(self.separation.low | self.separation.high)

    def start(self) -> Expansion:
        return self.expand(self._start_means, self._start_thresholds)

    def expand(self, means: Vector, thresholds: Vector) -> Expansion:
        with stage("reweight"):
            of_records = self.family.derivatives(means, thresholds, self._scales, self._with_third)
            distance = means - self._start_means
            pull = self._tie * distance
            loglik, ties = collectives.total(
                [float(np.sum(self.counts * of_records.loglik)), -float(pull @ distance) / 2]
            )
            return Expansion(
                means,
                thresholds,
                loglik,
                ties,
                self.counts * of_records.slope - pull,
                self.counts * of_records.weight + self._tie,
                None if of_records.weight_slope is None else self.counts * of_records.weight_slope,
                of_records.intervals,
            )

    @cached_property
    def constant(self) -> float:
        """The part of the log-likelihood that depends on no parameter."""
        return collectives.total(float(np.sum(self.counts * self.family.constants())))

    @cached_property
    def _linear_records(self) -> Vector:
        """The observations, with 0 for those of the generalised trait."""
        y = self.design.y.copy()
        y[self.rows] = 0
        return y

    def means_at(self, predictor: Vector) -> Vector:
        """Return m, from Xβ + Zu of every observation."""
        if self.is_joint:
            predictor = self.mean_changes((predictor - self._linear_records)[:, None])[:, 0]
        return predictor + self._offset

    def mean_changes(self, changes: Matrix) -> Matrix:
        """Return how m moves, for columns of changes in Xβ + Zu. The trait's row of R⁻¹ is (-b, 1)/variance."""
        if not self.is_joint:
            return changes
        return (self._precision @ changes)[self.rows] * np.reshape(self._variances, (-1, 1))

    def linear_loglik(self, predictor: Vector) -> float:
        """Return -e′R⁻¹e/2 over the linear traits alone."""
        if not self.is_joint:
            return 0.0
        residuals = self._linear_records - predictor
        residuals[self.rows] = 0
        weighted = self._precision @ residuals
        squares = residuals @ weighted - np.sum(self._variances * weighted[self.rows] ** 2)
        return -collectives.total(float(squares)) / 2

    def spread(self, values: Matrix) -> Matrix:
        """Return columns over the generalised trait's records as columns over all the observations."""
        if not self.is_joint:
            return values
        of_all = np.zeros((len(self.design.y), values.shape[1]))
        of_all[self.rows] = values
        return of_all

    def working_response(self, expansion: Expansion, weights: Vector | None = None) -> Vector:
        """Return m + s/w less any offset, beside the records of the linear traits. `weights` may stand in for w."""
        response = expansion.means - self._offset + expansion.slope / (expansion.weight if weights is None else weights)
        if not self.is_joint:
            return response
        y = self.design.y.copy()
        y[self.rows] = response
        return y

    def working_residual(self, expansion: Expansion) -> Residual:
        """Return R in which a record's variance, given its linear traits, is 1/w."""
        with stage("reweight"):
            return working_residual(self.design.residual, self.outcome.trait, expansion.weight * self._variances)

    def working_design(self, expansion: Expansion) -> Design:
        """Return the linear model whose equations are those of Newton's method."""
        y, residual = self.working_response(expansion), self.working_residual(expansion)
        return replace(self.design, y=y, residual=residual, offset=None, outcome=None)
