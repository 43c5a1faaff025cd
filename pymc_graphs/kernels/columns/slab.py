"""One column of a precision matrix, with its entries in the slab integrated out.

The notation is that of `precision`. Let ``C = c A``, let ``K`` be the *members*, which are the
entries in the slab, and let ``M`` be ``C[K, K]`` plus their prior precisions. An open column holds
a root ``G`` with ``G M G' = I``, and ``W = G C[K]``. The members are ``G'(mean + noise)``, where
``noise`` is standard normal given all else. With them integrated out, the log likelihood has in
any other entry ``k`` the curvature ``C[k, k] - |W[:, k]|**2``, and the slope ``slope[k]``.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import inline, inner, kernel
from pymc_graphs.kernels.numerics.linalg import dot
from pymc_graphs.kernels.numerics.panels import (
    CHUNK,
    Covariance,
    add_square,
    combine,
    covariance_row,
)
from pymc_graphs.kernels.numerics.triangle import padded_zeros

# The rows of ``vectors``: by node, and then by member.
CURVATURE, SLOPE, VALUE, SPARE, NOTHING, MEAN, FACTORS = range(7)


class Column(NamedTuple):
    """``whitened`` is ``W``, ``root`` is ``G``, and ``size[0]`` counts the members."""

    covariance: Covariance
    whitened: Array
    root: Array
    vectors: Array
    members: Indices
    size: Indices


@kernel
def make_column(p: int) -> Column:
    width, panel = -(-p // CHUNK) * CHUNK, 8 if p < 80 else 16 if p < 300 else 32
    sigma, whitened = padded_zeros(p, width), padded_zeros(p, width)
    left, right = padded_zeros(panel, width), padded_zeros(panel, width)
    covariance = Covariance(sigma, left, right, np.zeros(1, np.int64), padded_zeros(1, width)[0])
    members, size = np.zeros(p, np.int64), np.zeros(1, np.int64)
    return Column(covariance, whitened, np.zeros((p, p)), padded_zeros(7, width), members, size)


@inner
def load_covariance(covariance: Covariance, sigma: Array) -> None:
    for i in range(len(sigma)):
        covariance.variance[i] = sigma[i, i]
        for k in range(len(sigma)):
            covariance.sigma[i, k] = sigma[i, k]
    covariance.waiting[0] = 0


@inline
def open_column(column: Column, j: int, c: float, scatter: Array, u: Array) -> None:
    """Turn the covariance into ``A``, and start with no members."""
    covariance, vectors, pivot = column.covariance, column.vectors, column.vectors[SPARE]
    covariance_row(covariance, j, pivot)
    gamma = 1.0 / pivot[j]
    add_square(covariance, pivot, -gamma)
    curvature, slope, value = vectors[CURVATURE], vectors[SLOPE], vectors[VALUE]
    for k in range(len(u)):
        curvature[k] = c * covariance.variance[k]
    for k in range(len(u)):
        slope[k] = c * gamma * pivot[k] - scatter[k]
    for k in range(len(u)):
        value[k] = u[k]
    value[j], column.size[0] = 0.0, 0


@inline
def admit(column: Column, k: int, c: float, slab: float) -> None:
    """Make ``k`` a member, with this prior precision."""
    vectors, rows, root, size = column.vectors, column.whitened, column.root, column.size[0]
    curvature, slope, held = vectors[CURVATURE], vectors[SLOPE], vectors[VALUE, k]
    row, root_row, mean = rows[size], root[size], vectors[MEAN]
    covariance_row(column.covariance, k, row)
    combine(rows, rows[:size, k], -1.0 / c, row, row)
    scale = 1.0 / np.sqrt(c * row[k] + slab)
    new = mean[size] = (slope[k] + c * row[k] * held) * scale
    for b in range(size):
        root_row[b] = 0.0
    for a in range(size):
        link, other = rows[a, k], root[a]
        mean[a] += held * link
        other[size], link = 0.0, link * scale
        for b in range(size):
            root_row[b] -= link * other[b]
    root_row[size], step, scale = scale, held / scale - new, c * scale
    for i in range(len(row)):
        entry = row[i] = scale * row[i]
        curvature[i] -= entry * entry
        slope[i] += step * entry
    column.members[size], vectors[VALUE, k], column.size[0] = k, 0.0, size + 1


@inline
def member_law(column: Column, place: int) -> tuple[float, float]:
    """Return a member's mean and variance, with the other members integrated out."""
    mean = variance = 0.0
    for a in range(column.size[0]):
        mean += column.root[a, place] * column.vectors[MEAN, a]
        variance += column.root[a, place] ** 2
    return mean, variance


@inner
def member_direction(column: Column, place: int, variance: float, out: Array) -> None:
    """Write the row that `dismiss` would take out of ``W``."""
    weights, nothing = column.root[: column.size[0], place], column.vectors[NOTHING]
    combine(column.whitened, weights, 1.0 / np.sqrt(variance), nothing, out)


@inner
def dismiss(column: Column, place: int, held: float) -> None:
    """Hold a member at this value. A reflection first leaves it in the last row of ``G`` alone."""
    vectors, rows, root, size = column.vectors, column.whitened, column.root, column.size[0]
    last, k = size - 1, column.members[place]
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
        along, root_row = weight * mirror[a], root[a]
        for b in range(size):
            root_row[b] += along * image[b]
        root_row[place] = root_row[last]
    combine(rows, mirror[:size], 1.0, vectors[NOTHING], image)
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
    column.members[place], vectors[VALUE, k], column.size[0] = column.members[last], held, last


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
    vectors, size, p = column.vectors, column.size[0], len(omega)
    value, slope, noise, image = vectors[VALUE], vectors[SLOPE], vectors[FACTORS], vectors[SPARE]
    gamma = rng.gamma(0.5 * n + 1.0, 2.0 / c)
    for b in range(size):
        image[b], noise[b] = 0.0, rng.standard_normal()
    for a in range(size):
        white, root_row = vectors[MEAN, a] + noise[a], column.root[a]
        for b in range(size):
            image[b] += white * root_row[b]
    for b in range(size):
        value[column.members[b]] = image[b]
    w, scale, row = image, 1.0 / c, omega[j]
    combine(column.whitened, noise[:size], 1.0, vectors[NOTHING], w)
    for k in range(p):
        w[k] = scale * (w[k] - slope[k] - scatter[k])
    value[j], w[j] = gamma + dot(value, w, p), -1.0
    for k in range(p):
        if row[k] != value[k]:
            row[k] = omega[k, j] = value[k]
    add_square(column.covariance, w, 1.0 / gamma)
