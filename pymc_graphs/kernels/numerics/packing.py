"""Positive definite matrices as unconstrained vectors.

The matrix is ``L L'`` with ``L = diag(exp(d)) U`` and ``U`` unit lower triangular. The vector holds
the lower triangle row by row, with ``d`` on the diagonal and ``U`` below it. Only ``d`` depends on
the variables' units, so one step size suits all data.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import kernel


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
