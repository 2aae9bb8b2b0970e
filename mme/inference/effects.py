"""The tables of BLUE and BLUP, with standard errors, prediction error variances and reliabilities."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.direct.pattern import SHORT_ROW
from mme.equations.system import Equations
from mme.errors import InputError, listing, suggestion
from mme.linalg.ginverse import Constraints, column_blocks
from mme.model.design import Design
from mme.model.formula.linear import compact_name
from mme.relationship.genomic.single_step import diagonal_of

# Without the selected inverse each standard error costs a solve. They are given up to this many unknowns in all.
_SOLVED_UNKNOWNS = 2e7


def term_index(names: Sequence[str], term: str | None, preferred: Sequence[bool] = ()) -> int:
    """Return the place of a random term: the one named, the only one, or the only preferred one."""
    if term is None:
        if len(names) != 1 and sum(preferred) != 1:
            raise InputError(f"Name one of the random terms: {listing(names) or 'this model has none'}.")
        return 0 if len(names) == 1 else list(preferred).index(True)
    if compact_name(term) not in (compact := [compact_name(name) for name in names]):
        raise InputError(f"The model has no random term '{term}'. {suggestion(term, names)}")
    return compact.index(compact_name(term))


def zeroed_solution(equations: Equations) -> Vector:
    """Return β under the zeroed g-inverse."""
    basis = equations.layout.basis
    return basis.back @ equations.solution[equations.layout.fixed, 0] + equations.means @ basis.constants


def fixed_solve(equations: Equations, values: Matrix) -> Matrix:
    """Return C₁₁·values, under the zeroed g-inverse."""
    layout = equations.layout
    rhs = np.zeros((layout.size, values.shape[1]))
    rhs[layout.fixed] = layout.basis.back.T @ values
    return layout.basis.back @ equations.solver.solve(rhs)[layout.fixed]


def fixed_errors(equations: Equations, constraints: Constraints, selected: bool) -> Vector:
    """Return the standard errors of β: from the selected inverse, or by solves if they are few, or else NaN."""
    layout, size = equations.layout, constraints.size
    rows, variances = layout.padded(sp.eye_array(size, format="csr")), np.full(size, np.nan)
    lengths = np.diff(rows.indptr)
    if selected and equations.direct:
        short = rows[lengths <= SHORT_ROW]
        variances[lengths <= SHORT_ROW] = equations.direct.sandwich(short, sp.eye_array(short.shape[0], format="csr"))
        variances[lengths > SHORT_ROW] = _by_solves(equations, rows[lengths > SHORT_ROW])
    elif layout.basis.rank * layout.equations * (1 if equations.direct else 20) <= _SOLVED_UNKNOWNS:
        variances = _by_solves(equations, rows)
    if not np.isnan(variances).any():
        variances = constraints.variances(variances, lambda values: fixed_solve(equations, values))
    return np.sqrt(variances)


def _by_solves(equations: Equations, rows: Sparse) -> Vector:
    variances = np.empty(rows.shape[0])
    for part in column_blocks(rows.shape[0], equations.layout.equations):
        functions = rows[part].toarray().T
        variances[part] = (functions * equations.solver.solve(functions)).sum(axis=0)
    return variances


def random_names(design: Design) -> pl.DataFrame:
    """Return the term, level, trait and effect of every random unknown. Names are Enums, and integer levels stay so."""
    slots = [(term.name, *slot) for term in design.terms for slot in term.covariance.slots]
    kinds = pl.DataFrame(slots, dict.fromkeys(("term", "trait", "effect"), pl.String), orient="row")
    kinds = kinds.cast({column.name: pl.Enum(column.unique(maintain_order=True)) for column in kinds})
    dtype = pl.Int64 if all(term.levels.dtype == pl.Int64 for term in design.terms) else pl.String
    parts, start = [kinds.clear().with_columns(level=pl.Series(dtype=dtype))], 0
    for term in design.terms:
        levels, size = term.levels.cast(dtype), len(term.levels)
        levels = levels if term.width == 1 else levels.gather(np.repeat(np.arange(size), term.width))
        parts.append(
            kinds[np.tile(np.arange(start, start + term.width, dtype=np.uint32), size)].with_columns(level=levels)
        )
        start += term.width
    return pl.concat(parts).select("term", "level", "trait", "effect")


def reliabilities(pev: Vector, variances: Vector) -> Vector:
    return np.clip(1 - pev / np.where(variances > 0, variances, np.nan), 0, 1)


def random_table(equations: Equations, errors: Sequence[Matrix] | None, exact: bool) -> pl.DataFrame:
    """Return the table of BLUPs but for the estimates, from each term's (levels, slots, slots) error covariances."""
    design = equations.design
    table = random_names(design).with_columns(estimate=None)
    if not errors:
        return table.with_columns(pev=pl.lit(None, pl.Float64), reliability=pl.lit(None, pl.Float64))
    pev = np.concatenate([np.einsum("laa->la", own).ravel() for own in errors])
    pairs = zip(design.terms, equations.covariances, strict=True)
    prior = np.concatenate(
        [np.outer(diagonal_of(term.structure, exact), np.diag(matrix)).ravel() for term, matrix in pairs]
    )
    return table.hstack(pl.DataFrame({"pev": pev, "reliability": reliabilities(pev, prior)}, nan_to_null=True))
