"""A run's measure of its own error: exact solves for levels that are drawn at random.

One solve gives one effect's PEV. Where a term has many levels, a solve carries several, which are then nearly
independent but for the trend that they share; that is known, and is taken out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.equations.layout import Layout
from mme.inference.reliability.errors import PredictionErrors, Prior, reliabilities
from mme.inference.reliability.sampling import LANES, by_level, modes_with_groups
from mme.model.design import RandomTerm
from mme.mpi import collectives
from mme.runtime.journal import note, progress

_CHECKED = 10  # levels for each slot, at the least
_MOST_CHECKED = 48
_SPACING, _INDEPENDENT_SPACING = 5_000, 500  # a term's levels for each effect that one solve carries
_MOST_CARRIED = 64
_USUAL_SOLVES = 16  # of a term, to stay within which its effects may stand twice as close
_ALONE_ACCURACY, _CARRIED_ACCURACY = 0.03, 0.02  # the first errs by its square
_POOR_MEAN, _POOR_RMS = 0.03, 0.05

Solve = Callable[[Matrix, float], Matrix]


class _Checked(NamedTuple):
    """The effects of one term that are solved for exactly. Under MPI, those of this rank's levels."""

    levels: Codes
    slots: Codes
    weights: Vector  # in the right-hand side, with random signs
    lanes: Codes  # the solve that carries each
    solves: int
    per_solve: int


def measured_errors(layout: Layout, solve: Solve, errors: PredictionErrors, modes: Matrix) -> list[dict[str, Any]]:
    """Return, for each slot, the mean and root mean square of approximate less exact reliabilities."""
    progress("Reliabilities: checking a sample exactly")
    rows = []
    for index, term in enumerate(layout.terms):
        differences, slots = _differences(layout, solve, errors, modes, index)
        for slot, (trait, effect) in enumerate(term.covariance.slots):
            of_slot = np.concatenate(collectives.gathered(differences[slots == slot]))
            if len(of_slot):
                figures = {"mean": float(of_slot.mean()), "rms": float(np.sqrt(np.mean(of_slot**2)))}
                rows.append({"term": term.name, "trait": trait, "effect": effect, **figures, "animals": len(of_slot)})
    return rows


def note_if_poor(measured: list[dict[str, Any]]) -> None:
    """Tell the user of the worst effect, if its error matters."""
    poor = [row for row in measured if abs(row["mean"]) > _POOR_MEAN or row["rms"] > _POOR_RMS]
    if poor:
        worst = max(poor, key=lambda row: row["rms"])
        note(
            f"The approximate reliabilities of {worst['term']} for {worst['trait']} are off by {worst['rms']:.2f} "
            f"(rms), and by {worst['mean']:+.2f} on average, in {worst['animals']} levels that were solved exactly. "
            "Before you publish them, use --reliability exact if the model fits in memory, or merge small groups."
        )


def _differences(
    layout: Layout, solve: Solve, errors: PredictionErrors, modes: Matrix, index: int
) -> tuple[Vector, Codes]:
    """Return the approximate less the exact reliability of some of a term's effects, and their slots."""
    prior = errors.priors[index]
    checked = _drawn(layout.terms[index], seed=index)
    pev = errors.covariances[index][checked.levels, checked.slots, checked.slots]
    variances = prior.variances()[checked.levels, checked.slots]
    # An effect that is all but unknown would drown the others of its solve.
    is_judged = (variances > 0) & (pev < 3 * variances)
    if prior.base:
        is_judged &= ~prior.base.unknown[checked.levels, checked.slots]
    checked = checked._replace(weights=checked.weights * is_judged / np.sqrt(np.where(is_judged, variances, 1)))

    shares = _exact_shares(layout, solve, index, prior, checked)
    if checked.per_solve > 1:
        shares -= _shared_by_trend(layout, index, prior, checked, modes)
    differences = reliabilities(pev, variances) - np.clip(1 - shares, 0, 1)
    return differences[is_judged], checked.slots[is_judged]


def _drawn(term: RandomTerm, seed: int) -> _Checked:
    """Draw equally many levels for each slot, with weights of ±1, and deal them out to the solves."""
    cuts = collectives.cuts_of(term.structure.size)
    level_count = cuts[-1]  # on all MPI ranks
    spacing = _INDEPENDENT_SPACING if term.structure.is_independent else _SPACING
    per_solve = int(np.clip(level_count // spacing, 1, _MOST_CARRIED))
    if per_solve > 1:
        per_solve = int(np.clip(math.ceil(_CHECKED * term.width / _USUAL_SOLVES), per_solve, 2 * per_solve))
    per_slot = min(int(np.clip(per_solve * LANES // term.width, _CHECKED, _MOST_CHECKED)), level_count)

    generator = np.random.default_rng(seed)
    levels = np.concatenate([generator.choice(level_count, per_slot, replace=False) for _ in range(term.width)])
    slots = np.repeat(np.arange(term.width), per_slot)
    signs = generator.choice([-1.0, 1.0], len(levels))
    solves = min(math.ceil(len(levels) / (per_solve * LANES)) * LANES, len(levels))
    lanes = np.arange(len(levels)) % solves

    levels = levels - cuts[collectives.index()]
    is_here = (levels >= 0) & (levels < term.structure.size)
    return _Checked(levels[is_here], slots[is_here], signs[is_here], lanes[is_here], solves, per_solve)


def _exact_shares(layout: Layout, solve: Solve, index: int, prior: Prior, checked: _Checked) -> Vector:
    """Return each effect's PEV over its variance, plus its covariances with the others of its solve."""
    accuracy = _ALONE_ACCURACY if checked.per_solve == 1 else _CARRIED_ACCURACY
    rows = layout.slices[index]
    shares = np.zeros(len(checked.levels))
    for start in range(0, checked.solves, LANES):
        in_batch = (checked.lanes >= start) & (checked.lanes < start + LANES)
        places = (checked.levels[in_batch], checked.slots[in_batch], checked.lanes[in_batch] - start)
        rhs = np.zeros((layout.size, min(LANES, checked.solves - start)))
        functions = rhs[rows].reshape(-1, len(prior.covariance), rhs.shape[1])
        functions[places] = checked.weights[in_batch]
        if prior.base:
            prior.base.sums(functions)
        solutions = layout.effects.with_groups(solve(layout.effects.sums_for_model(rhs), accuracy), copy=False)
        shares[in_batch] = checked.weights[in_batch] * by_level(solutions[rows], prior)[places]
    return shares


def _shared_by_trend(layout: Layout, index: int, prior: Prior, checked: _Checked, modes: Matrix) -> Vector:
    """Return what the trend adds to each effect's covariances with the others of its solve."""
    shared = np.zeros(len(checked.levels))
    for some_modes in modes_with_groups(layout, modes):
        of_effects = by_level(some_modes[layout.slices[index]], prior)[checked.levels, checked.slots]
        for loadings in (checked.weights[:, None] * of_effects).T:
            of_solves = np.bincount(checked.lanes, loadings)
            shared += loadings * (of_solves[checked.lanes] - loadings)
    return shared
