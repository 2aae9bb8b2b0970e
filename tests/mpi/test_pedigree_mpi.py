"""Merged pedigrees, other spellings and grandparents give the same answer on MPI ranks as in one process."""

import json
import subprocess
import sys

import polars as pl
from polars.testing import assert_frame_equal

import mme
from tests.mpi import test_mpi


def test_ranks_read_an_untidy_pedigree_as_one_process_does(tmp_path, run, monkeypatch):
    def tag(prefix, name):
        return pl.when(pl.col(name) > 0).then(prefix + pl.col(name).cast(str)).otherwise(pl.lit("0"))

    monkeypatch.chdir(tmp_path)
    herd = mme.simulate(400)
    pedigree = herd.pedigree.join(herd.pedigree.select(dam="id", mgs="sire"), "dam", "left", maintain_order="left")
    pedigree[30:150].select(x=pl.lit("kin"), a=tag("NL", "id"), b=tag("nl", "sire"), c=tag("NL", "dam")).write_csv(
        "old"
    )
    new = pedigree[200:].vstack(pedigree[140:150])
    new.select(Mutter=tag("Nl ", "dam"), Tier=tag("nL", "id"), Vater=tag("NL", "sire"), mgs=tag("NL", "mgs")).write_csv(
        "new"
    )
    herd.records.with_columns(id=tag("nl ", "id")).write_csv("records")
    arguments = ["blup", "records", "y1 ~ age + (1|ped(id)) + (1|dam)", "--pedigree", "old", "--pedigree", "new"]
    arguments += [*test_mpi.GIVEN, "--var", "dam=5", *test_mpi.NONE]
    driver = [sys.executable, "-c", test_mpi.DRIVER, json.dumps({"divided": arguments})]
    subprocess.run([test_mpi.MPIEXEC, "-n", "2", *driver], check=True, timeout=400)
    status, _, said = json.loads((tmp_path / "rank-0.json").read_text())["divided"]
    assert status == 0, said
    assert "mgs is taken as the sire" in said
    assert run(*arguments, "--out", "single").status == 0
    assert_frame_equal(mme.load("divided").ranef(), mme.load("single").ranef(), abs_tol=5e-3, check_dtypes=False)
