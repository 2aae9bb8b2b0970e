"""The command that --translate prints, run and held to the parameter file's own answers."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mme
from tests.f90.helpers import (
    ANIMALS,
    GENOMIC,
    NUMBERED,
    PEDIGREE,
    PUBLIC_FILES,
    RAW,
    RECORDS,
    REFUSED_FILES,
    TWO_TRAITS,
    animal_values,
    solve,
    translated,
    write,
)
from tests.f90.numbered import KINDS, MODELS, Case
from tests.helpers import column, theta

pytestmark = pytest.mark.usefixtures("herd_files")
ROUNDING = 1e-3  # of inbreeding, in the codes of add_an_upginb


def test_the_command_reads_the_users_own_files(run):
    solve(RAW)
    before = set(Path().iterdir())
    command = mme.blupf90("model.par", translate=True)
    assert command == (
        "mme blup data.txt 'V3 ~ C(V2) + (1|ped(V1))' --pedigree ped.txt --pedigree-columns 1,2,3 --missing V3=0 "
        "--var 'ped(V1)=1' --var residual=2"
    )
    assert set(Path().iterdir()) == before
    values = translated(run, "model.par")[1].ranef()
    by_id = dict(zip(map(int, values["level"]), values["estimate"], strict=True))
    assert_allclose([by_id[animal] for animal in ANIMALS], animal_values(), atol=ROUNDING)


MATERNAL = RAW.replace("animal|", "animal|OPTIONAL|pe mat mpe|").replace("VARIANCES|1|", "VARIANCES|1 0|0 0.5|")
SLOPES = RAW.replace("(CO)VARIANCES|1|", "RANDOM_REGRESSION|data|RR_POSITION|5 4|(CO)VARIANCES|1 0.1|0.1 0.5|")
DIAGONAL = "EFFECT|1 cross alpha|RANDOM|diagonal|(CO)VARIANCES|0.5|"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (MATERNAL, [], "(1|ped(V1, dam)) + (1|V1) + (1|dam)"),
        (MATERNAL.replace("PED_DEPTH", "FILE_POS|1 2 3 2|PED_DEPTH"), [], "records.csv"),
        (SLOPES, [], "(0 + V5 + V4|ped(V1))"),
        (RAW + DIAGONAL + "EFFECT|4 cov|NESTED|1 alpha|RANDOM|diagonal|", [], "(1|V1) + (0 + x4|V1_2)"),
        (RAW + "EFFECT|4 cov|RANDOM|diagonal|", [], "(0 + x4|all)"),
        (TWO_TRAITS.replace("2 2 cross alpha", "2 0 cross alpha|EFFECT|0 4 cov"), [], "'V7 ~ 0 + V4 + (1|ped(V1))'"),
        (TWO_TRAITS.replace("(S)||", "(S)|5 6|"), ["missing 28.83"], "--weights V5 --weights V6"),
        ("COMBINE 8 2 2|" + RAW.replace("2 cross", "8 cross"), [], "C(V8)"),
        (RAW.replace("|pedigree|", "|no-inbreeding|"), ["sol se"], "--no-inbreeding"),
        (RAW.replace("OUTPUT||", "OUTPUT|4|"), ["hetres_pos 4", "hetres_pol 0.5 0.3"], "--weights weight"),
        (
            GENOMIC,
            ["AlphaBeta 0.8 0.2", "GammaDelta 0.01 0", "no_tunedG_first"],
            "--blend 0.2 --ridge 0.01 --blend-first",
        ),
        (GENOMIC, ["no_quality_control", "snp_p_value"], "--genotypes snp.txt --no-qc --gwas"),
        (GENOMIC, ["excludeSample 1 2", "tunedG 0"], "--frequencies"),
        (GENOMIC, ["TauOmega 1 0.7"], "--inverse K2="),
    ],
    ids=lambda value: value if isinstance(value, str) and "DATAFILE" not in value else "",
)
def test_the_same_fitted_values(text, options, expected, run):
    fit = solve(text, *options)
    printed, same = translated(run, "model.par")
    assert expected in printed.out
    assert_allclose(same.fitted(), fit.fitted(), atol=ROUNDING)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (NUMBERED, ["se_covar_function h2 G_2_2_1_1/(G_2_2_1_1+R_1_1)"]),
        (TWO_TRAITS.replace("0.5|0.5", "0|0"), ["constant_var 2 1 2", "se_covar_function r G_2_2_1_2/G_2_2_2_2"]),
        (
            RAW.replace("animal|", "animal|OPTIONAL|mat|").replace("S|1|", "S|1 0|0 0.5|"),
            ["se_covar_function m G_3_3_1_1"],
        ),
        (NUMBERED, ["hetres_int 2 2", "se_covar_function g G_2_2_1_1"]),
    ],
    ids=["one trait", "held elements", "no covariance", "classes"],
)
def test_the_same_estimates(text, options, run):
    fit = solve(text, *options, fit=True)
    printed, same = translated(run, "model.par", "--fit", "--max-iterations", 50)
    assert printed.out.startswith("mme fit")
    assert printed.out.endswith("--max-iterations 50\n")
    assert_allclose(theta(same)[np.abs(theta(same)) > 1e-9], theta(fit)[np.abs(theta(fit)) > 1e-9], rtol=5e-3)
    assert column(same.derived())[-1] == pytest.approx(column(fit.derived())[-1], rel=5e-3, abs=1e-6)


def test_the_same_estimates_where_a_trait_lacks_an_effect(run):
    text = TWO_TRAITS.replace("animal|", "animal|OPTIONAL|mat|")
    fit = solve(text.replace("1 0.2|0.2 1.5", "1 0.2 0 0|0.2 1.5 0 0|0 0 0.5 0|0 0 0 0"), "method VCE")
    assert translated(run, "model.par")[1].info["loglik"] == pytest.approx(fit.info["loglik"], abs=5e-3)


def test_a_cut_pedigree_and_words_for_missing_get_tables(run):
    np.savetxt("data.txt", RECORDS[RECORDS[:, 0] > 30], "%g")
    Path("data.txt").write_text(Path("data.txt").read_text().replace(" 1 ", " NA "))
    pedigree = PEDIGREE.astype(str)
    np.savetxt("ped.txt", np.where(pedigree == "29", "NA", pedigree), "%s")
    fit = solve(RAW.replace("PED_DEPTH|0", "PED_DEPTH|1"))
    printed, same = translated(run, "model.par", "--out", "tables")
    assert "records.csv in tables" in printed.err
    assert len(same.ranef()) == len(fit.ranef()) < 20
    assert_allclose(same.fitted(), fit.fitted(), atol=ROUNDING)

    assert run("blupf90", "model.par", "--translate", "--out", "tables").out == printed.out
    write(RAW.replace("PED_DEPTH|0", "PED_DEPTH|2"))
    assert run("blupf90", "model.par", "--translate", "--out", "tables").status == 0
    Path("tables/records.csv").write_text("my own")
    assert "add --overwrite" in run("blupf90", "model.par", "--translate", "--out", "tables").err
    assert run("blupf90", "model.par", "--translate", "--out", "tables", "--overwrite").status == 0


def test_headings_name_the_columns(run):
    Path("data.txt").write_text("cow sex milk-kg age w1 w2 fat\n" + Path("data.txt").read_text())
    fit = solve(RAW.replace("TRAITS", "SKIP_HEADER|1|TRAITS"))
    printed, same = translated(run, "model.par")
    assert "`milk-kg` ~ C(sex) + (1|ped(cow))" in printed.out
    assert_allclose(same.fitted(), fit.fitted(), atol=ROUNDING)


def test_numbered_genotypes_are_written_under_their_levels(run):
    lines = Path("snp.txt").read_text().splitlines()
    Path("snp.txt").write_text("".join(f"cow{line}\n" for line in lines))
    Path("snp.txt_XrefID").write_text("".join(f"{animal} cow{animal}\n" for animal in ANIMALS))
    solve(RAW)
    codes = np.loadtxt("out/renadd02.ped", int)
    np.savetxt("ped.txt", np.column_stack([PEDIGREE, codes[np.argsort(codes[:, 9]), 3]]), "%d")
    fit = solve(NUMBERED.replace("add_animal", "add_an_upginb"), "SNP_file snp.txt")
    printed, same = translated(run, "model.par")
    assert "genotypes.txt --no-qc" in printed.out
    assert_allclose(same.fitted(), fit.fitted(), atol=ROUNDING)


OVERLAID = (["4 4 4 cross", "7 7 0 cross", "6 6 N cross"], MODELS["animal"][1])


@pytest.mark.parametrize(
    ("kind", "model"),
    [(kind, MODELS["animal"]) for kind in KINDS]
    + [("add_an_upg", MODELS[name]) for name in list(MODELS)[1:] if name != "shared equations"]
    + [("add_animal", OVERLAID), ("diagonal", MODELS["maternal for one trait"])],
)
def test_every_kind_of_numbered_model(tmp_path, run, kind, model):
    case = Case(tmp_path, kind, *model)
    case.run()
    printed, same = translated(run, "par")
    has_diffuse_groups = "upg" in kind and "--inverse" in printed.out  # of variance 10⁶
    assert_allclose(same.fitted(), case.fit.fitted(), atol=1e-5 if has_diffuse_groups else 1e-7)


def test_what_no_formula_has_is_refused_or_named(tmp_path, run):
    Case(tmp_path, "add_animal", *MODELS["shared equations"]).run()
    assert "No formula has a fixed effect through several columns" in run("blupf90", "par", "--translate").err
    Case(tmp_path, "add_an_upginb", *MODELS["animal"]).run()
    assert "NOT quite the file's" in run("blupf90", "par", "--translate", "--fit").err
    write(RAW.replace("OUTPUT||", "OUTPUT|4|"), "hetres_pos 4", "hetres_pol 0.5 0.3")
    assert "No flag estimates the residual model" in run("blupf90", "model.par", "--fit", "--translate").err


SMALL_FILES = [path for path in PUBLIC_FILES if path.name not in REFUSED_FILES and b"simdata" not in path.read_bytes()]


@pytest.mark.parametrize("path", [path for path in SMALL_FILES if ".4." not in path.name], ids=lambda path: path.name)
def test_the_public_files(path, run):
    fit = mme.blupf90(path, out="out")
    assert_allclose(translated(run, path)[1].fitted(), fit.fitted(), atol=ROUNDING)
    if Path("out/renf90.par").exists():
        assert_allclose(mme.blupf90("out/renf90.par").fitted(), fit.fitted(), atol=1e-9)
