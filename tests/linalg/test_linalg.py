"""Cholesky factors, their order and selected inverse, and g-inverses, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mme
from mme.errors import NotPositiveDefiniteError
from mme.linalg import backends, fronts, multifrontal
from mme.linalg.cholesky import Cholesky
from mme.linalg.ordering import fill_reducing
from mme.runtime.threads import threads


def positive_definite(seed, size, density, hubs=0):
    rng = np.random.default_rng(seed)
    b = sp.random_array((2 * size, size), density=density, rng=rng).toarray()
    b[:, :hubs] = rng.normal(size=(2 * size, hubs)) * (rng.random((2 * size, hubs)) < 0.4)
    return sp.csr_array(b.T @ b + np.diag(rng.uniform(0.1, 1, size)))


def in_small_pieces(monkeypatch):
    """Give small matrices the heavy nodes, batches and waves of large ones."""
    monkeypatch.setattr(fronts, "_THREADED_WORK", 1e4)
    monkeypatch.setattr(multifrontal, "_WAVE", 64)
    monkeypatch.setattr(multifrontal, "_LEAST_HEAVY_WORK", 0)


@pytest.mark.parametrize(
    "shape", [(1, 1, 0), (40, 0, 0), (60, 0.02, 0), (90, 0.3, 0), (500, 0.002, 5), (600, 0.005, 130)]
)
@pytest.mark.parametrize("count", [1, 3])
def test_factor_solve_and_selected_inverse(backend, shape, count, monkeypatch):
    in_small_pieces(monkeypatch)
    matrix = positive_definite(1, *shape)
    dense, rhs = matrix.toarray(), np.random.default_rng(2).normal(size=(shape[0], 3))
    rows, columns = matrix.nonzero()
    with threads(count):
        cholesky = Cholesky.of(matrix)
        for sides in (rhs, rhs[:, :1], rhs[:, 0]):
            assert_allclose(cholesky.solve(sides), np.linalg.solve(dense, sides), atol=1e-10)
        inverse = cholesky.selected_inverse()[cholesky.locate(rows, columns)]
    assert cholesky.logdet == pytest.approx(np.linalg.slogdet(dense)[1])
    assert_allclose(inverse, np.linalg.inv(dense)[rows, columns], atol=1e-11)
    triangle = np.linalg.cholesky(dense[np.ix_(cholesky.order, cholesky.order)])
    assert_allclose(cholesky.triangle().toarray(), triangle, atol=1e-11)
    assert_allclose(cholesky.pivots()[cholesky.order], np.diag(triangle) ** 2)


def grid(rows, columns):
    """Return a positive definite matrix on a grid, whose tree is deep: a chain, if the grid is thin."""
    along, across = (sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in (rows, columns))
    return sp.csr_array(sp.kronsum(along, across))


@pytest.mark.parametrize("matrix", [grid(30, 30), grid(400, 3), sp.block_diag([grid(20, 20), grid(2, 2)] * 2, "csr")])
@pytest.mark.parametrize("small_pieces", [False, True])
def test_multifrontal_on_deep_trees_and_forests(matrix, small_pieces, monkeypatch):
    monkeypatch.setenv("MME_BACKEND", "multifrontal")
    if small_pieces:
        in_small_pieces(monkeypatch)
    with threads(2):
        cholesky = Cholesky.of(matrix)
    triangle = cholesky.triangle()
    assert abs(triangle @ triangle.T - matrix[cholesky.order][:, cholesky.order]).max() < 1e-12


def test_only_large_factors_are_multifrontal(monkeypatch):
    monkeypatch.delenv("MME_BACKEND", raising=False)
    monkeypatch.setattr(backends.library(), "most_nonzeros", 1000)
    assert Cholesky.of(grid(5, 5)).backend_name == backends.library().name
    assert Cholesky.of(grid(30, 30)).backend_name == "multifrontal"
    monkeypatch.setenv("MME_BACKEND", "superlu")
    assert Cholesky.of(grid(30, 30)).backend_name == "SuperLU"


@pytest.mark.parametrize("seed", range(4))
def test_predicted_fill_is_exact(seed):
    matrix = positive_definite(seed, 150, 0.008, seed)
    elimination = fill_reducing(matrix)
    order = elimination.order
    factor = np.linalg.cholesky(matrix[order][:, order].toarray())
    assert elimination.counts.tolist() == np.count_nonzero(factor, axis=0).tolist()


def test_hubs_that_stay_sparse_are_ordered_without_fill():
    groups, size = 150, 120
    leaves = sp.kron(sp.eye_array(groups), np.ones((size, 1)))
    star = sp.coo_array((np.ones(groups - 1), (np.zeros(groups - 1, int), np.arange(1, groups))), (groups, groups))
    pattern = sp.csr_array(
        sp.block_array([[sp.eye_array(groups) + star + star.T, leaves.T], [leaves, sp.eye_array(groups * size)]])
    )
    assert fill_reducing(pattern).nonzeros == sp.tril(pattern).nnz


@pytest.mark.parametrize("covariates", [1, 2, 6])
def test_the_levels_of_one_factor_do_not_merge_into_a_dense_front(covariates):
    w = sp.hstack([np.ones((3000, covariates)), sp.eye_array(3000)])
    assert fill_reducing(sp.csr_array(w.T @ w)).supernodes().size.max() < 30


def test_refactoring_keeps_the_analysis(backend):
    matrix = positive_definite(0, 80, 0.1)
    cholesky = Cholesky.of(matrix)
    before = cholesky.selected
    assert cholesky.selected is before
    cholesky.factor(cholesky.values_of(4 * matrix))
    assert_allclose(cholesky.selected, before / 4, atol=1e-14, equal_nan=False)


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.parametrize("diagonal", [0.5, 1.0])
def test_an_indefinite_or_singular_matrix_is_refused(backend, size, diagonal):
    with pytest.raises(NotPositiveDefiniteError):
        Cholesky.of(sp.csr_array(np.where(np.eye(size), diagonal, 1.0)))


@pytest.mark.parametrize("seed", range(12))
def test_ginverse_of_a_symmetric_matrix(seed, backend):
    rng = np.random.default_rng(seed)
    size, rank = 9, rng.integers(1, 9)
    b = rng.integers(-2, 3, (size, rank)) * 10.0 ** rng.integers(-1, 2, (size, 1))
    w = b * rng.choice([1, -1 if seed % 2 else 1], rank) @ b.T
    m = rng.normal(size=(size, size - np.linalg.matrix_rank(w)))
    bordered = np.linalg.inv(np.block([[w, m], [m.T, np.zeros((m.shape[1],) * 2)]]))[:size, :size]
    for kind, expected in (("bordered", bordered), ("augmented", np.linalg.inv(w + m @ m.T))):
        assert_allclose(mme.ginverse(w, kind, m), expected, atol=1e-7 * abs(expected).max())
    operator = mme.ginverse(sp.csr_array(w))
    assert_allclose(w @ (operator @ w), w, atol=1e-9 * abs(w).max())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2, 3]],), "square"),
        (([[1, 2], [0, 1]],), "not symmetric"),
        (([[1, 1], [1, 1]], "moore"), "not known"),
        (([[1, 1], [1, 1]], "zeroed", [1, 0]), "takes no M"),
        (([[1, 1], [1, 1]], "bordered", [1, 1]), r"M\[:, 0\] is estimable"),
        (([[1, 1], [1, 1]], "bordered", [1, 1, 1]), "needs 2 rows"),
    ],
)
def test_ginverse_refusals(arguments, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.ginverse(*arguments)
