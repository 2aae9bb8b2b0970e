"""The covariance parameters θ: those of one small matrix for each random term and each class of residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.model.covariance_model import CovarianceModel, Unstructured
from mme.model.covariance_model import Slot as Slot

ROW_LABELS = ("term", "trait1", "effect1", "trait2", "effect2")  # of variances.csv


@dataclass(frozen=True)
class Environments:
    """The factor whose levels are a term's slots, as `env` is in fa(env|gen, 2)."""

    factor: str
    levels: tuple[str, ...]  # of each slot
    subjects: str  # what stands right of the bar


@dataclass(frozen=True)
class Covariance:
    """The shape of one matrix: G₀ over a term's traits × effects, or R₀ over the traits."""

    term: str
    slots: tuple[Slot, ...]
    free: Mask  # (slots, slots), symmetric; the other elements are zero
    traits: Codes  # (slots,) each slot's trait
    moments: Matrix  # (slots, slots) mean products of the slots' covariates: a record's variance is Σ moments ∘ G₀
    levels: int  # how many independent draws the data hold at most
    is_residual: bool = False
    structured: CovarianceModel | None = None  # the matrix's model, unless its parameters are the free elements
    environments: Environments | None = None
    section: int | None = None  # of the two matrices of one section of a grid: its field's and its nugget's

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def _unstructured(self) -> Unstructured:
        return Unstructured(self.free)

    @property
    def model(self) -> CovarianceModel:
        """How the matrix follows from its parameters."""
        return self._unstructured if self.structured is None else self.structured

    @property
    def is_unstructured(self) -> bool:
        """Whether the parameters are the free elements themselves."""
        return self.structured is None

    @property
    def elements(self) -> tuple[Codes, Codes]:
        """The rows and columns of the free elements, on and above the diagonal."""
        return self._unstructured.elements

    @property
    def units(self) -> Matrix:
        """(elements, slots, slots): the derivative of the matrix by each free element. For θ, ask `model`."""
        return self._unstructured.units

    @cached_property
    def labels(self) -> list[str]:
        """What tells the slots apart: the trait, the effect, or trait.effect."""
        traits = [trait for trait, _ in self.slots]
        effects = [effect for _, effect in self.slots]
        if len(set(effects)) == 1:
            return traits
        if len(set(traits)) == 1:
            return effects
        return [f"{trait}.{effect}" for trait, effect in self.slots]

    @property
    def short_labels(self) -> list[str]:
        """The labels, or the bare levels of a factor where those tell the slots apart."""
        if self.environments and len(set(self.environments.levels)) == len(self):
            return list(self.environments.levels)
        return self.labels

    @property
    def names(self) -> list[str]:
        return self.model.names(self.term, self.short_labels)

    def matrix(self, theta: Vector) -> Matrix:
        return self.model.matrix(theta)

    def jacobian(self, theta: Vector) -> Matrix:
        """Return (elements, parameters): the derivative of each free element by each parameter."""
        rows, columns = self.elements
        return self.model.derivatives(theta)[:, rows, columns].T

    def slack_scale(self, scale: Vector) -> Vector:
        """Return the scale of the bounds' slack, if the slots have these standard deviations."""
        return self.model.bounds.slack_scale(self.model.sizes(scale))

    def resolution(self, information: Vector) -> Vector:
        """Return the standard deviation of each slot that a level's records resolve, from each trait's Σ 1/variance."""
        return np.sqrt(self.levels / (np.diag(self.moments) * information[self.traits]))


class Parameters:
    """All the matrices, random terms first, and their place in the vector θ."""

    def __init__(self, blocks: Sequence[Covariance]) -> None:
        self.blocks = list(blocks)
        self.names = [name for block in blocks for name in block.names]
        self._counts = [len(block.names) for block in blocks]
        self.slices = [slice(start, stop) for start, stop in pairwise(accumulate(self._counts, initial=0))]
        self.is_variance: Mask = np.concatenate([block.model.is_variance for block in blocks])
        self.is_residual: Mask = self.spread([block.is_residual for block in blocks])
        self.powers: Vector = np.concatenate([block.model.powers for block in blocks])
        self.is_correlation: Mask = self.powers == 0
        self.is_loading: Mask = self.powers == 0.5
        self.is_grid_correlation: Mask = np.zeros(len(self.names), bool)
        for block, part in zip(blocks, self.slices, strict=True):
            self.is_grid_correlation[part.stop - block.model.grid_correlations : part.stop] = True

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_linear(self) -> bool:
        """Whether V = Σ θᵢVᵢ for constant Vᵢ."""
        return all(block.model.is_linear for block in self.blocks)

    @cached_property
    def is_autoregressive(self) -> Mask:
        """Which parameters are the ρ of an AR1, along a grid or between slots."""
        is_series = self.spread([block.model.kind == "ar1" for block in self.blocks])
        return self.is_grid_correlation | (is_series & self.is_correlation)

    @property
    def has_grids(self) -> bool:
        """Whether a term's levels or the residuals are correlated along the axes of a grid."""
        return bool(self.is_grid_correlation.any())

    @property
    def has_structures(self) -> bool:
        """Whether any matrix has a structure, or is over the levels of a factor."""
        return any(block.environments or not block.is_unstructured for block in self.blocks)

    @property
    def held(self) -> Mask:
        """The loadings that are zero by convention."""
        return np.concatenate([block.model.held for block in self.blocks])

    @property
    def has_one_residual_variance(self) -> bool:
        """Whether R is a known matrix times the last parameter."""
        return bool(self.is_residual.sum() == 1) and self.blocks[-1].model.is_linear

    def split(self, theta: Vector) -> list[tuple[Covariance, Vector]]:
        """Return each matrix's shape with its part of θ."""
        return [(block, theta[part]) for block, part in zip(self.blocks, self.slices, strict=True)]

    def matrices(self, theta: Vector) -> list[Matrix]:
        return [block.matrix(values) for block, values in self.split(theta)]

    def derivatives(self, theta: Vector | None = None) -> list[Matrix]:
        """Return each matrix's (parameters, slots, slots) derivatives at θ, which only a linear model may leave out."""
        return [block.model.derivatives(values) for block, values in self.split(self._place(theta))]

    def by_residual_parameter(self, by_element: Matrix, theta: Vector | None = None) -> Matrix:
        """Turn derivatives by the free elements of every R₀, a row each, into those by the residual parameters."""
        if all(block.is_unstructured for block in self.blocks if block.is_residual):
            return by_element
        jacobians = [block.jacobian(values) for block, values in self.split(self._place(theta)) if block.is_residual]
        return block_diag(*jacobians).T @ by_element

    def _place(self, theta: Vector | None) -> Vector:
        """Return the θ at which to take derivatives. A linear model has the same ones everywhere."""
        if theta is not None:
            return theta
        if not self.is_linear:
            raise ValueError("The derivatives of a covariance model that is not linear need a θ.")
        return np.zeros(len(self))

    def vector(self, matrices: Sequence[Matrix]) -> Vector:
        """Return the θ of these matrices, or as near to them as the covariance models allow."""
        return np.concatenate([block.model.start(matrix) for block, matrix in zip(self.blocks, matrices, strict=True)])

    def rescaled(self, theta: Vector, factor: float) -> Vector:
        """Return the θ of `factor` times V."""
        return theta * factor**self.powers

    def sizes(self, scales: Sequence[Vector]) -> Vector:
        """Return each parameter's typical size, from the standard deviations of each matrix's slots."""
        return np.concatenate([block.model.sizes(scale) for block, scale in zip(self.blocks, scales, strict=True)])

    def spread(self, per_block: Sequence[object]) -> np.ndarray:
        """Repeat a value of each matrix for each of its parameters."""
        return np.repeat(np.array(per_block), self._counts)

    def trait_variances(self, theta: Vector) -> tuple[Vector, Vector]:
        """Return each trait's total and residual variance, for an average record."""
        traits = max(block.traits.max() for block in self.blocks) + 1
        random, residual, classes = np.zeros(traits), np.zeros(traits), np.zeros(traits)
        for block, matrix in zip(self.blocks, self.matrices(theta), strict=True):
            by_trait = np.bincount(block.traits, (block.moments * matrix).sum(axis=1), traits)
            if block.is_residual:
                residual += by_trait
                classes[block.traits] += 1
            else:
                random += np.maximum(by_trait, 0)
        mean_residual = residual / classes
        return random + mean_residual, mean_residual

    def scales(self, variances: Vector) -> list[Vector]:
        """Return, for each matrix, the standard deviations at which each slot adds `variances` to its trait."""
        return [np.sqrt(variances[block.traits] / np.diag(block.moments)) for block in self.blocks]

    def phenotypic_scales(self, theta: Vector) -> list[Vector]:
        """Return, for each matrix, the standard deviations at which each slot would give all its trait's variance."""
        return self.within_sections(self.scales(self.trait_variances(theta)[0]), theta)

    def within_sections(self, scales: list[Vector], theta: Vector) -> list[Vector]:
        """Cut the scales of a section's field and nugget to its own variance, which may be in other units."""
        pairs: dict[int, list[int]] = {}
        for index, block in enumerate(self.blocks):
            if block.section is not None:
                pairs.setdefault(block.section, []).append(index)
        scales = list(scales)
        for pair in pairs.values():
            variances = sum(np.diag(self.blocks[index].matrix(theta[self.slices[index]])) for index in pair)
            for index in pair:
                scales[index] = np.clip(10 * np.sqrt(np.abs(variances)), 1e-5 * scales[index], scales[index])
        return scales

    def table(self) -> pl.DataFrame:
        """Return the columns that identify each parameter in variances.csv."""
        rows = [(block.term, *row) for block in self.blocks for row in block.model.rows(block.slots)]
        return pl.DataFrame(rows, dict.fromkeys(ROW_LABELS, pl.String), orient="row")
