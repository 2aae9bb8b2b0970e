"""Parameter files for the herd of `herd_files`, and its BLUP by dense algebra.

The columns of data.txt are the animal, a class, a trait, a covariate, two weights and a second trait.
"""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
from numpy.testing import assert_allclose

import mme
from mme.io.genotypes.calls import packed
from tests.helpers import DATA, dummies, projection, relationship
from tests.relationship.genomic.dense import blended

RECORDS = np.loadtxt(DATA / "blupf90/data.txt")
PEDIGREE = np.loadtxt(DATA / "blupf90/ped.txt", int)
CALLS = np.array([list(line.split()[1]) for line in (DATA / "blupf90/snp.txt").read_text().splitlines()], int)
ANIMALS = np.arange(1, 41)
Y, X, Z = RECORDS[:, 2], dummies(RECORDS[:, 1]), dummies(RECORDS[:, 0], ANIMALS)
A = relationship(pl.DataFrame(PEDIGREE, ["id", "sire", "dam"]))

# Other people's parameter files among the reference data, and what is said of those that are refused.
PUBLIC = Path(os.environ.get("MME_REFERENCE_DATA", "absent"), "blupf90")
PUBLIC_FILES = [
    path for path in sorted(PUBLIC.rglob("*")) if path.is_file() and re.search(rb"(?m)^DATAFILE", path.read_bytes())
]
REFUSED_FILES = {"paramqc1.txt": "is not one of 0 to 15", "gibbs2.txt": "OPTION hetres_int"}
REFUSED_FILES |= {path.name: "is not symmetric: row" for path in PUBLIC_FILES if ".rrm." in path.name}

# A bar stands for the end of a line.
RAW = (
    "DATAFILE|data.txt|TRAITS|3|FIELDS_PASSED TO OUTPUT||WEIGHT(S)||RESIDUAL_VARIANCE|2|EFFECT|2 cross alpha|"
    "EFFECT|1 cross alpha|RANDOM|animal|FILE|ped.txt|PED_DEPTH|0|INBREEDING|pedigree|(CO)VARIANCES|1|"
)
GENOMIC = RAW.replace("PED_DEPTH", "SNP_FILE|snp.txt|PED_DEPTH")
TWO_TRAITS = (
    "DATAFILE|data.txt|TRAITS|3 7|FIELDS_PASSED TO OUTPUT||WEIGHT(S)||RESIDUAL_VARIANCE|2 0.5|0.5 3|"
    "EFFECT|2 2 cross alpha|EFFECT|1 1 cross alpha|RANDOM|animal|FILE|ped.txt|PED_DEPTH|0|INBREEDING|pedigree|"
    "(CO)VARIANCES|1 0.2|0.2 1.5|"
)
NUMBERED = (
    "DATAFILE|data.txt|NUMBER_OF_TRAITS|1|NUMBER_OF_EFFECTS|2|OBSERVATION(S)|3|WEIGHT(S)||EFFECTS:|2 2 cross|"
    "1 40 cross|RANDOM_RESIDUAL VALUES|2|RANDOM_GROUP|2|RANDOM_TYPE|add_animal|FILE|ped.txt|(CO)VARIANCES|1|"
)


def write(text, *options, name="model.par"):
    Path(name).write_text(text.replace("|", "\n") + "".join(f"OPTION {option}\n" for option in options))
    return name


def solve(text, *options, **keywords):
    return mme.blupf90(write(text, *options), **{"out": "out"} | keywords)


def solutions(folder="out", name="solutions"):
    return np.loadtxt(Path(folder, name), skiprows=1)


def animal_values(effect=2, trait=1, folder="out", name="solutions.orig", column=4):
    """Return a column of a file with raw IDs, for the animals 1 to 40."""
    rows = [line.split() for line in Path(folder, name).read_text().splitlines()[1:]]
    by_id = {row[3]: float(row[column]) for row in rows if row[:2] == [str(trait), str(effect)]}
    return np.array([by_id[str(animal)] for animal in ANIMALS])


def henderson(mendelian, pedigree=PEDIGREE):
    """Return A⁻¹ for these Mendelian variances."""
    deviations = np.eye(40) - (dummies(pedigree[:, 1], ANIMALS) + dummies(pedigree[:, 2], ANIMALS)) / 2
    return deviations.T @ (deviations / mendelian[:, None])


_KNOWN = PEDIGREE[:, 1:] > 0
A_INVERSE_UNINBRED = henderson(1 - _KNOWN.sum(axis=1) / 4)
A_INVERSE_CODED = henderson(1000 / np.rint(1000 / (1 - (_KNOWN * np.diag(A)[PEDIGREE[:, 1:] - 1]).sum(axis=1) / 4)))
A_CODED = np.linalg.inv(A_INVERSE_CODED)


def blup(g, r=None, x=X, z=Z, y=Y):
    """Return û for Var u = g. The residual variance is 2 unless R is given."""
    if r is None:
        r = 2 * np.eye(len(y))
    return g @ z.T @ projection(x, z @ g @ z.T + r) @ y


def genomic(markers=slice(None), centres=None, scales=None, weights=1.0, calls=CALLS):
    """Return ZDZ'/k over some markers."""
    observed = calls.mean(axis=0) / 2
    centres, scales = (observed if p is None else np.broadcast_to(p, 120) for p in (centres, scales))
    centred = (calls - 2 * centres)[:, markers]
    return centred * np.broadcast_to(weights, 120)[markers] @ centred.T / (2 * scales * (1 - scales))[markers].sum()


def single_step(g, a_inverse=A_INVERSE_CODED, tau=1, omega=1):
    """Return H, with all the animals genotyped."""
    return np.linalg.inv(a_inverse + tau * np.linalg.inv(g) - omega * np.linalg.inv(A))


IS_COMMON = np.abs(CALLS.mean(axis=0) / 2 - 0.5) <= 0.45 + 1e-9  # the markers that pass quality control
G_BLENDED = blended(genomic(IS_COMMON), A)


def write_plink(stem):
    Path(f"{stem}.fam").write_text("".join(f"0 {animal} 0 0 0 -9\n" for animal in ANIMALS))
    Path(f"{stem}.bim").write_text("".join(f"{1 + i // 60} s{i} 0 {1000 * i + 1} A B\n" for i in range(120)))
    codes = np.array([3, 2, 0], np.uint8)[CALLS.T]
    Path(f"{stem}.bed").write_bytes(b"\x6c\x1b\x01" + packed(codes).tobytes())


def assert_renumbered_file_agrees(folder="out"):
    mme.blupf90(Path(folder, "renf90.par"), out="again")
    assert_allclose(solutions("again"), solutions(folder), atol=2e-8)


def translated(run, parameters, *flags):
    """Print the command for a parameter file and run it. Return the command and its fit."""
    printed = run("blupf90", parameters, "--translate", *flags)
    assert printed.status == 0, printed.err
    program, *arguments = shlex.split(printed.out)
    assert (program, printed.out.count("\n")) == ("mme", 1)
    outcome = run(*arguments, "--out", "by-formula")
    assert outcome.status == 0, outcome.err
    return printed, mme.load("by-formula")
