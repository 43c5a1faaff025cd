"""Gibbs sweeps over the columns of a precision matrix under a shrinkage prior.

For column ``j`` write ``u`` for its off-diagonal entries, ``A`` for the inverse of the matrix
without row and column ``j``, ``w = A u``, ``gamma = omega[j, j] - u'w`` and ``c = S[j, j] + lam``.
By proposition 1 of Wang (2015), ``gamma ~ Gamma(n/2 + 1, c/2)``, and apart from its prior ``u``
has the density ``exp(-S[j]'u - c u'A u / 2)``.

The covariance is ``A + w w'/gamma`` with ``w[j] = -1``. So the next column's ``A`` is this one's
plus a rank-two term, which is added to each band of rows just before the band is used.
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
    limit: int,
    random: bool,
) -> None:
    """Update ``omega``, its inverse ``sigma`` and the indicators ``z`` in place.

    With ``block`` this is the paper's sampler, O(p^4). Otherwise it is the scan, which then
    redraws up to ``limit`` entries of each column jointly. Unless ``random``, each draw is replaced
    by its mode, which is the conditional maximisation of Li and McCormick (2019).
    """
    p = len(omega)
    rest, table, work = padded_copy(sigma), padded_zeros(5, p), padded_zeros(11, p)
    last, weighted, s, w, change, response = work[0], work[1], work[2], work[3], work[4], work[5]
    diagonal, curvature, shift, precisions, u = work[6], work[7], work[8], work[9], work[10]
    members, weight = np.empty(p, np.int64), 0.0  # sigma is rest + weight * outer(last, last)
    for k in range(p):
        diagonal[k] = sigma[k, k]
    if block:
        draw_indicators(rng, omega, prior, z)

    for j in range(p):
        c = scatter[j, j] + lam
        for k in range(p):
            s[k] = weighted[j] * last[k]
        add_column(rest, j, 1.0, s)
        pivot = -1.0 / s[j]
        for k in range(p):
            w[k] = pivot * s[k]
            diagonal[k] += weighted[k] * last[k] + w[k] * s[k]
        for k in range(p):
            curvature[k], change[k] = c * diagonal[k], 0.0
        for k in range(p):
            u[k] = omega[j, k]

        if not block:
            prepare_column(rng, prior, j, curvature, table, random)
            for k in range(p):
                shift[k] = curvature[k] * u[k] - scatter[j, k] - c * w[k]
        for top in range(0, p, BAND):
            update_band(rest, top, weighted, last, w, s, change, response)
            if not block:
                add_in_band(top, -c, response, shift)
                draw_band(rest, c, rest, 0.0, top, j, shift, table, u, change, z)
                add_band(rest, top, change, response)
        for k in range(p):
            w[k] += response[k]

        size = choose_block(rng, prior, z, j, curvature, block, limit, members, precisions)
        if block or size > 1:
            for a in range(size):
                change[a] = -scatter[j, members[a]] - c * w[members[a]]
            draw_block(rng, rest, c, rest, 0.0, members, size, precisions, u, change, random)
            for a in range(size):
                add_column(rest, members[a], change[a], w)

        gamma = rng.gamma(0.5 * n + 1.0, 2.0 / c) if random else n / c
        store_column(omega, z, j, u, w, gamma)
        weight = 1.0 / gamma
        for k in range(p):
            last[k], weighted[k] = w[k], weight * w[k]
    write_symmetric(rest, weight, last, sigma)
