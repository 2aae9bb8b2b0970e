"""Absorbing a term that is nested in the animals, such as a permanent environment, into the pedigree factor.

The term shares its levels' records with the animals, so the two are far from independent. In whitened units, with N a
level's information and J = I - (N + I)⁻¹, absorbing it leaves its animal HJH', where H takes its cells to the animal's.
"""

import numpy as np

from mme.arrays import Codes, Mask, Matrix
from mme.equations.iterative.grids import Grid
from mme.equations.iterative.operator import MatrixFree
from mme.equations.iterative.state import State
from mme.equations.iterative.whitening import MARGIN, Whitening, stacked, whiten
from mme.linalg.blocks import Shape, add_to, load, store, transposed_times
from mme.linalg.prefetch import AHEAD, prefetch
from mme.linalg.small import invert, sandwich
from mme.model.incidence import read_only, same_values
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel

_LEAST_COVERED = 0.9  # of the records that have an animal, which must have a level of the nested term too


def nesting(grid: Grid, animal: Grid, available: Mask) -> tuple[Codes, Matrix] | None:
    """Tell whether each level of an independent term goes with one animal, and has some of its available cells.

    Return each level's animal or -1, and (the term's cells, the animal's): 1 where the two enter the records alike.
    """
    columns = grid.z.level_columns()
    if not (grid.is_independent and len(columns) == 1):
        return None
    if len(grid.z.entries) > len(grid.z.slots) or len(animal.z.entries) > len(animal.z.slots):
        return None  # an effect goes through several columns
    for levels in animal.z.level_columns():
        animals = np.full(grid.levels, -1, np.int32)
        covered = _map_levels(read_only(columns[0], np.int32), read_only(levels, np.int32), animals)
        if covered < _LEAST_COVERED * np.count_nonzero(levels >= 0):
            continue
        alike = np.zeros((len(grid.z.slots), len(animal.z.slots)))
        for entry in grid.z.entries:
            for other in animal.z.entries:
                unmatched = not (alike[entry.effect].any() or alike[:, other.effect].any())
                if unmatched and other.levels is levels and same_values(entry.covariate, other.covariate):
                    alike[entry.effect, other.effect] = 1
        selection = np.kron(alike, np.eye(animal.z.observations.traits)) * np.outer(grid.is_real, available)
        if selection.any():
            return np.where(animals < 0, animals, animals + animal.fixed_levels), selection
    return None


class NestedTerm:
    def __init__(self, operator: MatrixFree, index: int, animal_index: int, animals: Codes, selection: Matrix) -> None:
        numbering = operator.numbering
        self.index, self._numbering, self._selection = index, numbering, selection
        self._runs, self._animal_runs = numbering.runs(index), numbering.runs(animal_index)
        self._animals = [animals[run.levels] for run in self._runs]
        place, first = np.append(numbering.places[animal_index], np.int32(-1)), self._animal_runs[0]
        self._animal_rows = []
        for run, of_part in zip(self._animal_runs, self._animals, strict=True):
            # Of other parts' animals, only the shared ones are swept late enough to take what a level passes them.
            rows = place[of_part]
            in_time = (rows < first.start + first.shared * run.grid.width) | ((rows >= run.start) & (rows < run.stop))
            self._animal_rows.append(numbering.seen_from(run, np.where(in_time, rows, np.int32(-1))))

    def absorb(self, state: State, animal: Whitening, order: Codes, blocks: Matrix) -> None:
        """Add HJH' to the animals' whitened blocks, which stand at `order`."""
        grid = self._runs[0].grid
        self._explained: list[Matrix] = []  # the old ones go before the new ones are made
        whitening, slots = Whitening.of(grid, state.covariances[self.index - 1]), (0,) * grid.width
        information = grid.z.level_blocks(
            state.precision, whitening.deviations, np.float32, self._numbering.order(self.index)
        )
        self._explained = self._numbering.by_part(self.index, information)
        to_nested = whitening.inverse @ self._selection
        coupling = stacked((to_nested @ animal.factor).T)[0]

        def explain(part: Matrix) -> None:
            whiten(slots, whitening.from_deviations, part)
            explain_levels(slots, part)

        in_parallel(explain, self._explained)
        for animals, explained in zip(self._animals, self._explained, strict=True):
            targets = np.where(animals < 0, animals, order[animals])
            add_absorbed(slots, (0,) * len(coupling), coupling, explained, targets, blocks)
        self._maps = stacked(whitening.factor, whitening.factor.T)
        self._to_animal, self._to_nested = stacked(coupling.T), stacked(to_nested.T)

    def gather(self, part: int, r: Matrix, z: Matrix) -> None:
        """Take each level's part off its animal's whitened residual in z, and keep its own there."""
        run, rows, animal = self._runs[part], self._animal_rows[part], self._animal_runs[part].shape(r)
        gather_levels(run.shape(r), animal, run.start, rows, self._explained[part], self._maps, self._to_animal, r, z)

    def scatter(self, part: int, z: Matrix) -> None:
        """Solve for each level, given its animal's solution in z."""
        run, rows, animal = self._runs[part], self._animal_rows[part], self._animal_runs[part].shape(z)
        scatter_levels(run.shape(z), animal, run.start, rows, self._explained[part], self._maps, self._to_nested, z)


@kernel
def _map_levels(levels: Codes, animal: Codes, animals: Codes) -> int:
    """Fill in each level's animal. Return the records that have both, or 0 if some level has two animals."""
    covered = 0
    for record in range(len(levels)):
        if levels[record] >= 0 and animal[record] >= 0:
            if animals[levels[record]] >= 0 and animals[levels[record]] != animal[record]:
                return 0
            animals[levels[record]] = animal[record]
            covered += 1
    return covered


@kernel
def explain_levels(slots: tuple[int, ...], blocks: Matrix) -> None:
    """Replace each N by J = I - (N + I)⁻¹, kept a little below I."""
    width = len(slots)
    inverse, diagonal = np.empty((width, width)), np.empty(width)
    for level in range(len(blocks)):
        for a in range(width):
            for b in range(width):
                inverse[a, b] = blocks[level, a, b] + np.float64(a == b)
        invert(slots, inverse, diagonal)
        for a in range(width):
            for b in range(width):
                blocks[level, a, b] = (1 - width * MARGIN) * ((a == b) - inverse[a, b])


@kernel
def add_absorbed(
    slots: tuple[int, ...], cells: tuple[int, ...], coupling: Matrix, explained: Matrix, animals: Codes, blocks: Matrix
) -> None:
    """Add HJH' to each level's animal's block, for H of (cells, slots)."""
    half = np.empty((len(cells), len(slots)))
    for level in range(len(animals)):
        if animals[level] >= 0:
            sandwich((cells, slots), coupling, explained[level], half, blocks[animals[level]])


@kernel
def gather_levels(
    shape: Shape,
    of_animal: Shape,
    start: int,
    animals: Codes,
    explained: Matrix,
    maps: Matrix,
    to_animal: Matrix,
    r: Matrix,
    z: Matrix,
) -> None:
    """With c = Λ'r: store c at the level, and take HJc off its animal."""
    for level in range(len(animals)):
        prefetch(of_animal, z, animals[min(level + AHEAD, len(animals) - 1)])
        row = start + level * len(shape[0])
        whitened = transposed_times(shape, maps, 0, load(shape, r, row))
        store(z, row, whitened)
        passed = transposed_times(of_animal, to_animal, 0, transposed_times(shape, explained, level, whitened))
        add_to(z, animals[level], -1.0 * passed)


@kernel
def scatter_levels(
    shape: Shape,
    of_animal: Shape,
    start: int,
    animals: Codes,
    explained: Matrix,
    maps: Matrix,
    to_nested: Matrix,
    z: Matrix,
) -> None:
    """With g the animal's solution in the level's whitened cells: replace c by Λ(c - J(c + g))."""
    for level in range(len(animals)):
        prefetch(of_animal, z, animals[min(level + AHEAD, len(animals) - 1)])
        row = start + level * len(shape[0])
        whitened = load(shape, z, row)
        both = whitened + transposed_times(shape, to_nested, 0, load(of_animal, z, animals[level]))
        store(z, row, transposed_times(shape, maps, 1, whitened - transposed_times(shape, explained, level, both)))
