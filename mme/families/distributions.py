"""How a record follows from its linear predictor η: its log-likelihood l(η), with slope s = l′ and weight w = -l″."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy  # scipy.special loads on first use

from mme.arrays import Codes, Vector
from mme.families.liability import LOG_ROOT_TWO_PI, Intervals, Scale
from mme.model.outcome import Outcome
from mme.mpi import collectives

_LARGEST_LOG_MEAN = 100.0  # of a count, so that a wild trial step cannot overflow


@dataclass(frozen=True)
class Derivatives:
    """Each record's log-likelihood, less what does not depend on η, and its derivatives by η."""

    loglik: Vector
    slope: Vector
    weight: Vector
    weight_slope: Vector | None  # ∂w/∂η, if it was asked for
    intervals: Intervals | None = None  # of an ordered trait


class Family(ABC):
    """The distribution of one trait's records. `thresholds` are empty unless its classes are ordered."""

    far: float  # an η this far beyond the middle makes the extreme record all but certain

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self.values = outcome.values

    def average(self, values: Vector) -> float:
        """Return the mean over the records of all MPI ranks, each as often as it counts."""
        weights = self.outcome.weights
        if weights is None:
            return collectives.mean(values)
        return collectives.mean(values * weights) / collectives.mean(weights)

    @property
    def observed(self) -> Vector:
        """The records, on the scale of `expected`."""
        return self.values

    @property
    @abstractmethod
    def residual_variance(self) -> float:
        """The variance on the scale of η that the records have beside their effects."""

    @abstractmethod
    def derivatives(self, predictor: Vector, thresholds: Vector, scale: Scale, third: bool) -> Derivatives:
        """Return l, s and w; and with `third`, ∂w/∂η."""

    def constants(self) -> Vector:
        """Return the part of each record's log-likelihood that does not depend on η."""
        return np.zeros(len(self.values))

    @abstractmethod
    def start(self, offset: Vector | float) -> tuple[Vector, Vector]:
        """Return an η for each record from which Newton's method is safe, and thresholds of which the first is 0."""

    @abstractmethod
    def expected(self, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        """Return a record's mean: the probability of the event, the count, or the score."""

    @abstractmethod
    def cumulative(self, values: Vector, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        """Return each record's chance of at most this value, which may be -1."""


class Poisson(Family):
    far = 15.0

    @property
    def residual_variance(self) -> float:
        """That of the logarithm of a count at the mean, by the log-normal approximation."""
        return float(np.log1p(1 / self.average(self.values)))

    def derivatives(self, predictor: Vector, thresholds: Vector, scale: Scale, third: bool) -> Derivatives:
        mean = self.expected(predictor, thresholds, 1.0)
        loglik = self.values * np.minimum(predictor, _LARGEST_LOG_MEAN) - mean
        return Derivatives(loglik, self.values - mean, mean, mean if third else None)

    def constants(self) -> Vector:
        return -scipy.special.gammaln(self.values + 1)

    def start(self, offset: Vector | float) -> tuple[Vector, Vector]:
        exposure = np.exp(offset) * np.ones(len(self.values))
        at_mean_rate = exposure * self.average(self.values) / self.average(exposure)
        return np.log((self.values + at_mean_rate) / 2), np.empty(0)

    def expected(self, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        return np.exp(np.minimum(predictor, _LARGEST_LOG_MEAN))

    def cumulative(self, values: Vector, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        return np.where(values < 0, 0, scipy.special.pdtr(values.clip(0), self.expected(predictor, thresholds, scale)))


class Binomial(Family):
    """Events among trials. A trait of two classes has one trial in each record."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.trials: Vector | float = 1.0 if outcome.trials is None else outcome.trials

    @property
    def observed(self) -> Vector:
        return self.values / self.trials

    @property
    def incidence(self) -> float:
        trials = self.outcome.trials
        return self.average(self.values) / (1.0 if trials is None else self.average(trials))

    def constants(self) -> Vector:
        if self.outcome.trials is None:
            return super().constants()
        log_gamma = scipy.special.gammaln
        return log_gamma(self.trials + 1) - log_gamma(self.values + 1) - log_gamma(self.trials - self.values + 1)

    def cumulative(self, values: Vector, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        trials = np.asarray(self.trials).astype(int)
        chance = scipy.special.bdtr(values.clip(0), trials, self.expected(predictor, thresholds, scale))
        return np.where(values < 0, 0, chance)


class Logit(Binomial):
    far = 15.0

    @property
    def residual_variance(self) -> float:
        """That of the logistic distribution."""
        return np.pi**2 / 3

    def derivatives(self, predictor: Vector, thresholds: Vector, scale: Scale, third: bool) -> Derivatives:
        odds = np.exp(-np.abs(predictor))  # of the less likely of the two, so that nothing overflows
        likelier = 1 / (1 + odds)
        chance = 0.5 + np.copysign(likelier - 0.5, predictor)
        loglik = self.values * predictor - self.trials * (np.maximum(predictor, 0) - np.log(likelier))
        weight = self.trials * odds * likelier**2
        weight_slope = weight * (1 - 2 * chance) if third else None
        return Derivatives(loglik, self.values - self.trials * chance, weight, weight_slope)

    def start(self, offset: Vector | float) -> tuple[Vector, Vector]:
        return scipy.special.logit((self.values + self.incidence) / (self.trials + 1)), np.empty(0)

    def expected(self, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        return scipy.special.expit(predictor)


class Probit(Binomial):
    far = 5.0

    @property
    def residual_variance(self) -> float:
        return 1.0

    def derivatives(self, predictor: Vector, thresholds: Vector, scale: Scale, third: bool) -> Derivatives:
        if self.outcome.trials is None:
            return _of_normal_tail(predictor, (2 * self.values - 1) / scale, third)
        event, other = (_of_normal_tail(predictor, side / scale, third=True) for side in (1, -1))
        others = self.trials - self.values

        def total(of_event: Vector | None, of_other: Vector | None) -> Vector:
            assert of_event is not None and of_other is not None
            return self.values * of_event + others * of_other

        return Derivatives(
            total(event.loglik, other.loglik),
            total(event.slope, other.slope),
            total(event.weight, other.weight),
            total(event.weight_slope, other.weight_slope),
        )

    def start(self, offset: Vector | float) -> tuple[Vector, Vector]:
        return np.full(len(self.values), scipy.special.ndtri(self.incidence)), np.empty(0)

    def expected(self, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        return scipy.special.ndtr(predictor / scale)


def _of_normal_tail(predictor: Vector, factor: Scale, third: bool) -> Derivatives:
    """Return the derivatives of log Φ(factor × η)."""
    x = factor * predictor
    loglik = scipy.special.log_ndtr(x)
    ratio = np.exp(-0.5 * x * x - LOG_ROOT_TWO_PI - loglik)  # φ/Φ
    weight = (ratio * (x + ratio)).clip(0, 1)
    squared = factor * factor
    weight_slope = squared * factor * (ratio - weight * (x + 2 * ratio)) if third else None
    return Derivatives(loglik, factor * ratio, squared * weight, weight_slope)


class Ordered(Family):
    """Three or more classes of a normal liability: P(y ≤ k) = Φ(tₖ - η)."""

    far = 5.0

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self._classes: Codes = outcome.values.astype(np.intp)
        self.scores = np.array(outcome.scores)

    @property
    def observed(self) -> Vector:
        return self.scores[self._classes]

    @property
    def residual_variance(self) -> float:
        return 1.0

    @property
    def shares(self) -> Vector:
        """Each class's share of the records."""
        counts = collectives.total(np.bincount(self._classes, self.outcome.weights, len(self.scores)).astype(float))
        return counts / counts.sum()

    def derivatives(self, predictor: Vector, thresholds: Vector, scale: Scale, third: bool) -> Derivatives:
        intervals = Intervals(self._classes, predictor, thresholds, scale)
        weight_slope = None
        if third:
            by_upper, by_lower = intervals.weight_by_ends()
            weight_slope = -(by_upper + by_lower)
        return Derivatives(
            intervals.loglik, intervals.slope / scale, intervals.weight / scale**2, weight_slope, intervals
        )

    def start(self, offset: Vector | float) -> tuple[Vector, Vector]:
        quantiles = scipy.special.ndtri(np.cumsum(self.shares)[:-1])
        return np.full(len(self.values), -quantiles[0]), quantiles - quantiles[0]

    def expected(self, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        mean = np.full(np.shape(predictor), self.scores[0])
        for threshold, rise in zip(thresholds, np.diff(self.scores), strict=True):
            mean += rise * scipy.special.ndtr((predictor - threshold) / scale)
        return mean

    def cumulative(self, values: Vector, predictor: Vector, thresholds: Vector, scale: float) -> Vector:
        ends = np.concatenate([[-np.inf], thresholds, [np.inf]])
        return scipy.special.ndtr((ends[values.astype(int) + 1] - predictor) / scale)


def family_of(outcome: Outcome) -> Family:
    if outcome.is_ordered:
        return Ordered(outcome)
    families: dict[str, type[Poisson | Logit | Probit]] = {"poisson": Poisson, "logit": Logit, "probit": Probit}
    return families[outcome.family](outcome)
