"""Latent normal scores under the extended rank likelihood of Hoff (2007).

Given the other columns, a column ``z`` has the log density ``b'z - z'Qz/2``. For independent rows
``Q`` is a multiple of the identity. In a series it links each cell to those of the rows within
reach of its lags. The same moves serve both.

The data say only that each column's scores keep the column's order, so the scores' scale is not
identified. An *anchor* fixes it by conditioning on a sum of squares of ``n`` in each column, which
is what standardising does for normal data. In a series it also holds the column's mean at 0, since
otherwise that and all the subjects' means could drift together.

An anchored column first gets an auxiliary length, and perhaps a mean, which are those of standard
normals. Hoff's truncated normal draws then serve as Metropolis proposals, and the column is
projected back. `_log_weight` is nearly flat around the sphere, so nearly all are accepted.

The scores' margins need not be normal: they may have a mean, or the copula may not fit. Where a
column has many levels its cells hem each other in, and alone would take on the order of ``n**2``
sweeps to find their shape. `_stretch` moves them together.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.series import Laws, Links, fill_imprint
from pymc_graphs.kernels.numerics.jit import allocating, inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import cholesky, dot, inverse
from pymc_graphs.kernels.numerics.variates import truncated_normal

# Without a mean, columns with fewer levels than this need no stretches.
_STRETCHES, _MANY_LEVELS = 8, 20
# The anchors: none, that of the sum of squares, and that of the mean as well.
_FREE, _SCALED, _STANDARDISED = 0, 1, 2


class Scores:
    """The scores of a table in which NaN marks a missing cell. ``values`` is p x n."""

    def __init__(self, rng: np.random.Generator, table: Array, anchored: bool) -> None:
        n, p = table.shape
        self._anchor = _SCALED if anchored else _FREE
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
        offsets = np.empty((0, 0)) if mean is None else omega @ mean
        arrays = self.order, self.ends, np.ascontiguousarray(offsets)
        _sweep(rng, self.values, np.array(omega, order="C"), *arrays, self._anchor)

    def scatter(self) -> Array:
        return self.values @ self.values.T


class Column(NamedTuple):
    """``b``, and ``Q`` as its diagonal and each cell's ``couplings`` to its ``neighbours``."""

    linear: Array
    diagonal: Array
    neighbours: Indices
    couplings: Array
    # The sum of each row of Q; and the sums of b and of all of Q.
    margins: Array
    totals: Array
    anchor: int


class Sums(NamedTuple):
    """All that the density needs of ``z``: ``b'z``, ``z'Qz``, ``z'z``, ``1'z``, ``1'Qz``."""

    product: float
    quadratic: float
    squares: float
    total: float
    margin: float


@inner
def _move_column(
    rng: np.random.Generator,
    z: Array,
    column: Column,
    order: Indices,
    ends: Indices,
    stretches: bool,
    work: Array,
) -> None:
    n = len(z)
    if column.anchor == _STANDARDISED:
        _place(z, rng.standard_normal() / np.sqrt(n), rng.gamma(0.5 * (n - 1), 2.0))
    elif column.anchor == _SCALED:
        _set_squares(z, rng.gamma(0.5 * n, 2.0))
    _draw_cells(rng, z, column, order, ends)
    if column.anchor != _STANDARDISED:
        _draw_shift(rng, z, column)
    if stretches:
        _stretch(rng, z, column, work)
    if column.anchor == _STANDARDISED:
        _place(z, 0.0, float(n))
    elif column.anchor == _SCALED:
        _set_squares(z, float(n))


@inner
def _set_squares(z: Array, squares: float) -> None:
    factor = np.sqrt(squares / dot(z, z, len(z)))
    for i in range(len(z)):
        z[i] *= factor


@inner
def _place(z: Array, mean: float, squares: float) -> None:
    """Give a column this mean, and this sum of squares about it."""
    old = z.sum() / len(z)
    for i in range(len(z)):
        z[i] -= old
    _set_squares(z, squares)
    for i in range(len(z)):
        z[i] += mean


@inline
def _coupled(column: Column, z: Array, i: int) -> float:
    total = 0.0
    for k in range(column.neighbours.shape[1]):
        total += column.couplings[i, k] * z[column.neighbours[i, k]]
    return total


@inner
def _sums(column: Column, z: Array) -> Sums:
    product = quadratic = squares = total = margin = 0.0
    for i in range(len(z)):
        product += column.linear[i] * z[i]
        quadratic += column.diagonal[i] * z[i] * z[i]
        squares += z[i] * z[i]
        total += z[i]
        margin += column.margins[i] * z[i]
    if column.neighbours.size:  # apart, so that the loop above vectorises
        for i in range(len(z)):
            quadratic += z[i] * _coupled(column, z, i)
    return Sums(product, quadratic, squares, total, margin)


@inline
def _log_density(column: Column, sums: Sums) -> float:
    """An anchored column has that of its projection, and that of its auxiliary mean and length."""
    if column.anchor == _FREE:
        return sums.product - 0.5 * sums.quadratic
    n = len(column.linear)
    mean = sums.total / n if column.anchor == _STANDARDISED else 0.0
    factor = n / (sums.squares - n * mean**2)
    product = sums.product - mean * column.totals[0]
    quadratic = sums.quadratic - mean * (2.0 * sums.margin - mean * column.totals[1])
    return product * np.sqrt(factor) - 0.5 * (quadratic * factor + sums.squares)


@inline
def _log_weight(column: Column, sums: Sums) -> float:
    """Return the log of that density over the unanchored one, which proposes cells and shifts."""
    if column.anchor == _FREE:
        return 0.0
    return _log_density(column, sums) - sums.product + 0.5 * sums.quadratic


@inner
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0.0 or rng.standard_exponential() > -log_ratio


@inline
def _level_bounds(
    z: Array, order: Indices, ends: Indices, level: int, low: float
) -> tuple[int, float, float]:
    """Return where a level ends in ``order``, and its bounds. ``low`` tops the level below.

    The missing cells come after the last level, and have no bounds.
    """
    if ends[level] == 0:
        return len(z), -np.inf, np.inf
    high = np.inf
    for place in range(ends[level], ends[level + 1]):
        high = min(high, z[order[place]])
    return ends[level], low, high


@inner
def _draw_cells(
    rng: np.random.Generator, z: Array, column: Column, order: Indices, ends: Indices
) -> None:
    """Draw a column level by level, each between the level below and the level above."""
    n, start, level, low = len(z), 0, 0, -np.inf
    sums = _sums(column, z)
    weight, precision, spread = _log_weight(column, sums), 1.0, 1.0
    while start < n:
        stop, low, high = _level_bounds(z, order, ends, level, low)
        top = -np.inf
        for place in range(start, stop):
            i = order[place]
            if column.diagonal[i] != precision:  # most cells share it, and a root is slow
                precision = column.diagonal[i]
                spread = 1.0 / np.sqrt(precision)
            coupled, root = _coupled(column, z, i), precision * spread
            mean = (column.linear[i] - coupled) * spread**2
            step = truncated_normal(rng, (low - mean) * root, (high - mean) * root)
            new = min(max(mean + step * spread, low), high)
            change, total = new - z[i], new + z[i]
            moved = Sums(
                sums.product + change * column.linear[i],
                sums.quadratic + change * (precision * total + 2.0 * coupled),
                sums.squares + change * total,
                sums.total + change,
                sums.margin + change * column.margins[i],
            )
            proposed = _log_weight(column, moved)
            if accepts(rng, proposed - weight):
                z[i], sums, weight = new, moved, proposed
            top = max(top, z[i])
        start, level, low = stop, level + 1, top


@inner
def _draw_shift(rng: np.random.Generator, z: Array, column: Column) -> None:
    """Shift the whole column, which moves the cut points far faster than single cells can."""
    n, sums, linear, precision = len(z), _sums(column, z), column.totals[0], column.totals[1]
    shift = (linear - sums.margin) / precision + rng.standard_normal() / np.sqrt(precision)
    moved = Sums(
        sums.product + shift * linear,
        sums.quadratic + shift * (2.0 * sums.margin + shift * precision),
        sums.squares + shift * (2.0 * sums.total + shift * n),
        sums.total + shift * n,
        sums.margin + shift * precision,
    )
    if accepts(rng, _log_weight(column, moved) - _log_weight(column, sums)):
        for i in range(n):
            z[i] += shift


@inner
def _stretch(rng: np.random.Generator, z: Array, column: Column, new: Array) -> None:
    """Scale the gaps between the scores of two random rows, several times. That keeps the order."""
    n, value = len(z), _log_density(column, _sums(column, z))
    for _ in range(_STRETCHES):
        first, second = z[int(n * rng.random())], z[int(n * rng.random())]
        low, high, gaps = min(first, second), max(first, second), 0
        for i in range(n):  # without a branch, so that it vectorises
            gaps += (z[i] > low) & (z[i] <= high)
        step = 1.5 * rng.standard_normal() / np.sqrt(gaps + 1.0)
        growth, middle = np.expm1(step), 0.5 * (low + high)
        for i in range(n):
            new[i] = z[i] + growth * (min(max(z[i], low), high) - middle)
        change = _log_density(column, _sums(column, new)) - value
        if accepts(rng, change + gaps * step):
            value += change
            for i in range(n):
                z[i] = new[i]


# The law of a column among independent rows, and in a series.


@kernel
def _sweep(
    rng: np.random.Generator,
    scores: Array,
    omega: Array,
    order: Indices,
    ends: Indices,
    offsets: Array,
    anchor: int,
) -> None:
    p, n = scores.shape
    linear, diagonal, totals, work = np.empty(n), np.empty(n), np.empty(2), np.empty(n)
    neighbours, couplings = np.empty((n, 0), np.int64), np.empty((n, 0))
    column = Column(linear, diagonal, neighbours, couplings, diagonal, totals, anchor)
    for j in range(p):
        for i in range(n):
            linear[i], diagonal[i] = offsets[j, i] if len(offsets) else 0.0, omega[j, j]
        for k in range(p):
            slope = -omega[j, k]
            if k != j and slope != 0.0:
                for i in range(n):
                    linear[i] += slope * scores[k, i]
        totals[0], totals[1] = linear.sum(), n * omega[j, j]
        stretches = len(offsets) > 0 or (n >= _MANY_LEVELS and ends[j, _MANY_LEVELS - 1] > 0)
        _move_column(rng, scores[j], column, order[j], ends[j], stretches, work)


@allocating
def _column_law(
    z: Array, j: int, rows: Indices, errors: Array, links: Links, laws: Laws, imprints: Array
) -> Column:
    """Return the law of column ``j`` in some rows, where it now is ``z``."""
    (strata, steps, p), n = imprints.shape, len(rows)
    pulls, products = np.empty((strata, steps, p)), np.empty((strata, steps, steps))
    for c in range(strata):
        for a in range(steps):
            fill_imprint(laws, c, a, j, imprints[c, a])
            for k in range(p):
                pulls[c, a, k] = dot(laws.precisions[c, k], imprints[c, a], p)
            for b in range(a + 1):
                products[c, a, b] = products[c, b, a] = dot(pulls[c, a], imprints[c, b], p)
    places, involved = np.full(len(errors) + 1, -1), np.empty(steps, np.int64)
    for i in range(n):
        places[rows[i]] = i
    shape = n, 2 * (steps - 1)
    neighbours, couplings = np.zeros(shape, np.int64), np.zeros(shape)
    column = Column(
        np.zeros(n), np.zeros(n), neighbours, couplings, np.zeros(n), np.zeros(2), _STANDARDISED
    )
    for t in range(len(errors)):
        c = links.strata[t]
        for a in range(steps):
            i = places[links.previous[a - 1, t] if a else t]
            involved[a] = i
            if i < 0:
                continue
            column.linear[i] -= dot(pulls[c, a], errors[t], p)
            column.diagonal[i] += products[c, a, a]
            for b in range(a):
                other = involved[b]
                if other >= 0:
                    slot = 2 * (a - b - 1)
                    column.neighbours[i, slot], column.neighbours[other, slot + 1] = other, i
                    column.couplings[i, slot] += products[c, a, b]
                    column.couplings[other, slot + 1] += products[c, a, b]
    for i in range(n):  # so far, it is the gradient at z
        column.linear[i] += column.diagonal[i] * z[i] + _coupled(column, z, i)
        column.margins[i] = column.diagonal[i] + column.couplings[i].sum()
    column.totals[0], column.totals[1] = column.linear.sum(), column.margins.sum()
    return column


@kernel
def sweep_linked(
    rng: np.random.Generator,
    table: Array,
    errors: Array,
    rows: Indices,
    order: Indices,
    ends: Indices,
    links: Links,
    laws: Laws,
) -> None:
    """Redraw the scores of some rows that are ranked together, and keep the errors current."""
    n, p, steps = len(rows), table.shape[1], 1 + len(links.previous)
    z, work, imprints = np.empty(n), np.empty(n), np.empty((len(laws.means), steps, p))
    for j in range(p):
        for i in range(n):
            z[i] = table[rows[i], j]
        column = _column_law(z, j, rows, errors, links, laws, imprints)
        _move_column(rng, z, column, order[j], ends[j], True, work)
        for i in range(n):
            change, table[rows[i], j] = z[i] - table[rows[i], j], z[i]
            for step in range(steps):
                t = links.following[step - 1, rows[i]] if step else rows[i]
                if t >= 0:
                    for k in range(p):
                        errors[t, k] += change * imprints[links.strata[t], step, k]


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


# Sweeps over normal rows that show only through intervals, or through counts.
#
# The ``errors`` are the rows less their means, and have the given precision. They change in place.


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
