"""Stochastic t and S. For y* with covariance V and w = Qy*: E w'Vᵢw = tᵢ and E (Vᵢw)'Q(Vⱼw) = Sᵢⱼ."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from mme.arrays import Matrix, Vector
from mme.equations.solver import PROBE, ROUGH
from mme.equations.system import Equations
from mme.model.correlations import design_at
from mme.model.covariance import Parameters
from mme.model.design import Design
from mme.model.small_matrices import root
from mme.mpi import collectives
from mme.runtime.journal import stage
from mme.variance.forms import information, quadratic_forms

DEFAULT_PROBES = 16
_BLOCK_ELEMENTS = 1 << 25
_MANY_LEVELS = 20_000

Draws: TypeAlias = Matrix | NDArray[np.int8]  # (draw_count, m), uncorrelated and of variance one


def _draw_counts(design: Design) -> list[int]:
    return [design.residual.draws, *(term.structure.draws * term.width for term in design.terms)]


def draw_count(design: Design) -> int:
    """Return how many draws one simulated response takes: those of the residuals, then each term's."""
    return sum(_draw_counts(design))


def probes_for_s(parameters: Parameters) -> int:
    """Return how many probes give an S that can steer. One probe's S is the better the more levels it averages over."""
    return math.ceil(_MANY_LEVELS / min(block.levels for block in parameters.blocks))


def simulated_parts(design: Design, theta: Vector, draws: Draws) -> tuple[Matrix, list[Matrix]]:
    """Return responses with covariance V(θ), and each term's u."""
    design = design_at(design, theta)
    matrices = design.parameters.matrices(theta)
    start = design.residual.draws
    responses = design.residual.root(matrices[len(design.terms) :]) @ draws[:start].astype(float)
    effects = []
    for term, matrix in zip(design.terms, matrices, strict=False):
        stop = start + term.structure.draws * term.width
        related = term.structure.root_times(term.by_level(draws[start:stop].astype(float)))
        effects.append(term.slot_times(root(matrix)[0], related.reshape(-1, draws.shape[1])))
        responses += term.z @ effects[-1]
        start = stop
    return responses, effects


def simulated(design: Design, theta: Vector, draws: Draws) -> Matrix:
    """Return responses with covariance V(θ)."""
    return simulated_parts(design, theta, draws)[0]


def signs(design: Design, seed: int, count: int) -> Iterator[NDArray[np.int8]]:
    """Yield ±1 draws, a few probes at a time. A probe depends only on the seed and its number."""
    # Each MPI rank takes the draws that one process would give its observations and levels.
    size, spans = 0, []
    for local_count in _draw_counts(design):
        cuts = collectives.cuts_of(local_count)
        spans.append((size + cuts[collectives.index()], size + cuts[collectives.index() + 1]))
        size += cuts[-1]
    at_once = int(np.clip(_BLOCK_ELEMENTS // size // 4 * 4, 4, 16))
    for first in range(0, count, at_once):
        bits = [_random_bits(seed, probe, size, spans) for probe in range(first, min(first + at_once, count))]
        yield 2 * np.column_stack(bits).view(np.int8) - 1


def _random_bits(seed: int, probe: int, size: int, spans: list[tuple[int, int]]) -> NDArray[np.uint8]:
    """Return these spans of a probe's `size` random bits."""
    packed = np.frombuffer(np.random.default_rng([seed, probe]).bytes(size // 8 + 1), np.uint8)
    parts = []
    for start, stop in spans:
        whole_bytes = np.unpackbits(packed[start // 8 : stop // 8 + 1])
        parts.append(whole_bytes[start % 8 : start % 8 + stop - start])
    return np.concatenate(parts)


@dataclass(frozen=True)
class Sample:
    t: Matrix  # (probes, parameters)
    s: Matrix  # (probes or fewer, parameters, parameters)


class Probes:
    """The same draws at every θ, so that an iteration has a fixed point and each solve starts from the last."""

    def __init__(self, count: int, seed: int) -> None:
        self.count = count
        self.seed = seed
        self._guesses: dict[int, np.ndarray] = {}  # each batch's last solutions, in single precision

    def sample(self, equations: Equations, for_s: int = 0, accuracy: float = ROUGH) -> Sample:
        """Return each probe's t, and the S of the first `for_s`."""
        design, count = equations.design, len(equations.parameters)
        t: list[Matrix] = []
        s: list[Matrix] = [np.empty((0, count, count))]
        with stage("traces"):
            for batch, draws in enumerate(signs(design, self.seed, self.count)):
                projected = self._projected(equations, batch, draws)
                t.append(quadratic_forms(design, projected, theta=equations.theta).T)
                still_wanted = for_s - sum(map(len, s))
                if still_wanted > 0:
                    s.append(information(equations, projected[:, :still_wanted], accuracy))
        return Sample(np.vstack(t), np.concatenate(s))

    def expected_information(self, equations: Equations, count: int) -> Matrix:
        """Return S from the first `count` probes alone."""
        s: list[Matrix] = []
        with stage("traces"):
            for batch, draws in enumerate(signs(equations.design, self.seed, self.count)):
                s += list(information(equations, self._projected(equations, batch, draws)[:, : count - len(s)]))
                if len(s) == count:
                    break
        return np.mean(s, axis=0)

    def _projected(self, equations: Equations, batch: int, draws: Draws) -> Matrix:
        """Return Qy* for one batch of probes."""
        return self.project(equations, batch, simulated(equations.design, equations.theta, draws))[0]

    def project(self, equations: Equations, batch: int, responses: Matrix) -> tuple[Matrix, Matrix]:
        """Return Q·responses and the solutions for one batch of probes, starting from that batch's last solutions."""
        guess = self._guesses.pop(batch, None)
        if guess is not None and guess.shape[1] != responses.shape[1]:  # probes were added to this batch
            guess = None
        projected, solutions = equations.project(responses, guess, PROBE)
        if not equations.direct:
            self._guesses[batch] = solutions.astype(np.float32)
        return projected, solutions
