"""MINQUE in one step: Sθ = q at a prior θ⁰, with any restrictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector, finite_array
from mme.equations.solver import PROBE, ROUGH
from mme.equations.system import Equations
from mme.errors import InputError, listing
from mme.io.frames import to_pandas
from mme.io.released_names import OpensReleasedPickles
from mme.model.covariance import Covariance, Parameters
from mme.model.design import Design
from mme.mpi import collectives
from mme.options import as_texts
from mme.runtime.journal import stage
from mme.variance import exact, projections
from mme.variance.estimate import Estimate, admissible
from mme.variance.forms import covariance_times, directions, forms_of_records, side_by_side
from mme.variance.restrictions import Restrictions, linear_functions, restricted_inverse
from mme.variance.separable import Unidentified
from mme.variance.stochastic import Draws, Probes, draw_count, signs, simulated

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


def _released_unidentified(pickled: object) -> Unidentified:
    saved = vars(pickled)
    return Unidentified(basis=saved["basis"], scale=saved["scale"])


@dataclass(frozen=True, eq=False)
class MinqueSystem(OpensReleasedPickles):
    """S and q at one prior. Solving it, under any restrictions, takes no further pass over the data.

    `Model.minque_system` makes it.

    Attributes
    ----------
    S : numpy.ndarray
        tr(QVᵢQVⱼ), with Q at the prior.
    q : numpy.ndarray
        y'QVᵢQy.
    prior : numpy.ndarray
        The variances at which Q is taken, in the order of `names`.
    converged : bool
        Whether every solve of conjugate gradients converged.
    """

    S: Matrix
    q: Vector
    prior: Vector
    _parameters: Parameters
    _unidentified: Unidentified
    _samples: Matrix | None = None  # each probe's S, if the traces are stochastic
    _pandas: bool = False
    converged: bool = True

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "MinqueSystem":
        parameters = Parameters([_released_covariance(block) for block in vars(state["_parameters"])["blocks"]])
        unidentified = _released_unidentified(state["_unseen"])
        samples, is_pandas = state["_samples"], state["_pandas"]
        return cls(state["S"], state["q"], state["prior"], parameters, unidentified, samples, is_pandas)

    @property
    def names(self) -> list[str]:
        """The names of the variance components, in the order of S and q."""
        return list(self._parameters.names)

    def solve(self, restrict: Any = None) -> "MinqueSolution":
        """Solve [S R'; R 0][θ; ν] = [q; c].

        Parameters
        ----------
        restrict : str, list of str, or (R, c), optional
            Restrictions Rθ = c, such as ``"herd = 0.25 * residual"``.

        Returns
        -------
        MinqueSolution
            The estimates by name, with NaN for those that are not estimable.

        Raises
        ------
        FormulaError
            If a restriction cannot be read.
        InputError
            If R and c have the wrong shapes.
        ModelError
            If the restrictions contradict each other.
        """
        restrictions = restrict if isinstance(restrict, Restrictions) else Restrictions.read(self._parameters, restrict)
        unidentified = self._unidentified.within(restrictions)
        start = restrictions.nearest(np.zeros(len(self.q)), unidentified.scale)
        # Holding what the data cannot see picks one of the solutions, all of which agree on what is estimable.
        held = np.vstack([restrictions.matrix, unidentified.basis.T / unidentified.scale])
        inverse = restricted_inverse(self.S, held)
        return MinqueSolution(self, start + inverse @ (self.q - self.S @ start), inverse, unidentified)

    def estimate(self, functions: Any, restrict: Any = None) -> Any:
        """Estimate linear functions f'θ of the variance components.

        Parameters
        ----------
        functions : str, list of str, or array_like
            Text such as ``"id + ped(id)"``, a vector f, or a matrix with a row for each function.
        restrict : str, list of str, or (R, c), optional
            Restrictions, as for `solve`.

        Returns
        -------
        DataFrame
            As from `MinqueSolution.estimate`.

        Raises
        ------
        FormulaError
            If a function or a restriction cannot be read.
        InputError
            If an array has the wrong shape.
        ModelError
            If the restrictions contradict each other.
        """
        return self.solve(restrict).estimate(functions)


@dataclass(frozen=True, eq=False, repr=False)
class MinqueSolution(Mapping[str, float], OpensReleasedPickles):
    """The estimates by name, with NaN for a component that is not estimable.

    `MinqueSystem.solve` makes it. It reads as a dict, and converts to an array.
    """

    _system: MinqueSystem
    _theta: Vector
    _inverse: Matrix
    _unidentified: Unidentified

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> "MinqueSolution":
        return cls(state["_system"], state["_theta"], state["_inverse"], _released_unidentified(state["_unseen"]))

    @property
    def theta(self) -> Vector:
        """The estimates as an array, with NaN for those that are not estimable."""
        return np.where(self._unidentified.estimable(np.eye(len(self))), self._theta, np.nan)

    @property
    def covariance(self) -> Matrix:
        """Var θ̂ under normality, if the prior is the truth. It is NaN for a component that is not estimable."""
        is_estimable = ~np.isnan(self.theta)
        return np.where(np.outer(is_estimable, is_estimable), 2 * self._inverse, np.nan)

    @property
    def not_estimable(self) -> list[str]:
        """The names of the components that are not estimable."""
        return [name for name, value in self.items() if np.isnan(value)]

    def estimate(self, functions: Any = None) -> Any:
        """Estimate linear functions f'θ of the variance components.

        Parameters
        ----------
        functions : str, list of str, or array_like, optional
            Text such as ``"id + ped(id)"``, a vector f, or a matrix with a row for each function. By default, the
            components themselves.

        Returns
        -------
        DataFrame
            The columns function, estimable, estimate, variance and se; the last three are missing for a function
            that is not estimable. It is a pandas table if the records were one, and else a Polars table.

        Raises
        ------
        FormulaError
            If a function cannot be read.
        InputError
            If an array lacks a coefficient for each component.
        """
        names, rows, constants = self._read_functions(functions)
        is_estimable = self._unidentified.estimable(rows)
        estimate = np.where(is_estimable, rows @ self._theta + constants, np.nan)
        variance = np.where(is_estimable, np.maximum(2 * ((rows @ self._inverse) * rows).sum(axis=1), 0), np.nan)
        numbers = {"estimate": estimate, "variance": variance, "se": np.sqrt(variance)}
        table = pl.DataFrame({"function": names, "estimable": is_estimable, **numbers}, nan_to_null=True)
        return to_pandas(table) if self._system._pandas else table

    def _read_functions(self, functions: Any) -> tuple[list[str], Matrix, Vector]:
        """Return the name, the row f and the constant c of each function f'θ + c."""
        texts = list(self) if functions is None else as_texts(functions)
        if texts is not None:
            return texts, *linear_functions(self._system._parameters, texts)
        coefficients = finite_array(functions)
        if coefficients is None or np.atleast_2d(coefficients).shape[1:] != (len(self),):
            raise InputError(f"A function needs a coefficient for each of {listing(self, 12)}.")
        rows = np.atleast_2d(coefficients)
        return [f"f[{i}]" for i in range(len(rows))], rows, np.zeros(len(rows))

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
    """Return S and q at a prior. S is exact unless there are probes."""
    equations.set(prior)
    with stage("estimate", "The MINQUE equations"):
        unidentified = Unidentified.of(equations)
        q = forms_of_records(equations)
        samples = None
        if probes:
            samples = probes.sample(equations, probes.count, PROBE).s
            s = samples.mean(axis=0)
        elif projections.serves(equations.layout, prior):
            s = projections.NestedModels(equations.layout, [[]]).products(0, 0) / prior[-1] ** 2
        else:
            s = exact.expected_information(equations, precise=True)[0]
    for array in (s, q):
        array.flags.writeable = False
    return MinqueSystem(s, q, prior, equations.parameters, unidentified, samples, converged=equations.converged)


def minque(
    equations: Equations, prior: Vector, method: str, probes: Probes | None, restrictions: Restrictions
) -> Estimate:
    """Return MINQUE at a prior, with its covariance at the estimates. Every component must be estimable."""
    system = minque_system(equations, prior, probes)
    solution = system.solve(restrictions)
    estimable = [f"{name} = {value:.6g}" for name, value in solution.items() if not np.isnan(value)]
    solution._unidentified.refuse(system.names, f" What is estimable: {listing(estimable, 12)}." if estimable else "")
    theta, inverse = solution.theta, solution._inverse
    usable, negative = admissible(equations.parameters, theta)
    with stage("estimate"):
        equations.set(prior)
        covariance = inverse @ _covariance_of_forms(equations, usable) @ inverse
    if probes is None or system._samples is None:
        return Estimate(method, theta, covariance, negative, "exact", iterations=1)
    shifts_by_probe = system._samples @ theta @ inverse
    monte_carlo = np.atleast_2d(np.cov(shifts_by_probe, rowvar=False)) / probes.count
    details = {"probes": probes.count, "seed": probes.seed}
    return Estimate(method, theta, covariance, negative, "stochastic", monte_carlo, iterations=1, details=details)


def _covariance_of_forms(equations: Equations, theta: Vector) -> Matrix:
    """Return Cov(qᵢ, qⱼ) = 2 tr(QVᵢQ V QVⱼQ V) under normality, with Q at the prior and V at θ.

    It is 2S only if the prior is θ, which a prior of ones, in any units, is not.
    """
    design, count = equations.design, len(theta)
    batches, weight = _draws(design)
    total = np.zeros((count, count))
    for draws in batches:
        projected = equations.project(simulated(design, theta, draws), accuracy=ROUGH)[0]
        images = equations.project(side_by_side(directions(design, projected)), accuracy=ROUGH)[0]
        total += images.reshape(-1, count).T @ covariance_times(design, theta, images).reshape(-1, count)
    return collectives.total(total + total.T) * weight


def _draws(design: Design) -> tuple[Iterator[Draws], float]:
    """Return batches of draws d, and the weight w for which w·Σ dd' is I: exactly if the model is small."""
    cuts = collectives.cuts_of(draw_count(design))
    size = cuts[-1]
    if size * design.observations * len(design.parameters) <= _COMPLETE:
        rows = collectives.own_part(cuts)
        return (np.eye(size, min(256, size - start), -start)[rows] for start in range(0, size, 256)), 1.0
    fewest_levels = min(block.levels for block in design.parameters.blocks)
    affordable = max(min(4e6 // size, 200), 8)
    probes = int(np.clip(20_000 // fewest_levels, 1, affordable))
    return signs(design, 0, probes), 1 / probes
