"""The prior moments E θθ' that baique needs."""

import os
from typing import Any

import numpy as np

from mme.arrays import Matrix, Vector
from mme.errors import InputError, listing
from mme.io.tables import Table
from mme.model.covariance import Parameters, standardised
from mme.model.formula.linear import compact_name
from mme.variance.given_variances import completed


def prior_moments(parameters: Parameters, mean: Vector, moments: Any, covariance: Any) -> Matrix:
    """Return the moments as given, or from a mean and covariance. A mean alone is a point prior."""
    names, no_mean = parameters.names, np.isnan(mean).all()
    if moments is None and no_mean:
        raise InputError("baique needs a prior: --prior-moments FILE, or a mean by --var with --prior-covariance FILE.")
    if moments is None:
        mean = completed(parameters, mean, None, "baique, for its prior mean,")
        found = np.outer(mean, mean) + (0 if covariance is None else _read(covariance, names, "the prior covariance"))
    elif covariance is not None or not no_mean:
        raise InputError("baique was given two priors. Give --prior-moments, or a mean and --prior-covariance.")
    else:
        found = _read(moments, names, "the prior moments")
    for a, b in np.argwhere(found < 0)[:1]:
        raise InputError(
            f"The prior moment of {names[a]} and {names[b]} is negative. No prior on variances has that, and no "
            "estimate exists. Give E(θᵢθⱼ), the mean of the product."
        )
    if found[-1, -1] == 0:
        raise InputError(
            "The prior puts the residual variance at zero, where no estimate exists. Give it a positive moment."
        )
    return found


def point_of(moments: Matrix) -> Vector | None:
    """Return θ⁰ if the moments are θ⁰θ⁰'."""
    point = moments[-1] / np.sqrt(moments[-1, -1])
    return point if np.allclose(np.outer(point, point), moments, 1e-12, 0) else None


def _read(source: Any, names: list[str], role: str) -> Matrix:
    """Read a symmetric, semi-definite matrix: an array in the order of θ, or a table headed by the terms' names."""
    if isinstance(source, list | tuple | np.ndarray):
        try:
            matrix = np.array(source, float)
        except (TypeError, ValueError):
            matrix = np.empty(0)
    else:
        table = Table(source, role)
        role = os.fspath(source) if isinstance(source, str | os.PathLike) else role
        headings = [name for name in table.names if compact_name(name) in map(compact_name, names)]
        order = [compact_name(name) for name in headings]
        matrix = np.empty(0)
        if len(headings) == len(names) == table.height:
            places = [order.index(compact_name(name)) for name in names]
            matrix = np.column_stack([table.numbers(name) for name in headings])[np.ix_(places, places)]
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(f"{role}: give {len(names)} rows of numbers under the headings {listing(names, 12)}.")
    unit = standardised(matrix)
    if not np.allclose(unit, unit.T, 0, 1e-9) or np.linalg.eigvalsh(unit)[0] < -1e-9:
        raise InputError(
            f"{role}: the matrix is not symmetric and positive semi-definite, so no prior has it. Check its elements."
        )
    return (matrix + matrix.T) / 2
