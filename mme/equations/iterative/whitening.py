"""Units in which a term's G₀ is I. Its levels' blocks are then well scaled, and single precision is enough."""

from dataclasses import dataclass

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.iterative.grids import Grid
from mme.linalg.small import sandwich
from mme.model.small_matrices import deviations
from mme.runtime.jit import kernel

MARGIN = 2e-7  # of a block's trace, which keeps it positive definite when it is rounded to single precision


@dataclass(frozen=True)
class Whitening:
    """Λ and Λ⁻¹ over a grid's cells. Λ's columns are principal axes, so that a vanishing variance has its own."""

    factor: Matrix
    inverse: Matrix
    deviations: Vector  # zero for a cell that the term lacks

    @classmethod
    def of(cls, grid: Grid, covariance: Matrix) -> "Whitening":
        scale = deviations(covariance)
        values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, 1e-16))
        factor, inverse = scale[:, None] * axes * roots, (axes / roots).T / scale
        return cls(grid.padded(factor), grid.padded(inverse), np.diag(grid.padded(np.diag(scale))).copy())

    @property
    def from_deviations(self) -> Matrix:
        """Λ', for information that is already in standard deviations."""
        return stacked(self.factor.T / np.where(self.deviations > 0, self.deviations, 1))[0]


def stacked(*matrices: Matrix) -> Matrix:
    """Return matrices as one C-ordered array, which is how kernels take them."""
    return np.array(matrices, order="C")


@kernel
def whiten(slots: tuple[int, ...], factor: Matrix, blocks: Matrix) -> None:
    """Replace each block N by factor·N·factor'. `slots` is as long as a block is wide."""
    width = len(slots)
    half, whitened = np.empty((width, width)), np.empty((width, width))
    for level in range(len(blocks)):
        whitened.fill(0.0)
        sandwich((slots, slots), factor, blocks[level], half, whitened)
        for a in range(width):
            for b in range(width):
                blocks[level, a, b] = whitened[a, b]
