"""The Bayes invariant quadratic unbiased estimate (Stuchlý 1989), from prior moments cᵢⱼ = E θᵢθⱼ.

On error contrasts, let Aₖ solve Σ cᵢⱼ VᵢAVⱼ = Vₖ. The estimate solves Σⱼ tr(AₖVⱼ) θⱼ = y'Aₖy, as MINQUE does with
Aₖ = QVₖQ. The contrasts split into strata, on which every Vᵢ is a multiple of I, and at most one dense part.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from mme.arrays import Codes, Matrix, Vector
from mme.equations.layout import Layout
from mme.errors import ModelError
from mme.linalg.ginverse import column_blocks
from mme.model.design import RandomTerm
from mme.runtime.journal import progress
from mme.runtime.threads import library_threads, thread_count
from mme.variance.estimate import Estimate, admissible
from mme.variance.projections import NestedModels
from mme.variance.restrictions import restricted_inverse

MAX_LEVELS = 4_000
_MAX_STRATA = 64
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class _Contrasts:
    """The error contrasts of y, as strata and a dense part."""

    eigenvalues: Matrix  # (strata, parameters): of each Vᵢ
    dimensions: Vector  # of each stratum
    squares: Vector  # of y in each stratum
    dense_components: list[Matrix]  # each Vᵢ on the dense part; none if there is no such part
    dense_y: Vector


def baique(layout: Layout, moments: Matrix) -> Estimate:
    """Return the estimate for prior moments that are not those of a point."""
    models = NestedModels(layout, [[]])
    with library_threads(thread_count()):
        contrasts = _balanced_contrasts(models) or _unbalanced_contrasts(models)
        eigenvalues, components = contrasts.eigenvalues, contrasts.dense_components
        # Each Aₖ is a multiple of I on a stratum, and a matrix on the dense part.
        stratum_forms = eigenvalues / ((eigenvalues @ moments) * eigenvalues).sum(axis=1, keepdims=True)
        dense_forms = _dense_forms(components, moments) if components else []

        s = stratum_forms.T @ (contrasts.dimensions[:, None] * eigenvalues)
        q = stratum_forms.T @ contrasts.squares
        if dense_forms:
            s += [[np.vdot(form, component) for component in components] for form in dense_forms]
            q += [contrasts.dense_y @ form @ contrasts.dense_y for form in dense_forms]
        inverse = restricted_inverse((s + s.T) / 2, np.empty((0, len(q))))
        theta = inverse @ q

        # Under normality Cov(y'Aₖy, y'Aₗy) = 2 tr(AₖVAₗV).
        usable, negative = admissible(layout.design.parameters, theta)
        traces = stratum_forms.T @ ((contrasts.dimensions * (eigenvalues @ usable) ** 2)[:, None] * stratum_forms)
        if dense_forms:
            covariance = _combination(usable, components)
            products = [form @ covariance for form in dense_forms]
            traces += [[np.einsum("ij,ji", a, b) for b in products] for a in products]
    details = {"prior_moments": moments}
    return Estimate("baique", theta, 2 * inverse @ traces @ inverse, negative, "exact", details=details)


def _combination(weights: Iterable[float], matrices: list[Matrix]) -> Matrix:
    total = np.zeros_like(matrices[0])
    for weight, matrix in zip(weights, matrices, strict=True):
        total += weight * matrix
    return total


def _balanced_contrasts(models: NestedModels) -> _Contrasts | None:
    """Return the strata if the Vᵢ are multiples of projectors that commute, as in a balanced design."""
    fixed, terms = models.projections[0], models.design.terms
    multiples: list[float] = []  # each Vᵢ over its projector

    def component_times(i: int, values: Matrix) -> Matrix:
        return fixed.residuals(models.z[i] @ terms[i].level_times(models.z[i].T @ values))

    def is_eigenspace(pattern: tuple[int, ...], probe_part: Matrix) -> bool:
        for i, is_inside in enumerate(pattern):
            if np.linalg.norm(component_times(i, probe_part) / multiples[i] - is_inside * probe_part) > 1e-8:
                return False
        return True

    # A random probe is split alongside y. It has a part in every stratum, which shows whether that is an eigenspace.
    # A stratum's pattern has 1 for each term whose projector keeps it, and 0 for each that removes it.
    probe = np.random.default_rng(0).standard_normal(len(models.y))
    strata: dict[tuple[int, ...], Matrix] = {(): fixed.residuals(np.column_stack([probe, models.y]))}
    for i in range(len(terms)):
        images = {pattern: component_times(i, values) for pattern, values in strata.items()}
        probe_image = np.sum([image[:, 0] for image in images.values()], axis=0)
        multiples.append(probe_image @ probe_image / (probe_image @ probe))
        inside = {(*pattern, 1): image / multiples[i] for pattern, image in images.items()}
        outside = {(*pattern, 0): values - inside[(*pattern, 1)] for pattern, values in strata.items()}
        strata = {pattern: part for pattern, part in (inside | outside).items() if np.linalg.norm(part[:, 0]) > 1e-7}
        if len(strata) > _MAX_STRATA:
            return None
        if not all(is_eigenspace(pattern, values[:, :1]) for pattern, values in strata.items()):
            return None

    patterns = np.array(list(strata)).reshape(len(strata), -1)
    # Taking as fixed the terms that a stratum lacks leaves the strata that have no term beyond its own.
    freedoms = [len(probe) - models.projection(np.flatnonzero(pattern == 0).tolist()).rank for pattern in patterns]
    is_left = (patterns[None] <= patterns[:, None]).all(axis=2)
    return _Contrasts(
        eigenvalues=np.column_stack([patterns * multiples, np.ones(len(strata))]),
        dimensions=np.linalg.solve(is_left.astype(float), freedoms),
        squares=np.array([values[:, 1] @ values[:, 1] for values in strata.values()]),
        dense_components=[],
        dense_y=np.empty(0),
    )


def _unbalanced_contrasts(models: NestedModels) -> _Contrasts:
    """Return the span of the Z's as the dense part. The rest is one stratum, on which only the residual acts."""
    fixed, terms = models.projections[0], models.design.terms
    recorded = [np.unique(z.indices) for z in models.z]  # each term's levels with records
    counts = [len(levels) for levels in recorded]
    if sum(counts) > MAX_LEVELS:
        raise ModelError(
            f"baique, with an unbalanced design and a prior that is not a point, takes up to {MAX_LEVELS:,} levels "
            f"with records; this model has {sum(counts):,}. Use --method minque at the prior mean, or reml."
        )
    z = sp.hstack([term_z[:, levels] for term_z, levels in zip(models.z, recorded, strict=True)], format="csc")
    residuals = fixed.residuals(models.y[:, None])[:, 0]

    # An orthonormal basis of MZ comes from the eigenvectors of Z'MZ.
    gram = (z.T @ z).toarray()
    lengths = np.sqrt(np.diag(gram)) + 1e-300
    across = fixed.x.T @ z
    for part in column_blocks(sum(counts), fixed.rank):
        gram[:, part] -= across.T @ fixed.coefficients(across[:, part].toarray())
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    vectors = vectors[:, values > 1e-10]
    roots = np.sqrt(values[values > 1e-10])
    dense_y = (z.T @ residuals / lengths) @ vectors / roots
    z_coordinates = np.split(lengths[:, None] * vectors * roots, np.cumsum(counts)[:-1])
    components = [
        coordinates.T @ _level_covariance(term, levels) @ coordinates
        for coordinates, term, levels in zip(z_coordinates, terms, recorded, strict=True)
    ]
    return _Contrasts(
        eigenvalues=np.eye(len(terms) + 1)[-1:],
        dimensions=np.array([models.freedom(0) - len(dense_y)]),
        squares=np.array([residuals @ residuals - dense_y @ dense_y]),
        dense_components=[*components, np.eye(len(dense_y))],
        dense_y=dense_y,
    )


def _level_covariance(term: RandomTerm, levels: Codes) -> Matrix:
    """Return the block of K for some levels."""
    selection = sp.eye_array(term.structure.size, format="csr")[levels]
    parts = column_blocks(len(levels), term.structure.size)
    return np.hstack([term.level_times(selection[part].toarray().T)[levels] for part in parts])


def _moment_factors(components: list[Matrix], moments: Matrix) -> list[Vector]:
    """Return at least two vectors g with Σ gg' = c. The first holds all of the residual's moment."""
    first = moments[-1] / np.sqrt(moments[-1, -1])
    sizes = np.array([np.linalg.norm(component) for component in components])
    values, vectors = np.linalg.eigh((moments - np.outer(first, first)) * np.outer(sizes, sizes))
    others = (vectors * np.sqrt(np.maximum(values, 0))).T[::-1] / sizes  # the largest first
    rank = int(np.count_nonzero(values > 1e-14 * (first @ sizes) ** 2))
    return [first, *others[: max(1, rank)]]


def _dense_forms(components: list[Matrix], moments: Matrix) -> list[Matrix]:
    """Solve Σ cᵢⱼ VᵢAVⱼ = Vₖ for each k, by conjugate gradients on matrices.

    With c = Σ gg' the left side is Σ WAW, for W = Σ gᵢVᵢ. The first W is positive definite. In the basis in which it
    is I and the next is diagonal, those two act element by element; the others' diagonals complete the preconditioner.
    """
    first, second, *others = (_combination(factor, components) for factor in _moment_factors(components, moments))
    diagonal, basis = linalg.eigh(second, first)
    others = [basis.T @ other @ basis for other in others]
    elementwise = 1 + np.outer(diagonal, diagonal)
    preconditioner = np.abs(elementwise + sum(np.outer(np.diag(w), np.diag(w)) for w in others))

    def solve(residual: Matrix, label: str) -> Matrix:
        solution = np.zeros_like(residual)
        direction = residual / preconditioner
        size = first_size = np.vdot(residual, direction)
        for iteration in range(10_000):
            if size <= _TOLERANCE**2 * first_size:
                return solution
            progress(f"baique: {label}, iteration {iteration + 1}")
            image = elementwise * direction + sum(w @ direction @ w for w in others)
            step = size / np.vdot(direction, image)
            solution = solution + step * direction
            residual = residual - step * image
            previous_size = size
            size = np.vdot(residual, residual / preconditioner)
            direction = residual / preconditioner + size / previous_size * direction
        raise ModelError(
            "The equations of baique are singular to working precision. Give a prior that is less diffuse."
        )

    return [
        basis @ solve(basis.T @ component @ basis, f"component {k} of {len(components)}") @ basis.T
        for k, component in enumerate(components, 1)
    ]
