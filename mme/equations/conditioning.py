"""Centred, orthogonal covariates, so that a date such as 20240131 is as good a covariate as any."""

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.model.coding import Block
from mme.mpi import collectives


def conditioned(blocks: list[Block], sequence: list[int], columns: int) -> tuple[list[Block], Sparse]:
    """Return the blocks of X̃ = XT, and T.

    Within each level, a covariate loses its mean (if a factor spans it) and its regression on the covariates over
    the same levels. Only blocks earlier in `sequence` are used, so T is triangular with a unit diagonal.
    """
    starts = np.cumsum([0, *(block.size for block in blocks)])
    result = list(blocks)
    groups: list[_Group] = []
    entries: list[tuple[Vector, Codes, Codes]] = []
    for place, i in enumerate(sequence):
        block = blocks[i]
        if block.values is None:
            continue
        group = next((group for group in groups if group.holds(block)), None)
        if group is None:
            factors = sorted((j for j in sequence[:place] if blocks[j].values is None), key=lambda j: blocks[j].size)
            group = _Group(block, _indicators(block, [(blocks[j], starts[j]) for j in factors]))
            groups.append(group)
        result[i] = Block(block.size, block.codes, group.add(block.values, starts[i]))
        entries += group.entries()
    change = sp.eye_array(columns, format="csr")
    if entries:
        values, rows, targets = map(np.concatenate, zip(*entries, strict=True))
        change = change + sp.csr_array((values, (rows, targets)), change.shape)
    return result, change


def _indicators(block: Block, factors: list[tuple[Block, int]]) -> tuple[Codes, Codes] | None:
    """Return the columns of the first factor that add up to the indicators of a block's levels, and those levels."""
    for factor, start in factors:
        within = _levels_within(factor, block)
        if within is not None:
            return start + np.flatnonzero(within >= 0), within[within >= 0]
    return None


def _levels_within(factor: Block, block: Block) -> Codes | None:
    """Return the block's level that holds each level of a factor, or None if the factor does not span the block."""
    if block.codes is None:
        covers = factor.codes is None or collectives.everywhere(factor.codes.min(initial=0) >= 0)
        return np.zeros(factor.size, int) if covers else None
    codes = np.zeros(len(block.codes), np.int32) if factor.codes is None else factor.codes
    within = np.full(factor.size + 1, -1)
    within[codes] = block.codes
    within[-1] = -1
    within = collectives.largest(within)
    return within[:-1] if collectives.everywhere(np.array_equal(within[codes], block.codes)) else None


class _Group:
    """Gram-Schmidt, level by level, over the covariates that share their levels."""

    def __init__(self, block: Block, constant: tuple[Codes, Codes] | None) -> None:
        assert block.values is not None
        self._size, self._codes = block.size, block.codes
        self._constant = constant  # the columns of X that add up to each level's indicator, and that level
        self._inside = 1.0 if block.codes is None else block.codes >= 0
        self._counts = np.maximum(self._sums(np.ones(len(block.values))), 1)
        self._starts: list[int] = []
        self._done: list[tuple[Vector, Vector, Matrix]] = []  # values, their squares by level, their recipe

    def holds(self, block: Block) -> bool:
        if block.codes is None or self._codes is None:
            return block.codes is self._codes
        return block.size == self._size and collectives.everywhere(np.array_equal(block.codes, self._codes))

    def _sums(self, values: Vector) -> Vector:
        return collectives.total(
            values.sum(keepdims=True)
            if self._codes is None
            else np.bincount(self._codes + 1, values, self._size + 1)[1:].astype(float)
        )

    def _spread(self, by_level: Vector) -> Vector:
        return by_level if self._codes is None else by_level[self._codes] * self._inside

    def add(self, values: Vector, start: int) -> Vector:
        """Return a covariate, whose columns begin at `start`, less its mean and its regressions on the earlier ones."""
        recipe = np.zeros((len(self._done) + 2, self._size))  # of the constant and of each covariate so far
        recipe[-1], raw = 1, self._sums(values**2)
        squares, spread, sizes = raw, raw, np.zeros_like(recipe)
        for sweep in range(2):
            if self._constant:
                mean = self._sums(values) / self._counts
                values, recipe[0] = values - self._spread(mean), recipe[0] - mean
                squares = self._sums(values**2)
                spread = spread if sweep else squares
            for other, other_squares, other_recipe in self._done:
                slope = self._sums(values * other) / np.where(other_squares > 0, other_squares, 1)
                slope[slope**2 * other_squares < 1e-24 * spread] = 0
                values = values - self._spread(slope) * other
                recipe[: len(other_recipe)] -= slope * other_recipe
                sizes[: len(other_recipe)] += np.abs(slope * other_recipe)
            squares = self._sums(values**2) if self._done else squares
            if (squares > 1e-4 * raw).all():  # little cancelled, so a second sweep would change nothing
                break
        recipe[np.abs(recipe) < 1e-13 * sizes] = 0
        real = (squares > 1e-26 * raw) & (squares > 1e-16 * spread)
        if not real.all():
            values = values * self._spread(real.astype(float))
        self._starts.append(start)
        self._done.append((values, squares * real, recipe))
        return values

    def entries(self) -> list[tuple[Vector, Codes, Codes]]:
        """Return the latest covariate's elements of T, off the diagonal."""
        recipe, targets = self._done[-1][2], self._starts[-1] + np.arange(self._size)
        elements = [
            (recipe[k + 1], start + np.arange(self._size), targets) for k, start in enumerate(self._starts[:-1])
        ]
        if self._constant:
            columns, level = self._constant
            elements.append((recipe[0][level], columns, targets[level]))
        return elements
