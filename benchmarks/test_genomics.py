from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import blas

from benchmarks.measure import MODEL, full, timed
from benchmarks.page import rounded
from mme.io.genotypes.files import read_genotypes
from mme.relationship.genomic.markers import Markers
from mme.runtime.threads import all_threads, threads

SINGLE_STEP = (
    MODEL.replace("ped", "single_step"),
    "--var",
    "single_step(id)=30",
    "--var",
    "residual=70",
    "--solver",
    "pcg",
)


@pytest.mark.parametrize(("animals", "markers"), [(3_000, 20_000), full(10_000, 50_000)])
def test_building_g(ratio, animals, markers):
    calls = np.random.default_rng(0).integers(3, size=(animals, markers), dtype=np.int8)
    complete = read_genotypes((range(animals), calls))
    frequencies, gapped = calls.mean(axis=0) / 2, complete.calls.copy()
    gapped[-1, 0], centred = 255, (calls - 2 * frequencies) / np.sqrt(2 * frequencies @ (1 - frequencies))
    kinds = {"complete calls": complete, "calls missing": replace(complete, calls=gapped)}
    with threads(None):
        with all_threads():
            syrk, expected = timed(lambda: blas.dsyrk(1.0, centred.T, trans=True, lower=True))
        for name, own in list(kinds.items())[: 1 if animals > 5_000 else 2]:
            Markers(own, frequencies).relationship(np.arange(2))
            seconds, found = timed(Markers(own, frequencies).relationship)
            assert np.allclose(found[:-1], expected[:-1], 0, 1e-10)
            ratio(f"G of {animals:,} × {markers:,}, {name} / one `dsyrk`", seconds, syrk, most=1.5)


def herd(population, genotyped):
    return population(1_000_000, markers=20_000, genotyped=genotyped)


@pytest.mark.full
def test_apy_against_the_exact_inverse(figure, runner, population):
    data = herd(population, 16_000)
    apy, exact = (
        runner.mme("blup", data, *SINGLE_STEP, "--reliability", "none", *core) for core in ((), ("--core", 0))
    )
    genotyped = np.loadtxt(data / "genotypes.fam", int, usecols=1) - 1
    correlation = np.corrcoef(apy.column("random")[genotyped], exact.column("random")[genotyped])[0, 1]
    assert correlation > 0.95
    detail = "; ".join(
        f"{name} {rounded(run.seconds)} s, {run.gigabytes:.1f} GB" for name, run in (("APY", apy), ("exact", exact))
    )
    figure(
        "16,000 genotyped: 1 − the correlation of their values by APY and exactly",
        1 - correlation,
        most=0.01,
        detail=detail,
    )


@pytest.mark.full
def test_a_hundred_thousand_genotyped(figure, ratio, runner, population):
    small, large = (
        runner.mme("blup", herd(population, count), *SINGLE_STEP, "--reliability", "none")
        for count in (16_000, 100_000)
    )
    assert large.summary["checks"]["right_hand_side"] < 1e-4
    detail = f"{rounded(large.seconds)} s, {large.summary['solver_iterations']} iterations"
    figure("100,000 genotyped: GB", large.gigabytes, most=12, detail=detail)
    ratio("100,000 / 16,000 genotyped: time", large.seconds, small.seconds, most=100 / 16)
    ratio("the same: memory", large.gigabytes, small.gigabytes, "GB", most=100 / 16)
