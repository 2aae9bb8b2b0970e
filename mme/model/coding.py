"""Variables as numbers: a factor is integer codes, a covariate one or more columns.

A coder learns from the fitted records (levels, a polynomial basis) and then codes any table the same way.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.errors import ModelError, counted
from mme.io.labels import as_labels, factorise, lookup
from mme.io.tables import LOGICALS, Table
from mme.model.formula.grammar import Variable
from mme.model.sources.suspects import note_levels_alike
from mme.mpi import collectives

Rows: TypeAlias = Codes | slice  # some of a table's rows


def is_factor(variable: Variable, table: Table) -> bool:
    return variable.kind == "factor" or (variable.kind == "column" and not table.is_numeric(variable.name))


def present(columns: list[str], table: Table) -> Mask:
    """Return which records have a value in each of these columns."""
    return np.logical_and.reduce([table.column(name).is_not_null().to_numpy() for name in columns])


def numbers(variable: Variable, table: Table, rows: Rows) -> Vector:
    """Return a numeric variable, NaN where a column is missing. A value such as log(0) is refused."""
    values = variable.expression.evaluate(lambda name: table.numbers(name)[rows])
    if np.isfinite(values).all():
        return values
    columns = variable.expression.names
    is_undefined = ~np.isfinite(values) & present(columns, table)[rows]
    if is_undefined.any():
        first_row = int(np.arange(table.height)[rows][is_undefined][0])
        inputs = ", ".join(f"{name} = {table.numbers(name)[first_row]:g}" for name in columns)
        raise table.fault(
            first_row,
            f"{variable.name} has no finite value at {inputs} ({counted(int(is_undefined.sum()), 'record')} in all). "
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
        levels_by_column = tuple(levels for _, levels in coded)
        for column, levels in zip(columns, levels_by_column, strict=True):
            note_levels_alike(table.name, table.resolve(column), levels)
        # Cross the cells so far with one more column at a time.
        codes, first_levels = coded[0]
        cells: Codes = np.arange(len(first_levels), dtype=np.int32)[:, None]
        for column_codes, levels in coded[1:]:
            codes, pairs = factorise(_paired(codes, column_codes, len(levels)))
            earlier_cell, level = np.divmod(pairs.to_numpy(), max(len(levels), 1))
            cells = np.column_stack([cells[earlier_cell], level]).astype(np.int32)
        return cls(columns, levels_by_column, cells), codes

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def labels(self) -> pl.Series:
        """Each combination's levels, joined by colons."""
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
        columns = zip(self.columns, self.levels, strict=True)
        return self.cell_of([_level_codes(table.labels(column), levels) for column, levels in columns])

    def cell_of(self, levels: list[Codes]) -> Codes:
        """Return the code of each combination of level codes, or -1."""
        codes = levels[0]
        known_codes = self.cells[:, 0]  # of the factor's own cells, over the columns so far
        for i in range(1, len(levels)):
            level_count = len(self.levels[i])
            known_codes, known_pairs = factorise(_paired(known_codes, self.cells[:, i], level_count))
            codes = lookup(_paired(codes, levels[i], level_count), known_pairs)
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
    """Return a column's codes and levels. The levels are sorted, unless the column declares their order."""
    labels = table.labels(column)[rows]
    dtype = table.column(column).dtype
    if not isinstance(dtype, pl.Enum):
        return factorise(labels)
    declared = as_labels(dtype.categories, table.fault).unique(maintain_order=True)
    codes, used = factorise(pl.Series(lookup(labels, declared), dtype=pl.Int64).replace(-1, None))
    return codes, declared.gather(used)


def _paired(first: Codes, second: Codes, second_levels: int) -> pl.Series:
    """Return one number for each pair of codes, or null if either is missing."""
    pairs = first.astype(np.int64) * second_levels + second
    pairs[(first < 0) | (second < 0)] = -1
    return pl.Series(pairs).replace(-1, None)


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
        x = numbers(variable, table, rows)
        degree = int(variable.arguments[0])
        stated_range = variable.arguments[1:]
        values_needed = degree + 1 if variable.kind == "poly" else 2
        if not stated_range and _count_distinct(x, degree + 1) < values_needed:
            raise ModelError(f"{variable.name} has too few distinct values for its degree. Lower it or drop the term.")
        if variable.kind == "legendre":
            low, high = stated_range or collectives.extremes(x)
            return cls._legendre(variable, degree, low, high)
        return cls._orthonormal(variable, degree, x)

    @classmethod
    def _legendre(cls, variable: Variable, degree: int, low: float, high: float) -> "Covariate":
        """Normalised Legendre polynomials of x, with `low` to `high` taken to -1 to 1."""
        norms = [(high - low) / 2 * k / np.sqrt(4 * k * k - 1) for k in range(1, degree + 1)]
        return cls(variable, ((low + high) / 2,) * degree, (np.sqrt(2), *norms))

    @classmethod
    def _orthonormal(cls, variable: Variable, degree: int, x: Vector) -> "Covariate":
        """R's poly(): polynomials that are orthonormal over the records."""
        centres = []
        norms = [np.sqrt(collectives.total(len(x)))]
        previous = np.zeros(len(x))
        current = np.full(len(x), 1 / norms[0])
        for _ in range(degree):
            centres.append(collectives.total(float(x @ current**2)))
            following = (x - centres[-1]) * current - norms[-1] * previous
            norms.append(np.sqrt(collectives.total(following @ following)))
            previous, current = current, following / norms[-1]
        return cls(variable, tuple(centres), tuple(norms))

    @property
    def labels(self) -> list[str | None]:
        """The degree of each column, or None for the one column of a plain covariate."""
        if not self.centres:
            return [None]
        return [str(k + 1) for k in range(len(self.centres))]

    def columns(self, table: Table, rows: Rows) -> Matrix:
        """Return (columns, records) values."""
        return self.expand(numbers(self.variable, table, rows))

    def expand(self, x: Vector) -> Matrix:
        """Return the (columns, len(x)) polynomials at these values."""
        if not self.centres:
            return x[None]
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for k, centre in enumerate(self.centres):
            columns.append(((x - centre) * columns[-1] - self.norms[k] * columns[-2]) / self.norms[k + 1])
        return np.array(columns[2:])


def _count_distinct(values: Vector, enough: int) -> int:
    """Count the distinct values on all MPI ranks; past `enough` the count may be too low."""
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
        """Return the coder of a term, and its blocks for these rows."""
        columns = tuple(variable.expression.names[0] for variable in term if is_factor(variable, table))
        factor, codes = Factor.learn(columns, table, rows) if columns else (None, None)
        covariates = tuple(
            Covariate.learn(variable, table, rows) for variable in term if not is_factor(variable, table)
        )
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
            degrees = [[*earlier, label] if label else earlier for earlier in degrees for label in covariate.labels]
        if self.factor is None:
            return pl.Series([":".join(degree) or None for degree in degrees], dtype=pl.String)
        levels = self.factor.labels.cast(pl.String)
        return pl.concat([levels + "".join(f":{label}" for label in degree) for degree in degrees])

    def blocks(self, table: Table) -> list[Block]:
        """Code another table."""
        columns = [covariate.columns(table, slice(None)) for covariate in self.covariates]
        return self.assemble(None if self.factor is None else self.factor.codes(table), columns)

    def assemble(self, codes: Codes | None, columns: list[Matrix]) -> list[Block]:
        """Return a block for each product of one column from every covariate, with the factor's codes."""
        products: list[Vector | None] = [None]
        for values in columns:
            products = [column if product is None else product * column for product in products for column in values]
        size = 1 if self.factor is None else len(self.factor)
        return [Block(size, codes, values) for values in products]
