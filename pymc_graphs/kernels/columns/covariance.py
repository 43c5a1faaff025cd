"""Gibbs sweeps over the columns of a covariance matrix under a shrinkage prior.

For column ``j`` write ``u`` for its off-diagonal entries, ``P`` for the inverse of the matrix
without row and column ``j``, ``Q = P S P``, ``w = P u`` with ``w[j] = -1``, and
``gamma = sigma[j, j] - u'w``. By proposition 2 of Wang (2015), ``gamma`` is
``GIG(1 - n/2, lam, w'S w)``, and apart from its prior ``u`` is normal with precision
``Q/gamma + lam P``. The gradient of its log density is ``g/gamma - lam w``, where ``g = -P S w``.

The inverse is ``omega = P + w w'/gamma``, and ``omega S omega = Q + w h' + h w'`` with
``h = (w'S w) w / (2 gamma**2) - g/gamma``. So from one column to the next ``P`` changes by rank two
and ``Q`` by rank four, and both are updated as in `pymc_graphs.kernels.columns.precision`.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.columns.entries import (
    EntryPrior,
    choose_block,
    draw_band,
    draw_block,
    draw_indicators,
    prepare_column,
    store_column,
)
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import dot
from pymc_graphs.kernels.numerics.triangle import (
    BAND,
    add_band,
    add_column,
    add_in_band,
    padded_copy,
    padded_zeros,
    update_band,
    write_symmetric,
)
from pymc_graphs.kernels.numerics.variates import generalized_inverse_gaussian


def sweep(
    rng: np.random.Generator,
    sigma: Array,
    omega: Array,
    n: float,
    scatter: Array,
    lam: float,
    prior: EntryPrior,
    z: Mask,
    block: bool,
    limit: int,
    random: bool,
) -> None:
    """Update ``sigma``, its inverse ``omega`` and the indicators ``z`` in place.

    With ``block`` this is the paper's sampler, O(p^4). Otherwise it is the scan, which then
    redraws up to ``limit`` entries of each column jointly.
    """
    if not random:
        raise NotImplementedError("modes are found for precision matrices only")
    _sweep(rng, sigma, omega, omega @ scatter @ omega, n, scatter, lam, prior, z, block, limit)


@kernel
def _sweep(
    rng: np.random.Generator,
    sigma: Array,
    omega: Array,
    sandwich: Array,
    n: float,
    scatter: Array,
    lam: float,
    prior: EntryPrior,
    z: Mask,
    block: bool,
    limit: int,
) -> None:
    p = len(sigma)
    P, Q = padded_copy(omega), padded_copy(sandwich)
    table, work = padded_zeros(5, p), padded_zeros(17, p)
    last, weighted, h, o, f, w = work[0], work[1], work[2], work[3], work[4], work[5]
    g, u, change, p_change, q_change = work[6], work[7], work[8], work[9], work[10]
    p_diagonal, q_diagonal = work[11], work[12]
    curvature, gradient, precisions, opening = work[13], work[14], work[15], work[16]
    members, weight = np.empty(p, np.int64), 0.0  # omega is P + weight * outer(last, last)
    for k in range(p):
        p_diagonal[k], q_diagonal[k] = omega[k, k], sandwich[k, k]
    if block:
        draw_indicators(rng, sigma, prior, z)

    for j in range(p):
        # Column j of omega goes to o, and of omega S omega to f.
        for k in range(p):
            o[k], f[k] = weighted[j] * last[k], last[j] * h[k] + h[j] * last[k]
        add_column(P, j, 1.0, o)
        add_column(Q, j, 1.0, f)
        gamma, corner = 1.0 / o[j], f[j]
        for k in range(p):
            w[k], u[k], change[k] = -gamma * o[k], sigma[j, k], 0.0
        for k in range(p):
            g[k] = opening[k] = gamma * (f[k] + corner * w[k])
        for k in range(p):
            f[k] = -gamma * (f[k] + 0.5 * corner * w[k])  # Q = omega S omega + o f' + f o'
            p_diagonal[k] += weighted[k] * last[k] + w[k] * o[k]
        for k in range(p):
            q_diagonal[k] += 2.0 * (last[k] * h[k] + o[k] * f[k])
            curvature[k] = q_diagonal[k] * o[j] + lam * p_diagonal[k]

        if not block:
            prepare_column(rng, prior, j, curvature, table, True)
            for k in range(p):
                gradient[k] = curvature[k] * u[k] + g[k] * o[j] - lam * w[k]
        for top in range(0, p, BAND):
            update_band(P, top, weighted, last, w, o, change, p_change)
            update_band(Q, top, last, h, h, last, change, q_change)
            update_band(Q, top, o, f, f, o, change, q_change)
            if not block:
                add_in_band(top, -o[j], q_change, gradient)
                add_in_band(top, -lam, p_change, gradient)
                draw_band(Q, o[j], P, lam, top, j, gradient, table, u, change, z)
                add_band(P, top, change, p_change)
                add_band(Q, top, change, q_change)
        for k in range(p):
            w[k] += p_change[k]
            g[k] -= q_change[k]

        size = choose_block(rng, prior, z, j, curvature, block, limit, members, precisions)
        if block or size > 1:
            for a in range(size):
                gradient[a] = g[members[a]] * o[j] - lam * w[members[a]]
            draw_block(rng, Q, o[j], P, lam, members, size, precisions, u, gradient, True)
            for a in range(size):
                change[members[a]] += gradient[a]
                add_column(P, members[a], gradient[a], w)
                add_column(Q, members[a], -gradient[a], g)

        w[j], before = -1.0, corner * gamma * gamma
        residual = before - dot(change, opening, p) - dot(change, g, p)  # w'S w
        if not residual >= 1e-3 * abs(before):  # the difference has lost digits
            residual = 0.0
            for k in range(p):
                residual += w[k] * dot(scatter[k], w, p)
        gamma = generalized_inverse_gaussian(rng, 1.0 - 0.5 * n, lam, max(residual, 0.0))
        store_column(sigma, z, j, u, w, gamma)
        weight = 1.0 / gamma
        for k in range(p):
            last[k], weighted[k] = w[k], weight * w[k]
            h[k] = weight * (0.5 * residual * weighted[k] - g[k])
    write_symmetric(P, weight, last, omega)
