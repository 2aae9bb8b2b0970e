"""The plain herd, and the command that is printed for it."""

import shlex

import numpy as np
import pytest

import mme
from tests.helpers import column


def test_a_simulated_population_has_the_stated_variances():
    herd = mme.simulate(20_000, lactations=3)
    fit = mme.fit("y1 ~ C(hys) + C(lact) + age + (1|id) + (1|ped(id))", herd.records, pedigree=herd.pedigree)
    assert (abs(column(fit.varcorr()) - [15, 30, 55]) < 3 * column(fit.varcorr(), "se")).all()
    assert np.polyfit(column(fit.ranef("ped(id)")), herd.truth["a1"], 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("folder", ["it's $here", "-herd"])
def test_the_printed_command_runs(run, tmp_path, monkeypatch, folder):
    monkeypatch.chdir(tmp_path)
    outcome = run("simulate", "--", 400, folder)
    fitted = run(*shlex.split(outcome.out.splitlines()[-1])[1:])
    assert fitted.status == 0, fitted.err
    assert "heritability" in fitted.out
