"""The heritability of Cullis, Smith and Coombes (2006), for trials that are unbalanced or have correlated plots.

It is 1 less the mean error variance of a difference between two genotypes, over the mean variance of such a difference.
For q genotypes with the error covariance C, that first mean is 2(tr C - 1'C1/q)/(q - 1), so it takes one solve.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector
from mme.equations.solver import PROBE
from mme.equations.system import Equations
from mme.inference.reliability.errors import PredictionErrors
from mme.inference.reliability.exact import solve_aside
from mme.inference.trials.performance import overall_name, record_counts
from mme.linalg.ginverse import column_blocks
from mme.model.design import Design, RandomTerm

_SCHEMA = {
    "term": pl.String,
    "trait": pl.String,
    "environment": pl.String,
    "levels": pl.Int64,
    "variance": pl.Float64,
    "sed": pl.Float64,
    "heritability": pl.Float64,
}


def has_heritability(term: RandomTerm) -> bool:
    """Tell whether a term has one effect for each level in a trait and environment, and no fixed groups."""
    is_plain = bool(term.covariance.environments) or term.has_intercepts_only
    return is_plain and not any(term.roles) and not term.groups and not term.structure.autoregressive


def genotype_terms(design: Design) -> list[int]:
    """Return the terms that are likely the genotypes: related ones or those over a factor, or else the largest."""
    possible = {index: term for index, term in enumerate(design.terms) if has_heritability(term)}
    likely = [
        index for index, term in possible.items() if not term.structure.is_independent or term.covariance.environments
    ]
    return likely or sorted(possible, key=lambda index: -possible[index].structure.size)[:1]


def _combinations(term: RandomTerm) -> list[tuple[int, str | None, Vector]]:
    """Return the trait, the environment and the weights over the slots of each value that is compared."""
    shape, combinations = term.covariance, []
    for trait in np.unique(shape.traits).tolist():
        of_trait = shape.traits == trait
        levels = shape.environments.levels if shape.environments else ()
        combinations.append((trait, overall_name(levels) if levels else None, of_trait / of_trait.sum()))
        if levels:
            combinations += [(trait, levels[slot], np.eye(term.width)[slot]) for slot in np.flatnonzero(of_trait)]
    return combinations


def heritability_table(equations: Equations, errors: PredictionErrors, indices: Sequence[int]) -> pl.DataFrame:
    """Return the heritabilities of these terms, each over the levels that have records. The errors have no base."""
    rows = []
    for index in indices:
        term = equations.design.terms[index]
        counts = record_counts(term)
        combinations = _combinations(term)
        for part in column_blocks(len(combinations), equations.layout.size):
            weights = np.column_stack([of_slots for _, _, of_slots in combinations[part]])
            recorded = (counts @ weights > 0).astype(float)  # (levels, combinations)
            errors_of_sums = _errors_of_sums(equations, index, recorded, weights)
            relationships_of_sums = np.einsum("lm,lm->m", recorded, term.structure.times(recorded))
            for place, (trait, environment, of_slots) in enumerate(combinations[part]):
                chosen = recorded[:, place]
                count = int(chosen.sum())
                if count < 2:
                    continue
                variance = float(of_slots @ equations.covariances[index] @ of_slots)
                error = chosen @ errors.of_combination(index, of_slots)[0] - errors_of_sums[place] / count
                prior = variance * (chosen @ errors.priors[index].diagonal - relationships_of_sums[place] / count)
                heritability = float(np.clip(1 - error / prior, 0, 1)) if prior > 0 else 0.0
                sed = float(np.sqrt(max(2 * error / (count - 1), 0)))
                trait_name = equations.design.traits[trait]
                rows.append((term.name, trait_name, environment, count, variance, sed, heritability))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _errors_of_sums(equations: Equations, index: int, recorded: Matrix, weights: Matrix) -> Vector:
    """Return 1'C1 for each column of (slots, m) weights, over the levels that it has in (levels, m) `recorded`."""
    layout = equations.layout
    sums = np.zeros((layout.size, weights.shape[1]))
    sums[layout.slices[index]] = (recorded[:, None, :] * weights).reshape(-1, weights.shape[1])
    return np.einsum("im,im->m", sums, solve_aside(equations, sums, PROBE))
