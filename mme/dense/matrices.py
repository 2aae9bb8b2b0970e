"""A model's matrices, made dense."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mme.api import Model
from mme.arrays import Matrix, Vector
from mme.errors import ModelError
from mme.model.groups import with_explicit_groups
from mme.relationship.pedigree.pedigree import Pedigree
from mme.runtime.memory import available_bytes, free_text, size_text


def _check_room(size: int, count: int) -> None:
    if (needed := 8 * size**2 * count) > available_bytes():
        raise ModelError(f"Dense matrices of order {size:,} need {size_text(needed)}, and {free_text()}. Use mme.fit.")


def relationship(pedigree: Any) -> Matrix:
    """Return A by the tabular method, in the order of `Pedigree.ids`."""
    pedigree = pedigree if isinstance(pedigree, Pedigree) else Pedigree(pedigree)
    _check_room(len(pedigree), 1)
    a = np.zeros((len(pedigree) + 1,) * 2)  # the last row stands for an unknown parent
    for i, (sire, dam) in enumerate(zip(pedigree.sire, pedigree.dam, strict=True)):
        a[i, :i] = a[:i, i] = a[sire, :i] / 2 + pedigree._share * a[dam, :i]
        a[i, i] = 1 + pedigree._share * a[sire, dam]
    return a[:-1, :-1]


def matrices(model: Model) -> tuple[Vector, Matrix, list[Matrix]]:
    """Return y, X in the columns of `fixef()`, and a Vᵢ for each of `model.parameters`."""
    design = with_explicit_groups(model._layout.design)
    _check_room(max([len(design.y), *(term.structure.size for term in design.terms)]), len(design.parameters) + 3)
    components = []
    for term in design.terms:
        k = term.structure.times(np.eye(term.structure.size))
        slots = [sp.csr_array(term.incidence.tocsr()[:, slot :: term.width]) for slot in range(term.width)]
        for a, b in zip(*term.covariance.elements, strict=True):
            product = slots[a] @ (slots[b] @ k).T
            components.append(np.ascontiguousarray(product if a == b else product + product.T))
    for unit in np.eye(len(design.parameters))[len(components) :]:
        components.append(
            design.residual.covariance(design.parameters.matrices(unit)[len(design.terms) :]).tocsr().toarray()
        )
    return design.y.copy(), design.fixed_matrix().toarray(), components
