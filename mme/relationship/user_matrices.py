"""The user's own covariance matrices, for cov(id, K)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.linalg import lapack

from mme.arrays import Sparse
from mme.errors import InputError, ModelError
from mme.io.matrices import read_matrix
from mme.linalg.products import compact
from mme.runtime.journal import note, stage
from mme.runtime.memory import available_bytes
from mme.runtime.threads import all_threads

_RIDGE = 1e-6  # of the mean variance


@dataclass(frozen=True)
class GivenMatrix:
    levels: pl.Series
    inverse: Sparse


def given_matrices(matrices: Any, inverses: Any) -> dict[str, GivenMatrix]:
    """Read each, from a dict by name or from texts NAME=FILE."""
    found: dict[str, GivenMatrix] = {}
    for sources, invert in ((matrices, True), (inverses, False)):
        for name, source in _by_name(sources).items():
            if name in found:
                raise InputError(f"{name} is given both as a matrix and as an inverse. Give one.")
            with stage("read", f"Reading the matrix {name}"):
                levels, matrix = read_matrix(source, name)
            with stage("design"):
                found[name] = GivenMatrix(levels, inverted(matrix, name) if invert else matrix)
    return found


def _by_name(sources: Any) -> Mapping[str, Any]:
    if sources is None or isinstance(sources, Mapping):
        return sources or {}
    texts = [sources] if isinstance(sources, str) else sources
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) and "=" in text for text in texts):
        raise InputError("A matrix needs a name: --matrix K=FILE, or matrix={'K': ...} in Python.")
    files: dict[str, str] = {}
    for name, file in (text.split("=", 1) for text in texts):
        if files.setdefault(name, file) != file:
            raise InputError(f"The matrix {name} is given twice, as {files[name]} and {file}. Give each its own name.")
    return files


def inverted(matrix: Sparse, name: str) -> Sparse:
    size, variances = matrix.shape[0], matrix.diagonal()
    if 100 * size**2 > available_bytes():
        raise ModelError(
            f"The matrix {name}, of order {size:,}, is too large to invert here. Give a sparse inverse with --inverse."
        )
    with all_threads():
        for ridge in (0, _RIDGE * variances.mean()):
            factor, failed = lapack.dpotrf(matrix.toarray() + ridge * np.eye(size), lower=True)
            if not failed and (ridge or (np.diag(factor) ** 2 > _RIDGE * variances).all()):
                if ridge:
                    note(f"The matrix {name} is singular, so {ridge:.2g} was added to its diagonal.")
                inverse = sp.csr_array(lapack.dpotri(factor, lower=True)[0])
                return compact(inverse + sp.tril(inverse, -1).T)
    raise InputError(
        f"The matrix {name} is not positive semi-definite, so it is no covariance. Check it, and its rounding."
    )
