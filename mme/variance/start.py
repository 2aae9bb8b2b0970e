"""Start values, from least-squares residuals."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr

from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.errors import ModelError, listing
from mme.kernels import Vector
from mme.model.design import Design, RandomTerm

_GENETIC_SHARE = 0.3


def least_squares(layout: Layout, y: Vector, tolerance: float) -> Vector:
    """Return nearly the least-squares β̃, from a few rounds of LSQR, with each trait in its own units."""
    x, trait = layout.basis.x, layout.design.trait
    if not x.shape[1]:
        return np.empty(0)
    scale, sizes = 1 / np.sqrt(np.bincount(x.indices, x.data**2)), np.sqrt(np.bincount(trait, y**2)) + 1e-300
    units = np.empty(x.shape[1])
    units[x.indices] = np.repeat(sizes[trait], np.diff(x.indptr))
    scaled = LinearOperator(x.shape, lambda v: x @ (scale * v), lambda v: scale * (x.T @ v), dtype=float)
    return units * scale * lsqr(scaled, y / sizes[trait], atol=tolerance, btol=0, iter_lim=20)[0]


def start_values(equations: Equations) -> Vector:
    design, residuals = equations.design, equations.y[:, 0]
    residuals = residuals - equations.layout.basis.x @ least_squares(equations.layout, residuals, 1e-3)
    counts = np.bincount(design.trait)
    variances = np.bincount(design.trait, residuals**2) / counts * len(design.y) / equations.layout.degrees_of_freedom
    for trait, variance, total in zip(
        design.traits, variances, np.bincount(design.trait, equations.y[:, 0] ** 2) / counts, strict=True
    ):
        if variance <= 1e-24 * total:
            raise ModelError(f"The fixed effects fit {trait} exactly, which leaves no variance to estimate. Drop some.")
    standard = residuals / np.sqrt(np.bincount(design.trait, residuals**2) / counts)[design.trait]
    _check_traits(design)
    by_record = sp.csr_array((standard / np.sqrt(counts)[design.trait], (design.record, design.trait)))
    correlations = 0.8 * (by_record.T @ by_record).toarray() + 0.2 * np.eye(len(counts))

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
        if len(table) > 2 * len(design.traits) and (np.ptp(table, axis=0) > 0).all():
            values, vectors = np.linalg.eigh(np.corrcoef(table.T))
            if values[0] < 1e-11:
                names = listing(np.array(design.traits)[np.abs(vectors[:, 0]) > 1e-5])
                raise ModelError(f"Of the traits {names}, one is a linear function of the others. Leave one out.")


def _share(term: RandomTerm, standard: Vector, terms: list[RandomTerm]) -> float:
    """Guess a term's share of the variance: the correlation between records of one level, where it has several."""
    z = term.z
    sums, squares = z.T @ standard, np.bincount(z.indices, z.data**2, z.shape[1])
    pairs = squares @ squares - np.sum(z.data**4)
    if pairs < 0.1 * (squares @ squares) or (term.width > 1 and (z.data != 1).any()):
        return _GENETIC_SHARE
    within = (sums @ sums - (z**2).sum(axis=1) @ standard**2) / pairs * term.covariance.moments[0, 0]
    alike = sum(bool(term.columns) and other.columns == term.columns for other in terms)
    return float(np.clip(within / max(alike, 1), 0.02, 0.9))
