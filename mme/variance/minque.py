"""MINQUE in one step: Sθ = q at a prior θ⁰, with any restrictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector
from mme.equations.solver import PROBE, ROUGH
from mme.equations.system import Equations
from mme.errors import InputError, listing
from mme.io.released_names import OpensReleasedPickles
from mme.io.tables import to_pandas
from mme.model.covariance import Covariance, Parameters
from mme.model.design import Design
from mme.mpi import collectives
from mme.options import as_texts
from mme.runtime.journal import stage
from mme.variance import exact, projections
from mme.variance.estimate import Estimate, admissible
from mme.variance.forms import covariance_times, directions, quadratic_forms, side_by_side
from mme.variance.restrictions import Restrictions, linear_function, restricted_inverse
from mme.variance.separable import Unidentified
from mme.variance.stochastic import Probes, draw_count, signs, simulated

_COMPLETE = 2e7  # draws × observations × parameters up to which sampling variances use every draw in turn


def _released_covariance(pickled: object) -> Covariance:
    saved = vars(pickled)
    return Covariance(
        term=saved["term"],
        slots=saved["slots"],
        free=saved["free"],
        traits=saved["traits"],
        moments=saved["moments"],
        levels=saved["levels"],
        is_residual=saved["is_residual"],
    )


def _released_unseen(pickled: object) -> Unidentified:
    saved = vars(pickled)
    return Unidentified(basis=saved["basis"], scale=saved["scale"])


@dataclass(frozen=True, eq=False)
class MinqueSystem(OpensReleasedPickles):
    """S and q at one prior. Solving it, under any restrictions, takes no further pass over the data."""

    S: Matrix
    q: Vector
    prior: Vector
    _parameters: Parameters
    _unseen: Unidentified
    _samples: Matrix | None = None  # each probe's S, if the traces are stochastic
    _pandas: bool = False
    converged: bool = True  # whether every solve of conjugate gradients did

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "MinqueSystem":
        parameters = Parameters([_released_covariance(block) for block in vars(state["_parameters"])["blocks"]])
        unseen = _released_unseen(state["_unseen"])
        return cls(state["S"], state["q"], state["prior"], parameters, unseen, state["_samples"], state["_pandas"])

    @property
    def names(self) -> list[str]:
        return list(self._parameters.names)

    def solve(self, restrict: Any = None) -> "MinqueSolution":
        """Solve [S R'; R 0][θ; ν] = [q; c]. `restrict` is text, a list of texts, or the pair (R, c)."""
        restrictions = restrict if isinstance(restrict, Restrictions) else Restrictions.read(self._parameters, restrict)
        unseen = self._unseen.within(restrictions)
        start = restrictions.nearest(0 * self.q, unseen.scale)
        # Holding what the data cannot see picks one of the solutions, all of which agree on what is estimable.
        inverse = restricted_inverse(self.S, np.vstack([restrictions.matrix, unseen.basis.T / unseen.scale]))
        return MinqueSolution(self, start + inverse @ (self.q - self.S @ start), inverse, unseen)

    def estimate(self, functions: Any, restrict: Any = None) -> Any:
        """Return a table of linear functions f'θ: text such as "id + ped(id)", a list of texts, a vector, or rows."""
        return self.solve(restrict).estimate(functions)


@dataclass(frozen=True, eq=False, repr=False)
class MinqueSolution(Mapping[str, float], OpensReleasedPickles):
    """The estimates by name, with NaN for a component that is not estimable."""

    _system: MinqueSystem
    _theta: Vector
    _inverse: Matrix
    _unseen: Unidentified

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "MinqueSolution":
        return cls(state["_system"], state["_theta"], state["_inverse"], _released_unseen(state["_unseen"]))

    @property
    def theta(self) -> Vector:
        return np.where(self._unseen.estimable(np.eye(len(self))), self._theta, np.nan)

    @property
    def covariance(self) -> Matrix:
        """Var θ̂ under normality, if the prior is the truth."""
        return 2 * self._inverse + 0 * np.outer(self.theta, self.theta)

    @property
    def not_estimable(self) -> list[str]:
        return [name for name, value in self.items() if np.isnan(value)]

    def estimate(self, functions: Any = None) -> Any:
        """Return a table of linear functions f'θ, by default the components: estimable, estimate, variance and se."""
        if (names := list(self) if functions is None else as_texts(functions)) is not None:
            read = [linear_function(self._system._parameters, text) for text in names]
            rows, constants = (
                np.array([f for f, _ in read]).reshape(-1, len(self)),
                np.array([c for _, c in read]),
            )
        else:
            rows = np.atleast_2d(np.asarray(functions, float))
            names, constants = [f"f[{i}]" for i in range(len(rows))], np.zeros(len(rows))
            if rows.shape[1:] != (len(self),):
                raise InputError(f"A function needs a coefficient for each of {listing(self, 12)}.")
        known = self._unseen.estimable(rows)
        blank = np.where(known, 0, np.nan)
        variance = np.maximum(2 * ((rows @ self._inverse) * rows).sum(axis=1), 0) + blank
        numbers = {"estimate": rows @ self._theta + constants + blank, "variance": variance, "se": np.sqrt(variance)}
        table = pl.DataFrame({"function": names, "estimable": known, **numbers}, nan_to_null=True)
        return to_pandas(table) if self._system._pandas else table

    def __getitem__(self, name: str) -> float:
        return dict(zip(self, self.theta.tolist(), strict=True))[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._system.names)

    def __len__(self) -> int:
        return len(self._theta)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Vector:
        return self.theta

    def __repr__(self) -> str:
        return f"MinqueSolution({dict(self)})"


def has_cheap_exact_system(equations: Equations, prior: Vector) -> bool:
    """Tell whether exact S takes seconds, and not a solve for each of many levels."""
    if not collectives.divided() and projections.serves(equations.layout, prior):
        return True
    if not equations.direct:
        return False
    equations.set(prior)
    return exact.affordable(equations, np.zeros(len(equations.parameters.blocks), bool))


def minque_system(equations: Equations, prior: Vector, probes: Probes | None) -> MinqueSystem:
    equations.set(prior)
    with stage("estimate", "The MINQUE equations"):
        unseen, q, samples = (
            Unidentified.of(equations),
            quadratic_forms(equations.design, equations.projected)[:, 0],
            None,
        )
        if probes:
            samples = probes.sample(equations, probes.count, PROBE).s
            s = samples.mean(axis=0)
        elif projections.serves(equations.layout, prior):
            s = projections.Sequence(equations.layout, [[]]).products(0, 0) / prior[-1] ** 2
        else:
            s = exact.expected_information(equations, precise=True)[0]
    for array in (s, q):
        array.flags.writeable = False
    return MinqueSystem(s, q, prior, equations.parameters, unseen, samples, converged=equations.converged)


def minque(
    equations: Equations, prior: Vector, method: str, probes: Probes | None, restrictions: Restrictions
) -> Estimate:
    system = minque_system(equations, prior, probes)
    solution = system.solve(restrictions)
    known = [f"{name} = {value:.6g}" for name, value in solution.items() if not np.isnan(value)]
    solution._unseen.refuse(system.names, f" What is estimable: {listing(known, 12)}." * bool(known))
    theta, inverse = solution.theta, solution._inverse
    usable, negative = admissible(equations.parameters, theta)
    with stage("estimate"):
        equations.set(prior)
        covariance = inverse @ _covariance_of_forms(equations, usable) @ inverse
    if probes is None or system._samples is None:
        return Estimate(method, theta, covariance, negative, "exact", iterations=1)
    monte_carlo = np.atleast_2d(np.cov(system._samples @ theta @ inverse, rowvar=False)) / probes.count
    details = {"probes": probes.count, "seed": probes.seed}
    return Estimate(method, theta, covariance, negative, "stochastic", monte_carlo, iterations=1, details=details)


def _covariance_of_forms(equations: Equations, theta: Vector) -> Matrix:
    """Return Cov(qᵢ, qⱼ) = 2 tr(QVᵢQ V QVⱼQ V) under normality, with Q at the prior and V at θ.

    It is 2S only if the prior is θ, which a prior of ones, in any units, is not.
    """
    design, count = equations.design, len(theta)
    blocks, weight = _draws(design)
    total = np.zeros((count, count))
    for draws in blocks:
        projected = equations.project(simulated(design, theta, draws), accuracy=ROUGH)[0]
        images = equations.project(side_by_side(directions(design, projected)), accuracy=ROUGH)[0]
        total += images.reshape(-1, count).T @ covariance_times(design, theta, images).reshape(-1, count)
    return collectives.total(total + total.T) * weight


def _draws(design: Design) -> tuple[Iterator[Matrix], float]:
    cuts = collectives.cuts_of(draw_count(design))
    if (size := cuts[-1]) * design.observations * len(design.parameters) <= _COMPLETE:
        return (np.eye(size, min(256, size - i), -i)[collectives.own_part(cuts)] for i in range(0, size, 256)), 1.0
    probes = int(
        np.clip(20_000 // min(block.levels for block in design.parameters.blocks), 1, max(min(4e6 // size, 200), 8))
    )
    return signs(design, 0, probes), 1 / probes
