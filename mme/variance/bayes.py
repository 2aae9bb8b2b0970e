"""The Bayes invariant quadratic unbiased estimate (Stuchlý 1989), from prior moments cᵢⱼ = E θᵢθⱼ.

On error contrasts, let Aₖ solve Σ cᵢⱼ VᵢAVⱼ = Vₖ. The estimate solves Σⱼ tr(AₖVⱼ) θⱼ = y'Aₖy, as MINQUE does with
Aₖ = QVₖQ. The contrasts split into parts on which every Vᵢ is a multiple of I, and at most one dense part.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.linalg.ginverse import column_blocks
from mme.model.design import RandomTerm
from mme.runtime.journal import progress
from mme.runtime.threads import library_threads, thread_count
from mme.variance.estimate import Estimate, admissible
from mme.variance.projections import Sequence
from mme.variance.restrictions import restricted_inverse

MAX_LEVELS = 4_000
_MAX_STRATA = 64
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class _Contrasts:
    eigenvalues: Matrix  # (strata, parameters)
    dimensions: Vector
    squares: Vector  # of y in each stratum
    matrices: list[Matrix]  # each Vᵢ on the dense part, if there is one
    y: Vector  # there


def baique(layout: Layout, moments: Matrix) -> Estimate:
    sequence = Sequence(layout, [[]])
    with library_threads(thread_count()):
        parts = _balanced(sequence) or _general(sequence)
        forms, dense = (
            parts.eigenvalues / ((parts.eigenvalues @ moments) * parts.eigenvalues).sum(axis=1, keepdims=True),
            [],
        )
        s, q = forms.T @ (parts.dimensions[:, None] * parts.eigenvalues), forms.T @ parts.squares
        if parts.matrices:
            dense = _solutions(parts.matrices, moments)
            s, q = (
                s + [[np.vdot(a, v) for v in parts.matrices] for a in dense],
                q + [parts.y @ a @ parts.y for a in dense],
            )
        inverse = restricted_inverse((s + s.T) / 2, np.empty((0, len(q))))
        usable, negative = admissible(layout.design.parameters, theta := inverse @ q)
        spread = forms.T @ ((parts.dimensions * (parts.eigenvalues @ usable) ** 2)[:, None] * forms)
        if dense:
            covariance = sum(value * matrix for value, matrix in zip(usable, parts.matrices, strict=True))
            products = [a @ covariance for a in dense]
            spread += [[np.einsum("ij,ji", a, b) for b in products] for a in products]
    return Estimate(
        "baique", theta, 2 * inverse @ spread @ inverse, negative, "exact", details={"prior_moments": moments}
    )


def _balanced(sequence: Sequence) -> _Contrasts | None:
    """Return the strata if the Vᵢ are multiples of projectors that commute, as in a balanced design."""
    model, terms = sequence.models[0], sequence.design.terms

    def times(i: int, values: Matrix) -> Matrix:
        return model.residuals(sequence.z[i] @ terms[i].level_times(sequence.z[i].T @ values))

    # A random probe is split alongside y. It has a part in every stratum, which shows whether that is an eigenspace.
    probe = np.random.default_rng(0).standard_normal(len(sequence.y))
    strata: dict[tuple[int, ...], Matrix] = {(): model.residuals(np.column_stack([probe, sequence.y]))}
    multiples = []
    for i in range(len(terms)):
        images = {pattern: times(i, values) for pattern, values in strata.items()}
        image = np.sum([own[:, 0] for own in images.values()], axis=0)
        multiples.append(image @ image / (image @ probe))
        split = {(*pattern, 1): own / multiples[i] for pattern, own in images.items()}
        split |= {(*pattern, 0): values - split[(*pattern, 1)] for pattern, values in strata.items()}
        strata = {pattern: values for pattern, values in split.items() if np.linalg.norm(values[:, 0]) > 1e-7}
        misfits = (times(j, v[:, :1]) / multiples[j] - p[j] * v[:, :1] for p, v in strata.items() for j in range(i + 1))
        if len(strata) > _MAX_STRATA or any(np.linalg.norm(misfit) > 1e-8 for misfit in misfits):
            return None
    patterns = np.array(list(strata)).reshape(len(strata), -1)
    # Taking as fixed the terms that a stratum lacks leaves the strata that have no term beyond its own.
    left = [len(probe) - sequence.model(np.flatnonzero(pattern == 0).tolist()).rank for pattern in patterns]
    dimensions = np.linalg.solve((patterns[None] <= patterns[:, None]).all(axis=2), left)
    squares = np.array([values[:, 1] @ values[:, 1] for values in strata.values()])
    return _Contrasts(
        np.column_stack([patterns * multiples, np.ones(len(strata))]), dimensions, squares, [], np.empty(0)
    )


def _general(sequence: Sequence) -> _Contrasts:
    """Reduce to the span of the Z's, outside which only the residual acts."""
    model, used = sequence.models[0], [np.unique(z.indices) for z in sequence.z]
    if (levels := sum(map(len, used))) > MAX_LEVELS:
        raise ModelError(
            f"baique, with an unbalanced design and a prior that is not a point, takes up to {MAX_LEVELS:,} levels "
            f"with records; this model has {levels:,}. Use --method minque at the prior mean, or reml."
        )
    z = sp.hstack([own[:, columns] for own, columns in zip(sequence.z, used, strict=True)], format="csc")
    across, gram, residuals = model.x.T @ z, (z.T @ z).toarray(), model.residuals(sequence.y[:, None])[:, 0]
    lengths = np.sqrt(np.diag(gram)) + 1e-300
    for part in column_blocks(levels, model.rank):
        gram[:, part] -= across.T @ model.coefficients(across[:, part].toarray())
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    vectors, roots = vectors[:, values > 1e-10], np.sqrt(values[values > 1e-10])
    y, coordinates = (z.T @ residuals / lengths) @ vectors / roots, lengths[:, None] * vectors * roots
    each = zip(
        np.split(coordinates, np.cumsum([len(own) for own in used])[:-1]), sequence.design.terms, used, strict=True
    )
    matrices = [own.T @ _covariance(term, columns) @ own for own, term, columns in each]
    outside = np.array([sequence.freedom(0) - len(y)]), np.array([residuals @ residuals - y @ y])
    return _Contrasts(np.eye(len(matrices) + 1)[-1:], *outside, [*matrices, np.eye(len(y))], y)


def _covariance(term: RandomTerm, levels: np.ndarray) -> Matrix:
    chosen = sp.eye_array(term.structure.size, format="csr")[levels]
    parts = column_blocks(len(levels), term.structure.size)
    return np.hstack([term.level_times(chosen[part].toarray().T)[levels] for part in parts])


def _solutions(matrices: list[Matrix], moments: Matrix) -> list[Matrix]:
    """Solve Σ cᵢⱼ VᵢAVⱼ = Vₖ for each k, by conjugate gradients on matrices.

    With c = Σ gg' the left side is Σ WAW, for W = Σ gᵢVᵢ. The first W is positive definite. In the basis in which it
    is I and the next is diagonal, those two act element by element; the others' diagonals complete the preconditioner.
    """
    first = moments[-1] / np.sqrt(moments[-1, -1])
    sizes = np.array([np.linalg.norm(matrix) for matrix in matrices])
    values, vectors = np.linalg.eigh((moments - np.outer(first, first)) * np.outer(sizes, sizes))
    rows = [first, *(vectors * np.sqrt(np.maximum(values, 0))).T[::-1] / sizes]
    rows = rows[: max(2, 1 + np.count_nonzero(values > 1e-14 * (first @ sizes) ** 2))]
    base, second, *others = (sum(g * matrix for g, matrix in zip(row, matrices, strict=True)) for row in rows)
    diagonal, basis = linalg.eigh(second, base)
    others, exact = [basis.T @ other @ basis for other in others], 1 + np.outer(diagonal, diagonal)
    preconditioner, solutions = np.abs(exact + sum(np.outer(np.diag(w), np.diag(w)) for w in others)), []
    for k, matrix in enumerate(matrices):
        residual = basis.T @ matrix @ basis
        solution, direction = np.zeros_like(residual), residual / preconditioner
        start = size = np.vdot(residual, direction)
        for iteration in range(10_000):
            if size <= _TOLERANCE**2 * start:
                break
            progress(f"baique: component {k + 1} of {len(matrices)}, iteration {iteration + 1}")
            image = exact * direction + sum(w @ direction @ w for w in others)
            step = size / np.vdot(direction, image)
            solution, residual = solution + step * direction, residual - step * image
            before, size = size, np.vdot(residual, residual / preconditioner)
            direction = residual / preconditioner + size / before * direction
        else:
            raise ModelError(
                "The equations of baique are singular to working precision. Give a prior that is less diffuse."
            )
        solutions.append(basis @ solution @ basis.T)
    return solutions
