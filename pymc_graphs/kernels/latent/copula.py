"""Latent normal scores under the extended rank likelihood of Hoff (2007).

The data say only that each column's scores keep the column's order, so the scores' scale is not
identified. With ``anchored`` it is fixed by conditioning on a sum of squares of ``n`` in each
column, which is what standardising does for normal data.

To draw on that sphere, a column first gets an auxiliary length, ``chi(n)``. Hoff's truncated
normal draws then serve as Metropolis proposals, and the column is projected back. `_log_weight`
is nearly flat around the sphere, so nearly all are accepted.

The scores' margins need not be normal: they may have a mean, or the copula may not fit. Where a
column has many levels its cells hem each other in, and alone would take on the order of ``n**2``
sweeps to find their shape. `_stretch` moves them together.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import cholesky, dot, inverse
from pymc_graphs.kernels.numerics.variates import truncated_normal

# Without a mean, columns with fewer levels than this need no stretches.
_STRETCHES, _MANY_LEVELS = 8, 20


class Scores:
    """The scores of a table in which NaN marks a missing cell. ``values`` is p x n."""

    def __init__(self, rng: np.random.Generator, table: Array, anchored: bool) -> None:
        n, p = table.shape
        self._anchored = anchored
        # Rows in each column's order: missing cells last, ties at random.
        self.order = np.array([np.lexsort((rng.random(n), column)) for column in table.T])
        self.ends = np.zeros((p, n + 1), np.int64)
        self.values = rng.standard_normal((p, n))
        for j, order in enumerate(self.order):
            seen = table[order, j][: np.count_nonzero(~np.isnan(table[:, j]))]
            ends = np.cumsum(np.unique(seen, return_counts=True)[1])
            self.ends[j, : len(ends)] = ends
            self.values[j, order[: len(seen)]] = ndtri((np.arange(len(seen)) + 0.5) / len(seen))
        self.values /= np.sqrt(np.mean(self.values**2, axis=1, keepdims=True))

    def sweep(self, rng: np.random.Generator, omega: Array, mean: Array | None = None) -> None:
        """Redraw every score once, in O(n p^2). ``mean`` is laid out like ``values``."""
        offsets = np.empty((0, 0)) if mean is None else omega @ mean / omega.diagonal()[:, None]
        arrays = self.order, self.ends, np.ascontiguousarray(offsets)
        _sweep(rng, self.values, np.array(omega, order="C"), *arrays, self._anchored)

    def scatter(self) -> Array:
        return self.values @ self.values.T


@inner
def _log_weight(n: int, precision: float, product: float, squares: float) -> float:
    """Return the log of the anchored density of a column ``z`` over Hoff's.

    ``product`` is ``z @ mean`` and ``squares`` is ``z @ z``.
    """
    return precision * product * (np.sqrt(n / squares) - 1.0) + 0.5 * (precision - 1.0) * squares


@inner
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0.0 or rng.standard_exponential() > -log_ratio


@kernel
def _sweep(
    rng: np.random.Generator,
    scores: Array,
    omega: Array,
    order: Indices,
    ends: Indices,
    offsets: Array,
    anchored: bool,
) -> None:
    p, n = scores.shape
    mean, work = np.empty(n), np.empty(n)
    for j in range(p):
        for i in range(n):
            mean[i] = offsets[j, i] if len(offsets) else 0.0
        for k in range(p):
            slope = -omega[j, k] / omega[j, j]
            if k != j and slope != 0.0:
                for i in range(n):
                    mean[i] += slope * scores[k, i]
        z = scores[j]
        if anchored:
            set_squares(z, rng.gamma(0.5 * n, 2.0))
        _draw_cells(rng, z, mean, omega[j, j], order[j], ends[j], anchored)
        _draw_shift(rng, z, mean, omega[j, j], anchored)
        if len(offsets) or (n >= _MANY_LEVELS and ends[j, _MANY_LEVELS - 1]):
            for _ in range(_STRETCHES):
                _stretch(rng, z, mean, omega[j, j], anchored, work)
        if anchored:
            set_squares(z, float(n))


@inner
def set_squares(z: Array, squares: float) -> None:
    factor = np.sqrt(squares / dot(z, z, len(z)))
    for i in range(len(z)):
        z[i] *= factor


@inner
def _draw_cells(
    rng: np.random.Generator,
    z: Array,
    mean: Array,
    precision: float,
    order: Indices,
    ends: Indices,
    anchored: bool,
) -> None:
    """Draw a column level by level, each between the level below and the level above."""
    n, spread = len(z), 1.0 / np.sqrt(precision)
    product, squares = dot(z, mean, n), dot(z, z, n)
    weight, start, level, low = _log_weight(n, precision, product, squares), 0, 0, -np.inf
    while start < n:
        stop, high, top = ends[level], np.inf, -np.inf
        if stop == 0:  # the missing cells
            stop, low = n, -np.inf
        else:
            for place in range(stop, ends[level + 1]):
                high = min(high, z[order[place]])
        for place in range(start, stop):
            i = order[place]
            step = truncated_normal(rng, (low - mean[i]) / spread, (high - mean[i]) / spread)
            new = min(max(mean[i] + spread * step, low), high)
            if anchored:
                moved = product + (new - z[i]) * mean[i], squares + (new - z[i]) * (new + z[i])
                proposed = _log_weight(n, precision, moved[0], moved[1])
                if accepts(rng, proposed - weight):
                    z[i], product, squares, weight = new, moved[0], moved[1], proposed
            else:
                z[i] = new
            top = max(top, z[i])
        start, level, low = stop, level + 1, top


@inner
def _draw_shift(
    rng: np.random.Generator, z: Array, mean: Array, precision: float, anchored: bool
) -> None:
    """Shift the whole column, which moves the cut points far faster than single cells can."""
    n, total, mean_total = len(z), 0.0, 0.0
    for i in range(n):
        total += z[i]
        mean_total += mean[i]
    shift = (mean_total - total) / n + rng.standard_normal() / np.sqrt(n * precision)
    product, squares = dot(z, mean, n), dot(z, z, n)
    log_ratio = _log_weight(
        n, precision, product + shift * mean_total, squares + shift * (2.0 * total + n * shift)
    ) - _log_weight(n, precision, product, squares)
    if not anchored or accepts(rng, log_ratio):
        for i in range(n):
            z[i] += shift


@inner
def _log_density(z: Array, mean: Array, precision: float, anchored: bool) -> float:
    """Return the log density of a column. An anchored one has its auxiliary length."""
    product, squares = dot(z, mean, len(z)), dot(z, z, len(z))
    plain = precision * (product - 0.5 * squares)
    return plain + _log_weight(len(z), precision, product, squares) if anchored else plain


@inner
def _stretch(
    rng: np.random.Generator, z: Array, mean: Array, precision: float, anchored: bool, new: Array
) -> None:
    """Scale the gaps between the scores of two random rows, which keeps the column's order."""
    n, gaps = len(z), 0
    first, second = z[int(n * rng.random())], z[int(n * rng.random())]
    low, high = min(first, second), max(first, second)
    for i in range(n):  # without a branch, so that it vectorises
        gaps += (z[i] > low) & (z[i] <= high)
    step = 1.5 * rng.standard_normal() / np.sqrt(gaps + 1.0)
    growth, middle = np.expm1(step), 0.5 * (low + high)
    for i in range(n):
        new[i] = z[i] + growth * (min(max(z[i], low), high) - middle)
    change = _log_density(new, mean, precision, anchored)
    change -= _log_density(z, mean, precision, anchored)
    if accepts(rng, change + gaps * step):
        for i in range(n):
            z[i] = new[i]


@kernel
def draw_rescaling(rng: np.random.Generator, omega: Array, b: float, rate: Array) -> Array:
    """Return factors ``t`` that move a G-Wishart ``omega`` to ``outer(t, t) * omega``.

    Dividing the scores by ``t`` leaves the likelihood as it was, so ``t`` follows the prior:
    ``t**(b + degree - 1) exp(-tr(rate @ omega) / 2)``. The proposal is exact for a diagonal rate.
    """
    p = len(omega)
    factors = np.ones(p)
    for j in range(p):
        degree, cross = 0, 0.0
        for k in range(p):
            if k != j and omega[j, k] != 0.0:
                degree += 1
                cross += rate[j, k] * omega[j, k] * factors[k]
        proposal = np.sqrt(rng.gamma(0.5 * (b + degree), 2.0 / (rate[j, j] * omega[j, j])))
        if accepts(rng, cross * (1.0 - proposal)):
            factors[j] = proposal
    return factors


def log_rank_likelihood(
    rng: np.random.Generator, omega: Array, low: Array, high: Array, draws: int = 32
) -> Array:
    """Return each row's log probability of its box of scores, by the GHK simulator.

    Narrow cells go first, since they leave the least to chance.
    """
    order = np.argsort((ndtr(high) - ndtr(low)).mean(axis=0), kind="stable")
    factor = cholesky(inverse(omega)[np.ix_(order, order)])
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    white, total = np.zeros((len(order), draws, len(low))), np.zeros((draws, len(low)))
    for j, column in enumerate(order):
        mean = np.tensordot(factor[j, :j], white[:j], axes=1)
        a, b = ((bound[:, column] - mean) / factor[j, j] for bound in (low, high))
        sign = np.where(a > -b, -1.0, 1.0)  # work in the lower tail, where the cdf keeps its digits
        lower = log_ndtr(np.minimum(sign * a, sign * b))
        upper = log_ndtr(np.maximum(sign * a, sign * b))
        share = -np.expm1(lower - upper)
        total += upper + np.log(share)
        white[j] = sign * ndtri_exp(upper + np.log1p(-share * rng.uniform(1e-12, 1.0, a.shape)))
    return logsumexp(total, axis=0) - np.log(draws)
