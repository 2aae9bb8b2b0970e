"""Products with the Vᵢ of V = Σ θᵢVᵢ, none of which is formed."""

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.solver import ROUGH
from mme.equations.system import Equations
from mme.model.design import Design
from mme.mpi import collectives


def quadratic_forms(design: Design, left: Matrix, right: Matrix | None = None) -> Matrix:
    """Return (parameters, m): left'·Vᵢ·right column by column, where `right` defaults to `left`."""
    forms = []
    for term in design.terms:
        shape = (-1, term.width, left.shape[1])
        sums = term.z.T @ left
        related = term.level_times(sums if right is None else term.z.T @ right)
        by_slots = np.einsum("lam,lbm->abm", sums.reshape(shape), related.reshape(shape))
        forms.append(np.tensordot(term.covariance.units, by_slots))
    return collectives.total(np.vstack([*forms, design.residual.forms(left, left if right is None else right)]))


def directions(design: Design, values: Matrix) -> Matrix:
    """Return (observations, m, parameters): Vᵢ·values."""
    result, i = np.empty((*values.shape, len(design.parameters))), 0
    for term in design.terms:
        related = term.level_times(term.z.T @ values)
        for unit in term.covariance.units:
            result[:, :, i] = term.z @ term.slot_times(unit, related)
            i += 1
    for unit in np.eye(len(design.parameters))[i:]:
        result[:, :, i] = design.residual.covariance(design.parameters.matrices(unit)[len(design.terms) :]) @ values
        i += 1
    return result


def side_by_side(values: Matrix) -> Matrix:
    """Return (observations, m, parameters) as (observations, m × parameters)."""
    return values.reshape(len(values), values.shape[1] * values.shape[2])


def covariance_times(design: Design, theta: Vector, values: Matrix) -> Matrix:
    """Return V·values."""
    matrices = design.parameters.matrices(theta)
    total = design.residual.covariance(matrices[len(design.terms) :]) @ values
    for term, matrix in zip(design.terms, matrices, strict=False):
        total += term.z @ term.slot_times(matrix, term.level_times(term.z.T @ values))
    return total


def information(equations: Equations, projected: Matrix, accuracy: float = ROUGH) -> Matrix:
    """Return (m, parameters, parameters): (Vᵢw)'Q(Vⱼw) for each column w. At w = Qy it is the average information."""
    count, m = len(equations.parameters), projected.shape[1]
    step, blocks = max(64 // count, 1) if equations.design.observations < 1e6 else 1, []
    for start in range(0, m, step):
        responses = side_by_side(directions(equations.design, projected[:, start : start + step]))
        gram = equations.gram(responses, accuracy=accuracy)
        blocks += [gram[i : i + count, i : i + count] for i in range(0, len(gram), count)]
    return np.array(blocks)
