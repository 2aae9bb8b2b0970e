"""Values as JSON and named arrays: the genotypes of a fit, and a model that came from BLUPF90 files.

The JSON says what each value is. An array is named by its path, such as `genomics.markers.frequencies`.
"""

from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Sparse
from mme.results.schema import BY_CLASS, BY_SAVED_NAME

Arrays = dict[str, np.ndarray]
_CSR_PARTS = ("data", "indices", "indptr", "shape")


def pack_sparse(matrix: Sparse, name: str, arrays: Arrays) -> None:
    """Put the parts of a CSR matrix into `arrays`."""
    for part in _CSR_PARTS:
        arrays[f"{name}.{part}"] = np.asarray(getattr(matrix, part))


def unpack_sparse(name: str, arrays: Arrays) -> Sparse:
    """Return the CSR matrix of this name, or None if none was saved."""
    if f"{name}.data" not in arrays:
        return None
    data, indices, indptr, shape = (arrays[f"{name}.{part}"] for part in _CSR_PARTS)
    matrix = sp.csr_array((data, indices, indptr), tuple(shape))
    matrix.check_format()
    return matrix


def pack(value: Any, name: str, arrays: Arrays) -> Any:
    """Return a value as JSON, and put its arrays into `arrays`, under names that start with `name`."""
    if type(value) in BY_CLASS:
        saved_class = BY_CLASS[type(value)]
        fields = {key: pack(field, f"{name}.{key}", arrays) for key, field in saved_class.fields_of(value).items()}
        return {"is": saved_class.saved_name, "fields": fields}
    if isinstance(value, tuple):
        return [pack(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, pl.DataFrame):
        return {"is": "table", "columns": pack(tuple(value.get_columns()), name, arrays)}
    if isinstance(value, pl.Series) and value.dtype == pl.String:
        arrays[name] = np.array(value.fill_null("").to_list(), str)
        return {"is": "text", "name": value.name}
    if isinstance(value, pl.Series):
        arrays[name] = value.to_numpy()
        return {"is": "column", "name": value.name}
    if sp.issparse(value):
        pack_sparse(value, name, arrays)
        return {"is": "sparse"}
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"is": "array"}
    return value


def unpack(saved: Any, name: str, arrays: Arrays) -> Any:
    """Return the value that `pack` gave this JSON for."""
    if isinstance(saved, list):
        return tuple(unpack(item, f"{name}.{i}", arrays) for i, item in enumerate(saved))
    if not isinstance(saved, dict):
        return saved
    match saved["is"]:
        case "table":
            return pl.DataFrame(list(unpack(saved["columns"], name, arrays)))
        case "text":
            return pl.Series(saved["name"], arrays[name].tolist(), pl.String).replace("", None)
        case "column":
            return pl.Series(saved["name"], arrays[name])
        case "sparse":
            return unpack_sparse(name, arrays)
        case "array":
            return arrays[name]
    fields = {key: unpack(field, f"{name}.{key}", arrays) for key, field in saved["fields"].items()}
    return BY_SAVED_NAME[saved["is"]].build(fields)
