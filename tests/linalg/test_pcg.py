"""Conjugate gradients on dense matrices: a breakdown must never pass for convergence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mme.linalg.pcg import Segment, conjugate_gradients

SIZE = 30
MATRIX = 2.1 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
RHS = np.random.default_rng(0).normal(size=(SIZE, 1))


class Dense:
    """C, and an M⁻¹ that is I but for a factor at one of its uses."""

    def __init__(self, matrix, spoilt_use=None, factor=1.0):
        self.rows, self.parts = SIZE, [[Segment(0, SIZE, np.ones((1, 1)))]]
        self.matrix, self.factors, self.uses = matrix, {spoilt_use: factor}, 0

    def add_product(self, x, y):
        y += self.matrix @ x
        return (x * (self.matrix @ x)).sum(axis=0)

    def apply(self, r, z, work):
        z[:] = self.factors.get(self.uses, 1.0) * r
        self.uses += 1
        return (r * z).sum(axis=0)

    def first_step(self, r, z, work):
        return None


def solved(system, rhs=RHS):
    x = np.zeros(rhs.shape)
    return x, conjugate_gradients(system, system, x, rhs.copy(), 1e-10, True, 100, lambda *_: None, 4)


@pytest.mark.parametrize("rhs", [RHS, 0 * RHS])
def test_the_solution(rhs):
    x, outcome = solved(Dense(MATRIX), rhs)
    assert outcome.converged
    assert_allclose(x, np.linalg.solve(MATRIX, rhs), atol=1e-8)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("factor", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("spoilt_use", [0, 3])
def test_a_preconditioner_that_is_not_positive_or_not_finite(spoilt_use, factor):
    outcome = solved(Dense(MATRIX, spoilt_use, factor))[1]
    assert not outcome.converged
    assert outcome.iterations <= spoilt_use


def test_a_matrix_that_is_not_positive_definite():
    assert not solved(Dense(MATRIX - np.eye(SIZE)))[1].converged
