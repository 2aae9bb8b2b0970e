"""The two-level preconditioner: local solves, and then an exact correction in the coarse space.

With M⁻¹ the pedigree factors and the other effects' blocks, z = M⁻¹r + TE⁻¹T'(r - CM⁻¹r). After a first step that
solves the coarse equations, T'r stays zero, and this is the symmetric balanced preconditioner for one product less
(A-DEF2 in Tang, Nabben, Vuik and Erlangga 2009).
"""

from functools import partial

from mme.arrays import Matrix, Vector
from mme.equations.iterative.coarse_space import CoarseSpace
from mme.equations.iterative.jacobi import BlockJacobi
from mme.equations.iterative.operator import MatrixFree
from mme.equations.iterative.pedigree_factor import PedigreeFactor
from mme.equations.iterative.state import State
from mme.runtime.threads import in_parallel


class TwoLevel:
    def __init__(self, operator: MatrixFree) -> None:
        self._operator, self._factors, absorbed = operator, list[PedigreeFactor](), set[int]()
        pedigrees = {index for index, grid in enumerate(operator.grids) if grid.pedigree}
        for index in sorted(pedigrees):
            self._factors.append(PedigreeFactor(operator, index, set(range(1, len(operator.grids))) - absorbed))
            absorbed |= {nested.index for nested in self._factors[-1].nested}
        self._blocks = BlockJacobi(operator, pedigrees | absorbed)
        self._coarse = CoarseSpace(operator, absorbed)

    def update(self, state: State) -> None:
        self._coarse.update(state)
        self._blocks.update(state)
        for factor in self._factors:
            factor.update(state)

    def first_step(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        return self._coarse.correct(r, z, work)

    def apply(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        self.apply_locally(r, z, work)
        self._operator.add_product(z, work)
        return self._coarse.correct(r, z, work)

    def apply_locally(self, r: Matrix, z: Matrix, work: Matrix) -> None:
        """Set z = M⁻¹r."""
        parts = range(len(self._operator.parts))
        for factor in self._factors:
            in_parallel(partial(factor.forward, r=r, z=z), parts)
            factor.turn(r, z)
            in_parallel(partial(factor.backward, z=z), parts)
        self._blocks.apply(r, z, work)
