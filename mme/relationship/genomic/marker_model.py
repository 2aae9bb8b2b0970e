"""The blended G as a model on the markers, which needs no dense matrix: u₂ = La + d, so G = LL' + R.

The effects a are independent, of variance 1. L has a column for each marker, and with a ridge one for each animal. The
residual d has the covariance R = wA₂₂ + c11', where c is tuning's constant; if nothing is blended, the ridge takes the
place of wA₂₂. The precision of (u₂, a) is then sparse but for products with the calls, and absorbing a gives G⁻¹
exactly.
"""

from collections import deque
from functools import cached_property

import numpy as np

from mme.arrays import Matrix, Vector
from mme.errors import ModelError, NotPositiveDefiniteError
from mme.linalg.packed import rounded
from mme.relationship.genomic.blending import Blend
from mme.relationship.genomic.linkage import Components, leading_components
from mme.runtime.journal import progress

_PER_OFFSPRING = 0.1  # of the information that an animal brings by itself
_ACCURACY = 1e-10  # of marker effects that are solved for alone
_MOST_ITERATIONS = 20_000
_REMEMBERED_BYTES = 1 << 27
_FINGERPRINT = 64  # animals, by whose values a solution is known again
_SAME = 1e-6  # allows for values that were kept in single precision


class MarkerModel:
    def __init__(self, blend: Blend, offspring: Vector) -> None:
        """`offspring` counts each animal's offspring that have no genotype."""
        self._offspring = offspring
        self.markers = blend.markers
        self.size = blend.markers.size
        self.pedigree = blend.pedigree
        self._of_markers, self.polygenic, self._ridge, self._constant = blend.shares
        self._has_ridge_columns = bool(self.polygenic and self._ridge)
        self.effects = self.markers.draws + self.size * self._has_ridge_columns  # the columns of L
        self._solved: deque[tuple[Vector, Vector]] = deque(maxlen=max(_REMEMBERED_BYTES // (8 * self.effects), 64))

    def values_of(self, effects: Matrix) -> Matrix:
        """Return L·effects."""
        of_markers, of_ridge = np.split(effects, [self.markers.draws])
        values = np.sqrt(self._of_markers) * self.markers.root_times(of_markers)
        if self._has_ridge_columns:
            values += np.sqrt(self._ridge) * of_ridge
        return values

    def sums_of(self, values: Matrix) -> Matrix:
        """Return L'·values."""
        sums = np.sqrt(self._of_markers) * self.markers.root_transposed(values)
        return np.vstack([sums, np.sqrt(self._ridge) * values]) if self._has_ridge_columns else sums

    def effects_of(self, per_copy: Matrix) -> Matrix:
        """Return the effects a for (markers, m) effects of one copy of an allele."""
        effects = np.zeros((self.effects, per_copy.shape[1]))
        scales = np.sqrt(self._of_markers) * self.markers.scales
        np.divide(per_copy, scales, out=effects[: len(scales)], where=scales > 0)
        return effects

    def rounded(self, effects: Matrix) -> Matrix:
        """Move effects, by a ten-thousandth of the largest, to where `values_of` is quickest, and return them."""
        scales = self.markers.scales
        of_markers = effects[: self.markers.draws]
        np.divide(rounded(of_markers * scales), scales, out=of_markers, where=scales > 0)
        return effects

    @cached_property
    def typical_values(self) -> Vector:
        """Those of random marker effects, about their mean and scaled to a length of 1."""
        values = self.markers.root_times(np.random.default_rng(0).standard_normal((self.markers.draws, 1)))[:, 0]
        values -= values.mean()
        return values / np.linalg.norm(values)

    def residual_solve(self, residuals: Matrix, by_pedigree: Matrix | None = None) -> Matrix:
        """Return R⁻¹·residuals. `by_pedigree` is A₂₂⁻¹·residuals, if that is at hand."""
        solved = self._solve_without_constant(residuals, by_pedigree)
        if self._constant > 0:
            solved -= np.outer(self._constant_loadings, self._constant_loadings @ residuals)
        return solved

    def _solve_without_constant(self, residuals: Matrix, by_pedigree: Matrix | None = None) -> Matrix:
        if not self.polygenic:
            return residuals / self._ridge
        return (self.pedigree.inverse_times(residuals) if by_pedigree is None else by_pedigree) / self.polygenic

    @cached_property
    def _constant_loadings(self) -> Vector:
        """The v of which a constant above 0 takes vv' off R⁻¹, by Sherman and Morrison's formula."""
        solved = self._solve_without_constant(np.ones((self.size, 1)))[:, 0]
        return solved / np.sqrt(1 / self._constant + solved.sum())

    @cached_property
    def inverse_diagonal(self) -> Vector:
        """Nearly the diagonal of R⁻¹, which is the animals' precision given the marker effects."""
        if self.polygenic:
            return self.pedigree.sampled_inverse_diagonal() / self.polygenic
        return np.full(self.size, 1 / self._ridge)

    @cached_property
    def _ones_solved(self) -> tuple[Vector, float]:
        """h = (LL' + R)⁻¹1, and 1 + c·1'h, for a constant c below 0.

        Tuning gives such a constant with frequencies other than the animals' own. R cannot hold it, and stay definite.
        """
        ones = np.ones((self.size, 1))
        solved = self.residual_solve(ones - self.values_of(self._solve(ones)))[:, 0]
        kept = 1 + self._constant * float(solved.sum())
        if kept <= 0:
            raise NotPositiveDefiniteError("The constant outweighs the rest of G.")
        return solved, kept

    def check(self) -> None:
        """Raise NotPositiveDefiniteError unless G is positive definite."""
        if self._constant < 0:
            self._ones_solved  # noqa: B018  (it is kept)

    def constant_correction(self, values: Matrix) -> Matrix | float:
        """Return what a negative constant adds to G⁻¹·values."""
        if self._constant >= 0:
            return 0.0
        solved, kept = self._ones_solved
        return np.outer(solved, -self._constant / kept * (solved @ values))

    def times(self, values: Matrix, roughly: bool = False) -> Matrix:
        """Return G·values; `roughly`, to four digits and in a third of the time."""
        sums = self.rounded(self.sums_of(rounded(values))) if roughly else self.sums_of(values)
        product = self.values_of(sums) + self._constant * values.sum(axis=0)
        if self.polygenic:
            return product + self.polygenic * self.pedigree.times(values)
        return product + self._ridge * values

    @property
    def draws(self) -> int:
        return self.effects + 1 + (0 if self.polygenic else self.size)

    def drawn(self, draws: Matrix, from_pedigree: Matrix) -> Matrix:
        """Return values with covariance G, from independent draws and from others whose covariance is A₂₂."""
        effects, common, residuals = np.split(draws, [self.effects, self.effects + 1])
        values = self.values_of(effects) + np.sqrt(max(self._constant, 0)) * common
        values += np.sqrt(self.polygenic) * from_pedigree if self.polygenic else np.sqrt(self._ridge) * residuals
        if self._constant < 0:
            solved, kept = self._ones_solved
            values -= (1 - np.sqrt(kept)) / solved.sum() * (solved @ values)
        return values

    def inverse_times(self, values: Matrix) -> Matrix:
        """Return G⁻¹·values. That takes hundreds of products with the calls, but for values that pcg has solved."""
        effects, is_known = self.recalled(values)
        if not is_known.all():
            effects[:, ~is_known] = self._solve(values[:, ~is_known])
        return self.residual_solve(values - self.values_of(effects)) + self.constant_correction(values)

    def _fingerprints(self, values: Matrix) -> Matrix:
        return values[:: self.size // _FINGERPRINT + 1].T.copy()

    def remember(self, values: Matrix, effects: Matrix) -> None:
        """Keep the effects that were solved together with these values, column by column."""
        self._solved.extend(zip(self._fingerprints(values), map(np.copy, effects.T), strict=True))

    def recalled(self, values: Matrix) -> tuple[Matrix, np.ndarray]:
        """Return the effects that go with each column of values, and for which columns they are known."""
        effects = np.zeros((self.effects, values.shape[1]))
        is_known = ~np.asarray(values.any(axis=0))
        latest_first = list(self._solved)[::-1]
        for column, wanted in enumerate(self._fingerprints(values)):
            tolerance = _SAME * np.abs(wanted).max()
            for fingerprint, solved in latest_first:
                if np.abs(fingerprint - wanted).max() < tolerance:
                    effects[:, column], is_known[column] = solved, True
                    break
        return effects, is_known

    @cached_property
    def weights(self) -> Vector:
        """A guess at each animal's information on the marker effects, over the mean. Its residual d caps it."""
        information = 1 + _PER_OFFSPRING * self._offspring
        weights = 1 / (1 / information + 1 / self.inverse_diagonal)
        return weights / weights.mean()

    @cached_property
    def _components(self) -> list[Components]:
        """More animals make more components stiff."""
        return leading_components(self.markers, int(np.clip(np.sqrt(self.size) / 4, 8, 160)), self.weights)

    def roughly_solved(self, sums: Matrix, information: Vector) -> Matrix:
        """Return about (I + wL'L)⁻¹·sums, with each column's information w from an animal.

        Each chromosome's leading components count with their own variances, and all else as the least of those.
        """
        on_markers = information * self._of_markers
        floor = np.median([stretch.variances[0] for stretch in self._components])
        of_rest = 1 / (1 + floor * on_markers)
        solved = sums * of_rest
        single = sums.astype(np.float32)
        for stretch in self._components:
            excess = 1 / (1 + np.outer(stretch.variances.clip(floor), on_markers)) - of_rest
            scores = stretch.directions.T @ single[stretch.markers]
            solved[stretch.markers] += stretch.directions @ (excess * scores).astype(np.float32)
        of_ridge = slice(self.markers.draws, None)
        solved[of_ridge] = sums[of_ridge] / (1 + self._ridge * information)
        return solved

    def _solve(self, values: Matrix) -> Matrix:
        """Return the effects that are expected given these values: (I + L'R⁻¹L)a = L'R⁻¹u₂, by conjugate gradients.

        `linalg.pcg` would pad the columns to the lanes of its kernels, which takes up to a tenth longer here.
        """
        information = np.full(values.shape[1], self.inverse_diagonal.mean())
        residuals = self.sums_of(self.residual_solve(values))
        effects, directions = np.zeros(residuals.shape), np.zeros(residuals.shape)
        products, enough = np.ones(values.shape[1]), None
        for iteration in range(_MOST_ITERATIONS):
            lengths = np.linalg.norm(residuals, axis=0)
            if not np.isfinite(lengths).all():  # NaN would pass for a residual that is small enough
                break
            enough = _ACCURACY * lengths if enough is None else enough
            is_active = lengths > enough
            if not is_active.any():
                return effects
            if iteration % 100 == 99:
                progress(f"Marker effects: iteration {iteration + 1}")
            solved = self.roughly_solved(residuals / np.where(is_active, lengths, np.inf), information) * lengths
            previous, products = products, np.where(is_active, np.einsum("ij,ij->j", residuals, solved), 1)
            directions = (solved + products / previous * directions) * is_active
            images = directions + self.sums_of(self.residual_solve(self.values_of(directions)))
            steps = products / np.where(is_active, np.einsum("ij,ij->j", directions, images), np.inf)
            effects += steps * directions
            residuals -= steps * images
        raise ModelError("The marker effects did not converge. Blend G with more of A₂₂, or use --genomic inverse.")
