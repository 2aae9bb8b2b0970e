"""The errors that whole eras share: the genetic trend is hard to tell from that of the fixed effects.

They are too large to sample, and few enough to solve for.
"""

import numpy as np

from mme.arrays import Codes, Matrix
from mme.equations.iterative import eras
from mme.equations.iterative.solver import IterativeSolver
from mme.equations.solver import ROUGH
from mme.equations.system import Equations
from mme.inference.reliability.sampling import LANES

_ERAS = 4
_LEAST_EIGENVALUE = 1e-4  # of the correlations among the eras' errors, below which rough solves do not give it


class Trend:
    """The errors are Yf plus a rest that is independent of f: functions of the fixed effects, with unit variances."""

    def __init__(self, equations: Equations, solver: IterativeSolver) -> None:
        layout = equations.layout
        functions = _era_means(equations)
        solved = np.empty((layout.size, functions.shape[1]), np.float32)
        for start in range(0, functions.shape[1], LANES):
            lanes = slice(start, start + LANES)
            rhs = np.zeros((layout.size, functions[:, lanes].shape[1]))
            rhs[: len(functions)] = functions[:, lanes]
            solved[:, lanes] = solver.solve_aside(rhs, ROUGH)
        covariance = functions.T @ solved[: len(functions)]
        deviations = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2 / np.outer(deviations, deviations))
        kept = values > _LEAST_EIGENVALUE
        whitener = vectors[:, kept] / np.sqrt(values[kept]) / deviations[:, None]
        self._functions = functions @ whitener
        self.modes = solved @ whitener.astype(np.float32)  # Y: (unknowns, modes)

    def remove(self, errors: Matrix) -> None:
        """Leave the rest of some sampled errors."""
        errors -= self.modes @ (self._functions.T @ errors[: len(self._functions)]).astype(np.float32)


def _era_means(equations: Equations) -> Matrix:
    """Return as columns each trait's mean fixed part in each era; with fixed groups, the changes between the eras."""
    design, x = equations.design, equations.layout.basis.x
    era = design.residual.observations.spread(_eras_of_records(equations))
    columns = [np.empty((x.shape[1], 0))]
    for trait in range(len(design.traits)):
        chosen = [(era == k) & (design.trait == trait) for k in range(_ERAS + 1)]
        means = np.column_stack([x.sums(rows / np.count_nonzero(rows)) for rows in chosen if rows.any()])
        # The mean itself is then confounded with whichever group is set to zero, and the base takes it off.
        columns.append(np.diff(means, axis=1) if design.has_fixed_groups else means)
    functions = np.hstack(columns)
    return functions[:, np.abs(functions).max(axis=0, initial=0) > 1e-9]


def _eras_of_records(equations: Equations) -> Codes:
    """Return each record's era, by the generation of its animal in the largest pedigree."""
    terms = [term for term in equations.design.terms if term.structure.pedigree]
    if not terms:
        return np.zeros(equations.design.residual.observations.records, np.int32)
    term = max(terms, key=lambda term: term.structure.size)
    pedigree, animals = term.structure.pedigree, term.incidence.level_columns()[0]
    assert pedigree
    dates = eras.dates(pedigree.sire, pedigree.dam, animals, _largest_factor(equations))[1]
    return eras.eras_of(dates, eras.limits(dates, _ERAS)).clip(0)


def _largest_factor(equations: Equations) -> Codes:
    """Return each record's contemporary group."""
    records = equations.design.residual.observations.records
    columns = [np.zeros(records, np.int32), *equations.layout.basis.x.grid.level_columns()]
    return max(columns, key=np.max).clip(0)
