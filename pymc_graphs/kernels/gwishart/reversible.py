"""Reversible updates of some cells of G-Wishart matrices, together with their edges.

This is `pymc_graphs.kernels.columns.reversible` for a spike at zero and a flat slab. An edge flips
with its own entry integrated out of each matrix, and the entry is then drawn afresh.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.columns.entries import draw_block
from pymc_graphs.kernels.columns.reversible import (
    JOINT,
    close_column,
    list_steps,
    open_column,
    shift_entry,
    shuffle,
)
from pymc_graphs.kernels.gwishart.ratio import (
    Exchange,
    count_common,
    flip,
    flip_survives,
    prior_log_odds,
)
from pymc_graphs.kernels.gwishart.state import Graph
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel


@inner
def _entry_law(
    omega: Array, reduced: Array, rate: Array, w: Array, j: int, k: int
) -> tuple[float, float]:
    """Return the precision and the linear term of an entry, given the rest of its open column."""
    curvature = rate[j, j] * reduced[k, k]
    return curvature, curvature * omega[j, k] - rate[j, k] - rate[j, j] * w[k]


@allocating
def _draw_jointly(
    rng: np.random.Generator,
    omega: Array,
    reduced: Array,
    rate: Array,
    w: Array,
    j: int,
    redrawn: Indices,
) -> None:
    size, c = len(redrawn), rate[j, j]
    flat, change = np.zeros(size), np.empty(size)
    for a in range(size):
        change[a] = -rate[j, redrawn[a]] - c * w[redrawn[a]]
    draw_block(rng, reduced, c, reduced, 0.0, redrawn, size, flat, omega[j], change, True)
    for a in range(size):
        shift_entry(reduced, redrawn[a], change[a], w)


@kernel
def visit(
    rng: np.random.Generator,
    omega: Array,
    sigma: Array,
    df: Array,
    rate: Array,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    columns: Indices,
    cells: Indices,
) -> bool:
    """Redraw these cells of these columns of a stack, in place. Tell whether anything changed."""
    count, p, changed = len(df), len(log_odds), False
    columns, steps, redrawn = columns.copy(), list_steps(cells), np.empty(p, np.int64)
    w, gamma = np.empty((count, p)), np.empty(count)
    shuffle(rng, columns)
    for j in columns:
        for m in range(count):
            gamma[m] = open_column(sigma[m], j, w[m])
        shuffle(rng, steps)
        for k in steps:
            if k == JOINT:
                size = 0
                for cell in cells:
                    if graph.adjacent[j, cell]:
                        redrawn[size], changed = cell, True
                        size += 1
                for m in range(count):
                    _draw_jointly(rng, omega[m], sigma[m], rate[m], w[m], j, redrawn[:size])
                continue
            if k == j:
                for m in range(count):
                    gamma[m], changed = rng.gamma(0.5 * df[m], 2.0 / rate[m, j, j]), True
                continue
            present = graph.adjacent[j, k]
            if np.isfinite(log_odds[j, k]):
                common = count_common(graph, j, k)
                odds = prior_log_odds(graph, exchange.priors, log_odds, j, k, common)
                for m in range(count):
                    curvature, shift = _entry_law(omega[m], sigma[m], rate[m], w[m], j, k)
                    odds += 0.5 * (np.log(2.0 * np.pi / curvature) + shift * shift / curvature)
                if (-odds if present else odds) > rng.logistic():
                    flip_survives(rng, graph, exchange, j, k)
            if not (present or graph.adjacent[j, k]):
                continue
            for m in range(count):
                curvature, shift = _entry_law(omega[m], sigma[m], rate[m], w[m], j, k)
                value = (shift + np.sqrt(curvature) * rng.standard_normal()) / curvature
                value, changed = value if graph.adjacent[j, k] else 0.0, True
                shift_entry(sigma[m], k, value - omega[m, j, k], w[m])
                omega[m, j, k] = value
        for m in range(count):
            close_column(omega[m], sigma[m], j, w[m], gamma[m])
    return changed


@kernel
def restore(graph: Graph, exchange: Exchange, adjacent: Mask) -> None:
    """Bring the graph back to ``adjacent``, after a proposal was rejected."""
    for j in range(len(adjacent)):
        for k in range(j):
            if graph.adjacent[j, k] != adjacent[j, k]:
                flip(graph, exchange, j, k)
