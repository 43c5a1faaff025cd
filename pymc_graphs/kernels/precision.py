"""Gibbs sweeps over the columns of a precision matrix under a shrinkage prior.

For column ``j`` write ``u`` for its off-diagonal entries, ``A`` for the inverse of the matrix
without row and column ``j``, ``w = A u``, ``gamma = omega[j, j] - u'w`` and ``c = S[j, j] + lam``.
By proposition 1 of Wang (2015), ``gamma ~ Gamma(n/2 + 1, c/2)``, and apart from its prior ``u``
has the density ``exp(-S[j]'u - c u'A u / 2)``.

The covariance is ``A + w w'/gamma`` with ``w[j] = -1``. So the next column's ``A`` is this one's
plus a rank-two term, which is added to each row just before the row is used.
"""

import numpy as np

from pymc_graphs.kernels.entries import (
    EntryPrior,
    choose_block,
    draw_entry,
    draw_indicators,
    prepare_column,
)
from pymc_graphs.kernels.jit import Array, Indices, Mask, kernel
from pymc_graphs.kernels.linalg import dot, draw_gaussian
from pymc_graphs.kernels.triangle import add_column, add_row, padded_copy, padded_zeros, update_row


@kernel
def sweep(
    rng: np.random.Generator,
    omega: Array,
    sigma: Array,
    n: float,
    scatter: Array,
    lam: float,
    prior: EntryPrior,
    z: Mask,
    block: bool,
) -> None:
    """Update ``omega`` and the indicators ``z`` in place, given ``sigma = inv(omega)``.

    With ``block`` this is the paper's sampler, O(p^4). Otherwise it is the scan, O(p^3).
    """
    p = len(omega)
    rest = padded_copy(sigma)
    work, table = padded_zeros(9, p), padded_zeros(4, p)
    last, s, w, change, response = work[0], work[1], work[2], work[3], work[4]
    diagonal, curvature, precisions = work[5], work[6], work[7]
    members = np.empty(p, np.int64)
    for k in range(p):
        diagonal[k] = sigma[k, k]
    if block:
        draw_indicators(rng, omega, prior, z)

    weight = 0.0  # the covariance is rest + weight * last last'
    for j in range(p):
        u, c = omega[j], scatter[j, j] + lam
        for k in range(p):
            s[k], change[k] = weight * last[j] * last[k], 0.0
        add_column(rest, j, 1.0, s)
        pivot = -1.0 / s[j]
        for k in range(p):
            w[k] = pivot * s[k]
            diagonal[k] += weight * last[k] * last[k] + w[k] * s[k]
            curvature[k] = c * diagonal[k]

        if not block:
            prepare_column(rng, prior, j, curvature, table)
        for k in range(p):
            response[k] = update_row(rest, k, weight * last[k], last, w[k], s, change)
            if not block and k != j:
                shift = curvature[k] * u[k] - scatter[j, k] - c * (w[k] + response[k])
                value, z[j, k] = draw_entry(
                    shift, table[0, k], table[1, k], table[2, k], table[3, k]
                )
                change[k], u[k] = value - u[k], value
                add_row(rest, k, change[k], response)
        for k in range(p):
            w[k] += response[k]

        size = choose_block(rng, prior, z, j, curvature, block, members, precisions)
        if block or size > 1:
            _draw_jointly(rng, rest, c, scatter[j], members[:size], precisions, u, w, work[8])

        gamma = rng.gamma(0.5 * n + 1.0, 2.0 / c)
        u[j] = 0.0
        u[j] = gamma + dot(u, w, p)
        w[j], weight = -1.0, 1.0 / gamma
        for k in range(p):
            omega[k, j], z[k, j], last[k] = u[k], z[j, k], w[k]


@kernel
def _draw_jointly(
    rng: np.random.Generator,
    rest: Array,
    c: float,
    cross: Array,
    members: Indices,
    precisions: Array,
    u: Array,
    w: Array,
    change: Array,
) -> None:
    """Redraw ``u[members]`` from their joint normal, equation (11), and keep ``w = A u``."""
    size = len(members)
    joint = np.empty((size, size))
    for a in range(size):
        k = members[a]
        for b in range(a + 1):
            joint[a, b] = c * rest[k, members[b]]
        joint[a, a] += precisions[a]
        change[a] = -cross[k] - c * w[k] - precisions[a] * u[k]
    draw_gaussian(rng, joint, size, change)
    for a in range(size):
        u[members[a]] += change[a]
        add_column(rest, members[a], change[a], w)
