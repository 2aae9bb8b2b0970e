"""Write the simulated example data in this folder."""

from pathlib import Path

import numpy as np
import polars as pl

import mme

HERE, rng = Path(__file__).parent, np.random.default_rng(1)
herd = mme.simulate(2000, traits=2, lactations=3)
for name in ("pedigree", "records", "truth"):
    getattr(herd, name).write_csv(HERE / f"{name}.csv")
root = np.linalg.cholesky(mme.dense.relationship(herd.pedigree))


def effects(covariance, related):
    draws = rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(root))
    return root @ draws if related else draws


# Six test days of 600 cows, with a straight line over the lactation for each.
cow = np.repeat(herd.records["id"].unique(maintain_order=True)[-600:].to_numpy(), 6)
dim = np.tile(np.arange(6), 600) * 50 + rng.integers(5, 56, len(cow))
basis = np.column_stack([np.ones(len(dim)), 1.5**0.5 * (dim - 155) / 150])
lines = effects([[6, 1], [1, 2]], True) + effects([[5, 0], [0, 1.5]], False)
milk = 14 * dim**0.25 * np.exp(-0.0035 * dim) + (lines[cow - 1] * basis).sum(axis=1) + rng.normal(0, 2, len(dim))
pl.DataFrame({"id": cow, "dim": dim, "milk": milk.round(1)}).write_csv(HERE / "testday.csv")

# Weaning weights, with a direct, a maternal genetic and a maternal permanent effect.
calves = herd.pedigree.filter(pl.col("dam") > 0, pl.col("sire") > 0)
calf, dam = calves["id"].to_numpy() - 1, calves["dam"].to_numpy() - 1
genetic, sex = effects([[150, -30], [-30, 90]], True), rng.integers(2, size=len(calf))
weight = (
    220 + 20 * sex + genetic[calf, 0] + genetic[dam, 1] + effects([[50]], False)[dam, 0] + rng.normal(0, 17, len(calf))
)
calves.with_columns(sex=np.array(["F", "M"])[sex], weight=weight.round()).write_csv(HERE / "weaning.csv")

# The first calves again, with their pedigree, as BLUPF90 takes them.
early = pl.read_csv(HERE / "weaning.csv").filter(pl.col("id") <= 600).select("id", "sex", "weight")
early.write_csv(HERE / "weaning.txt", separator=" ", include_header=False)
herd.pedigree.head(600).drop("year").write_csv(HERE / "weaning.ped", separator=" ", include_header=False)
