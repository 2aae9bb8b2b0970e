"""Preconditioned conjugate gradients on several right-hand sides at once, threaded by parts of the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mme.arrays import Matrix, Vector
from mme.linalg.blocks import Shape, add_to, by_lane, by_slot, largest, load, shape_of, store, zeros
from mme.mpi import collectives
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel

_WINDOW = 4  # steps from which the shape of the remaining error is judged
_ROUNDING = 1e-15
_NEGATIVE = 1e-10  # of the energy: further below zero than rounding takes r'z
_PAGE, _STAGGER = 512, 104  # numbers


@dataclass(frozen=True)
class Segment:
    """A run of unknowns that come in blocks of one width."""

    start: int
    blocks: int
    scales: Matrix  # (blocks or 1, width): what turns an unknown's error into the units of the tolerance
    counted: bool = True  # false for this MPI rank's copy of unknowns that another counts

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.blocks * self.scales.shape[1])


class Operator(Protocol):
    rows: int  # of a vector: the unknowns, then any room that the product needs
    parts: list[list[Segment]]  # each thread's unknowns

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        """Add Cx to y, and return x'Cx for each lane."""


class Preconditioner(Protocol):
    """An approximate inverse M⁻¹. Its `z` and `work` are zero on entry, and it leaves `work` so."""

    def apply(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        """Set z = M⁻¹r, and return r'z for each lane."""

    def first_step(self, r: Matrix, z: Matrix, work: Matrix) -> Vector | None:
        """Set z to a step that must be taken in full before iterating, and return r'z; or return None."""


@runtime_checkable
class BlockDiagonal(Protocol):
    """A preconditioner that can work as r is written, which spares each iteration a pass over memory."""

    def descend(self, alpha: Vector, r: Matrix, y: Matrix) -> Vector:
        """Take αy off r, put z = M⁻¹r in the place of y, and return r'z for each lane."""


@dataclass(frozen=True)
class Outcome:
    iterations: int
    converged: bool


def staggered(shape: tuple[int, ...], index: int) -> Matrix:
    """Return zeros that start at their own place in a page. Vectors that all start alike evict each other."""
    count, skipped = shape[0] * shape[1], _STAGGER * (index + 1)
    room = np.zeros(count + skipped + _PAGE)
    return room[-room.ctypes.data // 8 % _PAGE + skipped :][:count].reshape(shape)


class _Vectors:
    """The solutions x, residuals r, directions p, their products y = Cp, and z = M⁻¹r."""

    def __init__(self, operator: Operator, x: Matrix, r: Matrix) -> None:
        self._parts, self.x, self.r = operator.parts, x, r
        self.p, self.y, self.z = (staggered(x.shape, index) for index in (2, 3, 4))

    def _over_parts(self, step: Callable[[Segment], Vector | None]) -> list[Vector]:
        results = in_parallel(lambda part: [step(segment) for segment in part], self._parts)
        return [result for part in results for result in part if result is not None]

    def _shape(self, segment: Segment) -> Shape:
        return shape_of(segment.scales.shape[1], self.x.shape[1])

    def x_times_r(self) -> Vector:
        products = self._over_parts(lambda s: s.counted * np.einsum("ij,ij->j", self.x[s.rows], self.r[s.rows]))
        return collectives.total(np.sum(products, axis=0))

    def descend(self, alpha: Vector) -> None:
        """Take αy off r, and clear y."""
        self._over_parts(lambda s: _descend(self._shape(s), s.start, s.blocks, alpha, self.r, self.y))

    def advance(self, alpha: Vector, beta: Vector, z: Matrix) -> Vector:
        """Add αp to x, set p to z + βp, and clear z. Return the largest element of p, in the tolerance's units."""

        def step(s: Segment) -> Vector:
            squares = _advance(self._shape(s), s.start, s.blocks, s.scales, alpha, beta, self.x, self.p, z)
            return squares.max(axis=0)

        return collectives.largest(np.sqrt(np.max(self._over_parts(step), axis=0)))


def conjugate_gradients(
    operator: Operator,
    preconditioner: Preconditioner,
    x: Matrix,
    r: Matrix,
    tolerance: float,
    relative: bool,
    limit: int,
    report: Callable[[int, float], None],
    fewest: int,
) -> Outcome:
    """Improve x in place towards C⁻¹r; r is overwritten.

    The error's energy norm is at most √(r'M⁻¹r / λ), with λ the least eigenvalue of M⁻¹C, which the recurrence
    estimates. With `relative`, that must fall to `tolerance` times the solution's norm. Otherwise the largest error
    of any unknown, in its units, must: it is taken to be as large beside the energy norm as in the last few steps.
    The estimate of λ is not trusted before the `fewest` iterations.

    It stops unconverged where C or M proves not to be positive definite, or a number is not finite.
    """
    lanes = x.shape[1]
    vectors = _Vectors(operator, x, r)
    none, full = np.zeros(lanes), np.ones(lanes)  # lengths of steps
    p, y, z = vectors.p, vectors.y, vectors.z

    energy = np.zeros(lanes)  # x'Cx of the solutions, as far as it is known
    if collectives.anywhere(x.any()):
        energy = np.maximum(2 * vectors.x_times_r() - operator.add_product(x, y), 0)
        vectors.descend(full)
    alpha = none
    gained = preconditioner.first_step(r, z, y)
    if gained is not None:
        vectors.advance(none, none, z)
        operator.add_product(p, y)
        vectors.descend(full)
        energy, alpha = energy + gained, full
    if isinstance(preconditioner, BlockDiagonal):
        z, descend = y, preconditioner.descend
        rz = descend(none, r, y)
    else:

        def descend(alpha: Vector, r: Matrix, y: Matrix) -> Vector:
            vectors.descend(alpha)
            return preconditioner.apply(r, z, y)

        rz = preconditioner.apply(r, z, y)
    reach = vectors.advance(alpha, none, z)
    if not _is_a_square(rz, energy):
        return Outcome(0, False)

    floor = _ROUNDING**2 * (np.abs(rz) + energy)
    active, least = rz > floor, np.ones(lanes)
    alphas: list[Vector] = []
    betas: list[Vector] = []
    peaks: list[Vector] = []
    while active.any() and len(alphas) < limit:
        curvature = operator.add_product(p, y)
        if not (curvature[active] > 0).all():
            break
        curvature[~active], rz[~active] = 1, 1
        alpha = active * rz / curvature
        energy += alpha * rz
        following = descend(alpha, r, y)
        if not _is_a_square(following[active], energy[active]):
            break
        rz, beta = following, active * following / rz
        peaks.append(reach / np.sqrt(curvature))
        alphas.append(alpha)
        betas.append(beta)
        reach = vectors.advance(alpha, beta, z)

        scale = 1 / np.sqrt(np.maximum(energy, 1e-300)) if relative else np.max(peaks[-_WINDOW:], axis=0)
        error = np.sqrt(np.abs(rz)) * scale
        active &= rz > floor
        # λ only falls, so it needs a new look only when the last one says to stop.
        for lane in np.flatnonzero(active & (error < tolerance * np.sqrt(least)) & (len(alphas) >= fewest)):
            least[lane] = _least_eigenvalue(np.array(alphas)[:, lane], np.array(betas)[:, lane])
            active[lane] = error[lane] > tolerance * np.sqrt(least[lane])
        report(len(alphas), error[active].max(initial=0))
    return Outcome(len(alphas), not active.any())


def _is_a_square(rz: Vector, energy: Vector) -> bool:
    """Tell whether each r'M⁻¹r is finite and not negative. Any other would pass for a residual that has vanished."""
    return bool(np.isfinite(rz).all() and (rz >= -_NEGATIVE * np.abs(energy)).all())


def _least_eigenvalue(alpha: Vector, beta: Vector) -> float:
    """Return the least eigenvalue of the Lanczos matrix that the steps so far make up."""
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    least = eigvalsh_tridiagonal(diagonal, np.sqrt(beta[:-1]) / alpha[:-1], select="i", select_range=(0, 0))[0]
    return max(least, 1e-16)


@kernel
def _descend(shape: Shape, start: int, blocks: int, alpha: Vector, r: Matrix, y: Matrix) -> None:
    """Take αy off r and clear y, in so many blocks from row `start`. α has a number for each lane."""
    step = by_lane(shape, alpha)
    for block in range(blocks):
        row = start + block * len(shape[0])
        store(r, row, load(shape, r, row) - step * load(shape, y, row))
        store(y, row, zeros(shape))


@kernel
def _advance(
    shape: Shape, start: int, blocks: int, scales: Matrix, alpha: Vector, beta: Vector, x: Matrix, p: Matrix, z: Matrix
) -> Matrix:
    """Add αp to x, set p to z + βp, and clear z. Return the (slots, lanes) largest squares of the scaled p."""
    step, kept, peak = by_lane(shape, alpha), by_lane(shape, beta), zeros(shape)
    stride = int(len(scales) > 1)
    for block in range(blocks):
        row = start + block * len(shape[0])
        direction = load(shape, p, row)
        add_to(x, row, step * direction)
        direction = load(shape, z, row) + kept * direction
        store(p, row, direction)
        store(z, row, zeros(shape))
        scaled = by_slot(shape, scales, block * stride) * direction
        peak = largest(scaled * scaled, peak)
    squares = np.empty((len(shape[0]), len(shape[1])))
    store(squares, 0, peak)
    return squares
