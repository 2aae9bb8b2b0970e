"""Heritabilities, repeatabilities, correlations and a user's own functions, with standard errors."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mme.arrays import Vector
from mme.errors import InputError, suggestion
from mme.inference.ratios import Quantity, ratios, reading_of, scale_of, variance_of
from mme.inference.roles import Roles
from mme.model.covariance import Parameters
from mme.model.design import Design
from mme.model.formula.arithmetic import Expression
from mme.model.formula.linear import Names
from mme.model.formula.tokens import MAX_LENGTH, Tokens
from mme.variance.estimate import Estimate
from mme.variance.given_variances import element_names


def derived(design: Design, estimate: Estimate, functions: "Sequence[Function]" = ()) -> list[dict[str, Any]]:
    return derived_with_basis(design, estimate, functions)[0]


def derived_with_basis(
    design: Design, estimate: Estimate, functions: "Sequence[Function]" = (), curve: bool = False
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the rows of `derived`, and sentences on what the ratios refer to; with `curve`, a curve's too."""
    shares, basis = ratios(design, estimate.theta)
    if curve:
        all_roles = [Roles.of(design, trait) for trait in range(len(design.traits))]
        basis = list(dict.fromkeys(sentence for roles in all_roles if roles.genetic for sentence in reading_of(roles)))
    if shares or curve:
        basis = scale_of(design) + basis
    quantities = [
        *shares,
        *_correlations(design.parameters, estimate.theta),
        *(function.quantity(estimate) for function in functions),
    ]
    rows = [
        {
            "name": name,
            "term": term,
            "trait": trait,
            "estimate": float(value),
            "se": standard_error(estimate, gradient, value),
        }
        for name, term, trait, value, gradient in quantities
    ]
    return rows, basis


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

    def quantity(self, estimate: Estimate) -> Quantity:
        theta = estimate.theta
        steps = 1e-6 * np.where(theta, np.abs(theta), np.abs(theta).max())
        points = theta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        values = self.expression.evaluate(lambda name: points[:, self.places[name]]) + np.zeros(len(points))
        with np.errstate(invalid="ignore"):
            return self.name, None, None, values[0], np.nan_to_num(np.subtract(*np.split(values[1:], 2)) / (2 * steps))


def _correlations(parameters: Parameters, theta: Vector) -> Iterator[Quantity]:
    for i, (block, matrix) in enumerate(zip(parameters.blocks, parameters.matrices(theta), strict=True)):
        for a, b, name in zip(*block.elements, block.names, strict=True):
            if a != b and matrix[a, a] > 0 and matrix[b, b] > 0:
                scale, weights = np.sqrt(matrix[a, a] * matrix[b, b]), np.zeros(matrix.shape)
                value = matrix[a, b] / scale
                weights[a, b], weights[[a, b], [a, b]] = 1 / scale, -value / 2 / matrix[[a, b], [a, b]]
                yield "correlation", name, None, value, variance_of(parameters, i, weights)
