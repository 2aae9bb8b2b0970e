"""The options of G, APY and metafounders, against dense algebra."""

import gzip
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from mme.relationship.genomic import varied_core
from tests.f90.helpers import (
    A_INVERSE_UNINBRED,
    ANIMALS,
    CALLS,
    G_BLENDED,
    GENOMIC,
    IS_COMMON,
    NUMBERED,
    PEDIGREE,
    RAW,
    A,
    animal_values,
    assert_renumbered_file_agrees,
    blup,
    genomic,
    single_step,
    solutions,
    solve,
    translated,
)
from tests.helpers import notes, tabular
from tests.relationship.genomic.dense import through_core, tuned

pytestmark = pytest.mark.usefixtures("herd_files")
WEIGHTS = np.linspace(0, 5, 120)
P = CALLS.mean(axis=0) / 2
GIVEN = np.linspace(0.3, 0.6, 120)
BY_OWN_VARIANCE = (2 * P * (1 - P))[IS_COMMON].mean() / (2 * P * (1 - P)).clip(1e-9)


def write_inputs():
    np.savetxt("weights", WEIGHTS)
    np.savetxt("freqdata", np.column_stack([np.arange(120) + 1, GIVEN]), "%.17g")
    Path("map.txt").write_text("POS CHR SNP_ID\n" + "".join(f"{i} {1 + i // 40} s{i}\n" for i in range(120)))


@pytest.mark.parametrize(
    ("options", "g"),
    [
        ("weightedG weights", genomic(IS_COMMON, weights=WEIGHTS)),
        ("whichG 2", genomic(IS_COMMON, weights=BY_OWN_VARIANCE)),
        ("whichfreq 1", genomic(IS_COMMON, 0.5)),
        ("whichfreq 1, whichfreqScale 1", genomic(IS_COMMON, 0.5, 0.5)),
        ("whichfreq 0, whichfreqScale 0", genomic(IS_COMMON, GIVEN, GIVEN)),
        ("whichScale 2", genomic(IS_COMMON) / np.diag(genomic(IS_COMMON)).mean()),
        ("whichfreq 1, whichfreqScale 1, minfreq 0, monomorphic 0", genomic(slice(None), 0.5, 0.5)),
        ("map_file map.txt, excludeCHR 1 3", genomic(IS_COMMON & (np.arange(120) // 40 == 1))),
        ("map_file map.txt, includeCHR 1,3", genomic(IS_COMMON & (np.arange(120) // 40 != 1))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_options_of_g(options, g, run):
    write_inputs()
    fit = solve(GENOMIC, "tunedG 0", "thrStopCorAG -1", *options.split(", "))
    assert_allclose(animal_values(), blup(single_step(0.95 * g + 0.05 * A)), atol=1e-7)
    assert_renumbered_file_agrees()
    assert_allclose(mme.load("out").vcov(), fit.vcov())
    assert_allclose(translated(run, "model.par")[1].fitted(), fit.fitted(), atol=1e-3)


def test_old_defaults_blend_first_and_scale_by_the_same_frequencies():
    printed = notes(solve(GENOMIC, "whichfreq 1", "no_tunedG_first"))
    assert "G is scaled by the observed frequencies" in printed
    assert "tuned and then blended" not in printed
    assert "--defaults old blends it first" in notes(solve(GENOMIC))
    solve(GENOMIC, "whichfreq 1", defaults="old")
    g = tuned(0.95 * genomic(IS_COMMON, 0.5, 0.5) + 0.05 * A, A)
    assert_allclose(animal_values(), blup(single_step(g)), atol=1e-7)
    assert_renumbered_file_agrees()


def test_codes_for_no_call_and_excluded_animals():
    text = Path("snp.txt").read_text()
    Path("snp.txt").write_text(text.replace("1202", "1502"))
    solve(GENOMIC, "excludeSample 3 40", out="fives")
    Path("snp.txt").write_text(text.replace("1202", "1302", 9).replace("1202", "1402"))
    fit = solve(GENOMIC, "missingAIPL", "excludeSample 3 40")
    assert (solutions() == solutions("fives")).all()
    assert fit.table("quality").filter(cause="excluded")["name"].to_list() == ["3", "40"]


def test_a_faulty_map_stops_only_a_run_that_needs_it():
    assert "goes on without a map" in notes(solve(GENOMIC, "map_file absent"))
    with pytest.raises(mme.InputError, match="needs a line with a chromosome"):
        solve(GENOMIC, "map_file ped.txt", "excludeCHR 1")
    with pytest.raises(mme.InputError, match="Add OPTION map_file"):
        solve(GENOMIC, "sex_chr 30")


def test_g_is_compared_with_a22_over_the_relatives():
    def correlation(least):
        compared = np.tri(40, k=-1, dtype=bool) & (least <= A)
        return f"{np.corrcoef(genomic(IS_COMMON)[compared], A[compared])[0, 1]:.2f}, over {compared.sum()} pairs"

    assert correlation(0.02) in notes(solve(GENOMIC))
    with pytest.raises(mme.ModelError, match=correlation(0.51)):
        solve(GENOMIC, "thrCorAG 0.51", "thrStopCorAG 0.99")
    assert "correlate" not in notes(solve(GENOMIC, "thrWarnCorAG 0.4"))


IS_CORE = ANIMALS % 3 == 0


def write_core(name="snp.txt_XrefID", order=ANIMALS):
    Path(name).write_text("".join(f"{animal} {animal} {int(animal % 3 == 0)}\n" for animal in order))


@pytest.mark.parametrize("rule", ["1 3 core.eq.1", "2 3 young.lt.1"])
def test_apy_by_raw_ids(rule, run):
    write_core(order=ANIMALS[::-1])
    fit = solve(GENOMIC, f"apy {rule}", out=".")
    assert_allclose(animal_values(folder="."), blup(single_step(through_core(G_BLENDED, IS_CORE))), atol=1e-5)
    assert_renumbered_file_agrees(".")
    assert Path("snp.txt_XrefID").read_text().startswith("40 40 0\n")
    printed, same = translated(run, "model.par")
    assert "--core" in printed.out
    assert_allclose(same.fitted(), fit.fitted(), atol=2e-3)


@pytest.mark.parametrize("most_formed", [3000, 10])
def test_apy_with_tau_and_omega(most_formed, monkeypatch):
    monkeypatch.setattr(varied_core, "MOST_FORMED", most_formed)
    write_core()
    fit = solve(NUMBERED, "SNP_file snp.txt", "apy 1 3 core.eq.1", "TauOmega 1.1 0.7", tolerance=1e-9)
    expected = blup(single_step(through_core(G_BLENDED, IS_CORE), A_INVERSE_UNINBRED, 1.1, 0.7))
    assert_allclose(solutions()[2:, 3], expected, atol=1e-5)
    assert (fit.info["solver"], fit.info["reliability"]) == (
        ("direct", "exact") if most_formed > 40 else ("pcg", "none")
    )


def test_a_large_apy_takes_inbreeding_exactly(monkeypatch):
    monkeypatch.setattr(varied_core, "MOST_FORMED", 10)
    write_core()
    fit = solve(GENOMIC, "apy 1 3 core.eq.1", tolerance=1e-9)
    assert_allclose(animal_values(), blup(through_core(G_BLENDED, IS_CORE)), atol=1e-5)
    exact = solve(GENOMIC, "apy 1 3 core.eq.1", reliability="exact")
    assert_allclose(fit.ranef()["reliability"], exact.ranef()["reliability"], atol=0.01)


def test_apy_needs_its_marks():
    with pytest.raises(mme.InputError, match=r"column 3 of snp\.txt_XrefID, which is absent"):
        solve(GENOMIC, "apy 1 3 core.eq.1")
    write_core()
    with pytest.raises(mme.InputError, match="no animal in the core"):
        solve(GENOMIC, "apy 1 3 core.eq.7")


def test_published_solutions_with_apy(reference):
    """Mrode's example 12.1 with the core of 12.2, as BLUPF90+ solves it in Masuda's tutorial."""
    folder = reference / "mrode/12.1-single-step"
    records, pedigree, genotypes = (
        pl.read_csv(folder / f"{name}.csv") for name in ("records", "pedigree", "genotypes")
    )
    Path("data.txt").write_text("".join(f"{animal} 1 {y}\n" for animal, y in records.select("id", "dyd").rows()))
    pedigree.select("id", "sire", "dam").write_csv("ped.txt", separator=" ", include_header=False)
    Path("snp.txt").write_text("".join(f"{row[0]} {''.join(map(str, row[1:]))}\n" for row in genotypes.rows()))
    Path("xref").write_text("".join(f"{i} {i} {int(i in (15, 20, 22, 26))}\n" for i in genotypes["id"]))
    text = NUMBERED.replace("2 2 cross|1 40", "2 1 cross|1 26").replace("VALUES|2", "VALUES|245")
    options = ("SNP_file snp.txt xref", "no_quality_control", "no_tunedG_first", "apy 1 3 core.eq.1")
    solve(text.replace("VARIANCES|1", "VARIANCES|35.241"), *options)
    published = [42, 158, 36, 301, -340, -228, -36, -167, 68, 81, -152, 68, -2, 246]
    assert_allclose(1000 * solutions()[13:, 3], published, atol=0.6)


GAMMA = np.array([[0.6, 0.3], [0.3, 0.8]])


def with_metafounders():
    """Write a pedigree with two metafounders, and return A over the animals and then those."""
    pedigree = PEDIGREE.copy()
    pedigree[:4, 1:] = [[-1, -1], [-2, -2], [-1, -2], [-2, -1]]
    np.savetxt("ped.txt", pedigree, "%d")
    parents = pedigree[:, 1:]
    a = tabular(np.where(parents > 0, parents + 1, -1 - parents), GAMMA)
    return np.roll(a, -2, axis=(0, 1))


@pytest.mark.parametrize(
    ("text", "gamma"),
    [
        (RAW, "0.6 0.3\n0.3 0.8\n"),
        (RAW, "41 41 0.6\n41 42 0.3\n42 41 0.3\n42 42 0.8\n"),
        (GENOMIC, "1 1 0.6\n2 1 0.3\n2 2 0.8\n"),
    ],
    ids=["square", "by level", "single step"],
)
def test_metafounders_by_an_edit_of_the_renumbered_file(text, gamma, run):
    a = with_metafounders()
    solve(text.replace("INBREEDING", "UPG_TYPE|in_pedigrees|INBREEDING"), "thrStopCorAG -1", renumber=True)
    Path("out/renadd02.ped_gamma").write_text(gamma)
    edited = Path("out/renf90.par").read_text().replace("add_an_upginb", "add_an_meta") + "OPTION origID\n"
    Path("out/renf90.par").write_text(edited)
    fit = mme.blupf90("out/renf90.par", out="meta")
    k = a[:40, :40] if text == RAW else 0.95 * genomic(IS_COMMON, 0.5, 0.5) + 0.05 * a[:40, :40]
    assert_allclose(animal_values(folder="meta"), blup(k), atol=1e-7)
    assert_allclose(solutions("meta")[-2:, 3], a[40:, :40] @ np.linalg.solve(a[:40, :40], blup(k)), atol=1e-7)
    loaded = mme.load("meta")
    assert loaded.info["groups"]["metafounders"] == 2
    assert_allclose(loaded.vcov(), fit.vcov())
    printed, same = translated(run, "out/renf90.par")
    assert "--metafounders" in printed.out
    assert_allclose(same.fitted(), fit.fitted(), atol=1e-7)


@pytest.mark.parametrize(
    ("gamma", "message"),
    [("0.6\n", "has 1 metafounders"), ("0.6 0.9\n0.9 0.8\n", "not positive definite"), ("1 2\n3\n", "is not Γ")],
)
def test_faults_of_gamma(gamma, message):
    pedigree = PEDIGREE.copy()
    pedigree[:4, 1:] = 41, 42
    np.savetxt("ped.txt", pedigree, "%d")
    Path("ped.txt_gamma").write_text(gamma)
    with pytest.raises(mme.InputError, match=message):
        solve(NUMBERED.replace("add_animal", "add_an_meta").replace("1 40", "1 42"))


def test_a_packed_matrix_is_not_taken_for_a_binary_one():
    lines = "".join(f"{level} {level} 1\n" for level in range(1, 41))
    Path("g.gz").write_bytes(gzip.compress(lines.encode(), mtime=0))
    solve(NUMBERED.replace("add_animal|FILE|ped.txt", "user_file|FILE|g.gz"))
    assert_allclose(solutions()[2:, 3], blup(np.eye(40)), atol=2e-8)


def test_a_singular_matrix_is_used_through_its_root(run):
    g = genomic(slice(20))
    np.savetxt("g", [(i + 1, j + 1, g[i, j]) for i, j in np.argwhere(np.tri(40))], "%d %d %.17g")
    fit = solve(NUMBERED.replace("add_animal|FILE|ped.txt", "user_file_inv|FILE|g"))
    assert "through its root" in notes(fit)
    assert_allclose(solutions()[2:, 3], blup(g), atol=2e-8)
    assert_allclose(mme.load("out").vcov(), fit.vcov())
    assert_allclose(translated(run, "model.par")[1].fitted(), fit.fitted(), atol=1e-7)
