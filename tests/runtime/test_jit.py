"""Kernels as plain Python, under NUMBA_DISABLE_JIT=1."""

import json
import os
import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose

import mme
from tests.helpers import ROOT

VARIANCES = {"ped(id)": [[30, 10], [10, 20]], "residual": [[70, 5], [5, 60]]}


def answers():
    """Return estimates that between them take every kind of intrinsic, and BLAS from a kernel."""
    herd = mme.simulate(200, traits=2, markers=100, genotyped=40)
    records = herd.records.head(60)
    pedigree = mme.Pedigree(herd.pedigree).prune(records["id"])
    one_trait = mme.Model("y1 ~ age + (1|ped(id))", records, pedigree=pedigree, quiet=True)
    two_traits = mme.Model("y1 + y2 ~ age + (1|ped(id))", records, pedigree=pedigree, quiet=True)
    genomic = mme.Model("y1 ~ (1|single_step(id))", records, pedigree=herd.pedigree, genotypes=herd.genotypes)
    tables = {"genomic": genomic.blup([30, 70], quiet=True).ranef()}
    for solver in ("direct", "pcg"):
        options = {"solver": solver, "tolerance": 1e-8, "quiet": True}
        probes = {"probes": 4} if solver == "pcg" else {}
        tables[f"fit {solver}"] = one_trait.fit(max_iterations=2, **probes, **options).varcorr()
        tables[f"blup {solver}"] = two_traits.blup(VARIANCES, **options).ranef()
    return {name: table["estimate"].to_list() for name, table in tables.items()}


def test_fit_and_blup_give_the_same_without_compiling():
    script = "import json; from tests.runtime.test_jit import answers; print(json.dumps(answers()))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    plain = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert plain.returncode == 0, plain.stderr
    compiled = answers()
    for name, estimates in json.loads(plain.stdout).items():
        assert np.any(estimates), name
        assert_allclose(estimates, compiled[name], rtol=1e-5, atol=1e-6, equal_nan=False, err_msg=name)
