"""Keep alive the module and class names that pickles of version 0.1.0 hold, wherever the code has gone since.

`pickle` imports a module by name and takes a class from it. An import hook, for the modules below alone, supplies an
empty module where one is gone, and the class where a module lacks it. A class that still has its old module and name
is used as it is, so it must take any attributes: no `__slots__`, no abstract methods, no tuple.

`import mme` runs this file, so it imports nothing that takes time.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Internal classes. A stand-in holds their attributes, and the public object around it rebuilds itself from those.
STAND_INS = (
    "mme.inference.reparameterised.Reparameterised",
    "mme.io.genotypes.Genotypes",
    "mme.io.parentage.Parentage",
    "mme.model.genomics.Genomics",
    "mme.model.matrices.MatrixSource",
    "mme.model.numbered.Effect",
    "mme.model.numbered.Group",
    "mme.model.numbered.Lineage",
    "mme.model.numbered.NumberedSource",
    "mme.model.parameters.Covariance",
    "mme.model.parameters.Parameters",
    "mme.model.sources.FormulaSource",
    "mme.relationship.blending.Recipe",
    "mme.relationship.genomic.Markers",
    "mme.relationship.given.GivenMatrix",
    "mme.results.content.Content",
    "mme.variance.separable.Unseen",
)
# Classes whose objects users hold: the name in pickles, which never changes, and where the class is to be found.
PUBLIC_CLASSES = {
    "mme.dense.estimators.Variances": "mme.dense.Variances",
    "mme.dense.gls.Solution": "mme.dense.Solution",
    "mme.population.herd.Population": "mme.simulation.population.Population",
    "mme.relationship.pedigree.Pedigree": "mme.Pedigree",
    "mme.results.collection.Fits": "mme.Fits",
    "mme.results.fit.Fit": "mme.Fit",
    "mme.results.likelihood.LikelihoodRatio": "mme.results.likelihood.LikelihoodRatio",
    "mme.results.summary.Text": "mme.results.text.Text",
    "mme.variance.minque.MinqueSolution": "mme.variance.minque.MinqueSolution",
    "mme.variance.minque.MinqueSystem": "mme.variance.minque.MinqueSystem",
}
_MODULES = {name.rpartition(".")[0] for name in (*STAND_INS, *PUBLIC_CLASSES)}
_PACKAGES = {module.rpartition(".")[0] for module in _MODULES}


class StandIn:
    """The attributes of a pickled object, without its behaviour. `pickle` makes one without calling `__init__`."""

    def __init__(self, *arguments: object, **keywords: object) -> None:
        raise TypeError(f"This {type(self).__name__} only stands in for a class in old pickles. Import the real one.")


class OpensReleasedPickles:
    """For a public class that version 0.1.0 pickled as a dict of its private attributes, which may be renamed since."""

    @classmethod
    def _from_released(cls, state: dict[str, Any]) -> object:
        """Build an object from that dict, whose keys never change. Read an internal object in it with `vars`."""
        raise NotImplementedError

    def __getstate__(self) -> object:
        return (vars(self),)  # a tuple, to tell it from such a dict

    def __setstate__(self, state: Any) -> None:
        attributes = state[0] if isinstance(state, tuple) else vars(self._from_released(state))
        for name, value in attributes.items():
            object.__setattr__(self, name, value)  # the class may be frozen


def _released_class(module: str, name: str) -> type:
    """Answer for a name that a module lacks."""
    released_name = f"{module}.{name}"
    if released_name in STAND_INS:
        return type(name, (StandIn,), {})
    current_name = PUBLIC_CLASSES.get(released_name, released_name)
    if current_name == released_name:
        raise AttributeError(f"module '{module}' has no attribute '{name}'")
    current_module, _, class_name = current_name.rpartition(".")
    return getattr(import_module(current_module), class_name)


class _Loader:
    """Runs the real module, if there is one, and then lets it answer for the released names that it lacks."""

    def __init__(self, real_loader: Any) -> None:
        self._real_loader = real_loader

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python."""

    def exec_module(self, module: Any) -> None:
        if self._real_loader is not None:
            module.__loader__ = module.__spec__.loader = self._real_loader  # tracebacks ask it for the source
            self._real_loader.exec_module(module)
        if not hasattr(module, "__getattr__"):
            module.__getattr__ = partial(_released_class, module.__name__)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _MODULES and name not in _PACKAGES:
            return None
        spec: Any = self._real_spec(name, path, target) or ModuleSpec(name, None, is_package=name in _PACKAGES)
        spec.loader = _Loader(spec.loader)
        return spec

    def _real_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None) -> ModuleSpec | None:
        later_finders = sys.meta_path[sys.meta_path.index(self) + 1 :]
        for finder in later_finders:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                return spec
        return None


def install() -> None:
    """Put the hook in place, before any of its modules is imported."""
    sys.meta_path.insert(0, _Finder())
