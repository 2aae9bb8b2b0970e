"""Several sets of variances for one model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mme.arrays import Vector
from mme.errors import InputError
from mme.io.tables import Table
from mme.model.covariance import Parameters
from mme.options import Options
from mme.variance.given_variances import completed, given_values


def scenarios(parameters: Parameters, options: Options) -> dict[str | None, Vector]:
    """Return θ by name. A single set has the name None. What a scenario leaves out comes from the other variances."""
    base, sets = options.given, options.scenarios
    if sets is None and _are_sets(options.variances):
        base, sets = base[1:], options.variances
    if sets is None:
        return {None: completed(parameters, given_values(parameters, *base), None, "BLUP")}
    if not _are_sets(sets):
        sets = _rows(Table(sets, "the scenarios"))
    found: dict[str | None, Vector] = {}
    for name, own in sets.items() if isinstance(sets, Mapping) else enumerate(sets, 1):
        try:
            found[str(name)] = completed(parameters, given_values(parameters, *base, own), None, "BLUP")
        except InputError as error:
            raise InputError(f"Scenario {name}: {error}") from None
    return found


def _are_sets(given: Any) -> bool:
    if isinstance(given, Mapping):
        return bool(given) and all(isinstance(own, Mapping) or hasattr(own, "varcorr") for own in given.values())
    if isinstance(given, np.ndarray):
        return given.ndim == 2 and len(given) > 0
    return isinstance(given, list | tuple) and bool(given) and not all(map(_is_number, given))


def _is_number(value: Any) -> bool:
    try:
        return float(value) is not None
    except (TypeError, ValueError):
        return False


def _rows(table: Table) -> dict[str, dict[str, float]]:
    """Read a row for each scenario and a column for each variance, beside any column of names."""
    label = next((name for name in table.names if name.casefold() in ("name", "scenario")), None)
    names = table.column(label).cast(str).to_list() if label else [str(row + 1) for row in range(table.height)]
    columns = {name: table.numbers(name) for name in table.names if name and name != label}
    found: dict[str, dict[str, float]] = {}
    for row, name in enumerate(names):
        if name is None or name in found:
            raise table.fault(row, "the scenario's name is missing or repeated. Give each its own.")
        found[name] = {term: values[row] for term, values in columns.items() if not np.isnan(values[row])}
    return found
