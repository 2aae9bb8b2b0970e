"""Variances that the user gives: by name, from a variances.csv, or from an earlier fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mme.arrays import Vector
from mme.errors import InputError, listing, suggestion
from mme.io.tables import Table
from mme.model.covariance import Covariance, Parameters, standardised
from mme.model.formula.linear import compact_name
from mme.runtime.journal import note


def element_names(parameters: Parameters) -> dict[str, int]:
    """Return the place in θ of each name of an element: `term`, `term:a,b`, `term:b,a`, or `term:a` for a variance."""
    places = {}
    for block, part in zip(parameters.blocks, parameters.slices, strict=True):
        for place, (a, b) in enumerate(zip(*block.elements, strict=True), part.start):
            first, second = block.labels[a], block.labels[b]
            for label in (f"{first},{second}", f"{second},{first}", *[first] * int(a == b)):
                places[compact_name(f"{block.term}:{label}")] = place
    return places | {compact_name(name): place for place, name in enumerate(parameters.names)}


def given_values(parameters: Parameters, *sources: Any) -> Vector:
    """Return θ from these sources, the later over the earlier, with NaN where none has a value."""
    theta = np.full(len(parameters), np.nan)
    for source in sources:
        if isinstance(source, Mapping):
            for name, value in source.items():
                _assign(parameters, theta, str(name), value)
        elif isinstance(source, list | tuple | np.ndarray):
            if np.shape(source) != theta.shape:
                raise InputError(f"Give a variance for each of {listing(parameters.names, 12)}, or a dict by name.")
            theta[:] = [_numbers(name, value).item() for name, value in zip(parameters.names, source, strict=True)]
        elif source is not None:
            _read(parameters, theta, Table(source.varcorr() if hasattr(source, "varcorr") else source, "the variances"))
    return theta


def completed(parameters: Parameters, theta: Vector, defaults: Vector | None, purpose: str = "") -> Vector:
    """Fill in what is missing, or refuse; and refuse what is not a covariance matrix."""
    missing = np.isnan(theta)
    if missing.any():
        if defaults is None:
            absent = [name for name, gap in zip(parameters.names, missing, strict=True) if gap]
            raise InputError(
                f"{purpose} needs a value for {listing(absent, 12)}. Give --var '{absent[0]}=VALUE' for each, or "
                "--variances with an earlier variances.csv (variances= in Python)."
            )
        touched = parameters.spread([not missing[part].all() for part in parameters.slices])
        theta = np.where(missing, defaults * (parameters.is_variance | ~touched), theta)
    for block, matrix in zip(parameters.blocks, parameters.matrices(theta), strict=True):
        least = np.linalg.eigvalsh(standardised(matrix))[0]
        idle = (matrix[np.diag(matrix) == 0] != 0).any()
        if least < -1e-9 or idle or (block.is_residual and least <= 1e-14):
            wanted = "above zero" if block.is_residual else "zero or more"
            if len(block) == 1:
                raise InputError(f"The variance given for {block.term} is {matrix[0, 0]:g}. It must be {wanted}.")
            raise InputError(
                f"The covariance matrix given for {block.term} is not positive definite. Its variances must be "
                f"{wanted}, and its correlations possible together and within ±1."
            )
    return theta


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        if isinstance(value, str):
            value = [row.replace(",", " ").split() for row in value.split(";")]
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"The value given for {name} is not a number. Write 2.5, or a matrix by rows as '2,1;1,3'.")
    return numbers


def _block_index(parameters: Parameters, term: str) -> int | None:
    """Find a term as it is spelled, or else by its compact name, which two residual classes may share."""
    terms = [block.term for block in parameters.blocks]
    if term in terms:
        return terms.index(term)
    compact = list(map(compact_name, terms))
    return compact.index(compact_name(term)) if compact_name(term) in compact else None


def _assign(parameters: Parameters, theta: Vector, name: str, value: Any) -> None:
    numbers, elements = _numbers(name, value), element_names(parameters)
    if (index := _block_index(parameters, name)) is not None:
        block = parameters.blocks[index]
        theta[parameters.slices[index]] = _matrix(block, numbers)[block.elements]
        return
    if compact_name(name) not in elements:
        raise InputError(f"The model has no variance called '{name}'. {suggestion(name, parameters.names)}")
    if numbers.size != 1:
        raise InputError(f"{name} is one element of a matrix. Give one number for it.")
    theta[elements[compact_name(name)]] = numbers.item()


def _matrix(block: Covariance, numbers: np.ndarray) -> np.ndarray:
    size = len(block)
    if numbers.size != size * size:
        wanted = "one number" if size == 1 else f"a {size} × {size} matrix over {listing(block.labels)}"
        raise InputError(
            f"{block.term} needs {wanted}, but was given {numbers.size}. Decimals take a point, as in 2.5."
        )
    matrix = numbers.reshape(size, size)
    if not np.allclose(matrix, matrix.T, 1e-9, 0) or matrix[~block.free].any():
        raise InputError(
            f"The matrix given for {block.term} must be symmetric, and 0 where the model has no covariance."
        )
    return matrix


def _read(parameters: Parameters, theta: Vector, table: Table) -> None:
    terms, estimates = table.column("term").cast(str), table.numbers("estimate")
    keys = ("trait1", "effect1", "trait2", "effect2")
    slots = [table.column(key).cast(str) if table.has(key) else [None] * table.height for key in keys]
    counts, seen = terms.value_counts(), set()
    for row, (term, estimate, *own) in enumerate(zip(terms, estimates, *slots, strict=True)):
        if term is None or np.isnan(estimate):
            raise table.fault(row, "the term or its estimate is missing. Fill it in, or remove the row.")
        if (index := _block_index(parameters, term)) is None:
            note(f"{table.name}: the model has no term {term}, so its variance is not used.")
            continue
        block, part = parameters.blocks[index], parameters.slices[index]
        labelled = [compact_name(f"{trait}|{effect}") for trait, effect in block.slots]
        pair = [compact_name(f"{own[i]}|{own[i + 1] or 'Intercept'}") for i in (0, 2)]
        if len(block) == 1 and dict(counts.iter_rows())[term] == 1:
            if own[0] not in (None, block.slots[0][0]):
                note(f"{table.name} holds variances of {own[0]}, which are used for {block.slots[0][0]}.")
            pair = labelled * 2
        if not set(pair) <= set(labelled):  # a model of fewer traits takes its part of the file
            continue
        a, b = sorted(map(labelled.index, pair))
        if (term, a, b) in seen or (estimate and not block.free[a, b]):
            cause = "is given twice" if (term, a, b) in seen else "is a covariance that the model holds at 0"
            raise table.fault(row, f"this element of {term} {cause}. Remove the row.")
        seen.add((term, a, b))
        theta[part][(block.elements[0] == a) & (block.elements[1] == b)] = estimate
