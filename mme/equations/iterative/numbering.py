"""Where each unknown stands in the iterative solver's vectors, and what each thread works on.

Each thread owns a part of the records and of every grid's levels. For a level of another part that it touches, such as
a sire, it has a private copy (a ghost) past the end of the unknowns, so no two threads ever write to one place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Vector
from mme.equations.iterative.grids import Grid
from mme.equations.iterative.locality import Locality
from mme.linalg.blocks import Shape, add_to, load, shape_of, store, zeros
from mme.runtime.jit import kernel, large
from mme.runtime.threads import in_parallel

TURNS = 4  # stretches of records that are dealt into each other
_STRETCH = 16  # records
_CACHE_LINE = 16  # numbers; threads that write within one slow each other


@dataclass
class Run:
    """One part's levels of one grid, which stand side by side in the vectors, and its ghosts of the grid's others."""

    grid: Grid
    levels: Codes
    start: int
    shared: int  # how many of the first levels are ancestors of animals in several herds
    ghost_start: int = 0
    originals: Codes = field(default_factory=lambda: np.empty(0, np.int32))  # of each ghost; the first has none
    parents: Codes = field(default_factory=lambda: np.empty((0, 2), np.int32))  # their unknowns, or their ghosts'

    @property
    def stop(self) -> int:
        return self.start + len(self.levels) * self.grid.width

    @property
    def ghost_stop(self) -> int:
        return self.ghost_start + len(self.originals) * self.grid.width

    def shape(self, vectors: Matrix) -> Shape:
        return shape_of(self.grid.width, vectors.shape[1])

    def fill_ghosts(self, x: Matrix) -> None:
        _fill_ghosts(self.shape(x), self.ghost_start, self.originals, x)

    def clear_ghosts(self, x: Matrix) -> None:
        x[self.ghost_start : self.ghost_stop] = 0

    def return_ghosts(self, y: Matrix) -> None:
        """Add the ghosts to their originals, and clear them. Only one thread may do so at a time."""
        _return_ghosts(self.shape(y), self.ghost_start, self.originals, y)


@dataclass
class Part:
    records: Codes
    runs: list[Run]  # one for each grid
    unknowns: Codes = field(default_factory=lambda: np.empty((0, 0), np.int32))  # (records, entries)
    ragged: tuple[Codes, Codes, Vector] | None = None  # the rows of users' own matrices, as CSR over the unknowns


class Numbering:
    def __init__(self, grids: Sequence[Grid], parts: int) -> None:
        self.grids = grids
        # The entries of all the grids, with those that have no covariate first.
        entries = [(index, entry) for index, grid in enumerate(grids) for entry in grid.z.entries]
        self.entries = sorted(entries, key=lambda pair: pair[1].covariate is not None)
        self.places = [np.empty(grid.levels, np.int32) for grid in grids]  # each level's first unknown
        self.parts = self._divided(Locality.of(grids, parts), parts)
        self.size = self.parts[-1].runs[-1].stop
        self.each_part(self._number)

        # Until all the parts have counted their ghosts, a ghost is known only by its number.
        provisional = self.each_part(self._find_ghosts)
        self.rows = self.size
        for run in (run for part in self.parts for run in part.runs):
            run.ghost_start = self.rows + _CACHE_LINE
            self.rows = run.ghost_stop
        in_parallel(lambda pair: self._settle(*pair), zip(self.parts, provisional, strict=True))

    def each_part(self, work: Callable[[Part], Any]) -> list[Any]:
        return in_parallel(work, self.parts)

    def runs(self, grid: int) -> list[Run]:
        return [part.runs[grid] for part in self.parts]

    def order(self, grid: int) -> Codes:
        """Return each level's place among its grid's, part after part."""
        order = np.empty(self.grids[grid].levels, np.int32)
        first = 0
        for run in self.runs(grid):
            _number(run.levels, 1, first, order)
            first += len(run.levels)
        return order

    def by_part(self, grid: int, values: np.ndarray) -> list[np.ndarray]:
        """Cut an array that is in that order into each part's."""
        return np.split(values, np.cumsum([len(run.levels) for run in self.runs(grid)])[:-1])

    def seen_from(self, run: Run, unknowns: Codes) -> Codes:
        """Return the first unknowns of levels that a run's records touch, as its part has them: maybe as ghosts."""
        foreign = (unknowns < run.start) | (unknowns >= run.stop)
        order = np.argsort(run.originals)
        ghosts = order[np.searchsorted(run.originals[order], unknowns[foreign]).clip(max=len(order) - 1)]
        ghosts[run.originals[ghosts] != unknowns[foreign]] = 0
        seen = unknowns.copy()
        seen[foreign] = run.ghost_start + ghosts * run.grid.width
        return seen

    def _divided(self, locality: Locality, count: int) -> list[Part]:
        parts, start = [], 0
        for p in range(count):
            runs = []
            for g, grid in enumerate(self.grids):
                levels = locality.levels[g][locality.level_cuts[g][p] : locality.level_cuts[g][p + 1]]
                runs.append(Run(grid, levels, start, min(locality.shared[g], len(levels)) if p == 0 else 0))
                start = runs[-1].stop
            parts.append(Part(locality.records[locality.record_cuts[p] : locality.record_cuts[p + 1]], runs))
        return parts

    def _number(self, part: Part) -> None:
        for run, place in zip(part.runs, self.places, strict=True):
            _number(run.levels, run.grid.width, run.start, place)
        # Neighbours that add to one unknown wait for each other, so the records of a few groups take turns.
        dealt = part.records[: len(part.records) // (TURNS * _STRETCH) * TURNS * _STRETCH].reshape(-1, TURNS, _STRETCH)
        dealt.ravel()[:] = dealt.transpose(0, 2, 1).ravel()

    def _find_ghosts(self, part: Part) -> dict[tuple[int, int, int], Codes]:
        """Return the provisional unknowns of the records, for each distinct column of levels."""
        finders = [_GhostFinder(run, place) for run, place in zip(part.runs, self.places, strict=True)]
        provisional = {}
        for index, entry in self.entries:
            key = (index, id(entry.levels), entry.first)
            if entry.levels is None:
                provisional[key] = finders[index].in_turns(entry.first, len(part.records))
            elif key not in provisional:
                provisional[key] = finders[index].unknowns(part.records, entry.arrays()[0], entry.first)
        for index, (finder, run) in enumerate(zip(finders, part.runs, strict=True)):
            if run.grid.z.ragged is not None:
                levels = np.arange(run.grid.levels, dtype=np.int32)
                used = np.where(np.bincount(run.grid.z.ragged[part.records].indices, minlength=len(levels)), levels, -1)
                provisional[index, 0, 0] = finder.unknowns(levels, used.astype(np.int32), 0)
            if pedigree := run.grid.pedigree:
                run.parents = np.column_stack(
                    [finder.unknowns(run.levels, p, 0) for p in (pedigree.sire, pedigree.dam)]
                )
            run.originals = finder.originals[: finder.count].copy()
        return provisional

    def _settle(self, part: Part, provisional: dict[tuple[int, int, int], Codes]) -> None:
        traits = self.grids[0].width
        part.unknowns = np.empty((len(part.records), len(self.entries)), np.int32)
        for k, (index, entry) in enumerate(self.entries):
            run, unknowns = part.runs[index], provisional[index, id(entry.levels), entry.first]
            _settle(unknowns, run.ghost_start, run.grid.width, entry.effect * traits, part.unknowns[:, k])
        matrices, of_columns = [], []
        for index, run in enumerate(part.runs):
            for parents in run.parents.T:
                _settle(parents.copy(), run.ghost_start, run.grid.width, 0, parents)
            if run.grid.z.ragged is not None:
                matrices.append(run.grid.z.ragged[part.records])
                of_columns.append(np.empty(run.grid.levels, np.int32))
                _settle(provisional[index, 0, 0], run.ghost_start, run.grid.width, 0, of_columns[-1])
        if matrices:
            rows = sp.hstack(matrices, format="csr")
            part.ragged = (rows.indptr.astype(np.int64), np.concatenate(of_columns)[rows.indices], rows.data)


class _GhostFinder:
    """Translates levels for one run. Ghost number i is -1 - i for now; ghost 0 stays zero, and stands for no level."""

    def __init__(self, run: Run, place: Codes) -> None:
        self._run, self._place, self.count = run, place, 1
        # Only the pages of these that ghosts touch are ever allocated.
        self._ghost_of = np.zeros(len(place), np.int32)
        self.originals = np.zeros(1 + len(place) + TURNS * len(run.grid.z.entries), np.int32)
        self.originals[0] = -1

    def unknowns(self, rows: Codes, levels: Codes, first: int) -> Codes:
        span = (self._run.start, self._run.stop)
        levels = levels.view()
        levels.flags.writeable = False
        unknowns, self.count = _translate(
            rows, levels, self._place[first:], span, self._ghost_of[first:], self.originals, self.count
        )
        return unknowns

    def in_turns(self, level: int, records: int) -> Codes:
        """All records add to a covariate's one level, which therefore gets a ghost for each turn."""
        self.originals[self.count : self.count + TURNS] = self._place[level]
        ghosts = np.tile(-1 - np.arange(self.count, self.count + TURNS, dtype=np.int32), records // TURNS + 1)[:records]
        self.count += TURNS
        return ghosts


@kernel
def _number(levels: Codes, width: int, start: int, place: Codes) -> None:
    for i in range(len(levels)):
        place[levels[i]] = start + i * width


@kernel
def _translate(
    rows: Codes, levels: Codes, place: Codes, span: tuple[int, int], ghost_of: Codes, originals: Codes, count: int
) -> tuple[Codes, int]:
    """Return the first unknown of each row's level, or its ghost's provisional number; and the count of ghosts.

    Each look-up has a loop of its own, so that many reads from memory are in flight at once.
    """
    chosen, unknowns = large(len(rows), np.int32), large(len(rows), np.int32)
    for i in range(len(rows)):
        chosen[i] = levels[np.uint32(rows[i])]
    for i in range(len(rows)):
        unknowns[i] = place[np.uint32(chosen[i])] if chosen[i] >= 0 else -1
    for i in range(len(rows)):
        if unknowns[i] >= 0 and not span[0] <= unknowns[i] < span[1]:
            if ghost_of[chosen[i]] == 0:
                ghost_of[chosen[i]], originals[count] = count, unknowns[i]
                count += 1
            unknowns[i] = -1 - ghost_of[chosen[i]]
    return unknowns, count


@kernel
def _settle(provisional: Codes, ghost_start: int, width: int, offset: int, unknowns: Codes) -> None:
    for i in range(len(provisional)):
        unknown = provisional[i]
        unknowns[i] = offset + (unknown if unknown >= 0 else ghost_start + (-1 - unknown) * width)


@kernel
def _fill_ghosts(shape: Shape, start: int, originals: Codes, x: Matrix) -> None:
    store(x, start, zeros(shape))
    for i in range(1, len(originals)):
        store(x, start + i * len(shape[0]), load(shape, x, originals[i]))


@kernel
def _return_ghosts(shape: Shape, start: int, originals: Codes, y: Matrix) -> None:
    store(y, start, zeros(shape))
    for i in range(1, len(originals)):
        ghost = start + i * len(shape[0])
        add_to(y, originals[i], load(shape, y, ghost))
        store(y, ghost, zeros(shape))
