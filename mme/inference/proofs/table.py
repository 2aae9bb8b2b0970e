"""The table of proofs: each breeding value beside the parts that its own equation makes it of.

With an animal's block B of Z'R⁻¹Z and its Mendelian variance m, that equation is

    G₀B(YD - u) = (u - PA)/m - Σ s(uₚ - PAₚ)/mₚ,

summed over its progeny p, to which it passes the share s of their genes.
"""

from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Matrix, Vector
from mme.errors import InputError
from mme.inference import prediction
from mme.inference.proofs.animals import first_animal, genetic_terms
from mme.inference.proofs.base import base_means
from mme.inference.proofs.kernels import estimable_solutions
from mme.inference.proofs.progeny import Families, effective_daughters, information_blocks
from mme.inference.roles import Roles
from mme.io.headings import role_of
from mme.model.design import Design

_FROM_RANDOM = ("level", "trait", "effect", "estimate", "reliability")
_PARTS = ("parent_average", "yield_deviation", "records", "progeny", "dyd", "edc")
_COUNTS = ("records", "progeny")


def check_has_proofs(design: Design) -> None:
    genetic_terms(design, "--proofs")
    if design.residual.field:
        raise InputError(
            "--proofs need independent residuals. Add --nugget, or fit the field as (1|ar1(row):ar1(col))."
        )


def proof_table(
    design: Design, theta: Vector, beta: Vector, solutions: Vector, random: pl.DataFrame, base: dict[str, Any] | None
) -> pl.DataFrame:
    """Return the proofs of all genetic terms.

    `solutions` are the breeding values as they were solved. `random` has them as they are reported, which is on the
    `base` of the summary, if there is one.
    """
    check_has_proofs(design)
    parts = _Parts(design, theta, beta, solutions)
    terms = genetic_terms(design, "--proofs")
    tables = []
    for place, term in terms.items():
        of_term = random[design.random_slices[place]]
        values = parts.of(place, base_means(base, term))
        columns = [_column(name, values.get(name), len(of_term)) for name in _PARTS]
        if len(terms) > 1:
            columns.append(of_term["term"])
        tables.append(of_term.select(_FROM_RANDOM).hstack(columns)[first_animal(term) * term.width :])
    return pl.concat(tables)


def _column(name: str, values: Matrix | None, length: int) -> pl.Series:
    dtype = pl.Int64 if name in _COUNTS else pl.Float64
    if values is None:
        return pl.repeat(None, length, dtype=dtype, eager=True).alias(name)
    return pl.Series(name, values.ravel(), nan_to_null=True).cast(dtype)


class _Parts:
    def __init__(self, design: Design, theta: Vector, beta: Vector, solutions: Vector) -> None:
        self._design = design
        self._matrices = design.parameters.matrices(theta)
        self._beta = beta
        self._solutions = solutions
        without_groups = prediction.deviations(design, beta, solutions)
        self._precision = design.residual.precision(self._matrices[len(design.terms) :])
        self._weighted_residuals = self._precision @ (design.y - prediction.fitted(design, beta, without_groups))

    def of(self, place: int, base: Vector) -> dict[str, Matrix]:
        """Return one term's (levels, slots) columns by name, with NaN for what has no meaning."""
        design = self._design
        term = design.terms[place]
        rows = design.random_slices[place]
        estimates = self._solutions[rows].reshape(-1, term.width) - base
        blocks = information_blocks(term, self._precision)
        residual_sums = (term.z.T @ self._weighted_residuals).reshape(estimates.shape)
        parts = {
            "yield_deviation": estimates + estimable_solutions(blocks, residual_sums, False),
            "records": term.incidence.pattern().T @ np.ones(len(design.y)),
        }
        pedigree = term.structure.pedigree
        if pedigree is None:
            return parts

        families = Families(pedigree)
        # Fixed groups add as much to an animal as to its parent average.
        u = self._solutions[rows].reshape(estimates.shape)
        if term.groups:
            u = u - term.whole_groups.by_descent(self._beta[design.group_columns[term.name]])
        mendelian_sampling = u - families.parent_averages(u)
        deviation_sums = residual_sums + np.einsum("lab,lb->la", blocks, mendelian_sampling)
        dyd = estimates + families.mean_deviations(blocks, deviation_sums, self._matrices[place])
        del blocks  # the largest array here, and the daughters' contributions need one like it
        is_sire_effect = _sire_effects(design, place)
        dyd[:, is_sire_effect] = parts["yield_deviation"][:, is_sire_effect]
        edc = effective_daughters(design, self._matrices, place, families, is_sire_effect)
        return parts | {
            "parent_average": estimates - mendelian_sampling,
            "progeny": np.repeat(families.progeny, term.width),
            "dyd": dyd,
            "edc": edc,
        }


def _sire_effects(design: Design, place: int) -> Mask:
    """Return which slots of a term are those of a sire model, whose records are on the levels' daughters."""
    term = design.terms[place]
    # Bulls without relatives are told from animals with repeated records only by their column's name.
    keys = [term.key(role) for role in term.slot_columns]
    slots = np.array([bool(columns) and role_of(columns[0]) == "sire" for columns in keys])
    for trait in range(len(design.traits)):
        for grouping in Roles.of(design, trait).having("sire"):
            if grouping.index == place:
                slots |= grouping.slots
    return slots
