"""Heritabilities, repeatabilities and correlations, with standard errors by the delta method."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mme.io.pedigrees import role_of
from mme.kernels import Matrix, Vector
from mme.model.design import Design, RandomTerm
from mme.model.parameters import Parameters
from mme.variance.estimate import Estimate

_Quantity = tuple[str, str, str | None, float, Vector]  # name, term, trait, value, gradient


def derived(design: Design, estimate: Estimate) -> list[dict[str, Any]]:
    theta, covariance, rows = estimate.theta, estimate.covariance, []
    for name, term, trait, value, gradient in (*_ratios(design, theta), *_correlations(design.parameters, theta)):
        variance = 0.0 if covariance is None else gradient @ covariance @ gradient
        se = float(np.sqrt(variance)) if variance > 1e-14 else None
        rows.append({"name": name, "term": term, "trait": trait, "estimate": float(value), "se": se})
    return rows


def _coefficients(parameters: Parameters, block: int, weights: Matrix) -> Vector:
    """Return f with f'θ = Σ weights ∘ (the block's matrix)."""
    f = np.zeros(len(parameters))
    f[parameters.slices[block]] = np.tensordot(parameters.blocks[block].units, weights)
    return f


def _is_intercepts(term: RandomTerm) -> bool:
    return all(effect in ("Intercept", *term.columns) for _, effect in term.covariance.slots)


def _ratios(design: Design, theta: Vector) -> Iterator[_Quantity]:
    """Yield shares of the phenotypic variance. With random slopes it is not one number, and there are none."""
    parameters, terms = design.parameters, design.terms
    if not all(_is_intercepts(term) and term.columns for term in terms):
        return
    for t, trait in enumerate(design.traits):
        parts, direct = {}, []
        for i, term in enumerate(terms):
            own = (term.covariance.traits == t) * 1.0
            # An animal's relationship with its dam is 1/2, so their covariance counts once.
            parts[i] = _coefficients(parameters, i, (np.outer(own, own) + np.diag(own)) / 2)
            if term.genetic and own.any():
                first = np.diag(np.arange(len(own)) == own.argmax())
                direct.append((term, _coefficients(parameters, i, first * 1.0)))
        for r, residual in enumerate(design.residual.covariances, len(terms)):
            if t not in residual.traits:
                continue
            total = sum(parts.values()) + _coefficients(parameters, r, np.diag(residual.traits == t) * 1.0)
            if total @ theta <= 0:
                continue
            suffix = residual.term.removeprefix("residual")
            shares = [("proportion", term.name, parts[i]) for i, term in enumerate(terms) if parts[i].any()]
            for name, term_name, f in (*_genetic_ratios(terms, parts, direct), *shares):
                value = f @ theta / (total @ theta)
                yield name + suffix, term_name, trait, value, (f - value * total) / (total @ theta)


def _genetic_ratios(
    terms: list[RandomTerm], parts: dict[int, Vector], direct: list[tuple[RandomTerm, Vector]]
) -> Iterator[tuple[str, str, Vector]]:
    for term, f in direct:
        role = role_of(term.columns[0])
        if role == "sire":  # a sire passes on half of his genes, and so a quarter of the variance
            yield "heritability (4 × sire)", term.name, 4 * f
        else:
            yield "maternal heritability" if role == "dam" else "heritability", term.name, f
        same = [i for i, other in enumerate(terms) if other.columns == term.columns[:1] and not other.genetic]
        if role not in ("sire", "dam") and len(term.columns) == 1 and any(parts[i].any() for i in same):
            yield (
                "repeatability",
                " + ".join([term.name, *(terms[i].name for i in same)]),
                f + sum(parts[i] for i in same),
            )
    if not direct:
        for i, term in enumerate(terms):
            if len(term.columns) == 1 and role_of(term.columns[0]) == "id" and parts[i].any():
                yield "repeatability", term.name, parts[i]


def _correlations(parameters: Parameters, theta: Vector) -> Iterator[_Quantity]:
    for i, (block, matrix) in enumerate(zip(parameters.blocks, parameters.matrices(theta), strict=True)):
        for a, b, name in zip(*block.elements, block.names, strict=True):
            if a != b and matrix[a, a] > 0 and matrix[b, b] > 0:
                scale, weights = np.sqrt(matrix[a, a] * matrix[b, b]), np.zeros(matrix.shape)
                value = matrix[a, b] / scale
                weights[a, b], weights[[a, b], [a, b]] = 1 / scale, -value / 2 / matrix[[a, b], [a, b]]
                yield "correlation", name, None, value, _coefficients(parameters, i, weights)
