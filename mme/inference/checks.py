"""Henderson's checks of a solution, each as a relative misfit."""

import operator
from functools import partial

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.solver import ROUGH
from mme.equations.system import Equations
from mme.inference.operator import ModelInverse
from mme.linalg.ginverse import Constraints
from mme.model.covariance import root
from mme.mpi import collectives
from mme.relationship.factored import Factored
from mme.runtime.threads import in_parallel


def checks(
    equations: Equations, constraints: Constraints, kind: str, beta: Vector, known: float | None = None
) -> dict[str, float]:
    """Regenerate the right-hand side; test C C⁻ C = C on a random vector; and test M'β = 0.

    The first two use the user's own X and a product that shares nothing with the solver's assembly.
    `known` is the second's result, which the response does not change.
    """
    design, layout, columns = equations.design, equations.layout, constraints.size
    shift, roots = columns - layout.basis.rank, [root(matrix) for matrix in equations.covariances]
    terms = [
        (t, slice(own.start + shift, own.stop + shift), *r)
        for t, own, r in zip(design.terms, layout.slices, roots, strict=True)
    ]
    weights = equations.precision.diagonal()
    lengths = np.sqrt(design.fixed_sums(weights, power=2))
    lengths[lengths == 0] = 1

    def part(random: Matrix, own: slice) -> Matrix:
        return random[own.start - columns : own.stop - columns]

    def gathered(records: Vector) -> Matrix:
        records, total = equations.precision @ records, np.empty((layout.size + shift, 1))
        total[:columns, 0] = design.fixed_sums(records)
        for term, own, _, _ in terms:
            total[own, 0] = term.z.T @ records
        return total

    def through_records(fixed: Matrix, random: Matrix) -> Matrix:
        records = design.fixed_times(fixed[:, 0])
        for term, own, _, _ in terms:
            records += term.z @ part(random, own)[:, 0]
        return gathered(records)

    def priors(random: Matrix) -> list[tuple[slice, Matrix]]:
        return [
            (own, term.level_solve(term.slot_times(inverse.T @ inverse, part(random, own))))
            for term, own, _, inverse in terms
            if not isinstance(term.structure, Factored)
        ]

    def times(fixed: Matrix, random: Matrix) -> Matrix:
        jobs = [partial(through_records, fixed, random), partial(priors, random)]
        # Genomic products have threads of their own.
        product, added = map(operator.call, jobs) if layout.dense_order else in_parallel(operator.call, jobs)
        for own, values in added:
            product[own] += values
        return product

    def misfit(fixed: Matrix, random: Matrix, rhs: Matrix, least: float = 0.0) -> float:
        """Compare C times a solution with its right-hand side, with each equation freed of its units.

        `least` is the smallest sum of squares that the right-hand side is taken to have.
        """
        found = times(fixed, random)
        found -= rhs
        sizes = [np.square(each[:columns, 0] / lengths).sum() / collectives.count() for each in (found, rhs)]
        for term, own, factor, inverse in terms:
            if isinstance(term.structure, Factored):  # G has no inverse, so its equations are multiplied by it
                error, whole = (term.slot_times(factor.T, term.level_times(each[own])) for each in (found, rhs))
                sizes[0] += np.square(error + term.slot_times(inverse, part(random, own))).sum()
                sizes[1] += np.square(whole).sum()
                continue
            for i, by_level in enumerate(each[own].reshape(-1, term.width) for each in (found, rhs)):
                scaled = by_level if term.width == 1 else by_level @ factor
                sizes[i] += np.vdot(scaled, scaled) * (factor[0, 0] ** 2 if term.width == 1 else 1)
        sizes = collectives.total(sizes)
        reference = max(sizes[1], least)
        return float(np.sqrt(sizes[0] / reference)) if reference > 0 else 0.0

    # The mean is taken out of y and β alike, or it would dominate both sides.
    centred = beta - equations.means @ layout.basis.constants
    # Centred records can sum to a right-hand side that is all rounding error, as with an intercept alone. The misfit
    # is then set against what one record brings to an equation, or if all are alike against the last digits of y.
    y = equations.y[:, 0]
    least = collectives.total(weights @ y**2 / design.observations + 1e-16 * (weights @ design.y**2))
    regenerated = misfit(centred[:, None], equations.solution[layout.fixed.stop :], gathered(y), least)
    if known is None:
        rhs = np.random.default_rng(0).uniform(-1, 1, (layout.size + shift, 1))
        rhs[:columns, 0] /= lengths
        for term, own, factor, _ in terms:
            rhs[own] = term.slot_times(factor, rhs[own])
        rhs = times(rhs[:columns], rhs[columns:])
        back = ModelInverse(equations, equations.theta, constraints, kind, ROUGH) @ rhs
        known = misfit(back[:columns], back[columns:], rhs)
    m = constraints.matrix()
    sizes = abs(m).T @ (np.abs(beta) + 1e-6 / lengths)
    return {
        "right_hand_side": regenerated,
        "g_inverse": known,
        "constraints": float(np.max(np.abs(m.T @ beta) / sizes, initial=0)),
    }
