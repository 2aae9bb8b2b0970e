"""How far the hot kernels are from what the machine can do."""

import numpy as np
import pytest

from benchmarks.measure import full, loaded, timed
from mme.equations.selection import SolverNeeds
from mme.runtime.jit import kernel
from mme.runtime.threads import all_threads, in_parallel, shares, threads


@pytest.mark.full
def test_the_factor_and_the_selected_inverse(ratio, population):
    model = loaded(population(1_000_000))
    model.blup([30, 70], solver="direct", quiet=True)
    cholesky, square = model._solvers._direct.solver._usual.cholesky, np.ones((3000, 3000))
    values, diagonal = cholesky.lower.data, cholesky.lower.indptr[:-1]
    with threads(None):
        factor, (inverse, found) = timed(lambda: cholesky.factor(values), 2)[0], timed(cholesky.selected_inverse, 2)
        with all_threads():
            dgemm = 2 * len(square) ** 3 / timed(lambda: square @ square.copy(), 3)[0] / 1e9
    assert 2 * found @ values - found[diagonal] @ values[diagonal] == pytest.approx(len(diagonal))  # tr(C⁻¹C)
    ratio("1 million animals: the factorisation's speed / `dgemm`'s", cholesky.flops / factor / 1e9, dgemm, "Gflop/s")
    ratio("the selected inverse's speed / `dgemm`'s", 2 * cholesky.flops / inverse / 1e9, dgemm, "Gflop/s")
    ratio("the selected inverse's time / the factorisation's", inverse, factor, most=3)


@kernel
def _streamed(words):
    total = np.uint64(0)
    for i in range(len(words)):
        total ^= words[i]
    return total


def _bytes(operator):
    """Return the size of all that an iteration reads: its four vectors, records, pedigree and preconditioner."""
    arrays = [
        own for part in operator._parts for own in (*part.rows, *(a for pair in part.parents.values() for a in pair))
    ]
    arrays += [segment.inverses for part in operator.parts for segment in part]
    return 4 * 8 * operator.rows + sum(array.nbytes for array in arrays)


@pytest.mark.parametrize("animals", [1_000_000, full(10_000_000)])
def test_an_iteration(ratio, population, animals):
    model, seconds, solutions, large = loaded(population(animals)), {}, [], animals > 1_000_000
    for count in (1, 2):
        with threads(count):
            equations = model._solvers.choose(SolverNeeds("pcg"))[0]
            equations.set(np.array([30.0, 70.0]))
            rhs, solver = equations.right_hand_side(equations.y), equations.iterative
            whole, solution = timed(lambda rhs=rhs, solver=solver: solver.solve(rhs, None, None), 3)
            seconds[count], solutions = whole * 3 / solver.iterations, [*solutions, solution]
    assert np.abs(solutions[0] - solutions[1]).max() < 2e-3
    words = np.ones(_bytes(solver._operator) // 8, np.uint64)
    with threads(2):
        stream = timed(lambda: in_parallel(lambda own: _streamed(words[own]), shares(len(words))), 9)[0]
    name = f"a pcg iteration, {animals // 10**6} million animals"
    ratio(
        f"{name} / reading its {words.nbytes / 1e6:.0f} MB once", 1e3 * seconds[2], 1e3 * stream, "ms", most=3 * large
    )
    ratio(f"{name}: one thread / two", 1e3 * seconds[1], 1e3 * seconds[2], "ms", least=1.6 * large)
