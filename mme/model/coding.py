"""Variables as numbers: a factor is integer codes, a covariate one or more columns.

A coder learns from the fitted records (levels, a polynomial basis) and then codes any table the same way.
"""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.errors import ModelError, counted
from mme.io.labels import as_labels, factorise, lookup
from mme.io.tables import LOGICALS, Table
from mme.model.formula.grammar import Variable
from mme.model.sources.suspects import note_levels_alike
from mme.mpi import collectives

Rows = Codes | slice


def is_factor(variable: Variable, table: Table) -> bool:
    return variable.kind == "factor" or (variable.kind == "column" and not table.is_numeric(variable.name))


def present(columns: list[str], table: Table) -> Mask:
    """Return which records have a value in each of these columns."""
    return np.logical_and.reduce([table.column(name).is_not_null().to_numpy() for name in columns])


def numbers(variable: Variable, table: Table, rows: Rows) -> Vector:
    """Return a numeric variable, NaN where a column is missing. A value such as log(0) is refused."""
    values = variable.expression.evaluate(lambda name: table.numbers(name)[rows])
    if not np.isfinite(values).all():
        wrong = np.arange(table.height)[rows][~np.isfinite(values) & present(variable.expression.names, table)[rows]]
        if len(wrong):
            inputs = ", ".join(f"{name} = {table.numbers(name)[wrong[0]]:g}" for name in variable.expression.names)
            raise table.fault(
                wrong[0],
                f"{variable.name} has no finite value at {inputs} ({counted(len(wrong), 'record')} in all). "
                "Correct the value, declare it with --missing, or change the term.",
            )
    return values


@dataclass(frozen=True)
class Factor:
    """The observed combinations of one or more columns."""

    columns: tuple[str, ...]
    levels: tuple[pl.Series, ...]  # of each column
    cells: Codes  # (combinations, columns), sorted: the level of each column

    @classmethod
    def learn(cls, columns: tuple[str, ...], table: Table, rows: Rows) -> tuple["Factor", Codes]:
        """Return the factor and its code for each of the rows, -1 where a column is missing."""
        coded = [_coded(table, column, rows) for column in columns]
        for column, (_, levels) in zip(columns, coded, strict=True):
            note_levels_alike(table.name, table.resolve(column), levels)
        codes, cells = coded[0][0], np.arange(len(coded[0][1]), dtype=np.int32)[:, None]
        for more, levels in coded[1:]:
            codes, pairs = factorise(_paired(codes, more, len(levels)))
            earlier, level = np.divmod(pairs.to_numpy(), max(len(levels), 1))
            cells = np.column_stack([cells[earlier], level]).astype(np.int32)
        return cls(columns, tuple(levels for _, levels in coded), cells), codes

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def labels(self) -> pl.Series:
        if len(self.columns) == 1:
            return self.levels[0]
        parts = pl.DataFrame({str(i): levels.gather(self.cells[:, i]) for i, levels in enumerate(self.levels)})
        labels = parts.select(pl.concat_str(pl.all(), separator=":")).to_series()
        if labels.n_unique() < len(labels):  # a:b with c, and a with b:c
            escaped = pl.all().cast(pl.String).str.replace_all(r"([:\\])", r"\$1")
            labels = parts.select(pl.concat_str(escaped, separator=":")).to_series()
        return labels

    def codes(self, table: Table) -> Codes:
        """Code another table; a combination that is missing or new gets -1."""
        return self.cell_of(
            [_level_codes(table.labels(c), levels) for c, levels in zip(self.columns, self.levels, strict=True)]
        )

    def cell_of(self, levels: list[Codes]) -> Codes:
        """Return the code of each combination of level codes, or -1."""
        codes, own = levels[0], self.cells[:, 0]
        for i in range(1, len(levels)):
            own, pairs = factorise(_paired(own, self.cells[:, i], len(self.levels[i])))
            codes = lookup(_paired(codes, levels[i], len(self.levels[i])), pairs)
        return codes


def _level_codes(labels: pl.Series, levels: pl.Series) -> Codes:
    """Return each label's level, or -1. Logical levels match in any letter case, and R's T and F too."""
    codes = lookup(labels, levels)
    if levels.dtype == labels.dtype == pl.String and len(levels) <= 2:
        words = levels.str.to_uppercase()
        if words.is_in(LOGICALS).all() or set(words) == {"T", "F"}:
            spelled_out = dict(zip("TF", LOGICALS, strict=True))
            alike = lookup(labels.str.to_uppercase().replace(spelled_out), words.replace(spelled_out))
            codes = np.where(codes < 0, alike, codes)
    return codes


def _coded(table: Table, column: str, rows: Rows) -> tuple[Codes, pl.Series]:
    labels, dtype = table.labels(column)[rows], table.column(column).dtype
    if not isinstance(dtype, pl.Enum):
        return factorise(labels)
    declared = as_labels(dtype.categories, table.fault).unique(maintain_order=True)
    codes, used = factorise(pl.Series(lookup(labels, declared), dtype=pl.Int64).replace(-1, None))
    return codes, declared.gather(used)


def _paired(first: Codes, second: Codes, second_levels: int) -> pl.Series:
    return pl.Series(np.where((first < 0) | (second < 0), -1, first.astype(np.int64) * second_levels + second)).replace(
        -1, None
    )


@dataclass(frozen=True)
class Covariate:
    """A numeric variable, or the polynomials p₁ … p_degree of one.

    They follow the recurrence norms[k+1] p_{k+1} = (x - centres[k]) p_k - norms[k] p_{k-1}, from p₀ = 1/norms[0].
    """

    variable: Variable
    centres: tuple[float, ...] = ()
    norms: tuple[float, ...] = ()

    @classmethod
    def learn(cls, variable: Variable, table: Table, rows: Rows) -> "Covariate":
        if not variable.arguments:
            return cls(variable)
        x, degree = numbers(variable, table, rows), int(variable.arguments[0])
        if len(variable.arguments) == 1 and _distinct(x, degree + 1) <= (degree if variable.kind == "poly" else 1):
            raise ModelError(f"{variable.name} has too few distinct values for its degree. Lower it or drop the term.")
        if variable.kind == "legendre":
            low, high = variable.arguments[1:] or collectives.extremes(x)
            steps = [(high - low) / 2 * k / np.sqrt(4 * k * k - 1) for k in range(1, degree + 1)]
            return cls(variable, ((low + high) / 2,) * degree, (np.sqrt(2), *steps))
        centres, norms = [], [np.sqrt(collectives.total(len(x)))]  # R's poly(): orthonormal over the records
        before, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
        for _ in range(degree):
            centres.append(collectives.total(x @ current**2))
            following = (x - centres[-1]) * current - norms[-1] * before
            norms.append(np.sqrt(collectives.total(following @ following)))
            before, current = current, following / norms[-1]
        return cls(variable, tuple(centres), tuple(norms))

    @property
    def labels(self) -> list[str | None]:
        return [str(k + 1) for k in range(len(self.centres))] or [None]

    def columns(self, table: Table, rows: Rows) -> Matrix:
        """Return (columns, records) values."""
        return self.expand(numbers(self.variable, table, rows))

    def expand(self, x: Vector) -> Matrix:
        if not self.centres:
            return x[None]
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for k, centre in enumerate(self.centres):
            columns.append(((x - centre) * columns[-1] - self.norms[k] * columns[-2]) / self.norms[k + 1])
        return np.array(columns[2:])


def _distinct(values: Vector, enough: int) -> int:
    return len(np.unique(np.concatenate(collectives.gathered(np.unique(values)[:enough]))))


@dataclass(frozen=True)
class Block:
    """Columns of a design matrix of which each record has at most one: a level's indicator times a value."""

    size: int
    codes: Codes | None  # (records,) the column, or -1; None where there is one column for all
    values: Vector | None  # (records,); None for ones


@dataclass(frozen=True)
class TermCoder:
    """One term: its factors' combinations times each product of its covariates' columns."""

    name: str
    variables: tuple[Variable, ...]
    factor: Factor | None
    covariates: tuple[Covariate, ...]

    @classmethod
    def learn(cls, name: str, term: tuple[Variable, ...], table: Table, rows: Rows) -> tuple["TermCoder", list[Block]]:
        columns = tuple(variable.expression.names[0] for variable in term if is_factor(variable, table))
        factor, codes = Factor.learn(columns, table, rows) if columns else (None, None)
        covariates = tuple(Covariate.learn(v, table, rows) for v in term if not is_factor(v, table))
        coder = cls(name, term, factor, covariates)
        return coder, coder.assemble(codes, [covariate.columns(table, rows) for covariate in covariates])

    @property
    def block_count(self) -> int:
        return math.prod(len(covariate.labels) for covariate in self.covariates)

    @property
    def factor_variables(self) -> list[Variable]:
        numeric = [covariate.variable for covariate in self.covariates]
        return [variable for variable in self.variables if variable not in numeric]

    @property
    def labels(self) -> pl.Series:
        """The level of each column: the factors' levels, then a polynomial's degree. A plain covariate has none."""
        degrees: list[list[str]] = [[]]
        for covariate in self.covariates:
            degrees = [[*d, label] if label else d for d in degrees for label in covariate.labels]
        if self.factor is None:
            return pl.Series([":".join(degree) or None for degree in degrees], dtype=pl.String)
        levels = self.factor.labels.cast(pl.String)
        return pl.concat([levels + "".join(f":{label}" for label in degree) for degree in degrees])

    def blocks(self, table: Table) -> list[Block]:
        """Code another table."""
        columns = [covariate.columns(table, slice(None)) for covariate in self.covariates]
        return self.assemble(None if self.factor is None else self.factor.codes(table), columns)

    def assemble(self, codes: Codes | None, columns: list[Matrix]) -> list[Block]:
        products: list[Vector | None] = [None]
        for values in columns:
            products = [column if product is None else product * column for product in products for column in values]
        return [Block(1 if self.factor is None else len(self.factor), codes, values) for values in products]
