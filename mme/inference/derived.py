"""Heritabilities, repeatabilities, correlations and a user's own functions, with standard errors."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mme.errors import InputError, suggestion
from mme.io.pedigrees import role_of
from mme.kernels import Matrix, Vector
from mme.model.arithmetic import Expression
from mme.model.design import Design, RandomTerm
from mme.model.linear import Names
from mme.model.parameters import Parameters
from mme.model.tokens import MAX_LENGTH, Tokens
from mme.variance.estimate import Estimate
from mme.variance.given import element_names

_Quantity = tuple[str, str | None, str | None, float, Vector]  # name, term, trait, value, gradient


def derived(design: Design, estimate: Estimate, functions: "Sequence[Function]" = ()) -> list[dict[str, Any]]:
    own = (function.quantity(estimate) for function in functions)
    return [
        {
            "name": name,
            "term": term,
            "trait": trait,
            "estimate": float(value),
            "se": standard_error(estimate, gradient, value),
        }
        for name, term, trait, value, gradient in (
            *_ratios(design, estimate.theta),
            *_correlations(design.parameters, estimate.theta),
            *own,
        )
    ]


def standard_error(estimate: Estimate, gradient: Vector, value: float = 0.0) -> float | None:
    """Return the delta method's standard error; None for what is given, or held by a restriction or a boundary."""
    variance = 0.0 if estimate.covariance is None else gradient @ estimate.covariance @ gradient
    return float(np.sqrt(variance)) if variance > 1e-14 * value**2 else None


@dataclass(frozen=True)
class Function:
    """A user's function of the components, such as `h2 = ped(id) / (ped(id) + residual)`."""

    name: str
    expression: Expression
    places: dict[str, int]

    @classmethod
    def read(cls, parameters: Parameters, text: str) -> "Function":
        places, (label, _, body) = element_names(parameters), str(text).rpartition("=")
        names, parts, at = Names(places), list[str](), 0
        while at < len(body) <= MAX_LENGTH:  # names hold parentheses and commas, so they go to the grammar in backticks
            found = None if body[at].isspace() else names(body, at)
            end = found[1] if found else re.compile(r"[\w.]+|.", re.S).search(body, at).end()  # type: ignore[union-attr]
            parts, at = [*parts, f"`{found[0]}`" if found else body[at:end]], end
        tokens = Tokens("".join(parts) or body)
        expression = Expression.parse(tokens)
        if tokens.peek().kind != "end":
            raise tokens.unexpected("an operator")
        for name in set(expression.names) - set(places):
            raise InputError(f"The model has no variance called '{name}'. {suggestion(name, parameters.names)}")
        return cls((label or body).strip(), expression, places)

    def quantity(self, estimate: Estimate) -> _Quantity:
        theta = estimate.theta
        steps = 1e-6 * np.where(theta, np.abs(theta), np.abs(theta).max())
        points = theta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        values = self.expression.evaluate(lambda name: points[:, self.places[name]]) + np.zeros(len(points))
        with np.errstate(invalid="ignore"):
            return self.name, None, None, values[0], np.nan_to_num(np.subtract(*np.split(values[1:], 2)) / (2 * steps))


def variance_of(parameters: Parameters, block: int, weights: Matrix) -> Vector:
    """Return f with f'θ = Σ weights ∘ (the block's matrix)."""
    f = np.zeros(len(parameters))
    f[parameters.slices[block]] = np.tensordot(parameters.blocks[block].units, weights)
    return f


def is_intercepts(term: RandomTerm) -> bool:
    return all(effect in ("Intercept", *term.columns) for _, effect in term.covariance.slots)


def _ratios(design: Design, theta: Vector) -> Iterator[_Quantity]:
    """Yield shares of the phenotypic variance. With random slopes it is not one number, and there are none."""
    parameters, terms = design.parameters, design.terms
    if not all(is_intercepts(term) and term.columns for term in terms):
        return
    for t, trait in enumerate(design.traits):
        parts, direct = {}, []
        for i, term in enumerate(terms):
            own = term.covariance.traits == t
            parts[i] = variance_of(parameters, i, np.outer(own, own) * term.same_record)
            for slot in np.flatnonzero(own & term.genetic):
                direct.append(
                    (
                        term,
                        term.key(term.slot_columns[slot])[0],
                        variance_of(parameters, i, np.diag(np.arange(len(own)) == slot)),
                    )
                )
        for r, residual in enumerate(design.residual.covariances, len(terms)):
            total = sum(parts.values()) + variance_of(parameters, r, np.diag(residual.traits == t))
            if t not in residual.traits or total @ theta <= 0:
                continue
            shares = [("proportion", term.name, parts[i]) for i, term in enumerate(terms) if parts[i].any()]
            for name, term_name, f in (*_genetic_ratios(terms, parts, direct), *shares):
                value = f @ theta / (total @ theta)
                yield (
                    name + residual.term.removeprefix("residual"),
                    term_name,
                    trait,
                    value,
                    (f - value * total) / (total @ theta),
                )


def _genetic_ratios(
    terms: list[RandomTerm], parts: dict[int, Vector], direct: list[tuple[RandomTerm, str, Vector]]
) -> Iterator[tuple[str, str, Vector]]:
    for term, column, f in direct:
        role = role_of(column) if role_of(column) in ("sire", "dam", "mgs") or column == term.columns[0] else "dam"
        if role == "sire":  # a sire passes on half of his genes, and so a quarter of the variance
            yield "heritability (4 × sire)", term.name, 4 * f
        elif role != "mgs":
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
                yield "correlation", name, None, value, variance_of(parameters, i, weights)
