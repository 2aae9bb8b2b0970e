"""Approximate errors, in time and memory that are linear in the size of the model.

A term's error is the sum of three independent parts.

1. What it would be if all effects outside its neighbourhood were known. A local rule gives that.
2. What the errors in the trend of the fixed effects add. That is solved for.
3. What the remaining errors of the other effects add. That is sampled, with little noise because it is small.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mme.arrays import Matrix
from mme.equations.iterative.solver import IterativeSolver
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.inference.reliability.calibration import Calibration
from mme.inference.reliability.errors import Prior
from mme.inference.reliability.exact import against_base, covariances_with
from mme.inference.reliability.local import local_errors
from mme.inference.reliability.neighbourhood import Neighbourhood, held_groups, neighbourhoods
from mme.inference.reliability.sampling import (
    LANES,
    add_squares,
    by_level,
    judged_levels,
    modes_with_groups,
    simulations,
)
from mme.inference.reliability.trend import Trend
from mme.linalg.small_steps import damp_all
from mme.model.design import RandomTerm
from mme.runtime.journal import progress

_SAMPLE_ACCURACY = 0.03
_HELD_ACCURACY = 0.05
_FEWEST_SAMPLES, _USUAL_SAMPLES, _MOST_SAMPLES = 16, 32, 400
_WORK = 3e7  # unknowns × samples, up to which a model may take more than the usual number
_CALLS_PER_UNKNOWN = 500  # on the markers, so many calls cost a sample about as much as an unknown
_NOISE = 0.007  # the mean standard error of a reliability at which sampling stops
_NOISE_IN_SPREAD = 0.1  # and the most that it may be of the standard deviation of a genetic effect's reliabilities
_POOLED_NOISE = 0.004  # likewise, of the correction to the local rule


def approximate_errors(
    equations: Equations, solver: IterativeSolver, priors: list[Prior], trend: Trend
) -> list[Matrix]:
    """Return (levels, slots, slots) for each term."""
    layout = equations.layout
    related = neighbourhoods(equations.design)
    errors: dict[int, Matrix] = {}
    calibrations: dict[int, Calibration] = {}
    for neighbourhood in related:
        errors |= local_errors(equations, neighbourhood)
        index = neighbourhood.term
        calibrations[index] = Calibration(layout.terms[index], equations.covariances[index], errors[index])
        base = priors[index].base
        if base:
            solve = partial(solver.solve_aside, accuracy=_HELD_ACCURACY, terms=neighbourhood.terms)
            against_base(errors[index], base, partial(covariances_with, layout, solve, index))
    alone = {index: _Alone(equations, index) for index in range(len(priors)) if index not in errors}
    errors |= {index: term.errors.copy() for index, term in alone.items()}

    for modes in modes_with_groups(layout, trend.modes):
        for index, blocks in errors.items():
            add_squares(by_level(modes[layout.slices[index]], priors[index]), blocks)

    squares: dict[int, np.ndarray] = {index: np.zeros(blocks.shape, np.float32) for index, blocks in errors.items()}
    stopping = _StoppingRule(layout, priors, errors, list(calibrations.values()))
    count = 0
    for sample, true_effects in _sampled_errors(equations, solver, list(calibrations)):
        trend.remove(sample)
        for neighbourhood in related:
            passed = _passed_on(equations, solver, neighbourhood, sample)
            rows = layout.slices[neighbourhood.term]
            true = true_effects.pop(neighbourhood.term)
            shape = true.shape
            calibrations[neighbourhood.term].add(true, sample[rows].reshape(shape), passed[rows].reshape(shape))
            passed = layout.effects.with_groups(passed, copy=False)
            for index in neighbourhood.terms:
                add_squares(by_level(passed[layout.slices[index]], priors[index]), squares[index])
        if alone:
            sums = equations.right_hand_side(layout.times(sample))
            for index, term in alone.items():
                rows = layout.slices[index]
                add_squares(term.passed_on(sample[rows], sums[rows]), squares[index])
        count += LANES
        if stopping.is_met(squares, count):
            break

    for index, calibration in calibrations.items():
        calibration.correct(errors[index])
    for index, blocks in errors.items():
        squares[index] /= count
        blocks += squares[index]
    return [errors[index] for index in range(len(priors))]


def _sampled_errors(
    equations: Equations, solver: IterativeSolver, related_terms: list[int]
) -> Iterator[tuple[Matrix, dict[int, Matrix]]]:
    """Yield the (unknowns, LANES) errors of simulated records, and these terms' true effects without held groups."""
    layout = equations.layout
    most = int(np.clip(_WORK / _sample_cost(layout) // LANES * LANES, _USUAL_SAMPLES, _MOST_SAMPLES))
    first = 1
    for rhs, effects in simulations(equations, most):
        progress(f"Reliabilities: sample {first} of at most {most}")
        first += LANES
        sample = -solver.solve_aside(rhs, _SAMPLE_ACCURACY)
        for index, rows in enumerate(layout.slices):
            sample[rows] += effects[index]
        del rhs  # it and the effects are as large as the sample, and would be held through the next solves
        true_effects = {index: _without_groups(layout.terms[index], effects[index]) for index in related_terms}
        effects.clear()
        yield sample, true_effects


def _sample_cost(layout: Layout) -> float:
    """Return the work of a sample, in unknowns."""
    cost = float(layout.size)
    for term in layout.terms:
        structure = term.structure.genotyped_part
        if structure and structure.on_markers:
            cost += term.width * structure.markers.size * structure.markers.draws / _CALLS_PER_UNKNOWN
    return cost


class _StoppingRule:
    """Tells when the samples are enough, from some of each term's levels."""

    def __init__(
        self, layout: Layout, priors: list[Prior], computed: dict[int, Matrix], calibrations: list[Calibration]
    ) -> None:
        """`computed` has the part of each term's errors that is not sampled."""
        self._terms = layout.terms
        self._computed = computed
        self._calibrations = calibrations
        self._judged = [judged_levels(prior) for prior in priors]
        self._variances = [prior.variances()[levels].copy() for prior, levels in zip(priors, self._judged, strict=True)]

    def is_met(self, squares: dict[int, np.ndarray], count: int) -> bool:
        """`squares` has each term's sums over the `count` samples."""
        if count < _FEWEST_SAMPLES or any(calibration.noise > _POOLED_NOISE for calibration in self._calibrations):
            return False
        for index, levels in enumerate(self._judged):
            computed, sampled = self._computed[index][levels], squares[index][levels] / count
            if not _is_settled(computed, sampled, self._variances[index], count, self._terms[index].genetic):
                return False
        return True


def _is_settled(computed: Matrix, sampled: Matrix, variances: Matrix, count: int, genetic: bool) -> bool:
    """Tell whether so many samples leave little enough noise in a term's reliabilities."""
    variances = np.where(variances > 0, variances, np.inf)
    share = np.einsum("laa->la", sampled) / variances
    reliability = (1 - np.einsum("laa->la", computed) / variances - share).clip(0)
    noise = np.sqrt(2 / count) * share * (reliability > 0)
    is_ranked = np.sqrt(np.square(noise).mean(axis=0)) <= np.maximum(_NOISE_IN_SPREAD * reliability.std(axis=0), 1e-3)
    return bool((noise.mean(axis=0) <= _NOISE).all() and (is_ranked.all() or not genetic))


def _passed_on(equations: Equations, solver: IterativeSolver, neighbourhood: Neighbourhood, sample: Matrix) -> Matrix:
    """Return the errors that a neighbourhood's terms can expect, given the sampled ones of all else."""
    layout = equations.layout
    known = sample.copy()
    for index in neighbourhood.terms:
        known[layout.slices[index]] = 0
    term, rows = layout.terms[neighbourhood.term], layout.slices[neighbourhood.term]
    if held_groups(term):
        known[rows] = _from_groups(term, sample[rows])
    known -= solver.solve_aside(equations.right_hand_side(layout.times(known)), _HELD_ACCURACY, neighbourhood.terms)
    return known


def _from_groups(term: RandomTerm, effects: Matrix) -> Matrix:
    """Return the part of a term's (levels × slots, m) effects that is inherited from the groups taken as known."""
    assert term.structure.pedigree
    return term.structure.pedigree.from_groups(term.by_level(effects)).reshape(effects.shape)


def _without_groups(term: RandomTerm, effects: Matrix) -> np.ndarray:
    """Return a term's effects less that part, as (levels, slots, m)."""
    rest = effects - _from_groups(term, effects) if held_groups(term) else effects
    return rest.astype(np.float32).reshape(-1, term.width, effects.shape[1])


class _Alone:
    """An independent term that is in no neighbourhood: each level is its own."""

    def __init__(self, equations: Equations, index: int) -> None:
        self._information = equations.design.terms[index].level_blocks(equations.precision)
        covariance = equations.covariances[index]
        through_prior = self._information.copy()
        damp_all(through_prior, covariance)
        self.errors = covariance - covariance @ through_prior @ covariance

    def passed_on(self, sample: Matrix, sums: Matrix) -> Matrix:
        """Return the errors that the levels can expect given all others', from their part of W'R⁻¹W·sample."""
        shape = (*self.errors.shape[:2], sample.shape[1])
        return self.errors @ (self._information @ sample.reshape(shape) - sums.reshape(shape))
