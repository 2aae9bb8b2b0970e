"""Timing a whole process, or a call."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mme

ROOT = Path(__file__).parent.parent
MODEL = "y1 ~ C(hys) + age + (1|ped(id))"
GIVEN = ("--var", "ped(id)=30", "--var", "residual=70")
FAR = ("--var", "ped(id)=50", "--var", "residual=50")  # the default start happens to be the simulated heritability
PCG, DIRECT = (("--solver", solver, "--reliability", "none") for solver in ("pcg", "direct"))


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    folder: Path

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def column(self, table, name="estimate"):
        return pl.read_csv(self.folder / f"{table}.csv", columns=[name])[name].to_numpy()


# A child's peak memory starts at its parent's, so a small process in between starts it and reports.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Runner:
    """Runs Python in a process of its own. A run that several benchmarks need is made once."""

    def __init__(self, scratch):
        self._scratch, self._runs, self._compiled = scratch, {}, set()

    def clear(self):
        shutil.rmtree(self._scratch)

    def python(self, *arguments, rounds=1, launcher=()):
        """Return the fastest round. A fresh folder is the last argument."""
        key = tuple(map(str, (*launcher, sys.executable, *arguments)))
        while len(runs := self._runs.setdefault(key, [])) < rounds:
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
            os.sync()  # the last run's files are not written out on this one's time
            kernels = _kernels()
            seconds, peak = map(float, subprocess.check_output([sys.executable, "-c", _LAUNCHER, *key, folder]).split())
            # A run that had to compile does not count, unless that was a small part of it.
            if _kernels() == kernels or seconds > 120 or key in self._compiled:
                runs.append(Run(seconds, peak * (1e-9 if sys.platform == "darwin" else 1.024e-6), folder))
            self._compiled.add(key)
        return min(runs, key=lambda run: run.seconds)

    def mme(self, command, data, formula, *options, **rest):
        """Run `mme fit` or `mme blup` from files to files."""
        files = ["--pedigree", data / "pedigree.csv"] * ("ped(" in formula or "single_step(" in formula)
        files += ["--genotypes", data / "genotypes.bed"] * ("single_step(" in formula)
        return self.python(
            "-m", "mme", command, data / "records.csv", formula, *files, *options, "--quiet", "--out", **rest
        )

    def baseline(self, task, routine, data, **rest):
        return self.python(Path(__file__).with_name("baseline.py"), task, routine, data, **rest)


def _kernels():
    return len(list((ROOT / "mme").rglob("*.nbc")))


def loaded(data, **options):
    return mme.Model(MODEL, data / "records.csv", pedigree=data / "pedigree.csv", quiet=True, **options)


def assert_same_values(data, baseline):
    """The baseline ignores inbreeding, so it is checked against mme doing the same."""
    values = (
        loaded(data, inbreeding=False).blup([30, 70], solver="pcg", reliability="none", quiet=True)._estimates("random")
    )
    assert np.abs(values - baseline.column("random")[-len(values) :]).max() < 5e-3


def timed(call, rounds=1):
    """Return the least seconds of a call, and its result."""
    seconds = []
    for _ in range(rounds):
        start, result = time.perf_counter(), call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def full(*values):
    return pytest.param(*values, marks=pytest.mark.full)
