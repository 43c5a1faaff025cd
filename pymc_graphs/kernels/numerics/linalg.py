"""Cholesky factors and triangular solves, from Python and from inside compiled code."""

import math

import llvmlite.binding
import numpy as np
import scipy
from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel

# Up to this order plain loops beat the cost of calling LAPACK.
_SMALL = 20


def _check_integer_size() -> None:
    """Refuse a SciPy that would read the integers below as longer ones, and so corrupt memory."""
    blas = scipy.show_config("dicts").get("Build Dependencies", {}).get("blas", {})
    if blas.get("cython blas ilp64"):
        raise ImportError(
            "pymc_graphs needs a SciPy whose BLAS and LAPACK take 32-bit integers, and this one "
            "takes 64-bit ones. Install SciPy from PyPI or conda-forge."
        )


def _bind(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """Expose one of SciPy's routines by symbol. A ctypes pointer would disable Numba's cache."""
    symbol = f"pymc_graphs_{name}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_check_integer_size()
_dpotrf = _bind("lapack", "dpotrf", 5)
_dgemm = _bind("blas", "dgemm", 13)
_UPPER, _PLAIN, _TRANSPOSED = b"UNT"


def cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor; raise ``LinAlgError`` unless it exists and is finite."""
    factor, info = lapack.dpotrf(matrix.T, lower=True)
    if info != 0 or not np.isfinite(factor.trace()):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def inverse(matrix: Array) -> Array:
    """Return the inverse of a symmetric positive definite matrix, exactly symmetric."""
    root, _ = lapack.dtrtri(cholesky(matrix), lower=True)
    return root.T @ root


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


@inner
def factor_block(matrix: Array, nodes: Indices, size: int, out: Array) -> None:
    """Write the Cholesky factor of the block on ``nodes[:size]`` to the corner of ``out``."""
    for a in range(size):
        for b in range(a + 1):
            out[a, b] = matrix[nodes[a], nodes[b]]
    factor_in_place(out, size)


@inner
def solve_lower(factor: Array, size: int, vector: Array) -> None:
    """Overwrite ``vector`` with ``inv(L) @ vector``, for the leading block ``L`` of ``factor``."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@inner
def solve_upper(factor: Array, size: int, vector: Array) -> None:
    """Overwrite ``vector`` with ``inv(L.T) @ vector``."""
    for i in range(size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@allocating
def small_inverse(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix, whose lower triangle is destroyed."""
    size = len(matrix)
    result = np.zeros((size, size))
    factor_in_place(matrix, size)
    for a in range(size):
        result[a, a] = 1.0
        solve_lower(matrix, size, result[a])
        solve_upper(matrix, size, result[a])
    return result


@inner
def draw_gaussian(
    rng: np.random.Generator, precision: Array, size: int, shift: Array, random: bool
) -> None:
    """Overwrite ``shift`` with a draw from ``N(inv(precision) @ shift, inv(precision))``.

    Unless ``random``, the draw is the mean. Only the leading block's lower triangle is read, and
    it is destroyed.
    """
    factor_in_place(precision, size)
    solve_lower(precision, size, shift)
    if random:
        for i in range(size):
            shift[i] += rng.standard_normal()
    solve_upper(precision, size, shift)


@inner
def dot(x: Array, y: Array, size: int) -> float:
    """Return the inner product of the first ``size`` entries."""
    total = 0.0
    for i in range(size):
        total += x[i] * y[i]
    return total


@inner
def exp_in_place(values: Array) -> None:
    for i in range(len(values)):
        values[i] = np.exp(values[i])


_EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(14, -1, -1))


@inner
def clipped_exp_in_place(values: Array) -> None:
    """Exponentiate to 12 digits, after clipping to between -500 and 600.

    The C library's ``exp`` does not vectorise. This is a Taylor series at ``x / 1024``, squared
    ten times.
    """
    for i in range(len(values)):
        x, total = min(max(values[i], -500.0), 600.0) / 1024.0, 0.0
        for coefficient in _EXP_SERIES:
            total = total * x + coefficient
        for _ in range(10):
            total *= total
        values[i] = total


@inner
def log_in_place(values: Array) -> None:
    for i in range(len(values)):
        values[i] = np.log(values[i])


@inner
def list_true(mask: Mask, out: Indices) -> int:
    """List the places at which ``mask`` holds, and return their number."""
    size = 0
    for k in range(len(mask)):  # without a branch, which would often be mispredicted
        out[size] = k
        size += mask[k]
    return size


@inner
def position(items: Indices, k: int) -> int:
    """Return the place of ``k``, which must be among the items."""
    place = 0
    while items[place] != k:
        place += 1
    return place


@inner
def add_outer(matrix: Array, weight: float, x: Array, y: Array) -> None:
    """Add ``weight * outer(x, y)`` to the leading block."""
    for i in range(len(x)):
        row, factor = matrix[i], weight * x[i]
        for k in range(len(y)):
            row[k] += factor * y[k]


@kernel
def add_products(matrix: Array, left: Array, right: Array) -> None:
    """Add ``left.T @ right`` to a matrix. ``left`` may have columns to spare."""
    modes, sizes, one = np.empty(2, np.uint8), np.empty(4, np.int32), np.ones(1)
    modes[0], modes[1], sizes[0], sizes[1] = _PLAIN, _TRANSPOSED, matrix.shape[1], len(matrix)
    sizes[2], sizes[3] = len(left), left.shape[1]
    width, height, rank, stride = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes, sizes[3:].ctypes
    # In column-major terms: matrix.T += right.T @ left.
    _dgemm(
        modes.ctypes, modes[1:].ctypes, width, height, rank,
        one.ctypes, right.ctypes, width, left.ctypes, stride, one.ctypes, matrix.ctypes, width,
    )  # fmt: skip


@kernel
def inverse_is_accurate(matrix: Array, inverse: Array) -> bool:
    """Tell whether ``matrix @ inverse`` keeps a probe vector within 1e-10, at unit diagonal."""
    p = len(matrix)
    probe, image = np.empty(p), np.empty(p)
    for i in range(p):
        probe[i] = np.sqrt(matrix[i, i]) * np.cos(i)
    for i in range(p):
        image[i] = dot(inverse[i], probe, p)
    total = 0.0
    for i in range(p):
        total += (dot(matrix[i], image, p) - probe[i]) ** 2 / matrix[i, i]
    return np.sqrt(total / p) < 1e-10


# Positive definite matrices as unconstrained vectors.
#
# The matrix is ``L L'`` with ``L = diag(exp(d)) U`` and ``U`` unit lower triangular. The vector
# holds the lower triangle row by row, with ``d`` on the diagonal and ``U`` below it. Only ``d``
# depends on the variables' units, so one step size suits all data.


@kernel
def pack(factor: Array, units: Array) -> Array:
    """Return the vector for a lower Cholesky factor, once its rows are divided by ``units``."""
    p = len(factor)
    packed = np.empty(p * (p + 1) // 2)
    for i in range(p):
        start, inverse = i * (i + 1) // 2, 1.0 / factor[i, i]
        row = packed[start:]
        for k in range(i):
            row[k] = factor[i, k] * inverse
        row[i] = np.log(factor[i, i] / units[i])
    return packed


def unpack(packed: Array, units: Array) -> Array:
    """Return the matrix for a vector, with its rows and columns multiplied by ``units``."""
    factor = _unpack_factor(packed, np.array(units, dtype=float))
    return factor @ factor.T


@kernel
def _unpack_factor(packed: Array, units: Array) -> Array:
    p = len(units)
    factor = np.zeros((p, p))
    for i in range(p):
        start = i * (i + 1) // 2
        factor[i, i] = size = units[i] * np.exp(packed[start + i])
        for k in range(i):
            factor[i, k] = packed[start + k] * size
    return factor


def pack_stack(matrices: Array) -> Array:
    """As `pack`, for matrices along any leading axes, and in their own units."""
    factors, nodes = np.linalg.cholesky(matrices), np.arange(matrices.shape[-1])
    sizes = factors[..., nodes, nodes]
    factors /= sizes[..., None]
    factors[..., nodes, nodes] = np.log(sizes)
    return factors[..., np.tri(len(nodes), dtype=bool)]


def unpack_stack(packed: Array, p: int) -> Array:
    """As `unpack`, for vectors along any leading axes."""
    if packed.ndim == 1:
        return unpack(np.array(packed, float), np.ones(p))
    factors, nodes = np.zeros((*packed.shape[:-1], p, p)), np.arange(p)
    factors[..., np.tri(p, dtype=bool)] = packed
    sizes = np.exp(factors[..., nodes, nodes])
    factors[..., nodes, nodes] = 1.0
    factors *= sizes[..., None]
    return factors @ factors.mT
