"""Gibbs sweeps over the columns of a precision or a covariance matrix, under a shrinkage prior."""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.entries import (
    EntryPrior,
    choose_block,
    draw_band,
    draw_block,
    draw_indicators,
    prepare_column,
    slab_centre,
    store_column,
)
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import add_outer, dot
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

# Gibbs sweeps over the columns of a precision matrix under a shrinkage prior.
#
# For column ``j`` write ``u`` for its off-diagonal entries, ``A`` for the inverse of the matrix
# without row and column ``j``, ``w = A u``, ``gamma = omega[j, j] - u'w`` and ``c = S[j, j] +
# lam``. By proposition 1 of Wang (2015), ``gamma ~ Gamma(n/2 + 1, c/2)``, and apart from its prior
# ``u`` has the density ``exp(-S[j]'u - c u'A u / 2)``.
#
# The covariance is ``A + w w'/gamma`` with ``w[j] = -1``. So the next column's ``A`` is this one's
# plus a rank-two term, which is added to each band of rows just before the band is used.


@kernel
def sweep_precision(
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
    reduced, table, work = padded_copy(sigma), padded_zeros(5, p), padded_zeros(11, p)
    last, weighted, s, w, change, response = work[0], work[1], work[2], work[3], work[4], work[5]
    diagonal, curvature, shift, precisions, u = work[6], work[7], work[8], work[9], work[10]
    redrawn, weight = np.empty(p, np.int64), 0.0  # sigma is reduced + weight * outer(last, last)
    for k in range(p):
        diagonal[k] = sigma[k, k]
    if block:
        draw_indicators(rng, omega, prior, z)

    for j in range(p):
        c = scatter[j, j] + lam
        for k in range(p):
            s[k] = weighted[j] * last[k]
        add_column(reduced, j, 1.0, s)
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
            update_band(reduced, top, weighted, last, w, s, change, response)
            if not block:
                add_in_band(top, -c, response, shift)
                draw_band(reduced, c, reduced, 0.0, top, j, shift, table, u, change, z)
                add_band(reduced, top, change, response)
        for k in range(p):
            w[k] += response[k]

        size = choose_block(rng, prior, z, j, curvature, block, limit, redrawn, precisions)
        if block or size > 1:
            for a in range(size):
                change[a] = -scatter[j, redrawn[a]] - c * w[redrawn[a]]
            draw_block(rng, reduced, c, reduced, 0.0, redrawn, size, precisions, u, change, random)
            for a in range(size):
                add_column(reduced, redrawn[a], change[a], w)

        gamma = rng.gamma(0.5 * n + 1.0, 2.0 / c) if random else n / c
        store_column(omega, z, j, u, w, gamma)
        weight = 1.0 / gamma
        for k in range(p):
            last[k], weighted[k] = w[k], weight * w[k]
    write_symmetric(reduced, weight, last, sigma)


# Gibbs sweeps over the columns of a covariance matrix under a shrinkage prior.
#
# For column ``j`` write ``u`` for its off-diagonal entries, ``P`` for the inverse of the matrix
# without row and column ``j``, ``Q = P S P``, ``w = P u`` with ``w[j] = -1``, and
# ``gamma = sigma[j, j] - u'w``. By proposition 2 of Wang (2015), ``gamma`` is
# ``GIG(1 - n/2, lam, w'S w)``, and apart from its prior ``u`` is normal with precision
# ``Q/gamma + lam P``. The gradient of its log density is ``g/gamma - lam w``, where ``g = -P S w``.
#
# The inverse is ``omega = P + w w'/gamma``, and ``omega S omega = Q + w h' + h w'`` with
# ``h = (w'S w) w / (2 gamma**2) - g/gamma``. So from one column to the next ``P`` changes by rank
# two and ``Q`` by rank four, and both are updated as in `sweep_precision`.


def sweep_covariance(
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
    redrawn, weight = np.empty(p, np.int64), 0.0  # omega is P + weight * outer(last, last)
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

        size = choose_block(rng, prior, z, j, curvature, block, limit, redrawn, precisions)
        if block or size > 1:
            for a in range(size):
                gradient[a] = g[redrawn[a]] * o[j] - lam * w[redrawn[a]]
            draw_block(rng, Q, o[j], P, lam, redrawn, size, precisions, u, gradient, True)
            for a in range(size):
                change[redrawn[a]] += gradient[a]
                add_column(P, redrawn[a], gradient[a], w)
                add_column(Q, redrawn[a], -gradient[a], g)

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


# A move for pairs of variables that the data correlate strongly, as on a circle graph.
#
# There the precision is large along the pair's difference ``v``. Changing that takes both diagonal
# entries and the edge at once, which no column update can do. On the line ``omega + t v v'`` the
# determinant is proportional to ``gamma = t + 1 / (v' sigma v)``, so ``gamma`` has a Gamma
# likelihood, and the edge's normal prior is the only other factor.


_TIGHT = 0.6


@kernel
def tight_pairs(scatter: Array) -> Indices:
    """Return the pairs in which one is among the other's two closest, with ``r**2`` above 0.6."""
    p = len(scatter)
    closest, weights = np.full((p, 2), -1), np.empty(p)
    for k in range(p):
        weights[k] = 1.0 / scatter[k, k]
    pairs, count = np.empty((2 * p, 2), np.int64), 0
    for j in range(p):
        first = second = _TIGHT / weights[j]
        for k in range(p):
            size = scatter[j, k] ** 2 * weights[k]
            if size > second and k != j:
                closest[j, 1], second = k, size
                if size > first:
                    closest[j, 0], closest[j, 1], first, second = k, closest[j, 0], size, first
        for k in closest[j]:
            if k > j or (k >= 0 and closest[k, 0] != j and closest[k, 1] != j):
                pairs[count, 0], pairs[count, 1] = j, k
                count += 1
    return pairs[:count]


@kernel
def move_pairs(
    rng: np.random.Generator,
    omega: Array,
    sigma: Array,
    n: float,
    scatter: Array,
    lam: float,
    prior: EntryPrior,
    z: Mask,
    pairs: Indices,
) -> None:
    """Move each pair, proposing from a Gamma law with the target's mode and curvature."""
    p = len(omega)
    image = np.empty(p)
    for t in range(len(pairs)):
        j, k = pairs[t, 0], pairs[t, 1]
        if not z[j, k] and prior.spike[j, k] == np.inf:
            continue
        a = 1.0 / np.sqrt(scatter[j, j] + lam)
        b = -np.sign(scatter[j, k]) / np.sqrt(scatter[k, k] + lam)
        for i in range(p):
            image[i] = a * sigma[j, i] + b * sigma[k, i]
        old = 1.0 / (a * image[j] + b * image[k])
        # The log density is n/2 log(gamma) - linear * gamma - square * gamma**2 / 2.
        held = (prior.slab[j, k] if z[j, k] else prior.spike[j, k]) * a * b
        linear = 1.0 + a * b * scatter[j, k] + held * (omega[j, k] - old * a * b)
        linear -= held * slab_centre(prior, j, k)
        square = held * a * b
        root = np.sqrt(linear * linear + 2.0 * n * square)
        mode = n / (linear + root) if linear > 0.0 else 0.5 * (root - linear) / square
        extra = square * mode * mode
        new = rng.gamma(0.5 * n + extra + 1.0, mode / (0.5 * n + extra))
        log_ratio = (new - old) * square * (2.0 * mode - 0.5 * (new + old))
        log_ratio -= extra * np.log(new / old)
        if rng.standard_exponential() > -log_ratio:
            step = new - old
            omega[j, j] += step * a * a
            omega[k, k] += step * b * b
            omega[j, k] = omega[k, j] = omega[j, k] + step * a * b
            add_outer(sigma, -step * old / new, image, image)
