"""Block Jacobi: the inverse of each level's own block of the coefficient matrix."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.iterative.group_priors import fixed_group_diagonal
from mme.equations.iterative.operator import MatrixFree
from mme.equations.iterative.state import State
from mme.linalg.blocks import Shape, by_lane, load, shape_of, store, transposed_times, zeros
from mme.linalg.small import invert_all
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel


@dataclass(frozen=True)
class InverseBlocks:
    """The inverted blocks of some levels that stand side by side."""

    start: int
    inverses: Matrix  # (levels, width, width)

    def apply(self, r: Matrix, z: Matrix) -> Vector:
        products = np.empty((self.inverses.shape[1], r.shape[1]))
        _apply(shape_of(*products.shape), self.start, self.inverses, r, z, products)
        return products.sum(axis=0)

    def descend(self, alpha: Vector, r: Matrix, y: Matrix) -> Vector:
        products = np.empty((self.inverses.shape[1], r.shape[1]))
        _descend(shape_of(*products.shape), self.start, self.inverses, alpha, r, y, products)
        return products.sum(axis=0)


class BlockJacobi:
    def __init__(self, operator: MatrixFree, skipped: Collection[int] = ()) -> None:
        """The grids in `skipped` are left to another preconditioner, but for their fixed groups."""
        self._operator, self._skipped = operator, skipped
        self._parts: list[list[InverseBlocks]] = []

    def update(self, state: State) -> None:
        operator, numbering = self._operator, self._operator.numbering
        self._parts = [[] for _ in numbering.parts]
        # The terms' blocks are summed side by side. Genomic ones have threads of their own.
        wanted = [index for index in range(len(operator.grids)) if index not in (*operator.roots, *self._skipped)]
        blocks_of = partial(self._blocks, state=state)
        sums = list(map(blocks_of, wanted)) if operator.layout.dense_order else in_parallel(blocks_of, wanted)
        summed = dict(zip(wanted, sums, strict=True))
        for index, grid in enumerate(operator.grids):
            if index in operator.roots:
                root = operator.roots[index]
                self._parts[-1].append(InverseBlocks(root.rows.start, invert_all(self._root_blocks(index, state))))
            elif index not in self._skipped:
                blocks = summed[index]
                for part, run in zip(self._parts, numbering.runs(index), strict=True):
                    part.append(InverseBlocks(run.start, invert_all(blocks.take(run.levels, axis=0))))
            elif grid.fixed_levels:  # groups are shared, and have no parents, so they come first
                blocks = self._with_prior(index, state, np.zeros((grid.fixed_levels, grid.width, grid.width)))
                self._parts[0].append(InverseBlocks(numbering.runs(index)[0].start, invert_all(blocks)))

    def _blocks(self, index: int, state: State) -> Matrix:
        grid = self._operator.grids[index]
        return self._with_prior(index, state, grid.z.level_blocks(state.precision, grid.is_real.astype(float)))

    def _with_prior(self, index: int, state: State, blocks: Matrix) -> Matrix:
        """Add K⁻¹ ⊗ G₀⁻¹ to the blocks of the first levels, and clear the cells that are held at zero."""
        grid = self._operator.grids[index]
        if grid.term:
            diagonal = grid.term.precision.inverse_diagonal if len(blocks) > grid.fixed_levels else np.empty(0)
            if grid.fixed_levels:
                diagonal = np.append(fixed_group_diagonal(grid), diagonal)
            blocks += diagonal[:, None, None] * grid.padded(state.inverses[index - 1])
        free = grid.fixed_columns >= 0
        blocks[: len(free)] *= free[:, :, None] & free[:, None, :]
        return blocks

    def _root_blocks(self, index: int, state: State) -> Matrix:
        """Return the blocks of the v in u = Lv."""
        grid, structure = self._operator.grids[index], self._operator.roots[index].structure
        blocks = grid.z.level_blocks(state.precision, np.ones(grid.width))[:, grid.cells[:, None], grid.cells]
        of_roots = structure.root_transposed(blocks.reshape(len(blocks), -1), 2)
        return of_roots.reshape(-1, *blocks.shape[1:]) + state.inverses[index - 1]

    def _summed(self, step: Callable[[InverseBlocks], Vector], lanes: int) -> Vector:
        return np.sum(in_parallel(lambda part: sum(map(step, part), np.zeros(lanes)), self._parts), axis=0)

    def apply(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        return self._summed(lambda blocks: blocks.apply(r, z), r.shape[1])

    def descend(self, alpha: Vector, r: Matrix, y: Matrix) -> Vector:
        return self._summed(lambda blocks: blocks.descend(alpha, r, y), r.shape[1])

    def first_step(self, r: Matrix, z: Matrix, work: Matrix) -> None:
        return None


@kernel
def _apply(shape: Shape, start: int, inverses: Matrix, r: Matrix, z: Matrix, products: Matrix) -> None:
    """Set zᵢ = Bᵢ⁻¹rᵢ for (levels, width, width) inverses, and the (width, lanes) products to Σ rᵢzᵢ."""
    total = zeros(shape)
    for level in range(len(inverses)):
        row = start + level * len(shape[0])
        residual = load(shape, r, row)
        solved = transposed_times(shape, inverses, level, residual)
        store(z, row, solved)
        total += solved * residual
    store(products, 0, total)


@kernel
def _descend(shape: Shape, start: int, inverses: Matrix, alpha: Vector, r: Matrix, y: Matrix, products: Matrix) -> None:
    """Take αyᵢ off rᵢ, and then do what `_apply` does, with z in the place of y."""
    step, total = by_lane(shape, alpha), zeros(shape)
    for level in range(len(inverses)):
        row = start + level * len(shape[0])
        residual = load(shape, r, row) - step * load(shape, y, row)
        solved = transposed_times(shape, inverses, level, residual)
        store(r, row, residual)
        store(y, row, solved)
        total += solved * residual
    store(products, 0, total)
