"""Stochastic t and S. For y* with covariance V and w = Qy*: E w'Vᵢw = tᵢ and E (Vᵢw)'Q(Vⱼw) = Sᵢⱼ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mme.arrays import Matrix, Vector
from mme.equations.solver import PROBE, ROUGH
from mme.equations.system import Equations
from mme.model.covariance import root
from mme.model.design import Design
from mme.mpi import collectives
from mme.runtime.journal import stage
from mme.variance.forms import information, quadratic_forms

DEFAULT_PROBES = 16
_BLOCK_ELEMENTS = 1 << 25


def _draw_counts(design: Design) -> list[int]:
    return [len(design.y), *(term.structure.draws * term.width for term in design.terms)]


def draw_count(design: Design) -> int:
    return sum(_draw_counts(design))


def simulated_parts(design: Design, theta: Vector, draws: Matrix) -> tuple[Matrix, list[Matrix]]:
    """Return responses with covariance V(θ) and each term's u, from (draw_count, m) uncorrelated unit draws."""
    matrices, start, effects = design.parameters.matrices(theta), len(design.y), []
    responses = design.residual.root(matrices[len(design.terms) :]) @ draws[:start].astype(float)
    for term, matrix in zip(design.terms, matrices, strict=False):
        stop = start + term.structure.draws * term.width
        own = term.structure.root_times(term.by_level(draws[start:stop].astype(float))).reshape(-1, draws.shape[1])
        effects.append(term.slot_times(root(matrix)[0], own))
        responses += term.z @ effects[-1]
        start = stop
    return responses, effects


def simulated(design: Design, theta: Vector, draws: Matrix) -> Matrix:
    return simulated_parts(design, theta, draws)[0]


def signs(design: Design, seed: int, count: int) -> Iterator[Matrix]:
    """Yield ±1 draws, a few probes at a time. A probe depends only on the seed and its number."""
    size, ranges = 0, []  # each MPI rank takes the draws that one process would give its observations and levels
    for cuts in map(collectives.cuts_of, _draw_counts(design)):
        ranges.append((size + cuts[collectives.index()], size + cuts[collectives.index() + 1]))
        size += cuts[-1]
    step = int(np.clip(_BLOCK_ELEMENTS // size // 4 * 4, 4, 16))
    for start in range(0, count, step):
        streams = (np.random.default_rng([seed, probe]) for probe in range(start, min(start + step, count)))
        packed = (np.frombuffer(stream.bytes(size // 8 + 1), np.uint8) for stream in streams)
        bits = [
            np.concatenate([np.unpackbits(own[a // 8 : b // 8 + 1])[a % 8 : a % 8 + b - a] for a, b in ranges])
            for own in packed
        ]
        yield 2 * np.column_stack(bits).view(np.int8) - 1


@dataclass(frozen=True)
class Sample:
    t: Matrix  # (probes, parameters)
    s: Matrix  # (probes or fewer, parameters, parameters)


class Probes:
    """The same draws at every θ, so that an iteration has a fixed point and each solve starts from the last."""

    def __init__(self, count: int, seed: int) -> None:
        self.count, self.seed = count, seed
        self._guesses: dict[int, Matrix] = {}

    def sample(self, equations: Equations, for_s: int = 0, accuracy: float = ROUGH) -> Sample:
        """Return each probe's t, and the S of the first `for_s`."""
        design, t, s = equations.design, [], [np.empty((0, *[len(equations.parameters)] * 2))]
        with stage("traces"):
            for i, draws in enumerate(signs(design, self.seed, self.count)):
                guess = self._guesses.pop(i, None)
                guess = guess if guess is not None and guess.shape[1] == draws.shape[1] else None
                projected, solutions = equations.project(simulated(design, equations.theta, draws), guess, PROBE)
                if not equations.direct:
                    self._guesses[i] = solutions.astype(np.float32)
                del solutions, guess
                t.append(quadratic_forms(design, projected).T)
                if (wanted := for_s - sum(map(len, s))) > 0:
                    s.append(information(equations, projected[:, :wanted], accuracy))
        return Sample(np.vstack(t), np.concatenate(s))
