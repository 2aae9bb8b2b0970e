"""How far the hot kernels are from what the machine can do."""

import numpy as np
import pytest

from benchmarks.measure import full, loaded, timed
from mme.equations.iterative.two_level import TwoLevel
from mme.equations.selection import SolverNeeds
from mme.runtime.jit import kernel
from mme.runtime.threads import all_threads, in_parallel, shares, threads
from mme.variance.given_variances import given_values


def test_the_factor_and_the_selected_inverse(ratio, population):
    model = loaded(population(1_000_000))
    model.blup([30, 70], solver="direct", reliability="none", quiet=True)
    cholesky, square = model._solvers._direct.solver._usual.cholesky, np.ones((3000, 3000))
    values, diagonal = cholesky.lower.data, cholesky.lower.indptr[:-1]
    with threads(None):
        factor = timed(lambda: cholesky.factor(values), 2)[0]
        inverse, selected = timed(cholesky.selected_inverse, 2)
        with all_threads():
            dgemm = 2 * len(square) ** 3 / timed(lambda: square @ square, 3)[0] / 1e9
    assert 2 * selected @ values - selected[diagonal] @ values[diagonal] == pytest.approx(len(diagonal))  # tr(C⁻¹C)
    ratio(
        "1 million animals: the factorisation's speed / `dgemm`'s",
        cholesky.flops / factor / 1e9,
        dgemm,
        "Gflop/s",
        least=0.25,
    )
    ratio("the selected inverse's speed / `dgemm`'s", 2 * cholesky.flops / inverse / 1e9, dgemm, "Gflop/s")
    ratio("the selected inverse's time / the factorisation's", inverse, factor, most=3)


@kernel
def _streamed(words):
    total = np.uint64(0)
    for i in range(len(words)):
        total ^= words[i]
    return total


def _bytes(solver):
    """Return the size of all that an iteration reads: its five vectors, records, pedigree and preconditioner."""
    operator, blocks = solver._operator, solver.preconditioner
    arrays, coarse_factor = [], 0
    for part, stream, weights in zip(operator.numbering.parts, operator._streams, operator.weights, strict=True):
        arrays += [part.unknowns, stream._covariates, stream._pattern, stream._kinds, stream._scales]
        arrays += [*weights, *(run.parents for run in part.runs)]
    if isinstance(two_level := solver.preconditioner, TwoLevel):
        blocks, coarse_factor = two_level._blocks, 8 * len(two_level._coarse) ** 2 // 2
        arrays += [classes for part in two_level._coarse._unknowns for classes in part]
        for factor in two_level._factors:
            arrays += factor._pivots
            arrays += [array for nested in factor.nested for array in (*nested._explained, *nested._animal_rows)]
    arrays += [of_run.inverses for part in blocks._parts for of_run in part]
    return 5 * 8 * operator.rows + coarse_factor + sum(array.nbytes for array in arrays if array is not None)


def _iteration(model, variances, count, many_solves):
    """Return the milliseconds of an iteration on so many threads, the bytes that it reads, and the fitted values."""
    with threads(count):
        equations = model._solvers.choose(SolverNeeds("pcg", inverse=False, many=many_solves))[0]
        equations.set(given_values(equations.parameters, variances))
        rhs, solver = equations.right_hand_side(equations.y), equations.iterative
        solver.solve(rhs, None, None)  # which compiles, and settles on a preconditioner
        solver.iterations = 0
        seconds, solutions = timed(lambda: solver.solve(rhs, None, None), 2)
        fitted = equations.layout.times(solutions)[:, 0] * np.sqrt(equations.precision.diagonal())
    return 1e3 * seconds / (solver.iterations / 2), _bytes(solver), fitted


def _against_bandwidth(ratio, name, model, variances, many_solves=False, most=None, least=None):
    one_thread, _, expected = _iteration(model, variances, 1, many_solves)
    two_threads, size, fitted = _iteration(model, variances, 2, many_solves)
    assert np.abs(fitted - expected).max() < 1e-3  # in residual standard deviations
    words = np.ones(size // 8, np.uint64)
    with threads(2):
        stream = timed(lambda: in_parallel(lambda share: _streamed(words[share]), shares(len(words))), 9)[0]
    name = f"a pcg iteration, {name}"
    ratio(f"{name} / reading its data once", two_threads, 1e3 * stream, "ms", most=most, of=f"{size / 1e6:,.0f} MB")
    ratio(f"{name}: one thread / two", one_thread, two_threads, "ms", least=least)


@pytest.mark.parametrize("animals", [1_000_000, full(10_000_000)])
def test_an_iteration(ratio, population, animals):
    targets = {"most": 3, "least": 1.6} if animals > 1_000_000 else {}
    name, model = f"{animals // 10**6} million animals", loaded(population(animals))
    _against_bandwidth(ratio, name, model, [30, 70], **targets)
    # A run of many solves takes two levels, with fewer and dearer iterations.
    _against_bandwidth(ratio, f"{name}, two levels", model, [30, 70], many_solves=True)


@pytest.mark.parametrize(("kind", "animals"), [full("dairy", 100_000), full("beef", 1_000_000), full("pig", 1_000_000)])
def test_a_national_iteration(ratio, national, kind, animals):
    made = national(kind, animals)
    _against_bandwidth(ratio, f"{kind}, {animals:,} animals", made.loaded(), made.folder / "variances.csv")
