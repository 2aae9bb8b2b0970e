"""Reading a variances.csv, or a fit's table like it, into θ."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mme.arrays import Vector
from mme.io.tables import Table
from mme.model.covariance import Covariance, Parameters
from mme.model.formula.linear import compact_name
from mme.runtime.journal import note


class _Labels(NamedTuple):
    """The columns that say which of a term's parameters a row holds."""

    trait1: str | None
    effect1: str | None
    trait2: str | None
    effect2: str | None


def block_index(parameters: Parameters, term: str) -> int | None:
    """Find a term as it is spelled, or else by its compact name, which two residual classes may share."""
    terms = [block.term for block in parameters.blocks]
    if term in terms:
        return terms.index(term)
    compact = list(map(compact_name, terms))
    return compact.index(compact_name(term)) if compact_name(term) in compact else None


def assign_from_table(parameters: Parameters, theta: Vector, table: Table) -> None:
    """Put a table's rows into θ."""
    terms = table.column("term").cast(str)
    estimates = table.numbers("estimate")
    columns = [table.column(key).cast(str) if table.has(key) else [None] * table.height for key in _Labels._fields]
    rows_of_term = Counter(terms)
    seen = set()
    for row, (term, estimate) in enumerate(zip(terms, estimates, strict=True)):
        if term is None or np.isnan(estimate):
            raise table.fault(row, "the term or its estimate is missing. Fill it in, or remove the row.")
        index = block_index(parameters, term)
        if index is None:
            if term in parameters.names:  # a row written by hand, such as `ar1(row), 0.4`
                theta[parameters.names.index(term)] = estimate
            elif term.partition("[")[0] == "nugget" and parameters.has_grids:
                raise table.fault(row, "these variances have a nugget, which the model lacks. Add --nugget.")
            else:
                note(f"{table.name}: the model has no term {term}, so its variance is not used.")
            continue

        block = parameters.blocks[index]
        labels = _Labels(*(column[row] for column in columns))
        if not block.is_unstructured:
            place = _parameter_index(block, labels, table, row)
            if (term, place, place) in seen:
                raise table.fault(row, f"this parameter of {term} is given twice. Remove the row.")
            seen.add((term, place, place))
            theta[parameters.slices[index]][place] = estimate
            continue

        element = _element(block, labels, table, row, is_only_row=rows_of_term[term] == 1)
        if element is None:  # a model of fewer traits takes its part of the file
            continue
        a, b = element
        if (term, a, b) in seen:
            raise table.fault(row, f"this element of {term} is given twice. Remove the row.")
        if estimate and not block.free[a, b]:
            raise table.fault(row, f"this element of {term} is a covariance that the model holds at 0. Remove the row.")
        seen.add((term, a, b))
        places = np.flatnonzero((block.elements[0] == a) & (block.elements[1] == b))
        theta[parameters.slices[index].start + places] = estimate


def _element(block: Covariance, labels: _Labels, table: Table, row: int, is_only_row: bool) -> tuple[int, int] | None:
    """Return the slots, in order, of a row's element of an unstructured matrix; or None if the model lacks one."""
    if labels.effect1 == "correlation" or (labels.effect2 or "").startswith(("loading", "specific")):
        _refuse_unless_a_slot(block, labels.effect2, table, row)
    if len(block) == 1 and is_only_row:  # a single variance serves whatever its trait
        trait = block.slots[0][0]
        if labels.trait1 not in (None, trait):
            note(f"{table.name} holds variances of {labels.trait1}, which are used for {trait}.")
        return 0, 0
    first = _slot_index(block, labels.trait1, labels.effect1)
    second = _slot_index(block, labels.trait2, labels.effect2)
    if first is None or second is None:
        return None
    return min(first, second), max(first, second)


def _parameter_index(block: Covariance, labels: _Labels, table: Table, row: int) -> int:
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
