"""Linear expressions over known names, for contrasts, constraints and restrictions: `(a[1] + a[2])/2 - 3*b`."""

import math
import re
from collections.abc import Callable, Hashable, Iterable

from mme.errors import FormulaError, suggestion
from mme.model.formula.tokens import MAX_NESTING, pointed

Linear = dict[Hashable, float]  # a coefficient for each name, and the constant under None
Resolver = Callable[[str, int], tuple[Hashable, int] | None]  # the name that starts at a place, and where it ends

MAX_LENGTH = 1_000_000
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_LOGICAL_LEVEL = re.compile(r"(?<=[\[:])(true|false)(?=[\]:])", re.IGNORECASE)
_WORD = re.compile(r"[\w.:]+(\([^()]*\))?[\w.:,]*")


def compact_name(name: str) -> str:
    """Return a name without spaces and backticks, and with a logical level in capitals, as in `residual[TRUE]`."""
    return _LOGICAL_LEVEL.sub(lambda level: level[0].upper(), re.sub(r"[\s`]", "", name))


def _pattern_of(name: str) -> re.Pattern[str]:
    """Return what matches every spelling of a compact name."""
    symbols: list[str] = []
    for place, part in enumerate(_LOGICAL_LEVEL.split(name)):  # the logical levels are at the odd places
        if place % 2:
            symbols.append(f"(?i:{part})")
        else:
            symbols += map(re.escape, part)
    return re.compile(r"[\s`]*".join(["", *symbols]) + r"`?(?![\w.(:])")


class Names:
    """Finds the longest known name at a place in a text, whatever its spaces and backticks."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = sorted(set(names), key=lambda name: -len(compact_name(name)))
        self._patterns = [_pattern_of(compact_name(name)) for name in self.names]

    def __call__(self, text: str, at: int) -> tuple[str, int] | None:
        for name, pattern in zip(self.names, self._patterns, strict=True):
            match = pattern.match(text, at)
            if match:
                return name, match.end()
        return None


def parse_linear(text: str, resolve: Resolver, known: Iterable[str], equation: bool = False) -> Linear:
    """Read an expression, or with `equation` the left side less the right."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise FormulaError(f"An expression must be text of at most {MAX_LENGTH:,} characters. Give a matrix instead.")
    parser = _Parser(text, resolve, list(known))
    result = parser.sum(0)
    if parser.accept("="):
        _add(result, parser.sum(0), -1)
    elif equation and not parser.peek():
        raise parser.error("This is not an equation. Write both sides, as in 'herd = 0.25 * residual'.")
    if parser.peek():
        raise parser.error("A '+', '-', '*' or '/' should stand here.")
    if not all(map(math.isfinite, result.values())):
        raise pointed(text, 0, len(text), "A number here is too large. Scale the expression down.")
    return {name: value for name, value in result.items() if value}


def _add(total: Linear, other: Linear, factor: float) -> Linear:
    """Add factor × other to `total`, in place, and return it."""
    for name, value in other.items():
        total[name] = total.get(name, 0.0) + factor * value
    return total


def _is_constant(expression: Linear) -> bool:
    return set(expression) <= {None}


class _Parser:
    def __init__(self, text: str, resolve: Resolver, known: list[str]) -> None:
        self.text = text
        self.resolve = resolve
        self.known = known  # for suggestions
        self.at = 0

    def peek(self) -> str:
        """Return the next character that is not a space, or "" at the end."""
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def accept(self, symbols: str) -> str:
        symbol = self.peek() if self.peek() in symbols else ""
        self.at += len(symbol)
        return symbol

    def error(self, message: str, length: int = 1) -> FormulaError:
        return pointed(self.text, self.at, self.at + length, message)

    def sum(self, depth: int) -> Linear:
        total = self._product(depth)
        while sign := self.accept("+-"):
            _add(total, self._product(depth), 1 if sign == "+" else -1)
        return total

    def _product(self, depth: int) -> Linear:
        left = self._operand(depth)
        while operator := self.accept("*/"):
            start = self.at
            right = self._operand(depth)
            if operator == "*" and _is_constant(left):
                left, right = right, left
            constant = right.get(None, 0.0)
            if not _is_constant(right) or (operator == "/" and not constant):
                raise pointed(
                    self.text, start, self.at, "This is not linear. Multiply or divide only by a number, not 0."
                )
            left = _add({}, left, constant if operator == "*" else 1 / constant)
        return left

    def _operand(self, depth: int) -> Linear:
        if depth > MAX_NESTING:
            raise self.error(f"This is nested more than {MAX_NESTING} deep. Simplify it.")
        if sign := self.accept("+-"):
            return _add({}, self._operand(depth + 1), 1 if sign == "+" else -1)
        if self.accept("("):
            inner = self.sum(depth + 1)
            if not self.accept(")"):
                raise self.error("A ')' should stand here.")
            return inner
        number = _NUMBER.match(self.text, self.at)
        resolved = self.resolve(self.text, self.at)
        if resolved:
            name, end = resolved
            if not number or number.end() < end:  # a name may start with digits: the longer wins
                self.at = end
                return {name: 1.0}
        if number:
            self.at = number.end()
            return {None: float(number[0])}
        if word := _WORD.match(self.text, self.at):
            raise self.error(f"The model has no '{word[0]}'. {suggestion(word[0], self.known)}", len(word[0]))
        raise self.error("A name or a number should stand here.")
