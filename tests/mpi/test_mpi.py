"""Under a real mpiexec, results are those of one process."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mme

pytest.importorskip("mpi4py")
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
# Starting the ranks takes longer than a run, so one start serves all the commands.
DRIVER = """
import contextlib, fcntl, io, json, os, sys
from numba.core import event
from mme.cli import main
from mme.mpi import files as pieces
from mme.inference import effects
from mme.inference.reliability import sampling
pieces._HEAD_BYTES, sampling._SAMPLES = 4000, 32

# One rank at a time compiles, so the others find its kernels in the cache.
class InTurn(event.Listener):
    lock, depth = open("compiling.lock", "w"), 0
    def on_start(self, _):
        self.depth += 1
        fcntl.flock(self.lock, fcntl.LOCK_EX)
    def on_end(self, _):
        self.depth -= 1
        if not self.depth:
            fcntl.flock(self.lock, fcntl.LOCK_UN)
event.register("numba:compiler_lock", InTurn())

outcomes, solved_unknowns = {}, effects._SOLVED_UNKNOWNS
for name, arguments in json.loads(sys.argv[1]).items():
    effects._SOLVED_UNKNOWNS = 0 if name in sys.argv[2:] else solved_unknowns
    with contextlib.redirect_stdout(out := io.StringIO()), contextlib.redirect_stderr(err := io.StringIO()):
        try:
            main([*arguments, "--out", name])
        except SystemExit as stop:
            outcomes[name] = [stop.code, out.getvalue(), err.getvalue()]
with open(f"rank-{os.environ['PMI_RANK']}.json", "w") as file:
    json.dump(outcomes, file)
"""
GIVEN, NONE = ["--var", "ped(id)=30", "--var", "residual=70"], ["--reliability", "none"]
PLAIN = ["records.csv", "y1 ~ C(hys) + age + (1|ped(id))", "--pedigree", "pedigree.csv"]
MATRICES = ["--var", "ped(id)=30,10;10,20", "--var", "id=9,1;1,9", "--var", "residual=70,9;9,50"]
RUNS = {
    "blup": ["blup", *PLAIN, *GIVEN, *NONE, "--ginverse", "bordered", "--contrast", "age"],
    "parquet": ["blup", "records.parquet", *PLAIN[1:], *GIVEN, *NONE, "--format", "parquet", "--no-inbreeding"],
    "text": ["blup", "tags.csv", PLAIN[1], "--pedigree", "shuffled.csv", *GIVEN, *NONE, "--groups", "G"],
    "random groups": ["blup", *PLAIN, *GIVEN, *NONE, "--group-years", "5", "--random-groups", "--weights", "lact"],
    "traits": [
        "blup",
        "records.csv",
        "y1 + late ~ C(hys) + C(lact)*poly(age, 2) + (1|id) + (1|ped(id))",
        *PLAIN[2:],
        *MATRICES,
        *NONE,
        "--index",
        "y1 - late",
    ],
    "empty rank": [
        "fit",
        "records.csv",
        "late ~ C(lact):age + (1|two) + (1|hys)",
        "--residual-by",
        "lact",
        "--probes",
        "4",
        *NONE,
    ],
    "maternal": [
        "blup",
        "records.csv",
        "y1 ~ legendre(age, 1) + (1|ped(id, dam)) + (1|mgs)",
        *PLAIN[2:],
        "--var",
        "ped(id,dam)=30,-5;-5,9",
        "--var",
        "mgs=2",
        *GIVEN[2:],
    ],
    "functions": [
        "blup",
        "records.csv",
        "y1 ~ ns(age, 3) + cut(id, 3) + ordered(lact) + I(two == 1):scale(age) + offset(age) + (1|hys + lact)",
        "--var",
        "hys+lact=20",
        *GIVEN[2:],
        *NONE,
    ],
    "reml": ["fit", *PLAIN, "--probes", "4", "--seed", "3", *NONE],
    "iminque": ["fit", *PLAIN, "--method", "iminque", "--probes", "4", *NONE],
    "minque": ["fit", "few.csv", "y1 ~ age + (1|hys)", "--method", "minque1", "--probes", "4", *NONE],
}
# Runs without the standard errors of the fixed effects, which take a solve for each.
WITHOUT_ERRORS = ["parquet", "text", "random groups", "traits", "iminque", "pig"]
UNTIDY = ["blup", "tagged", "y1 ~ age + (1|ped(id)) + (1|dam)", "--pedigree", "old", "--pedigree", "new"]
UNTIDY += [*GIVEN, "--var", "dam=5", *NONE]
# The kind of population, its animals, further options, and the most iterations.
NATIONAL = {
    "dairy": ("dairy", 1000, ["--groups", "G"], 200),
    "beef": ("beef", 2000, ["--groups", "G"], 150),
    "beef, random groups": ("beef", 2000, ["--groups", "G", "--random-groups"], 150),
    "pig": ("pig", 2000, [], 100),
}
FAULTS = {
    "one rank": (["blup", "spoilt.csv", *PLAIN[1:], *GIVEN], "spoilt.csv, line 1502: 'x' in column 'age'"),
    "all ranks": (["blup", *PLAIN], "needs a value for ped(id)"),
    "loop": (["blup", *PLAIN[:3], "loop.csv", *GIVEN], "their own ancestors: 1 → 1000 → 1 (line 2, line 1001)"),
    "direct": (["fit", *PLAIN, "--solver", "direct"], "does not run under MPI"),
}


def write_untidy(folder):
    """Two pedigrees that overlap, with other spellings, other columns and grandparents."""

    def tag(prefix, name):
        return pl.when(pl.col(name) > 0).then(prefix + pl.col(name).cast(str)).otherwise(pl.lit("0"))

    herd = mme.simulate(400)
    pedigree = herd.pedigree.join(herd.pedigree.select(dam="id", mgs="sire"), "dam", "left", maintain_order="left")
    old = pedigree[30:150].select(x=pl.lit("kin"), a=tag("NL", "id"), b=tag("nl", "sire"), c=tag("NL", "dam"))
    old.write_csv(folder / "old")
    new = pedigree[200:].vstack(pedigree[140:150])
    new = new.select(Mutter=tag("Nl ", "dam"), Tier=tag("nL", "id"), Vater=tag("NL", "sire"), mgs=tag("NL", "mgs"))
    new.write_csv(folder / "new")
    herd.records.with_columns(id=tag("nl ", "id")).write_csv(folder / "tagged")


def national_command(folder, name):
    """Write a national population's files, and return the command that evaluates it."""
    kind, animals, options, _ = NATIONAL[name]
    population = mme.simulate(animals, kind=kind)
    records, pedigree, variances = (str(folder / f"{kind}-{table}.csv") for table in ("records", "pedigree", "var"))
    population.records.write_csv(records)
    population.pedigree.write_csv(pedigree)
    population.varcorr().write_csv(variances)
    return ["blup", records, population.formula, "--pedigree", pedigree, "--variances", variances, *options, *NONE]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, herd = tmp_path_factory.mktemp("mpi"), mme.simulate(1000, traits=2, lactations=3)
    records = herd.records.with_columns(late=pl.when(pl.col("id") > 500).then("y2"), two=pl.col("id") % 2)
    records.write_csv(folder / "records.csv")
    records.write_parquet(folder / "records.parquet")
    herd.pedigree.write_csv(folder / "pedigree.csv")
    records[:50].write_csv(folder / "few.csv")
    spoilt = records.with_columns(records["age"].cast(str).scatter(1500, "x"))
    spoilt.write_csv(folder / "spoilt.csv")
    herd.pedigree.with_columns(herd.pedigree["sire"].clone().scatter([0, 999], [1000, 1])).write_csv(
        folder / "loop.csv"
    )
    # Text IDs, parents without rows, repeated rows, groups, leading zeros and recorded animals that the pedigree lacks.
    tag = {
        c: pl.when(pl.col(c) % 2 == 1).then("DE " + pl.col(c).cast(str)).otherwise(pl.col(c).cast(str).str.zfill(5))
        for c in ("id", "sire", "dam")
    }
    rows = pl.concat([herd.pedigree[20:-9], herd.pedigree[50:60]]).sample(fraction=1, shuffle=True, seed=1)
    sire = pl.when(pl.col("sire") == 0).then("G" + (pl.col("year") // 8).cast(str)).otherwise(tag["sire"])
    rows.with_columns(**tag | {"sire": sire}).write_csv(folder / "shuffled.csv")
    records.with_columns(id=tag["id"].str.strip_chars_start("0")).write_csv(folder / "tags.csv", separator=";")
    write_untidy(folder)
    national = {name: national_command(folder, name) for name in NATIONAL}
    faults = {name: arguments for name, (arguments, _) in FAULTS.items()}
    commands = json.dumps(RUNS | {"untidy": UNTIDY} | national | faults)
    driver = [sys.executable, "-c", DRIVER, commands, *WITHOUT_ERRORS]
    subprocess.run([MPIEXEC, "-n", "3", *driver], cwd=folder, check=True, timeout=400)
    return folder


def outcomes(folder, name):
    return [json.loads((folder / f"rank-{rank}.json").read_text())[name] for rank in range(3)]


def first_words(text):
    return [line.split()[:1] for line in text.splitlines()]


def notes_of(fit):
    return {note for note in fit.info["warnings"] if "zeros" not in note}


@pytest.mark.parametrize("name", RUNS)
def test_results_equal_one_process(folder, name, run, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("mme.inference.reliability.sampling._SAMPLES", 32)
    monkeypatch.setattr("mme.inference.reliability.has_local_rule", lambda term: False)  # to sample, as ranks do
    if name in WITHOUT_ERRORS:
        monkeypatch.setattr("mme.inference.effects._SOLVED_UNKNOWNS", 0)
    (status, out, err), *others = outcomes(folder, name)
    assert status == 0, err
    assert others == [[0, "", ""]] * 2
    alone = run(*RUNS[name], "--solver", "pcg", "--out", "single")
    assert first_words(out)[:-3] == first_words(alone.out)[:-3]
    divided, single = mme.load(name), mme.load("single")
    for table in single._content.tables:
        assert_frame_equal(divided.table(table), single.table(table), abs_tol=5e-3, rel_tol=1e-3)
    for key in ("records_used", "records_dropped", "equations", "rank_x", "terms", "iterations"):
        assert divided.info[key] == single.info[key]
    assert notes_of(divided) == notes_of(single)
    assert divided.info["checks"]["right_hand_side"] < 1e-4
    assert divided.info["mpi"]["ranks"] == 3
    np.testing.assert_allclose(divided.resid(), single.resid(), atol=1e-2)


def test_ranks_read_an_untidy_pedigree_as_one_process_does(folder, run, monkeypatch):
    monkeypatch.chdir(folder)
    status, _, said = outcomes(folder, "untidy")[0]
    assert status == 0, said
    assert "mgs is taken as the sire" in said
    assert run(*UNTIDY, "--out", "single").status == 0
    assert_frame_equal(mme.load("untidy").ranef(), mme.load("single").ranef(), abs_tol=5e-3, check_dtypes=False)


@pytest.mark.parametrize("name", NATIONAL)
def test_national_models_reach_the_exact_solutions_in_few_iterations(folder, name, run, tmp_path):
    status, _, said = outcomes(folder, name)[0]
    assert status == 0, said
    assert run(*national_command(tmp_path, name), "--solver", "direct", "--out", str(tmp_path / "exact")).status == 0
    divided, exact = mme.load(folder / name), mme.load(tmp_path / "exact")
    assert divided.info["rank_x"] == exact.info["rank_x"]
    assert divided.info["solver_iterations"] <= NATIONAL[name][-1]

    variances = exact.varcorr().filter(pl.col("trait1") == pl.col("trait2"), pl.col("effect1") == pl.col("effect2"))
    deviations = variances.select("term", trait="trait1", effect="effect1", deviation=pl.col("estimate").sqrt())
    errors = exact.ranef().with_columns(error=pl.col("estimate") - divided.ranef()["estimate"])
    errors = errors.cast(dict.fromkeys(("term", "trait", "effect"), pl.String))
    errors = errors.join(deviations, ["term", "trait", "effect"])
    assert len(errors) == len(divided.ranef())
    assert (errors["error"].abs() / errors["deviation"]).max() < 1e-4


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_ends_all_ranks_with_one_message(folder, name):
    (status, out, err), *others = outcomes(folder, name)
    assert (status, out, err.count("Error:")) == (2, "", 1)
    assert FAULTS[name][1] in err
    assert others == [[2, "", ""]] * 2
    assert not (folder / name).exists()


def test_the_exit_status_of_mpiexec(folder):
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "mme", *FAULTS["one rank"][0], "--quiet"]
    outcome = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert (outcome.returncode, outcome.stdout, len(outcome.stderr.splitlines())) == (2, "", 1)
