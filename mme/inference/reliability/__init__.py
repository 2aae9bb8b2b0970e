"""Prediction error covariances of each level: exact from the selected inverse, or approximate in linear time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.iterative.solver import IterativeSolver
from mme.equations.latent import is_trial
from mme.equations.solver import PROBE
from mme.equations.system import Equations
from mme.inference.reliability.approximate import approximate_errors
from mme.inference.reliability.base import bases_of
from mme.inference.reliability.errors import PredictionErrors, Prior, mark_unknown
from mme.inference.reliability.exact import by_solves, exact_errors, solve_aside
from mme.inference.reliability.measurement import measured_errors, note_if_poor
from mme.inference.reliability.neighbourhood import has_local_rule
from mme.inference.reliability.sampling import by_sampling
from mme.inference.reliability.trend import Trend
from mme.model.design import RandomTerm
from mme.mpi import collectives
from mme.runtime.journal import note

_FEW_EFFECTS = 200  # for which a solve each is less work than the samples would be
_MOST_SAMPLED = 500_000  # equations, up to which reliabilities are sampled under MPI without being asked for


def method_for(equations: Equations, asked: str) -> str:
    """Return `exact`, `approximate` or `none`: the method that was asked for, or the one that `auto` stands for."""
    if asked != "auto":
        return asked
    if collectives.divided() and equations.layout.equations > _MOST_SAMPLED:
        note("Under MPI reliabilities take hundreds of solves, so there are none. Add --reliability approximate.")
        return "none"
    return "exact" if equations.direct else "approximate"


def prediction_errors(
    equations: Equations, method: str, base: Mapping[int, Vector] | None = None
) -> PredictionErrors | None:
    """Return the errors of the random effects at the variances that the equations are set to, or None for `none`.

    `base` has, by the place of a term, weights over its levels that sum to 1. A term that has fixed groups and is not
    in it is measured against its recorded animals.
    """
    if method == "none":
        return None
    exact = method == "exact" and equations.direct is not None
    bases = bases_of(equations.layout, base or {})
    priors = [
        Prior(term.structure, covariance, of_term, exact)
        for term, covariance, of_term in zip(equations.design.terms, equations.covariances, bases, strict=True)
    ]
    errors = _finished(exact_errors(equations, bases), priors) if exact else _approximated(equations, priors)
    if exact and equations.latent:
        errors = replace(errors, between_slots=equations.latent.errors_between_slots)
    for term, blocks, prior in zip(equations.layout.terms, errors.covariances, priors, strict=True):
        if term.groups:
            _note_if_swamped(term, blocks, prior)
    return errors


def _note_if_swamped(term: RandomTerm, blocks: Matrix, prior: Prior) -> None:
    """Say why reliabilities are 0 where the errors of fixed groups leave most values worse than no prediction."""
    is_swamped = np.einsum("laa->la", blocks) > (1 + 1e-6) * prior.variances()
    shares = collectives.total(is_swamped.sum(axis=0).astype(float)) / collectives.total(len(blocks))
    if shares.max() > 0.5:
        trait, effect = term.covariance.slots[int(shares.argmax())]
        name = f"{trait} ({effect})" if term.width > len(set(term.covariance.traits)) else trait
        note(
            f"In {term.name}, {shares.max():.0%} of the reliabilities for {name} are 0: the fixed groups are so poorly "
            "known that their error exceeds the genetic variance. Merge small groups, or use --random-groups."
        )


def _finished(covariances: list[Matrix], priors: list[Prior]) -> PredictionErrors:
    for blocks, prior in zip(covariances, priors, strict=True):
        mark_unknown(blocks, prior)
    return PredictionErrors(covariances, priors)


def _approximated(equations: Equations, priors: list[Prior]) -> PredictionErrors:
    """Return approximate errors, with the measure of how good they are."""
    layout = equations.layout
    if not priors:
        return PredictionErrors([], [])
    solve = partial(solve_aside, equations)
    solver = equations.iterative
    modes = np.empty((layout.size, 0))
    if collectives.divided() or is_trial(layout.design) or not all(map(has_local_rule, layout.terms)):
        errors = _finished(by_sampling(equations, priors), priors)
    elif layout.size - layout.basis.rank <= _FEW_EFFECTS:
        precisely = partial(solve, accuracy=PROBE)
        errors = _finished([by_solves(layout, precisely, i, prior.base) for i, prior in enumerate(priors)], priors)
    else:
        if solver is None:  # the method rests on solves with some effects held, which a factor cannot give
            solver = IterativeSolver(layout)
            solver.update(equations.covariances, equations.precision)
        trend = Trend(equations, solver, priors)
        errors = _finished(approximate_errors(equations, solver, priors, trend), priors)
        modes = trend.modes

    measured = measured_errors(layout, solve, errors, modes)
    note_if_poor(measured)
    return replace(errors, measured=measured)
