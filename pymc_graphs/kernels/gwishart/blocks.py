"""Reading and changing the block of a matrix on a small set of nodes."""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart.state import Matrices, covariance
from pymc_graphs.kernels.numerics.jit import allocating
from pymc_graphs.kernels.numerics.linalg import small_inverse
from pymc_graphs.kernels.numerics.panels import add_term, combine, covariance_row


@allocating
def schur_complement(state: Matrices, m: int, nodes: Indices) -> Array:
    """Return the inverse of the nodes' marginal covariance."""
    size = len(nodes)
    marginal = np.empty((size, size))
    for a in range(size):
        for b in range(a + 1):
            marginal[a, b] = state.sigma[m, nodes[a], nodes[b]]
            for t in range(state.waiting[m]):
                marginal[a, b] += state.left[m, t, nodes[a]] * state.right[m, t, nodes[b]]
    return small_inverse(marginal)


@allocating
def shift_block(state: Matrices, m: int, nodes: Indices, schur: Array, change: Array) -> None:
    """Add ``change`` to the block whose `schur_complement` is given. It closes any open column."""
    size, omega, rows = len(nodes), state.omega[m], state.whitened[m]
    shifted = np.empty((size, size))
    for a in range(size):
        covariance_row(covariance(state, m), nodes[a], rows[a])
        for b in range(size):
            omega[nodes[a], nodes[b]] += change[a, b]
            shifted[a, b] = schur[a, b] + change[a, b]

    # The set's marginal covariance changes, and the regression of the rest on it does not.
    difference, regression = small_inverse(shifted), np.zeros((2 * size, len(omega)))
    for a in range(size):
        combine(rows, schur[a], 1.0, regression[a], regression[a])
        for b in range(size):
            difference[a, b] -= rows[a, nodes[b]]
    for a in range(size):
        combine(regression, difference[a], 1.0, regression[size + a], regression[size + a])
        add_term(covariance(state, m), regression[a], 1.0, regression[size + a])
