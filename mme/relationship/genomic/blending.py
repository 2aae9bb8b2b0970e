"""G made compatible with A₂₂, and positive definite: tuned to its means, and blended with a share of it."""

from dataclasses import dataclass

import numpy as np

from mme.arrays import Codes, Matrix, Vector
from mme.errors import ModelError
from mme.relationship.genomic.markers import Markers
from mme.relationship.genomic.pedigree_block import PedigreeBlock


@dataclass(frozen=True)
class Recipe:
    """How single step is made. The defaults are mme's; the rest serves BLUPF90's options."""

    mix: tuple[float, float, float, float] = (0.95, 0.05, 0.0, 0.0)  # of G, A₂₂, I and 11'
    tuning: str | None = "means"  # match both of A₂₂'s means, its `overall` mean, or the means of I: `identity`
    tuned_first: bool = True
    unrelated: int = 0  # further animals that count in the means, with a 1 on the diagonal and 0 elsewhere
    tau: float = 1.0
    omega: float = 1.0
    with_pedigree: bool = True  # H⁻¹ holds A⁻¹
    core: int = 0  # APY's animals, or 0 for the exact inverse


class Blend:
    """The blended matrix, as its shares of G, A₂₂, I and 11'."""

    def __init__(self, markers: Markers, pedigree: PedigreeBlock, recipe: Recipe) -> None:
        self.markers, self.pedigree, size = markers, pedigree, markers.size
        ones = np.ones((size, 1))
        # Each of the four matrices' trace, and its sum off the diagonal.
        traces = np.array([markers.diagonal.sum(), pedigree.diagonal.sum(), size, size])
        rest = (
            np.array([np.square(markers.root_transposed(ones)).sum(), pedigree.times(ones).sum(), size, size**2])
            - traces
        )
        count, (g, a, _, constant) = size + recipe.unrelated, np.eye(4)

        def means(shares: Vector) -> Vector:
            return np.array([(shares @ traces + recipe.unrelated) / count, shares @ rest / max(count * (count - 1), 1)])

        def tuned(shares: Vector) -> Vector:
            own, wanted = means(shares), np.array([1.0, 0.0]) if recipe.tuning == "identity" else means(a)
            if recipe.tuning == "overall":
                return shares + constant * ((wanted - own) @ [1, count - 1] / count)
            if recipe.tuning and own[0] - own[1] < 1e-9:
                raise ModelError(
                    f"{markers.genotypes.name}: the animals do not differ, so G cannot be tuned. Add more."
                )
            slope = (wanted[0] - wanted[1]) / (own[0] - own[1]) if recipe.tuning else 1.0
            return slope * shares + constant * (wanted[1] - slope * own[1]) * bool(recipe.tuning)

        others = np.array([0, *recipe.mix[1:]])
        self.shares = recipe.mix[0] * tuned(g) + others if recipe.tuned_first else tuned(recipe.mix[0] * g + others)

    @property
    def diagonal(self) -> Vector:
        return self.shares[0] * self.markers.diagonal + self.shares[1] * self.pedigree.diagonal + self.shares[2:].sum()

    def matrix(self, animals: Codes) -> Matrix:
        """Return the block of some animals, in Fortran's order. Only its lower triangle counts."""
        total = self.markers.relationship(animals)
        total *= self.shares[0]
        total += self.shares[3]
        total[np.diag_indices(len(total))] += self.shares[2]
        self.pedigree.add_to(total, self.shares[1], animals, animals)
        return total
