"""A copula's scores, where rows follow each other and differ in their precisions.

The moves are those of `pymc_graphs.kernels.latent.copula`. Given the other columns, a column ``z``
has the log density ``b'z - z'Qz/2``, and ``Q`` is here no multiple of the identity: it links each
cell to those of the rows within reach of its lags.

Each column is anchored at a mean of 0 as well as at a mean square of 1, since otherwise it and all
the subjects' means could drift together. It moves with an auxiliary mean and length, which are
those of standard normals, and is then standardised again.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.copula import accepts, set_squares
from pymc_graphs.kernels.latent.series import Laws, Links, fill_imprint
from pymc_graphs.kernels.numerics.jit import allocating, inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import dot
from pymc_graphs.kernels.numerics.variates import truncated_normal

_STRETCHES = 8


class Column(NamedTuple):
    """``b``, and ``Q`` as its diagonal and each cell's ``couplings`` to its ``neighbours``."""

    linear: Array
    diagonal: Array
    neighbours: Indices
    couplings: Array
    # The sum of each row of Q; and the sums of b and of all of Q.
    margins: Array
    totals: Array


class Sums(NamedTuple):
    """All that the density needs of ``u``: ``b'u``, ``u'Qu``, ``u'u``, ``1'u``, ``1'Qu``."""

    product: float
    quadratic: float
    squares: float
    total: float
    margin: float


@inline
def _coupled(column: Column, z: Array, i: int) -> float:
    total = 0.0
    for k in range(column.neighbours.shape[1]):
        total += column.couplings[i, k] * z[column.neighbours[i, k]]
    return total


@inner
def _sums(column: Column, u: Array) -> Sums:
    n, quadratic, total = len(u), 0.0, 0.0
    for i in range(n):
        quadratic += u[i] * (column.diagonal[i] * u[i] + _coupled(column, u, i))
        total += u[i]
    return Sums(dot(column.linear, u, n), quadratic, dot(u, u, n), total, dot(column.margins, u, n))


@inline
def _log_density(column: Column, sums: Sums) -> float:
    """Return that of the standardised column, and of the auxiliary mean and length."""
    n = len(column.linear)
    mean = sums.total / n
    variance = sums.squares / n - mean**2
    product = sums.product - mean * column.totals[0]
    quadratic = sums.quadratic - mean * (2.0 * sums.margin - mean * column.totals[1])
    return product / np.sqrt(variance) - 0.5 * (quadratic / variance + sums.squares)


@inline
def _log_weight(column: Column, sums: Sums) -> float:
    """Return the log of that density over the unanchored one, which proposes the cells."""
    return _log_density(column, sums) - sums.product + 0.5 * sums.quadratic


@inner
def _place(z: Array, mean: float, squares: float) -> None:
    """Give a column this mean, and this sum of squares about it."""
    old = z.sum() / len(z)
    for i in range(len(z)):
        z[i] -= old
    set_squares(z, squares)
    for i in range(len(z)):
        z[i] += mean


@allocating
def _column_law(
    z: Array, j: int, rows: Indices, errors: Array, links: Links, laws: Laws, imprints: Array
) -> Column:
    """Return the law of column ``j`` in some rows, where it now is ``z``."""
    (cohorts, steps, p), n = imprints.shape, len(rows)
    pulls, products = np.empty((cohorts, steps, p)), np.empty((cohorts, steps, steps))
    for c in range(cohorts):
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
    neighbours = np.zeros(shape, np.int64)
    column = Column(np.zeros(n), np.zeros(n), neighbours, np.zeros(shape), np.zeros(n), np.zeros(2))
    for t in range(len(errors)):
        c = links.cohorts[t]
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


@inner
def _draw_cells(
    rng: np.random.Generator, z: Array, column: Column, order: Indices, ends: Indices
) -> None:
    """Draw a column level by level, each between the level below and the level above."""
    n, start, level, low = len(z), 0, 0, -np.inf
    sums = _sums(column, z)
    weight = _log_weight(column, sums)
    while start < n:
        stop, high, top = ends[level], np.inf, -np.inf
        if stop == 0:  # the missing cells
            stop, low = n, -np.inf
        else:
            for place in range(stop, ends[level + 1]):
                high = min(high, z[order[place]])
        for place in range(start, stop):
            i = order[place]
            coupled, precision = _coupled(column, z, i), column.diagonal[i]
            mean, spread = (column.linear[i] - coupled) / precision, 1.0 / np.sqrt(precision)
            step = truncated_normal(rng, (low - mean) / spread, (high - mean) / spread)
            new = min(max(mean + spread * step, low), high)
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
def _stretch(rng: np.random.Generator, z: Array, column: Column, new: Array) -> None:
    """Scale the gaps between the scores of two random rows, several times."""
    n, value = len(z), _log_density(column, _sums(column, z))
    for _ in range(_STRETCHES):
        first, second = z[int(n * rng.random())], z[int(n * rng.random())]
        low, high, gaps = min(first, second), max(first, second), 0
        for i in range(n):
            gaps += (z[i] > low) & (z[i] <= high)
        step = 1.5 * rng.standard_normal() / np.sqrt(gaps + 1.0)
        growth, middle = np.expm1(step), 0.5 * (low + high)
        for i in range(n):
            new[i] = z[i] + growth * (min(max(z[i], low), high) - middle)
        proposed = _log_density(column, _sums(column, new))
        if accepts(rng, proposed - value + gaps * step):
            value = proposed
            for i in range(n):
                z[i] = new[i]


@kernel
def sweep(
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
        _place(z, rng.standard_normal() / np.sqrt(n), rng.gamma(0.5 * (n - 1), 2.0))
        _draw_cells(rng, z, column, order[j], ends[j])
        _stretch(rng, z, column, work)
        _place(z, 0.0, float(n))
        for i in range(n):
            change, table[rows[i], j] = z[i] - table[rows[i], j], z[i]
            for step in range(steps):
                t = links.following[step - 1, rows[i]] if step else rows[i]
                if t >= 0:
                    for k in range(p):
                        errors[t, k] += change * imprints[links.cohorts[t], step, k]
