"""Preconditioned conjugate gradients on several right-hand sides at once, threaded by parts of the unknowns.

Vectors are (unknowns, lanes) arrays. Kernels take the lanes as a tuple, whose length is known when they are
compiled, so the loops over lanes unroll into vector instructions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mme.kernels import Matrix, Vector, in_parallel, kernel, lane_buffer

LANES = (1, 4, 8)
Lanes = tuple[int, ...]
_WINDOW = 4  # steps from which the shape of the remaining error is judged
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Segment:
    """A run of unknowns that come in blocks, with the preconditioner's inverse of each block."""

    start: int
    inverses: Matrix  # (blocks, width, width)
    units: Vector  # what counts as a change of 1: in each slot of a block, or in each unknown if blocks are single


class Operator(Protocol):
    rows: int  # of a vector: the unknowns, then any room that the product needs
    parts: Sequence[Sequence[Segment]]  # a thread's segments

    def add_product(self, x: Matrix, y: Matrix) -> Vector:
        """Add Cx to y, and return x'Cx for each lane."""


@dataclass(frozen=True)
class Outcome:
    iterations: int
    converged: bool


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
    lanes, p, y = (0,) * count, np.zeros_like(x), np.zeros_like(x)

    def over_parts(step: Callable[[Segment], Vector]) -> Matrix:
        return np.concatenate(in_parallel(lambda part: np.array([step(s) for s in part]), operator.parts))

    def descend(alpha: Vector) -> Vector:
        return over_parts(lambda s: _descend(lanes, s.start, s.inverses, alpha, r, y)).sum(axis=0)

    def advance(alpha: Vector, beta: Vector) -> Vector:
        return over_parts(lambda s: _advance(lanes, s.start, s.inverses, s.units, alpha, beta, x, r, p)).max(axis=0)

    energy, zeros = np.zeros(count), np.zeros(count)
    if x.any():
        energy = np.maximum(2 * np.einsum("ij,ij->j", x, r) - operator.add_product(x, y), 0)
    rz = descend(np.ones(count))
    floor = _ROUNDING**2 * (rz + energy)
    active, alphas, betas, peaks = rz > floor, [], [], []
    reach = advance(zeros, zeros)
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
        alphas.append(alpha), betas.append(beta)  # type: ignore[func-returns-value]
        reach = advance(alpha, beta)
        error = np.sqrt(np.abs(rz)) * (
            1 / np.sqrt(np.maximum(energy, 1e-300)) if relative else np.max(peaks[-_WINDOW:], axis=0)
        )
        for lane in np.flatnonzero(active & (error < 3 * tolerance)):  # λ is below 9
            least = _least_eigenvalue(np.array(alphas)[:, lane], np.array(betas)[:, lane])
            error[lane] /= np.sqrt(least)
            active[lane] = error[lane] > tolerance or len(alphas) < 2 * _WINDOW
        active &= rz > floor
        report(len(alphas), error[active].max(initial=0))
    return Outcome(len(alphas), not active.any())


def _least_eigenvalue(alpha: Vector, beta: Vector) -> float:
    """Return the least eigenvalue of the Lanczos matrix that the steps so far make up."""
    diagonal = 1 / alpha + np.append(0, beta[:-1] / alpha[:-1])
    least = eigvalsh_tridiagonal(diagonal, np.sqrt(beta[:-1]) / alpha[:-1], select="i", select_range=(0, 0))[0]
    return max(least, 1e-16)


@kernel
def _descend(lanes: Lanes, start: int, inverses: Matrix, alpha: Vector, r: Matrix, y: Matrix) -> Vector:
    """Take αy off r, clear y, and return r'M⁻¹r."""
    m, (blocks, width, _) = len(lanes), inverses.shape
    total, step = lane_buffer(lanes), lane_buffer(lanes)
    residual, image, inverse = r.ravel()[start * m :], y.ravel()[start * m :], inverses.ravel()
    for k in range(m):
        step[k] = alpha[k]
    for i in range(blocks * width):
        for k in range(m):
            value = residual[i * m + k] - step[k] * image[i * m + k]
            residual[i * m + k], image[i * m + k] = value, 0.0
            if width == 1:
                total[k] += value * value * inverse[i]
    for block in range(blocks if width > 1 else 0):
        for a in range(block * width, (block + 1) * width):
            for b in range(width):
                for k in range(m):
                    total[k] += residual[a * m + k] * inverse[a * width + b] * residual[(block * width + b) * m + k]
    return np.array([total[k] for k in range(m)])


@kernel
def _advance(
    lanes: Lanes,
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
    m, (blocks, width, _) = len(lanes), inverses.shape
    largest, step, keep, z = lane_buffer(lanes), lane_buffer(lanes), lane_buffer(lanes), lane_buffer(lanes)
    solution, residual, direction = x.ravel()[start * m :], r.ravel()[start * m :], p.ravel()[start * m :]
    inverse, scales, each = inverses.ravel(), 1 / units, int(len(units) > 1)
    for k in range(m):
        step[k], keep[k] = alpha[k], beta[k]
    for i in range(blocks if width == 1 else 0):
        for k in range(m):
            solution[i * m + k] += step[k] * direction[i * m + k]
            direction[i * m + k] = value = inverse[i] * residual[i * m + k] + keep[k] * direction[i * m + k]
            value = abs(value) * scales[i * each]
            largest[k] = value if value > largest[k] else largest[k]
    for block in range(blocks if width > 1 else 0):
        for slot in range(width):
            i = block * width + slot
            for k in range(m):
                solution[i * m + k] += step[k] * direction[i * m + k]
                z[k] = keep[k] * direction[i * m + k]
            for b in range(width):
                for k in range(m):
                    z[k] += inverse[i * width + b] * residual[(block * width + b) * m + k]
            for k in range(m):
                direction[i * m + k], value = z[k], abs(z[k]) * scales[slot]
                largest[k] = value if value > largest[k] else largest[k]
    return np.array([largest[k] for k in range(m)])
