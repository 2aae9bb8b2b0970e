"""The two-level preconditioner over MPI ranks, in the deflated form that `two_level` explains."""

from mme.arrays import Matrix, Vector
from mme.equations.iterative.divided import DividedJacobi, DividedOperator
from mme.equations.iterative.divided_coarse import DividedCoarseSpace
from mme.equations.iterative.divided_factor import RankFactor
from mme.equations.iterative.state import State


class DividedTwoLevel:
    def __init__(self, operator: DividedOperator) -> None:
        self._operator, self._factors, absorbed = operator, list[RankFactor](), set[int]()
        with_pedigree = [term for term in operator.terms if term.pedigree]
        for term in with_pedigree:
            others = [other for other in operator.terms if not other.pedigree and other.index not in absorbed]
            self._factors.append(RankFactor(term, others))
            absorbed |= {nested.divided.index for nested in self._factors[-1].nested}
        self._blocks = DividedJacobi(operator, absorbed | {term.index for term in with_pedigree})
        self._coarse = DividedCoarseSpace(operator, absorbed)

    def update(self, state: State) -> None:
        self._coarse.update(state)
        self._blocks.update(state)
        for factor in self._factors:
            factor.update(state)

    def first_step(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        return self._coarse.correct(r, z, work)

    def apply(self, r: Matrix, z: Matrix, work: Matrix) -> Vector:
        for factor in self._factors:
            factor.apply(r, z)
        self._blocks.apply(r, z, work)
        self._operator.add_product(z, work)
        return self._coarse.correct(r, z, work)
