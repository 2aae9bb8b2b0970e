"""Start values, from least-squares residuals."""

import numpy as np
import scipy.sparse as sp

from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.errors import ModelError, listing
from mme.model.covariance import standardised
from mme.model.design import Design, RandomTerm
from mme.mpi import collectives
from mme.mpi.matrices import local

_GENETIC_SHARE = 0.3


def least_squares(layout: Layout, y: Vector, tolerance: float) -> Vector:
    """Return nearly the least-squares β̃, from a few rounds of conjugate gradients, with each trait in its own units."""
    design = layout.design
    weights = 1 / (design.trait_sums(y**2) + 1e-300)[design.trait]
    diagonal, beta, residuals = layout.fixed_sums(weights, 2), np.zeros(layout.basis.rank), y.copy()
    direction, before = np.zeros(len(beta)), 1.0
    for _ in range(20):
        gradient = layout.fixed_sums(weights * residuals)
        if (size := gradient @ (gradient / diagonal)) <= tolerance**2 * collectives.total(
            weights @ residuals**2
        ) + 1e-30:
            break
        direction, before = gradient / diagonal + size / before * direction, size
        image = layout.fixed_times(direction)
        step = size / collectives.total(weights @ image**2)
        beta += step * direction
        residuals -= step * image
    return beta


def start_values(equations: Equations) -> Vector:
    design, residuals = equations.design, equations.y[:, 0]
    residuals = residuals - equations.layout.fixed_times(least_squares(equations.layout, residuals, 1e-3))
    counts, squares = np.array(collectives.total(design.counts)), design.trait_means(residuals**2)
    variances = squares * design.observations / equations.layout.degrees_of_freedom
    for trait, variance, total in zip(
        design.traits, variances, design.trait_means(equations.y[:, 0] ** 2), strict=True
    ):
        if variance <= 1e-24 * total:
            raise ModelError(f"The fixed effects fit {trait} exactly, which leaves no variance to estimate. Drop some.")
    standard = residuals / np.sqrt(squares)[design.trait]
    _check_traits(design)
    by_record = sp.csr_array(
        (standard / np.sqrt(counts)[design.trait], (design.record, design.trait)), (design.height, len(counts))
    )
    correlations = 0.8 * collectives.total((by_record.T @ by_record).toarray()) + 0.2 * np.eye(len(counts))

    shares = [_share(term, standard, design.terms) for term in design.terms]
    shares += [max(1 - sum(shares), 0.1)] * len(design.residual.covariances)
    matrices = []
    for block, share in zip(design.parameters.blocks, shares, strict=True):
        # Each of a trait's effects gets an equal part, after allowing for the correlations of their covariates.
        unit, deviation = (
            np.sqrt(np.diag(block.moments)),
            np.sqrt(share * variances / np.bincount(block.traits, minlength=len(counts)).clip(1)),
        )
        pattern = np.linalg.inv(block.moments / np.outer(unit, unit) * block.free + 1e-9 * np.eye(len(block)))
        if len(set(block.traits)) == len(block):
            pattern = correlations[np.ix_(block.traits, block.traits)] * block.free
        if np.linalg.eigvalsh(pattern)[0] <= 0.05:
            pattern = np.eye(len(block))
        matrices.append(pattern * np.outer(deviation[block.traits] / unit, deviation[block.traits] / unit))
    return design.parameters.vector(matrices)


def _check_traits(design: Design) -> None:
    """Refuse traits of which one follows from the others, such as a sum beside its parts."""
    if len(design.traits) > 1:
        table = np.full((design.height, len(design.traits)), np.nan)
        table[design.record, design.trait] = design.y
        table = table[~np.isnan(table).any(axis=1)]
        if collectives.total(len(table)) > 2 * len(design.traits) and all(
            np.less(*collectives.extremes(own)) for own in table.T
        ):
            table -= [collectives.mean(own) for own in table.T]
            values, vectors = np.linalg.eigh(standardised(collectives.total(table.T @ table)))
            if values[0] < 1e-11:
                names = listing(np.array(design.traits)[np.abs(vectors[:, 0]) > 1e-5])
                raise ModelError(f"Of the traits {names}, one is a linear function of the others. Leave one out.")


def _share(term: RandomTerm, standard: Vector, terms: list[RandomTerm]) -> float:
    """Guess a term's share of the variance: the correlation between records of one level, where it has several."""
    ones, z = np.ones(len(standard)), local(term.z)
    sums, squares = term.z.T @ standard, (term.z**2).T @ ones
    same, alone, cross, own = collectives.total(
        [squares @ squares, ((z**4).T @ ones).sum(), sums @ sums, ((z**2).T @ standard**2).sum()]
    )
    has_slopes = term.width > 1 and collectives.anywhere(any(entry.covariate is not None for entry in z.entries))
    if same - alone < 0.1 * same or has_slopes:
        return _GENETIC_SHARE
    within = (cross - own) / (same - alone) * term.covariance.moments[0, 0]
    alike = sum(bool(term.columns) and other.columns == term.columns for other in terms)
    return float(np.clip(within / max(alike, 1), 0.02, 0.9))
