"""The columns of W = [X̃ Z₁ Z₂ …], which every solver shares."""

import operator
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from mme.arrays import Matrix, Sparse, Vector
from mme.equations.basis import Basis
from mme.equations.effect_map import EffectMap
from mme.linalg.products import compact
from mme.model.design import Design
from mme.model.groups import with_explicit_groups
from mme.mpi import collectives
from mme.runtime.journal import stage
from mme.runtime.threads import in_parallel

_THREADED = 500_000  # values, from which the terms are worth a thread each


class Layout:
    def __init__(self, design: Design, basis: Basis | None = None) -> None:
        self.design, self.terms = design, design.terms
        with stage("rank", None if basis else "Finding the rank of X"):
            self.basis = basis or Basis.of(design)
        ends = np.cumsum([self.basis.rank, *(term.z.shape[1] for term in self.terms)]).tolist()
        self.fixed = slice(0, ends[0])
        self.slices = [slice(start, end) for start, end in pairwise(ends)]
        self.size: int = ends[-1]
        self.effects = EffectMap(self.terms, self.basis.group_columns, self.slices)
        # Under MPI each rank has all the fixed effects and its own random ones; `size` counts those.
        self.equations: int = self.basis.rank + collectives.total(self.size - self.basis.rank)
        self.degrees_of_freedom = design.observations - self.basis.rank

    @property
    def is_factored(self) -> bool:
        """Whether any term is known by its root alone."""
        return any(term.structure.root for term in self.terms)

    @property
    def is_scalar(self) -> bool:
        """Whether there is one trait, and each term has a single variance."""
        return len(self.design.traits) == 1 and all(term.width == 1 for term in self.terms)

    @property
    def dense_order(self) -> int:
        """The unknowns that single step joins all to all."""
        return sum(term.width * term.structure.dense_order for term in self.terms)

    def fixed_matrix(self) -> Sparse:
        """Return X̃ as a sparse matrix, with its columns ZQ formed."""
        if not self.effects:
            return self.basis.x.tocsr()
        design, count = with_explicit_groups(self.design), self.basis.rank - self.basis.x.shape[1]
        sources = np.empty(count, int)
        for name, columns in self.basis.group_columns.items():
            sources[columns[columns >= 0] - self.basis.x.shape[1]] = self.design.group_columns[name][columns >= 0]
        return compact(sp.hstack([self.basis.x.tocsr(), design.fixed_matrix()[:, sources]]))

    def matrix(self, transformed: bool = False) -> Sparse:
        """Return W as a sparse matrix. The `transformed` one is for the unknowns u + Qg, and is zero at the groups."""
        x = self.basis.x.tocsr() if transformed else self.fixed_matrix()
        x.resize(x.shape[0], self.basis.rank)
        return compact(sp.hstack([x, *(term.incidence.tocsr() for term in self.terms)], format="csr"))

    def level_by_level(self, matrices: Sequence[Matrix]) -> Sparse:
        """Return diag(I, I ⊗ M₁, I ⊗ M₂, …), which leaves β alone and applies each term's M to each of its levels."""
        blocks = [
            sp.kron(sp.eye_array(term.structure.size), sp.csr_array(matrix), format="coo")
            for term, matrix in zip(self.terms, matrices, strict=True)
        ]
        return compact(sp.block_diag([sp.eye_array(self.basis.rank), *blocks]))

    def times(self, unknowns: Matrix) -> Matrix:
        """Return W·unknowns."""
        unknowns, total = self.effects.with_groups(unknowns), np.zeros((len(self.design.y), unknowns.shape[1]))
        self.basis.x.add_product(unknowns[: self.basis.x.shape[1]], total)
        for term, rows in zip(self.terms, self.slices, strict=True):
            term.z.add_product(unknowns[rows], total)
        return total

    def transposed_times(self, values: Matrix) -> Matrix:
        """Return W'·values."""
        sums = np.zeros((self.size, values.shape[1]))

        def of_fixed() -> None:
            sums[: self.basis.x.shape[1]] = collectives.total(self.basis.x.sums(values))

        terms = zip(self.terms, self.slices, strict=True)
        jobs = [of_fixed, *(partial(term.z.transposed_times, values, sums[rows]) for term, rows in terms)]
        if values.size > _THREADED:
            in_parallel(operator.call, jobs)
        else:
            for job in jobs:
                job()
        return self.effects.sums_for_model(sums)

    def fixed_times(self, beta: Vector) -> Vector:
        """Return X̃β̃."""
        total = np.zeros(len(self.design.y))
        self.basis.x.add_product(beta[: self.basis.x.shape[1]], total)
        for term in self.terms:
            if term.groups:
                total += term.z @ term.groups.times(np.append(beta, 0)[self.basis.group_columns[term.name]]).ravel()
        return total

    def fixed_sums(self, values: Vector, power: int = 1) -> Vector:
        """Return X̃'·values, with X̃'s elements raised to a power. As in `Design`, groups' shares are not raised."""
        sums = np.empty(self.basis.rank + 1)
        sums[: self.basis.x.shape[1]] = collectives.total(self.basis.x.sums(values, power))
        for term in self.terms:
            if term.groups:
                by_animal = ((term.z if power == 1 else term.z**power).T @ values).reshape(-1, term.width)
                summed = term.groups.transposed_times if power == 1 else term.groups.square_sums
                sums[self.basis.group_columns[term.name]] = summed(by_animal)
        return sums[:-1]

    def padded(self, functions: Sparse) -> Sparse:
        """Return functions of β, as rows, as functions of the unknowns of the equations."""
        rows = compact(functions @ self.basis.back)
        return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], self.size))
