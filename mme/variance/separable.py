"""What the data cannot tell of the variance components: the null space of S."""

from dataclasses import dataclass

import numpy as np

from mme.arrays import Mask, Matrix, Vector
from mme.equations.solver import FINE, ROUGH
from mme.equations.system import Equations
from mme.errors import ModelError, listing
from mme.model.covariance import deviations
from mme.mpi import collectives
from mme.variance.forms import directions, information
from mme.variance.restrictions import Restrictions
from mme.variance.stochastic import draw_count, simulated

_SINGULAR = 1e-10
_INVOLVED = 1e-4


@dataclass(frozen=True)
class Unidentified:
    """The changes of θ that leave QVQ as it is."""

    basis: Matrix  # (parameters, directions), orthonormal, in units of `scale`
    scale: Vector

    @classmethod
    def of(cls, equations: Equations) -> "Unidentified":
        """A dependence among the QVᵢQ holds exactly for every probe, so a few probes find it."""
        design, count, rng = equations.design, len(equations.parameters), np.random.default_rng(collectives.index())
        probes = int(np.clip(200 * count // equations.layout.degrees_of_freedom, 1, 4 * count))
        responses = simulated(design, equations.theta, rng.standard_normal((draw_count(design), probes)))
        for accuracy in (FINE,) if equations.direct else (ROUGH, FINE):
            projected = equations.project(responses, accuracy=accuracy)[0]
            s = information(equations, projected, accuracy).sum(axis=0)
            # A term inside X has Vᵢw = 0 but for rounding. Vᵢ times mere noise of w's size tells what 0 is.
            sizes = np.sqrt(design.trait_means(np.square(projected).mean(axis=1)))
            noise = rng.standard_normal(projected.shape) * sizes[design.trait, None]
            seen, raw = (
                collectives.total(np.square(directions(design, w)).sum(axis=(0, 1))) for w in (projected, noise)
            )
            absorbed = seen <= (1e-16 if equations.direct else 100 * accuracy**2) * raw
            s[absorbed] = s[:, absorbed] = 0
            scale = np.where(
                absorbed,
                (np.where(raw > 0, raw, 1) * collectives.mean(equations.precision.diagonal())) ** -0.5,
                1 / deviations(s),
            )
            values, vectors = np.linalg.eigh(s * np.outer(scale, scale))
            if values[0] > 1e-2:
                break
        return cls(vectors[:, values < _SINGULAR], scale)

    def within(self, restrictions: Restrictions) -> "Unidentified":
        """Return those that keep to the restrictions."""
        rows = restrictions.matrix * self.scale
        broken = rows / np.linalg.norm(rows, axis=1, keepdims=True) @ self.basis
        values, vectors = np.linalg.eigh(broken.T @ broken)
        return Unidentified(self.basis @ vectors[:, values < _INVOLVED**2], self.scale)

    def estimable(self, functions: Matrix) -> Mask:
        scaled = functions * self.scale
        return np.linalg.norm(scaled @ self.basis, axis=1) <= _INVOLVED * np.linalg.norm(scaled, axis=1)

    def refuse(self, names: list[str], more: str = "") -> None:
        """Raise, if there is any such change."""
        shares = np.square(self.basis).sum(axis=1)
        involved = [name for name, share in zip(names, shares, strict=True) if share > _INVOLVED**2]
        if involved and np.count_nonzero(shares > 1 - _INVOLVED) == len(involved):
            raise ModelError(
                f"The data hold no information on the variance of {listing(involved)}: the fixed effects absorb the "
                f"term, or it has a single level. Drop the random term, or the fixed one that contains it.{more}"
            )
        if involved:
            slopes = ", or centre a covariate that is far from zero" * any("," in name for name in involved)
            raise ModelError(
                f"The data cannot separate the variances of {listing(involved, 12)}: they act on the records in the "
                "same way, as a term with one record for each level does with the residual. Drop one of the terms, "
                f"or tie them with --restrict{slopes}.{more}"
            )
