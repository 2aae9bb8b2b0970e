"""The coarse matrix E = T'CT, without forming T or a product with C.

A coarse unknown is a trait of a *coarse row*, which is one effect of one class. A record's R⁻¹ is a combination of a
few fixed matrices Mₖ, so the records' part of E is Σ Sₖ ⊗ Mₖ, where Sₖ sums the products of the records' coarse rows.
Where the records fall into a few kinds, each kind has one Mₖ, and the Sₖ serve for all variances.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.iterative.classes import Classes
from mme.equations.iterative.grids import Grid
from mme.equations.iterative.group_priors import GroupPrior, coarse_group_prior
from mme.equations.iterative.state import State
from mme.linalg.ginverse import column_blocks
from mme.model.incidence import RecordBlocks
from mme.relationship.pedigree.share_stream import ShareStream
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel, shares, thread_count

_BATCH_NUMBERS = 1 << 20  # of the dense rows that a thread works on at once


class CoarseMatrix:
    def __init__(self, grids: Sequence[Grid], classes: Sequence[Classes], priors: Sequence[Matrix] = ()) -> None:
        """`priors` are the terms' T'K⁻¹T, where the grids do not tell them."""
        self._grids, self._classes, self._traits = grids, classes, grids[0].width
        # Each grid's first coarse unknown. A class has those of all its cells, free or not.
        self.starts = list(accumulate((of_grid.free.size for of_grid in classes), initial=0))
        self._rows = self.starts[-1] // self._traits
        self._priors = priors or [prior_of(grid, of_grid) for grid, of_grid in zip(grids[1:], classes[1:], strict=True)]
        self._sums: Matrix | None = None
        self._summed: RecordBlocks | None = None

    def at(self, state: State) -> Matrix:
        matrix = self._of_records(state.precision)
        for index, (prior, inverse) in enumerate(zip(self._priors, state.inverses, strict=True), 1):
            unknowns = slice(self.starts[index], self.starts[index + 1])
            matrix[unknowns, unknowns] += np.kron(prior, self._grids[index].padded(inverse))
        return matrix

    def _of_records(self, precision: RecordBlocks) -> Matrix:
        """Return T'W'R⁻¹WT. The Mₖ are the kinds' R⁻¹ where those are few, or else one for each pair of traits."""
        traits, scales, before = self._traits, precision.row_scales, self._summed
        pairs = np.column_stack(np.triu_indices(traits))
        by_kind = len(precision.tables) <= len(pairs) and (scales is None or (scales == scales[:, :1]).all())
        if by_kind:
            matrices = precision.tables
        else:
            matrices = np.zeros((len(pairs), traits, traits))
            matrices[np.arange(len(pairs)), *pairs.T] = matrices[np.arange(len(pairs)), *pairs.T[::-1]] = 1

        def weights(records: Codes) -> Matrix:
            """Return (matrices, records): each record's R⁻¹ as a combination of the matrices."""
            kinds = np.zeros(len(records), int) if precision.kinds is None else precision.kinds[records]
            if by_kind:
                chosen = kinds == np.arange(len(matrices))[:, None]
                return chosen * (1.0 if scales is None else scales[records, 0] ** 2)
            elements = precision.tables[:, *pairs.T][kinds].T
            return elements if scales is None else elements * scales[records][:, pairs].prod(axis=2).T

        sums = self._sums
        if sums is None or before is None or before.kinds is not precision.kinds or before.row_scales is not scales:
            sums = self._sums_of_products(weights, len(matrices))
        self._sums, self._summed = (sums, precision) if by_kind else (None, None)
        return (
            np.einsum("kij,kab->iajb", sums, matrices, optimize=True).reshape(self.starts[-1], self.starts[-1]).copy()
        )

    def _sums_of_products(self, weights: Callable[[Codes], Matrix], count: int) -> Matrix:
        """Return the (count, coarse rows, coarse rows) sums over the records of weight × row × row'."""
        grouped = [index for index, of_grid in enumerate(self._classes) if of_grid.group_classes]
        # The coarse rows of genetic groups are dense, and stand here by term, effect and class.
        dense_rows = np.concatenate([np.empty(0, int), *(self._group_rows(index) for index in grouped)])
        threads = thread_count()
        sparse = np.zeros((threads, count, self._rows + 1, self._rows + 1))
        across = np.zeros((threads, count, self._rows + 1, len(dense_rows)))
        dense = np.zeros((threads, count, len(dense_rows), len(dense_rows)))

        def add(thread: int, records: Codes, streams: list[ShareStream]) -> None:
            rows, covariates = self._sparse_rows(records)
            for k, weight in enumerate(weights(records)):
                _add_sparse(rows, covariates, weight, sparse[thread, k])
                if not streams:
                    continue
                for sign in (1, -1):  # the rows are scaled by the weights' roots
                    chosen = np.flatnonzero(sign * weight > 0)
                    roots = np.sqrt(sign * weight[chosen])
                    block = self._dense_rows(grouped, streams, records[chosen], roots)
                    # Older animals have no share of later groups, which saves most of the work.
                    used = np.flatnonzero(block.any(axis=0))
                    block = block.take(used, axis=1)
                    dense[thread, k][np.ix_(used, used)] += sign * (block.T @ block)
                    sums = np.zeros((self._rows + 1, len(used)))
                    _add_across(rows[chosen], sign * roots[:, None] * covariates[chosen], block, sums)
                    across[thread, k][:, used] += sums

        for records, streams in self._batches(grouped, threads * _BATCH_NUMBERS // max(len(dense_rows), 16)):
            jobs = [(thread, records[part], streams) for thread, part in enumerate(shares(len(records)))]
            in_parallel(lambda job: add(*job), jobs)

        sums, across = sparse.sum(axis=0)[:, :-1, :-1], across.sum(axis=0)[:, :-1]
        sums[:, :, dense_rows] += across
        sums[:, dense_rows, :] += across.transpose(0, 2, 1)
        sums[:, dense_rows[:, None], dense_rows] += dense.sum(axis=0)
        return sums

    def _batches(self, grouped: list[int], size: int) -> Iterator[tuple[Codes, list[ShareStream]]]:
        """Yield the records in batches, each with the streams that then hold its animals' shares of the groups."""
        records = np.arange(self._grids[0].z.observations.records, dtype=np.int32)
        columns = [self._grids[index].z.level_columns() for index in grouped]
        if grouped:  # the oldest first, so that few animals are held at once
            records = np.argsort(np.max(columns[0], axis=0), kind="stable").astype(np.int32)
        batches = np.split(records, range(size, len(records), size))
        streams = []
        for index, levels in zip(grouped, columns, strict=True):
            grid, classes = self._grids[index], self._classes[index]
            assert grid.pedigree
            wanted = [np.concatenate([column[batch] for column in levels]) for batch in batches]
            wanted = [animals[animals >= 0] + np.int32(grid.fixed_levels) for animals in wanted]
            streams.append(ShareStream(grid.pedigree, classes.of_level[: grid.pedigree.groups], wanted))
        for batch in batches:
            for stream in streams:
                stream.advance()
            yield batch, streams

    def _group_rows(self, index: int) -> Codes:
        effects, first = len(self._grids[index].z.slots), self.starts[index] // self._traits
        return (first + np.arange(effects)[:, None] + effects * np.arange(self._classes[index].group_classes)).ravel()

    def _sparse_rows(self, records: Codes) -> tuple[Codes, Matrix]:
        """Return the (records, entries) coarse rows of the entries that have classes, and their covariates."""
        rows, covariates = [], []
        for grid, classes, start in zip(self._grids, self._classes, self.starts, strict=False):
            if not len(classes):
                continue
            for entry in grid.z.entries:
                level = np.zeros(len(records), np.int32) if entry.levels is None else entry.levels[records]
                of_class = np.where(level < 0, -1, classes.of_level[entry.first + level])
                row = start // self._traits + of_class * len(grid.z.slots) + entry.effect
                rows.append(np.where(of_class < classes.group_classes, self._rows, row))  # the last row is discarded
                covariates.append(np.ones(len(records)) if entry.covariate is None else entry.covariate[records])
        return np.column_stack(rows).astype(np.int32), np.column_stack(covariates)

    def _dense_rows(self, grouped: list[int], streams: list[ShareStream], records: Codes, scale: Vector) -> Matrix:
        """Return the records' scaled rows of ZQ."""
        widths = [len(self._grids[index].z.slots) * self._classes[index].group_classes for index in grouped]
        block = np.zeros((len(records), sum(widths)))
        for index, stream, start in zip(grouped, streams, accumulate(widths, initial=0), strict=False):
            for entry in self._grids[index].z.entries:
                assert entry.levels is not None
                levels = entry.levels[records]
                factors = scale * (levels >= 0) * (1 if entry.covariate is None else entry.covariate[records])
                first = start + entry.effect * self._classes[index].group_classes
                stream.add_rows(np.where(levels < 0, levels, levels + np.int32(entry.first)), factors, block, first)
        return block


def prior_of(grid: Grid, classes: Classes) -> Matrix:
    """Return a term's T'K⁻¹T over its classes."""
    pedigree = grid.pedigree
    if not pedigree:
        return np.diag(np.bincount(classes.of_level + 1, minlength=len(classes) + 1)[1:]).astype(float)
    # A group's column is its animals' parent averages exactly, so Henderson's rules see it only at the group itself.
    groups, count = pedigree.groups, len(classes)
    of_animal = np.append(classes.of_level, np.int32(-1))
    of_animal[:groups] = -1
    prior = _pedigree_prior(pedigree.sire, pedigree.dam, pedigree.share, pedigree.mendelian, of_animal, count)
    of_group = classes.of_level[:groups]
    prior += np.diag(np.bincount(of_group + 1, 1 / pedigree.mendelian[:groups], count + 1)[1:])
    if GroupPrior.is_needed(grid):
        prior += coarse_group_prior(grid, classes.of_level, count)

    structure = grid.genotyped_part
    if structure:
        genotyped = structure.genotyped + grid.fixed_levels
        columns = (of_animal[genotyped][:, None] == np.arange(count)).astype(float)
        if classes.group_classes and not grid.fixed_levels:  # genotypes say nothing of fixed groups
            stream = ShareStream(pedigree, of_group, [genotyped])
            stream.advance()
            stream.add_rows(genotyped, np.ones(len(genotyped)), columns, 0)
        used = np.flatnonzero(columns.any(axis=0))
        for part in column_blocks(len(used), pedigree.size):
            some = np.ascontiguousarray(columns[:, used[part]])
            prior[:, used[part]] += columns.T @ structure.correction_given_markers(some)
    return (prior + prior.T) / 2


@kernel
def _pedigree_prior(sire: Codes, dam: Codes, share: float, mendelian: Vector, of_animal: Codes, count: int) -> Matrix:
    """Return S'A⁻¹S for the indicators S of the animals' classes. `of_animal` ends in a -1, for an unknown parent."""
    prior, parts = np.zeros((count + 1, count + 1)), (1.0, -0.5, -share)
    for i in range(len(sire)):
        classes, weight = (of_animal[i], of_animal[sire[i]], of_animal[dam[i]]), 1 / mendelian[i]
        for a in range(3):
            for b in range(3):
                prior[classes[a], classes[b]] += weight * parts[a] * parts[b]
    return prior[:-1, :-1].copy()


@kernel
def _add_sparse(rows: Codes, covariates: Matrix, weights: Vector, sums: Matrix) -> None:
    """Add each record's weight × row × row' to the sums, from its (records, entries) coarse rows and covariates."""
    for record in range(len(weights)):
        for a in range(rows.shape[1] if weights[record] else 0):
            weighted, row = weights[record] * covariates[record, a], np.uint32(rows[record, a])
            for b in range(rows.shape[1]):
                sums[row, np.uint32(rows[record, b])] += weighted * covariates[record, b]


@kernel
def _add_across(rows: Codes, covariates: Matrix, dense: Matrix, sums: Matrix) -> None:
    """Add each record's sparse row times its dense one, of (records, columns), to the (coarse rows, columns) sums."""
    for record in range(len(dense)):
        for a in range(rows.shape[1]):
            covariate, target, source = covariates[record, a], sums[rows[record, a]], dense[record]
            for column in range(len(source) if covariate else 0):
                target[column] += covariate * source[column]
