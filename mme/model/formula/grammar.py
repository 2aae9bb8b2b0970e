"""lme4's formula notation, read by a closed grammar. Nothing is evaluated here."""

import re
from dataclasses import dataclass, field
from itertools import product

from mme.errors import FormulaError
from mme.model.formula.arithmetic import Expression
from mme.model.formula.tokens import Token, Tokens

MAX_TERMS = 2_000
MAX_DEGREE = 20
STRUCTURES = {"ped": "ped(id)", "geno": "geno(id)", "single_step": "single_step(id)", "cov": "cov(id, K)"}


@dataclass(frozen=True)
class Variable:
    """A column, or a function of columns."""

    name: str = field(compare=False)  # as written
    kind: str  # column (factor or covariate, as the data say), factor, number, poly or legendre
    expression: Expression
    arguments: tuple[float, ...] = ()  # the degree, and legendre's range


Term = tuple[Variable, ...]  # an interaction; the empty one is the intercept


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or "Intercept"


@dataclass(frozen=True)
class Grouping:
    """What stands right of a bar."""

    name: str
    structure: str | None  # one of STRUCTURES, or None for independent levels
    columns: tuple[str, ...]  # crossed into one factor, or in ped() an effect each
    shares: tuple[float, ...] = ()  # of the columns, where they enter one effect together: ped(sire + 0.5*mgs)
    matrix: str | None = None

    @property
    def needs_pedigree(self) -> bool:
        return self.structure in ("ped", "single_step")

    @property
    def needs_genotypes(self) -> bool:
        return self.structure in ("geno", "single_step")


@dataclass(frozen=True)
class Bar:
    effects: tuple[Term, ...]
    grouping: Grouping
    correlated: bool


@dataclass(frozen=True)
class Formula:
    text: str
    responses: tuple[Variable, ...]
    fixed: tuple[Term, ...]  # in R's order: the intercept, main effects, then interactions by size
    random: tuple[Bar, ...]
    right: str  # the text after the ~

    @property
    def variables(self) -> list[Variable]:
        terms = [*self.fixed, *(effect for bar in self.random for effect in bar.effects)]
        return list(dict.fromkeys(variable for term in terms for variable in term))


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula is a {type(text).__name__}. Give text, such as 'y ~ x + (1|herd)'.")
    tokens = Tokens(text)
    responses = _responses(tokens)
    tokens.expect("~", "Write: response ~ fixed terms + (1|group).")
    parser, right = _Parser(tokens), text[tokens.peek().start :]
    fixed = parser.model(top=True)
    if tokens.at("|", "||"):
        raise tokens.error(tokens.peek(), "A random term needs parentheses. Write it as (1|group).")
    if tokens.peek().kind != "end":
        raise tokens.unexpected("'+' or the end", "Put backticks round a name with spaces or signs: `birth weight`.")
    return Formula(text, responses, fixed, tuple(dict.fromkeys(parser.bars)), right)


def quoted(name: str) -> str:
    """Return a column's name as a formula must write it."""
    return name if name.isidentifier() and name.isascii() else f"`{name}`"


def _responses(tokens: Tokens) -> tuple[Variable, ...]:
    bound = tokens.peek().text == "cbind" and tokens.at("(", ahead=1)
    if bound:
        tokens.take(), tokens.take()
    responses: list[Variable] = []
    while not responses or tokens.accept("," if bound else "+"):
        token = tokens.peek()
        if tokens.at("~"):
            raise tokens.error(token, "The formula has no response. Name a column left of the '~'.")
        response = _variable(tokens)
        if response.kind not in ("column", "number") or response in responses:
            raise tokens.error(token, "A response must be a numeric column or a function of columns, named once.")
        responses.append(response)
    if bound:
        tokens.expect(")")
    return tuple(responses)


def _variable(tokens: Tokens) -> Variable:
    token = tokens.peek()
    function = token.text if token.kind == "name" and tokens.at("(", ahead=1) else None
    if function in STRUCTURES:
        raise tokens.error(token, f"{function}() belongs right of a bar. Write (1|{STRUCTURES[function]}).")
    if function in ("C", "factor"):
        tokens.take(), tokens.take()
        column = _column(tokens)
        tokens.expect(")", f"{function}() takes one column.")
        return Variable(tokens.since(token), "factor", Expression.of(column))
    if function in ("poly", "legendre"):
        tokens.take(), tokens.take()
        expression, arguments = Expression.parse(tokens), []
        while tokens.accept(","):
            arguments.append(_signed_number(tokens))
        tokens.expect(")")
        ranged = function == "legendre" and len(arguments) == 3 and arguments[1] < arguments[2]
        if not (len(arguments) == 1 or ranged) or arguments[0] not in range(1, MAX_DEGREE + 1):
            usage = "poly(x, 2)" if function == "poly" else "legendre(x, 2), or legendre(x, 2, 5, 305) with a range"
            raise tokens.error(token, f"{function}() needs a degree from 1 to {MAX_DEGREE}. Write {usage}.")
        variable = Variable(tokens.since(token), function, expression, tuple(arguments))
    else:
        expression = Expression.parse_operand(tokens)
        plain = token.kind in ("name", "quoted") and not function
        variable = Variable(token.text if plain else tokens.since(token), "column" if plain else "number", expression)
    if not expression.names:
        raise tokens.error(token, "This term uses no column. Put backticks round a name that is a number.")
    return variable


def _column(tokens: Tokens) -> str:
    if tokens.peek().kind not in ("name", "quoted") or tokens.at("(", ahead=1):
        raise tokens.unexpected("a column's name")
    return tokens.take().text


def _signed_number(tokens: Tokens) -> float:
    sign = -1 if tokens.accept("-") else 1
    if tokens.peek().kind != "number":
        raise tokens.unexpected("a number")
    return sign * float(tokens.take().text)


class _Parser:
    """R's algebra of terms. From the loosest binding: + and -, then * and /, then :, then ^."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.bars: list[Bar] = []

    def model(self, top: bool) -> tuple[Term, ...]:
        """Read a sum of terms, with an intercept unless it is taken out."""
        return tuple(sorted(self._sum([()], top), key=len))

    def _sum(self, terms: list[Term], top: bool = False) -> list[Term]:
        tokens = self.tokens
        operator: str | None = tokens.accept("+", "-") or "+"
        while operator:
            token = tokens.peek()
            part: list[Term]
            if token.kind == "number" and token.text in ("0", "1") and not tokens.at(":", "*", "/", "^", ahead=1):
                tokens.take()
                operator, part = "+" if (operator == "+") == (token.text == "1") else "-", [()]
            elif top and operator == "+" and self._at_bar():
                self._bar()
                part = []
            else:
                part = self._product()
            removed = {frozenset(term) for term in part}
            terms = (
                self._distinct(terms + part) if operator == "+" else [t for t in terms if frozenset(t) not in removed]
            )
            operator = tokens.accept("+", "-")
        return terms

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while operator := self.tokens.accept("*", "/"):
            right = self._interaction()
            if operator == "*":
                terms = self._distinct(terms + right + self._crossed(terms, right))
            else:
                terms = self._distinct(terms + self._crossed([sum(terms, ())], right))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._power()
        while self.tokens.accept(":"):
            terms = self._crossed(terms, self._power())
        return terms

    def _power(self) -> list[Term]:
        tokens, token = self.tokens, self.tokens.peek()
        if self._at_bar():
            raise tokens.error(token, "A random term can only be added, as in y ~ x + (1|group).")
        if tokens.accept("("):
            with tokens.nested():
                terms = self._sum([])
            tokens.expect(")")
        else:
            terms = [(_variable(tokens),)]
        if tokens.accept("^", "**"):
            order, base = _signed_number(tokens), terms
            if len(terms) == 1 or order not in range(1, MAX_DEGREE + 1):
                raise tokens.error(token, "Here ^ crosses terms, as in (a + b + c)^2. For a power write I(x^2).")
            for _ in range(int(order) - 1):
                terms = self._distinct(terms + self._crossed(terms, base))
        return terms

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._check_size(len(left) * len(right) // 20)
        return self._distinct([tuple(dict.fromkeys(a + b)) for a, b in product(left, right)])

    def _distinct(self, terms: list[Term]) -> list[Term]:
        first: dict[frozenset[Variable], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        self._check_size(len(first))
        return list(first.values())

    def _check_size(self, terms: int) -> None:
        if terms > MAX_TERMS:
            raise self.tokens.error(self.tokens.peek(), f"The formula expands to over {MAX_TERMS:,} terms. Shorten it.")

    def _at_bar(self) -> bool:
        """Tell whether the next tokens are a parenthesis with a bar directly inside."""
        tokens, depth, ahead = self.tokens, int(self.tokens.at("(")), 1
        while depth and tokens.peek(ahead).kind != "end":
            if depth == 1 and tokens.at("|", "||", ahead=ahead):
                return True
            depth += tokens.at("(", ahead=ahead) - tokens.at(")", ahead=ahead)
            ahead += 1
        return False

    def _bar(self) -> None:
        tokens, opening = self.tokens, self.tokens.take()
        effects = self.model(top=False)
        if not effects:
            raise tokens.error(opening, "This random term has no effects. Write (1|group) or (0 + x|group).")
        correlated = not tokens.accept("||")
        if correlated:
            tokens.expect("|")
        self.bars += [Bar(effects, grouping, correlated) for grouping in self._groupings()]
        tokens.expect(")", "Right of the bar stands a column, a:b, a/b or ped(id).")

    def _groupings(self) -> list[Grouping]:
        tokens, first = self.tokens, self.tokens.peek()
        if first.text in STRUCTURES and tokens.at("(", ahead=1):
            return [self._related(first)]
        groupings, names, columns, operator = [], [], [], ":"
        while operator:
            token = tokens.peek()
            variable = self._grouping_factor(token)
            names.append(_compact(tokens.since(token)))
            columns.append(variable.expression.names[0])
            operator = tokens.accept(":", "/") or ""
            if operator != ":":
                groupings.append(Grouping(":".join(names), None, tuple(columns)))
        return groupings

    def _related(self, first: Token) -> Grouping:
        tokens, columns, shares, marks = self.tokens, [], [], []
        tokens.take(), tokens.take()
        mark: str | None = "("
        while mark:
            shares.append(1.0)
            if tokens.peek().kind == "number":
                shares[-1] = _signed_number(tokens)
                tokens.expect("*")
            columns.append(_column(tokens))
            marks.append(mark := tokens.accept(",", "+"))
        tokens.expect(")")
        name, overlaid = _compact(tokens.since(first)), "+" in marks or set(shares) != {1}
        if first.text == "cov":
            if len(columns) != 2 or overlaid:
                raise tokens.error(first, "cov() takes a column and the name of a matrix. Write cov(id, K).")
            return Grouping(name, "cov", (columns[0],), matrix=columns[1])
        if (
            len(set(columns)) < len(columns)
            or (overlaid and "," in marks)
            or not all(0 < share < 1e6 for share in shares)
        ):
            raise tokens.error(
                first, f"{first.text}() names each column once. Write ped(id), ped(id, dam) or ped(sire + 0.5*mgs)."
            )
        return Grouping(name, first.text, tuple(columns), tuple(shares) if overlaid else ())

    def _grouping_factor(self, token: Token) -> Variable:
        if self.tokens.at("(", ahead=1) and token.text not in ("C", "factor"):
            known = ", ".join(STRUCTURES.values())
            raise self.tokens.error(token, f"{token.text}() cannot stand here. Write a column, a:b, a/b or {known}.")
        variable = _variable(self.tokens)
        if variable.kind not in ("column", "factor"):
            raise self.tokens.error(token, "Right of the bar stands a column, a:b, a/b or ped(id).")
        return variable


def _compact(text: str) -> str:
    """Drop the spaces, but for those between backticks, and then the backticks."""
    return re.sub(r"`([^`]*)`|\s+", lambda found: found[1] or "", text)
