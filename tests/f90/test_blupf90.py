"""Parameter files against BLUPF90's published numbers, and against its equations built densely from its rules."""

import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mme
from tests.f90.helpers import PUBLIC, PUBLIC_FILES, REFUSED_FILES
from tests.f90.numbered import KINDS, MODELS, PAIR, Case
from tests.helpers import ROOT, column, notes, reference_answers, with_groups
from tests.relationship.genomic.dense import blended, genomic, tuned

EXAMPLES = reference_answers("blupf90/answers.json")["examples"] if PUBLIC.exists() else {}


def solutions(path):
    """Return the last column by trait, effect and the column before it."""
    rows = [line.split() for line in path.read_text().splitlines()[1:]]
    return {(int(row[0]), int(row[1]), row[-2]): float(row[-1]) for row in rows}


@pytest.mark.parametrize("path", PUBLIC_FILES, ids=lambda path: path.name)
def test_every_public_file_runs_or_is_refused(path, run, tmp_path):
    example = EXAMPLES.get(path.name, {})
    defaults = "old" if "solutions" in example else "current"  # the published solutions are an old version's
    outcome = run("blupf90", path, "--defaults", defaults, "--out", tmp_path)
    assert outcome.status == 2 * (path.name in REFUSED_FILES), outcome.err
    assert REFUSED_FILES.get(path.name, "") in outcome.err
    if not outcome.status:
        assert np.max(list(mme.load(tmp_path).info["checks"].values())) < 1e-8  # unlike max, this keeps a NaN
    if "solutions" in example:
        by_key = solutions(tmp_path / "solutions")
        if "renum" in path.name:
            by_key |= solutions(tmp_path / "solutions.orig")
        ours = [by_key[trait, effect, str(level)] for trait, effect, level, _ in example["solutions"]]
        assert_allclose(ours, [row[3] for row in example["solutions"]], 0, example["tolerance"])


@pytest.mark.parametrize("name", ["aireml1.txt", "aireml2.txt", "aireml2a.txt"])
def test_published_variances(reference, name):
    fit, published = mme.blupf90(PUBLIC / name), EXAMPLES[name]["variance_components"]
    for (estimate, se), key in zip(fit.varcorr().select("estimate", "se").rows(), "GR", strict=True):
        if key in published:
            assert estimate == pytest.approx(published[key]["value"], abs=2e-3)
            assert se == pytest.approx(published[key]["se"], rel=2e-3)
    if "hetres" in published:
        assert_allclose(column(fit.table("residual-model")), published["hetres"]["value"], atol=1e-5)
        assert fit.table("residual-model")["se"][0] == pytest.approx(published["hetres"]["se_first"], rel=2e-3)
    else:
        assert fit.derived().filter(name="h2").select("estimate", "se").row(0) == pytest.approx(
            (0.3807, 0.03014), abs=5e-4
        )


def test_published_covariances_of_four_traits(reference):
    fit, published = mme.blupf90(PUBLIC / "complicatedparam1.txt", fit=True), EXAMPLES["complicatedparam1.txt"]
    matrices = (np.array(published["variance_components"][key]) for key in ("G_effect_4", "G_effect_5", "R"))
    assert_allclose(
        column(fit.varcorr()), np.concatenate([m[np.triu_indices(4)] for m in matrices]), atol=published["tolerance"]
    )


def test_published_quality_control(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # with the codes of groups, which that file cannot have, made unknown
    (tmp_path / "pedigreeqc1.txt").write_text(re.sub(r"\b1[6-9]\b", "0", (PUBLIC / "pedigreeqc1.txt").read_text()))
    fit, published = mme.blupf90(PUBLIC / "paramqc1.txt", defaults="old"), EXAMPLES["paramqc1.txt"]
    assert fit.table("quality").filter(kind="animal")["name"].to_list() == published["animals_removed"]
    assert len(fit.table("quality").filter(kind="marker")) == published["markers_removed"]
    structure = fit._model.design.terms[0].structure
    expected = np.delete(np.delete(published["Ginv_minus_A22inv"], 1, 0), 1, 1)
    assert_allclose(structure.correction(np.eye(8)), expected, atol=published["tolerance"])


def test_published_renumbering(reference, tmp_path):
    def pedigree(name):
        mme.blupf90(PUBLIC / name, out=tmp_path)
        return {
            row[9]: list(map(int, row[:9]))
            for row in map(str.split, (tmp_path / "renadd04.ped").read_text().splitlines())
        }

    codes = {animal: row[3] for animal, row in pedigree("renum9d.txt").items()}
    assert codes == EXAMPLES["renum9d.txt"]["inbreeding_codes"]
    groups = {animal: [row[1] - 15, row[2] - 15] for animal, row in pedigree("renum9c.txt").items() if row[1] > 15}
    assert groups == EXAMPLES["renum9c.txt"]["sire_and_dam_group"]
    fit = mme.blupf90(PUBLIC / "renum9a.txt", out=tmp_path)
    assert fit.fixef().filter(term="effect4")["level"].to_list() == list(
        EXAMPLES["renum9a.txt"]["records_per_level_of_effect_4"]
    )
    assert not (tmp_path / "renadd04.ped").exists()


@pytest.mark.parametrize(
    ("kind", "model"), [(kind, "animal") for kind in KINDS] + [("add_an_upg", name) for name in list(MODELS)[1:]]
)
def test_solutions_are_those_of_the_manuals_equations(tmp_path, kind, model):
    case = Case(tmp_path, kind, *MODELS[model])
    assert_allclose(case.run()[:, 3], case.solution(), atol=1e-7)
    assert_allclose(mme.load(tmp_path / "out").resid(), case.fit.resid())
    assert_allclose(case.run(solver="pcg")[:, 3], case.solution(), atol=2e-3)


def test_standard_errors_and_residuals(tmp_path):
    case = Case(
        tmp_path, "add_animal", ["4 4 4 cross", "6 6 N cross"], PAIR, "OPTION sol se\nOPTION residual\nOPTION blksize 2"
    )
    written = case.run(report=True)
    c, rhs = case.equations()
    assert_allclose(written[:, 3:].T, [np.linalg.solve(c, rhs), np.sqrt(np.diag(np.linalg.inv(c)))], atol=1e-7)
    assert written[[0, 1, 2, -1], :3].tolist() == [[1, 1, 1], [2, 1, 1], [1, 1, 2], [2, 2, 24]]
    assert_allclose(
        np.loadtxt(tmp_path / "out/yhat_residual").reshape(-1, 2, 2).sum(axis=1), case.data[:, :2], atol=1e-7
    )
    assert all(words in notes(case.fit) for words in ("blksize", "ignores inbreeding"))


@pytest.mark.parametrize(
    ("kind", "current", "tau", "omega"), [("add_animal", False, 1, 1), ("add_an_upg", True, 1.2, 0.6)]
)
def test_single_step_by_its_options(tmp_path, kind, current, tau, omega):
    options = (
        f"SNP_file snp|no_quality_control|thrStopCorAG -1|TauOmega {tau} {omega}|AlphaBeta 0.8 0.2|GammaDelta 0.01 0"
    )
    case = Case(tmp_path, kind, *MODELS["animal"], "".join(f"OPTION {option}\n" for option in options.split("|")))
    calls, levels = np.random.default_rng(0).integers(0, 3, (8, 60)), np.array([9, 3, 17, 1, 22, 5, 12, 7])
    (tmp_path / "snp").write_text("".join(f"A{i} {''.join(map(str, row))}\n" for i, row in enumerate(calls)))
    (tmp_path / "snp_XrefID").write_text("".join(f"{level} A{i}\n" for i, level in enumerate(levels)))
    pedigree = mme.Pedigree(pl.DataFrame(case.pedigree[:, :3] * (case.pedigree[:, :3] <= 24), ["id", "sire", "dam"]))
    rows = [list(pedigree.ids).index(str(level)) for level in levels]
    a, ridge = mme.dense.relationship(pedigree)[np.ix_(rows, rows)], 0.01 * np.eye(8)
    if current:
        g = blended(genomic(calls), a, 0.2) + ridge
    else:
        g = tuned(blended(genomic(calls), a, 0.2, tuning=False) + ridge, a)
    case.inverse[np.ix_(levels - 1, levels - 1)] += tau * np.linalg.inv(g) - omega * np.linalg.inv(a)
    assert_allclose(case.run(defaults=None if current else "old")[:, 3], case.solution(), atol=1e-4)
    if kind == "add_animal":
        table = case.fit.ranef().filter(trait="y1").sort(pl.col("level").cast(int))
        variances = column(table, "pev") / (1 - column(table, "reliability"))
        assert_allclose(variances, 2 * np.diag(np.linalg.inv(case.inverse)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# a comment", "OPTION random_upg 1", "line 1: OPTION random_upg 1 is not supported"),
        ("add_animal", "par_domin", "RANDOM_TYPE par_domin is not supported"),
        ("4 4 5 cross", "4 4 3 cross", r"data, line \d+: 4 in column 4 is not one of 0 to 3"),
        ("4 4 5 cross", "4 9 5 cross", "line 1: there is no column 9"),
        ("1 3\n", "2 3\n", "not symmetric"),
        ("WEIGHT(S)\n3", "WEIGHT(S)\n3 8", "the weight is negative"),
        ("0.5 0.5 1.0", "0 0 0", "would take it as fixed"),
        ("0.5 0.5 1.0", "5 5 1", "effect6 is not positive definite"),
        ("FILE\nped", "FILE\nabsent", "absent is neither"),
        ("NUMBER_OF_EFFECTS\n6\n", "", "stands where NUMBER_OF_EFFECTS should"),
    ],
)
def test_faults(tmp_path, old, new, message):
    case = Case(tmp_path, "add_animal", *MODELS["animal"])
    case.text = case.text.replace(old, new)
    with pytest.raises(mme.MMEError, match=message):
        case.run()
    assert not (tmp_path / "out").exists()


RAW = """DATAFILE\nraw\nSKIP_HEADER\n1\nTRAITS\n6\nFIELDS_PASSED TO OUTPUT\n\nWEIGHT(S)\n\nRESIDUAL_VARIANCE\n289
EFFECT\n5 cross alpha\nEFFECT\n1 cross alpha\nRANDOM\nanimal\nOPTIONAL\nmat mpe
FILE\nped\nSKIP_HEADER\n1\nFILE_POS\n1 2 3 0 4
PED_DEPTH\n0\nUPG_TYPE\nyob\n2010\nINBREEDING\npedigree\n(CO)VARIANCES\n150 -30\n-30 90\n(CO)VARIANCES_MPE\n50\n"""


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    pl.read_csv(ROOT / "data/weaning.csv").filter(pl.col("id") % 7 == 0).write_csv(folder / "raw", separator=" ")
    pl.read_csv(ROOT / "data/pedigree.csv").write_csv(folder / "ped", separator=" ")
    return folder


def test_renumbering_gives_the_model_of_the_formula(raw):
    (raw / "par").write_text(RAW)
    fit, pedigree = mme.blupf90(raw / "par"), pl.read_csv(ROOT / "data/pedigree.csv")
    pedigree = with_groups(pedigree, "g" + (pl.col("year") >= 2010).cast(pl.Int8).cast(str))
    same = mme.blup(
        "weight ~ sex + (1|ped(id, dam)) + (1|dam)", raw / "raw", [150, -30, 90, 50, 289], pedigree=pedigree, groups="g"
    )
    values = fit.ranef(fit.info["terms"][0]["name"]).sort("level", maintain_order=True)
    expected = same.ranef("ped(id,dam)").sort("level", maintain_order=True)
    assert values["level"].equals(expected["level"])
    # The codes hold inbreeding to three digits.
    assert_allclose(column(values), column(expected), atol=5e-3, equal_nan=False)
    assert_allclose(column(fit.derived()), column(same.derived()), equal_nan=False)


def test_the_depth_of_the_pedigree(tmp_path):
    (tmp_path / "raw").write_text("heading\n5 4 0 0 F 200\n")
    (tmp_path / "ped").write_text("heading\n" + "".join(f"{i} 0 {i - 1} 2000\n" for i in range(1, 7)))
    (tmp_path / "par").write_text(RAW.replace("PED_DEPTH\n0\nUPG_TYPE\nyob\n2010\n", ""))
    assert set(mme.blupf90(tmp_path / "par").ranef()["level"]) == set("2345")


@given(st.data())
def test_any_edit_of_a_file_runs_or_is_refused(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("edit")
    case = Case(folder, "add_an_upg", *MODELS["maternal for one trait"])
    (folder / "raw").write_text("h\n" + "".join(f"{i} 0 0 0 {i % 2} {i * i % 7 + 1}\n" for i in range(1, 20)))
    words = re.split(r"(\s+)", data.draw(st.sampled_from([case.text, RAW])))
    words[data.draw(st.integers(0, len(words) - 1))] = data.draw(
        st.sampled_from(["", "\n", "0", "1", "2", "-1", "cov", "x", "1e99", "\nOPTION missing\n"])
    )
    case.text = "".join(words)
    try:
        assert np.isfinite(case.run()).all()
    except mme.MMEError as error:
        assert str(error)


@pytest.mark.parametrize("path", [path for path in PUBLIC_FILES if ".rrm." in path.name], ids=lambda path: path.name)
def test_random_regressions_run_once_their_matrices_are_symmetric(path, tmp_path, monkeypatch):
    monkeypatch.chdir(path.parent)
    (tmp_path / "par").write_text(re.sub(r"(?s)\n\(CO\)VARIANCES.*", "\n", path.read_text()))
    fit = mme.blupf90(tmp_path / "par")
    assert len(fit.info["terms"][0]["slots"]) == (6 if "mltdm" in path.name else 3) * int(path.name[-5])
    assert fit.info["checks"]["right_hand_side"] < 1e-9
