"""An order of records and unknowns that keeps a herd together in the cache, and cuts into parts for threads.

Animals numbered by birth put a cow, her dam and her contemporary group far apart. Here contemporary groups that
share cows or their daughters are gathered, and every level follows the group of its first record.
"""

from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes
from mme.equations.layout import Layout
from mme.linalg.symbolic import find_root, group_by
from mme.relationship.genomic.single_step import pedigree_of
from mme.runtime.jit import kernel, large

_FEWEST_RECORDS = 4  # for each level of a factor that is to serve as the contemporary group
_BUSY_SIRE = 10  # offspring; such sires go first, side by side, since every herd reads them


@dataclass(frozen=True)
class Locality:
    records: Codes  # in the new order
    record_cuts: Codes  # (parts + 1,)
    levels: list[Codes]  # for the fixed columns and then each term: its levels in the new order
    level_cuts: list[Codes]  # (parts + 1,) each

    @classmethod
    def of(cls, layout: Layout, parts: int) -> "Locality":
        firsts = layout.design.residual.firsts
        matrices = [(layout.basis.x, 1), *((term.z, term.width) for term in layout.terms)]
        group, count = _groups(layout, firsts)
        link, homes = np.arange(count, dtype=np.int32), []
        for (matrix, width), term in zip(matrices, [None, *layout.terms], strict=True):
            # Levels that cut across herds, such as seasons or sires, must not join them.
            joins = term is not None and matrix.nnz < _BUSY_SIRE * matrix.shape[1]
            homes.append(
                _homes(firsts, matrix.indptr, matrix.indices, width, matrix.shape[1] // width, group, link, joins)
            )
            if term and (pedigree := pedigree_of(term.structure)):
                _follow_dams(pedigree.sire, pedigree.dam, homes[-1], link)
        rank = np.empty(count + 1, np.int32)
        rank[group_by(_roots(link), count)[0]], rank[-1] = np.arange(1, count + 1), 0
        records, starts = group_by(rank[group], count + 1)
        cuts = np.searchsorted(starts, np.linspace(0, len(records), parts + 1))
        cuts[-1] = count + 1
        sorted_levels = [group_by(rank[home], count + 1) for home in homes]
        return cls(records, starts[cuts], [own[0] for own in sorted_levels], [own[1][cuts] for own in sorted_levels])

    def unknowns(self, layout: Layout) -> Codes:
        """Return the unknowns of the equations, each term's in the new order."""
        starts, widths = [0, *(own.start for own in layout.slices)], [1, *(term.width for term in layout.terms)]
        each = [
            (s + w * own[:, None] + np.arange(w, dtype=np.int32)).ravel()
            for s, w, own in zip(starts, widths, self.levels, strict=True)
        ]
        return np.concatenate(each)


def _groups(layout: Layout, firsts: Codes) -> tuple[Codes, int]:
    """Return each record's contemporary group: its level of the finest factor, or else its stretch of the table."""
    records = len(firsts) - 1
    # The basis lists the largest fixed factor first.
    candidates = [(layout.basis.x, 1), *((term.z, term.width) for term in layout.terms if not term.genetic)]
    best, most = np.arange(records, dtype=np.int32) >> 8, records >> 12
    for matrix, width in candidates:
        if matrix.nnz and matrix.shape[1] // width > most:
            codes = matrix.indices.take(matrix.indptr[firsts[:-1]], mode="clip") // width
            if most < (levels := np.count_nonzero(np.bincount(codes))) <= records / _FEWEST_RECORDS:
                best, most = codes.astype(np.int32, copy=False), levels
    return best, int(best.max()) + 1


@kernel
def _join(link: Codes, a: int, b: int) -> None:
    if link[a] != link[b]:
        a, b = find_root(link, a), find_root(link, b)
        link[max(a, b)] = min(a, b)


@kernel
def _roots(link: Codes) -> Codes:
    for i in range(len(link)):
        link[i] = link[link[i]]
    return link


@kernel
def _homes(
    firsts: Codes, indptr: Codes, indices: Codes, width: int, size: int, group: Codes, link: Codes, joins: bool
) -> Codes:
    """Return the group of each level's first record, or -1."""
    home = large(size, np.int32)
    home.fill(-1)
    for record in range(len(group)):
        for entry in range(indptr[firsts[record]], indptr[firsts[record + 1]]):
            level = indices[entry] if width == 1 else indices[entry] // width
            if home[level] < 0:
                home[level] = group[record]
            elif joins:
                _join(link, home[level], group[record])
    return home


@kernel
def _follow_dams(sire: Codes, dam: Codes, home: Codes, link: Codes) -> None:
    """Join the groups of dams and daughters, and put animals without records beside them."""
    offspring = np.zeros(len(sire), np.uint8)
    for i in range(len(sire) - 1, -1, -1):
        if sire[i] >= 0 and offspring[sire[i]] < _BUSY_SIRE:
            offspring[sire[i]] += 1
        if dam[i] >= 0 and home[i] >= 0:
            if home[dam[i]] < 0:
                home[dam[i]] = home[i]
            else:
                _join(link, home[i], home[dam[i]])
    for i in range(len(sire)):
        if offspring[i] == _BUSY_SIRE:
            home[i] = -1
        elif home[i] < 0 and dam[i] >= 0:
            home[i] = home[dam[i]]
