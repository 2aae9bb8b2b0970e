"""Fitted values and predictions, from a design and the solutions."""

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.errors import counted
from mme.io.tables import Table
from mme.linalg.ginverse import estimable
from mme.model.design import Design
from mme.runtime.journal import note


def deviations(design: Design, beta: Vector, values: Vector) -> Vector:
    """Return u: the breeding values less their fixed groups, which X holds."""
    return values - design.group_effects(beta[:, None])[:, 0] if design.has_fixed_groups else values


def fitted(design: Design, beta: Vector, u: Vector) -> Vector:
    """Return Xβ + Zu for each observation."""
    total = design.fixed_times(beta)
    for term, own in zip(design.terms, design.random_slices, strict=True):
        total += term.z @ u[own]
    return total


def by_row(design: Design, values: Vector) -> Matrix:
    """Return a value of each observation as (rows of the user's table, traits), NaN where there is none."""
    table = np.full((design.height, len(design.traits)), np.nan)
    table[design.record, design.trait] = values
    return table


def predicted(layout: Layout, table: Table, beta: Vector, u: Vector | None) -> Matrix:
    """Return (rows, traits) predictions: NaN where the fixed part is not estimable; a new random level adds 0."""
    design = layout.design
    total = np.empty((table.height, len(design.traits)))
    for t, (fixed, own) in enumerate(zip(design.fixed, design.fixed_slices, strict=True)):
        assert fixed.recode
        rows, known = fixed.recode(table)
        known &= estimable(rows, layout.basis.null[:, own])
        total[:, t] = np.where(known, rows @ beta[own], np.nan)
        if not known.all():
            note(
                f"No prediction of {design.traits[t]} for {counted(np.count_nonzero(~known), 'row')}, first at "
                f"{table.where(int(known.argmin()))}: "
                "a value is missing, a fixed level is new, or the mean is not estimable."
            )
    if u is None:
        return total
    for term, part in zip(design.terms, design.random_slices, strict=True):
        assert term.recode
        (z, unknown), effects = term.recode(table), u[part]
        for t in np.unique(term.covariance.traits):
            own = np.tile(term.covariance.traits == t, len(term.levels))
            total[:, t] += z[:, own] @ effects[own]
        if unknown.any():
            note(
                f"{term.name} adds 0 to {counted(np.count_nonzero(unknown), 'row')}, where its level is new or missing."
            )
    return total
