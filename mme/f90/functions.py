"""OPTION se_covar_function: functions of the variances, such as a heritability, put in mme's names."""

import re
from itertools import product

from mme.f90.settings import Settings
from mme.f90.text import Line
from mme.model.covariance import Covariance
from mme.model.design import Design
from mme.model.sources.numbered import NumberedSource

_ELEMENT = re.compile(r"[GR](_\d+)+")  # G_effect_effect_trait_trait or R_trait_trait


def variance_functions(settings: Settings, source: NumberedSource, design: Design) -> list[str]:
    """Return the file's functions as `--function` takes them."""
    lines = settings.every("se_covar_function")
    names = _element_names(source, design) if lines else {}
    return [_translated(line, names) for line in lines]


def _translated(line: Line, names: dict[str, str]) -> str:
    if len(line.words) != 2:
        raise line.fault("OPTION se_covar_function needs a name, and an expression without blanks.")

    def renamed(element: re.Match[str]) -> str:
        if element[0] not in names:
            raise line.fault(f"the model has no {element[0]}. Write G_effect_effect_trait_trait or R_trait_trait.")
        return names[element[0]] + " "

    name, expression = line.words
    return f"{name} = " + _ELEMENT.sub(renamed, expression).replace("**", "^")


def _element_names(source: NumberedSource, design: Design) -> dict[str, str]:
    """Return mme's name for each element of G and R, by BLUPF90's."""
    names = {}
    for group, term in zip(source.groups, design.terms, strict=True):
        effects = [group.effects[member] + 1 for _, member in group.slots]
        traits = [trait + 1 for trait, _ in group.slots]
        for (row, column), name in _names_by_place(term.covariance).items():
            names[f"G_{effects[row]}_{effects[column]}_{traits[row]}_{traits[column]}"] = name
    if len(design.residual.covariances) == 1:
        for (row, column), name in _names_by_place(design.residual.covariances[0]).items():
            names[f"R_{row + 1}_{column + 1}"] = name
    return names


def _names_by_place(covariance: Covariance) -> dict[tuple[int, int], str]:
    """Return the name of every element of a matrix, or "0" for one that is held there."""
    size = len(covariance)
    names = dict.fromkeys(product(range(size), range(size)), "0")
    rows, columns = covariance.elements
    for row, column, name in zip(rows, columns, covariance.names, strict=True):
        names[row, column] = names[column, row] = name
    return names
