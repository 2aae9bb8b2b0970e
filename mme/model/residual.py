"""The residual covariance R: a block for each record, over the traits that it has, with elements R₀ᵢⱼ/√(wᵢwⱼ)."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.model.covariance import Covariance
from mme.model.incidence import Observations, RecordBlocks, read_only
from mme.model.small_matrices import root
from mme.mpi import collectives
from mme.runtime.jit import kernel
from mme.runtime.journal import note


def _mean_reciprocals(weights: Vector | Matrix | None, observed: Mask) -> Vector:
    """Return each trait's mean of 1/weight, which turns R₀ into the variance of an average record."""
    if weights is None or weights.ndim == 1:
        return np.full(observed.shape[1], 1.0 if weights is None else collectives.mean(1 / weights))
    return np.array([collectives.mean(1 / column[has]) for column, has in zip(weights.T, observed.T, strict=True)])


def _kinds(observed: Mask, classes: Codes | None) -> Codes | None:
    """Number the combinations of class and observed traits, unless there is only one."""
    kinds = classes
    if not observed.all():
        for byte in np.packbits(observed, axis=1).T:
            keys = byte if kinds is None else kinds.astype(np.int64) * 256 + byte
            kinds = (np.cumsum(np.bincount(keys) > 0, dtype=np.int32) - 1)[keys]
    return None if kinds is None else kinds.astype(np.int32)


class Residual:
    """Records fall into kinds, by their class (--residual-by) and their pattern of observed traits.

    A record's block of any matrix here is a small table for its kind, scaled by its weights.
    """

    def __init__(
        self,
        traits: Sequence[str],
        observed: Mask,  # (records, traits)
        weights: Vector | Matrix | None = None,  # (records,), or (records, traits)
        classes: Codes | None = None,
        names: Sequence[str] = ("residual",),
        diagonal: bool = False,
        observations: Observations | None = None,  # of that mask, where the caller has them already
    ) -> None:
        self.observations, self.records = (
            Observations.of(observed) if observations is None else observations,
            len(observed),
        )
        self._kinds = _kinds(observed, classes)
        self._sizes = np.array([self.records]) if self._kinds is None else np.bincount(self._kinds)
        example = np.zeros(len(self._sizes), np.int64)
        if self._kinds is not None:
            example[self._kinds] = np.arange(self.records)
        self._observed = observed[example[: self.records]]
        self._class = np.zeros(len(self._observed), int) if classes is None else classes[example]
        self._weigh(weights, observed)
        means = _mean_reciprocals(weights, observed)
        self.covariances = [self._covariance(name, i, traits, means, diagonal) for i, name in enumerate(names)]

    def _weigh(self, weights: Vector | Matrix | None, observed: Mask) -> None:
        self.weighted, self.log_weights = weights is not None, 0.0
        self._roots: Matrix | None = None  # (records, traits): √weight
        if weights is not None:
            self._roots = np.sqrt(np.where(observed, weights.reshape(len(weights), -1), 1.0))
            if weights.ndim == 1:  # alike over a record's traits, whether it has them or not
                self._roots[:] = np.sqrt(weights)[:, None]
            self.log_weights = 2 * float(np.log(self._roots[observed]).sum())

    def reweighted(self, weights: Vector | Matrix | None) -> "Residual":
        """Return the residual of the same records under other weights."""
        other = copy.copy(self)
        observed = self._observed[np.zeros(self.records, int) if self._kinds is None else self._kinds]
        other._weigh(weights, observed)
        means = _mean_reciprocals(weights, observed)
        other.covariances = [replace(shape, moments=np.diag(means[shape.traits])) for shape in self.covariances]
        return other

    def _covariance(self, name: str, index: int, traits: Sequence[str], means: Vector, diagonal: bool) -> Covariance:
        patterns = self._observed[self._class == index]
        together = collectives.total(patterns.T @ patterns) > 0
        recorded = np.flatnonzero(np.diag(together))  # the traits that the class has
        free = np.eye(len(recorded), dtype=bool) if diagonal else together[np.ix_(recorded, recorded)]
        names = [traits[trait] for trait in recorded.tolist()]
        if not diagonal:
            for a, b in np.argwhere(np.triu(~free)):
                note(f"No record has both {names[a]} and {names[b]}, so their {name} covariance is held at 0.")
        slots = tuple((trait, "Intercept") for trait in names)
        records = collectives.total(int(self._sizes[self._class == index].sum()))
        return Covariance(name, slots, free, recorded, np.diag(means[recorded]), records, is_residual=True)

    @property
    def classes(self) -> Codes:
        """Each observation's class."""
        kinds = np.zeros(self.records, np.int32) if self._kinds is None else self._kinds
        return self.observations.spread(self._class[kinds])

    def _blocks(self, matrices: Sequence[Matrix]) -> list[Matrix]:
        """Return each kind's part of its class's R₀."""
        blocks = []
        for observed, index in zip(self._observed, self._class, strict=True):
            present = observed[self.covariances[index].traits]
            blocks.append(matrices[index][np.ix_(present, present)])
        return blocks

    def _tables(self, matrices: Sequence[Matrix], function: Callable[[Matrix], Matrix]) -> Matrix:
        traits = self.observations.traits
        tables = np.zeros((max(len(self._observed), 1), traits, traits))
        for kind, (observed, block) in enumerate(zip(self._observed, self._blocks(matrices), strict=True)):
            tables[kind][np.ix_(observed, observed)] = function(block)
        return tables

    @property
    def _deviations(self) -> Matrix | None:
        return None if self._roots is None else 1 / self._roots

    def covariance(self, matrices: Sequence[Matrix]) -> RecordBlocks:
        """Return R, which is linear in the matrices."""
        scales = self._deviations
        return RecordBlocks(self.observations, self._tables(matrices, lambda block: block), self._kinds, scales, scales)

    def precision(self, matrices: Sequence[Matrix]) -> RecordBlocks:
        tables = self._tables(matrices, lambda block: np.linalg.inv(block).astype(float))
        symmetric = (tables + tables.transpose(0, 2, 1)) / 2
        return RecordBlocks(self.observations, symmetric, self._kinds, self._roots, self._roots)

    def root(self, matrices: Sequence[Matrix]) -> RecordBlocks:
        """Return F with F F' = R."""
        tables = self._tables(matrices, lambda block: root(block)[0])
        return RecordBlocks(self.observations, tables, self._kinds, self._deviations)

    def logdet(self, matrices: Sequence[Matrix]) -> float:
        by_kind = [np.linalg.slogdet(block)[1] for block in self._blocks(matrices)]
        return float(self._sizes @ by_kind) - self.log_weights

    def contract(self, values: Vector) -> Vector:
        """Return Σ values ∘ ∂R/∂θᵢ for each residual parameter, for values on the entries of R as a sparse matrix."""
        return self._by_parameter(self._sums(values, np.empty((0, 0)), np.empty((0, 0))))[:, 0]

    def forms(self, left: Matrix, right: Matrix) -> Matrix:
        """Return (parameters, m): left' ∂R/∂θᵢ right, column by column."""
        return self._by_parameter(self._sums(np.empty(0), left, right))

    def _sums(self, values: Vector, left: Matrix, right: Matrix) -> Matrix:
        observations = self.observations
        sums = np.zeros((len(self._class), observations.traits, observations.traits, max(left.shape[1], 1)))
        roots = np.empty((0, 0)) if self._roots is None else self._roots
        roots, values, left, right = (read_only(array, np.float64) for array in (roots, values, left, right))
        _add_pairs(
            observations.firsts, observations.trait, read_only(self._kinds, np.int32), roots, values, left, right, sums
        )
        return sums

    def _by_parameter(self, sums: Matrix) -> Matrix:
        """Turn (kinds, traits, traits, m) sums into those of each parameter."""
        by_class = [sums[self._class == index].sum(axis=0) for index in range(len(self.covariances))]
        pairs = zip(self.covariances, by_class, strict=True)
        return np.vstack(
            [np.tensordot(shape.units, total[np.ix_(shape.traits, shape.traits)]) for shape, total in pairs]
        )


@kernel
def _add_pairs(
    firsts: Codes, trait: Codes, kinds: Codes, roots: Matrix, values: Vector, left: Matrix, right: Matrix, sums: Matrix
) -> None:
    """Add up each pair of a record's observations, over √(wᵢwⱼ): its entry of `values`, or else left × right."""
    entry = 0
    for record in range(len(firsts) - 1):
        kind = kinds[record] if len(kinds) else 0
        for row in range(firsts[record], firsts[record + 1]):
            for other in range(firsts[record], firsts[record + 1]):
                a, b = trait[row], trait[other]
                scale = 1 / (roots[record, a] * roots[record, b]) if len(roots) else 1.0
                if len(values):
                    sums[kind, a, b, 0] += scale * values[entry]
                    entry += 1
                for k in range(left.shape[1]):
                    sums[kind, a, b, k] += scale * left[row, k] * right[other, k]
