"""Compiling kernels with numba."""

import mmap
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.runtime import rtsys

_NUMBA_CHECKED = (0, 68)  # the latest whose private cache `_load` is known to suit
_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile with numba. Kernels release the GIL, so plain threads run them side by side."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can hold the cache
        return cast(_F, numba.njit(**options)(function))
    if numba.version_info.short <= _NUMBA_CHECKED:
        compiled._cache.load_overload = partial(_load, compiled._cache)
    return cast(_F, compiled)


def _load(store: Any, signature: Any, context: Any) -> Any:
    """Load a cached kernel without first importing all that numba compiles with, which takes a third of a second."""
    rtsys.initialize(context)
    try:
        return store._load_overload(signature, context)
    except OSError:
        return None


def inlined(function: _F) -> _F:
    """Compile a step of a kernel into it."""
    return cast(_F, numba.njit(inline="always", error_model="numpy")(function))


_madvise = numba.types.ExternalFunction("madvise", numba.intc(numba.uintp, numba.uintp, numba.intc))
_HUGE_PAGES, _PAGE = getattr(mmap, "MADV_HUGEPAGE", 0), mmap.PAGESIZE


@inlined
def large(shape: Any, dtype: Any) -> Any:
    """In a kernel, return an empty array on huge pages, as NumPy's are and numba's are not.

    On small pages, an array of millions takes twice as long to fill or to read at random.
    """
    array = np.empty(shape, dtype)
    if _HUGE_PAGES and array.nbytes > 1 << 22:
        _madvise(np.intp(array.ctypes.data) // _PAGE * _PAGE, array.nbytes, _HUGE_PAGES)
    return array
