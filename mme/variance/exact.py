"""Exact t and S, from the selected inverse."""

from itertools import compress

import numpy as np
import scipy.sparse as sp

from mme.arrays import Mask, Matrix, Vector
from mme.equations.system import Equations
from mme.model.covariance import root
from mme.runtime.journal import progress
from mme.variance.forms import quadratic_forms

# A term whose levels are explained less than this has a t too flat, beside its rounding error, for differences.
_WEAK = 1e-3
_AFFORDABLE = 2e8  # levels × observations, at a solve for each level
_BLOCK_ELEMENTS = 1 << 22


def traces(equations: Equations) -> Vector:
    """Return tᵢ = tr(QVᵢ). It is 0, and meaningless, in any direction in which a G₀ is singular."""
    solver, design = equations.direct, equations.design
    assert solver is not None
    found, left = [], float(equations.layout.degrees_of_freedom)
    for i, (term, covariance) in enumerate(zip(design.terms, equations.covariances, strict=True)):
        explained, inverse = solver.explained(i), root(covariance)[1]
        found.append(np.tensordot(term.covariance.units, inverse.T @ explained @ inverse))
        left -= np.trace(explained)
    if equations.parameters.is_residual.sum() == 1:  # Σ θᵢtᵢ = tr(QV) = records - rank X
        return np.concatenate([*found, [left / equations.theta[-1]]])
    precision = equations.precision.tocsr()
    own = precision.data - solver.sandwich(precision @ solver.w, precision)
    return np.concatenate([*found, design.residual.contract(own)])


def _strengths(equations: Equations) -> Vector:
    """Return, for each matrix, the least share of a level's variance that the data explain."""
    solver, terms = equations.direct, equations.design.terms
    if solver is None:  # without a selected inverse, every term takes solves
        return np.array([*[0.0] * len(terms), 0.1])
    shares = [
        np.linalg.eigvalsh(solver.explained(i))[0] / min(t.structure.size, t.structure.draws)
        for i, t in enumerate(terms)
    ]
    return np.array([*shares, *[0.1] * len(equations.residuals)])


def weak_terms(equations: Equations) -> Mask:
    return _strengths(equations) < _WEAK


def affordable(equations: Equations, skip: Mask) -> bool:
    """Tell whether exact S takes seconds: whether the weak terms that it needs have few levels."""
    weak = compress(equations.parameters.blocks, weak_terms(equations) & ~skip)
    return sum(block.levels * len(block) for block in weak) * len(equations.y) <= _AFFORDABLE


def expected_information(
    equations: Equations, skip: Mask | None = None, precise: bool = False
) -> tuple[Matrix, Vector]:
    """Return Sᵢⱼ = tr(QVᵢQVⱼ) and t. The matrices in `skip` get no rows or columns of their own.

    Inside the parameter space S = -∂t/∂θ, by central differences: of fourth order if `precise`, for
    an S that decides an estimate and does not merely steer. A weak term takes a solve for each level.
    """
    theta, parameters, strengths = equations.theta, equations.parameters, _strengths(equations)
    t, count = traces(equations) if equations.direct else np.zeros(len(theta)), len(parameters)
    skipped = np.zeros(count, bool) if skip is None else parameters.spread(list(skip))
    weak = parameters.spread(list(strengths < _WEAK))
    s = np.zeros((count, count))
    for i, part in enumerate(parameters.slices):
        if weak[part.start] and not skipped[part.start]:
            s[:, part], t[part] = _by_levels(equations, i)
    if not equations.direct:
        t[-1] = (equations.layout.degrees_of_freedom - t @ theta) / theta[-1]
    # With one residual parameter, Sθ = t gives its column.
    derived = parameters.is_residual if parameters.is_residual.sum() == 1 and not skipped.any() else skipped & False
    for block, part, matrix, strength in zip(
        parameters.blocks, parameters.slices, parameters.matrices(theta), strengths, strict=True
    ):
        if (weak | skipped | derived)[part.start]:
            continue
        # Steps are taken in the matrix's own scale, where it has room for them in every direction.
        factor = root(matrix)[0]
        steps = np.zeros((len(block.names), count))
        steps[:, part] = [(factor @ unit @ factor.T)[block.elements] for unit in block.units]
        steps *= (1e-14 / strength**2) ** (1 / 5 if precise else 1 / 3)
        slopes = [_slope(equations, theta, step) for step in steps]
        if precise:
            slopes = [
                (8 * _slope(equations, theta, step / 2) - own) / 3 for step, own in zip(steps, slopes, strict=True)
            ]
        s[:, part] = np.linalg.solve(steps[:, part], slopes).T
    s[np.ix_(weak, ~weak)] = s[np.ix_(~weak, weak)].T
    if derived.any():
        s[:-1, -1] = s[-1, :-1] = (t[:-1] - s[:-1, :-1] @ theta[:-1]) / theta[-1]
        s[-1, -1] = (t[-1] - s[-1, :-1] @ theta[:-1]) / theta[-1]
    s[skipped] = s[:, skipped] = 0
    return (s + s.T) / 2, t


def _slope(equations: Equations, theta: Vector, step: Vector) -> Vector:
    equations.set(theta - step)
    below = traces(equations)
    equations.set(theta + step)
    return (below - traces(equations)) / 2


def _by_levels(equations: Equations, index: int) -> tuple[Matrix, Vector]:
    """Return a term's columns of S and its t. With K = FF', Vⱼ is a sum of products of the columns of Z(F ⊗ I)."""
    design, term = equations.design, equations.design.terms[index]
    size, width, units = term.structure.draws, term.width, term.covariance.units
    columns, t = np.zeros((len(equations.parameters), len(units))), np.zeros(len(units))
    step = max(_BLOCK_ELEMENTS // (width * max(len(design.y), equations.layout.size)), 1)
    z = term.incidence.tocsr()
    for start in range(0, size, step):
        progress(f"Exact traces of {term.name}: level {start + 1:,} of {size:,}")
        factor = term.structure.root_times(sp.eye_array(size, min(step, size - start), k=-start).toarray())
        responses = [z[:, slot::width] @ factor for slot in range(width)]
        projected = [equations.project(response)[0] for response in responses]
        for j, (a, b) in enumerate(zip(*term.covariance.elements, strict=True)):
            times = 1 if a == b else 2
            columns[:, j] += times * quadratic_forms(design, projected[a], None if a == b else projected[b]).sum(axis=1)
            t[j] += times * np.vdot(responses[a], projected[b])
    return columns, t
