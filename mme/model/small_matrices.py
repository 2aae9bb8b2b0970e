"""Algebra on one small covariance matrix, which may be singular."""

import numpy as np

from mme.arrays import Matrix, Vector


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
    vectors = vectors[:, positive]
    roots = np.sqrt(values[positive])
    factor = np.sqrt(np.abs(np.diag(matrix)))[:, None] * (vectors * roots) @ vectors.T
    inverse = (vectors / roots) @ vectors.T / scale
    return factor, inverse
