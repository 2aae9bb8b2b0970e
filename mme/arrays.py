"""The types of arrays, and a user's numbers as one."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[Any]  # integers of either width; -1 stands for none
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array, for which SciPy ships no types


def finite_array(values: Any) -> Matrix | None:
    """Return a user's numbers as an array, or None if they are ragged or any is not a finite number."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        return None
    return array if np.isfinite(array).all() else None
