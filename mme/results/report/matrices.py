"""Covariance matrices as a report shows them: variances on the diagonal, covariances below and correlations above."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import polars as pl

from mme.results.content import Content

LARGEST = 12  # rows of a matrix that is shown as one
_ARGUMENTS_OF_CURVE = re.compile(r"\b(legendre|poly|ns|bs)\(([^(),]+),[^()]*\)")


class Cell(NamedTuple):
    estimate: float
    se: float | None


@dataclass(frozen=True)
class CovarianceMatrix:
    term: str
    labels: list[str]
    cells: dict[tuple[int, int], Cell]  # by row and column; without the elements that the model lacks
    names: frozenset[str] = frozenset()  # of those elements that are parameters, as the summary has them
    is_singular: bool = False


def brief(name: str) -> str:
    """Return a name without the arguments of any curve: legendre(dim)[1] for legendre(dim, 2, 5, 305)[1]."""
    return _ARGUMENTS_OF_CURVE.sub(r"\1(\2)", name)


def covariance_matrices(content: Content) -> Iterator[CovarianceMatrix]:
    """Yield each term's matrix that has covariances and is small enough to read."""
    summary = content.summary
    structured = {entry["term"]: entry for entry in summary.get("structures", ())}
    correlations = {ratio["term"]: ratio for ratio in summary["derived"] if ratio["name"] == "correlation"}
    components = content.tables["variances"].with_columns(name=pl.Series(summary["parameters"], dtype=pl.String))
    is_of_grid = (pl.col("effect1") == "correlation") & pl.col("effect2").str.starts_with("ar1(")
    for (term,), parameters in components.filter(~is_of_grid).group_by("term", maintain_order=True):
        structure = structured.get(term, {"kind": "us", "factor": None})
        if structure["kind"] == "diag":
            continue
        if structure["kind"] == "us" and structure["factor"] is None:
            matrix = _unstructured(str(term), parameters, correlations)
        else:
            matrix = _implied(str(term), content.tables["covariances"].filter(term=term))
        if structure["kind"] == "us":  # its parameters are its elements
            matrix = replace(matrix, names=frozenset(parameters["name"]), is_singular=parameters["boundary"].any())
        if len(matrix.labels) <= LARGEST and any(row != column for row, column in matrix.cells):
            yield matrix


def _unstructured(term: str, elements: pl.DataFrame, correlations: dict[str, dict[str, Any]]) -> CovarianceMatrix:
    slots = list(
        dict.fromkeys(elements.select("trait1", "effect1").rows() + elements.select("trait2", "effect2").rows())
    )
    place = {slot: index for index, slot in enumerate(slots)}
    cells = {}
    for element in elements.iter_rows(named=True):
        upper, lower = sorted(place[element[f"trait{end}"], element[f"effect{end}"]] for end in (1, 2))
        cells[lower, upper] = Cell(element["estimate"], element["se"])
        correlation = correlations.get(element["name"])
        if correlation and correlation["estimate"] is not None:
            cells[upper, lower] = Cell(correlation["estimate"], correlation["se"])
    return CovarianceMatrix(term, _labels(slots), cells)


def _labels(slots: list[tuple[str, str]]) -> list[str]:
    """Name each row by its trait, by its effect, or by both if both vary."""
    traits = {trait for trait, _ in slots}
    effects = {effect for _, effect in slots}
    if len(effects) == 1:
        return [trait for trait, _ in slots]
    return [brief(effect) if len(traits) == 1 else f"{trait} {brief(effect)}" for trait, effect in slots]


def _implied(term: str, elements: pl.DataFrame) -> CovarianceMatrix:
    """Return the matrix that a structure's parameters imply."""
    labels = list(dict.fromkeys([*elements["level1"], *elements["level2"]]))
    place = {label: index for index, label in enumerate(labels)}
    cells = {}
    for element in elements.iter_rows(named=True):
        upper, lower = sorted((place[element["level1"]], place[element["level2"]]))
        cells[lower, upper] = Cell(element["covariance"], element["se"])
        if upper != lower and element["correlation"] is not None:
            cells[upper, lower] = Cell(element["correlation"], element["correlation_se"])
    return CovarianceMatrix(term, labels, cells)
