"""Prediction error covariances of each level: exact from the selected inverse, or approximate in linear time."""

import numpy as np
import scipy.sparse as sp

from mme.arrays import Matrix
from mme.equations.solver import PROBE
from mme.equations.system import Equations
from mme.inference.approximation import by_information
from mme.inference.operator import ModelInverse
from mme.linalg.ginverse import column_blocks
from mme.model.design import Design
from mme.mpi import collectives
from mme.relationship.factored import Factored
from mme.relationship.genomic.single_step import diagonal_of
from mme.relationship.structure import GivenInverse
from mme.runtime.journal import note, progress
from mme.runtime.memory import available_bytes
from mme.variance.stochastic import signs, simulated_parts

_SAMPLES = 400  # leave a reliability r with a standard error of r(1 - r)/10
_MOST_SAMPLED = 500_000  # equations, where passing information is possible but rough


def method_for(equations: Equations, asked: str) -> str:
    if asked == "auto" and collectives.divided() and equations.layout.equations > _MOST_SAMPLED:
        note("Under MPI reliabilities take 50 block solves, so there are none. Add --reliability approximate for them.")
        return "none"
    return {"auto": "exact" if equations.direct else "approximate"}.get(asked, asked)


def error_covariances(inverse: ModelInverse, how: str) -> list[Matrix] | None:
    """Return (levels, slots, slots) for each term: the errors of its levels, with those of any fixed groups in them."""
    equations = inverse._equations
    equations.set(inverse._theta)
    if how == "none":
        return None
    direct = equations.direct if how == "exact" else None
    errors = (
        [direct.error_covariances(i) for i in range(len(equations.design.terms))] if direct else _approximate(equations)
    )
    if direct and direct.transformed:
        _add_constraints(errors, inverse)
    elif equations.design.has_fixed_groups:
        _add_groups(errors, inverse)
    return errors


def _add_groups(errors: list[Matrix], inverse: ModelInverse) -> None:
    """Var(u + Qg) = Cᵘᵘ + Q Cᵍᵘ + Cᵘᵍ Q' + Q Cᵍᵍ Q', from a solve for each group."""
    layout, columns = inverse._equations.layout, inverse._constraints.size
    groups = np.concatenate([own.ravel() for own in layout.design.group_columns.values()])
    for part in column_blocks(len(groups), layout.equations):
        units = sp.eye_array(inverse.shape[0], format="csr")[groups[part]].T.toarray()
        solved = inverse @ units
        right = solved[columns:] + layout.design.group_effects(solved[:columns]) / 2
        _add_products(errors, layout.design, layout.design.group_effects(units[:columns]), right)


def _add_constraints(errors: list[Matrix], inverse: ModelInverse) -> None:
    """The constraints M'β = 0 take QB·M'β⁰ off the zeroed g-inverse's u + Qg, which takes a solve for each."""
    design, constraints = inverse._equations.design, inverse._constraints
    count = constraints.rows.shape[0]
    for part in column_blocks(count, inverse.shape[0]):
        rhs = np.zeros((inverse.shape[0], part.stop - part.start))
        rhs[: constraints.size] = constraints.rows[part].toarray().T
        fixed, random = np.split(inverse._zeroed(rhs), [constraints.size])
        right = random + design.group_effects(fixed - constraints._b(constraints.rows @ fixed) / 2)
        _add_products(errors, design, -design.group_effects(constraints._b(np.eye(count)[:, part])), right)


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
        isinstance(term.structure, GivenInverse) or not term.columns for term in terms
    )
    joined = any(term.genetic and len(term.columns) > 1 for term in terms)
    unknown |= any(isinstance(t.structure, Factored) and 12 * t.structure.draws**2 > available_bytes() for t in terms)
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
            np.outer(diagonal_of(term.structure, False), np.diag(covariance))
            / (squares + np.einsum("laa->la", blocks) + 1e-300)
        )
        blocks *= scale[:, :, None] * scale[:, None, :]
    return errors
