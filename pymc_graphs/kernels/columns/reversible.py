"""Reversible updates of part of a matrix, for use as Metropolis proposals.

The sweeps visit entries in a fixed order, which leaves their target invariant but does not keep
detailed balance. Here each step is a Gibbs draw and their order is uniformly random, which does.

The notation is that of `precision` and `covariance`. With ``P`` the inverse of the other rows and
columns, column ``j`` has the precision ``a P + b Q`` and the gradient ``b g - a w - s``, where
``(a, b, s)`` is ``(S[j, j] + lam, 0, S[j])`` for a precision and ``(lam, 1 / gamma, 0)`` for a
covariance. A *cell* is an entry of the column; the cell ``j`` stands for ``gamma``.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.entries import (
    EntryPrior,
    draw_block,
    draw_indicators,
    entry_law,
    slab_centre,
    slab_gain,
    slab_probability,
)
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel
from pymc_graphs.kernels.numerics.linalg import add_outer, dot
from pymc_graphs.kernels.numerics.variates import generalized_inverse_gaussian

# The step that draws several entries jointly.
JOINT = -1


@inner
def shuffle(rng: np.random.Generator, items: Indices) -> None:
    for i in range(1, len(items)):
        k = int(rng.random() * (i + 1))
        items[i], items[k] = items[k], items[i]


@allocating
def list_steps(cells: Indices) -> Indices:
    """Return the cells, and a joint draw if there are several."""
    count = len(cells) + 1 if len(cells) > 2 else len(cells)
    steps = np.full(count, JOINT)
    for i in range(len(cells)):
        steps[i] = cells[i]
    return steps


@inner
def open_column(inverse: Array, j: int, w: Array) -> float:
    """Turn the inverse into ``P``, set ``w``, and return ``gamma``."""
    gamma = 1.0 / inverse[j, j]
    for k in range(len(w)):
        w[k] = -gamma * inverse[j, k]
    add_outer(inverse, -1.0 / gamma, w, w)
    for k in range(len(w)):
        inverse[j, k] = inverse[k, j] = 0.0
    return gamma


@inner
def shift_entry(reduced: Array, k: int, change: float, w: Array) -> None:
    """Keep ``w`` current when entry ``k`` changes."""
    for i in range(len(w)):
        w[i] += change * reduced[k, i]


@inner
def close_column(matrix: Array, inverse: Array, j: int, w: Array, gamma: float) -> None:
    """Mirror row ``j``, set its diagonal entry, and turn ``P`` back into the inverse."""
    matrix[j, j] = 0.0
    matrix[j, j] = gamma + dot(matrix[j], w, len(w))
    for k in range(len(w)):
        matrix[k, j] = matrix[j, k]
    add_outer(inverse, 1.0 / gamma, w, w)


class _OpenColumn(NamedTuple):
    """An open column. ``g`` and ``quadratic``, which is ``Q``, serve a covariance only."""

    reduced: Array
    quadratic: Array
    w: Array
    g: Array
    s: Array


@inner
def _shift(column: _OpenColumn, is_covariance: bool, k: int, change: float) -> None:
    shift_entry(column.reduced, k, change, column.w)
    if is_covariance:
        shift_entry(column.quadratic, k, -change, column.g)


@inner
def _squares(scatter: Array, w: Array, image: Array) -> float:
    """Return ``w'S w``, and leave ``S w`` in ``image``."""
    for k in range(len(w)):
        image[k] = dot(scatter[k], w, len(w))
    return max(dot(image, w, len(w)), 0.0)


@inner
def _add_column_part(
    column: _OpenColumn, scatter: Array, gamma: float, sign: float, h: Array
) -> None:
    """Set ``g``, and add or remove the difference between ``omega S omega`` and ``Q``."""
    w, g = column.w, column.g
    squares = _squares(scatter, w, h)
    for k in range(len(w)):
        g[k] = -dot(column.reduced[k], h, len(w))
    for k in range(len(w)):
        h[k] = 0.5 * squares * w[k] / gamma**2 - g[k] / gamma
    add_outer(column.quadratic, sign, w, h)
    add_outer(column.quadratic, sign, h, w)


@inner
def _draw_entry(
    rng: np.random.Generator, curvature: float, shift: float, prior: EntryPrior, j: int, k: int
) -> float:
    """Draw from the mixture prior times ``exp(shift * x - curvature * x**2 / 2)``."""
    narrow, wide, occam = entry_law(curvature, prior.spike[j, k], prior.slab[j, k])
    variance, odds = narrow, prior.odds[j, k] * occam
    centre = slab_centre(prior, j, k)
    pull = prior.slab[j, k] * centre
    gain = slab_gain(shift, narrow, wide) + pull * wide * (shift - 0.5 * curvature * centre)
    if odds > 0.0 and rng.random() * (1.0 + np.exp(-gain) / odds) < 1.0:
        variance, shift = wide, shift + pull
    return shift * variance + np.sqrt(variance) * rng.standard_normal()


@allocating
def _draw_jointly(
    rng: np.random.Generator,
    column: _OpenColumn,
    is_covariance: bool,
    a: float,
    b: float,
    prior: EntryPrior,
    j: int,
    u: Array,
    cells: Indices,
) -> None:
    """Draw indicators given their entries, and then the loosely held entries given those."""
    reduced, quadratic, w, g, s = column
    redrawn, size = np.empty(len(cells), np.int64), 0
    precisions, gradient = np.empty(len(cells)), np.empty(len(cells))
    for k in cells:
        precision, slab, odds = prior.spike[j, k], prior.slab[j, k], prior.odds[j, k]
        if k != j and odds > 0.0 and rng.random() < slab_probability(u[k], precision, slab, odds):
            precision = slab
        if k != j and 4.0 * precision < a * reduced[k, k] + b * quadratic[k, k]:
            redrawn[size], precisions[size] = k, precision
            gradient[size] = b * g[k] - a * w[k] - s[k] + precision * slab_centre(prior, j, k)
            size += 1
    # The bound keeps a sweep O(p^3). It does not look at the entries, so this is still Gibbs.
    if size > 1 and size**3 <= max(30**3, 8 * len(u) ** 2):
        draw_block(rng, reduced, a, quadratic, b, redrawn, size, precisions, u, gradient, True)
        for i in range(size):
            _shift(column, is_covariance, redrawn[i], gradient[i])


@kernel
def visit(
    rng: np.random.Generator,
    matrix: Array,
    inverse: Array,
    quadratic: Array,
    is_covariance: bool,
    n: float,
    scatter: Array,
    lam: Array,
    prior: EntryPrior,
    columns: Indices,
    cells: Indices,
) -> None:
    """Redraw these cells of these columns, in place. ``lam`` has an entry for each node.

    For a covariance, ``quadratic`` is ``inverse @ scatter @ inverse``; otherwise any finite matrix.
    """
    p, columns, steps = len(matrix), columns.copy(), list_steps(cells)
    w, g, s, work = np.empty(p), np.zeros(p), np.zeros(p), np.empty(p)
    column = _OpenColumn(inverse, quadratic, w, g, s)
    shuffle(rng, columns)
    for j in columns:
        gamma, u, a = open_column(inverse, j, w), matrix[j], lam[j]
        if is_covariance:
            _add_column_part(column, scatter, gamma, -1.0, work)
        else:
            a += scatter[j, j]
            for k in range(p):
                s[k] = scatter[j, k]
        shuffle(rng, steps)
        for k in steps:
            b = 1.0 / gamma if is_covariance else 0.0
            if k == JOINT:
                _draw_jointly(rng, column, is_covariance, a, b, prior, j, u, cells)
            elif k != j:
                curvature = a * inverse[k, k] + b * quadratic[k, k]
                shift = curvature * u[k] + b * g[k] - a * w[k] - s[k]
                value = _draw_entry(rng, curvature, shift, prior, j, k)
                _shift(column, is_covariance, k, value - u[k])
                u[k] = value
            elif is_covariance:
                squares = _squares(scatter, w, work)
                gamma = generalized_inverse_gaussian(rng, 1.0 - 0.5 * n, a, squares)
            else:
                gamma = rng.gamma(0.5 * n + 1.0, 2.0 / a)
        if is_covariance:
            _add_column_part(column, scatter, gamma, 1.0, work)
        close_column(matrix, inverse, j, w, gamma)


@kernel
def log_prior(matrix: Array, lam: Array, prior: EntryPrior) -> float:
    """Return the log density of a matrix in the cone given its latent scales, up to a constant."""
    total = 0.0
    for j in range(len(matrix)):
        total -= 0.5 * lam[j] * matrix[j, j]
        for k in range(j):
            square, odds = matrix[j, k] ** 2, prior.odds[j, k]
            if prior.spike[j, k] < np.inf:
                spike = 0.5 * (np.log(prior.spike[j, k]) - prior.spike[j, k] * square)
            elif square == 0.0:  # no move that reads this changes which entries are zero
                continue
            else:
                spike = -np.inf
            square = (matrix[j, k] - slab_centre(prior, j, k)) ** 2
            slab = 0.5 * (np.log(prior.slab[j, k]) - prior.slab[j, k] * square)
            total += np.logaddexp(spike - np.log1p(odds), slab - np.log1p(1.0 / odds))
    return total


@kernel
def indicators(rng: np.random.Generator, matrix: Array, prior: EntryPrior) -> Mask:
    """Draw every indicator given its own entry."""
    z = np.zeros(matrix.shape, np.bool_)
    draw_indicators(rng, matrix, prior, z)
    return z
