"""The pedigree factor of one MPI rank's animals, with nested terms absorbed. See `pedigree_factor` and `nested`.

Relatives on other ranks are taken as known, so all ranks sweep at once. Blocks are over a term's slots, and not over
the cells of its grid.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mme.arrays import Codes, Mask, Matrix
from mme.equations.iterative import nested, pedigree_factor
from mme.equations.iterative.divided import DividedTerm
from mme.equations.iterative.state import State
from mme.equations.iterative.whitening import Whitening, stacked, whiten
from mme.linalg.blocks import shape_of
from mme.mpi import collectives
from mme.mpi.matrices import Halo


class RankFactor:
    def __init__(self, divided: DividedTerm, absorbable: Sequence[DividedTerm]) -> None:
        animals = divided.animals
        assert animals
        self._divided, self._animals, self._width = divided, animals, divided.term.width
        # A parent that is unknown or on another rank is a spare level past the end.
        parents = animals.parents() - animals.cuts[collectives.index()]
        parents = (np.where(parents < 0, animals.size, parents) * self._width).astype(np.int32)
        self._pedigree = (parents, 1 / animals.mendelian, animals.share)
        self._unshared = divided.grid.is_real  # the cells whose records no nested term has too
        self.nested: list[_Nested] = []
        for other in sorted(absorbable, key=lambda other: other.term.covariance.levels):
            if match := _nesting(other, divided, self._unshared):
                selection = match[1][np.ix_(other.grid.cells, divided.grid.cells)]
                self.nested.append(_Nested(other, match[0], animals.cuts, selection))
                self._unshared = self._unshared & ~match[1].any(axis=0)

    def update(self, state: State) -> None:
        width, size = self._width, self._animals.size
        whitening = _whitening(self._divided, state)
        self._maps = stacked(whitening.factor, whitening.factor.T, whitening.inverse.T)
        self._pivots = _information(self._divided, state, whitening, self._unshared[self._divided.grid.cells])
        for term in self.nested:
            self._pivots += term.absorbed(state, whitening)
        self._pivots[:, np.arange(width), np.arange(width)] += self._animals.diagonal_from_others[:, None]
        spare = np.zeros((1, width, width), np.float32)
        pedigree_factor.eliminate_animals(
            (0,) * width, (0, size), (0, size * width), self._pedigree, self._pivots, spare
        )

    def apply(self, r: Matrix, z: Matrix) -> None:
        """Set z to M⁻¹r at the animals and the nested levels."""
        rows, width, lanes = self._divided.rows, self._width, r.shape[1]
        by_animal = np.zeros((self._animals.size + 1, width * lanes))
        values = by_animal.reshape(-1, lanes)
        kept = [term.gather(r, by_animal) for term in self.nested]
        sweep = (shape_of(width, lanes), (0, self._animals.size), 0, self._pedigree, self._pivots, self._maps)
        pedigree_factor.sweep_forward(*sweep, r[rows], values)
        by_animal[-1] = 0
        pedigree_factor.sweep_backward(*sweep, values)
        z[rows] = values[:-width]
        for term, work in zip(self.nested, kept, strict=True):
            term.scatter(work, by_animal, z)


class _Nested:
    """This rank's levels of a nested term, whose animals may be on any rank.

    Its work array has the levels, then their animals, then a spare animal for the levels that have none.
    """

    def __init__(self, divided: DividedTerm, animals: Codes, cuts: Sequence[int], selection: Matrix) -> None:
        self.divided, self._selection = divided, selection
        self._width, self._animal_width = selection.shape
        wanted = np.unique(animals[animals >= 0])
        self._halo = Halo(wanted, cuts)
        self._places = np.where(animals < 0, len(wanted), np.searchsorted(wanted, animals)).astype(np.int32)
        self._end = len(animals) * self._width  # of the levels in the work array
        self._animal_rows = np.int32(self._end) + self._places * np.int32(self._animal_width)

    def absorbed(self, state: State, animal: Whitening) -> Matrix:
        """Return the whitened blocks that all ranks' levels leave this rank's animals."""
        whitening, slots, width = _whitening(self.divided, state), (0,) * self._width, self._animal_width
        self._explained = _information(self.divided, state, whitening, np.ones(self._width, bool))
        nested.explain_levels(slots, self._explained)
        to_nested = whitening.inverse @ self._selection
        coupling = stacked((to_nested @ animal.factor).T)[0]
        self._maps = stacked(whitening.factor, whitening.factor.T)
        self._to_animal, self._to_nested = stacked(coupling.T), stacked(to_nested.T)
        blocks: np.ndarray = np.zeros((self._halo.size + 1, width, width), np.float32)
        nested.add_absorbed(slots, (0,) * width, coupling, self._explained, self._places, blocks)
        return self._halo.summed(blocks.reshape(-1, width * width)).reshape(-1, width, width)

    def gather(self, r: Matrix, by_animal: Matrix) -> Matrix:
        """Take each level's part off its animal's whitened residual, and return the work array for `scatter`."""
        work = np.zeros((self._end + (self._halo.size + 1) * self._animal_width, r.shape[1]))
        shapes = (shape_of(self._width, r.shape[1]), shape_of(self._animal_width, r.shape[1]))
        residuals = r[self.divided.rows]
        nested.gather_levels(
            *shapes, 0, self._animal_rows, self._explained, self._maps, self._to_animal, residuals, work
        )
        self._halo.add(by_animal, work[self._end :].reshape(-1, by_animal.shape[1]))
        return work

    def scatter(self, work: Matrix, by_animal: Matrix, z: Matrix) -> None:
        """Solve for each level, given the animals' solutions."""
        of_animals = work[self._end :].reshape(-1, by_animal.shape[1])
        of_animals[:-1], of_animals[-1] = self._halo.fetch(by_animal), 0
        shapes = (shape_of(self._width, z.shape[1]), shape_of(self._animal_width, z.shape[1]))
        nested.scatter_levels(*shapes, 0, self._animal_rows, self._explained, self._maps, self._to_nested, work)
        z[self.divided.rows] = work[: self._end]


def _nesting(term: DividedTerm, animal: DividedTerm, available: Mask) -> tuple[Codes, Matrix] | None:
    """Return `nested.nesting` if it holds over all ranks: for this rank's own levels, with the animals' codes."""
    match = nested.nesting(term.grid, animal.grid, available)
    selection = match[1] if match else None
    # Ranks whose records have no level of the term have nothing to say.
    votes = [vote for has_levels, vote in collectives.gathered((term.halo.size, selection)) if has_levels]
    if not all(vote is not None and np.array_equal(vote, votes[0]) for vote in votes):
        return None
    codes = np.append(animal.halo.codes(), np.int32(-1))[match[0] if match else np.empty(0, int)]
    sums = term.halo.summed(np.column_stack([codes.clip(0), codes >= 0]).astype(float))
    means = np.where(sums[:, 1] > 0, sums[:, 0] / sums[:, 1].clip(1), -1)
    if collectives.anywhere(((term.halo.fetch(means) != codes) & (codes >= 0)).any()):
        return None  # a level has other animals on other ranks
    return means.astype(np.int32), votes[0]


def _whitening(divided: DividedTerm, state: State) -> Whitening:
    slots = np.arange(divided.term.width, dtype=np.int32)[None]
    by_slot = replace(divided.grid, z=replace(divided.grid.z, slots=slots))
    return Whitening.of(by_slot, state.covariances[divided.index])


def _information(divided: DividedTerm, state: State, whitening: Whitening, counted: Mask) -> Matrix:
    """Return the whitened blocks of Z'R⁻¹Z of this rank's levels, in some of their slots."""
    scale = whitening.deviations * counted
    blocks = np.zeros((divided.halo.owned, len(scale), len(scale)), np.float32)
    if counted.any():
        np.multiply(divided.term.level_blocks(state.precision), np.outer(scale, scale), out=blocks)
        whiten((0,) * len(scale), whitening.from_deviations, blocks)
    return blocks
