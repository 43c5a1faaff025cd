"""Coefficients with spike-and-slab priors under a normal likelihood."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logit

from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.kernels.numerics.linalg import cholesky, inverse


def slab_probability(values: Array, v0: Array, v1: Array, pi: Array) -> Array:
    """Return the probability that each value came from the slab: (12) of Wang (2015)."""
    return expit(logit(pi) + np.log(v0 / v1) + 0.5 * values**2 * (v0**-2.0 - v1**-2.0))


def draw_coefficients(
    rng: np.random.Generator,
    current: Array,
    precision: Array,
    shift: Array,
    v0: Array,
    v1: Array,
    pi: Array,
) -> Array:
    """Draw each indicator with all coefficients integrated out, then all coefficients at once.

    The likelihood is ``exp(shift @ x - x @ precision @ x / 2)``.
    """
    in_slab = rng.random(len(current)) < slab_probability(current, v0, v1, pi)
    covariance = inverse(precision + np.diag(np.where(in_slab, v1, v0) ** -2.0))
    mean = covariance @ shift
    for i in np.flatnonzero((pi > 0) & (pi < 1)):
        old, new, sign = (v1[i], v0[i], -1.0) if in_slab[i] else (v0[i], v1[i], 1.0)
        change = new**-2.0 - old**-2.0
        growth = 1.0 + change * covariance[i, i]
        log_odds = sign * logit(pi[i]) + np.log(old / new)
        log_odds -= 0.5 * (np.log(growth) + change * mean[i] ** 2 / growth)
        if rng.logistic() < log_odds:
            in_slab[i], gain = not in_slab[i], change / growth * covariance[i]
            mean, covariance = mean - gain * mean[i], covariance - np.outer(gain, covariance[i])
    factor = cholesky(precision + np.diag(np.where(in_slab, v1, v0) ** -2.0))
    whitened = solve_triangular(factor, shift, lower=True) + rng.standard_normal(len(current))
    return solve_triangular(factor, whitened, lower=True, trans="T")
