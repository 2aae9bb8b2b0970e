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
    """A user's K, by its inverse, with the level of each row."""

    levels: pl.Series
    inverse: Sparse


def given_matrices(matrices: Any, inverses: Any) -> dict[str, GivenMatrix]:
    """Read the matrices and the inverses. Either is a dict by name, or texts NAME=FILE."""
    by_name: dict[str, GivenMatrix] = {}
    for sources, invert in ((matrices, True), (inverses, False)):
        for name, source in _by_name(sources).items():
            if name in by_name:
                raise InputError(f"{name} is given both as a matrix and as an inverse. Give one.")
            with stage("read", f"Reading the matrix {name}"):
                levels, matrix = read_matrix(source, name)
            with stage("design"):
                by_name[name] = GivenMatrix(levels, inverted(matrix, name) if invert else matrix)
    return by_name


def _by_name(sources: Any) -> Mapping[str, Any]:
    if sources is None or isinstance(sources, Mapping):
        return sources or {}
    texts = [sources] if isinstance(sources, str) else sources
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) and "=" in text for text in texts):
        raise InputError("A matrix needs a name: --matrix K=FILE, or matrix={'K': ...} in Python.")
    files: dict[str, str] = {}
    for text in texts:
        name, file = text.split("=", 1)
        if name in files and files[name] != file:
            raise InputError(f"The matrix {name} is given twice, as {files[name]} and {file}. Give each its own name.")
        files[name] = file
    return files


def inverted(matrix: Sparse, name: str) -> Sparse:
    """Return the inverse of a covariance matrix. A singular one first gets a small ridge, with a note."""
    size = matrix.shape[0]
    variances = matrix.diagonal()
    if 100 * size**2 > available_bytes():
        raise ModelError(
            f"The matrix {name}, of order {size:,}, is too large to invert here. Give a sparse inverse with --inverse."
        )
    with all_threads():
        for ridge in (0, _RIDGE * variances.mean()):
            factor, failed = lapack.dpotrf(matrix.toarray() + ridge * np.eye(size), lower=True)
            if failed:
                continue
            if ridge:
                note(f"The matrix {name} is singular, so {ridge:.2g} was added to its diagonal.")
            elif not (np.diag(factor) ** 2 > _RIDGE * variances).all():
                continue  # singular but for rounding
            lower = sp.csr_array(lapack.dpotri(factor, lower=True)[0])
            return compact(lower + sp.tril(lower, -1).T)
    raise InputError(
        f"The matrix {name} is not positive semi-definite, so it is no covariance. Check it, and its rounding."
    )
