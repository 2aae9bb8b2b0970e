"""The preconditioner: the inverse of each level's own block of the coefficient matrix."""

from collections.abc import Sequence

import numpy as np

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.equations.layout import Layout
from mme.model.covariance import clipped
from mme.model.design import level_blocks
from mme.mpi import collectives
from mme.relationship.factored import Factored
from mme.runtime.jit import kernel
from mme.runtime.threads import in_parallel

_LEAST_VARIANCE = 1e-10  # times what a level's own records can resolve: G₀⁻¹ must exist


def preconditioner(
    layout: Layout, covariances: Sequence[Matrix], precision: Sparse
) -> tuple[list[Matrix], list[tuple[Matrix, Vector]]]:
    """Return each G₀⁻¹; and for the fixed effects and each term, the inverted blocks and the units of an error."""
    x, inverses = layout.basis.x, []
    pairs = [(x, 1), *((term.z, term.width) for term in layout.terms)]
    fixed, *each = in_parallel(lambda pair: level_blocks(pair[0], pair[1], precision), pairs)
    fixed = collectives.total(fixed)
    # A fixed effect's error counts in residual standard deviations of the records that it enters.
    found = [(1 / fixed, np.sqrt(collectives.total(_column_counts(x.indices, len(fixed))) / fixed[:, 0, 0]))]
    for term, given, blocks in zip(layout.terms, covariances, each, strict=True):
        totals = collectives.total(np.einsum("laa->a", blocks))
        resolved = np.sqrt(term.covariance.levels / np.where(totals > 0, totals, np.inf))
        covariance = clipped(given, np.maximum(resolved, np.sqrt(np.diag(given))), _LEAST_VARIANCE)
        inverses.append(np.linalg.inv(covariance))
        if isinstance(term.structure, Factored):  # the unknowns are the v of u = Lv
            blocks = term.structure.root_transposed(blocks.reshape(len(blocks), -1), 2).reshape(-1, *given.shape)
            diagonal = np.ones(len(blocks))
        else:
            diagonal = term.structure.inverse_diagonal
        blocks += diagonal[:, None, None] * inverses[-1]
        unit = np.sqrt(np.diag(covariance) / (1 if term.columns else diagonal.mean()))
        found.append((np.reciprocal(blocks, out=blocks) if term.width == 1 else np.linalg.inv(blocks), unit))
    return inverses, found


@kernel
def _column_counts(indices: Codes, columns: int) -> Codes:
    counts = np.zeros(columns, np.int32)
    for column in indices:
        counts[column] += 1
    return counts
