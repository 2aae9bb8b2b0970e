"""The iterative solver: preconditioned conjugate gradients on the matrix-free operator."""

import time
from collections.abc import Sequence

import numpy as np

from mme.arrays import Codes, Matrix, Sparse
from mme.equations.divided import DividedOperator
from mme.equations.layout import Layout
from mme.equations.matrix_free import MatrixFree
from mme.equations.pruning import Pruning
from mme.equations.solver import FINE
from mme.linalg.lanes import LANES
from mme.linalg.pcg import conjugate_gradients, staggered
from mme.model.covariance import root
from mme.mpi import collectives
from mme.runtime.jit import kernel
from mme.runtime.journal import note, progress, stage
from mme.runtime.threads import in_parallel, shares, thread_count

DEFAULT_TOLERANCE = 1e-4
MAX_ITERATIONS = 20_000
UNCONVERGED = "Conjugate gradients did not converge, so the solutions are not to be trusted. Try --solver direct."
_UNKNOWNS_PER_THREAD = 50_000
_REPORT_SECONDS = 5.0
_FOLDED = 1e-2  # of the tolerance: without K⁻¹, quadratic forms err as the solutions do and not by the square


class IterativeSolver:
    name = "pcg"

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.serves: IterativeSolver | None = None  # the solver of the model of which this solves a variant
        with stage("order", f"Renumbering {layout.equations:,} equations"):
            self._pruning = Pruning.of(layout)
            layout = self._pruning.layout if self._pruning else layout
            self._operator = (
                DividedOperator(layout) if collectives.divided() else MatrixFree(layout, self.parts_for(layout))
            )
        self.reset()

    @staticmethod
    def parts_for(layout: Layout) -> int:
        return min(thread_count(), 1 + max(layout.size, len(layout.design.y)) // _UNKNOWNS_PER_THREAD)

    @staticmethod
    def bytes_for(layout: Layout, estimating: bool, built: bool) -> float:
        """Predict the memory that a run takes beside the design's."""
        entries, length = (
            layout.basis.x.nnz + sum(term.z.nnz for term in layout.terms),
            max(layout.size, len(layout.design.y)),
        )
        blocks = sum(term.width**2 * term.structure.size for term in layout.terms)
        return (0 if built else 8.0 * entries + 30 * layout.size) + 16 * blocks + (600 if estimating else 90) * length

    def reset(self, tolerance: float | None = None) -> None:
        """Begin a run."""
        self.tolerance, self.iterations, self.converged = tolerance or DEFAULT_TOLERANCE, 0, True

    def update(self, covariances: Sequence[Matrix], precision: Sparse) -> None:
        with stage("assemble"):
            self._operator.update(covariances, precision)
        self._covariances = covariances
        self._ranges = [factor @ inverse for factor, inverse in map(root, covariances)]

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = FINE) -> Matrix:
        with stage("solve"):
            if self._pruning:
                absorbed = self._pruning.absorbed(rhs)
                rhs, guess = self._pruning.kept(absorbed), None if guess is None else self._pruning.kept(guess)
            step = LANES[-1] if rhs.shape[1] > 2 else 1
            parts = [slice(start, start + step) for start in range(0, rhs.shape[1], step)]
            solved = [self._solve(rhs[:, own], None if guess is None else guess[:, own], accuracy) for own in parts]
            solutions = solved[0] if len(solved) == 1 else np.hstack([rhs[:, :0], *solved])
            if self._pruning:
                solutions = self._pruning.restored(solutions, absorbed, self._covariances)
            # A singular G₀ was solved just inside the parameter space. What it cannot reach is exactly zero.
            for term, own, projector in zip(self._layout.terms, self._layout.slices, self._ranges, strict=True):
                if np.trace(projector) < term.width - 0.5:
                    solutions[own] = term.slot_times(projector, solutions[own])
            return solutions

    def _solve(self, rhs: Matrix, guess: Matrix | None, accuracy: float | None) -> Matrix:
        operator, lanes = self._operator, next(count for count in LANES if count >= rhs.shape[1])
        x, r, reported = staggered((operator.rows, lanes), 0), staggered((operator.rows, lanes), 1), time.perf_counter()
        _renumber(operator.place, rhs, r, True)
        folding = operator if isinstance(operator, MatrixFree) and self._layout.is_factored else None
        if folding:
            folding.fold(r)
        elif guess is not None:
            _renumber(operator.place, guess, x, True)

        def report(iteration: int, error: float) -> None:
            nonlocal reported
            if time.perf_counter() > reported + _REPORT_SECONDS:
                reported = time.perf_counter()
                progress(f"Conjugate gradients: iteration {iteration}, error above {error:.0e}")

        tolerance = (self.tolerance if accuracy is None else accuracy) * (_FOLDED if folding else 1)
        outcome = conjugate_gradients(operator, x, r, tolerance, accuracy is not None, MAX_ITERATIONS, report)
        self.iterations += outcome.iterations
        if not outcome.converged:
            self._report_unconverged()
        del r
        if folding:
            folding.unfold(x)
        solutions = np.empty(rhs.shape)
        _renumber(operator.place, solutions, x, False)
        return solutions

    def _report_unconverged(self) -> None:
        note(UNCONVERGED)
        self.converged = False
        if self.serves:
            self.serves._report_unconverged()


def _renumber(place: Codes, natural: Matrix, renumbered: Matrix, forth: bool) -> None:
    pieces = shares(len(place), _UNKNOWNS_PER_THREAD)
    move = _scatter if forth else _gather
    in_parallel(lambda own: move(place[own], np.ascontiguousarray(natural[own], float), renumbered), pieces)


@kernel
def _scatter(place: Codes, natural: Matrix, renumbered: Matrix) -> None:
    for i in range(len(place)):
        for k in range(natural.shape[1]):
            renumbered[place[i], k] = natural[i, k]


@kernel
def _gather(place: Codes, natural: Matrix, renumbered: Matrix) -> None:
    for i in range(len(place)):
        for k in range(natural.shape[1]):
            natural[i, k] = renumbered[place[i], k]
