import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.linalg import blas

from benchmarks.measure import MODEL, ROOT, full, timed
from benchmarks.page import rounded
from mme.io.genotypes.bed import BED_MARK
from mme.io.genotypes.files import read_genotypes
from mme.relationship.genomic.markers import Markers
from mme.runtime.threads import all_threads, threads

SINGLE_STEP = (
    MODEL.replace("ped", "single_step"),
    *("--var", "single_step(id)=30", "--var", "residual=70", "--reliability", "none"),
)
APY_COMMIT = "9941b82"  # whose default for many genotypes is APY
COPIES = 5  # of each simulated marker, in the largest populations


@pytest.mark.parametrize(("animals", "markers"), [(3_000, 20_000), full(10_000, 50_000)])
def test_building_g(ratio, animals, markers):
    calls = np.random.default_rng(0).integers(3, size=(animals, markers), dtype=np.int8)
    complete = read_genotypes((range(animals), calls))
    frequencies, gapped = calls.mean(axis=0) / 2, complete.calls.copy()
    gapped[-1, 0], centred = 255, (calls - 2 * frequencies) / np.sqrt(2 * frequencies @ (1 - frequencies))
    kinds = {"complete calls": complete}
    if animals <= 5_000:
        kinds["calls missing"] = replace(complete, calls=gapped)
    with threads(None):
        with all_threads():
            syrk, expected = timed(lambda: blas.dsyrk(1.0, centred.T, trans=True, lower=True))
        for name, genotypes in kinds.items():
            Markers(genotypes, frequencies).relationship(np.arange(2))
            seconds, g = timed(Markers(genotypes, frequencies).relationship)
            assert np.allclose(g[:-1], expected[:-1], 0, 1e-10)
            ratio(f"G of {animals:,} × {markers:,}, {name} / one `dsyrk`", seconds, syrk, most=1.5)


@pytest.mark.parametrize("animals", [full(40_000)])
def test_products_with_the_calls(ratio, animals):
    """A thousand animals are drawn and repeated, which no product can tell."""
    rng, markers = np.random.default_rng(0), 50_000
    calls = rng.integers(3, size=(1_000, markers), dtype=np.int8)
    some = read_genotypes((range(1_000), calls))
    frequencies, copies = calls.mean(axis=0) / 2, animals // 1_000
    complete = replace(some, ids=pl.int_range(animals, eager=True), calls=np.tile(some.calls, (copies, 1)))
    gapped = replace(complete, calls=complete.calls.copy())
    gapped.calls[-1, ::100] = 255
    unpacked = np.tile(Markers(some, frequencies).rows(slice(None), np.float32), (copies, 1))
    effects, values = rng.normal(size=(markers, 1)), rng.normal(size=(animals, 1))
    values[-1] = 0  # so that its missing calls do not count
    cases = (("Zv", Markers.root_times, unpacked, effects), ("Z′v", Markers.root_transposed, unpacked.T, values))
    with threads(None):
        for name, product, matrix, vector in cases:
            with all_threads():
                gemv, expected = timed(partial(np.matmul, matrix, vector[:, 0].astype(np.float32)), 3)
            for kind, genotypes in (("complete calls", complete), ("calls missing", gapped)):
                root = Markers(genotypes, frequencies)
                product(root, vector)
                seconds, image = timed(partial(product, root, vector), 5)
                assert np.allclose(image[:-1, 0], expected[:-1], 0, 1e-3)
                ratio(f"{name} at {animals:,} × {markers:,}, {kind}: `sgemv` / packed", gemv, seconds, least=3)


@pytest.fixture
def herd(scratch, shrunk):
    """Return the folder of a herd with 50,000 markers. If MME_BENCHMARK_DATA names a folder, herds are kept there."""

    def herd(animals, genotyped, copies=1):
        animals, genotyped = shrunk(animals), shrunk(genotyped)
        folder = Path(os.environ.get("MME_BENCHMARK_DATA", scratch)) / f"herd-{animals}-{genotyped}"
        if not folder.exists():
            simulate_herd(folder, animals, genotyped, copies)
        return folder

    return herd


def simulate_herd(folder, animals, genotyped, copies):
    """With copies, fewer markers are simulated and each is written several times. They cost a run as much."""
    sizes = ["--markers", str(50_000 // copies), "--genotyped", str(genotyped)]
    subprocess.run([sys.executable, "-m", "mme", "simulate", str(animals), folder, *sizes], check=True)
    if copies == 1:
        return
    bed, bim = folder / "genotypes.bed", folder / "genotypes.bim"
    markers = [line.split() for line in bim.read_text().splitlines()]
    with bed.rename(folder / "single.bed").open("rb") as single, bed.open("wb") as copied:
        copied.write(single.read(len(BED_MARK)))
        for _ in markers:
            copied.write(single.read((genotyped + 3) // 4) * copies)
    (folder / "single.bed").unlink()
    lines = ([chromosome, f"{name}.{copy}", *rest] for chromosome, name, *rest in markers for copy in range(copies))
    bim.write_text("".join(" ".join(line) + "\n" for line in lines))


def described(run):
    return f"{rounded(run.seconds)} s, {run.summary['solver_iterations']} iterations"


@pytest.mark.full
def test_markers_against_apy(figure, ratio, runner, herd, tmp_path):
    archive = subprocess.run(["git", "archive", APY_COMMIT, "mme"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"needs the repository's commit {APY_COMMIT}")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    data = herd(300_000, 40_000)
    exact = runner.mme("blup", data, *SINGLE_STEP)
    apy = runner.mme("blup", data, *SINGLE_STEP, launcher=("env", "-C", tmp_path, f"PYTHONPATH={tmp_path}"))
    assert exact.summary["checks"]["right_hand_side"] < 1e-5
    genotyped = np.loadtxt(data / "genotypes.fam", int, usecols=1) - 1
    correlation = np.corrcoef(apy.column("random")[genotyped], exact.column("random")[genotyped])[0, 1]
    assert correlation > 0.98
    name = f"40,000 genotyped of 300,000: APY at commit {APY_COMMIT} / on markers"
    ratio(name, apy.seconds, exact.seconds, least=1.5, of=f"{exact.summary['solver_iterations']} iterations")
    figure("the same on markers: GB", exact.gigabytes, most=1.5, detail=f"APY {apy.gigabytes:.1f} GB")
    figure("the same: 1 − the correlation of APY's values with the exact ones, if genotyped", 1 - correlation)


@pytest.mark.full
def test_half_a_million_genotyped(figure, ratio, runner, herd):
    small, large = (
        runner.mme("blup", herd(2_000_000, count, COPIES), *SINGLE_STEP, "--no-save-genotypes", keep=False)
        for count in (125_000, 500_000)
    )
    assert large.summary["checks"]["right_hand_side"] < 1e-5
    figure("500,000 genotyped of 2 million: GB", large.gigabytes, most=12, detail=described(large))
    figure("the same: iterations", large.summary["solver_iterations"], most=400)
    ratio("500,000 / 125,000 genotyped: time", large.seconds, small.seconds, most=4)
