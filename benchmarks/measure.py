"""Timing a whole process, or a call. Both go into pytest-benchmark's table."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mme
from benchmarks.timing import enter
from benchmarks.timing import timed as timed

ROOT = Path(__file__).parent.parent
MODEL = "y1 ~ C(hys) + age + (1|ped(id))"
GIVEN = ("--var", "ped(id)=30", "--var", "residual=70")
FAR = ("--var", "ped(id)=50", "--var", "residual=50")  # the default start happens to be the simulated heritability
PCG, DIRECT = (("--solver", solver, "--reliability", "none") for solver in ("pcg", "direct"))
_LARGE_BYTES = 10**6


@dataclass(frozen=True)
class National:
    """The files of a national population, and its model."""

    folder: Path
    formula: str
    groups: tuple  # the flag, if it has any

    @classmethod
    def simulated(cls, kind, animals, folder):
        """Another process does the work, so that its memory is free again for the runs."""
        command = [sys.executable, "-m", "mme", "simulate", str(animals), folder, "--kind", kind]
        printed = shlex.split(subprocess.check_output(command, text=True).splitlines()[-1])
        (folder / "truth.csv").unlink()
        groups = ("--groups", printed[printed.index("--groups") + 1]) if "--groups" in printed else ()
        return cls(folder, printed[3], groups)

    @property
    def given(self):
        return "--variances", self.folder / "variances.csv"

    def write_pedigree_without_groups(self, path):
        pedigree = pl.read_csv(self.folder / "pedigree.csv", infer_schema=False)
        pedigree.with_columns(pl.col("sire", "dam").str.replace(r"^G\d+", "0")).write_csv(path)

    def loaded(self):
        files = {name: self.folder / f"{name}.csv" for name in ("records", "pedigree")}
        return mme.Model(self.formula, **files, groups=self.groups[1] if self.groups else None, quiet=True)


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    gigabytes: float
    folder: Path

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def column(self, table, name="estimate"):
        return pl.read_csv(self.folder / f"{table}.csv", columns=[name])[name].to_numpy()


# A child's peak memory starts at its parent's, so a small process in between starts it and reports.
# With NUMBA_DEBUG_CACHE, numba prints a line for each kernel that it has had to compile.
_LAUNCHER = """
import os, resource, subprocess, sys, time
start = time.perf_counter()
printed = subprocess.check_output(sys.argv[1:], env=os.environ | {"NUMBA_DEBUG_CACHE": "1"})
seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
print(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, printed.count(b"[cache] data saved"))
"""


class Runner:
    """Runs a program in a process of its own. A run that several benchmarks need is made once."""

    def __init__(self, scratch):
        self._scratch, self._runs = scratch, {}

    def clear(self):
        shutil.rmtree(self._scratch)

    def program(self, *command, rounds=1, keep=True, cold=False):
        """Return the fastest round. A fresh folder is the last argument; without `keep`, its large files go.

        A `cold` run starts with no kernels compiled.
        """
        command = tuple(map(str, command))
        runs = self._runs.setdefault((command, cold), [])
        while len(runs) < rounds:
            run, compiled = self._run(command, keep, cold)
            # A run that had to compile does not count, unless that was a small part of it.
            if compiled and not cold and run.seconds < 120:
                run, _ = self._run(command, keep, cold)
            runs.append(run)
        shown = shlex.join(Path(word).name if os.path.isabs(word) else word for word in command)
        enter([run.seconds for run in runs], command=shown, gigabytes=max(run.gigabytes for run in runs))
        return min(runs, key=lambda run: run.seconds)

    def _run(self, command, keep, cold):
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        environment = dict(os.environ)
        if cold:
            environment.pop("NUMBA_CACHE_LOCATOR_CLASSES", None)
            environment["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=self._scratch)
        os.sync()  # the last run's files are not written out on this one's time
        report = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *command, folder], env=environment)
        seconds, cpu_seconds, peak, compiled = map(float, report.split())
        for path in [] if keep else list(folder.iterdir()):
            if path.stat().st_size > _LARGE_BYTES and path.name != "summary.json":
                path.unlink()
        return Run(seconds, cpu_seconds, peak * (1e-9 if sys.platform == "darwin" else 1.024e-6), folder), compiled

    def python(self, *arguments, launcher=(), **rest):
        return self.program(*launcher, sys.executable, *arguments, **rest)

    def mme(self, command, data, formula, *options, **rest):
        """Run `mme fit` or `mme blup` from files to files."""
        files = []
        if "ped(" in formula or "single_step(" in formula:
            files += ["--pedigree", data / "pedigree.csv"]
        if "single_step(" in formula:
            files += ["--genotypes", data / "genotypes.bed"]
        return self.python(
            "-m", "mme", command, data / "records.csv", formula, *files, *options, "--quiet", "--out", **rest
        )

    def baseline(self, task, routine, data, **rest):
        return self.python(Path(__file__).with_name("baseline.py"), task, routine, data, **rest)


def loaded(data, **options):
    return mme.Model(MODEL, data / "records.csv", pedigree=data / "pedigree.csv", quiet=True, **options)


def assert_same_values(data, baseline):
    """The baseline ignores inbreeding, so it is checked against mme doing the same."""
    values = (
        loaded(data, inbreeding=False).blup([30, 70], solver="pcg", reliability="none", quiet=True)._estimates("random")
    )
    assert np.abs(values - baseline.column("random")[-len(values) :]).max() < 5e-3


def full(*values):
    return pytest.param(*values, marks=pytest.mark.full)
