"""One column of a precision matrix, with its entries in the slab integrated out.

The notation is that of `precision`. Let ``C = c A``, let ``K`` be the *members*, which are the
entries in the slab, and let ``M`` be ``C[K, K]`` plus their prior precisions. An open column holds
a root ``G`` with ``G M G' = I``, and ``W = G C[K]``. The members are ``G'(mean + noise)``, where
``noise`` is standard normal given all else. With them integrated out, the log likelihood has in
any other entry ``k`` the curvature ``C[k, k] - |W[:, k]|**2``, and the slope ``slope[k]``.

The covariance is ``sigma`` plus ``weights[t] * outer(rows[t], rows[t])`` for a few rows that wait,
so as to reach it in one BLAS call. The rows of ``W`` follow those.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import add_products, dot
from pymc_graphs.kernels.numerics.panels import CHUNK, combine
from pymc_graphs.kernels.numerics.triangle import padded_zeros

# The rows of ``vectors``: by node, and then by member.
VARIANCE, CURVATURE, SLOPE, VALUE, SPARE, NOTHING, MEAN, FACTORS = range(8)
# The places in ``counts`` of the number of rows that wait, and of members.
WAITING, SIZE = 0, 1


class Column(NamedTuple):
    sigma: Array
    rows: Array
    weights: Array
    # Room for the weighted rows that wait.
    panel: Array
    root: Array
    vectors: Array
    members: Indices
    counts: Indices


@kernel
def make_column(p: int) -> Column:
    width, panel = -(-p // CHUNK) * CHUNK, 8 if p < 80 else 16 if p < 300 else 32
    most = p + panel + 2
    return Column(
        padded_zeros(p, width),
        padded_zeros(most, width),
        np.zeros(most),
        padded_zeros(panel, width),
        np.zeros((p, p)),
        padded_zeros(8, max(width, most)),
        np.zeros(p, np.int64),
        np.zeros(2, np.int64),
    )


@inner
def load_covariance(column: Column, sigma: Array) -> None:
    for i in range(len(sigma)):
        column.vectors[VARIANCE, i] = sigma[i, i]
        for k in range(len(sigma)):
            column.sigma[i, k] = sigma[i, k]
    column.counts[WAITING] = 0


@inner
def flush(column: Column) -> None:
    """Add the rows that wait to the covariance."""
    rows, panel, count = column.rows, column.panel, column.counts[WAITING]
    for t in range(count):
        weight, row, out = column.weights[t], rows[t], panel[t]
        for i in range(len(row)):
            out[i] = weight * row[i]
    if count:
        add_products(column.sigma, rows[:count], panel[:count])
    column.counts[WAITING] = 0


@inline
def covariance_row(column: Column, k: int, count: int, out: Array) -> None:
    """Write row ``k`` of ``sigma`` plus the terms of the first ``count`` rows."""
    factors = column.vectors[FACTORS]
    for t in range(count):
        factors[t] = column.weights[t] * column.rows[t, k]
    combine(column.rows, count, factors, column.sigma[k], out)


@inline
def add_term(column: Column, weight: float) -> None:
    """Let the next row join those that wait."""
    t = column.counts[WAITING]
    row, variance = column.rows[t], column.vectors[VARIANCE]
    for i in range(len(row)):
        variance[i] += weight * row[i] * row[i]
    column.weights[t], column.counts[WAITING] = weight, t + 1


@inline
def open_column(column: Column, j: int, c: float, scatter: Array, u: Array) -> None:
    """Turn the covariance into ``A``, and start with no members."""
    if column.counts[WAITING] + 2 > len(column.panel):
        flush(column)
    vectors, pivot = column.vectors, column.rows[column.counts[WAITING]]
    covariance_row(column, j, column.counts[WAITING], pivot)
    gamma = 1.0 / pivot[j]
    add_term(column, -gamma)
    variance, curvature, slope, value = (
        vectors[VARIANCE],
        vectors[CURVATURE],
        vectors[SLOPE],
        vectors[VALUE],
    )
    for k in range(len(u)):
        curvature[k] = c * variance[k]
    for k in range(len(u)):
        slope[k] = c * gamma * pivot[k] - scatter[k]
    for k in range(len(u)):
        value[k] = u[k]
    value[j], column.counts[SIZE] = 0.0, 0


@inline
def admit(column: Column, k: int, c: float, slab: float) -> None:
    """Make ``k`` a member, with this prior precision."""
    vectors, rows, root = column.vectors, column.rows, column.root
    first, size = column.counts[WAITING], column.counts[SIZE]
    curvature, slope, held = vectors[CURVATURE], vectors[SLOPE], vectors[VALUE, k]
    row, own, mean = rows[first + size], root[size], vectors[MEAN]
    covariance_row(column, k, first + size, row)
    scale = 1.0 / np.sqrt(c * row[k] + slab)
    new = mean[size] = (slope[k] + c * row[k] * held) * scale
    for b in range(size):
        own[b] = 0.0
    for a in range(size):
        link, other = rows[first + a, k], root[a]
        mean[a] += held * link
        other[size], link = 0.0, link * scale
        for b in range(size):
            own[b] -= link * other[b]
    own[size], step, scale = scale, held / scale - new, c * scale
    for i in range(len(row)):
        entry = row[i] = scale * row[i]
        curvature[i] -= entry * entry
        slope[i] += step * entry
    column.weights[first + size], column.members[size] = -1.0 / c, k
    vectors[VALUE, k], column.counts[SIZE] = 0.0, size + 1


@inline
def member_law(column: Column, place: int) -> tuple[float, float]:
    """Return a member's mean and variance, with the other members integrated out."""
    mean = variance = 0.0
    for a in range(column.counts[SIZE]):
        mean += column.root[a, place] * column.vectors[MEAN, a]
        variance += column.root[a, place] ** 2
    return mean, variance


@inner
def member_direction(column: Column, place: int, variance: float, out: Array) -> None:
    """Write the row that `dismiss` would take out of ``W``."""
    vectors, size, scale = column.vectors, column.counts[SIZE], 1.0 / np.sqrt(variance)
    for a in range(size):
        vectors[FACTORS, a] = scale * column.root[a, place]
    rows = column.rows[column.counts[WAITING] :]
    combine(rows, size, vectors[FACTORS], vectors[NOTHING], out)


@inner
def dismiss(column: Column, place: int, held: float) -> None:
    """Hold a member at this value. A reflection first leaves it in the last row of ``G`` alone."""
    vectors, root, first, size = (
        column.vectors,
        column.root,
        column.counts[WAITING],
        column.counts[SIZE],
    )
    rows, last, k = column.rows[first:], size - 1, column.members[place]
    mirror, image, mean = vectors[FACTORS], vectors[SPARE], vectors[MEAN]
    for a in range(size):
        mirror[a] = root[a, place]
    length = np.sqrt(dot(mirror, mirror, size))
    # This entry is often zero but for rounding, which must not decide the sign.
    length = -length if mirror[last] > -1e-6 * length else length
    mirror[last] -= length
    weight = 1.0 / (length * mirror[last])
    along = weight * dot(mirror, mean, size)
    for a in range(size):
        mean[a] += along * mirror[a]
    for b in range(size):
        image[b] = 0.0
    for a in range(size):
        for b in range(size):
            image[b] += mirror[a] * root[a, b]
    for a in range(last):
        along, own = weight * mirror[a], root[a]
        for b in range(size):
            own[b] += along * image[b]
        own[place] = own[last]
    combine(rows, size, mirror, vectors[NOTHING], image)
    for a in range(size):
        along, row = weight * mirror[a], rows[a]
        for i in range(len(row)):
            row[i] += along * image[i]
    curvature, slope, step = vectors[CURVATURE], vectors[SLOPE], mean[last] - held / length
    row = rows[last]
    for i in range(len(row)):
        curvature[i] += row[i] * row[i]
        slope[i] += step * row[i]
    for a in range(last):
        mean[a] -= held * rows[a, k]
    column.members[place], vectors[VALUE, k], column.counts[SIZE] = column.members[last], held, last


@inline
def close_column(
    rng: np.random.Generator,
    column: Column,
    omega: Array,
    j: int,
    n: float,
    c: float,
    scatter: Array,
) -> None:
    """Draw the members and the diagonal, and turn ``A`` back into the covariance."""
    vectors, first, size, p = (
        column.vectors,
        column.counts[WAITING],
        column.counts[SIZE],
        len(omega),
    )
    value, slope, noise, image = vectors[VALUE], vectors[SLOPE], vectors[FACTORS], vectors[SPARE]
    gamma = rng.gamma(0.5 * n + 1.0, 2.0 / c)
    for b in range(size):
        image[b], noise[b] = 0.0, rng.standard_normal()
    for a in range(size):
        white, own = vectors[MEAN, a] + noise[a], column.root[a]
        for b in range(size):
            image[b] += white * own[b]
    for b in range(size):
        value[column.members[b]] = image[b]
    combine(column.rows[first:], size, noise, vectors[NOTHING], image)
    w, scale, row = column.rows[first], 1.0 / c, omega[j]
    for k in range(p):
        w[k] = scale * (image[k] - slope[k] - scatter[k])
    value[j], w[j] = gamma + dot(value, w, p), -1.0
    for k in range(p):
        if row[k] != value[k]:
            row[k] = omega[k, j] = value[k]
    add_term(column, 1.0 / gamma)
