"""Prediction error covariances of each level: exact from the selected inverse, or approximate in linear time."""

import numpy as np
import scipy.sparse as sp

from mme.arrays import Matrix, Sparse
from mme.equations.solver import ROUGH
from mme.equations.system import Equations
from mme.inference.approximation import by_information
from mme.inference.operator import ModelInverse
from mme.linalg.ginverse import column_blocks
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


def error_covariances(inverse: ModelInverse, how: str, shares: Sparse | None) -> list[Matrix] | None:
    """Return (levels, slots, slots) for each term: the errors of its levels, with those of any fixed groups in them.

    `shares` is the design's `group_map`.
    """
    equations = inverse._equations
    equations.set(inverse._theta)
    if how == "none":
        return None
    if how == "exact" and equations.direct:
        errors = [equations.direct.error_covariances(i) for i in range(len(equations.design.terms))]
    else:
        errors = _approximate(equations)
    if shares is not None:
        # Var(u + Mβ) = Cᵘᵘ + M Cᵝᵘ + Cᵘᵝ M' + M Cᵝᵝ M', from a solve for each group.
        shares, columns = sp.csc_array(shares), shares.shape[1]
        groups, start = np.flatnonzero(collectives.total(np.diff(shares.indptr))), equations.layout.basis.rank
        for part in column_blocks(len(groups), equations.layout.equations):
            solved = inverse @ sp.eye_array(inverse.shape[0], format="csr")[groups[part]].T.toarray()
            left, right = shares[:, groups[part]].toarray(), solved[columns:] + shares @ solved[:columns] / 2
            for blocks, own in zip(errors, equations.layout.slices, strict=True):
                shape, rows = (*blocks.shape[:2], left.shape[1]), slice(own.start - start, own.stop - start)
                cross = np.einsum("lag,lbg->lab", left[rows].reshape(shape), right[rows].reshape(shape))
                blocks += cross + cross.transpose(0, 2, 1)
    return errors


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
            equations.solver.solve(equations.right_hand_side(responses), accuracy=ROUGH),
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
