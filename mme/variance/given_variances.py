"""Variances that the user gives: by name, from a variances.csv, or from an earlier fit."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from mme.arrays import Matrix, Vector, finite_array
from mme.errors import InputError, listing, suggestion
from mme.io.tables import Table
from mme.model.covariance import Covariance, Parameters
from mme.model.formula.linear import compact_name
from mme.model.small_matrices import deviations, standardised
from mme.runtime.journal import note

_SLOT_COLUMNS = ("trait1", "effect1", "trait2", "effect2")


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
            _assign_from_table(parameters, theta, Table(table, "the variances"))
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


def _block_index(parameters: Parameters, term: str) -> int | None:
    """Find a term as it is spelled, or else by its compact name, which two residual classes may share."""
    terms = [block.term for block in parameters.blocks]
    if term in terms:
        return terms.index(term)
    compact = list(map(compact_name, terms))
    return compact.index(compact_name(term)) if compact_name(term) in compact else None


def _assign_by_name(parameters: Parameters, theta: Vector, name: str, value: Any) -> None:
    """Put a term's whole matrix, or one parameter, into θ."""
    numbers = _numbers(name, value)
    index = _block_index(parameters, name)
    places = element_names(parameters)
    # The variance of an AR1 series goes by the name of its term.
    if index is not None and not (numbers.size == 1 < len(parameters.blocks[index]) and compact_name(name) in places):
        values = _parameters_of(parameters.blocks[index], _checked_matrix(parameters.blocks[index], numbers))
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


def _assign_from_table(parameters: Parameters, theta: Vector, table: Table) -> None:
    """Put the rows of a variances.csv into θ."""
    terms = table.column("term").cast(str)
    estimates = table.numbers("estimate")
    slot_columns = [table.column(key).cast(str) if table.has(key) else [None] * table.height for key in _SLOT_COLUMNS]
    rows_of_term = Counter(terms)
    seen = set()
    rows = zip(terms, estimates, *slot_columns, strict=True)
    for row, (term, estimate, trait1, effect1, trait2, effect2) in enumerate(rows):
        if term is None or np.isnan(estimate):
            raise table.fault(row, "the term or its estimate is missing. Fill it in, or remove the row.")
        index = _block_index(parameters, term)
        if index is None and term in parameters.names:  # a row written by hand, such as `ar1(row), 0.4`
            theta[parameters.names.index(term)] = estimate
            continue
        if index is None and term.partition("[")[0] == "nugget" and parameters.has_grids:
            raise table.fault(row, "these variances have a nugget, which the model lacks. Add --nugget.")
        if index is None:
            note(f"{table.name}: the model has no term {term}, so its variance is not used.")
            continue
        block = parameters.blocks[index]
        if not block.is_unstructured:
            place = _parameter_index(block, (trait1, effect1, trait2, effect2), table, row)
            if (term, place, place) in seen:
                raise table.fault(row, f"this parameter of {term} is given twice. Remove the row.")
            seen.add((term, place, place))
            theta[parameters.slices[index]][place] = estimate
            continue
        if effect1 == "correlation" or (effect2 or "").startswith(("loading", "specific")):
            _refuse_unless_a_slot(block, effect2, table, row)
        if len(block) == 1 and rows_of_term[term] == 1:  # a single variance serves whatever its trait
            trait = block.slots[0][0]
            if trait1 not in (None, trait):
                note(f"{table.name} holds variances of {trait1}, which are used for {trait}.")
            a = b = 0
        else:
            first, second = _slot_index(block, trait1, effect1), _slot_index(block, trait2, effect2)
            if first is None or second is None:  # a model of fewer traits takes its part of the file
                continue
            a, b = sorted((first, second))
        if (term, a, b) in seen:
            raise table.fault(row, f"this element of {term} is given twice. Remove the row.")
        if estimate and not block.free[a, b]:
            raise table.fault(row, f"this element of {term} is a covariance that the model holds at 0. Remove the row.")
        seen.add((term, a, b))
        elements = np.flatnonzero((block.elements[0] == a) & (block.elements[1] == b))
        theta[parameters.slices[index].start + elements] = estimate


def _parameter_index(block: Covariance, labels: tuple[str | None, ...], table: Table, row: int) -> int:
    """Return the place in a structure of the parameter in a row. With one trait, its name does not matter."""
    has_one_trait = len(set(block.traits.tolist())) == 1

    def key(trait1: str | None, effect1: str | None, trait2: str | None, effect2: str | None) -> frozenset[str]:
        pairs = ((trait1, effect1), (trait2, effect2))
        return frozenset(compact_name(f"{'' if has_one_trait else a or ''}|{b or 'Intercept'}") for a, b in pairs)

    keys = [key(*of_parameter) for of_parameter in block.model.rows(block.slots)]
    if key(*labels) not in keys:
        described = ", ".join(dict.fromkeys(label for label in labels if label))
        raise table.fault(
            row,
            f"{block.term} has no parameter for {described}. Use the structure and the levels that these variances "
            "were estimated with, or remove the row.",
        )
    return keys.index(key(*labels))


def _refuse_unless_a_slot(block: Covariance, effect: str | None, table: Table, row: int) -> None:
    """Refuse a loading or a correlation for a term without that structure, rather than pass over it."""
    if effect not in [name for _, name in block.slots]:
        raise table.fault(
            row,
            f"{effect} is a parameter of a structure that {block.term} lacks in this model. Give the --residual, "
            "--nugget and --structure that these variances were estimated with.",
        )


def _slot_index(block: Covariance, trait: str | None, effect: str | None) -> int | None:
    labels = [compact_name("|".join(slot)) for slot in block.slots]
    label = compact_name(f"{trait}|{effect or 'Intercept'}")
    return labels.index(label) if label in labels else None
