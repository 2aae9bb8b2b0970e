"""The iterative solver: preconditioned conjugate gradients on an operator that is never stored."""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from mme.arrays import Matrix
from mme.equations.iterative import preconditioners
from mme.equations.iterative.divided import DividedOperator
from mme.equations.iterative.held import Held
from mme.equations.iterative.jacobi import BlockJacobi
from mme.equations.iterative.operator import MatrixFree
from mme.equations.iterative.preconditioners import Preconditioner
from mme.equations.iterative.state import State
from mme.equations.iterative.two_level import TwoLevel
from mme.equations.layout import Layout
from mme.equations.pruning import Pruning
from mme.equations.solver import FINE, PROBE
from mme.linalg.blocks import LANES
from mme.linalg.pcg import conjugate_gradients, staggered
from mme.model.incidence import RecordBlocks
from mme.model.small_matrices import root
from mme.mpi import collectives
from mme.runtime.journal import note, progress, stage
from mme.runtime.threads import thread_count

DEFAULT_TOLERANCE = 1e-4
MAX_ITERATIONS = 20_000
UNCONVERGED = "Conjugate gradients did not converge, so the solutions are not to be trusted. Try --solver direct."
_UNKNOWNS_PER_THREAD = 50_000
_REPORT_SECONDS = 5.0
_FEWEST_ITERATIONS, _FEWEST_HELD = 8, 4  # before slow modes show; with the fixed effects held there are none
_FOLDED = 1e-2  # of the tolerance: without K⁻¹, quadratic forms err as the solutions do and not by the square
_TINY, _MID_SIZE = 10_000, 50_000  # equations and observations
_WIDEST_BLOCK = 128  # numbers in a level's block over all lanes, past which it spills out of the registers


class IterativeSolver:
    name = "pcg"

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.serves: IterativeSolver | None = None  # the solver of the model of which this solves a variant
        with stage("order", f"Renumbering {layout.equations:,} equations"):
            self._pruning = Pruning.of(layout)
            self._solved = self._pruning.layout if self._pruning else layout
            self._operator: MatrixFree | DividedOperator
            if collectives.divided():
                self._operator = DividedOperator(self._solved)
            else:
                self._operator = MatrixFree(self._solved, self.parts_for(layout))
        self._preconditioners: dict[type, Preconditioner] = {}
        self.checkpoint: Callable[[Callable[[], Matrix]], None] | None = None  # may ask for the solutions so far
        self._lanes = _lane_counts(layout)
        self.reset()

    @staticmethod
    def parts_for(layout: Layout) -> int:
        """Return the number of parts, one for each thread, that the equations are cut into."""
        return min(thread_count(), 1 + max(layout.size, len(layout.design.y)) // _UNKNOWNS_PER_THREAD)

    @staticmethod
    def bytes_for(layout: Layout, estimating: bool, built: bool) -> float:
        """Predict the memory that a run takes beside the design's."""
        design = layout.design
        entries = (layout.basis.x.grid.nnz + sum(term.z.nnz for term in layout.terms)) / len(design.traits)
        blocks = sum(term.width**2 * term.structure.size for term in layout.terms)
        vectors = 600 * max(layout.size, len(design.y)) if estimating else 64 * layout.size + 16 * len(design.y)
        return (0 if built else 6.0 * entries + 5 * blocks + 30 * layout.size / len(design.traits)) + vectors

    def reset(self, tolerance: float | None = None, many_solves: bool = False) -> None:
        """Begin a run."""
        self.tolerance, self.iterations, self.converged = tolerance or DEFAULT_TOLERANCE, 0, True
        self._sequence = preconditioners.sequence(self._operator, many_solves)

    @property
    def preconditioner(self) -> Preconditioner:
        """The one in use, which is built when it is first wanted."""
        kind = self._sequence[0]
        if kind not in self._preconditioners:
            self._preconditioners = {kind: kind(self._operator)}
        return self._preconditioners[kind]

    def update(self, covariances: Sequence[Matrix], precision: RecordBlocks) -> None:
        with stage("assemble"):
            self._state = State.of(self._solved, covariances, precision)
            self._operator.update(self._state)
            self.preconditioner.update(self._state)
        self._covariances = covariances
        self._ranges = [factor @ inverse for factor, inverse in map(root, covariances)]

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = FINE) -> Matrix:
        with stage("solve"):
            return self._solve_columns(rhs, guess, partial(self._solve, accuracy=accuracy))

    def solve_aside(self, rhs: Matrix, accuracy: float, terms: Collection[int] | None = None) -> Matrix:
        """Solve as one of many solves, whose time and iterations do not count as the solver's.

        With `terms`, all else is held at zero, and so are their genetic groups.
        """
        iterations = self.iterations
        self._take_strongest()
        solutions = self._solve_columns(rhs, None, partial(self._solve, accuracy=accuracy, terms=terms))
        self.iterations = iterations
        return solutions

    def solve_coarsely(self, rhs: Matrix) -> Matrix:
        """Return the solutions within the coarse space, which has the eras and the groups. It takes a pedigree."""

        def first_step(rhs: Matrix, _: Matrix | None) -> Matrix:
            r, z, work = (np.zeros((self._operator.rows, self._lanes_for(rhs))) for _ in range(3))
            self._operator.put_sums(rhs, r)
            self.preconditioner.first_step(r, z, work)
            return self._operator.solutions(z, rhs.shape[1])

        self._take_strongest()
        return self._solve_columns(rhs, None, first_step)

    def _take_strongest(self) -> None:
        if len(self._sequence) > 1:
            self._sequence = self._sequence[-1:]
            self.preconditioner.update(self._state)

    def _lanes_for(self, rhs: Matrix) -> int:
        return next(count for count in self._lanes if count >= rhs.shape[1])

    def _solve_columns(
        self, rhs: Matrix, guess: Matrix | None, solve: Callable[[Matrix, Matrix | None], Matrix]
    ) -> Matrix:
        """Solve any number of right-hand sides, by giving `solve` as many at a time as the kernels take."""
        if self._pruning:
            absorbed = self._pruning.absorbed(rhs)
            rhs, guess = self._pruning.kept(absorbed), None if guess is None else self._pruning.kept(guess)
        step = self._lanes[-1] if rhs.shape[1] > 2 or self._lanes[0] > 1 else 1
        parts = [slice(start, start + step) for start in range(0, rhs.shape[1], step)]
        solved = [solve(rhs[:, part], None if guess is None else guess[:, part]) for part in parts]
        solutions = solved[0] if len(solved) == 1 else np.hstack([rhs[:, :0], *solved])
        if self._pruning:
            solutions = self._pruning.restored(solutions, absorbed, self._covariances)
        # A singular G₀ was solved just inside the parameter space. What it cannot reach is exactly zero.
        for term, rows, projector in zip(self._layout.terms, self._layout.slices, self._ranges, strict=True):
            if np.trace(projector) < term.width - 0.5:
                solutions[rows] = term.slot_times(projector, solutions[rows])
        return solutions

    def _solve(
        self, rhs: Matrix, guess: Matrix | None, accuracy: float | None, terms: Collection[int] | None = None
    ) -> Matrix:
        """Iterate on one set of lanes. A preconditioner that does not finish in its trial gives way to the next."""
        operator = self._operator
        x = staggered((operator.rows, self._lanes_for(rhs)), 0)
        if guess is not None and not self._solved.is_factored:
            operator.put_solutions(guess, x)
        tolerance = self.tolerance if accuracy is None else accuracy
        if self._solved.is_factored:
            tolerance *= _FOLDED
        report = self._reporter(x, rhs.shape[1], saved=accuracy is None)
        while True:
            r = staggered(x.shape, 1)
            operator.put_sums(rhs, r)
            is_last = len(self._sequence) == 1
            limit = MAX_ITERATIONS if is_last else min(preconditioners.TRIAL, MAX_ITERATIONS)
            preconditioner = self.preconditioner if terms is None else self._held(terms)
            fewest = _FEWEST_ITERATIONS if terms is None else _FEWEST_HELD
            outcome = conjugate_gradients(
                operator, preconditioner, x, r, tolerance, accuracy is not None, limit, report, fewest
            )
            self.iterations += outcome.iterations
            del r
            if outcome.converged or is_last:
                break
            self._sequence = self._sequence[1:]
            with stage("assemble"):
                self.preconditioner.update(self._state)
        if not outcome.converged:
            self._report_unconverged()
        if accuracy in (None, PROBE):  # later solves start from these
            operator.remember_markers(x, rhs.shape[1])
        return operator.solutions(x, rhs.shape[1])

    def _held(self, terms: Collection[int]) -> Held:
        preconditioner = self.preconditioner
        assert isinstance(self._operator, MatrixFree) and isinstance(preconditioner, TwoLevel | BlockJacobi)
        return Held(self._operator, preconditioner, terms)

    def _reporter(self, x: Matrix, lanes: int, saved: bool) -> Callable[[int, float], None]:
        reported = time.perf_counter()

        def solutions() -> Matrix:
            self._operator.remember_markers(x, lanes)
            so_far = self._operator.solutions(x, lanes)
            return self._pruning.padded(so_far) if self._pruning else so_far

        def report(iteration: int, error: float) -> None:
            nonlocal reported
            if saved and self.checkpoint:
                self.checkpoint(solutions)
            if time.perf_counter() > reported + _REPORT_SECONDS:
                reported = time.perf_counter()
                progress(f"Conjugate gradients: iteration {iteration}, error above {error:.0e}")

        return report

    def _report_unconverged(self) -> None:
        note(UNCONVERGED, "unconverged")
        self.converged = False
        if self.serves:
            self.serves._report_unconverged()


def _lane_counts(layout: Layout) -> list[int]:
    """Return the numbers of right-hand sides that are solved together. Each has kernels of its own to compile."""
    widest = max([len(layout.design.traits), *(term.width for term in layout.terms)])
    counts = [lanes for lanes in LANES if lanes == 1 or lanes * widest <= _WIDEST_BLOCK]
    if layout.equations + layout.design.observations > _MID_SIZE:
        return counts
    # Idle lanes cost a small model less than compiling would, unless its dense products make them dear.
    is_tiny = layout.equations + layout.design.observations < _TINY and not (layout.is_factored or layout.dense_order)
    return counts[-1:] if is_tiny else sorted({1, counts[-1]})
