"""What `mme pedigree` prints and writes."""

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.errors import counted
from mme.io.pedigree.parentage import Fault
from mme.relationship.pedigree.pedigree import Pedigree
from mme.results.summary import aligned

_YEARS_SHOWN = 60


def describe(pedigree: Pedigree, years: pl.DataFrame) -> str:
    sire, dam, f = pedigree.sire, pedigree.dam, pedigree.inbreeding
    known = np.bincount((sire >= 0).astype(int) + (dam >= 0), minlength=3)
    second = "maternal grandsires" if pedigree._parentage.grandsires else "dams"
    rows = {
        "founders": f"{known[0]:,}",
        "one parent known": f"{known[1]:,}",
        "both parents known": f"{known[2]:,}",
        **{name: f"{np.count_nonzero(np.bincount(own + 1)[1:]):,}" for name, own in (("sires", sire), (second, dam))},
        "generations, at most": f"{years['deepest'].to_numpy().max():,}",
        **({"groups": f"{len(pedigree.groups):,}"} if pedigree.groups else {}),
        "inbred animals": f"{np.count_nonzero(f):,}",
        "mean inbreeding": f"{f.mean():.6f}",
        "highest inbreeding": f"{f.max():.6f}",
    }
    lines = [f"  {name:<22}{value:>12}" for name, value in rows.items()]
    lines[-1] += f"  (animal {pedigree._labels[int(f.argmax())]})" * bool(f.any())
    heading = (
        years.columns[0].capitalize(),
        "animals",
        "both parents",
        "depth",
        "equivalent depth",
        "completeness",
        "mean F",
        "highest F",
    )
    cells = [
        (
            "unknown" if key is None else key,
            f"{count:,}",
            f"{both:.1%}",
            deepest,
            f"{depth:.2f}",
            f"{index:.1%}",
            f"{mean:.4f}",
            f"{top:.4f}",
        )
        for key, count, both, deepest, depth, index, mean, top in years.tail(_YEARS_SHOWN).rows()
    ]
    more = [f"  and {len(years) - _YEARS_SHOWN:,} earlier rows"] * (len(years) > _YEARS_SHOWN)
    title = f"{pedigree._name}: {counted(len(pedigree), 'animal')}, with no loops or conflicts"
    return "\n".join([title, *lines, "", aligned(heading, cells), *more])


def inverse_table(pedigree: Pedigree) -> pl.DataFrame:
    """Return the lower triangle of A⁻¹, by ID."""
    lower, ids = sp.tril(pedigree.inverse(), format="csr").sorted_indices().tocoo(), pedigree._labels
    return pl.DataFrame({"id1": ids.gather(lower.row), "id2": ids.gather(lower.col), "value": lower.data})


def fault_table(faults: list[Fault]) -> pl.DataFrame:
    rows = [(fault.kind, fault.animal, fault.message) for fault in faults]
    return pl.DataFrame(rows, dict.fromkeys(("kind", "id", "message"), pl.String), orient="row")
