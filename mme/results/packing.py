"""Plain data as JSON and named arrays: the genotypes of a fit, and a model that came from BLUPF90 files.

The names of these classes and of their fields are part of the saved format.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.io.genotypes import Genotypes
from mme.kernels import Sparse
from mme.model.genomics import Genomics
from mme.model.numbered import Effect, Group, Lineage, NumberedSource
from mme.relationship.blending import Recipe
from mme.relationship.genomic import Markers

Arrays = dict[str, np.ndarray]
_CLASSES = {own.__name__: own for own in (Genomics, Markers, Genotypes, Recipe, NumberedSource, Effect, Group, Lineage)}


def sparse_arrays(name: str, matrix: Sparse) -> Arrays:
    return {f"{name}.{part}": np.asarray(getattr(matrix, part)) for part in ("data", "indices", "indptr", "shape")}


def sparse_of(name: str, arrays: Arrays) -> Sparse:
    if f"{name}.data" not in arrays:
        return None
    data, indices, indptr, shape = (arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr", "shape"))
    matrix = sp.csr_array((data, indices, indptr), tuple(shape))
    matrix.check_format()
    return matrix


def packed(value: Any, name: str, arrays: Arrays) -> Any:
    """Return a value as JSON, and put its arrays into `arrays`, under names that start with `name`."""
    if is_dataclass(value):
        own = {
            field.name: packed(getattr(value, field.name), f"{name}.{field.name}", arrays) for field in fields(value)
        }
        return {"is": type(value).__name__, "fields": own}
    if isinstance(value, tuple):
        return [packed(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, pl.DataFrame):
        return {"is": "table", "columns": packed(tuple(value.get_columns()), name, arrays)}
    if isinstance(value, pl.Series):
        text = value.dtype == pl.String
        arrays[name] = np.array(value.fill_null("").to_list(), str) if text else value.to_numpy()
        return {"is": "text" if text else "column", "name": value.name}
    if isinstance(value, np.ndarray) or sp.issparse(value):
        arrays |= sparse_arrays(name, value) if sp.issparse(value) else {name: value}
        return {"is": "sparse" if sp.issparse(value) else "array"}
    return value


def unpacked(saved: Any, name: str, arrays: Arrays) -> Any:
    if isinstance(saved, list):
        return tuple(unpacked(item, f"{name}.{i}", arrays) for i, item in enumerate(saved))
    if not isinstance(saved, dict):
        return saved
    match saved["is"]:
        case "table":
            return pl.DataFrame(list(unpacked(saved["columns"], name, arrays)))
        case "text":
            return pl.Series(saved["name"], arrays[name].tolist(), pl.String).replace("", None)
        case "column":
            return pl.Series(saved["name"], arrays[name])
        case "sparse":
            return sparse_of(name, arrays)
        case "array":
            return arrays[name]
    return _CLASSES[saved["is"]](
        **{key: unpacked(own, f"{name}.{key}", arrays) for key, own in saved["fields"].items()}
    )
