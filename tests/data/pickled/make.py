"""Write the sample pickles. They were made by commit 9941b82, and are not to be made again by later code.

    PYTHONPATH=<a checkout of 9941b82> python make.py

Each file holds an object and, as plain data, what it answered when it was made.
"""

import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import mme

ANIMALS, MARKERS = 16, 24
PARAMETER_FILE = {
    "DATAFILE": "records.txt",
    "TRAITS": "3",
    "FIELDS_PASSED TO OUTPUT": "",
    "WEIGHT(S)": "",
    "RESIDUAL_VARIANCE": "2",
    "EFFECT": "2 cross alpha\nEFFECT\n1 cross alpha",
    "RANDOM": "animal",
    "FILE": "pedigree.txt",
    "SNP_FILE": "snp.txt",
    "(CO)VARIANCES": "1",
}


def answers(sample):
    """Return what an object says, as lists of numbers or of labels. Those of a fit need its model to be rebuilt."""
    if isinstance(sample, mme.Fit):
        result = {
            "variances": list(sample.variances.values()),
            "levels": sample.ranef()["level"].to_list(),
            "ranef": sample.ranef()["estimate"].to_list(),
            "resid": sample.resid().tolist(),
            "vcov": sample.vcov().tolist(),
        }
        if "genotypes" in sample.info:
            result["markers"] = sample.markers()["estimate"].to_list()
        return result
    if isinstance(sample, mme.Fits):
        return {"names": sample.names, "resid": [fit.resid().tolist() for fit in sample]}
    if isinstance(sample, mme.Pedigree):
        return {
            "sires": sample.table()["sire"].to_list(),
            "inbreeding": sample.inbreeding.tolist(),
            "inverse": sample.inverse().toarray().tolist(),
        }
    if hasattr(sample, "solve"):
        return {"names": sample.names, "theta": sample.solve("herd = 0.5 * residual").theta.tolist()}
    return {"names": list(sample), "se": sample.estimate("herd + residual")["se"].to_list()}


def samples():
    """Return the objects by name. Their input files are written to the working folder."""
    rng = np.random.default_rng(1)
    ids = [f"a{i:02}" for i in range(ANIMALS)]
    sires = ["0"] * 4 + [ids[2 * rng.integers(i // 2)] for i in range(4, ANIMALS)]
    dams = ["0"] * 4 + [ids[2 * rng.integers(i // 2) + 1] for i in range(4, ANIMALS)]
    pedigree = pl.DataFrame({"id": ids, "sire": sires, "dam": dams})
    grouped = pedigree.with_columns(sire=pl.Series(["g1", "g1", "g2", "g2", *sires[4:]]))
    herd = np.arange(ANIMALS) % 4
    y = (10 + 2 * herd + rng.normal(size=ANIMALS)).round(2)
    records = pl.DataFrame({"id": ids, "sex": ["m"] * 8 + ["f"] * 8, "y": y, "herd": herd, "w": 1.0 + herd % 2})
    dosages = {"0": None}
    for animal, sire, dam in zip(ids, sires, dams, strict=True):
        shares = [np.full(MARKERS, 0.5) if parent == "0" else dosages[parent] / 2 for parent in (sire, dam)]
        dosages[animal] = rng.binomial(1, shares).sum(axis=0)
    Path("snp.txt").write_text("".join(f"{animal} {''.join(map(str, dosages[animal]))}\n" for animal in ids[4:]))
    records.write_csv("records.txt", separator=" ", include_header=False)
    pedigree.write_csv("pedigree.txt", separator=" ", include_header=False)
    Path("renum.par").write_text("".join(f"{keyword}\n{value}\n" for keyword, value in PARAMETER_FILE.items()))

    animal_model = "y ~ sex + (1|ped(id))"
    herd_model = mme.Model("y ~ sex + (1|herd)", records)
    x = np.column_stack([np.ones(ANIMALS), np.arange(ANIMALS)])
    matrix_model = mme.Model.from_matrices(y, x, [np.eye(4)[herd]], [np.eye(4) + 0.2], weights=records["w"])
    herd_matrix = pl.DataFrame({"row": [0, 1, 2, 3, 1], "column": [0, 1, 2, 3, 0], "value": [1.0] * 4 + [0.3]})
    system = herd_model.minque_system([1, 1])
    objects = {
        "plain": mme.fit("y ~ sex + (1|herd)", records, weights="w"),
        "groups": mme.blup(animal_model, records, [1, 2], pedigree=grouped, groups="g"),
        "given-matrix": mme.blup("y ~ sex + (1|cov(herd, K))", records, [1, 2], inverse={"K": herd_matrix}),
        "geno": mme.blup("y ~ sex + (1|geno(id))", records, [1, 2], genotypes="snp.txt"),
        "single-step": mme.blup(
            "y ~ sex + (1|single_step(id))", records, [1, 2], pedigree=pedigree, genotypes="snp.txt", blend=0.2
        ),
        "matrices": matrix_model.blup([1, 2]),
        "reparameterised": herd_model.reparameterise(["Intercept + sex[f]", "Intercept + sex[m]"]).blup([1, 2]),
        "blupf90": mme.blupf90("renum.par"),
        "fits": mme.blup_many(animal_model, records, ["y", "w"], [1, 2], pedigree=pedigree),
        "pedigree": mme.Pedigree(grouped, groups="g"),
        "minque-system": system,
        "minque-solution": system.solve(),
    }
    return objects


if __name__ == "__main__":
    destination = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, sample in samples().items():
            expected = answers(sample)  # first, so that what an object caches is pickled too
            (destination / f"{name}.pickle").write_bytes(pickle.dumps((sample, expected)))
