import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

import mme
from mme.cli import main
from mme.runtime.threads import threads

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def one_thread():
    """Tests run side by side, and BLAS's threads would spin on each other's cores. A test of threads asks for more."""
    with threads(1):
        yield


@pytest.fixture
def reference():
    """The folder of other people's data, with answers from other programs."""
    if not os.environ.get("MME_REFERENCE_DATA"):
        pytest.skip("MME_REFERENCE_DATA is not set")
    return Path(os.environ["MME_REFERENCE_DATA"])


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys):
    """Run the command in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(params=["cholmod", "superlu", "multifrontal"])
def backend(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    monkeypatch.setenv("MME_BACKEND", request.param)
    return request.param


@pytest.fixture(scope="session")
def herd():
    return mme.simulate(300, seed=3, traits=2, lactations=3)


@pytest.fixture(scope="session")
def genes():
    """A herd with genotypes."""
    return mme.simulate(300, seed=2, traits=2, lactations=2, markers=402, genotyped=121)
