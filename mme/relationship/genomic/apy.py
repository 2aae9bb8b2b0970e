"""The algorithm for proven and young (Misztal, Legarra and Aguilar 2014): G through a core of the genotyped animals.

With G_cc = LL' and independent z, the core has u_c = Lz and each other animal u_n = Wz + e, where W = G_nc L⁻ᵀ and e is
its own, of variance m. Only W grows with the animals, and it is held in single precision.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, solve_triangular

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.linalg.dense import column_squares, factor_logdet, factored, inverted_factor, row_blocks
from mme.relationship.genomic.blending import Blend
from mme.runtime.jit import kernel
from mme.runtime.journal import progress
from mme.runtime.threads import all_threads, in_parallel, shares

_ROWS = 2048  # of a block of W
_SAMPLE = 1_000  # rows of W, from which the preconditioner is estimated
_LEAST_OWN = 1e-4  # of an animal's variance


class Apy:
    def __init__(self, blend: Blend, core: Codes) -> None:
        markers, self.core, self.diagonal = blend.markers, core, blend.diagonal
        self.size = self.draws = markers.size
        self._rest = np.setdiff1d(np.arange(self.size), core)
        factor = factored(blend.matrix(core))
        self.logdet, self._whitener = factor_logdet(factor), inverted_factor(factor)  # L⁻¹
        self._w = np.full((len(self._rest), len(core)), blend.shares[3], np.float32)
        blend.pedigree.add_to(self._w, blend.shares[1], self._rest, core)
        whitener, blocks = self._whitener.astype(np.float32), markers.across((self._rest[p] for p in self._parts), core)
        for part, block in zip(self._parts, blocks, strict=True):
            progress(f"APY: animal {len(core) + part.start + 1:,} of {self.size:,}")
            self._w[part] += np.float32(blend.shares[0]) * block
            with all_threads():
                blas.strmm(1.0, whitener, self._w[part].T, lower=True, overwrite_b=True)
        own = self.diagonal[self._rest]
        self._own = np.maximum(own - column_squares(self._w.T), _LEAST_OWN * own)
        self.logdet += float(np.log(self._own).sum())

    @staticmethod
    def bytes_for(animals: int, markers: int, core: int) -> float:
        return 4.0 * core * (animals - core + markers) + 24.0 * core**2

    @property
    def _parts(self) -> list[slice]:
        return [slice(start, start + _ROWS) for start in range(0, len(self._rest), _ROWS)]

    def _whitened(self, values: Matrix, transposed: bool = False) -> Matrix:
        with all_threads():
            if values.shape[1] == 1:
                return blas.dtrmv(self._whitener, values[:, 0], lower=True, trans=transposed)[:, None]
            return blas.dtrmm(1.0, self._whitener, values, lower=True, trans_a=transposed)

    def inverse_times(self, values: Matrix) -> Matrix:
        z, errors = np.ascontiguousarray(self._whitened(values[self.core]).T), np.array(values[self._rest], order="C")
        sums = in_parallel(lambda own: _errors(self._w[own], self._own[own], z, errors[own]), shares(len(errors), 64))
        result = np.empty(values.shape)
        result[self.core], result[self._rest] = self._whitened((z - sum(sums)).T, True), errors
        return result

    def core_solve(self, values: Matrix) -> Matrix:
        """Return G_cc⁻¹·values on the core and 0 elsewhere, which is all that bears on an animal without records."""
        result = np.zeros(values.shape)
        result[self.core] = self._whitened(self._whitened(values[self.core]), True)
        return result

    @property
    def inverse(self) -> Sparse:
        return sp.csr_array(self.inverse_times(np.eye(self.size)))

    @cached_property
    def inverse_diagonal(self) -> Vector:
        """Exact outside the core; inside, from a sample of the animals."""
        step, diagonal = len(self._rest) // _SAMPLE + 1, np.empty(self.size)
        sample = self._w[::step] / np.sqrt(self._own[::step, None])
        diagonal[self.core] = column_squares(self._whitener) + step * column_squares(self._whitened(sample.T, True).T)
        diagonal[self._rest] = 1 / self._own
        return diagonal

    def root_times(self, values: Matrix) -> Matrix:
        z, result = values[self.core], np.empty(values.shape)
        with all_threads():
            result[self.core] = solve_triangular(self._whitener, z, lower=True, check_finite=False)
            result[self._rest] = np.vstack([self._w[part] @ z for part in row_blocks(*self._w.shape)])
        result[self._rest] += np.sqrt(self._own)[:, None] * values[self._rest]
        return result

    def times(self, values: Matrix) -> Matrix:
        rest, draws = values[self._rest], np.empty(values.shape)
        with all_threads():
            z = solve_triangular(self._whitener, values[self.core], "T", lower=True, check_finite=False)
            draws[self.core] = z + sum(self._w[part].T @ rest[part] for part in row_blocks(*self._w.shape))
        draws[self._rest] = np.sqrt(self._own)[:, None] * rest
        return self.root_times(draws)

    def errors_given(self, information: Vector) -> Vector:
        """Return the diagonal of (G⁻¹ + D)⁻¹, through the error covariance of z."""
        kept, errors = 1 / (1 + information[self._rest] * self._own), np.empty(self.size)
        weights = np.sqrt(information[self._rest] * kept).astype(np.float32)
        core = inverted_factor(self._whitener.copy("F")).astype(np.float32)
        with all_threads():
            scaled = core * np.sqrt(information[self.core, None]).astype(np.float32)
            precision = blas.ssyrk(1.0, scaled, trans=True, lower=True)
            del scaled
            for part in self._parts:
                rows = (self._w[part] * weights[part, None])[weights[part] > 0]
                if len(rows):
                    blas.ssyrk(1.0, rows.T, 1.0, precision, lower=True, overwrite_c=True)
            precision = precision.astype(float)
            precision[np.diag_indices(len(precision))] += 1
            root = inverted_factor(factored(precision)).astype(np.float32)
            del precision
            errors[self.core] = column_squares(blas.strmm(1.0, root, core.T, lower=True))
            spread = [column_squares(blas.strmm(1.0, root, self._w[part].T, lower=True)) for part in self._parts]
        errors[self._rest] = kept * (self._own + kept * np.concatenate(spread))
        return errors


@kernel
def _errors(w: Matrix, own: Vector, z: Matrix, values: Matrix) -> Matrix:
    """Replace values by (values - Wz)/m, and return W' times them, reading W once. z is (columns, core)."""
    sums, last = np.zeros(z.shape), len(w) - 1
    for i in range(0, len(w), 4):  # four rows share each read of z and each write of the sums
        a, b, c, d = w[i], w[min(i + 1, last)], w[min(i + 2, last)], w[min(i + 3, last)]
        for k in range(len(z)):
            column, target, p, q, r, s = z[k], sums[k], 0.0, 0.0, 0.0, 0.0
            for j in range(len(a)):
                p, q, r, s = p + a[j] * column[j], q + b[j] * column[j], r + c[j] * column[j], s + d[j] * column[j]
            p, q = _error(values, own, i, k, p), _error(values, own, i + 1, k, q)
            r, s = _error(values, own, i + 2, k, r), _error(values, own, i + 3, k, s)
            for j in range(len(a)):
                target[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
    return sums


@kernel
def _error(values: Matrix, own: Vector, i: int, k: int, fitted: float) -> float:
    if i >= len(own):
        return 0.0
    values[i, k] = (values[i, k] - fitted) / own[i]
    return values[i, k]
