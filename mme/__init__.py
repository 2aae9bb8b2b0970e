"""Henderson's mixed model equations, built and solved sparsely: BLUE, BLUP, reliabilities and variance components."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mme.errors import FormulaError, InputError, MMEError, MMEWarning, ModelError, PedigreeError
from mme.io import released_names as _released_names
from mme.runtime import forks as _forks  # noqa: F401  (it must see every fork)

if TYPE_CHECKING:
    from mme import dense
    from mme.api import Model, blup, blup_many, compare, fit
    from mme.api.genotypes import genotypes
    from mme.dense.comparison import bench
    from mme.f90.evaluation import blupf90
    from mme.jobs.batch import batch
    from mme.jobs.validation import validate
    from mme.linalg.symmetric import ginverse
    from mme.publishing.comparison import diff
    from mme.publishing.deregression import deregress
    from mme.relationship.pedigree.pedigree import Pedigree
    from mme.results.collection import Fits
    from mme.results.fit import Fit, load
    from mme.results.likelihood import likelihood_ratio
    from mme.simulation.kinds import simulate

_released_names.install()

__version__ = "0.2.0"
__all__ = [
    "Fit",
    "Fits",
    "FormulaError",
    "InputError",
    "MMEError",
    "MMEWarning",
    "Model",
    "ModelError",
    "Pedigree",
    "PedigreeError",
    "batch",
    "bench",
    "blup",
    "blup_many",
    "blupf90",
    "compare",
    "dense",
    "deregress",
    "diff",
    "fit",
    "genotypes",
    "ginverse",
    "likelihood_ratio",
    "load",
    "simulate",
    "validate",
]

# Loaded on first use, so that `mme --help` needs no numerical library.
_HOMES = {
    "Fit": "results.fit",
    "Fits": "results.collection",
    "Model": "api",
    "Pedigree": "relationship.pedigree.pedigree",
    "batch": "jobs.batch",
    "bench": "dense.comparison",
    "blup": "api",
    "blup_many": "api",
    "blupf90": "f90.evaluation",
    "compare": "api",
    "deregress": "publishing.deregression",
    "diff": "publishing.comparison",
    "fit": "api",
    "genotypes": "api.genotypes",
    "ginverse": "linalg.symmetric",
    "likelihood_ratio": "results.likelihood",
    "load": "results.fit",
    "simulate": "simulation.kinds",
    "validate": "jobs.validation",
}


def __getattr__(name: str) -> Any:
    if name == "dense":
        return import_module("mme.dense")
    if name not in _HOMES:
        raise AttributeError(f"module 'mme' has no attribute '{name}'")
    return getattr(import_module(f"mme.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
