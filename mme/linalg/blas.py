"""SciPy's BLAS and LAPACK, called from kernels on parts of flat, column-major arrays.

NumPy's products in numba would copy every sub-block and have no symmetric or triangular forms.
"""

from collections.abc import Callable

import numpy as np
from numba.extending import get_cython_function_address

from mme.arrays import Codes, Vector
from mme.runtime.jit import c_function, kernel


def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return c_function(f"mme_{name}", address, arguments)


_dgemm = _routine("blas", "dgemm", 13)
_dsymm = _routine("blas", "dsymm", 12)
_dtrsm = _routine("blas", "dtrsm", 11)
_dpotri = _routine("lapack", "dpotri", 5)

# Fortran takes every argument by address, these constants too.
_LETTERS = np.frombuffer(b"LRNT", np.uint8)
_SCALARS = np.array([1.0, -1.0, 0.0])


@kernel
def _at(array: np.ndarray, offset: int) -> np.intp:
    """Return the address of an element."""
    return np.intp(array.ctypes.data) + array.itemsize * offset


@kernel
def invert_panel(front: Vector, panel: Vector, size: int, width: int, integers: Codes) -> None:
    """Complete the first `width` columns J of a front Z from its other rows R and the factor's panel L.

    With U = L_RJ L_JJ⁻¹: Z_RJ = -Z_RR U and Z_JJ = (L_JJ L_JJ')⁻¹ - U'Z_RJ. `front` is size × size, of which
    the lower triangle counts; `panel` is size × width and is overwritten; `integers` is room for four int32.
    """
    integers[0], integers[1], integers[2] = size, width, size - width
    # The leading dimension, the widths of J and R, and LAPACK's status.
    ld, w, r, info = _at(integers, 0), _at(integers, 1), _at(integers, 2), _at(integers, 3)
    lower = left = _at(_LETTERS, 0)
    right, plain, transposed = lower + 1, lower + 2, lower + 3
    one, minus, zero = _at(_SCALARS, 0), _at(_SCALARS, 1), _at(_SCALARS, 2)
    l_jj, u = _at(panel, 0), _at(panel, width)
    z_jj, z_rj, z_rr = _at(front, 0), _at(front, width), _at(front, width * size + width)
    for j in range(width):
        for i in range(j * size, j * size + width):
            front[i] = panel[i]
    _dpotri(lower, w, z_jj, ld, info)
    if size > width:
        _dtrsm(right, lower, plain, plain, r, w, one, l_jj, ld, u, ld)
        _dsymm(left, lower, r, w, minus, z_rr, ld, u, ld, zero, z_rj, ld)
        _dgemm(transposed, plain, w, w, r, minus, u, ld, z_rj, ld, one, z_jj, ld)
