"""Cholesky factors and triangular solves, from Python and from inside compiled code."""

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from pymc_graphs.kernels.jit import Array, kernel

# Up to this order plain loops beat the cost of calling LAPACK.
_SMALL = 20


def _bind(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """Expose one of SciPy's routines by symbol. A ctypes pointer would disable Numba's cache."""
    symbol = f"pymc_graphs_{name}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dpotrf = _bind("lapack", "dpotrf", 5)
_UPPER = ord("U")


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor; raise ``LinAlgError`` unless it exists and is finite."""
    factor, info = lapack.dpotrf(matrix.T, lower=True)
    if info != 0 or not np.isfinite(factor.trace()):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def inverse_from_cholesky(factor: Array) -> Array:
    """Return ``inv(factor @ factor.T)``, exactly symmetric."""
    root, _ = lapack.dtrtri(factor, lower=True)
    return root.T @ root


def inverse(matrix: Array) -> Array:
    """Return the inverse of a symmetric positive definite matrix."""
    return inverse_from_cholesky(cholesky(matrix))


@kernel
def factor_in_place(matrix: Array, size: int) -> None:
    """Overwrite the lower triangle of the leading block with its Cholesky factor.

    A block that is not positive definite leaves NaN on the diagonal.
    """
    if size > _SMALL:
        # A row-major lower triangle is LAPACK's upper one.
        ints = np.empty(4, np.int32)
        ints[0], ints[1] = size, matrix.shape[1]
        side = np.full(1, _UPPER, np.uint8)
        _dpotrf(side.ctypes, ints.ctypes, matrix.ctypes, ints[1:].ctypes, ints[2:].ctypes)
        if ints[2] != 0:
            matrix[0, 0] = np.nan
        return
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(total) if i == j else total / matrix[j, j]


@kernel
def solve_lower(factor: Array, size: int, vector: Array) -> None:
    """Overwrite ``vector`` with ``inv(L) @ vector``, for the leading block ``L`` of ``factor``."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@kernel
def solve_upper(factor: Array, size: int, vector: Array) -> None:
    """Overwrite ``vector`` with ``inv(L.T) @ vector``."""
    for i in range(size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@kernel
def draw_gaussian(rng: np.random.Generator, precision: Array, size: int, shift: Array) -> None:
    """Overwrite ``shift`` with a draw from ``N(inv(precision) @ shift, inv(precision))``.

    Only the leading block's lower triangle is read, and it is destroyed.
    """
    factor_in_place(precision, size)
    solve_lower(precision, size, shift)
    for i in range(size):
        shift[i] += rng.standard_normal()
    solve_upper(precision, size, shift)


@kernel
def dot(x: Array, y: Array, size: int) -> float:
    """Return the inner product of the first ``size`` entries."""
    total = 0.0
    for i in range(size):
        total += x[i] * y[i]
    return total
