"""The columns of W = [X̃ Z₁ Z₂ …], which every solver shares."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from mme.arrays import Matrix, Sparse
from mme.equations.basis import Basis
from mme.linalg.products import compact
from mme.model.design import Design
from mme.mpi import collectives
from mme.relationship.factored import Factored
from mme.relationship.genomic.single_step import SingleStep
from mme.runtime.journal import stage


class Layout:
    def __init__(self, design: Design, basis: Basis | None = None) -> None:
        self.design, self.terms = design, design.terms
        with stage("rank", None if basis else "Finding the rank of X"):
            self.basis = basis or Basis.of(design)
        ends = np.cumsum([self.basis.rank, *(term.z.shape[1] for term in self.terms)]).tolist()
        self.fixed = slice(0, ends[0])
        self.slices = [slice(start, end) for start, end in pairwise(ends)]
        self.size: int = ends[-1]
        # Under MPI each rank has all the fixed effects and its own random ones; `size` counts those.
        self.equations: int = self.basis.rank + collectives.total(self.size - self.basis.rank)
        self.degrees_of_freedom = design.observations - self.basis.rank

    @property
    def is_factored(self) -> bool:
        """Whether any term is known by its root alone."""
        return any(isinstance(term.structure, Factored) for term in self.terms)

    @property
    def dense_order(self) -> int:
        """The unknowns that single step joins all to all."""
        return sum(t.width * len(t.structure.genotyped) for t in self.terms if isinstance(t.structure, SingleStep))

    def matrix(self) -> Sparse:
        return compact(sp.hstack([self.basis.x, *(term.z for term in self.terms)], format="csr"))

    def times(self, unknowns: Matrix) -> Matrix:
        """Return W·unknowns."""
        total = self.basis.x @ unknowns[self.fixed]
        for term, own in zip(self.terms, self.slices, strict=True):
            total += term.z @ unknowns[own]
        return total

    def transposed_times(self, values: Matrix) -> Matrix:
        """Return W'·values."""
        return np.concatenate([collectives.total(self.basis.x.T @ values), *(term.z.T @ values for term in self.terms)])

    def padded(self, functions: Sparse) -> Sparse:
        """Return functions of β, as rows, as functions of the unknowns of the equations."""
        rows = compact(functions @ self.basis.back)
        return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], self.size))
