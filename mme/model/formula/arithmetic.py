"""Arithmetic inside a formula, as in log(dim) and I(x^2): a closed grammar, kept in postfix form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mme.errors import suggestion
from mme.model.formula.tokens import Tokens

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_Step = tuple[str, Any]


@dataclass(frozen=True)
class Expression:
    """Arithmetic on columns, as the steps of a stack machine."""

    steps: tuple[_Step, ...]  # (number | name | function | operator, its value)

    @classmethod
    def of(cls, name: str) -> "Expression":
        return cls((("name", name),))

    @classmethod
    def parse(cls, tokens: Tokens) -> "Expression":
        return cls(tuple(_sum(tokens)))

    @classmethod
    def parse_operand(cls, tokens: Tokens) -> "Expression":
        """Read one name, number or call, leaving any operator that follows."""
        return cls(tuple(_operand(tokens)))

    @property
    def names(self) -> list[str]:
        """The columns that it uses."""
        return list(dict.fromkeys(value for kind, value in self.steps if kind == "name"))

    def evaluate(self, value_of: Callable[[str], Any]) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, value in self.steps:
                if kind == "operator":
                    right = stack.pop()
                    stack.append(_OPERATORS[value](stack.pop(), right))
                elif kind == "function":
                    stack.append(FUNCTIONS[value](stack.pop()))
                elif kind == "name":
                    stack.append(value_of(value))
                else:
                    stack.append(np.float64(value))
        return stack.pop()


def _sum(tokens: Tokens) -> list[_Step]:
    steps = _product(tokens)
    while operator := tokens.accept("+", "-"):
        steps += [*_product(tokens), ("operator", operator)]
    return steps


def _product(tokens: Tokens) -> list[_Step]:
    steps = _power(tokens)
    while operator := tokens.accept("*", "/"):
        steps += [*_power(tokens), ("operator", operator)]
    return steps


def _power(tokens: Tokens) -> list[_Step]:
    if sign := tokens.accept("-", "+"):
        with tokens.nested():
            return [("number", 0.0), *_power(tokens), ("operator", sign)]
    steps = _operand(tokens)
    if tokens.accept("^", "**"):
        with tokens.nested():
            steps += [*_power(tokens), ("operator", "^")]
    return steps


def _operand(tokens: Tokens) -> list[_Step]:
    token = tokens.peek()
    call: list[_Step] = []
    if token.kind == "number":
        return [("number", float(tokens.take().text))]
    if token.kind == "name" and tokens.at("(", ahead=1):
        if token.text not in FUNCTIONS:
            known = [*FUNCTIONS, "C", "factor", "poly", "legendre"]
            if token.text in known:
                raise tokens.error(token, f"{token.text}() cannot stand here. Use it as a term of its own.")
            raise tokens.error(token, f"The function {token.text}() is not known. {suggestion(token.text, known)}")
        call = [("function", tokens.take().text)]
    elif token.kind in ("name", "quoted"):
        return [("name", tokens.take().text)]
    if not tokens.accept("("):
        raise tokens.unexpected("a column", "Put backticks round a name with spaces or signs: `birth weight`.")
    with tokens.nested():
        steps = _sum(tokens)
    tokens.expect(")")
    return steps + call
