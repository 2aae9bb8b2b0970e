"""Every keyword and option of 168 public parameter files, and of BLUPF90's documents, has a known fate."""

import re
from pathlib import Path

import numpy as np
import pytest

import mme
from mme.f90 import catalogue
from mme.f90.keywords import KEYWORDS
from tests.f90.helpers import (
    GENOMIC,
    NUMBERED,
    RAW,
    RECORDS,
    assert_renumbered_file_agrees,
    solutions,
    solve,
    write,
    write_plink,
)
from tests.helpers import ROOT, notes

PAGE = (ROOT / "docs/blupf90.md").read_text()
SECTIONS = dict(re.findall(r"(?ms)^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", PAGE))

# Each changes a file of results, when it is added to the options before the colon.
FOLLOWED = """
missing 28.83; method VCE; sol se; SNP_file snp.txt; origID; residual; remove_all_missing; store_accuracy 2
store_accuracy 2: acctype 0.5; method VCE: maxrounds 0; method VCE: constant_var 2 1 1; solv_method FSPAK
se_covar_function h2 G_2_2_1_1/(G_2_2_1_1+R_1_1); cat 2; hetres_int 2 2: hetres_var classes
"""
FOLLOWED_WITH_GENOTYPES = """
no_quality_control; AlphaBeta 0.8 0.2; GammaDelta 0.01 0; TauOmega 1 0.7; tunedG 0; no_tunedG_first; minfreq 0.2
callrate 0.99; callrateAnim 0.999; exclusion_threshold 0.1; exclusion_threshold 0.1: verify_parentage 0; whichfreq 1
whichfreq 0: FreqFile other; tunedG 0: whichfreqScale 1; whichG 2; weightedG weights
TauOmega 1 0: omit_ainv; map_file map.txt
chrinfo chrinfo; map_file map.txt: excludeCHR 1; map_file map.txt, exclusion_threshold 0.1: sex_chr 30; snp_p_value
minfreq 0, whichfreq 1, tunedG 0: monomorphic 0; apy 1 1 proven.le.20; which_weight 2; thrStopCorAG 0.99; missingAIPL
thrStopCorAG 0.99: thrCorAG 2; exclusion_threshold_snp 0.1: number_parent_progeny_evaluations 10
number_parent_progeny_evaluations 10: exclusion_threshold_snp 0.1
"""
NOTED = """
use_yams; alpha_size 40; EM-REML 10; saveGInverse; solution mean; conv_crit 1d-12; blksize 3; fact_once memory
maxrounds 100; nthreads 4; save_halfway_samples 100; saveA22Inverse; createGimA22i 0; cumulative; include_effects 2
high_threshold_diagonal_g 1.6; low_threshold_diagonal_g 0.7; include_pev; max_field_readline 200; maxsnp 1000000
max_string_readline 2000; minmaxrr 5 305; msg 100; num_threads_pcg 4; num_threads_pregs 4; readGimA22i; readGInverse
samples_se_covar_function 1000; saveAinv; saveAinvOrig; saveAscii; saveG; saveGInverseOrig; seed 1 2; snp_svd stop
store_pev_pec 2; threshold_duplicate_samples 0.9; tol 1d-14; type 1.0; windows_variance 20; windows_variance_mbp 1
windows_variance_type 2; Manhattan_plot_R; stdresidual; se_covar_function; se_covar_function h2 G_9_9_1_1; excludeCHR
approx_log_like; fact_one memory; remove-all-missing; saveGInve2se; tunedG2; use-yams; store_accuracy 1
"""
REFUSED = ["random_upg 1", "whichG 3", "tunedG 4", "apy 2", "hwe 0.15", "thresholds 0 1", "censored 1", "method Gibbs"]


def entries(text):
    return [entry.strip() for entry in re.split("[;\n]", text) if entry.strip()]


def in_section(name, section):
    return re.search(rf"`{re.escape(name)}[` ]", SECTIONS[section])


def outcome(text, options, folder):
    """Return the files of a run, but for those that repeat the options or hold times; or its error."""
    try:
        solve(text, *options, out=folder)
    except mme.MMEError as error:
        return str(error)
    ignored = ("renf90.par", "summary.json", "model.json", "model-arrays.npz")
    files = {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name not in ignored}
    return files | {"derived": str(mme.load(folder).info["derived"])}


@pytest.fixture
def inputs(herd_files):
    """Give every option something to act on."""
    records = RECORDS.copy()
    records[0, 2] = 0
    records[1, 2] = 28.83
    np.savetxt("data.txt", records, "%g")
    lines = Path("snp.txt").read_text().splitlines()
    lines[0] = lines[0][:-2] + "5" + lines[0][-1]
    lines = [line[:-1] + "0" for line in lines]  # a marker with one allele
    lines[-1] = lines[-1][:-3] + ("0" if lines[34][-3] == "2" else "2") + lines[-1][-2:]
    Path("snp.txt").write_text("\n".join(lines))
    Path("weights").write_text("1\n3\n" * 60)
    Path("classes").write_text("0.001 1000")
    for name, frequency in (("freqdata", 0.4), ("other", 0.6)):
        Path(name).write_text("".join(f"{i + 1} {frequency}\n" for i in range(120)))
    Path("chrinfo").write_text("".join(f"{i + 1} 1 {i}\n" for i in range(120)))


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize(
    ("text", "entry"),
    [(RAW, entry) for entry in entries(FOLLOWED)] + [(GENOMIC, entry) for entry in entries(FOLLOWED_WITH_GENOTYPES)],
    ids=lambda value: "" if "|" in value else value,
)
def test_followed_options_change_the_results(text, entry):
    before, _, option = entry.rpartition(": ")
    name, others = option.split()[0], before.split(", ") if before else []
    if name == "origID":
        text = NUMBERED
    elif name == "solv_method":
        text += "EFFECT|2 cross alpha|"
    elif name == "cat":
        np.savetxt("data.txt", np.column_stack([RECORDS[:, :2], 1 + (RECORDS[:, 2] > 28)]), "%d")
    elif name == "missingAIPL":
        Path("snp.txt").write_text(Path("snp.txt").read_text().replace("5", "3", 1))
    changed = outcome(text, [*others, option], "with")
    assert changed != outcome(text, others, "without")
    assert isinstance(changed, dict) or "correlate" in changed
    assert in_section(name, "Followed")


@pytest.mark.usefixtures("herd_files")
def test_noted_options_are_named_and_change_nothing():
    solve(GENOMIC, out="without")
    printed = notes(solve(GENOMIC, *entries(NOTED)))
    assert (solutions() == solutions("without")).all()
    for name in (entry.split()[0] for entry in entries(NOTED)):
        assert re.search(rf"OPTION ([\w-]+, )*{name}\b", printed), name
        if name not in catalogue.KNOWN:
            assert f"{name} is not known, and is passed over as in BLUPF90. Did you mean" in printed


@pytest.mark.usefixtures("herd_files")
@pytest.mark.parametrize("option", REFUSED)
def test_refused_options_have_their_reason_in_the_docs(option):
    with pytest.raises(mme.InputError, match=f"OPTION {option} is not supported: "):
        solve(GENOMIC, option)
    assert in_section(option.split()[0], "Refused")


@pytest.mark.usefixtures("herd_files")
def test_options_of_genotypes_are_only_noted_without_any():
    assert "OPTION whichG, hwe would need genotypes" in notes(solve(RAW, "hwe 0.15", "whichG 3"))


@pytest.mark.usefixtures("herd_files")
def test_a_weight_of_zero_is_missing():
    records = RECORDS.copy()
    records[:5, 4] = 0
    np.savetxt("data.txt", records, "%g")
    assert solve(RAW.replace("WEIGHT(S)||", "WEIGHT(S)|5|"), "missing_in_weights").info["records_used"] == 67


def test_the_docs_list_the_whole_catalogue():
    by_section = {
        "Followed": (*catalogue.FOLLOWED, *catalogue.GENOMIC),
        "Noted": [name for names in catalogue.NOTED.values() for name in names],
        "Refused": (*catalogue.REFUSED, *catalogue.REFUSED_WITH_GENOTYPES),
        "Keywords": KEYWORDS,
    }
    assert not [name for section, names in by_section.items() for name in names if not in_section(name, section)]
    assert len(set(catalogue.KNOWN)) == len(catalogue.KNOWN)


@pytest.mark.usefixtures("herd_files")
def test_every_keyword_in_one_of_two_files():
    write_plink("g")
    for name in ("data.txt", "ped.txt"):
        Path(f"headed-{name}").write_text("a heading\n" + Path(name).read_text())
    raw = (
        "COMBINE 8 2 2|DATAFILE|headed-data.txt|SKIP_HEADER|1|TRAITS|3|FIELDS_PASSED TO OUTPUT|1 7|WEIGHT|5|"
        "RESIDUAL_VARIANCE|2|EFFECT|8 cross alpha|EFFECT|4 cov|NESTED|2 numer|"
        "EFFECT|2 cross alph|FIXED_REGRESSION|data|RR_POSITION|6|EFFECT|1 cross number|RANDOM|animal|"
        "OPTIONAL|pe mat mpe|FILE|headed-ped.txt|SKIP_HEADER|1|FILE_POS|1 2 3 0 0|SNP_FILE||PLINK_FILE|g|PED_DEPTH|0|"
        "GEN_INT|1 3 9|REC_SEX|1|UPG_TYPE|in_ped|INBREEDING|pedigree|RANDOM_REGRESSION|data|RR_POSITION|6|"
        "(CO)VARIANCES|1 0|0 1|(CO)VARIANCES_PE|0.5|(CO)VARIANCES_MPE|0.2|"
    )
    assert [term["name"] for term in solve(raw).info["terms"]] == ["effect4+effect5", "effect6", "effect7"]
    assert_renumbered_file_agrees()
    both = raw.replace("WEIGHT", "WEIGHT(S)") + Path("out/renf90.par").read_text()
    assert all(keyword in both for keyword in KEYWORDS)


@pytest.mark.usefixtures("herd_files")
@pytest.mark.parametrize(
    ("text", "refused"),
    [
        (RAW.replace("|animal|", "|sire|"), "RANDOM sire"),
        (RAW.replace("|pedigree|", "|self 2|"), "INBREEDING self"),
        (RAW.replace("(CO)VARIANCES|1|", "RANDOM_REGRESSION|legendre|RR_POSITION|2 4|"), "RANDOM_REGRESSION legendre"),
        (NUMBERED.replace("add_animal", "par_domin"), "par_domin"),
    ],
    ids=lambda value: "" if "|" in value else value,
)
def test_refused_keywords_have_their_reason_in_the_docs(text, refused):
    with pytest.raises(mme.InputError, match=f"{refused} is not supported"):
        mme.blupf90(write(text))
    assert in_section(refused, "Refused")
