"""The normal liability behind ordered classes, and its likelihood's derivatives by the thresholds t."""

import numpy as np
import scipy  # scipy.special loads on first use

from mme.arrays import Codes, Matrix, Vector
from mme.mpi import collectives

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)

Scale = float | Vector  # the standard deviation of a liability, for all records or for each


class Intervals:
    """Where each record's liability lies: between b and a, in standard deviations from its mean.

    With P = Φ(a) - Φ(b), A = φ(a)/P and B = φ(b)/P, the slope is B - A and the weight s² + aA - bB.
    """

    def __init__(self, classes: Codes, predictor: Vector, thresholds: Vector, scale: Scale) -> None:
        self._classes = classes
        self._count = len(thresholds)
        self._scale = scale
        # The open ends are so far out that their densities are exactly zero.
        ends = np.concatenate([[-1e6], thresholds, [1e6]])
        self._upper = (ends[1:][classes] - predictor) / scale
        self._lower = (ends[classes] - predictor) / scale
        # An interval above zero is mirrored, since only small probabilities keep their digits.
        to_high = scipy.special.log_ndtr(np.minimum(self._upper, -self._lower))
        to_low = scipy.special.log_ndtr(np.minimum(self._lower, -self._upper))
        self.loglik: Vector = to_high + np.log(-np.expm1(to_low - to_high))
        self._at_upper = np.exp(-0.5 * self._upper**2 - LOG_ROOT_TWO_PI - self.loglik)
        self._at_lower = np.exp(-0.5 * self._lower**2 - LOG_ROOT_TWO_PI - self.loglik)
        self.slope: Vector = self._at_lower - self._at_upper
        self._moment = self._upper * self._at_upper - self._lower * self._at_lower
        self.weight: Vector = (self.slope**2 + self._moment).clip(0, 1)

    def _by_threshold(self, of_upper: Vector, of_lower: Vector) -> Vector:
        """Add up, for each threshold, values of the records that it bounds from above and from below."""
        from_above = np.bincount(self._classes, of_upper, self._count + 1)[:-1]
        from_below = np.bincount(self._classes, of_lower, self._count + 1)[1:]
        return collectives.total(from_above + from_below)

    def gradient(self, counts: Scale) -> Vector:
        """Return Σ ∂l/∂t, with each record taken `counts` times."""
        factor = counts / self._scale
        return self._by_threshold(factor * self._at_upper, -factor * self._at_lower)

    def information(self, counts: Scale) -> Matrix:
        """Return -Σ ∂²l/∂t∂t′, which is tridiagonal."""
        factor = counts / self._scale**2
        at_upper, at_lower = self._at_upper, self._at_lower
        diagonal = self._by_threshold(
            factor * at_upper * (self._upper + at_upper), factor * at_lower * (at_lower - self._lower)
        )
        beside = -collectives.total(np.bincount(self._classes, factor * at_upper * at_lower, self._count + 1)[1:-1])
        return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)

    def _slope_by_ends(self) -> tuple[Vector, Vector]:
        return self._at_upper * (self._upper - self.slope), self._at_lower * (self.slope - self._lower)

    def slope_changes(self, counts: Scale) -> Matrix:
        """Return (records, thresholds): ∂s/∂t."""
        by_upper, by_lower = self._slope_by_ends()
        factor = counts / self._scale**2
        changes = np.zeros((len(self._classes), self._count + 2))
        records = np.arange(len(self._classes))
        changes[records, self._classes + 1] = factor * by_upper
        changes[records, self._classes] = factor * by_lower
        return changes[:, 1:-1]

    def slope_sums(self, factors: Vector) -> Vector:
        """Return Σ factor × ∂s/∂t."""
        by_upper, by_lower = self._slope_by_ends()
        scaled = factors / self._scale**2
        return self._by_threshold(scaled * by_upper, scaled * by_lower)

    def weight_by_ends(self) -> tuple[Vector, Vector]:
        """Return each record's ∂w/∂t, for the threshold above it and for the one below."""
        slope_by_upper, slope_by_lower = self._slope_by_ends()
        by_upper = 2 * self.slope * slope_by_upper + self._at_upper * (1 - self._upper**2 - self._moment)
        by_lower = 2 * self.slope * slope_by_lower - self._at_lower * (1 - self._lower**2 - self._moment)
        return by_upper / self._scale**3, by_lower / self._scale**3

    def weight_changes(self, factors: Vector) -> Vector:
        """Return Σ factor × ∂w/∂t."""
        by_upper, by_lower = self.weight_by_ends()
        return self._by_threshold(factors * by_upper, factors * by_lower)
