"""The tokens of formulas, and errors that point at one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mme.errors import FormulaError

MAX_LENGTH = 20_000
MAX_NESTING = 30

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
      | (?P<name>[\w.]+)
      | `(?P<quoted>[^`]+)`
      | (?P<symbol>\|\||\*\*|[-+*/:^~|(),=])
      | (?P<other>\S)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    kind: str  # number, name, quoted, symbol, other or end
    text: str
    start: int
    end: int


def pointed(text: str, start: int, end: int, message: str) -> FormulaError:
    """Return an error that shows the text with a mark under the offending part."""
    left, shown = max(start - 60, 0), re.sub(r"\s", " ", text)
    return FormulaError(
        f"{message}\n  {shown[left : start + 60]}\n  {' ' * (start - left)}{'^' * max(min(end - start, 60), 1)}"
    )


class Tokens:
    """A cursor over the tokens of a text."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it.")
        self.text, self._at, self._depth = text, 0, 0
        self._tokens = [
            Token(str(found.lastgroup), found[str(found.lastgroup)], found.end() - len(found[0].lstrip()), found.end())
            for found in _TOKEN.finditer(text.rstrip())
        ]
        self._tokens.append(Token("end", "", len(text), len(text)))

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._at += 1
        return token

    def at(self, *symbols: str, ahead: int = 0) -> bool:
        return self.peek(ahead).kind == "symbol" and self.peek(ahead).text in symbols

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.at(*symbols) else None

    def expect(self, symbol: str, remedy: str = "") -> None:
        if not self.accept(symbol):
            raise self.unexpected(f"'{symbol}'", remedy)

    def since(self, token: Token) -> str:
        """Return the text from a token to the last one taken."""
        return self.text[token.start : self._tokens[self._at - 1].end]

    def error(self, token: Token, message: str) -> FormulaError:
        return pointed(self.text, token.start, token.end, message)

    def unexpected(self, wanted: str, remedy: str = "") -> FormulaError:
        token = self.peek()
        found = "ends" if token.kind == "end" else f"has '{token.text}'"
        return self.error(token, f"The formula {found} where {wanted} should be. {remedy}".rstrip())

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.error(self.peek(), f"The formula is nested more than {MAX_NESTING} deep. Simplify it.")
        yield
        self._depth -= 1
