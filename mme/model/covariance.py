"""The covariance parameters θ: the free elements of one small matrix for each random term and residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector

Slot = tuple[str, str]  # a trait and an effect


@dataclass(frozen=True)
class Covariance:
    """The shape of one matrix: G₀ over a term's traits × effects, or R₀ over the traits."""

    term: str
    slots: tuple[Slot, ...]
    free: Mask  # (slots, slots), symmetric; the other elements are zero
    traits: Codes  # (slots,) each slot's trait
    moments: Matrix  # (slots, slots) mean products of the slots' covariates: a record's variance is Σ moments ∘ G₀
    levels: int  # how many independent draws the data hold at most
    is_residual: bool = False

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def elements(self) -> tuple[Codes, Codes]:
        """The rows and columns of the free elements, on and above the diagonal."""
        rows, columns = np.nonzero(np.triu(self.free))
        return rows, columns

    @cached_property
    def labels(self) -> list[str]:
        """What tells the slots apart: the trait, the effect, or trait.effect."""
        traits, effects = (len({slot[i] for slot in self.slots}) > 1 for i in (0, 1))
        return [f"{t}.{e}" if traits and effects else e if effects else t for t, e in self.slots]

    @property
    def names(self) -> list[str]:
        if len(self) == 1:
            return [self.term]
        return [f"{self.term}:{self.labels[a]},{self.labels[b]}" for a, b in zip(*self.elements, strict=True)]

    def resolution(self, information: Vector) -> Vector:
        """Return the standard deviation of each slot that a level's records resolve, from each trait's Σ 1/variance."""
        return np.sqrt(self.levels / (np.diag(self.moments) * information[self.traits]))

    def matrix(self, values: Vector) -> Matrix:
        matrix = np.zeros((len(self), len(self)))
        matrix[self.elements] = matrix.T[self.elements] = values
        return matrix

    @cached_property
    def units(self) -> Matrix:
        """(elements, slots, slots): the derivative of the matrix by each free element."""
        return np.array([self.matrix(unit) for unit in np.eye(len(self.elements[0]))])


class Parameters:
    """All the matrices, random terms first, and their place in the vector θ."""

    def __init__(self, blocks: Sequence[Covariance]) -> None:
        self.blocks = list(blocks)
        self.names = [name for block in blocks for name in block.names]
        ends = np.cumsum([len(block.names) for block in blocks])
        self.slices = [slice(end - len(block.names), end) for block, end in zip(blocks, ends, strict=True)]
        self.is_variance = np.concatenate([np.equal(*block.elements) for block in blocks])
        self.is_residual = np.concatenate([np.full(len(block.names), block.is_residual) for block in blocks])

    def __len__(self) -> int:
        return len(self.names)

    def matrices(self, theta: Vector) -> list[Matrix]:
        return [block.matrix(theta[part]) for block, part in zip(self.blocks, self.slices, strict=True)]

    def vector(self, matrices: Sequence[Matrix]) -> Vector:
        return np.concatenate([matrix[block.elements] for block, matrix in zip(self.blocks, matrices, strict=True)])

    def spread(self, per_block: Sequence[object]) -> np.ndarray:
        """Repeat a value of each matrix for each of its elements."""
        return np.repeat(np.array(per_block), [len(block.names) for block in self.blocks])

    def trait_variances(self, theta: Vector) -> tuple[Vector, Vector]:
        """Return each trait's total and residual variance, for an average record."""
        count = max(block.traits.max() for block in self.blocks) + 1
        random, residual, classes = np.zeros((3, count))
        for block, matrix in zip(self.blocks, self.matrices(theta), strict=True):
            shares = np.bincount(block.traits, (block.moments * matrix).sum(axis=1), count)
            if block.is_residual:
                residual += shares
                classes[block.traits] += 1
            else:
                random += np.maximum(shares, 0)
        return random + residual / classes, residual / classes

    def scales(self, variances: Vector) -> list[Vector]:
        """Return, for each matrix, the standard deviations at which each slot adds `variances` to its trait."""
        return [np.sqrt(variances[block.traits] / np.diag(block.moments)) for block in self.blocks]

    def table(self) -> pl.DataFrame:
        """Return the columns that identify each element in variances.csv."""
        rows = [
            (block.term, *block.slots[a], *block.slots[b])
            for block in self.blocks
            for a, b in zip(*block.elements, strict=True)
        ]
        return pl.DataFrame(rows, ["term", "trait1", "effect1", "trait2", "effect2"], orient="row")


def clipped(matrix: Matrix, scale: Vector, least: float) -> Matrix:
    """Return a covariance matrix with its eigenvalues, in units of `scale`, raised to `least`."""
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values[0] >= least:
        return matrix
    return (vectors * np.maximum(values, least)) @ vectors.T * np.outer(scale, scale)


def deviations(matrix: Matrix) -> Vector:
    """Return the standard deviations of a covariance matrix, with 1 in place of 0."""
    variances = np.abs(np.diag(matrix))
    return np.sqrt(np.where(variances > 0, variances, 1.0))


def standardised(matrix: Matrix) -> Matrix:
    """Return a covariance matrix as correlations, with zeros where it has no variance."""
    scale = deviations(matrix)
    return matrix / np.outer(scale, scale)


def sandwiched(factor: Matrix, blocks: Matrix) -> Matrix:
    """Return factor·block·factor' for each of (levels, slots, slots) blocks."""
    if len(factor) == 1:
        return blocks * factor**2
    return np.einsum("ab,lbc,dc->lad", factor, blocks, factor, optimize=True)


def root(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return Λ with ΛΛ' = matrix, which may be singular, and a g-inverse of Λ.

    It is the symmetric root of the correlations, scaled: continuous in the matrix and free of its units.
    """
    scale = deviations(matrix)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    positive = values > 1e-15 * values[-1]
    vectors, roots = vectors[:, positive], np.sqrt(values[positive])
    factor = np.sqrt(np.abs(np.diag(matrix)))[:, None] * (vectors * roots) @ vectors.T
    return factor, (vectors / roots) @ vectors.T / scale
