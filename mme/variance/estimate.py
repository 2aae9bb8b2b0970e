"""What every estimator returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Matrix, Vector
from mme.model.covariance import Parameters
from mme.model.small_matrices import clipped

LEAST_RESIDUAL = 1e-6  # of a trait's total variance: the equations need R⁻¹


@dataclass(frozen=True)
class Estimate:
    """Estimated variance components, with their sampling covariance and how they were reached."""

    method: str
    theta: Vector
    covariance: Matrix | None = None  # of the estimates
    boundary: Mask | None = None  # the parameters of each matrix that is singular, or not a covariance matrix
    traces: str | None = None  # "exact" or "stochastic"
    monte_carlo: Matrix | None = None  # the covariance that the probes add
    converged: bool = True
    iterations: int = 0
    details: dict[str, Any] = field(default_factory=dict)  # for summary.json
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)  # the method's own


def admissible(parameters: Parameters, theta: Vector) -> tuple[Vector, Mask]:
    """Return the nearest θ that is a valid covariance, with negative variances cut at zero, and what was changed."""
    scales = parameters.phenotypic_scales(np.abs(theta) * parameters.is_variance)
    parts, changed = [], []
    for (block, values), scale in zip(parameters.split(theta), scales, strict=True):
        bounds = block.model.bounds
        slack = bounds.slack(values)
        slack_scale = block.slack_scale(scale)
        least = np.linalg.eigvalsh(slack / np.outer(slack_scale, slack_scale))[0]
        is_invalid = least <= 1e-14 if block.is_residual else least < -1e-14
        if is_invalid:
            floor = LEAST_RESIDUAL if block.is_residual else 0.0
            parts.append(bounds.with_slack(values, clipped(slack, slack_scale, floor)))
        else:
            parts.append(values)
        changed.append(is_invalid)
    return np.concatenate(parts, dtype=float), parameters.spread(changed)
