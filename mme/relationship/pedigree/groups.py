"""Unknown-parent groups. Q holds the share of each animal's genes that comes from each group."""

import numpy as np
import scipy.sparse as sp

from mme.arrays import Sparse
from mme.errors import ModelError
from mme.io.pedigree.parentage import Parentage, with_founders
from mme.linalg.ginverse import column_blocks
from mme.linalg.products import compact
from mme.relationship.structure import Additive
from mme.runtime.memory import available_bytes

_BYTES_PER_SHARE = 100  # through X, its rank and the equations


def with_groups(animals: Additive, parentage: Parentage) -> Additive:
    """Return the covariance of groups g ~ I followed by the animals u + Qg. A group is then simply a founder."""
    count, added = len(parentage.groups), animals.size - len(parentage.ids)
    sire, dam = (
        np.pad(
            with_founders(np.where(own >= 0, own + count, np.where(own == -1, -1, -2 - own)), added, -1),
            (count, 0),
            constant_values=-1,
        )
        for own in (parentage.sire, parentage.dam)
    )
    mendelian, excess = (
        np.pad(animals.mendelian, (count, 0), constant_values=1),
        np.pad(animals.excess, (count, 0), constant_values=-1),
    )
    joint = Additive(sire, dam, mendelian, excess, animals.share)
    for part in column_blocks(count, joint.size):
        excess += np.square(_shares(joint, part)).sum(axis=1)
    return joint


def contributions(animals: Additive, parentage: Parentage) -> Sparse:
    """Return Q, (animals, groups)."""
    joint, count, blocks = with_groups(animals, parentage), len(parentage.groups), []
    room = available_bytes()
    for part in column_blocks(count, joint.size):
        blocks.append(sp.csr_array(_shares(joint, part)[count:]))
        if _BYTES_PER_SHARE * sum(block.nnz for block in blocks) > room:
            raise ModelError(
                f"{count:,} fixed groups over {animals.size:,} animals do not fit in memory. Add --random-groups."
            )
    return compact(sp.hstack(blocks))


def _shares(joint: Additive, groups: slice) -> np.ndarray:
    return joint.root_times(np.eye(joint.size, groups.stop - groups.start, -groups.start))
