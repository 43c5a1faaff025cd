"""Positive definite matrices as unconstrained vectors.

The matrix is ``L L'`` with ``L = diag(exp(d)) U`` and ``U`` unit lower triangular. The vector holds
the lower triangle row by row, with ``d`` on the diagonal and ``U`` below it. Only ``d`` depends on
the variables' units, so one step size suits all data.
"""

import numpy as np

from pymc_graphs.kernels.jit import Array, kernel


@kernel
def pack(factor: Array) -> Array:
    """Return the vector for a lower Cholesky factor."""
    p = len(factor)
    packed = np.empty(p * (p + 1) // 2)
    for i in range(p):
        start, inverse = i * (i + 1) // 2, 1.0 / factor[i, i]
        for k in range(i):
            packed[start + k] = factor[i, k] * inverse
        packed[start + i] = np.log(factor[i, i])
    return packed


@kernel
def unpack(packed: Array, p: int) -> Array:
    """Return the lower Cholesky factor for a vector."""
    factor = np.zeros((p, p))
    for i in range(p):
        start = i * (i + 1) // 2
        factor[i, i] = size = np.exp(packed[start + i])
        for k in range(i):
            factor[i, k] = packed[start + k] * size
    return factor
