"""What Henderson's rules leave out of the prior of groups: Γ⁻¹ of metafounders, and the coupling of altered groups."""

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.iterative.grids import Grid
from mme.linalg.ginverse import column_blocks
from mme.relationship.pedigree import lineage


class GroupPrior:
    """That part of one term's prior, on the solver's vectors."""

    def __init__(self, grid: Grid, places: Codes) -> None:
        """`places` has the first unknown of each of the grid's levels."""
        assert grid.term
        assert grid.pedigree
        self._term = grid.term
        self._among_groups = grid.pedigree.among_groups
        self._altered = grid.term.groups.altered if grid.term.groups else None
        self._group_rows = (places[: grid.pedigree.groups, None] + grid.cells).ravel()
        genotyped = self._altered.genotyped if self._altered else np.empty(0, int)
        self._genotyped_rows = (places[grid.fixed_levels + genotyped, None] + grid.cells).ravel()

    @staticmethod
    def is_needed(grid: Grid) -> bool:
        if grid.term is None or grid.pedigree is None:
            return False
        return grid.pedigree.has_metafounders or bool(grid.term.groups and grid.term.groups.altered)

    def add_product(self, inverse: Matrix, x: Matrix, y: Matrix) -> Vector:
        """Add this part's product with x to y, where `inverse` is G₀⁻¹. Return its share of x'Cx for each lane."""
        term = self._term

        def weighted(rows: Codes) -> Matrix:
            return term.by_level(term.slot_times(inverse, x[rows]))

        def add(rows: Codes, product: Matrix) -> Vector:
            product = product.reshape(len(rows), -1)
            y[rows] += product
            return np.einsum("ij,ij->j", x[rows], product)

        if self._altered is None:
            assert self._among_groups is not None
            return add(self._group_rows, self._among_groups @ weighted(self._group_rows))
        of_groups, of_genotyped = self._altered.coupling(weighted(self._group_rows), weighted(self._genotyped_rows))
        return add(self._group_rows, of_groups) + add(self._genotyped_rows, of_genotyped)


def fixed_group_diagonal(grid: Grid) -> Vector:
    """Return the prior's diagonal at a term's fixed groups, nearly enough for a preconditioner."""
    assert grid.term
    assert grid.pedigree
    pedigree = grid.pedigree
    of_all_levels = lineage.inverse_diagonal(pedigree.sire, pedigree.dam, pedigree.share, pedigree.mendelian)
    diagonal = of_all_levels[: grid.fixed_levels]
    if grid.term.whole_groups.has_j_factor:
        diagonal[-1] = 1.0  # it is nobody's parent, so Henderson's rules give 0; 1'G⁻¹1 is of order 1
    return diagonal


def coarse_group_prior(grid: Grid, of_level: Codes, count: int) -> Matrix:
    """Return what that part adds to T'K⁻¹T, from each level's class among `count`.

    A group's column of T is its share by descent in every animal. So there w = 0 and u₂ = b, which G⁻¹ sees too.
    """
    assert grid.term
    assert grid.pedigree
    of_groups = (of_level[: grid.pedigree.groups, None] == np.arange(count)).astype(float)
    if grid.pedigree.among_groups is not None:
        return of_groups.T @ grid.pedigree.among_groups @ of_groups

    altered, structure = grid.term.whole_groups.altered, grid.genotyped_part
    assert altered
    assert structure
    classes = of_level[grid.fixed_levels + altered.genotyped]
    has_class = classes >= 0
    prior = np.zeros((count, count))
    used = np.flatnonzero(of_groups.any(axis=0))
    for part in column_blocks(len(used), grid.pedigree.size):
        taken = altered.taken_off(of_groups[:, used[part]])
        weighted = structure.correction_given_markers(taken) + altered.block.inverse_times(taken)  # G⁻¹b
        with_animals = np.zeros((count, taken.shape[1]))
        np.add.at(with_animals, classes[has_class], weighted[has_class])
        prior[:, used[part]] += with_animals + of_groups.T @ altered.sums_taken_off(weighted)
        prior[used[part], :] += with_animals.T
    return prior
