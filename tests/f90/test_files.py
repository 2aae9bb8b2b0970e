"""The files that users' scripts read next."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import mme
from mme.f90.output.log import fortran
from tests.f90.helpers import (
    ANIMALS,
    CALLS,
    G_BLENDED,
    GENOMIC,
    IS_COMMON,
    RAW,
    RECORDS,
    TWO_TRAITS,
    A,
    X,
    Y,
    Z,
    animal_values,
    assert_renumbered_file_agrees,
    genomic,
    single_step,
    solutions,
    solve,
    write,
)
from tests.helpers import column, notes, projection, theta
from tests.relationship.genomic.dense import tuned

pytestmark = pytest.mark.usefixtures("herd_files")


def rows(name):
    return [line.split() for line in Path("out", name).read_text().splitlines()]


def test_the_renumbered_files_decode_to_the_raw_ones():
    lines = [line.split() for line in Path("data.txt").read_text().splitlines()]
    for line in lines:
        line[1] = {"1": "M", "2": "F"}[line[1]]
    Path("data.txt").write_text("\n".join(map(" ".join, lines)))
    text = GENOMIC.replace("OUTPUT||WEIGHT(S)||", "OUTPUT|2 1|WEIGHT(S)|5|").replace(
        "EFFECT|1", "EFFECT|4 cov|EFFECT|1"
    )
    solve(text, "alpha_size 30", "use_yams")
    raw_id = {row[0]: row[9] for row in rows("renadd03.ped")}
    assert rows("renf90.tables") == [
        "Effect group 1 of column 1 with 2 levels, effect # 1".split(),  # noqa: SIM905
        ["Value", "#", "consecutive", "number"],
        ["F", "36", "1"],
        ["M", "36", "2"],
    ]
    decoded = [
        [y, w, "FM"[int(sex) - 1], x, raw_id[animal], *passed] for y, w, sex, x, animal, *passed in rows("renf90.dat")
    ]
    assert decoded == [[line[position - 1] for position in (3, 5, 2, 4, 1, 2, 1)] for line in lines]
    heading, *fields = rows("renf90.fields")
    assert heading == ["field", "variable", "origfield", "group", "column", "random", "effect", "file"]
    assert [(int(row[0]), int(row[2])) for row in fields] == list(enumerate((3, 5, 2, 4, 1, 2, 1), 1))
    assert [[raw_id[level], animal] for level, animal in rows("snp.txt_XrefID")] == [[str(i)] * 2 for i in ANIMALS]
    for animal, coefficient, level in rows("renf90.inb"):
        assert (raw_id[level], coefficient) == (animal, f"{A[int(animal) - 1, int(animal) - 1] - 1:.6f}")
    assert [row[1] for row in rows("renf90.par") if row[:1] == ["OPTION"]] == ["SNP_file", "use_yams"]


def test_the_renumbered_file_runs_from_its_own_folder(monkeypatch):
    np.savetxt("weights", np.arange(120))
    solve(GENOMIC, "weightedG weights", "map_file map.txt", fit=True)
    monkeypatch.chdir("out")
    assert_renumbered_file_agrees(".")


def test_files_that_renumf90_left_in_the_working_folder_are_not_mixed_in():
    Path("snp.txt_XrefID").write_text("".join(f"{41 - animal} {animal}\n" for animal in ANIMALS))
    solve(GENOMIC)
    assert_renumbered_file_agrees()


def test_a_folder_with_a_blank_in_its_path(monkeypatch):
    Path("my herd").mkdir()
    for path in Path().glob("*.txt"):
        path.rename("my herd" / path)
    monkeypatch.chdir("my herd")
    solve(GENOMIC)
    assert "OPTION SNP_file ../snp.txt snp.txt_XrefID" in Path("out/renf90.par").read_text()
    assert_renumbered_file_agrees()


def test_the_steps_of_a_script_in_one_folder():
    text = RAW.replace("animal|", "animal|OPTIONAL|pe|")
    solve(text, out=".")
    by_raw_id = Path("solutions.orig").read_text()
    with Path("renf90.par").open("a") as file:
        file.write("OPTION origID\nOPTION store_accuracy 2 orig\nOPTION acctype 0.5\n")
    fit = mme.blupf90("renf90.par", out=".")
    assert Path("solutions.orig").read_text() == by_raw_id
    reliabilities = column(fit.ranef("effect2").sort("level"), "reliability")
    assert_allclose(
        np.sort(animal_values(folder=".", name="acc_bf90", column=5)),
        np.sort(1 - np.sqrt(1 - reliabilities)),
        atol=1e-8,
    )
    assert Path("renf90.tables").exists()
    with pytest.raises(mme.InputError, match=r"renf90\.par exists"):  # it holds the user's edits
        mme.blupf90("model.par", out=".")
    Path("renf90.par").unlink()
    mme.blupf90("model.par", out=".")
    assert not Path("acc_bf90").exists()


def test_renumbering_alone(run):
    outcome = run("blupf90", write(GENOMIC), "--renumber", "--out", "out")
    assert sorted(outcome.out.split()) == sorted(map(str, Path("out").glob("[rs]*")))
    assert not Path("out/solutions").exists()
    written = {path: path.read_bytes() for path in Path("out").iterdir()}
    solve(GENOMIC)  # which may replace them
    assert all(path.read_bytes() == content for path, content in written.items())
    assert "numbered already" in run("blupf90", "out/renf90.par", "--renumber", "--out", "out").err
    assert "Name it with --out" in run("blupf90", "model.par", "--renumber").err
    assert "two jobs" in run("blupf90", "model.par", "--renumber", "--translate").err


def test_the_marker_files():
    fit = solve(GENOMIC, "snp_p_value", "map_file map.txt")
    heading, *lines = rows("snp_sol")
    assert " ".join(heading) == "trait effect snp chr pos snp_effect weight variance_explained var_a_hat"
    table = np.array(lines, float)
    mapped = np.loadtxt("map.txt", skiprows=1, usecols=(1, 2))
    assert_allclose(table[:, :5], np.column_stack([np.ones(120), np.full(120, 2), np.arange(120) + 1, mapped]))

    # The effects are a linear function of the records, and their variance follows.
    p = CALLS.mean(axis=0) / 2
    g = genomic(IS_COMMON)
    slope = np.ptp(tuned(g, A)) / np.ptp(g)
    centred = (CALLS - 2 * p) * IS_COMMON
    h = single_step(G_BLENDED)
    from_records = 0.95 * slope * centred.T @ np.linalg.solve(G_BLENDED, h @ Z.T) / (2 * p * (1 - p))[IS_COMMON].sum()
    projector = projection(X, Z @ h @ Z.T + 2 * np.eye(len(Y)))
    effects, variances = from_records @ projector @ Y, np.diag(from_records @ projector @ from_records.T)
    shares = 2 * p * (1 - p) * effects**2
    assert_allclose(table[:, 5], effects, atol=1e-9)
    assert_allclose(table[:, 6:8], np.outer(shares / shares.sum(), [IS_COMMON.sum(), 100]), atol=1e-7)
    p_values = 2 * norm.sf(np.abs(effects[IS_COMMON]) / np.sqrt(variances[IS_COMMON]))
    assert_allclose(np.loadtxt("out/chrsnp_pval")[IS_COMMON, 2], -np.log10(p_values), atol=2e-3)
    assert_allclose(
        2 * norm.sf(np.abs(table[IS_COMMON, 5]) / np.sqrt(table[IS_COMMON, 8])), column(fit.table("gwas"), "p")
    )

    np.savetxt("weights", table[:, 6])  # as scripts for weighted single step do
    assert solve(GENOMIC, "weightedG weights", "which_weight nonlinearA").converged
    table = solutions(name="snp_sol")[IS_COMMON]
    weights = 1.125 ** (np.abs(table[:, 5]) / table[:, 5].std())
    assert_allclose(table[:, 6], weights / weights.mean())


def test_marker_files_of_several_traits_and_effects():
    text = TWO_TRAITS.replace("FILE|ped.txt", "OPTIONAL|mat|FILE|ped.txt|SNP_FILE|snp.txt")
    fit = solve(text[: text.index("(CO)")], "snp_p_value")
    table = solutions(name="snp_sol")
    of_dams = fit.table("markers").filter(trait="y2", effect="dam")
    assert_allclose(table[(table[:, 0] == 2) & (table[:, 1] == 3), 5][IS_COMMON], column(of_dams))


def test_accuracies_need_reliabilities():
    assert "acc_bf90 is not written" in notes(solve(RAW, "store_accuracy 2", reliability="none"))
    assert not Path("out/acc_bf90").exists()


def test_the_log_has_the_matrices_in_the_order_of_the_file():
    fit = solve(TWO_TRAITS, "method VCE", "se_covar_function h2 G_2_2_2_2/(G_2_2_2_2+R_2_2)")
    log = Path("out/blupf90.log").read_text()

    def after(heading, count):
        return np.array(log.split(heading)[1].split()[:count], float)

    estimates, errors = theta(fit), column(fit.varcorr(), "se")
    assert_allclose(after("\n Genetic variance(s) for effect  2\n", 4), estimates[[0, 1, 1, 2]], rtol=1e-4)
    assert_allclose(after("\n Residual variance(s)\n", 4), estimates[[3, 4, 4, 5]], rtol=1e-4)
    assert_allclose(after("inverse of AI matrix (Sampling Variance)", 36)[::7], errors**2, rtol=1e-4)
    assert_allclose(np.append(after("SE for G", 4), after("SE for R", 4)), errors[[0, 1, 1, 2, 3, 4, 4, 5]], rtol=1e-4)
    assert_allclose(
        [after("Sample Mean:", 1), after("Sample SD:", 1)],
        np.transpose([fit.derived()[-1].select("estimate", "se").row(0)]),
        rtol=1e-4,
    )
    assert re.search(r"-2logL = +\d+\.\d+ +: AIC = +\d+", log)
    mme.blupf90(write(RAW), out="out")
    assert not Path("out/blupf90.log").exists()


@pytest.mark.parametrize(
    ("value", "text"),
    [(38.538, "   38.538    "), (-0.224994, " -0.22499    "), (0.0077591, "  0.77591E-02"), (99999.7, "  0.10000E+06")],
)
def test_numbers_as_fortran_writes_them(value, text):
    assert fortran(value) == text


def test_a_weight_for_one_trait_only():
    records = RECORDS.copy()
    records[:, 5] = 1
    np.savetxt("data.txt", records, "%g")
    solve(TWO_TRAITS.replace("WEIGHT(S)||", "WEIGHT(S)|6 5|"), out="ones")
    solve(TWO_TRAITS.replace("WEIGHT(S)||", "WEIGHT(S)|0 5|"))
    assert (solutions() == solutions("ones")).all()
    assert_renumbered_file_agrees()
