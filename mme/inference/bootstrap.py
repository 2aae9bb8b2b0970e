"""The bootstrap, for statistics that are functions of sums over animals."""

from typing import NamedTuple

import numpy as np

from mme.arrays import Codes, Matrix, Vector

REPLICATES = 2_000
_MOST_LOTS = 1_000
_LEAST_UNITS = 5


class Moments(NamedTuple):
    """Of two variables x and y, in each replicate."""

    mean_x: Vector
    mean_y: Vector
    variance_x: Vector
    variance_y: Vector
    covariance: Vector

    @property
    def correlation(self) -> Vector:
        return ratio(self.covariance, np.sqrt(self.variance_x * self.variance_y))


def resampled_means(columns: list[Vector], units: Codes, generator: np.random.Generator) -> Matrix:
    """Return (columns, replicates): the columns' means when the units, each with all its rows, are resampled.

    Many units are first dealt at random into lots, and the lots resampled. The means vary just as much, and the
    cost does not grow with the replicates. Too few units give NaN.
    """
    distinct, unit_of_row = np.unique(units, return_inverse=True)
    if len(distinct) < _LEAST_UNITS:
        return np.full((len(columns), REPLICATES), np.nan)
    lots = min(len(distinct), _MOST_LOTS)
    lot_of_row = (generator.permutation(len(distinct)) % lots)[unit_of_row]
    sums = np.array([np.bincount(lot_of_row, column, lots) for column in (np.ones(len(units)), *columns)])
    drawn = generator.integers(lots, size=(REPLICATES, lots))
    totals = np.array([of_lots[drawn].sum(axis=1) for of_lots in sums])
    return totals[1:] / totals[0]


def resampled_moments(x: Vector, y: Vector, units: Codes, generator: np.random.Generator) -> Moments:
    """Return the means, variances and covariance of x and y in each replicate."""
    centre_x, centre_y = x.mean(), y.mean()
    x, y = x - centre_x, y - centre_y
    mean_x, mean_y, xx, yy, xy = resampled_means([x, y, x * x, y * y, x * y], units, generator)
    variance_x, variance_y = (xx - mean_x**2).clip(0), (yy - mean_y**2).clip(0)
    return Moments(mean_x + centre_x, mean_y + centre_y, variance_x, variance_y, xy - mean_x * mean_y)


def ratio(numerator: Vector, denominator: Vector) -> Vector:
    """Return NaN for a replicate whose denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def interval(replicates: Vector) -> tuple[float, float] | tuple[None, None]:
    """Return the 95% percentile interval."""
    defined = replicates[np.isfinite(replicates)]
    if not len(defined):
        return None, None
    lower, upper = np.quantile(defined, [0.025, 0.975])
    return float(lower), float(upper)
