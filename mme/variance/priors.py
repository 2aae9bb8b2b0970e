"""The prior moments E θθ' that baique needs."""

import os
from typing import Any

import numpy as np

from mme.arrays import Matrix, Vector, finite_array
from mme.errors import InputError, listing
from mme.io.tables import Table
from mme.model.covariance import Parameters
from mme.model.formula.linear import compact_name
from mme.model.small_matrices import standardised
from mme.variance.given_variances import completed


def prior_moments(parameters: Parameters, mean: Vector, moments: Any, covariance: Any) -> Matrix:
    """Return the moments as given, or from a mean and covariance. A mean alone is a point prior."""
    names = parameters.names
    has_mean = not np.isnan(mean).all()
    if moments is not None:
        if covariance is not None or has_mean:
            raise InputError("baique was given two priors. Give --prior-moments, or a mean and --prior-covariance.")
        matrix = _read_matrix(moments, names, "the prior moments")
    elif has_mean:
        mean = completed(parameters, mean, None, "baique, for its prior mean,")
        matrix = np.outer(mean, mean)
        if covariance is not None:
            matrix += _read_matrix(covariance, names, "the prior covariance")
    else:
        raise InputError("baique needs a prior: --prior-moments FILE, or a mean by --var with --prior-covariance FILE.")
    if (matrix < 0).any():
        a, b = np.argwhere(matrix < 0)[0]
        raise InputError(
            f"The prior moment of {names[a]} and {names[b]} is negative. No prior on variances has that, and no "
            "estimate exists. Give E(θᵢθⱼ), the mean of the product."
        )
    if matrix[-1, -1] == 0:
        raise InputError(
            "The prior puts the residual variance at zero, where no estimate exists. Give it a positive moment."
        )
    return matrix


def point_of(moments: Matrix) -> Vector | None:
    """Return θ⁰ if the moments are θ⁰θ⁰'."""
    point = moments[-1] / np.sqrt(moments[-1, -1])
    return point if np.allclose(np.outer(point, point), moments, rtol=1e-12, atol=0) else None


def _read_matrix(source: Any, names: list[str], role: str) -> Matrix:
    """Read a symmetric, semi-definite matrix: an array in the order of θ, or a table headed by the terms' names."""
    if isinstance(source, list | tuple | np.ndarray):
        matrix = finite_array(source)
    else:
        matrix = _from_table(Table(source, role), names)
    place = os.fspath(source) if isinstance(source, str | os.PathLike) else role
    if matrix is None or matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(f"{place}: give {len(names)} rows of numbers under the headings {listing(names, 12)}.")
    scaled = standardised(matrix)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-9) or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise InputError(
            f"{place}: the matrix is not symmetric and positive semi-definite, so no prior has it. Check its elements."
        )
    return (matrix + matrix.T) / 2


def _from_table(table: Table, names: list[str]) -> Matrix | None:
    """Return the matrix in the order of `names`. The table's rows are in the order of its columns."""
    wanted = [compact_name(name) for name in names]
    headings = [heading for heading in table.names if compact_name(heading) in wanted]
    if not len(headings) == len(names) == table.height:
        return None
    order = [compact_name(heading) for heading in headings]
    places = [order.index(name) for name in wanted]
    return np.column_stack([table.numbers(heading) for heading in headings])[np.ix_(places, places)]
