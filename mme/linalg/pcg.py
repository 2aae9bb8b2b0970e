"""Preconditioned conjugate gradients on several right-hand sides at once, threaded by parts of the unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mme.arrays import Matrix, Vector
from mme.linalg.lanes import Lanes, largest, load, store, zeros
from mme.mpi import collectives
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel

_WINDOW = 4  # steps from which the shape of the remaining error is judged
_ROUNDING = 1e-15
_PAGE, _STAGGER = 512, 104  # numbers


@dataclass(frozen=True)
class Segment:
    """A run of unknowns that come in blocks, with the preconditioner's inverse of each block."""

    start: int
    inverses: Matrix  # (blocks, width, width)
    units: Vector  # what counts as a change of 1: in each slot of a block, or in each unknown if blocks are single
    counted: bool = True  # false for this MPI rank's copy of unknowns that another counts

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.inverses) * len(self.slots))

    @property
    def slots(self) -> Lanes:
        return (0,) * self.inverses.shape[1]


class Operator(Protocol):
    rows: int  # of a vector: the unknowns, then any room that the product needs
    parts: list[list[Segment]]  # a thread's segments

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        """Add Cx to y, and return x'Cx for each lane."""


@dataclass(frozen=True)
class Outcome:
    iterations: int
    converged: bool


def staggered(shape: tuple[int, ...], index: int) -> Matrix:
    """Return zeros that start at their own place in a page. Vectors that all start alike evict each other from the
    cache."""
    count, skipped = shape[0] * shape[1], _STAGGER * (index + 1)
    room = np.zeros(count + skipped + _PAGE)
    return room[-room.ctypes.data // 8 % _PAGE + skipped :][:count].reshape(shape)


def conjugate_gradients(
    operator: Operator,
    x: Matrix,
    r: Matrix,
    tolerance: float,
    relative: bool,
    limit: int,
    report: Callable[[int, float], None],
) -> Outcome:
    """Improve x in place towards C⁻¹r; r is overwritten.

    The error's energy norm is at most √(r'M⁻¹r / λ), with λ the least eigenvalue of M⁻¹C, which the recurrence
    estimates. With `relative`, that must fall to `tolerance` times the solution's norm. Otherwise the largest error
    of any unknown, in its units, must: it is taken to be as large beside the energy norm as in the last few steps.
    """
    count = x.shape[1]
    lanes, p, y = (0,) * count, staggered(x.shape, 2), staggered(x.shape, 3)

    def over_parts(step: Callable[[Segment], Vector]) -> Matrix:
        return np.concatenate(in_parallel(lambda part: np.array([step(s) for s in part]), operator.parts))

    def descend(alpha: Vector) -> Vector:
        forms = over_parts(lambda s: s.counted * _descend(lanes, s.slots, s.start, s.inverses, alpha, r, y))
        return collectives.total(forms.sum(axis=0))

    def advance(alpha: Vector, beta: Vector) -> Vector:
        peaks = over_parts(lambda s: _advance(lanes, s.slots, s.start, s.inverses, s.units, alpha, beta, x, r, p))
        return collectives.largest(peaks.max(axis=0))

    energy, still = np.zeros(count), np.zeros(count)
    if collectives.anywhere(x.any()):
        products = over_parts(lambda s: s.counted * np.einsum("ij,ij->j", x[s.rows], r[s.rows])).sum(axis=0)
        energy = np.maximum(2 * collectives.total(products) - operator.add_product(x, y), 0)
    rz = descend(np.ones(count))
    floor = _ROUNDING**2 * (rz + energy)
    alphas: list[Vector] = []
    active, betas, peaks = rz > floor, [], []
    reach, least = advance(still, still), np.ones(count)
    while active.any() and len(alphas) < limit:
        curvature = operator.add_product(p, y)
        if not (curvature[active] > 0).all():
            break
        curvature[~active], rz[~active] = 1, 1
        alpha = active * rz / curvature
        energy += alpha * rz
        following = descend(alpha)
        rz, beta = following, active * following / rz
        peaks.append(reach / np.sqrt(curvature))
        alphas.append(alpha)
        betas.append(beta)
        reach = advance(alpha, beta)
        error = np.sqrt(np.abs(rz)) * (
            1 / np.sqrt(np.maximum(energy, 1e-300)) if relative else np.max(peaks[-_WINDOW:], axis=0)
        )
        # λ only falls, so it needs a new look only when the last one says to stop.
        for lane in np.flatnonzero(active & (error < tolerance * np.sqrt(least)) & (len(alphas) >= 2 * _WINDOW)):
            least[lane] = _least_eigenvalue(np.array(alphas)[:, lane], np.array(betas)[:, lane])
            active[lane] = error[lane] > tolerance * np.sqrt(least[lane])
        active &= rz > floor
        report(len(alphas), error[active].max(initial=0))
    return Outcome(len(alphas), not active.any())


def _least_eigenvalue(alpha: Vector, beta: Vector) -> float:
    """Return the least eigenvalue of the Lanczos matrix that the steps so far make up."""
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    least = eigvalsh_tridiagonal(diagonal, np.sqrt(beta[:-1]) / alpha[:-1], select="i", select_range=(0, 0))[0]
    return max(least, 1e-16)


@kernel
def _descend(lanes: Lanes, slots: Lanes, start: int, inverses: Matrix, alpha: Vector, r: Matrix, y: Matrix) -> Vector:
    """Take αy off r, clear y, and return r'M⁻¹r."""
    width, step, form, result = len(slots), load(lanes, alpha, 0), zeros(lanes), np.empty(len(lanes))
    for block in range(len(inverses)):
        own = start + block * width
        for a in range(width):
            store(r, own + a, load(lanes, r, own + a) - step * load(lanes, y, own + a))
            store(y, own + a, zeros(lanes))
        total = zeros(lanes)
        for a in range(width):
            for b in range(width):
                total += inverses[block, a, b] * load(lanes, r, own + a) * load(lanes, r, own + b)
        form += total
    store(result, 0, form)
    return result


@kernel
def _advance(
    lanes: Lanes,
    slots: Lanes,
    start: int,
    inverses: Matrix,
    units: Vector,
    alpha: Vector,
    beta: Vector,
    x: Matrix,
    r: Matrix,
    p: Matrix,
) -> Vector:
    """Add αp to x, set p to M⁻¹r + βp, and return the largest element of p in its units."""
    width, step, keep, peak = len(slots), load(lanes, alpha, 0), load(lanes, beta, 0), zeros(lanes)
    scales, stride, result = 1 / units, width * (len(units) > width), np.empty(len(lanes))
    for block in range(len(inverses)):
        own = start + block * width
        for a in range(width):
            direction = load(lanes, p, own + a)
            store(x, own + a, load(lanes, x, own + a) + step * direction)
            direction *= keep
            for b in range(width):
                direction += inverses[block, a, b] * load(lanes, r, own + b)
            store(p, own + a, direction)
            scaled = scales[np.uint64(block * stride + a)] * direction
            peak = largest(scaled * scaled, peak)
    store(result, 0, peak)
    return np.sqrt(result)
