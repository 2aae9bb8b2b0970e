"""The basis X̃ without its genetic groups, held by record. Traits share an effect wherever their records agree."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Sparse, Vector
from mme.linalg.products import compact
from mme.model.coding import Block
from mme.model.design import FixedEffects
from mme.model.incidence import Entry, Incidence, Observations, read_only
from mme.runtime.jit import kernel


@dataclass(frozen=True)
class FixedMatrix:
    """Some columns of a grid that has a row of levels for each effect, and a cell for each trait of each level."""

    grid: Incidence
    cells: Codes  # (columns,) the grid's column that each one is

    @classmethod
    def of(cls, observations: Observations, traits: Sequence[FixedEffects], kept: Sequence[Codes]) -> "FixedMatrix":
        """Join the `kept` columns of each trait's effects, trait after trait."""
        effects: list[_Effect] = []
        placements = [
            _place_blocks(fixed, columns, trait, observations, effects)
            for trait, (fixed, columns) in enumerate(zip(traits, kept, strict=True))
        ]
        levels = 0
        for effect in effects:
            effect.first = levels
            levels += effect.size

        # Columns that are no factor or covariate, such as those of a user's own X, follow those of the effects.
        before_ragged = sp.csr_array((observations.records, levels))
        cells, ragged = [], []
        for trait, (fixed, columns) in enumerate(zip(traits, kept, strict=True)):
            column_levels = [np.empty(0, int)]
            column_levels += [within + (effect.first if effect else 0) for effect, within in placements[trait]]
            if fixed.rest is not None:
                column_levels.append(levels + np.arange(fixed.rest.shape[1]))
                ragged.append(_by_record(fixed.rest, observations, trait))
                levels += fixed.rest.shape[1]
            cells.append(np.concatenate(column_levels)[columns] * observations.traits + trait)
        entries = tuple(Entry(effect.levels, effect.covariate, 0, effect.first) for effect in effects)
        rest = compact(sp.hstack([before_ragged, *ragged])) if ragged else None
        slots = np.arange(observations.traits, dtype=np.int32)[None]
        return cls(Incidence(observations, levels, slots, entries, rest), np.concatenate(cells))

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape[0], len(self.cells)

    def add_product(self, values: np.ndarray, product: np.ndarray) -> None:
        on_grid = np.zeros((self.grid.shape[1], *values.shape[1:]))
        on_grid[self.cells] = values
        self.grid.add_product(on_grid, product)

    def sums(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Return X̃'·values, with X̃'s elements raised to a power; at 0, those that are not zero count as 1."""
        grid = self.grid
        if power == 0:
            grid = grid.pattern()
        elif power != 1:
            grid = grid**power
        return grid.transposed_times(values)[self.cells]

    def tocsr(self) -> Sparse:
        matrix = compact(self.grid.tocsr()[:, self.cells])
        matrix.sort_indices()
        return matrix


@dataclass
class _Effect:
    """A factor or covariate over all the records, as far as the traits that share it so far have them."""

    size: int
    levels: Codes | None
    covariate: Vector | None
    traits: list[int]
    sources: list[Block] = field(default_factory=list)
    first: int = 0


def _place_blocks(
    fixed: FixedEffects, kept: Codes, trait: int, observations: Observations, effects: list[_Effect]
) -> list[tuple[_Effect | None, Codes]]:
    """Return the effect of each of a trait's blocks, and its levels there. One with no `kept` column gets None."""
    is_kept = np.zeros(fixed.size, bool)
    is_kept[kept] = True
    placements: list[tuple[_Effect | None, Codes]] = []
    start = 0
    for block in fixed.blocks:
        if is_kept[start : start + block.size].any():
            placements.append(_placed(block, trait, observations, effects))
        else:
            placements.append((None, np.zeros(block.size, int)))
        start += block.size
    return placements


def _placed(block: Block, trait: int, observations: Observations, effects: list[_Effect]) -> tuple[_Effect, Codes]:
    """Put a trait's block into an earlier trait's effect, or a new one. Return that, and the block's levels in it."""
    records = observations.records_of(trait)
    for effect in effects:
        alike = (effect.levels is None, effect.covariate is None) == (block.codes is None, block.values is None)
        if not alike or trait in effect.traits:
            continue
        if observations.is_complete and any(block is source for source in effect.sources):
            effect.traits.append(trait)
            return effect, np.arange(block.size)
        levels = _joined(effect, block, trait, observations)
        if levels is not None:
            return effect, levels

    def over_records(array: np.ndarray | None, blank: float) -> np.ndarray | None:
        if array is None or isinstance(records, slice):
            return array
        spread = np.full(observations.records, blank, array.dtype)
        spread[records] = array
        return spread

    effects.append(_Effect(block.size, over_records(block.codes, -1), over_records(block.values, 0), [trait], [block]))
    return effects[-1], np.arange(block.size)


def _joined(effect: _Effect, block: Block, trait: int, observations: Observations) -> Codes | None:
    """Add a block to an effect, if they agree on the records that have both. Return the block's levels in it."""
    records, known = observations.records_of(trait), np.zeros(observations.records, bool)
    for earlier in effect.traits:
        known[observations.records_of(earlier)] = True
    both = known[records]
    values = block.values
    if effect.covariate is not None and values is not None and (effect.covariate[records][both] != values[both]).any():
        return None
    levels = np.zeros(1, np.int32)
    if effect.levels is not None and block.codes is not None:
        levels = np.full(block.size, -1, np.int32)
        codes, others = read_only(block.codes, np.int32), read_only(effect.levels[records], np.int32)
        if not _match(codes, others, both, effect.size, levels):
            return None
        new = np.flatnonzero(levels < 0)
        levels[new] = effect.size + np.arange(len(new))
        effect.size += len(new)
        effect.levels = effect.levels.copy()
        effect.levels[records] = np.append(levels, np.int32(-1))[block.codes]
    if effect.covariate is not None and block.values is not None:
        effect.covariate = effect.covariate.copy()
        effect.covariate[records] = block.values
    effect.traits.append(trait)
    return levels


def _by_record(matrix: Sparse, observations: Observations, trait: int) -> Sparse:
    """Return a matrix over a trait's observations as one over all the records."""
    records = np.arange(observations.records)[observations.records_of(trait)]
    return sp.eye_array(observations.records, format="csc")[:, records] @ matrix


@kernel
def _match(codes: Codes, others: Codes, both: np.ndarray, size: int, levels: Codes) -> bool:
    """Fill in the other level that each code goes with. Tell whether that is one to one."""
    back = np.full(size, -1, np.int32)
    for i in range(len(codes)):
        code, other = codes[i], others[i]
        if not both[i] or max(code, other) < 0:
            continue
        if min(code, other) < 0 or (levels[code] != other and max(levels[code], back[other]) >= 0):
            return False
        levels[code], back[other] = other, code
    return True
