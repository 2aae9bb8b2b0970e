"""The general mixed model, as matrices: y = Xβ + Σ Zu + e, with Var u = K ⊗ G₀ and Var e = R₀/weight a record.

An observation is one trait of one record. Observations are sorted by record, then by trait.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.io.tables import Table
from mme.linalg.products import compact, parts
from mme.model.coding import Block, TermCoder
from mme.model.covariance import Covariance, Parameters
from mme.model.residual import Residual
from mme.mpi import collectives
from mme.mpi.matrices import DividedMatrix, local
from mme.relationship.structure import Structure
from mme.runtime.jit import kernel, large
from mme.runtime.threads import in_parallel, shares

_ROWS_PER_THREAD = 100_000


@dataclass(frozen=True)
class FixedEffects:
    """One trait's X, with a column for every level, and so seldom of full rank."""

    blocks: list[Block]  # over the trait's observations
    names: pl.DataFrame  # term and level of each column
    preference: Codes  # the columns, in the order in which to keep them
    coders: list[TermCoder] = field(default_factory=list)  # of the terms, where they come from a formula
    rest: Sparse = None  # columns after the blocks, of a user's matrix
    reference: Mask | None = None  # the first levels, which R's contrasts leave out
    recode: Callable[[Table], tuple[Sparse, Mask]] | None = None  # another table's rows of X, and which are complete

    def matrix(self, rows: int, blocks: list[Block] | None = None) -> Sparse:
        x = incidence_matrix(self.blocks if blocks is None else blocks, rows)
        return x if self.rest is None else compact(sp.hstack([x, self.rest]))

    def times(self, beta: Vector, rows: int) -> Vector:
        """Return Xβ, without forming X."""
        total, start = np.zeros(rows), 0
        for block in self.blocks:
            _block_times(*_arrays(block), beta[start : start + block.size].copy(), total)
            start += block.size
        return total if self.rest is None else total + self.rest @ beta[start:]

    def sums(self, values: Vector, power: int = 1) -> Vector:
        """Return X'·values, with X's elements raised to the power 1 or 2."""
        values = np.require(values, float, "CW")
        sums = [_block_sums(*_arrays(block), values, block.size, power) for block in self.blocks]
        return collectives.total(
            np.concatenate([*sums, np.empty(0) if self.rest is None else values @ self.rest**power])
        )


@dataclass(frozen=True)
class RandomTerm:
    covariance: Covariance
    levels: pl.Series
    structure: Structure
    z: Sparse  # (observations, levels × slots), a level's slots side by side
    columns: tuple[str, ...] = ()  # of the records, that name the level
    genetic: bool = False
    roles: tuple[int, ...] = ()  # which of `columns` each slot goes by, where a pedigree term has several
    gain: float = 1.0  # a record's variance from a G₀ of 1
    groups: tuple[Sparse, tuple[str, ...]] | None = None  # Q and the names of fixed unknown-parent groups
    recode: Callable[[Table], tuple[Sparse, Mask]] | None = None  # another table's Z, and its rows with no known level
    covariates: Callable[[Table], Matrix] | None = None  # (rows, slots), of another table

    @property
    def is_overlaid(self) -> bool:
        """Whether one effect enters through several columns, as in `ped(sire + 0.5*mgs)`."""
        return self.genetic and (self.gain != 1 or len(self.columns) > 1) and not any(self.roles)

    @property
    def has_intercepts_only(self) -> bool:
        return all(effect in ("Intercept", *self.columns) for _, effect in self.covariance.slots)

    @property
    def slot_columns(self) -> Codes:
        return np.array(self.roles or [0] * self.width)

    def key(self, role: int) -> tuple[str, ...]:
        """Return the columns that name the level of a slot."""
        return self.columns[role : role + 1] if any(self.roles) else self.columns

    @property
    def name(self) -> str:
        return self.covariance.term

    @property
    def width(self) -> int:
        return len(self.covariance)

    def by_level(self, values: Matrix) -> Matrix:
        """Return (levels × slots, m) values as (levels, slots × m)."""
        return values.reshape(len(values) // self.width, self.width * values.shape[1])

    def level_times(self, values: Matrix) -> Matrix:
        """Return (K ⊗ I) values, for (levels × slots, m) values."""
        return self.structure.times(self.by_level(values)).reshape(values.shape)

    def level_solve(self, values: Matrix) -> Matrix:
        """Return (K⁻¹ ⊗ I) values."""
        return self.structure.inverse_times(self.by_level(values)).reshape(values.shape)

    def slot_times(self, matrix: Matrix, values: Matrix) -> Matrix:
        """Return (I ⊗ matrix) values, for (levels × slots, m) values."""
        if self.width == 1:
            return values * matrix[0, 0]
        by_level = values.reshape(-1, self.width, values.shape[1])
        return np.einsum("ab,lbm->lam", matrix, by_level, optimize=True).reshape(values.shape)


@dataclass(frozen=True)
class Design:
    traits: tuple[str, ...]
    y: Vector  # (observations,)
    record: Codes  # (observations,) the row of the user's table
    trait: Codes  # (observations,)
    height: int  # of the user's table
    fixed: list[FixedEffects]  # of each trait
    terms: list[RandomTerm]
    residual: Residual

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters([term.covariance for term in self.terms] + self.residual.covariances)

    @cached_property
    def records_used(self) -> int:
        return collectives.total(self.residual.records)

    @cached_property
    def observations(self) -> int:
        """Their number on all MPI ranks; the arrays hold this rank's."""
        return collectives.total(len(self.y))

    def trait_sums(self, values: Vector) -> Vector:
        return collectives.total(np.bincount(self.trait, values, len(self.traits)).astype(float))

    def trait_means(self, values: Vector) -> Vector:
        return self.trait_sums(values) / collectives.total(self.counts)

    @cached_property
    def _rows(self) -> list[Codes]:
        return [np.flatnonzero(self.trait == t) for t in range(len(self.traits))]

    def rows_of(self, trait: int) -> Codes | slice:
        return slice(None) if len(self.traits) == 1 else self._rows[trait]

    @cached_property
    def counts(self) -> list[int]:
        """Each trait's observations."""
        return [len(self.y[self.rows_of(t)]) for t in range(len(self.traits))]

    @cached_property
    def fixed_slices(self) -> list[slice]:
        """Each trait's columns of X."""
        return list(starmap(slice, pairwise(accumulate((len(x.names) for x in self.fixed), initial=0))))

    @cached_property
    def random_slices(self) -> list[slice]:
        """Each term's part of u."""
        return list(starmap(slice, pairwise(accumulate((term.z.shape[1] for term in self.terms), initial=0))))

    def without_fixed(self) -> "Design":
        return replace(self, fixed=[FixedEffects([], x.names.clear(), np.empty(0, int)) for x in self.fixed])

    def fixed_matrix(self) -> Sparse:
        """Return X, with all its columns."""
        return self.by_record([x.matrix(rows) for x, rows in zip(self.fixed, self.counts, strict=True)])

    def fixed_times(self, beta: Vector) -> Vector:
        if len(self.traits) == 1:
            return self.fixed[0].times(beta, len(self.y))
        total = np.empty(len(self.y))
        for t, (fixed, own) in enumerate(zip(self.fixed, self.fixed_slices, strict=True)):
            total[self.rows_of(t)] = fixed.times(beta[own], self.counts[t])
        return total

    def fixed_sums(self, values: Vector, power: int = 1) -> Vector:
        return np.concatenate([fixed.sums(values[self.rows_of(t)], power) for t, fixed in enumerate(self.fixed)])

    def by_record(self, matrices: Sequence[Sparse]) -> Sparse:
        """Join a matrix for each trait into one with a row for each observation."""
        if len(matrices) == 1:
            return matrices[0]
        return compact(sp.block_diag(matrices))[np.argsort(np.argsort(self.trait, kind="stable"))]

    @cached_property
    def fixed_names(self) -> pl.DataFrame:
        """The term, level and trait of every column of X."""
        return pl.concat(x.names.with_columns(trait=pl.lit(t)) for t, x in zip(self.traits, self.fixed, strict=True))


def incidence_matrix(blocks: Sequence[Block], rows: int, interleaved: bool = False) -> Sparse:
    """Return blocks as CSR: one after the other, or with their columns of each level side by side."""
    count = np.full(rows, sum(block.codes is None for block in blocks), np.int32)
    for block in blocks:
        if block.codes is not None:
            count += block.codes >= 0
    indptr = np.zeros(rows + 1, np.int32 if rows * len(blocks) < 2**31 else np.int64)
    np.cumsum(count, out=indptr[1:])
    indices, values = np.empty(indptr[-1], indptr.dtype), np.empty(indptr[-1])
    starts = list(accumulate((block.size for block in blocks), initial=0))

    def fill(own: slice) -> None:
        free = indptr[own].copy()
        for i, block in enumerate(blocks):
            first, step = (i, len(blocks)) if interleaved else (starts[i], 1)
            codes, weights = _arrays(block)
            _append(codes[own], weights[own], first, step, free, indices, values)

    in_parallel(fill, shares(rows, _ROWS_PER_THREAD))
    return sp.csr_array((values, indices, indptr), (rows, starts[-1]))


def _arrays(block: Block) -> tuple[Codes, Vector]:
    """Return a block's codes and values for a kernel: empty if it has none, and read-only so one type serves."""
    codes = np.ascontiguousarray(() if block.codes is None else block.codes, np.int32).view()
    values = np.ascontiguousarray(() if block.values is None else block.values, float).view()
    codes.flags.writeable = values.flags.writeable = False
    return codes, values


@kernel
def _block_times(codes: Codes, values: Vector, beta: Vector, total: Vector) -> None:
    for row in range(len(total)):
        code = codes[row] if len(codes) else 0
        if code >= 0:
            total[row] += beta[code] * (values[row] if len(values) else 1.0)


@kernel
def _block_sums(codes: Codes, values: Vector, weights: Vector, size: int, power: int) -> Vector:
    sums = np.zeros(size)
    for row in range(len(weights)):
        code, value = codes[row] if len(codes) else 0, values[row] if len(values) else 1.0
        if code >= 0:
            sums[code] += weights[row] * (value if power == 1 else value * value)
    return sums


def level_blocks(z: Sparse, width: int, precision: Sparse) -> Matrix:
    """Return (levels, width, width): the diagonal blocks of Z'R⁻¹Z."""
    blocks = _level_blocks(*parts(local(z)), *parts(precision), local(z).shape[1] // width, width)
    return z.summed(blocks.reshape(-1, width)).reshape(-1, width, width) if isinstance(z, DividedMatrix) else blocks


@kernel
def _level_blocks(
    indptr: Codes, indices: Codes, z: Vector, r_indptr: Codes, r_indices: Codes, r: Vector, levels: int, width: int
) -> Matrix:
    blocks = large((levels * width, width), np.float64)
    blocks.fill(0.0)
    for row in range(len(r_indptr) - 1):
        for pair in range(np.uint64(r_indptr[row]), np.uint64(r_indptr[row + 1])):
            other = np.uint32(r_indices[pair])
            for a in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                column = np.uint32(indices[a])
                if width == 1 and other == row:  # a row has each column once
                    blocks[column, 0] += z[a] * r[pair] * z[a]
                else:
                    first = column - column % width
                    for b in range(indptr[other], indptr[other + 1]):
                        if 0 <= indices[b] - first < width:
                            blocks[column, indices[b] - first] += z[a] * r[pair] * z[b]
    return blocks.reshape(levels, width, width)


@kernel
def _append(codes: Codes, weights: Vector, first: int, step: int, free: Codes, indices: Codes, values: Vector) -> None:
    for row in range(len(free)):
        code = codes[row] if len(codes) else 0
        if code >= 0:
            indices[free[row]], values[free[row]] = first + code * step, weights[row] if len(weights) else 1.0
            free[row] += 1
