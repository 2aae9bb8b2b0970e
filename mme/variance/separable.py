"""Whether the data can tell the variance components apart: S must be regular."""

import numpy as np

from mme.equations.solver import FINE, ROUGH
from mme.equations.system import Equations
from mme.errors import ModelError, listing
from mme.kernels import Matrix, Vector
from mme.model.parameters import deviations
from mme.variance.forms import directions, information
from mme.variance.steps import Restrictions, free_directions
from mme.variance.stochastic import draw_count, simulated

_SINGULAR = 1e-10


def unseen_directions(equations: Equations, restrictions: Restrictions) -> tuple[Matrix, Vector]:
    """Return, as columns, the changes of θ that keep to the restrictions and leave QVQ as it is; and their units.

    A dependence among the QVᵢQ holds exactly for every probe, so a few probes find it.
    """
    design, count = equations.design, len(equations.parameters)
    probes = int(np.clip(200 * count // equations.layout.degrees_of_freedom, 1, 4 * count))
    draws = np.random.default_rng(0).standard_normal((draw_count(design), probes))
    responses = simulated(design, equations.theta, draws)
    for accuracy in (FINE,) if equations.direct else (ROUGH, FINE):
        projected = equations.project(responses, accuracy=accuracy)[0]
        s = information(equations, projected, accuracy).sum(axis=0)
        # A term inside X has Vᵢw = 0 but for rounding. The records' own size of Vᵢ tells what 0 is.
        seen, raw = (
            np.square(directions(design, w)).sum(axis=(0, 1)) for w in (projected, _shuffled(projected, design.trait))
        )
        absorbed = seen <= (1e-16 if equations.direct else 100 * accuracy**2) * raw
        scale = 1 / deviations(s)
        s[absorbed] = s[:, absorbed] = 0
        scale[absorbed] = 1 / np.sqrt(np.where(raw > 0, raw, 1) * np.mean(equations.precision.diagonal()))[absorbed]
        free = free_directions(restrictions.matrix, scale)
        values, vectors = np.linalg.eigh(free.T @ s @ free)
        if values.min(initial=1) > 1e-2:
            break
    return free @ vectors[:, values < _SINGULAR], scale


def _shuffled(values: Matrix, trait: np.ndarray) -> Matrix:
    """Return noise of the size of the values, trait by trait."""
    sizes = np.sqrt(np.bincount(trait, np.square(values).mean(axis=1)) / np.bincount(trait))
    return np.random.default_rng(1).standard_normal(values.shape) * sizes[trait, None]


def check_separable(equations: Equations, restrictions: Restrictions) -> None:
    unseen, scale = unseen_directions(equations, restrictions)
    if unseen.size:
        raise ModelError(describe_unseen(equations.parameters.names, unseen / scale[:, None]))


def describe_unseen(names: list[str], unseen: Matrix) -> str:
    shares = np.square(unseen).sum(axis=1)
    involved = [name for name, share in zip(names, shares, strict=True) if share > 1e-6]
    if (shares[shares > 1e-6] > 1 - 1e-6).all():
        return (
            f"The data hold no information on the variance of {listing(involved)}: the fixed effects absorb the term, "
            "or it has a single level. Drop the random term, or the fixed one that contains it."
        )
    return (
        f"The data cannot separate the variances of {listing(involved, 12)}: they act on the records in the same way, "
        "as a term with one record for each level does with the residual. Drop one of the terms"
        + (", or centre a covariate that is far from zero." if any("," in name for name in involved) else ".")
    )
