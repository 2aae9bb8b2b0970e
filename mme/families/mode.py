"""The mode of the effects at given variances, by Newton's method: each round solves the working equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.system import Equations
from mme.families.records import Expansion, Records
from mme.families.thresholds import Border
from mme.families.working import WorkingEquations
from mme.model.residual import Residual
from mme.model.small_matrices import root
from mme.mpi import collectives
from mme.runtime.journal import progress

MAX_ROUNDS = 100
_SAFE_STEP = 0.2  # in η: up to here the quadratic is so close that a step cannot lose
_LONGEST_STEP = 10.0
_ROUNDING = 1e-6  # steps under this that no longer shrink are rounding error
_LOOSEST = 0.1  # of pcg's tolerances
_BORDER_ACCURACY = 3e-3

WarmStart = Callable[[Equations], Matrix | None]  # gives unknowns near the mode, if it can


@dataclass(frozen=True)
class Effects:
    """One value of the unknowns, with what follows from it."""

    unknowns: Matrix  # one column
    predictor: Vector  # W·unknowns
    weighted_residuals: Vector  # the d with G⁻¹u = Z′d, as far as the solver is exact
    thresholds: Vector

    def towards(self, other: "Effects", share: float) -> "Effects":
        """Return the effects that lie this share of the way to the other ones."""
        fields = zip(vars(self).values(), vars(other).values(), strict=True)
        return Effects(*(start + share * (end - start) for start, end in fields))


@dataclass(frozen=True)
class Mode:
    effects: Effects
    expansion: Expansion  # at the effects
    working: WorkingEquations  # those of the last round, at their variances
    last_expansion: Expansion  # whose weights those have
    last_step: float
    border: Border | None  # of the last round, if thresholds were estimated
    rounds: int
    converged: bool


class Newton:
    """Finds the mode on some equations: the model's own, or those of its random effects alone."""

    def __init__(
        self, equations: Equations, records: Records, free: slice = slice(0, 0), reports: bool = False
    ) -> None:
        """`free` are the thresholds that are estimated with the effects."""
        self._equations = equations
        self._records = records
        self._free = free
        self._has_border = free.stop > free.start
        self._reports = reports
        self._last_residual: tuple[Expansion, Residual] | None = None

    def working(self, expansion: Expansion, theta: Vector, known: Vector | float = 0.0) -> WorkingEquations:
        """Return the equations of one round. `known` is the part of the predictor that they do not solve for."""
        # The solvers keep their sums over the records for as long as they are given the same residual.
        if self._last_residual is None or self._last_residual[0] is not expansion:
            self._last_residual = (expansion, self._records.working_residual(expansion))
        response = self._records.working_response(expansion) - known
        working = WorkingEquations(self._equations, response, self._last_residual[1])
        working.set(theta)
        return working

    def find(
        self,
        theta: Vector,
        start: Expansion,
        tolerance: float,
        known: Vector | float = 0.0,
        guess: Matrix | None = None,
        warm_start: WarmStart | None = None,
    ) -> Mode:
        """Iterate until a step moves no η by more than the tolerance.

        The start need not belong to any value of the unknowns, so the first step is taken whole. `warm_start`
        may give its end in place of a solve.
        """
        effects: Effects | None = None
        expansion, border = start, None
        step = np.inf if guess is None else 0.0
        for rounds in range(1, MAX_ROUNDS + 1):
            working = self.working(expansion, theta, known)
            solution = warm_start(working) if warm_start and effects is None else None
            is_fine = False
            if solution is None:
                solution, is_fine = self._solve(working, guess, step, tolerance)
            target = self._effects(working, solution, working.design.y, expansion.thresholds)
            if self._has_border and effects is not None:
                border = self._border(working, expansion, border, step)
                target = self._with_thresholds_moved(working, expansion, target, border)

            previous_step, last_expansion = step, expansion
            step = self._length(expansion, target, known)
            if effects is None or (step < _SAFE_STEP and _are_in_order(target.thresholds)):
                effects, expansion = target, self._expand(target, known)
            else:
                effects, expansion = self._line_search(working, effects, expansion, target, known)
            guess = effects.unknowns
            if self._reports:
                progress(f"Reweighting: round {rounds}, largest change {step:.1e}")
            has_stalled = rounds > 1 and previous_step / 2 < step < _ROUNDING
            converged = is_fine and (step <= tolerance or has_stalled)
            if self._has_border:  # a rough border leaves a tenth of the thresholds' step, and not its square
                moved = np.abs(expansion.thresholds - last_expansion.thresholds).max()
                converged &= border is not None and bool(working.direct or moved <= 10 * tolerance**2)
            if converged or not working.converged:
                break
        assert effects
        return Mode(effects, expansion, working, last_expansion, step, border, rounds, converged)

    def _solve(
        self, working: WorkingEquations, guess: Matrix | None, last_step: float, tolerance: float
    ) -> tuple[Matrix, bool]:
        """Return the solution, and whether it is as exact as the user asked.

        A step is about the square of the one before, so pcg need not be much finer than that until the last round.
        """
        rhs = working.right_hand_side(working.y)
        solver = working.iterative
        if solver is None or working.layout.is_factored or last_step**2 < tolerance:
            return working.solver.solve(rhs, guess, None), True
        finest = solver.tolerance
        solver.tolerance = max(min(_LOOSEST * last_step**2, _LOOSEST), finest)
        try:
            return solver.solve(rhs, guess, None), solver.tolerance == finest
        finally:
            solver.tolerance = finest

    def _effects(self, working: Equations, solution: Matrix, response: Vector, thresholds: Vector) -> Effects:
        predictor = working.layout.times(solution)[:, 0]
        return Effects(solution, predictor, working.precision @ (response - predictor), thresholds)

    def _border(self, working: Equations, expansion: Expansion, border: Border | None, last_step: float) -> Border:
        """On pcg a rough or an earlier border serves: the next round mends what it gets wrong."""
        if border and working.iterative and last_step < _SAFE_STEP:
            return border
        guess = border.effects if border else None
        return Border.of(working, self._records, expansion, self._free, guess, _BORDER_ACCURACY)

    def _with_thresholds_moved(
        self, working: Equations, expansion: Expansion, held: Effects, border: Border
    ) -> Effects:
        """Complete a step that was taken with the thresholds held."""
        records, free, intervals = self._records, self._free, expansion.intervals
        assert intervals
        moved = records.means_at(held.predictor) - expansion.means
        gradient = intervals.gradient(records.counts) + intervals.slope_sums(records.counts * moved)
        change = np.zeros((len(gradient), 1))
        change[free, 0] = np.linalg.solve(border.information, gradient[free])
        shift = intervals.slope_changes(records.counts) @ change / expansion.weight[:, None]
        response = working.design.y + records.spread(shift)[:, 0]
        unknowns = held.unknowns + border.effects @ change[free]
        return self._effects(working, unknowns, response, held.thresholds + change[:, 0])

    def _expand(self, effects: Effects, known: Vector | float) -> Expansion:
        return self._records.expand(self._records.means_at(effects.predictor + known), effects.thresholds)

    def _length(self, expansion: Expansion, target: Effects, known: Vector | float) -> float:
        """Return the largest change of a threshold or an m. A record that has next to no weight counts for less."""
        records = self._records
        changes = records.means_at(target.predictor + known) - expansion.means
        relevance = np.minimum(expansion.weight / records.usual_weight, 1)
        of_records = collectives.largest(float(np.max(changes**2 * relevance, initial=0))) ** 0.5
        return max(of_records, np.abs(target.thresholds - expansion.thresholds).max(initial=0)) / records.scale

    def _line_search(
        self, working: Equations, effects: Effects, expansion: Expansion, target: Effects, known: Vector | float
    ) -> tuple[Effects, Expansion]:
        """Halve a step until it gains."""
        before = self._log_density(working, effects, expansion, known)
        changes = self._records.means_at(target.predictor + known) - expansion.means
        longest = collectives.largest(float(np.max(np.abs(changes) * self._records.is_informative, initial=0)))
        share = min(1.0, _LONGEST_STEP * self._records.scale / max(longest, 1e-300))
        while share > 1e-10:
            trial = target if share == 1 else effects.towards(target, share)
            if _are_in_order(trial.thresholds):
                at_trial = self._expand(trial, known)
                if self._log_density(working, trial, at_trial, known) >= before - 1e-12 * abs(before):
                    return trial, at_trial
            share /= 2
        return effects, expansion

    def _log_density(self, working: Equations, effects: Effects, expansion: Expansion, known: Vector | float) -> float:
        of_records = expansion.loglik + expansion.ties + self._records.linear_loglik(effects.predictor + known)
        return of_records - penalty(working, effects) / 2

    def refreshed(self, mode: Mode, theta: Vector, known: Vector | float = 0.0) -> Mode:
        """Return a mode whose equations have the weights of its own effects."""
        working = self.working(mode.expansion, theta, known)
        return replace(mode, working=working, last_expansion=mode.expansion, last_step=0.0)


def penalty(working: Equations, effects: Effects) -> float:
    """Return u′G⁻¹u."""
    if working.direct:  # X′d is 0, and Z′d is G⁻¹u
        return float(effects.predictor @ effects.weighted_residuals)
    total = 0.0
    for term, rows, covariance in zip(working.design.terms, working.layout.slices, working.covariances, strict=True):
        u = effects.unknowns[rows]
        if not term.structure.has_cheap_inverse:
            total += float(u[:, 0] @ (term.z.T @ effects.weighted_residuals))
        else:
            whitened = term.slot_times(root(covariance)[1], u)
            total += float(np.vdot(whitened, term.level_solve(whitened)))
    return collectives.total(total)


def _are_in_order(thresholds: Vector) -> bool:
    return bool((np.diff(thresholds) > 0).all())
