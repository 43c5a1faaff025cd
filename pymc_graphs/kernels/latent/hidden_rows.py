"""Sweeps over normal rows that show only through intervals, or through counts.

The ``errors`` are the rows less their means, and have the given precision. They change in place.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import dot
from pymc_graphs.kernels.numerics.variates import truncated_normal

# The scale of a logistic law that is a little wider than the standard normal.
_LOGISTIC_SCALE = 0.65


def margin(column: Array, weights: Array) -> tuple[Array, Array]:
    """Return the observed values in order, and the share of the weight before each, and then 1."""
    order = np.argsort(column)[: np.count_nonzero(~np.isnan(column))]
    sums = np.r_[0.0, np.cumsum(weights[order])]
    return column[order], sums / sums[-1]


def score_bounds(
    values: Array, table: Array, weights: Array, least: float = 1e-12
) -> tuple[Array, Array]:
    """Return the normal scores between which the values lie, by a weighted table's margins.

    A missing value has no bounds. One beyond the table lies in a tail of the mass ``least``.
    """
    low, high = np.zeros(values.shape), np.ones(values.shape)
    for j, column in enumerate(table.T):
        (ordered, shares), seen = margin(column, weights), ~np.isnan(values[:, j])
        low[seen, j] = shares[np.searchsorted(ordered, values[seen, j], "left")]
        high[seen, j] = shares[np.searchsorted(ordered, values[seen, j], "right")]
    return ndtri(np.minimum(low, 1.0 - least)), ndtri(np.maximum(high, least))


def central_scores(low: Array, high: Array) -> Array:
    """Return the median of a standard normal within the bounds."""
    return ndtri(0.5 * (ndtr(low) + ndtr(high)))


@kernel
def draw_within_bounds(
    rng: np.random.Generator, errors: Array, precision: Array, low: Array, high: Array
) -> None:
    """Draw each cell given the rest of its row, between its two bounds."""
    n, p = errors.shape
    for j in range(p):
        spread = 1.0 / np.sqrt(precision[j, j])
        for i in range(n):
            centre = errors[i, j] - dot(precision[j], errors[i], p) * spread**2
            bounds = (low[i, j] - centre) / spread, (high[i, j] - centre) / spread
            errors[i, j] = centre + spread * truncated_normal(rng, bounds[0], bounds[1])


@inner
def _mode_of_log_rate(count: float, centre: float, precision: float) -> float:
    """Newton's method never overshoots from above the mode, which is where this starts."""
    mode = max(centre, np.log(count + 0.5))
    for _ in range(100):
        rate = np.exp(mode)
        step = (count - rate - precision * (mode - centre)) / (rate + precision)
        mode += step
        if abs(step) < 1e-3:
            break
    return mode


@inner
def log_rate_weight(
    log_rate: float, count: float, centre: float, precision: float, mode: float, scale: float
) -> float:
    """Return the log of a log rate's conditional density over that of its logistic proposal."""
    target = count * log_rate - np.exp(log_rate) - 0.5 * precision * (log_rate - centre) ** 2
    distance = abs(log_rate - mode) / scale
    return target + distance + 2.0 * np.log1p(np.exp(-distance))


@kernel
def draw_behind_counts(
    rng: np.random.Generator, errors: Array, precision: Array, means: Array, counts: Array
) -> None:
    """Update each cell of the log rates ``means + errors``, given its count unless that is NaN.

    The proposal lies about the cell's conditional mode, and does not depend on the cell itself.
    """
    n, p = errors.shape
    for j in range(p):
        own = precision[j, j]
        for i in range(n):
            count, old = counts[i, j], means[i, j] + errors[i, j]
            centre = old - dot(precision[j], errors[i], p) / own
            if np.isnan(count):
                errors[i, j] = centre + rng.standard_normal() / np.sqrt(own) - means[i, j]
                continue
            mode = _mode_of_log_rate(count, centre, own)
            scale = _LOGISTIC_SCALE / np.sqrt(np.exp(mode) + own)
            chance = rng.random()
            new = mode + scale * np.log(chance / (1.0 - chance))
            gain = log_rate_weight(new, count, centre, own, mode, scale)
            gain -= log_rate_weight(old, count, centre, own, mode, scale)
            if gain > -rng.standard_exponential():
                errors[i, j] = new - means[i, j]
