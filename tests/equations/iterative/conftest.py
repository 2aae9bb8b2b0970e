import pytest

from mme.equations.iterative import solver


@pytest.fixture
def split(monkeypatch):
    """Cut even small models into a part for each thread."""
    monkeypatch.setattr(solver, "_UNKNOWNS_PER_THREAD", 10)
