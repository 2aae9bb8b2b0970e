"""The types of what options take. They name no library's class, so that reading them loads no library."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias


class DataFrame(Protocol):
    """A table of pandas, Polars or Arrow."""

    @property
    def columns(self) -> Any: ...


class Array(Protocol):
    """A NumPy array, or a SciPy sparse array."""

    @property
    def shape(self) -> Any: ...


class Pedigree(Protocol):
    """An `mme.Pedigree`."""

    def inverse(self) -> Any: ...


class Genotypes(Protocol):
    """The genotypes that `mme.simulate` gives."""

    def table(self) -> Any: ...


class Fit(Protocol):
    """An `mme.Fit`."""

    def varcorr(self) -> Any: ...


FilePath: TypeAlias = str | PathLike[str]
Texts: TypeAlias = str | Sequence[str]
Table: TypeAlias = FilePath | DataFrame | Mapping[str, Any]  # the mapping holds columns by name
Numbers: TypeAlias = Array | Sequence[Any]  # a vector or a matrix, which may be nested lists
Variances: TypeAlias = Table | Numbers | Fit  # here a mapping holds values by term
