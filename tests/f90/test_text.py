"""The liberties that people take with the text of a parameter file, and the slips that must not pass as such."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mme
from tests.f90.helpers import A_CODED, GENOMIC, NUMBERED, RAW, RECORDS, animal_values, blup, solutions, solve, write
from tests.helpers import notes

pytestmark = pytest.mark.usefixtures("herd_files")


@pytest.mark.parametrize(
    ("old", "new", "noted"),
    [
        ("FIELDS_PASSED TO OUTPUT||WEIGHT(S)||", "", ""),
        ("FIELDS_PASSED TO OUTPUT||WEIGHT(S)||", "FIELDS_PASSED|WEIGHT|", ""),
        ("WEIGHT(S)||RESIDUAL_VARIANCE|2", "WEIGHTS|0|RESIDUAL_VAR|2.0d0 the residual", ""),
        ("2 cross alpha", "2 CROSS alph", ""),
        ("2 cross alpha", "2 cross numeric herd", ""),
        ("2 cross alpha", "2 cross", ""),
        ("RANDOM|animal|", "RANDOM|Animal|OPTIONAL||", ""),
        ("PED_DEPTH|0", "FILE_POS|1 2 3 0 0 animal sire dam|SNP_FILE||PED_DEPTH|0 all generations", ""),
        ("PED_DEPTH|0", "PED_DEPTH 0|GEN_INT|1 3 9|REC_SEX|1|UPG_TYPE|", ""),
        ("|pedigree|", "|pedigree.txt|", ""),
        ("DATAFILE|data.txt|TRAITS|3", 'DATAFILE "data.txt"|TRAITS 3', ""),
        ("RANDOM|animal|FILE|ped.txt", "RANDOM animal|FILE .\\ped.txt", ""),
        ("(CO)VARIANCES|1", "", "there is no (CO)VARIANCES before this"),
        ("(CO)VARIANCES|1", "(CO)VARIANCES|1|OPTION missing 0|OPTION missing 28.83", "given earlier in another way"),
        ("(CO)VARIANCES|1", "COVARIANCES|1", ""),
        ("(CO)VARIANCES|1", "(CO)VARIANCES|1|(CO)VARIANCES_PE|3", "OPTIONAL does not ask for pe"),
        ("DATAFILE", "My first model|--------|DATAFILE", "line 1: 'My first model' is no keyword"),
        ("(CO)VARIANCES|1", "(CO)VARIANCES|1|Option sol se|OPRION missing 28.83", "Did you mean OPTION?"),
        ("(CO)VARIANCES|1", "(CO)VARIANCES|1|OPTION sol|7|END", "'END' is no keyword"),
        ("(CO)VARIANCES|1", "(CO)VARIANCES|1|EFFECT|0 cross alpha", "no trait has this effect"),
        (
            "(CO)VARIANCES|1",
            "(CO)VARIANCES|1|EFFECT|2 cross alpha|RANDOM|diag|FILE|ped.txt|(CO)VARIANCES|0",
            "passed over",
        ),
    ],
)
def test_liberties_change_nothing(old, new, noted):
    assert old in RAW
    assert noted in notes(solve(RAW.replace(old, new)))
    assert_allclose(animal_values(), blup(A_CODED), atol=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "keyword"),
    [
        ("|pedigree", "|no-inbreeding", "INBREEDING"),
        ("PED_DEPTH", "SNP_FILE|snp.txt|PED_DEPTH", "SNP_FILE"),
        ("|FILE", "|OPTIONAL|pe|FILE", "OPTIONAL"),
    ],
)
def test_a_value_beside_its_keyword_is_not_lost(old, new, keyword):
    text = RAW.replace(old, new)
    solve(text, out="plain")
    solve(text.replace(f"{keyword}|", f"{keyword} "))
    assert_allclose(solutions(), solutions("plain"))


def test_liberties_in_a_numbered_file():
    solve(NUMBERED, out="plain")
    text = NUMBERED.replace("WEIGHT(S)||EFFECTS:", "EFFECTS").replace("OBSERVATION(S)", "OBSERVATIONS")
    solve(text.replace("2 2 cross", "2 2 cross sex").replace("RESIDUAL VALUES", "RESIDUAL_VALUES"))
    assert_allclose(solutions(), solutions("plain"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(CO)VARIANCES|1", "(CO)VARIENCES|1", r"Did you mean \(CO\)VARIANCES\?"),
        ("(CO)VARIANCES|1", "OPTION sol se|(co)variances|1", "is not known"),
        (
            "PED_DEPTH|0|INBREEDING|pedigree",
            "INBREEDING|pedigree|PED_DEPTH|0",
            "'PED_DEPTH' is not known, or out of order.*comes before INBREEDING",
        ),
        ("PED_DEPTH|0", "SNP_INFO|info.txt", "'SNP_INFO' is not known"),
        ("2 cross alpha", "2 cross alpha|4 cov", "'4' is not known"),
        ("2 cross alpha", "2 cross text", "should end in alpha or numer"),
        ("RESIDUAL_VARIANCE|2", "RESIDUAL_VARIANCE|2,5", "numbers should stand here"),
        ("PED_DEPTH|0", "PED_DEPTH|all", "should stand here"),
        ("FILE|ped.txt|", "", "needs a FILE with the pedigree"),
    ],
)
def test_slips_that_would_change_the_model_are_refused(old, new, message):
    with pytest.raises(mme.InputError, match=message):
        solve(RAW.replace(old, new))


def test_all_that_is_not_supported_comes_in_one_message():
    text = GENOMIC.replace("|pedigree|", "|self 3|")
    text = text.replace("(CO)VARIANCES|1", "RANDOM_REGRESSION|legendre|RR_POSITION|1 4|(CO)VARIANCES|1 0 0 1")
    with pytest.raises(mme.InputError, match="for 6 reasons") as refusal:
        solve(text, "hwe 0.15", "whichG 3", "saveG", "tunedG 4", "apy 2")
    named = ("OPTION hwe", "whichG 3", "tunedG 4", "apy 2", "INBREEDING self", "RANDOM_REGRESSION legendre")
    assert all(name in str(refusal.value) for name in named)


def test_an_unknown_option_gets_the_nearest_name():
    printed = notes(solve(NUMBERED, "snp_file snp.txt", "use-yams", "frobnicate"))
    assert "line 24: OPTION snp_file is not known, and is passed over as in BLUPF90. Did you mean SNP_file?" in printed
    assert "Did you mean use_yams?" in printed
    assert printed.count("Did you mean") == 2


def test_records_without_traits_can_be_dropped_before_the_pedigree_is_traced():
    records = RECORDS.copy()
    records[records[:, 0] > 12, 2] = 0
    np.savetxt("data.txt", records, "%g")
    text = RAW.replace("PED_DEPTH|0|", "")
    assert len(solve(text).ranef()) == 40
    assert set(solve(text, "remove_all_missing").ranef()["level"]) == set(map(str, range(1, 13)))
    assert len(np.loadtxt("out/renf90.dat")) == np.count_nonzero(records[:, 2])


def test_a_namesake_in_the_working_folder_is_noted():
    Path("other").mkdir()
    Path("other/data.txt").write_text("1 1 1\n")
    assert f"{Path.cwd()}/data.txt is taken" in notes(mme.blupf90(write(RAW, name="other/model.par")))
