"""Triangular and Hermitian matrices, by SciPy's BLAS and LAPACK.

SciPy's own wrappers hold the GIL, and NumPy lacks these routines.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from nmrmodels.core.threads import spread
from nmrmodels.jit import kernel

_PREFIXES = {"float32": "s", "float64": "d", "complex64": "c", "complex128": "z"}
_TILE = 16  # columns, which a transposition keeps in the cache
_LARGE, _PANEL = 900, 256  # rows: of a matrix that two threads factorise, and of each step
_RIDGE = 1e-11  # relative; it stands in for the digits that the products lose


def gram(rows: NDArray) -> NDArray:
    """The upper triangle of Σ conj(row)ᵀ·row, for complex rows; the rest is 0."""
    rows = np.ascontiguousarray(rows, complex)
    (count, size), upper = rows.shape, np.zeros((rows.shape[1],) * 2, complex)
    if rows.size:
        one, zero = np.ones(1), np.zeros(1)
        _call("blas", "zherk", "L", "N", size, count, one, rows, size, zero, upper, size)
    return upper


def shared_gram(rows: NDArray) -> NDArray:
    """`gram`, on two threads if it is large."""
    if rows.size * rows.shape[1] < _PANEL**3:
        return gram(rows)
    first, second = spread(gram, np.array_split(rows, 2))
    first += second
    return first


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
    root = np.array(upper, complex, order="C")
    if not (_factorise(root) and _invert(root)):
        raise np.linalg.LinAlgError("a covariance is not positive definite")
    return root


def scaled_factor(precision: NDArray, added: NDArray | float = 0.0) -> tuple[NDArray, NDArray]:
    """The lower Cholesky factor of the matrix scaled to a unit diagonal, and that scale.

    `added` goes on the diagonal first.
    """
    scale, scaled = 1 / np.sqrt(np.diag(precision) + added), np.empty(precision.shape)
    for ridge in _RIDGE * 100.0 ** np.arange(5):
        _scale_upper(np.ascontiguousarray(precision), scale, ridge, scaled)
        if _factorise(scaled):
            return scaled.T, scale
    raise ValueError("the lines cannot be told apart: try a region")


def covariance_root(precision: NDArray) -> NDArray:
    """The upper triangle whose product with its transpose is the inverse of this matrix."""
    factor, scale = scaled_factor(precision)
    _invert(root := factor.T)
    root *= scale[:, None]
    return root


def _factorise(upper: NDArray) -> bool:
    """In place. A large matrix must be real, and its panels' updates are shared between threads."""
    size, status, one = len(upper), np.zeros(1, np.int64), np.ones(1)
    is_large = size > _LARGE and upper.dtype == float
    for start in range(0, size, width := _PANEL if is_large else max(size, 1)):
        end, corner = min(start + width, size), upper[start:, start:]
        _call(
            "lapack", _PREFIXES[upper.dtype.name] + "potrf", "L", end - start, corner, size, status
        )
        if status[0] or end == size:
            break

        def solve(low: int, high: int, corner: NDArray = corner, start: int = start) -> None:
            shape = high - low, width
            _call("blas", "dtrsm", *"RLTN", *shape, one, corner, size, upper[start:, low:], size)

        def update(low: int, high: int, start: int = start) -> None:
            own, later = upper[start:, low:], upper[start:, high:]
            _call(
                "blas",
                "dsyrk",
                *"LN",
                high - low,
                width,
                -one,
                own,
                size,
                one,
                upper[low:, low:],
                size,
            )
            if high < size:
                shape, block = (size - high, high - low, width), upper[low:, high:]
                _call(
                    "blas", "dgemm", *"NT", *shape, -one, later, size, own, size, one, block, size
                )

        for step, share in ((solve, 0.5), (update, 1 - 0.5**0.5)):
            middle = end + max(int(share * (size - end)), 1)
            spread(step, [end, middle], [middle, size])
    return not status[0]


def _invert(upper: NDArray) -> bool:
    """In place. A large one's two halves are inverted side by side, and then its corner."""
    size, prefix = len(upper), _PREFIXES[upper.dtype.name]
    half = size // 2 if size > _LARGE and prefix == "d" else size

    def invert(low: int, high: int) -> bool:
        status = np.zeros(1, np.int64)
        if high > low:
            _call("lapack", prefix + "trtri", *"LN", high - low, upper[low:, low:], size, status)
        return not status[0]

    if half == size:
        return invert(0, size)
    is_regular, one, corner = (
        all(spread(invert, [0, half], [half, size])),
        np.ones(1),
        upper[:, half:],
    )

    def from_left(low: int, high: int) -> None:
        _call("blas", "dtrmm", *"RLNN", high - low, half, -one, upper, size, corner[:, low:], size)

    def from_right(low: int, high: int) -> None:
        shape = size - half, high - low
        _call("blas", "dtrmm", *"LLNN", *shape, one, upper[half:, half:], size, corner[low:], size)

    for step, count in ((from_left, size - half), (from_right, half)):
        spread(step, [0, count // 2], [count // 2, count])
    return is_regular


@kernel
def _scale_upper(matrix: NDArray, scale: NDArray, ridge: float, scaled: NDArray) -> None:
    for row in range(len(matrix)):
        scaled[row, :row] = 0
        for column in range(row + 1, len(matrix)):
            scaled[row, column] = matrix[row, column] * scale[row] * scale[column]
        scaled[row, row] = 1 + ridge


@kernel
def add_to_upper(upper: NDArray, rows: NDArray, columns: NDArray, block: NDArray) -> None:
    """Add a block to a Hermitian matrix. Its first columns are its rows, and no later one is."""
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            if row <= column:
                upper[row, column] += block[i, j]
            elif j >= len(rows):
                upper[column, row] += block[i, j].conjugate()


@kernel
def mirror(upper: NDArray) -> None:
    """Complete a Hermitian matrix."""
    for first in range(0, len(upper), _TILE):
        for row in range(first, len(upper)):
            for column in range(first, min(first + _TILE, row)):
                upper[row, column] = upper[column, row].conjugate()


def _call(library: str, name: str, *arguments: str | int | NDArray) -> None:
    """Fortran takes each argument by its address, and sees each matrix transposed."""
    arrays = [np.array(x.encode() if isinstance(x, str) else x, copy=None) for x in arguments]
    _routine(library, name, len(arrays))(*(x.ctypes.data for x in arrays))


@cache
def _routine(library: str, name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
