"""What `mme pedigree` tells of a pedigree."""

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.errors import counted
from mme.relationship.lineage import generations
from mme.relationship.pedigree import Pedigree


def describe(pedigree: Pedigree) -> str:
    sire, dam, f = pedigree.sire, pedigree.dam, pedigree.inbreeding
    known = np.bincount((sire >= 0).astype(int) + (dam >= 0), minlength=3)
    rows = {
        "founders": f"{known[0]:,}",
        "one parent known": f"{known[1]:,}",
        "both parents known": f"{known[2]:,}",
        "sires": f"{np.count_nonzero(np.bincount(sire + 1)[1:]):,}",
        "maternal grandsires"
        if pedigree._parentage.grandsires
        else "dams": f"{np.count_nonzero(np.bincount(dam + 1)[1:]):,}",
        "generations, at most": f"{generations(pedigree._sire, pedigree._dam).max():,}",
        **({"groups": f"{len(pedigree.groups):,}"} if pedigree.groups else {}),
        "inbred animals": f"{np.count_nonzero(f):,}",
        "mean inbreeding": f"{f.mean():.6f}",
        "highest inbreeding": f"{f.max():.6f}",
    }
    lines = [f"  {name:<22}{value:>12}" for name, value in rows.items()]
    lines[-1] += f"  (animal {pedigree._labels[int(f.argmax())]})" * bool(f.any())
    return "\n".join([f"{pedigree._name}: {counted(len(pedigree), 'animal')}, with no loops or conflicts", *lines])


def inverse_table(pedigree: Pedigree) -> pl.DataFrame:
    """Return the lower triangle of A⁻¹, by ID."""
    lower = sp.tril(pedigree.inverse(), format="csr").sorted_indices().tocoo()
    return pl.DataFrame(
        {"id1": pedigree._labels.gather(lower.row), "id2": pedigree._labels.gather(lower.col), "value": lower.data}
    )
