"""Prediction error covariances of each level: exact from the selected inverse, or approximate in linear time."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from mme.arrays import Matrix, Vector
from mme.equations.solver import PROBE
from mme.equations.system import Equations
from mme.inference.approximation import by_information
from mme.inference.operator import ModelInverse, zeroed_inverse_times
from mme.inference.reliability.base import bases_of
from mme.inference.reliability.errors import PredictionErrors, Prior, mark_unknown
from mme.inference.reliability.exact import add_groups, against_base, exact_errors
from mme.linalg.ginverse import Constraints, column_blocks
from mme.model.design import Design
from mme.mpi import collectives
from mme.runtime.journal import note, progress
from mme.variance.stochastic import signs, simulated_parts

_SAMPLES = 400  # leave a reliability r with a standard error of r(1 - r)/10
_MOST_SAMPLED = 500_000  # equations, where passing information is possible but rough


def method_for(equations: Equations, asked: str) -> str:
    """Return `exact`, `approximate` or `none`: the method that was asked for, or the one that `auto` stands for."""
    if asked != "auto":
        return asked
    if collectives.divided() and equations.layout.equations > _MOST_SAMPLED:
        note("Under MPI reliabilities take 50 block solves, so there are none. Add --reliability approximate for them.")
        return "none"
    return "exact" if equations.direct else "approximate"


def prediction_errors(
    equations: Equations, method: str, base: Mapping[int, Vector] | None = None
) -> PredictionErrors | None:
    """Return the errors of the random effects at the variances that the equations are set to, or None for `none`.

    `base` has, by the place of a term, weights over its levels that sum to 1. A term that has fixed groups and is not
    in it is measured against its recorded animals.
    """
    if method == "none":
        return None
    exact = method == "exact" and equations.direct is not None
    bases = bases_of(equations.layout, base or {})
    priors = [
        Prior(term.structure, covariance, of_term, exact)
        for term, covariance, of_term in zip(equations.design.terms, equations.covariances, bases, strict=True)
    ]
    if exact:
        errors = exact_errors(equations, bases)
    else:
        errors = _approximate(equations)
        if equations.layout.effects:
            add_groups(errors, equations)
        for index, of_term in enumerate(bases):
            if of_term:
                against_base(errors[index], equations, index, of_term)
    for blocks, prior in zip(errors, priors, strict=True):
        mark_unknown(blocks, prior)
    return PredictionErrors(errors, priors)


def error_covariances(equations: Equations, constraints: Constraints, method: str) -> list[Matrix] | None:
    """Return (levels, slots, slots) for each term: the errors of its levels, with those of any fixed groups in them.

    They are at the variances that the equations are set to.
    """
    if method == "none":
        return None
    direct = equations.direct if method == "exact" else None
    if direct:
        errors = [direct.error_covariances(index) for index in range(len(equations.design.terms))]
    else:
        errors = _approximate(equations)
    if direct and direct.transformed:
        _add_constraints(errors, equations, constraints)
    elif equations.design.has_fixed_groups:
        _add_groups(errors, equations, constraints)
    return errors


def _add_groups(errors: list[Matrix], equations: Equations, constraints: Constraints) -> None:
    """Var(u + Qg) = Cᵘᵘ + Q Cᵍᵘ + Cᵘᵍ Q' + Q Cᵍᵍ Q', from a solve for each group."""
    design = equations.design
    inverse = ModelInverse(equations, equations.theta, constraints, "bordered")
    fixed_count = constraints.size
    group_columns = np.concatenate([columns.ravel() for columns in design.group_columns.values()])
    for part in column_blocks(len(group_columns), equations.layout.equations):
        units = sp.eye_array(inverse.shape[0], format="csr")[group_columns[part]].T.toarray()
        solved = inverse @ units
        right = solved[fixed_count:] + design.group_effects(solved[:fixed_count]) / 2
        _add_products(errors, design, design.group_effects(units[:fixed_count]), right)


def _add_constraints(errors: list[Matrix], equations: Equations, constraints: Constraints) -> None:
    """The constraints M'β = 0 take QB·M'β⁰ off the zeroed g-inverse's u + Qg, which takes a solve for each."""
    design = equations.design
    count = constraints.rows.shape[0]
    size = constraints.size + equations.layout.size - equations.layout.basis.rank
    for part in column_blocks(count, size):
        rhs = np.zeros((size, part.stop - part.start))
        rhs[: constraints.size] = constraints.rows[part].toarray().T
        fixed, random = np.split(zeroed_inverse_times(equations, rhs), [constraints.size])
        right = random + design.group_effects(fixed - constraints._b(constraints.rows @ fixed) / 2)
        left = -design.group_effects(constraints._b(np.eye(count)[:, part]))
        _add_products(errors, design, left, right)


def _add_products(errors: list[Matrix], design: Design, left: Matrix, right: Matrix) -> None:
    """Add each level's block of left·right' + right·left'."""
    for blocks, rows in zip(errors, design.random_slices, strict=True):
        shape = (*blocks.shape[:2], left.shape[1])
        cross = left[rows].reshape(shape) @ right[rows].reshape(shape).transpose(0, 2, 1)
        blocks += cross + cross.transpose(0, 2, 1)


def _approximate(equations: Equations) -> list[Matrix]:
    """Passing information is quick, but needs a pedigree, and is rough where one record joins two of its animals."""
    terms = equations.design.terms
    unknown = collectives.divided() or any(
        not term.structure.has_approximate_errors or not term.columns for term in terms
    )
    joined = any(term.genetic and len(term.columns) > 1 for term in terms)
    sampled = unknown or (joined and equations.layout.size <= _MOST_SAMPLED)
    return _by_sampling(equations) if sampled else by_information(equations)


def _by_sampling(equations: Equations) -> list[Matrix]:
    """Predict simulated effects. Their known variance is shared out as the predictions and the errors share it."""
    design, layout = equations.design, equations.layout
    errors = [np.zeros((term.structure.size, term.width, term.width)) for term in design.terms]
    explained, done = [np.zeros(own.shape[:2]) for own in errors], 0
    for draws in signs(design, 0, _SAMPLES):
        progress(f"Reliabilities: sample {done + 1} of {_SAMPLES}")
        responses, effects = simulated_parts(design, equations.theta, draws)
        solutions, done = (
            equations.solver.solve(equations.right_hand_side(responses), accuracy=PROBE),
            done + draws.shape[1],
        )
        for i, own in enumerate(layout.slices):
            found, true = (
                values.reshape(*explained[i].shape, draws.shape[1]) for values in (solutions[own], effects[i])
            )
            errors[i] += np.einsum("lam,lbm->lab", true - found, true - found)
            explained[i] += np.square(found).sum(axis=2)
    for blocks, squares, term, covariance in zip(errors, explained, design.terms, equations.covariances, strict=True):
        scale = np.sqrt(
            np.outer(term.structure.rough_diagonal, np.diag(covariance))
            / (squares + np.einsum("laa->la", blocks) + 1e-300)
        )
        blocks *= scale[:, :, None] * scale[:, None, :]
    return errors
