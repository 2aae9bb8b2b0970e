"""Approximate prediction error covariances, by counting information.

1. A record is discounted for the uncertainty of every other effect on it, such as its contemporary group.
2. A level's records give it information, after absorbing the terms that share its levels, such as a cow's
   permanent environment.
3. Information is passed through the pedigree, and set against each animal's own variance, with its inbreeding.
4. What no local rule can see, that the fixed effects take up the genetic mean of each generation, is added from
   one rough solve.
"""

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.linalg import block_diag

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.equations.solver import ROUGH
from mme.equations.system import Equations
from mme.linalg.products import compact, parts
from mme.model.covariance import root, sandwiched
from mme.model.design import RandomTerm
from mme.relationship.genomic import errors as genomic_errors
from mme.relationship.pedigree.lineage import generations
from mme.relationship.pedigree.peeling import damped, known_through_groups, loopless_variances, peeled, with_prior
from mme.relationship.structure import Additive, Structure
from mme.runtime.jit import kernel, large

_ERAS = 4
_LOOP_GENERATIONS = 2
_FEW_GROUPS = 10  # are covered by the eras


def by_information(equations: Equations) -> list[Matrix]:
    """Return (levels, slots, slots) for each term."""
    design, layout = equations.design, equations.layout
    residual = 1 / equations.precision.diagonal()
    total = (
        residual + design.parameters.trait_variances(equations.theta * ~design.parameters.is_residual)[0][design.trait]
    )
    fixed_noise = _noise(layout.fixed_matrix(), total, 0)
    shared = _shared_errors(equations)
    errors = []
    for i, term in enumerate(design.terms):
        factor, own = root(equations.covariances[i])[0], np.zeros((term.structure.size, term.width, term.width))
        for column in np.unique(term.slot_columns):
            slots = np.flatnonzero(term.slot_columns == column)
            own[:, slots[:, None], slots] = _information(equations, i, column, fixed_noise, total)
        whitened = sandwiched(factor.T, own)
        if pedigree := term.structure.pedigree:
            compared = _compared(equations, i, pedigree, total)
            found = peeled(pedigree, whitened, compared)
            if term.structure.genotyped_part:
                found = genomic_errors.with_genotypes(term.structure.genotyped_part, whitened, compared, found)
            found = _with_own_variances(term.structure, pedigree, found)
        elif term.structure.root:
            found = genomic_errors.by_markers(term.structure.root, whitened)
        else:
            found = damped(np.eye(term.width), whitened)
        blocks = sandwiched(factor, found)
        for part in shared:
            by_level = part[layout.slices[i]].reshape(-1, term.width)
            blocks += by_level[:, :, None] * by_level[:, None, :]
        errors.append(blocks)
    return errors


def _with_own_variances(structure: Structure, pedigree: Additive, errors: Matrix) -> Matrix:
    """Return peeled errors for the animals' own variances, so that without information the reliability is 0.

    Inbreeding and groups add variance that peeling does not see. It comes from common ancestors, so only the part
    that is not known of them is added.
    """
    assumed, variances = loopless_variances(pedigree), structure.rough_diagonal
    unknown = np.append(np.einsum("laa->l", errors) / errors.shape[1] / assumed, 1)  # the last: an unknown parent
    for _ in range(_LOOP_GENERATIONS):  # the best known of the near ancestors stands for the common one
        unknown[:-1] = np.minimum(unknown[:-1], np.minimum(unknown[pedigree.sire], unknown[pedigree.dam]))
    unseen = np.maximum(variances - assumed - known_through_groups(pedigree, errors), 0)
    prior = np.minimum(variances, assumed + unseen * unknown[:-1])
    if structure.genotyped_part:  # the errors of genotyped animals come from G itself
        genotyped = structure.genotyped_part.genotyped
        prior[genotyped] = variances[genotyped]
    return with_prior(errors, assumed, prior)


def _compared(equations: Equations, index: int, pedigree: Additive, total: Vector) -> Vector:
    """Return, for each animal, the share of its group mates that have other sires: only they tell of its own sire."""
    term, share = equations.design.terms[index], np.ones(len(total))
    animal = _first_columns(term.incidence.tocsr()) // term.width
    sire = pedigree.sire[animal]
    groups = [(equations.layout.fixed_matrix(), 0.0)]
    for other, covariance in zip(equations.design.terms, equations.covariances, strict=True):
        if not other.genetic and other.columns != term.key(0) and covariance[0, 0] > 0:
            groups.append((other.incidence.tocsr(), total.mean() / covariance[0, 0]))
    for matrix, imagined in groups:  # a random group acts as if it had some more records
        group = _first_columns(matrix)
        sizes = np.bincount(group + 1)[group + 1] + imagined
        if matrix.shape[1] > _FEW_GROUPS:
            half_sibs = (
                pl.select(key=(group.astype(np.int64) << 32) + sire).select(pl.len().over("key")).to_series().to_numpy()
            )
            share *= np.where((sire < 0) | (group < 0), 1, (sizes - half_sibs) / np.maximum(sizes - 1, 1e-9))
    size = term.structure.size + 1
    return ((np.bincount(animal + 1, share, size) + 1e-9) / (np.bincount(animal + 1, minlength=size) + 1e-9))[1:]


def _first_columns(matrix: Sparse) -> Codes:
    """Return the first column of each row, or -1. In X that is the level of the largest factor."""
    return np.where(np.diff(matrix.indptr) > 0, np.append(matrix.indices, np.int32(0))[matrix.indptr[:-1]], -1)


def _noise(z: Sparse, total: Vector, prior_information: Vector | float) -> Vector:
    """Return the variance that a matrix's effects add to each observation, as the other observations know them."""
    squares = z.data**2
    own = squares / np.repeat(total, np.diff(z.indptr))
    information = np.bincount(z.indices, own, z.shape[1]) + prior_information
    variances = squares / np.maximum(information[z.indices] - own, 1e-9 * own + 1e-300)
    return sp.csr_array((variances, z.indices, z.indptr), z.shape).sum(axis=1)


def _slots_of(term: RandomTerm, chosen: np.ndarray) -> Sparse:
    return (
        term.incidence.tocsr()
        if chosen.all()
        else compact(term.incidence.tocsr()[:, np.flatnonzero(np.tile(chosen, term.structure.size))])
    )


def _information(equations: Equations, index: int, column: int, noise: Vector, total: Vector) -> Matrix:
    """Return (levels, slots, slots): what each level's records say of its effects that go by one column."""
    terms = equations.design.terms
    term, mine = terms[index], terms[index].slot_columns == column
    z, partners, covariances = _slots_of(term, mine), [], []
    for i, (other, covariance) in enumerate(zip(terms, equations.covariances, strict=True)):
        alike = np.array([other.key(own) == term.key(column) for own in other.slot_columns])
        if alike.any() and i != index:
            partners.append(_on_levels(_slots_of(other, alike), alike.sum(), z, mine.sum()))
            covariances.append(covariance[np.ix_(alike, alike)])
        if not alike.all():
            variances = np.tile(np.maximum(np.diag(covariance)[~alike], 1e-300), other.structure.size)
            noise = noise + _noise(_slots_of(other, ~alike), total, 1 / variances)
    scale = sp.diags_array(1 / np.sqrt(1 + noise * equations.precision.diagonal()))
    widths = [mine.sum(), *map(len, covariances)]
    width, joint = sum(widths), None
    for matrix, own, start in zip([z, *partners], widths, np.cumsum([0, *widths]), strict=False):
        level, slot = np.divmod(matrix.indices, np.int32(own))
        placed = sp.csr_array(
            (matrix.data, level * np.int32(width) + slot + np.int32(start), matrix.indptr),
            (z.shape[0], term.structure.size * width),
        )
        joint = placed if joint is None else joint + placed
    blocks = _level_blocks(
        *parts(joint), *parts(scale @ equations.precision.tocsr() @ scale), term.structure.size, width
    )
    if not partners:
        return blocks
    own, rest = slice(widths[0]), slice(widths[0], width)
    known = damped(block_diag(*covariances), blocks[:, rest, rest])
    return blocks[:, own, own] - blocks[:, own, rest] @ known @ blocks[:, rest, own]


def _on_levels(other: Sparse, other_width: int, z: Sparse, width: int) -> Sparse:
    """Return another term's Z over the levels of this one, with which its own correspond."""
    level = np.repeat(_first_columns(z) // width, np.diff(other.indptr))
    indices = np.maximum(level, 0) * other_width + other.indices % other_width
    return compact(sp.csr_array((other.data * (level >= 0), indices, other.indptr)))


def _shared_errors(equations: Equations) -> Matrix:
    """Return (factors, unknowns): the errors that go with those of the mean fixed part of each era."""
    design, layout = equations.design, equations.layout
    era = np.zeros(len(design.y), int)
    for term in design.terms:
        if not (pedigree := term.structure.pedigree):
            continue
        depth = generations(pedigree.sire, pedigree.dam)
        depth = depth[_first_columns(term.incidence.tocsr()) // term.width]
        era = ((np.cumsum(np.bincount(depth)) - 1) * _ERAS // len(depth))[depth]
    means = sp.csr_array((np.ones(len(era)), era * len(design.traits) + design.trait, np.arange(len(era) + 1)))
    sums = (means.T @ layout.fixed_matrix()).toarray()
    if not sums.any():
        return np.empty((0, layout.size))
    rhs = np.zeros((layout.size, len(sums)))
    rhs[layout.fixed] = sums.T
    solved = equations.solver.solve(rhs, accuracy=ROUGH)
    covariance = sums @ solved[layout.fixed]
    inverse = root((covariance + covariance.T) / 2 + 1e-3 * np.diag(np.diag(covariance)))[1]
    return inverse @ solved.T


@kernel
def _level_blocks(
    indptr: Codes, indices: Codes, z: Vector, r_indptr: Codes, r_indices: Codes, r: Vector, levels: int, width: int
) -> Matrix:
    blocks = large((levels * width, width), np.float64)
    blocks.fill(0.0)
    for row in range(len(r_indptr) - 1):
        for pair in range(np.uint64(r_indptr[row]), np.uint64(r_indptr[row + 1])):
            other = np.uint32(r_indices[pair])
            for a in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                column = np.uint32(indices[a])
                if width == 1 and other == row:  # a row has each column once
                    blocks[column, 0] += z[a] * r[pair] * z[a]
                else:
                    first = column - column % width
                    for b in range(indptr[other], indptr[other + 1]):
                        if 0 <= indices[b] - first < width:
                            blocks[column, indices[b] - first] += z[a] * r[pair] * z[b]
    return blocks.reshape(levels, width, width)
