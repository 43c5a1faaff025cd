"""Rows that follow earlier rows, under laws that differ between subjects.

A *cohort* is a set of rows with one mean ``m``, one stack of lags ``B`` and one precision. A row's
error is ``row - m - shift - (earlier rows - m) @ B``, where the shift is that of its covariates.
Any trend has been taken out of the rows before.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.numerics.jit import inner, kernel
from pymc_graphs.kernels.numerics.linalg import dot, draw_gaussian, list_true


class Links(NamedTuple):
    """``previous[l, i]`` is the row ``l + 1`` steps before row ``i``, or -1.

    ``following[l, i]`` is the row whose ``previous[l]`` is ``i``, or -1.
    """

    previous: Indices
    following: Indices
    cohorts: Indices


class Laws(NamedTuple):
    """Those of each cohort. ``lags`` has a row for each lag and node."""

    means: Array
    lags: Array
    precisions: Array


@kernel
def find_errors(table: Array, shifts: Array, links: Links, laws: Laws) -> Array:
    n, p = table.shape
    errors = np.empty((n, p))
    for i in range(n):
        c = links.cohorts[i]
        for j in range(p):
            errors[i, j] = table[i, j] - laws.means[c, j] - shifts[i, j]
        for lag in range(len(links.previous)):
            earlier = links.previous[lag, i]
            if earlier >= 0:
                for k in range(p):
                    value = table[earlier, k] - laws.means[c, k]
                    for j in range(p):
                        errors[i, j] -= value * laws.lags[c, lag * p + k, j]
    return errors


@kernel
def find_distances(errors: Array, cohorts: Indices, precisions: Array) -> Array:
    n, p = errors.shape
    squares = np.zeros(n)
    for i in range(n):
        for j in range(p):
            squares[i] += errors[i, j] * dot(precisions[cohorts[i], j], errors[i], p)
    return squares


@kernel
def cross_products(
    table: Array, design: Array, weights: Array, links: Links, origins: Array
) -> Array:
    """Return each cohort's weighted products of ``[1, design, earlier rows, row]``.

    The rows are measured from the cohort's origin.
    """
    (n, p), lags, start = table.shape, len(links.previous), 1 + design.shape[1]
    width = start + (lags + 1) * p
    products, vector = np.zeros((len(origins), width, width)), np.ones(width)
    for i in range(n):
        c = links.cohorts[i]
        for k in range(start - 1):
            vector[1 + k] = design[i, k]
        for lag in range(lags + 1):
            source = i if lag == lags else links.previous[lag, i]
            for k in range(p):
                vector[start + lag * p + k] = (
                    table[source, k] - origins[c, k] if source >= 0 else 0.0
                )
        for a in range(width):
            row, factor = products[c, a], weights[i] * vector[a]
            for b in range(width):
                row[b] += factor * vector[b]
    return products


@inner
def fill_imprint(laws: Laws, c: int, step: int, j: int, out: Array) -> None:
    """Write how a cell of column ``j`` enters the error of the row so many steps later."""
    p = len(out)
    for k in range(p):
        out[k] = -laws.lags[c, (step - 1) * p + j, k] if step else 1.0 * (k == j)


@kernel
def impute(
    rng: np.random.Generator,
    table: Array,
    errors: Array,
    missing: Mask,
    weights: Array,
    links: Links,
    laws: Laws,
) -> None:
    """Redraw each row's missing cells, given all other rows. The errors are kept current."""
    (n, p), steps = table.shape, 1 + len(links.previous)
    cells, change, pull = np.empty(p, np.int64), np.empty(p), np.empty(p)
    imprints, curvature = np.empty((steps, p, p)), np.empty((p, p))
    for i in range(n):
        size = list_true(missing[i], cells)
        if size == 0:
            continue
        curvature[:] = 0.0
        change[:] = 0.0
        for step in range(steps):
            t = links.following[step - 1, i] if step else i
            if t < 0:
                continue
            c = links.cohorts[t]
            for a in range(size):
                fill_imprint(laws, c, step, cells[a], imprints[step, a])
                for k in range(p):
                    pull[k] = weights[t] * dot(laws.precisions[c, k], imprints[step, a], p)
                change[a] -= dot(pull, errors[t], p)
                for b in range(a + 1):
                    curvature[a, b] += dot(pull, imprints[step, b], p)
        draw_gaussian(rng, curvature, size, change, True)
        for a in range(size):
            table[i, cells[a]] += change[a]
            for step in range(steps):
                t = links.following[step - 1, i] if step else i
                if t >= 0:
                    for k in range(p):
                        errors[t, k] += change[a] * imprints[step, a, k]
