"""A basis of full rank for the fixed effects, and the way back to the user's columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Codes, Mask, Sparse, Vector
from mme.equations.conditioning import conditioned
from mme.equations.fixed_matrix import FixedMatrix
from mme.equations.trait_matrix import GroupColumns, TraitMatrix, with_groups_at_hand
from mme.linalg.nullspace import null_space
from mme.linalg.products import clean_product, compact, reduced_echelon
from mme.model.coding import Block
from mme.model.design import Design, FixedEffects
from mme.mpi import collectives


@dataclass(frozen=True)
class Basis:
    """X has p columns and rank r. The equations hold r well-conditioned columns X̃ = X·back, with effects β̃.

    β = back·β̃ is the solution of the zeroed g-inverse: 0 at each column that depends on those preferred to it.
    """

    x: FixedMatrix  # the first columns of X̃, which are all but those of genetic groups
    group_columns: dict[str, Codes]  # for each term with fixed groups: their (groups, slots) columns of X̃, or -1
    back: Sparse  # (p, r)
    null: Sparse  # (p - r, p): X's null space, with an identity matrix at the zeroed columns
    zeroed: Codes  # (p - r,)
    constants: Mask  # (traits, p): the columns of X that add up to a trait's constant, if any do
    logdet: float  # log|X'V⁻¹X| over the columns that are not zeroed, less log|X̃'V⁻¹X̃|

    @classmethod
    def of(cls, design: Design) -> "Basis":
        bases = _trait_bases(design)
        back, null, constants = (
            compact(sp.block_diag([sp.csr_array(getattr(basis, name)) for basis in bases]))
            for name in ("back", "null", "constants")
        )
        starts = [columns.start for columns in design.fixed_slices]
        zeroed = np.concatenate([basis.zeroed + start for basis, start in zip(bases, starts, strict=True)])
        kept = np.concatenate([basis.kept + start for basis, start in zip(bases, starts, strict=True)])

        is_group = np.concatenate([basis.kept >= basis.conditioned.size for basis in bases])
        order = np.argsort(is_group, kind="stable")
        place = np.full(len(design.fixed_names), -1, np.int32)
        place[kept[order]] = np.arange(len(kept))
        sparse = [basis.kept[basis.kept < basis.conditioned.size] for basis in bases]
        return cls(
            FixedMatrix.of(design.residual.observations, [basis.conditioned for basis in bases], sparse),
            {name: place[columns] for name, columns in design.group_columns.items()},
            compact(back[:, order]) if is_group.any() else back,
            null,
            zeroed,
            constants.toarray(),
            sum(basis.logdet for basis in bases),
        )

    @property
    def rank(self) -> int:
        return self.back.shape[1]

    def means(self, design: Design) -> Vector:
        """Return what can be taken off each trait without changing the fit: its mean, if X spans a constant."""
        means = np.array([collectives.mean(design.y[design.rows_of(t)]) for t in range(len(design.traits))])
        return means * self.constants.any(axis=1)


@dataclass(frozen=True)
class TraitBasis:
    """One trait's part of a `Basis`. Its X̃ is the `kept` columns of the `conditioned` effects and the groups."""

    conditioned: FixedEffects
    kept: Codes
    back: Sparse
    null: Sparse
    zeroed: Codes
    constants: Mask
    logdet: float

    def matrix(self, rows: int) -> Sparse:
        """Return X̃, for a trait without genetic groups."""
        x = compact(self.conditioned.matrix(rows)[:, self.kept])
        x.sort_indices()
        return x


def _trait_bases(design: Design) -> list[TraitBasis]:
    """Traits that share their effects and their records have one basis."""
    design = with_groups_at_hand(design)
    groups = [GroupColumns.of(design, trait) for trait in range(len(design.traits))]
    bases: list[TraitBasis] = []
    for trait, fixed in enumerate(design.fixed):
        twins = [
            earlier
            for earlier in range(trait)
            if design.fixed[earlier].blocks is fixed.blocks
            and len(groups[earlier]) == len(groups[trait])
            and all(map(GroupColumns.is_like, groups[earlier], groups[trait]))
        ]
        bases.append(bases[twins[0]] if twins else trait_basis(fixed, design.counts[trait], groups[trait]))
    return bases


def trait_basis(fixed: FixedEffects, rows: int, groups: Sequence[GroupColumns] = ()) -> TraitBasis:
    """Condition a trait's columns, find their null space, and choose those that the equations keep."""
    columns, blocks = len(fixed.preference), fixed.blocks
    starts = np.cumsum([0, *(block.size for block in blocks)])
    constant = next((i for i, block in enumerate(blocks) if _is_constant(block)), None)
    constants = np.zeros(columns, bool)
    if constant is not None:
        constants[starts[constant] : starts[constant + 1]] = True
    # The constant goes first, so that every covariate can be centred.
    preference = fixed.preference[np.argsort(~constants[fixed.preference], kind="stable")]
    blocks, change = conditioned(blocks, sorted(range(len(blocks)), key=lambda i: i != constant), columns)
    effects = replace(fixed, blocks=blocks)
    x = TraitMatrix(effects, rows, groups)
    factors = sorted((i for i, block in enumerate(blocks) if block.values is None), key=lambda i: -blocks[i].size)
    largest = [_columns_of(blocks[i], starts[i]) for i in factors[:2] if blocks[i].size > 1]
    null = null_space(x, *largest)

    # The equations keep the largest factor whole: what it spans, such as the intercept, only adds fill and iterations.
    # Likewise the slopes within a factor's levels make the common slope needless.
    by_size = factors + sorted(set(range(len(blocks))) - set(factors), key=lambda i: (-blocks[i].size, i))
    of_blocks = [np.arange(starts[i], starts[i + 1]) for i in by_size]
    # The groups that are left out are those that are zeroed, so the solvers' u + Qg is the breeding value itself.
    solver_order = np.concatenate([*of_blocks, np.arange(starts[-1], fixed.size), preference[preference >= fixed.size]])
    null, left_out = reduced_echelon(null, solver_order)
    is_kept = np.ones(columns, bool)
    is_kept[left_out] = False
    kept = solver_order[is_kept[solver_order]]

    # Back in the user's columns, the zeroed g-inverse leaves out others: the last in the user's preference.
    null = clean_product(null, change.T)
    if not np.array_equal(null.data, null.data.round()):
        null = _without_rounding(null, x.lengths(fixed))
    reduced, zeroed = reduced_echelon(null, preference)
    identity = sp.eye_array(columns, format="csr")
    back = clean_product(identity - reduced.T @ identity[zeroed], change[:, kept])
    logdet = 2 * np.log(np.abs(splu(sp.csc_array(null[:, zeroed])).U.diagonal())).sum() if len(zeroed) else 0.0
    constants[zeroed] = False
    return TraitBasis(effects, kept, back, reduced, zeroed, constants[None], float(logdet))


def _without_rounding(null: Sparse, lengths: Vector) -> Sparse:
    """Drop the elements that add nothing to their combination of columns, such as the mean of a centred covariate."""
    sizes = np.abs(null.data) * lengths[null.indices]
    largest = np.repeat(np.maximum.reduceat(sizes, null.indptr[:-1]), np.diff(null.indptr))
    null.data[(sizes > 0) & (sizes < 1e-12 * largest)] = 0
    null.eliminate_zeros()
    return null


def _is_constant(block: Block) -> bool:
    return block.values is None and (block.codes is None or collectives.everywhere(block.codes.min(initial=0) >= 0))


def _columns_of(block: Block, start: int) -> Codes:
    assert block.codes is not None
    return np.where(block.codes >= 0, block.codes + np.int32(start), np.int32(-1))
