"""Random variates that NumPy lacks, or draws inaccurately at the extremes."""

import numpy as np
from scipy.special import gammainc, gammaincinv

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel


@kernel
def wishart_root(rng: np.random.Generator, df: float, p: int) -> Array:
    """Return Bartlett's lower triangular ``T``, with ``T T' ~ Wishart(df, I)``.

    A whole ``df`` below ``p`` gives the singular law.
    """
    root = np.zeros((p, p))
    for k in range(p):
        if df > k:
            root[k, k] = np.sqrt(rng.gamma(0.5 * (df - k), 2.0))
            for i in range(k + 1, p):
                root[i, k] = rng.standard_normal()
    return root


@inner
def choose_rival(
    rng: np.random.Generator, weights: Array, rivals: float, incumbent: float, chance: float
) -> int:
    """Make a Metropolised Gibbs step, which moves more often than a fresh draw. Return -1 to stay.

    It proposes a rival in proportion to the ``weights``, whose sum is ``rivals`` and which leave
    out the ``incumbent``'s. The uniform number ``chance`` decides.
    """
    left = rng.random() * rivals
    for new in range(len(weights)):
        left -= weights[new]
        if left < 0.0:
            return new if chance * (rivals - weights[new] + incumbent) < rivals else -1
    return -1


@kernel
def laplace_precision(rng: np.random.Generator, value: float, rate: float) -> float:
    """Draw the latent precision of a Laplace variable: inverse Gaussian(rate/|value|, rate**2).

    This is the method of Michael, Schucany and Haas on the reciprocal, where the root is a sum of
    positive terms. It stays accurate as ``value`` goes to 0, and at 0.
    """
    size, half = abs(value) * rate, 0.5 * rng.standard_normal() ** 2
    variance = size + half + np.sqrt(half * (half + 2.0 * size))
    if rng.random() * (variance + size) > variance:
        variance = size * size / variance
    return rate * rate / variance


@kernel
def horseshoe_precision(rng: np.random.Generator, value: float) -> float:
    """Draw ``x`` from ``exp(-m x) / (1 + x)``, ``m = value**2 / 2``, by rejection."""
    m = max(0.5 * value * value, 1e-200)
    if m >= 1.0:
        while True:
            x = rng.standard_exponential() / m
            if rng.random() * (1.0 + x) < 1.0:
                return x
    # In t = m (1 + x) the density is exp(-t)/t: below exp(-m)/t up to 1, and exp(-t) beyond.
    span = -np.log(m)
    while True:
        if rng.random() * (span + np.exp(m - 1.0)) < span:
            x = np.expm1(span * rng.random())
            if rng.standard_exponential() > m * x:
                return x
        else:
            t = 1.0 + rng.standard_exponential()
            if rng.random() * t < 1.0:
                return t / m - 1.0


@allocating
def _log_drop(t: float, up: float, down: float) -> float:
    """Return how far the log density of ``log(x / mode)`` lies below its peak."""
    return up * (np.expm1(t) - t) + (down * (np.expm1(-t) + t) if down > 0.0 else 0.0)


@kernel
def generalized_inverse_gaussian(rng: np.random.Generator, q: float, a: float, b: float) -> float:
    """Draw from ``x**(q - 1) exp(-(a x + b/x) / 2)``; NaN if that is improper.

    The log of ``x`` has a log-concave density. The envelope is flat between two points where the
    log density has dropped by at least 1, and follows their chords from the mode beyond.
    """
    root = np.sqrt(q * q + a * b)
    mode = (q + root) / a if q >= 0.0 else b / (root - q)
    if not 0.0 < mode < np.inf:
        return np.nan
    up, down = 0.5 * a * mode, 0.5 * b / mode
    left = right = min(1.0, 1.6 / np.sqrt(up + down))
    while _log_drop(right, up, down) < 1.0:
        right *= 1.3
    while _log_drop(-left, up, down) < 1.0:
        left *= 1.3
    left_drop, right_drop = _log_drop(-left, up, down), _log_drop(right, up, down)
    left_tail = left * np.exp(-left_drop) / left_drop
    right_tail = right * np.exp(-right_drop) / right_drop
    while True:
        t = rng.random() * (left_tail + left + right + right_tail) - left_tail - left
        envelope = 0.0
        if t < -left or t > right:
            edge, drop = (right, right_drop) if t > 0.0 else (-left, left_drop)
            envelope = drop + rng.standard_exponential()
            t = edge * envelope / drop
        if rng.standard_exponential() > _log_drop(t, up, down) - envelope:
            return mode * np.exp(t)


@kernel
def truncated_normal(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a standard normal within the bounds, by rejection that is efficient in any tail.

    The proposals are those of Robert (1995): normal, uniform or exponential.
    """
    sign = 1.0
    if high < -low:
        low, high, sign = -high, -low, -1.0
    if not low < high:
        return sign * low
    nearest = max(low, 0.0)
    rate = 0.5 * (nearest + np.sqrt(nearest * nearest + 4.0))
    if (high - low) * rate < 2.0:
        while True:
            x = low + (high - low) * rng.random()
            if rng.standard_exponential() > 0.5 * (x - nearest) * (x + nearest):
                return sign * x
    while True:
        if low < 0.0:
            x = rng.standard_normal()
            if low < x < high:
                return sign * x
        else:
            x = low + rng.standard_exponential() / rate
            if x < high and rng.standard_exponential() > 0.5 * (x - rate) ** 2:
                return sign * x


def gamma_below(rng: np.random.Generator, shape: float, bound: float) -> float:
    """Draw from the Gamma law of unit rate, cut off above at ``bound``."""
    mass = gammainc(shape, bound)
    if mass > 1e-100:
        return float(min(gammaincinv(shape, mass * (1.0 - rng.random())), bound))
    # So far below the mode the density of log(x), which is concave, is nearly its tangent.
    while True:
        drop = rng.standard_exponential() / (shape - bound)
        if rng.standard_exponential() > bound * (np.expm1(-drop) + drop):
            return float(bound * np.exp(-drop))


def spread_given_squares(
    rng: np.random.Generator, count: int, squares: float, limit: float
) -> float:
    """Draw the standard deviation of centred normals, under the prior ``HalfNormal(limit)``."""
    return generalized_inverse_gaussian(rng, 0.5 * (1 - count), limit**-2.0, squares) ** 0.5
