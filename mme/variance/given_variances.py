"""Variances that the user gives: by name, from a variances.csv, or from an earlier fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mme.arrays import Matrix, Vector, finite_array
from mme.errors import InputError, listing, suggestion
from mme.io.tables import Table
from mme.model.covariance import Covariance, Parameters
from mme.model.formula.linear import compact_name
from mme.model.small_matrices import deviations, standardised
from mme.variance.variance_table import assign_from_table, block_index


def element_names(parameters: Parameters) -> dict[str, int]:
    """Return the place in θ of each name of an element: `term`, `term:a,b`, `term:b,a`, or `term:a` for a variance."""
    places = {}
    for block, part in zip(parameters.blocks, parameters.slices, strict=True):
        if block.model.within_levels.kind != "us":
            continue
        for place, (a, b) in enumerate(zip(*block.elements, strict=True), part.start):
            first, second = block.labels[a], block.labels[b]
            spellings = [f"{first},{second}", f"{second},{first}"]
            if a == b:
                spellings.append(first)
            for spelling in spellings:
                places[compact_name(f"{block.term}:{spelling}")] = place
    return places | {compact_name(name): place for place, name in enumerate(parameters.names)}


def given_values(parameters: Parameters, *sources: Any) -> Vector:
    """Return θ from these sources, the later over the earlier, with NaN where none has a value."""
    theta = np.full(len(parameters), np.nan)
    for source in sources:
        if isinstance(source, Mapping):
            for name, value in source.items():
                _assign_by_name(parameters, theta, str(name), value)
        elif isinstance(source, list | tuple | np.ndarray):
            theta[:] = _in_order(parameters, source)
        elif source is not None:
            table = source.varcorr() if hasattr(source, "varcorr") else source
            assign_from_table(parameters, theta, Table(table, "the variances"))
    return theta


def completed(parameters: Parameters, theta: Vector, defaults: Vector | None, purpose: str = "") -> Vector:
    """Fill in what is missing, or refuse; and refuse what is not a covariance matrix."""
    missing = np.isnan(theta)
    if missing.any():
        if defaults is None:
            absent = [name for name, is_missing in zip(parameters.names, missing, strict=True) if is_missing]
            raise InputError(
                f"{purpose} needs a value for {listing(absent, 12)}. Give --var '{absent[0]}=VALUE' for each, or "
                "--variances with an earlier variances.csv (variances= in Python)."
            )
        # A default covariance need not suit the variances that the user gave, so beside those it is zero.
        partly_given = parameters.spread([not missing[part].all() for part in parameters.slices])
        is_covariance = ~parameters.is_variance & (parameters.powers == 1)
        theta = np.where(missing, defaults * ~(is_covariance & partly_given), theta)
    for block, values in parameters.split(theta):
        if not block.is_unstructured:
            _check_limits(block, values)
        _check_definite(block, block.matrix(values))
    return theta


def _check_limits(block: Covariance, values: Vector) -> None:
    """Refuse a parameter of a structure that is outside its own limits."""
    bounds = block.model.bounds
    is_outside = np.diag(bounds.slack(values)) < -1e-12
    offends = bounds.slopes.diagonal(axis1=1, axis2=2)[:, is_outside].any(axis=1)
    if offends.any():
        place = int(offends.argmax())
        wanted = "A correlation must be inside ±1, and possible for all the levels at once."
        if block.model.is_variance[place]:
            wanted = "A variance must be zero or more."
        raise InputError(f"The value given for {block.names[place]} is {values[place]:g}. {wanted}")


def _check_definite(block: Covariance, matrix: Matrix) -> None:
    """Refuse a G₀ that is not semi-definite, or an R₀ that is not definite."""
    least = np.linalg.eigvalsh(standardised(matrix))[0]
    covaries_without_variance = (matrix[np.diag(matrix) == 0] != 0).any()
    if least < -1e-9 or covaries_without_variance or (block.is_residual and least <= 1e-14):
        wanted = "above zero" if block.is_residual else "zero or more"
        if len(block) == 1:
            raise InputError(f"The variance given for {block.term} is {matrix[0, 0]:g}. It must be {wanted}.")
        raise InputError(
            f"The covariance matrix given for {block.term} is not positive definite. Its variances must be "
            f"{wanted}, and its correlations possible together and within ±1."
        )


def _numbers(name: str, value: Any) -> np.ndarray:
    """Return a number, an array, or text such as '2,1;1,3' as an array."""
    if isinstance(value, str):
        value = [row.replace(",", " ").split() for row in value.split(";")]
    numbers = finite_array(value)
    if numbers is None or not numbers.size:
        raise InputError(f"The value given for {name} is not a number. Write 2.5, or a matrix by rows as '2,1;1,3'.")
    return numbers


def _in_order(parameters: Parameters, values: Any) -> list[float]:
    """Read a list or an array with one number for each parameter."""
    if getattr(values, "ndim", 1) == 1 and len(values) == len(parameters):
        numbers = [_numbers(name, value) for name, value in zip(parameters.names, values, strict=True)]
        if all(number.size == 1 for number in numbers):
            return [number.item() for number in numbers]
    raise InputError(f"Give a variance for each of {listing(parameters.names, 12)}, or a dict by name.")


def _assign_by_name(parameters: Parameters, theta: Vector, name: str, value: Any) -> None:
    """Put a term's whole matrix, or one parameter, into θ."""
    numbers = _numbers(name, value)
    index = block_index(parameters, name)
    places = element_names(parameters)
    if index is not None:
        block = parameters.blocks[index]
        # The variance of an AR1 series goes by the name of its term.
        is_one_parameter = numbers.size == 1 and len(block) > 1 and compact_name(name) in places
        if not is_one_parameter:
            values = _parameters_of(block, _checked_matrix(block, numbers))
            theta[parameters.slices[index]][: len(values)] = values
            return
    if compact_name(name) not in places:
        raise InputError(f"The model has no variance called '{name}'. {suggestion(name, parameters.names)}")
    if numbers.size != 1:
        raise InputError(f"{name} is one element of a matrix. Give one number for it.")
    theta[places[compact_name(name)]] = numbers.item()


def _parameters_of(block: Covariance, matrix: Matrix) -> Vector:
    """Return the parameters of a matrix, but for any correlations along a grid. Refuse one without the structure."""
    model = block.model.within_levels
    if model.is_linear:
        return model.start(matrix)
    _check_definite(block, matrix)
    values, scale = model.start(matrix), deviations(matrix)
    if not (np.abs(model.matrix(values) - matrix) <= 1e-6 * np.outer(scale, scale)).all():
        raise InputError(
            f"The matrix given for {block.term} does not have the structure {model.kind}. Give its parameters by name, "
            f"such as {block.names[0]}, or use us for a matrix with no structure."
        )
    return values


def _checked_matrix(block: Covariance, numbers: np.ndarray) -> Matrix:
    size = len(block)
    if numbers.size != size * size:
        wanted = "one number" if size == 1 else f"a {size} × {size} matrix over {listing(block.labels)}"
        raise InputError(
            f"{block.term} needs {wanted}, but was given {numbers.size}. Decimals take a point, as in 2.5."
        )
    matrix = numbers.reshape(size, size)
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0) or matrix[~block.free].any():
        raise InputError(
            f"The matrix given for {block.term} must be symmetric, and 0 where the model has no covariance."
        )
    return matrix
