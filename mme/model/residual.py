"""The residual covariance R: a block for each record, over the traits that it has, with elements R₀ᵢⱼ/√(wᵢwⱼ)."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.model.covariance import Covariance, root
from mme.mpi import collectives
from mme.runtime.journal import note


def _by_observation(weights: Vector | Matrix, observed: Mask) -> Vector:
    if weights.ndim == 2:
        return weights[observed]
    return weights if observed.shape[1] == 1 else np.repeat(weights, observed.sum(axis=1))


def _mean_reciprocals(weights: Vector | Matrix | None, observed: Mask) -> Vector:
    """Return each trait's mean of 1/weight, which turns R₀ into the variance of an average record."""
    if weights is None or weights.ndim == 1:
        return np.full(observed.shape[1], 1.0 if weights is None else collectives.mean(1 / weights))
    return np.array([collectives.mean(1 / column[has]) for column, has in zip(weights.T, observed.T, strict=True)])


class Residual:
    """Records fall into kinds, by their class (--residual-by) and their pattern of observed traits.

    Every matrix here has the pattern of R, and an entry's value is looked up from a small table for its kind.
    """

    def __init__(
        self,
        traits: Sequence[str],
        observed: Mask,  # (records, traits)
        weights: Vector | Matrix | None = None,  # (records,), or (records, traits)
        classes: Codes | None = None,
        names: Sequence[str] = ("residual",),
        diagonal: bool = False,
    ) -> None:
        (self.records, count), self.weighted = observed.shape, weights is not None
        key = np.zeros(self.records, np.int32) if classes is None else classes
        if count > 1:
            for byte in np.packbits(observed, axis=1).T:
                key = np.unique(key.astype(np.int64) * 256 + byte, return_inverse=True)[1]
        self._sizes = np.bincount(key)
        example = np.zeros(len(self._sizes), np.int64)
        example[key] = np.arange(self.records)
        self._observed = observed[example]
        self._class = np.zeros(len(example), int) if classes is None else classes[example]
        self._observation_weights = None if weights is None else _by_observation(weights, observed)
        self.log_weights = 0.0 if weights is None else float(np.log(self._observation_weights).sum())
        if count == 1:
            self._indptr = np.arange(self.records + 1, dtype=np.int32)
            self._indices, self._entry, self._weights = self._indptr[:-1], key, self._observation_weights
            self.firsts = self._indptr  # each record's first observation, and the end
        else:
            record, trait = np.nonzero(observed)
            self.firsts = np.append(0, np.cumsum(observed.sum(axis=1))).astype(np.int32)
            own = sp.csr_array(
                (np.ones(len(record), bool), (np.arange(len(record)), record)), (len(record), self.records)
            )
            pattern = (own @ own.T).sorted_indices()
            self._indptr, self._indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
            row = np.repeat(np.arange(len(record)), np.diff(self._indptr))
            self._entry = ((key[record[row]] * count + trait[row]) * count + trait[self._indices]).astype(np.int32)
            self._weights = None
            if self._observation_weights is not None:
                self._weights = self._observation_weights[row]
                if weights is not None and weights.ndim == 2:
                    self._weights = np.sqrt(self._weights * self._observation_weights[self._indices])
        means = _mean_reciprocals(weights, observed)
        self.covariances = [self._covariance(name, i, traits, means, diagonal) for i, name in enumerate(names)]

    def _covariance(self, name: str, index: int, traits: Sequence[str], means: Vector, diagonal: bool) -> Covariance:
        patterns = self._observed[self._class == index]
        together = collectives.total(patterns.T @ patterns) > 0
        own = np.flatnonzero(np.diag(together))
        together = together[np.ix_(own, own)]
        for a, b in zip(*np.nonzero(np.triu(~together) & (not diagonal)), strict=True):
            note(f"No record has both {traits[own[a]]} and {traits[own[b]]}, so their {name} covariance is held at 0.")
        slots, records = (
            tuple((traits[t], "Intercept") for t in own),
            collectives.total(int(self._sizes[self._class == index].sum())),
        )
        return Covariance(
            name,
            slots,
            np.eye(len(own), dtype=bool) if diagonal else together,
            own,
            np.diag(means[own]),
            records,
            is_residual=True,
        )

    @property
    def classes(self) -> Codes:
        """Each observation's class."""
        return self._class[self._entry[self._indptr[:-1]] // self._observed.shape[1] ** 2]

    def _blocks(self, matrices: Sequence[Matrix]) -> list[Matrix]:
        """Return each kind's part of its class's R₀."""
        blocks = []
        for observed, index in zip(self._observed, self._class, strict=True):
            own = observed[self.covariances[index].traits]
            blocks.append(matrices[index][np.ix_(own, own)])
        return blocks

    def _matrix(self, matrices: Sequence[Matrix], function: Callable[[Matrix], Matrix], power: int) -> Sparse:
        """Return a function of each record's part of R₀, times this power of √(wᵢwⱼ)."""
        table = np.zeros((*self._observed.shape, self._observed.shape[1]))
        for kind, (observed, block) in enumerate(zip(self._observed, self._blocks(matrices), strict=True)):
            table[kind][np.ix_(observed, observed)] = function(block)
        values = table.ravel()[self._entry]
        if self._weights is not None and power:
            values *= self._weights**power
        return sp.csr_array((values, self._indices, self._indptr), (len(self._indptr) - 1,) * 2)

    def covariance(self, matrices: Sequence[Matrix]) -> Sparse:
        """Return R, which is linear in the matrices."""
        return self._matrix(matrices, np.asarray, -1)

    def precision(self, matrices: Sequence[Matrix]) -> Sparse:
        return self._matrix(matrices, np.linalg.inv, 1)

    def root(self, matrices: Sequence[Matrix]) -> Sparse:
        """Return F with F F' = R."""
        factor = self._matrix(matrices, lambda block: root(block)[0], 0)
        if self._observation_weights is not None:
            factor.data *= np.repeat(self._observation_weights**-0.5, np.diff(self._indptr))
        return factor

    def logdet(self, matrices: Sequence[Matrix]) -> float:
        each = [np.linalg.slogdet(block)[1] for block in self._blocks(matrices)]
        return float(self._sizes @ each) - self.log_weights

    def contract(self, values: Vector) -> Vector:
        """Return Σ values ∘ ∂R/∂θᵢ for each residual parameter, for values on the entries of R."""
        if self._weights is not None:
            values = values / self._weights
        kinds, count = self._observed.shape
        table = np.bincount(self._entry, values, kinds * count * count).reshape(kinds, count, count)
        return np.concatenate(
            [
                np.tensordot(own.units, table[self._class == i].sum(axis=0)[np.ix_(own.traits, own.traits)])
                for i, own in enumerate(self.covariances)
            ]
        )

    def forms(self, left: Matrix, right: Matrix) -> Matrix:
        """Return (parameters, m): left' ∂R/∂θᵢ right, column by column."""
        lengths = np.diff(self._indptr)
        pairs = zip(left.T, right.T, strict=True)
        if len(self._indices) == len(lengths):
            return np.column_stack([self.contract(a * b) for a, b in pairs])
        return np.column_stack([self.contract(np.repeat(a, lengths) * b[self._indices]) for a, b in pairs])
