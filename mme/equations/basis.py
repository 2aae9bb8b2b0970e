"""A basis of full rank for the fixed effects, and the way back to the user's columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from mme.arrays import Codes, Mask, Sparse, Vector
from mme.equations.conditioning import conditioned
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

    x: Sparse  # (observations, r)
    back: Sparse  # (p, r)
    null: Sparse  # (p - r, p): X's null space, with an identity matrix at the zeroed columns
    zeroed: Codes  # (p - r,)
    constants: Mask  # (traits, p): the columns of X that add up to a trait's constant, if any do
    logdet: float  # log|X'V⁻¹X| over the columns that are not zeroed, less log|X̃'V⁻¹X̃|

    @classmethod
    def of(cls, design: Design) -> "Basis":
        each = [trait_basis(fixed, rows) for fixed, rows in zip(design.fixed, design.counts, strict=True)]
        if len(each) == 1:
            return each[0]
        back, null, constants = (
            compact(sp.block_diag([sp.csr_array(getattr(basis, name)) for basis in each]))
            for name in ("back", "null", "constants")
        )
        zeroed = np.concatenate(
            [basis.zeroed + own.start for basis, own in zip(each, design.fixed_slices, strict=True)]
        )
        return cls(
            design.by_record([basis.x for basis in each]),
            back,
            null,
            zeroed,
            constants.toarray(),
            sum(basis.logdet for basis in each),
        )

    @property
    def rank(self) -> int:
        return self.back.shape[1]

    def means(self, design: Design) -> Vector:
        """Return what can be taken off each trait without changing the fit: its mean, if X spans a constant."""
        return [collectives.mean(design.y[design.rows_of(t)]) for t in range(len(design.traits))] * self.constants.any(
            axis=1
        )


def trait_basis(fixed: FixedEffects, rows: int) -> Basis:
    columns, blocks = len(fixed.preference), fixed.blocks
    starts = np.cumsum([0, *(block.size for block in blocks)])
    constant = next((i for i, block in enumerate(blocks) if _is_constant(block)), None)
    constants = np.zeros(columns, bool)
    if constant is not None:
        constants[starts[constant] : starts[constant + 1]] = True
    # The constant goes first, so that every covariate can be centred.
    preference = fixed.preference[np.argsort(~constants[fixed.preference], kind="stable")]
    blocks, change = conditioned(blocks, sorted(range(len(blocks)), key=lambda i: i != constant), columns)
    x = fixed.matrix(rows, blocks)
    factors = sorted((i for i, block in enumerate(blocks) if block.values is None), key=lambda i: -blocks[i].size)
    largest = [_columns_of(blocks[i], starts[i]) for i in factors[:2] if blocks[i].size > 1]

    null, identity = null_space(x, *largest), sp.eye_array(columns, format="csr")

    # The equations keep the largest factor whole: what it spans, such as the intercept, only adds fill and iterations.
    widest = np.concatenate([np.empty(0, int), *(np.arange(starts[i], starts[i + 1]) for i in factors)])
    own_order = np.append(widest, np.setdiff1d(np.arange(columns), widest, assume_unique=True))
    null, left_out = _reduced(null, own_order)
    kept = own_order[~np.isin(own_order, left_out)]
    null = clean_product(null, change.T)
    if not np.array_equal(null.data, null.data.round()):
        null = _without_rounding(null, np.sqrt(fixed.sums(np.ones(rows), power=2)))
    reduced, zeroed = _reduced(null, preference)
    back = clean_product(identity - reduced.T @ identity[zeroed], change[:, kept])
    logdet = 2 * np.log(np.abs(splu(sp.csc_array(null[:, zeroed])).U.diagonal())).sum() if len(zeroed) else 0.0
    constants[zeroed] = False
    x = compact(x[:, kept])
    x.sort_indices()
    return Basis(x, back, reduced, zeroed, constants[None], float(logdet))


def _without_rounding(null: Sparse, lengths: Vector) -> Sparse:
    """Drop the elements that add nothing to their combination of columns, such as the mean of a centred covariate."""
    sizes = np.abs(null.data) * lengths[null.indices]
    largest = np.repeat(np.maximum.reduceat(sizes, null.indptr[:-1]), np.diff(null.indptr))
    null.data[(sizes > 0) & (sizes < 1e-12 * largest)] = 0
    null.eliminate_zeros()
    return null


def _reduced(null: Sparse, order: Codes) -> tuple[Sparse, Codes]:
    """Return a null space with an identity matrix at the columns that depend on earlier ones in `order`, and those."""
    ranked = sp.eye_array(len(order), format="csr")[:, order]
    null, last = reduced_echelon(null[np.argsort(np.diff(null.indptr), kind="stable")] @ ranked)
    return compact(null @ ranked.T), order[last]


def _is_constant(block: Block) -> bool:
    return block.values is None and (block.codes is None or collectives.everywhere(block.codes.min(initial=0) >= 0))


def _columns_of(block: Block, start: int) -> Codes:
    assert block.codes is not None
    return np.where(block.codes >= 0, block.codes + np.int32(start), np.int32(-1))
