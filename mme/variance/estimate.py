"""What every estimator returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Matrix, Vector
from mme.model.covariance import Parameters, clipped

LEAST_RESIDUAL = 1e-6  # of a trait's total variance: the equations need R⁻¹


@dataclass(frozen=True)
class Estimate:
    method: str
    theta: Vector
    covariance: Matrix | None = None  # of the estimates
    boundary: Mask | None = None
    traces: str | None = None
    monte_carlo: Matrix | None = None  # the covariance that the probes add
    converged: bool = True
    iterations: int = 0
    details: dict[str, Any] = field(default_factory=dict)  # for summary.json
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)  # the method's own


def admissible(parameters: Parameters, theta: Vector) -> tuple[Vector, Mask]:
    """Return the nearest θ that is a valid covariance, with negative variances cut at zero, and what was changed."""
    total = parameters.trait_variances(np.abs(theta) * parameters.is_variance)[0]
    matrices, changed = [], []
    for block, matrix, scale in zip(
        parameters.blocks, parameters.matrices(theta), parameters.scales(total), strict=True
    ):
        least = np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0]
        changed.append(least <= 1e-14 if block.is_residual else least < -1e-14)
        matrices.append(clipped(matrix, scale, LEAST_RESIDUAL * block.is_residual) if changed[-1] else matrix)
    return parameters.vector(matrices), parameters.spread(changed)
