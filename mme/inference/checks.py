"""Henderson's checks of a solution, each as a relative misfit."""

import numpy as np

from mme.equations.solver import ROUGH
from mme.equations.system import Equations
from mme.inference.operator import ModelInverse
from mme.kernels import Matrix, Vector
from mme.linalg.ginverse import Constraints, GInverse
from mme.model.parameters import root


def checks(equations: Equations, constraints: Constraints, kind: str, beta: Vector) -> dict[str, float]:
    """Regenerate the right-hand side; test C C⁻ C = C on a random vector; and test M'β = 0.

    The first two use the user's own X and a product that shares nothing with the solver's assembly.
    """
    design, layout, columns = equations.design, equations.layout, constraints.size
    x, shift = design.fixed_matrix(), columns - layout.basis.rank
    places = [slice(own.start + shift, own.stop + shift) for own in layout.slices]
    roots = [root(matrix) for matrix in equations.covariances]
    lengths = np.sqrt((x**2).T @ equations.precision.diagonal())[:, None]
    lengths[lengths == 0] = 1

    def gathered(records: Matrix) -> Matrix:
        weighted = equations.precision @ records
        return np.concatenate([x.T @ weighted, *(term.z.T @ weighted for term in design.terms)])

    def times(unknowns: Matrix) -> Matrix:
        records = x @ unknowns[:columns]
        for term, own in zip(design.terms, places, strict=True):
            records += term.z @ unknowns[own]
        product = gathered(records)
        for term, own, (_, inverse) in zip(design.terms, places, roots, strict=True):
            product[own] += term.level_solve(term.slot_times(inverse.T @ inverse, unknowns[own]))
        return product

    def size(rhs: Matrix) -> float:
        """The length of a right-hand side, with each equation freed of its units."""
        random = (term.slot_times(r[0].T, rhs[own]) for term, own, r in zip(design.terms, places, roots, strict=True))
        return float(np.sqrt(sum(np.vdot(part, part) for part in (rhs[:columns] / lengths, *random)))) or 1e-300

    # The mean is taken out of y and β alike, or it would dominate both sides.
    centred = beta - equations.means @ layout.basis.constants
    rhs = gathered(equations.y)
    misfit = size(times(np.concatenate([centred[:, None], equations.solution[layout.fixed.stop :]])) - rhs) / size(rhs)

    probe = np.random.default_rng(0).random((layout.size + shift, 1)) - 0.5
    probe[:columns] /= lengths
    for term, own, (factor, _) in zip(design.terms, places, roots, strict=True):
        probe[own] = term.slot_times(factor, probe[own])
    zeroed = ModelInverse(equations, equations.theta, constraints, kind)._zeroed
    inverse, rhs = GInverse(lambda values: zeroed(values, ROUGH), len(probe), constraints, kind), times(probe)

    m = constraints.matrix()
    sizes = abs(m).T @ np.abs(beta) + 1e-6 * abs(m).T @ (1 / lengths[:, 0])
    return {
        "right_hand_side": misfit if misfit != 1 or equations.y.any() else 0.0,
        "g_inverse": size(times(inverse @ rhs) - rhs) / size(rhs),
        "constraints": float(np.max(np.abs(m.T @ beta) / sizes, initial=0)),
    }
