"""Timing a whole process, or a call."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

MODEL = "y1 ~ C(hys) + age + (1|ped(id))"
GIVEN = ("--var", "ped(id)=30", "--var", "residual=70")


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


def process(scratch, arguments, rounds=1):
    """Run Python with the arguments that a function makes of a fresh folder, and return the fastest round."""
    runs = []
    for _ in range(rounds):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        if hasattr(os, "sync"):
            os.sync()  # the last run's files are not written out on this one's time
        command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, arguments(folder))]
        seconds, peak = map(float, subprocess.check_output(command).split())
        runs.append(Run(seconds, peak * (1e-9 if sys.platform == "darwin" else 1.024e-6), folder))
    return min(runs, key=lambda run: run.seconds)


def mme_run(scratch, command, data, formula, *options, rounds=1):
    """Run `mme fit` or `mme blup` from files to files."""
    pedigree = ("--pedigree", data / "pedigree.csv") if "ped(" in formula else ()
    arguments = ("-m", "mme", command, data / "records.csv", formula, *pedigree, *options, "--quiet", "--out")
    return process(scratch, lambda folder: (*arguments, folder), rounds)


def baseline_run(scratch, solver, data, rounds=1):
    script = Path(__file__).with_name("baseline.py")
    return process(scratch, lambda folder: (script, solver, data, folder / "solutions.csv"), rounds)


def assert_same_ranking(ours, baseline):
    """The baseline ignores inbreeding, so its breeding values are close to ours, not equal."""
    values = ours.column("random")
    assert np.corrcoef(values, baseline.column("solutions")[-len(values) :])[0, 1] > 0.999


def timed(call, rounds=1):
    """Return the least seconds of a call, and its result."""
    seconds = []
    for _ in range(rounds):
        start, result = time.perf_counter(), call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result
