"""The tables of BLUE and BLUP, with standard errors, prediction error variances and reliabilities."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.equations.direct.pattern import SHORT_ROW
from mme.equations.system import Equations
from mme.errors import InputError, listing, suggestion
from mme.linalg.ginverse import Constraints, column_blocks
from mme.model.design import Design, RandomTerm
from mme.model.formula.linear import compact_name

# Without the selected inverse each standard error costs a solve. They are given up to this many unknowns in all.
_SOLVED_UNKNOWNS = 2e7
ITERATIVE_COST = 20  # of a solve, in solves with a factor


def term_index(names: Sequence[str], term: str | None, preferred: Sequence[bool] = ()) -> int:
    """Return the place of a random term: the one named, the only one, or the only preferred one."""
    if term is not None:
        compact_names = [compact_name(name) for name in names]
        if compact_name(term) not in compact_names:
            raise InputError(f"The model has no random term '{term}'. {suggestion(term, names)}")
        return compact_names.index(compact_name(term))
    if len(names) == 1:
        return 0
    if sum(preferred) == 1:
        return list(preferred).index(True)
    raise InputError(f"Name one of the random terms: {listing(names) or 'this model has none'}.")


def chosen_term(terms: Sequence[RandomTerm], name: str | None) -> int:
    """Return the place of the term that is named, or by default of the only one, or of the only genetic one."""
    return term_index([term.name for term in terms], name, [term.genetic for term in terms])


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
    layout = equations.layout
    functions = layout.padded(sp.eye_array(constraints.size, format="csr"))  # each effect, in the solver's unknowns
    variances = np.full(constraints.size, np.nan)
    solve_cost = layout.equations if equations.direct else ITERATIVE_COST * layout.equations
    if selected and equations.direct:
        is_short = np.diff(functions.indptr) <= SHORT_ROW  # the selected inverse has all the elements of these
        short = functions[is_short]
        variances[is_short] = equations.direct.sandwich(short, sp.eye_array(short.shape[0], format="csr"))
        variances[~is_short] = _variances_by_solves(equations, functions[~is_short])
    elif layout.basis.rank * solve_cost <= _SOLVED_UNKNOWNS:
        variances = _variances_by_solves(equations, functions)
    if not np.isnan(variances).any():
        variances = constraints.variances(variances, lambda values: fixed_solve(equations, values))
    return np.sqrt(variances)


def reported_functions(constraints: Constraints, places: Codes) -> Sparse:
    """Return some reported fixed effects, a row each, as functions of the solution under the zeroed g-inverse."""
    units = sp.eye_array(constraints.size, format="csr")[places]
    if not constraints.rows.shape[0] or not len(places):
        return units
    parts = column_blocks(len(places), constraints.size)
    blocks = [sp.csr_array(constraints.transform_transposed(units[part].toarray().T).T) for part in parts]
    return sp.vstack(blocks, format="csr")


def of_small_terms(fixed: pl.DataFrame, most: float) -> Mask:
    """Tell which fixed effects belong to the smallest terms, that together have at most so many."""
    sizes = fixed.group_by("trait", "term", maintain_order=True).len().sort("len", maintain_order=True)
    sizes = sizes.with_columns(is_small=pl.col("len").cum_sum() <= most)
    return fixed.join(sizes, ["trait", "term"], "left", maintain_order="left")["is_small"].to_numpy()


def _variances_by_solves(equations: Equations, rows: Sparse) -> Vector:
    """Return k'C⁻k for each row k."""
    variances = np.empty(rows.shape[0])
    for part in column_blocks(rows.shape[0], equations.layout.equations):
        functions = rows[part].toarray().T
        variances[part] = (functions * equations.solver.solve(functions)).sum(axis=0)
    return variances


def random_names(design: Design) -> pl.DataFrame:
    """Return the term, level, trait and effect of every random unknown. Names are Enums, and integer levels stay so."""
    slots = [(term.name, *slot) for term in design.terms for slot in term.covariance.slots]
    slot_names = pl.DataFrame(slots, dict.fromkeys(("term", "trait", "effect"), pl.String), orient="row")
    slot_names = slot_names.cast({column.name: pl.Enum(column.unique(maintain_order=True)) for column in slot_names})
    level_type = pl.Int64 if all(term.levels.dtype == pl.Int64 for term in design.terms) else pl.String
    tables = [slot_names.clear().with_columns(level=pl.Series(dtype=level_type))]  # for a model without terms
    first_slot = 0
    for term in design.terms:
        levels = term.levels.cast(level_type)
        if term.width > 1:
            levels = levels.gather(np.repeat(np.arange(len(term.levels)), term.width))
        term_slots = np.arange(first_slot, first_slot + term.width, dtype=np.uint32)
        tables.append(slot_names[np.tile(term_slots, len(term.levels))].with_columns(level=levels))
        first_slot += term.width
    return pl.concat(tables).select("term", "level", "trait", "effect")
