"""An incomplete block Cholesky factor of a pedigree term's equations, A⁻¹ ⊗ G₀⁻¹ + diag(Eᵢ).

Eᵢ is the information in animal i's own records. The youngest are eliminated first, and the fill between mates is
dropped. In whitened units, with wᵢ = 1/dᵢ, the pivot is Bᵢ = Eᵢ + wᵢI, and a parent that gave the share s of the genes
gains s²(wᵢI - wᵢ²Bᵢ⁻¹) in its E. Fixed groups are left out, as if they were unknown parents.
"""

from collections.abc import Collection

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.iterative.nested import NestedTerm, nesting
from mme.equations.iterative.operator import MatrixFree
from mme.equations.iterative.state import State
from mme.equations.iterative.whitening import MARGIN, Whitening, stacked, whiten
from mme.linalg.blocks import Shape, add_to, load, store, transposed_times
from mme.linalg.prefetch import AHEAD, prefetch_parents
from mme.linalg.small import invert
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel

Pedigree = tuple[Codes, Vector, float]  # a run's parents, its weights 1/d, and the dam's share


class PedigreeFactor:
    def __init__(self, operator: MatrixFree, index: int, absorbable: Collection[int]) -> None:
        """`index` is the pedigree term's grid, and `absorbable` lists those that may be absorbed into it."""
        self._index, self._numbering, self._grid = index, operator.numbering, operator.grids[index]
        self._runs, self._weights = operator.numbering.runs(index), [part[index] for part in operator.weights]
        assert self._grid.pedigree
        self._share = self._grid.pedigree.share
        self._unshared = self._grid.is_real  # the cells whose records no nested term has too
        self.nested: list[NestedTerm] = []
        for other in sorted(absorbable, key=lambda g: operator.grids[g].levels):
            if match := nesting(operator.grids[other], self._grid, self._unshared):
                self.nested.append(NestedTerm(operator, other, index, *match))
                self._unshared = self._unshared & ~match[1].any(axis=0)

    def update(self, state: State) -> None:
        self._pivots: list[Matrix] = []  # the old ones go before the new ones are made
        whitening = Whitening.of(self._grid, state.covariances[self._index - 1])
        self._maps = stacked(whitening.factor, whitening.factor.T, whitening.inverse.T)
        self._pivots = self._numbering.by_part(self._index, self._information(state, whitening))

        # A part gathers what its animals tell of other parts' in blocks of its own, one for each ghost.
        width, first = self._grid.width, self._runs[0]
        ghosts = [np.zeros((len(run.originals), width, width), np.float32) for run in self._runs]

        def eliminate(part: int, span: tuple[int, int]) -> None:
            run, pedigree = self._runs[part], (self._runs[part].parents, self._weights[part], self._share)
            eliminate_animals(
                (0,) * width, span, (run.start, run.ghost_start), pedigree, self._pivots[part], ghosts[part]
            )

        in_parallel(lambda part: eliminate(part, self._herds(part)), range(len(self._runs)))
        for run, gathered in zip(self._runs[1:], ghosts[1:], strict=True):
            level = (run.originals - first.start) // width
            is_shared = (level >= 0) & (level < first.shared)
            self._pivots[0][level[is_shared]] += gathered[is_shared]
        eliminate(0, (0, first.shared))

    def _herds(self, part: int) -> tuple[int, int]:
        """Return the span of a part's animals that are not shared."""
        return self._runs[part].shared, len(self._runs[part].levels)

    def _information(self, state: State, whitening: Whitening) -> Matrix:
        """Return each animal's whitened Eᵢ, in the order of the vectors."""
        grid, order = self._grid, self._numbering.order(self._index)
        if self._unshared.any():
            blocks = grid.z.level_blocks(state.precision, whitening.deviations * self._unshared, np.float32, order)
            parts = self._numbering.by_part(self._index, blocks)
            in_parallel(lambda part: whiten((0,) * grid.width, whitening.from_deviations, part), parts)
        else:
            blocks = np.zeros((grid.levels, grid.width, grid.width), np.float32)
        for nested in self.nested:
            nested.absorb(state, whitening, order, blocks)
        structure = grid.genotyped_part
        if structure:
            gained = (structure.inverse_diagonal - structure.additive.inverse_diagonal)[structure.genotyped].clip(0)
            blocks[order[structure.genotyped + grid.fixed_levels]] += gained[:, None, None] * np.eye(grid.width)
        return blocks

    def forward(self, part: int, r: Matrix, z: Matrix) -> None:
        """Sweep one part's herds, youngest first. The parts may run side by side."""
        self._runs[part].clear_ghosts(z)
        for nested in self.nested:
            nested.gather(part, r, z)
        sweep_forward(*self._sweep(part, self._herds(part), z), r, z)

    def turn(self, r: Matrix, z: Matrix) -> None:
        """Sweep the shared animals, up and then down."""
        for run in self._runs:
            run.return_ghosts(z)
        first = self._runs[0]
        sweep_forward(*self._sweep(0, (0, first.shared), z), r, z)
        first.clear_ghosts(z)
        sweep_backward(*self._sweep(0, (0, first.shared), z), z)

    def backward(self, part: int, z: Matrix) -> None:
        """Sweep one part's herds, oldest first, which leaves their solutions in z."""
        self._runs[part].fill_ghosts(z)
        sweep_backward(*self._sweep(part, self._herds(part), z), z)
        for nested in self.nested:
            nested.scatter(part, z)

    def _sweep(
        self, part: int, span: tuple[int, int], z: Matrix
    ) -> tuple[Shape, tuple[int, int], int, Pedigree, Matrix, Matrix]:
        run = self._runs[part]
        pedigree = (run.parents, self._weights[part], self._share)
        return run.shape(z), span, run.start, pedigree, self._pivots[part], self._maps


@kernel
def eliminate_animals(
    slots: tuple[int, ...],
    span: tuple[int, int],
    starts: tuple[int, int],
    pedigree: Pedigree,
    blocks: Matrix,
    ghosts: np.ndarray,
) -> None:
    """Replace the Eᵢ of a span of animals by Bᵢ⁻¹. `starts` has the first unknowns of the run and of its ghosts."""
    width, (parents, weights, dam_share) = len(slots), pedigree
    inverse, diagonal = np.empty((width, width)), np.empty(width)
    for i in range(span[1] - 1, span[0] - 1, -1):
        weight = weights[i]
        if weight == 0:
            blocks[i].fill(0)
            continue
        for a in range(width):
            for b in range(width):
                inverse[a, b] = blocks[i, a, b]
            inverse[a, a] = max(inverse[a, a], 0.0) + weight
        invert(slots, inverse, diagonal)
        for role in range(2):
            is_ghost, share = parents[i, role] >= starts[1], dam_share if role else 0.5
            target = ghosts if is_ghost else blocks
            parent = (parents[i, role] - (starts[1] if is_ghost else starts[0])) // width
            for a in range(width):
                for b in range(width):
                    target[parent, a, b] += share * share * weight * ((a == b) - weight * inverse[a, b])
        trace = 0.0
        for a in range(width):
            trace += inverse[a, a]
        for a in range(width):
            for b in range(width):
                blocks[i, a, b] = inverse[a, b] + (a == b) * MARGIN * trace


@kernel
def sweep_forward(
    shape: Shape,
    span: tuple[int, int],
    start: int,
    pedigree: Pedigree,
    pivots: Matrix,
    maps: Matrix,
    r: Matrix,
    z: Matrix,
) -> None:
    """With sᵢ = Λ'rᵢ plus what z has gathered: store sᵢ, and pass each parent its share of wᵢBᵢ⁻¹sᵢ."""
    pairs, weights, share = pedigree[0].ravel(), pedigree[1], pedigree[2]
    for i in range(span[1] - 1, span[0] - 1, -1):
        prefetch_parents(shape, z, pairs, i - AHEAD)
        animal, sire, dam = start + i * len(shape[0]), pairs[np.uint64(2 * i)], pairs[np.uint64(2 * i + 1)]
        gathered = load(shape, z, animal) + transposed_times(shape, maps, 0, load(shape, r, animal))
        store(z, animal, gathered)
        passed = weights[np.uint64(i)] * transposed_times(shape, pivots, i, gathered)
        add_to(z, sire, 0.5 * passed)
        add_to(z, dam, share * passed)


@kernel
def sweep_backward(
    shape: Shape, span: tuple[int, int], start: int, pedigree: Pedigree, pivots: Matrix, maps: Matrix, z: Matrix
) -> None:
    """Replace each sᵢ by ΛBᵢ⁻¹(sᵢ + wᵢΛ⁻¹mᵢ), where mᵢ is the mean of its parents' solutions."""
    pairs, weights, share = pedigree[0].ravel(), pedigree[1], pedigree[2]
    for i in range(span[0], span[1]):
        prefetch_parents(shape, z, pairs, i + AHEAD)
        animal = start + i * len(shape[0])
        mean = 0.5 * load(shape, z, pairs[np.uint64(2 * i)]) + share * load(shape, z, pairs[np.uint64(2 * i + 1)])
        gathered = load(shape, z, animal) + weights[np.uint64(i)] * transposed_times(shape, maps, 2, mean)
        store(z, animal, transposed_times(shape, maps, 1, transposed_times(shape, pivots, i, gathered)))
