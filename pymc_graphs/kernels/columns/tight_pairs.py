"""A move for pairs of variables that the data correlate strongly, as on a circle graph.

There the precision is large along the pair's difference ``v``. Changing that takes both diagonal
entries and the edge at once, which no column update can do. On the line ``omega + t v v'`` the
determinant is proportional to ``gamma = t + 1 / (v' sigma v)``, so ``gamma`` has a Gamma
likelihood, and the edge's normal prior is the only other factor.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.numerics.jit import kernel
from pymc_graphs.kernels.numerics.linalg import add_outer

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
