"""Fitted values and predictions, from a design and the solutions."""

import numpy as np

from mme.equations.layout import Layout
from mme.errors import InputError, counted
from mme.io.tables import Table
from mme.journal import note
from mme.kernels import Matrix, Vector
from mme.linalg.ginverse import estimable
from mme.model.design import Design


def fitted(design: Design, beta: Vector, u: Vector) -> Vector:
    """Return Xβ + Zu for each observation."""
    total, start = design.fixed_times(beta), 0
    for term in design.terms:
        total += term.z @ u[start : start + term.z.shape[1]]
        start += term.z.shape[1]
    return total


def by_row(design: Design, values: Vector) -> Matrix:
    """Return a value of each observation as (rows of the user's table, traits), NaN where there is none."""
    table = np.full((design.height, len(design.traits)), np.nan)
    table[design.record, design.trait] = values
    return table


def predicted(layout: Layout, table: Table, beta: Vector, u: Vector | None) -> Matrix:
    """Return (rows, traits) predictions: NaN where the fixed part is not estimable; a new random level adds 0."""
    design, start = layout.design, 0
    total = np.empty((table.height, len(design.traits)))
    for t, (fixed, own) in enumerate(zip(design.fixed, design.fixed_slices, strict=True)):
        if fixed.recode is None:
            raise InputError(
                "A model made from matrices cannot code a table. Multiply your own X and Z by the estimates."
            )
        rows, known = fixed.recode(table)
        known &= estimable(rows, layout.basis.null[:, own])
        total[:, t] = np.where(known, rows @ beta[own], np.nan)
        if not known.all():
            note(
                f"No prediction of {design.traits[t]} for {counted(np.count_nonzero(~known), 'row')}, first at "
                f"{table.where(int(known.argmin()))}: "
                "a value is missing, a fixed level is new, or the mean is not estimable."
            )
    for term in design.terms if u is not None else ():
        assert term.recode and u is not None
        (z, unknown), effects = term.recode(table), u[start : start + term.z.shape[1]]
        start += len(effects)
        for t in np.unique(term.covariance.traits):
            own = np.tile(term.covariance.traits == t, len(term.levels))
            total[:, t] += z[:, own] @ effects[own]
        if unknown.any():
            note(
                f"{term.name} adds 0 to {counted(np.count_nonzero(unknown), 'row')}, where its level is new or missing."
            )
    return total
