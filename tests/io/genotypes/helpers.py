"""A panel of genotypes with a record for each animal, and their model."""

import numpy as np

from tests.io.genotypes.writers import Panel

GBLUP = "y ~ 1 + (1|geno(id))"
PANEL = Panel.random(0)
RECORDS = {"id": PANEL.ids, "y": np.random.default_rng(1).normal(size=len(PANEL.ids))}


def values(genotypes):
    return genotypes.table().drop("id").to_numpy().astype(float)
