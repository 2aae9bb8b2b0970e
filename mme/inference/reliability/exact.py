"""Exact errors: the blocks of the selected inverse, with what fixed groups and a base add from solves."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mme.arrays import Matrix
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.inference.reliability.base import Base
from mme.inference.reliability.sampling import LANES
from mme.linalg.ginverse import column_blocks
from mme.mpi import collectives


def solve_aside(equations: Equations, rhs: Matrix, accuracy: float) -> Matrix:
    """Solve on either solver, without adding to the iterations that a run reports."""
    return equations.iterative.solve_aside(rhs, accuracy) if equations.iterative else equations.solver.solve(rhs)


def exact_errors(equations: Equations, bases: list[Base | None]) -> list[Matrix]:
    """Return (levels, slots, slots) for each term."""
    direct = equations.direct
    assert direct
    errors = [direct.error_covariances(index) for index in range(len(bases))]
    if equations.layout.effects and not direct.transformed:
        _add_groups(errors, equations)
    for index, base in enumerate(bases):
        if base:
            against_base(errors[index], base, partial(covariances_with, equations.layout, direct.solve, index))
    return errors


def by_solves(layout: Layout, solve: Callable[[Matrix], Matrix], index: int, base: Base | None) -> Matrix:
    """Return a small term's errors, from a solve for each of its effects."""
    width = layout.terms[index].width
    size = layout.terms[index].structure.size * width
    functions = np.eye(size).reshape(-1, width, size)
    if base:
        base.sums(functions)
    whole = functions.reshape(size, size).T @ covariances_with(layout, solve, index, functions).reshape(size, size)
    return np.einsum("lalb->lab", (whole + whole.T).reshape(-1, width, size // width, width) / 2).copy()


def covariances_with(layout: Layout, solve: Callable[[Matrix], Matrix], index: int, functions: Matrix) -> Matrix:
    """Return the covariances of a term's errors with some functions of them. Both are (levels, slots, m), of u + Qg."""
    rows = layout.slices[index]
    rhs = np.zeros((layout.size, functions.shape[2]))
    rhs[rows] = functions.reshape(-1, functions.shape[2])
    solutions = solve(layout.effects.sums_for_model(rhs))
    return layout.effects.with_groups(solutions, copy=False)[rows].reshape(functions.shape)


def _add_groups(errors: list[Matrix], equations: Equations) -> None:
    """Var(u + Qg) = Cᵘᵘ + Q Cᵍᵘ + Cᵘᵍ Q' + Q Cᵍᵍ Q', from a solve for each group."""
    layout = equations.layout
    columns = np.concatenate([columns[columns >= 0] for columns in layout.basis.group_columns.values()])
    for part in column_blocks(len(columns), layout.equations):
        units = np.zeros((layout.size, part.stop - part.start))
        units[columns[part], np.arange(units.shape[1])] = 1
        solved = equations.solver.solve(units)
        halfway = (solved + layout.effects.with_groups(solved)) / 2
        shares = layout.effects.with_groups(units, copy=False)
        for blocks, rows in zip(errors, layout.slices, strict=True):
            shape = (*blocks.shape[:2], units.shape[1])
            cross = shares[rows].reshape(shape) @ halfway[rows].reshape(shape).transpose(0, 2, 1)
            blocks += cross + cross.transpose(0, 2, 1)


def against_base(blocks: Matrix, base: Base, times: Callable[[Matrix], Matrix]) -> None:
    """Turn the blocks of C into those of TCT' = C - LH' - HL', where H = CR - LR'CR/2. `times` multiplies by C."""
    levels, width = blocks.shape[:2]
    columns = [(slot, k) for slot, weights in enumerate(base.weights) for k in range(weights.shape[1])]
    for start in range(0, len(columns), LANES):
        part = slice(start, start + LANES)
        functions = np.zeros((levels, width, len(columns[part])))
        for lane, (slot, k) in enumerate(columns[part]):
            functions[:, slot, lane] = base.weights[slot][:, k]
        halfway = times(functions)
        for slot in range(width):
            halfway[:, slot] -= base.loadings[slot] @ collectives.total(base.weights[slot].T @ halfway[:, slot]) / 2
        for lane, (slot, k) in enumerate(columns[part]):
            cross = base.loadings[slot][:, k, None] * halfway[:, :, lane]
            blocks[:, slot, :] -= cross
            blocks[:, :, slot] -= cross
