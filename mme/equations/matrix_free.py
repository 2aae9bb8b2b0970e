"""The coefficient matrix as an operator over the records and the pedigree, renumbered and cut into parts.

Each thread owns a range of unknowns. For an unknown of another's that its records or animals touch, such as a
sire, it has a private copy (a ghost) past the end of the vectors, so no two threads ever write to one place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.equations import sweeps
from mme.equations.layout import Layout
from mme.equations.locality import Locality
from mme.equations.preconditioner import preconditioner
from mme.linalg.lanes import Lanes
from mme.linalg.pcg import Segment
from mme.linalg.products import parts as csr_parts
from mme.mpi.matrices import add_rows
from mme.relationship.factored import Factored
from mme.relationship.genomic.single_step import SingleStep, pedigree_of
from mme.relationship.structure import Additive, Independent
from mme.runtime.jit import kernel, large
from mme.runtime.threads import in_parallel

_CACHE_LINE = 16  # numbers; threads that write within one slow each other
_MANY_ROWS = 200_000
_UNROLLED = 16  # entries of a row
_TURNS, _RUN = 4, 16  # runs of records that are dealt into each other, and their length


@dataclass
class _Part:
    records: Codes
    starts: list[int]  # of its fixed columns, each term's levels, and its end
    levels: list[Codes]  # of the fixed columns and each term
    rows: sweeps.Rows
    parents: dict[int, tuple[Codes, Vector]]  # for each pedigree term: the parents' unknowns, and 1/d
    ghosts: Codes  # the unknown that each ghost copies, or -1 for one that stays zero
    shape: (
        tuple[Lanes, Lanes] | None
    )  # of every row, if all are alike and many enough to be worth a kernel of their own
    precision: Vector | None = None


class MatrixFree:
    def __init__(self, layout: Layout, parts: int) -> None:
        self._layout, self._firsts = layout, layout.design.residual.firsts
        self._widths = [1, *(term.width for term in layout.terms)]
        self._matrices = [layout.basis.x, *(term.z for term in layout.terms)]
        self._offsets = [0, *(own.start for own in layout.slices)]
        locality, self.place = Locality.of(layout, parts), np.empty(layout.size, np.int32)
        plans, start = [], 0
        for p in range(parts):
            levels = [
                own[cuts[p] : cuts[p + 1]] for own, cuts in zip(locality.levels, locality.level_cuts, strict=True)
            ]
            starts = np.cumsum(
                [start, *(len(own) * width for own, width in zip(levels, self._widths, strict=True))]
            ).tolist()
            plans.append((locality.records[locality.record_cuts[p] : locality.record_cuts[p + 1]], starts, levels))
            start = starts[-1]
        in_parallel(lambda plan: self._number(*plan[1:]), plans)
        self._parts: list[_Part] = in_parallel(lambda plan: self._build(*plan), plans)
        self.rows = layout.size
        for part in self._parts:
            for unknowns in (part.rows[1], *(parents for parents, _ in part.parents.values())):
                _shift_ghosts(unknowns.ravel(), layout.size, self.rows - layout.size)
            self.rows += len(part.ghosts)
        ghosts = np.concatenate([part.ghosts for part in self._parts])
        self._ghosts, self._originals = layout.size + np.flatnonzero(ghosts >= 0), ghosts[ghosts >= 0]
        self.parts: list[list[Segment]] = []
        # A term that is known by its root has its unknowns v after the ghosts. Its u = Lv is only room for the product.
        self._inner, self._tails = self.rows, {}
        for i, term in enumerate(layout.terms):
            if isinstance(term.structure, Factored):
                self._tails[i] = (term, term.structure, slice(self.rows, self.rows + term.structure.draws * term.width))
                self.rows = self._tails[i][2].stop

    def fold(self, values: Matrix) -> None:
        """Move right-hand sides from each u = Lv to its v."""
        for i, (term, structure, tail) in self._tails.items():
            own = self.place[self._layout.slices[i]]
            values[tail] += structure.root_transposed(term.by_level(values[own])).reshape(-1, values.shape[1])
            values[own] = 0

    def unfold(self, values: Matrix) -> None:
        """Set each u = Lv."""
        for i, (term, structure, tail) in self._tails.items():
            own = self.place[self._layout.slices[i]]
            values[own] = structure.root_times(term.by_level(values[tail])).reshape(-1, values.shape[1])

    def _number(self, starts: list[int], levels: list[Codes]) -> None:
        for start, own, offset, width in zip(starts, levels, self._offsets, self._widths, strict=False):
            _number(self.place[offset:], own, width, start)

    def _build(self, records: Codes, starts: list[int], levels: list[Codes]) -> _Part:
        size, blank = self._layout.size, max(self._widths) + _CACHE_LINE
        # Neighbours that add to one unknown wait for each other, so records of a few groups take turns.
        runs = records[: len(records) // (_TURNS * _RUN) * _TURNS * _RUN].reshape(-1, _TURNS, _RUN)
        runs.ravel()[:] = runs.transpose(0, 2, 1).ravel()
        # Only the pages of these that ghosts touch are ever allocated.
        ghost_of, originals = np.zeros(size, np.int32), np.zeros(size + blank + _TURNS * _UNROLLED, np.int32)
        originals[:blank] = -1  # a gap from the last thread's ghosts, and then the zeros that unknown parents read
        book = (starts[0], starts[-1], ghost_of, originals)
        rows = records if len(self._firsts) - 1 == len(self._layout.design.y) else _rows_of(records, self._firsts)
        longest = sum(np.diff(matrix.indptr).max() for matrix in self._matrices)
        counts = np.zeros((len(rows), 2), np.uint8 if longest < 256 else np.uint32)
        slot = np.full(len(self._layout.design.y), -1, np.int32)
        slot[rows] = np.arange(len(rows), dtype=np.int32)
        # The matrices are read in their own order, and each row is written to its slot.
        rows = np.flatnonzero(slot >= 0).astype(np.int32)
        slot = slot[rows]
        for matrix in self._matrices:
            _count_entries(rows, matrix.indptr, matrix.data, counts)
        whole = counts.view(f"u{2 * counts.itemsize}")[:, 0]
        whole[slot] = whole.copy()
        cursors = _cursors(counts)
        unknowns, values = np.empty(cursors[-1, 0], np.uint32), np.empty(cursors[-1, 2])
        cursors = cursors.take(slot, axis=0)
        for matrix, offset in zip(self._matrices, self._offsets, strict=True):
            _fill_entries(rows, *csr_parts(matrix), self.place[offset:], cursors, unknowns, values)
        parents, count = {}, blank
        for i, term in enumerate(self._layout.terms):
            if own := pedigree_of(term.structure):
                pairs, place = (
                    np.empty((len(levels[i + 1]), 2), np.uint32),
                    self.place[self._offsets[i + 1] :: term.width],
                )
                for role, parent in enumerate((own.sire, own.dam)):
                    _parents(levels[i + 1], parent, place, size + _CACHE_LINE, pairs[:, role])
                count, parents[i] = (
                    _to_ghosts(pairs.ravel(), term.width, *book, count),
                    (pairs, 1 / own.mendelian[levels[i + 1]]),
                )
        count = _to_ghosts(unknowns, 1, *book, count)
        alike = (
            len(rows) > _MANY_ROWS
            and counts[0].sum() < _UNROLLED
            and np.array_equal(counts[1:].ravel(), counts[:-1].ravel())
        )
        shape = ((0,) * int(counts[0, 0]), (0,) * int(counts[0, 1])) if alike else None
        for column in unknowns.reshape(len(rows), -1).T if alike else ():
            # All records add to a covariate, which therefore gets a ghost for each turn.
            if column[0] == column[-1] and (column == column[0]).all():
                originals[count : count + _TURNS] = column[0] if column[0] < size else originals[column[0] - size]
                for turn in range(_TURNS):
                    column[turn::_TURNS] = size + count + turn
                count += _TURNS
        return _Part(records, starts, levels, (counts, unknowns, values), parents, originals[:count].copy(), shape)

    def update(self, covariances: Sequence[Matrix], precision: Sparse) -> None:
        """Move to these G₀ and this R⁻¹."""
        self.parts = []
        self._is_diagonal = precision.nnz == precision.shape[0]
        common = self._is_diagonal and precision.data.min() == precision.data.max()
        for part in self._parts:
            rows = None if common else _rows_of(part.records, self._firsts)
            part.precision = precision.data[:1].copy() if common else precision[rows].data
        self._sizes = [None if self._is_diagonal else np.diff(self._firsts)[part.records] for part in self._parts]
        self._inverses, each = preconditioner(self._layout, covariances, precision)
        self.parts = [
            [
                Segment(part.starts[i], blocks[part.levels[i]], unit if i else unit[part.levels[i]])
                for i, (blocks, unit) in enumerate(each)
                if i - 1 not in self._tails
            ]
            for part in self._parts
        ]
        self.parts[-1] += [Segment(tail.start, *each[i + 1]) for i, (_, _, tail) in self._tails.items()]

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        size, lanes = self._layout.size, (0,) * x.shape[1]
        self.unfold(x)
        x[self._ghosts] = x[self._originals]

        def sweep(index: int) -> Vector:
            part, sizes, vectors = self._parts[index], self._sizes[index], (x, y, np.zeros(len(lanes)))
            assert part.precision is not None
            if sizes is None:
                sweeps.single_records(lanes, part.shape, part.rows, part.precision, *vectors)
            else:
                sweeps.block_records(lanes, part.shape, part.rows, sizes, part.precision, *vectors)
            for i, (term, inverse) in enumerate(zip(self._layout.terms, self._inverses, strict=True)):
                slots, start = (0,) * term.width, part.starts[i + 1]
                if pedigree := pedigree_of(term.structure):
                    sweeps.animals(lanes, slots, start, *part.parents[i], pedigree.share, inverse, *vectors)
                elif isinstance(term.structure, Independent):
                    sweeps.independent_levels(lanes, slots, start, len(part.levels[i + 1]), inverse, *vectors)
            return vectors[2]

        energy = sum(in_parallel(sweep, range(len(self._parts))))
        add_rows(y, self._originals, y[self._ghosts])
        x[size : self._inner] = y[size : self._inner] = 0
        self.fold(y)
        for i, (term, inverse) in enumerate(zip(self._layout.terms, self._inverses, strict=True)):
            own, prior = self.place[self._layout.slices[i]], term.structure.inverse_times
            if isinstance(term.structure, Additive | Independent):
                continue
            if isinstance(term.structure, SingleStep):
                own, prior = own.reshape(-1, term.width)[term.structure.genotyped].ravel(), term.structure.correction
            elif i in self._tails:
                own, prior = self._tails[i][2], np.asarray
            product = prior(term.by_level(term.slot_times(inverse, values := x[own]))).reshape(values.shape)
            y[own] += product
            energy += np.einsum("ij,ij->j", values, product)
        return energy


@kernel
def _number(place: Codes, levels: Codes, width: int, start: int) -> None:
    for i in range(len(levels)):
        for slot in range(width):
            place[levels[i] * width + slot] = start + i * width + slot


@kernel
def _shift_ghosts(unknowns: Codes, size: int, shift: int) -> None:
    for i in range(len(unknowns)):
        unknowns[i] += shift * (unknowns[i] >= size)


@kernel
def _rows_of(records: Codes, firsts: Codes) -> Codes:
    count = 0
    for record in records:
        count += firsts[record + 1] - firsts[record]
    rows, count = large(count, np.int32), 0
    for record in records:
        for row in range(firsts[record], firsts[record + 1]):
            rows[count] = row
            count += 1
    return rows


@kernel
def _count_entries(rows: Codes, indptr: Codes, values: Vector, counts: Codes) -> None:
    for i in range(len(rows)):
        for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
            counts[i, int(values[entry] != 1.0)] += 1


@kernel
def _cursors(counts: Codes) -> Codes:
    """Return where each row's ones and its other entries start among the unknowns, and where its values do."""
    cursors, entry, value = large((len(counts) + 1, 3), np.uint32), 0, 0
    for row in range(len(counts)):
        cursors[row, 0], cursors[row, 1], cursors[row, 2] = entry, entry + counts[row, 0], value
        entry, value = entry + counts[row, 0] + counts[row, 1], value + counts[row, 1]
    cursors[-1, 0], cursors[-1, 2] = entry, value
    return cursors


@kernel
def _to_ghosts(unknowns: Codes, width: int, low: int, high: int, ghost_of: Codes, originals: Codes, count: int) -> int:
    """Point the unknowns outside a part's range at ghosts, with `width` slots side by side. Return the ghosts so
    far."""
    for i in range(len(unknowns)):
        found = np.int64(unknowns[i])
        if found < len(ghost_of) and not low <= found < high:
            if ghost_of[found] == 0:
                for slot in range(width):
                    ghost_of[found + slot], originals[count + slot] = count + slot, found + slot
                count += width
            unknowns[i] = len(ghost_of) + ghost_of[found]
    return count


@kernel
def _fill_entries(
    rows: Codes,
    indptr: Codes,
    indices: Codes,
    data: Vector,
    place: Codes,
    cursors: Codes,
    unknowns: Codes,
    values: Vector,
) -> None:
    for own in range(len(rows)):
        for entry in range(indptr[rows[own]], indptr[rows[own] + 1]):
            kind = int(data[entry] != 1.0)
            unknowns[cursors[own, kind]] = place[indices[entry]]
            cursors[own, kind] += 1
            if kind:
                values[cursors[own, 2]] = data[entry]
                cursors[own, 2] += 1


@kernel
def _parents(levels: Codes, parent: Codes, place: Codes, unknown: int, result: Codes) -> None:
    """Two loops, so that each has many reads from memory in flight."""
    for i in range(len(levels)):
        result[i] = parent[levels[i]] + 1
    for i in range(len(levels)):
        result[i] = place[np.int64(result[i]) - 1] if result[i] else unknown
