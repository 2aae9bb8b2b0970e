"""A basis of full rank for the fixed effects, and the way back to the user's columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from mme.equations.conditioning import conditioned
from mme.kernels import Codes, Mask, Sparse, Vector
from mme.linalg.nullspace import null_space
from mme.linalg.products import clean_product, compact, echelon
from mme.model.coding import Block
from mme.model.design import Design, FixedEffects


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

    @classmethod
    def of(cls, design: Design) -> "Basis":
        counts = np.bincount(design.trait)
        each = [trait_basis(fixed, int(rows)) for fixed, rows in zip(design.fixed, counts, strict=True)]
        if len(each) == 1:
            return each[0]
        back, null, constants = (
            compact(sp.block_diag([sp.csr_array(getattr(basis, name)) for basis in each]))
            for name in ("back", "null", "constants")
        )
        zeroed = np.concatenate(
            [basis.zeroed + own.start for basis, own in zip(each, design.fixed_slices, strict=True)]
        )
        return cls(design.by_record([basis.x for basis in each]), back, null, zeroed, constants.toarray())

    @property
    def rank(self) -> int:
        return self.back.shape[1]

    def means(self, y: Vector, trait: Codes) -> Vector:
        """Return what can be taken off each trait without changing the fit: its mean, if X spans a constant."""
        return np.bincount(trait, y) / np.bincount(trait) * self.constants.any(axis=1)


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

    # In order of preference, the last column of each null vector in echelon form is one to zero.
    ranked = sp.eye_array(columns, format="csr")[:, preference]
    null = null_space(x, *largest) @ ranked
    null, last = echelon(null[np.argsort(np.diff(null.indptr), kind="stable")])
    null, last = echelon(clean_product(null[np.argsort(last)], ranked.T @ change.T @ ranked))
    null, zeroed = compact(null @ ranked.T), preference[last]
    kept = np.setdiff1d(np.arange(columns), zeroed)
    identity = sp.eye_array(columns, format="csr")
    back = clean_product(identity - null.T @ identity[zeroed], change[:, kept])
    constants[zeroed] = False
    return Basis(compact(x[:, kept]), back, null, zeroed, constants[None])


def _is_constant(block: Block) -> bool:
    return block.values is None and (block.codes is None or block.codes.min() >= 0)


def _columns_of(block: Block, start: int) -> Codes:
    assert block.codes is not None
    return np.where(block.codes >= 0, block.codes + np.int32(start), np.int32(-1))
