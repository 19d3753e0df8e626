"""Triangular and Hermitian matrices, by SciPy's BLAS and LAPACK.

SciPy's own wrappers hold the GIL, and NumPy lacks these routines.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from nmrmodels.jit import kernel

_PREFIXES = {"float32": "s", "float64": "d", "complex128": "z"}


def gram(rows: NDArray) -> NDArray:
    """The upper triangle of Σ conj(row)ᵀ·row, for complex rows; the rest is 0."""
    rows = np.ascontiguousarray(rows, complex)
    (count, size), upper = rows.shape, np.zeros((rows.shape[1],) * 2, complex)
    if rows.size:
        one, zero = np.ones(1), np.zeros(1)
        _call("blas", "zherk", "L", "N", size, count, one, rows, size, zero, upper, size)
    return upper


def times_triangle(rows: NDArray, upper: NDArray, transposed: bool = False) -> NDArray:
    """``rows @ upper`` or ``rows @ upper.T``, in the triangle's type."""
    upper, result = np.ascontiguousarray(upper), np.array(rows, upper.dtype, order="C")
    count, size = result.shape
    if upper.shape != (size, size):
        raise ValueError(f"rows of length {size} do not suit a triangle of shape {upper.shape}")
    if result.size:
        name, one = _PREFIXES[upper.dtype.name] + "trmm", np.ones(1, upper.dtype)
        options = "L", "L", "T" if transposed else "N", "N"
        _call("blas", name, *options, size, count, one, upper, size, result, size)
    return result


def inverse_root(upper: NDArray) -> NDArray:
    """U⁻¹, where UᴴU is the Hermitian matrix with this upper triangle."""
    root, size, failed = np.array(upper, complex, order="C"), len(upper), np.zeros(1, np.int64)
    _call("lapack", "zpotrf", "L", size, root, size, failed)
    _call("lapack", "ztrtri", "L", "N", size, root, size, failed)
    return root


@kernel
def add_to_upper(upper: NDArray, index: NDArray, block: NDArray) -> None:
    """Add a Hermitian block to these rows and columns."""
    for i, row in enumerate(index):
        for j, column in enumerate(index):
            if row <= column:
                upper[row, column] += block[i, j]


@kernel
def mirror(upper: NDArray) -> None:
    """Complete a Hermitian matrix."""
    for row in range(len(upper)):
        for column in range(row):
            upper[row, column] = upper[column, row].conjugate()


def _call(library: str, name: str, *arguments: str | int | NDArray) -> None:
    """Fortran takes each argument by its address, and sees each matrix transposed."""
    arrays = [np.array(x.encode() if isinstance(x, str) else x, copy=None) for x in arguments]
    _routine(library, name, len(arrays))(*(x.ctypes.data for x in arrays))


@cache
def _routine(library: str, name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
