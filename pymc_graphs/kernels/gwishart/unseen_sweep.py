"""Sweeps of one matrix, with the missing cells of a short node ``j`` integrated out.

In the notation of `short_history`, let ``u`` be column ``j``, and ``U`` the scatter of the rows
that lack ``j``. Those rows see ``K = omega - u u' / w``, and so add ``u'Uu / (2 w)`` to the log
density. In the column of another node ``a`` that term is quadratic in the one entry ``u[a]``. So
the column keeps its conjugate law, with another variance and another linear term for that entry.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart.exchange import Exchange
from pymc_graphs.kernels.gwishart.short_history import redraw_regression, redraw_scale
from pymc_graphs.kernels.gwishart.short_mean import (
    Regressors,
    draw_shift,
    integrated_rate,
    shifted_rate,
)
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, covariance, shuffle_neighbours
from pymc_graphs.kernels.gwishart.subsets import (
    MOST_CANDIDATES,
    Subsets,
    make_subsets,
    redraw_column,
)
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel, pasted
from pymc_graphs.kernels.numerics.linalg import small_inverse
from pymc_graphs.kernels.numerics.panels import covariance_row, flush


class Unseen(NamedTuple):
    """A short node, the count and scatter of the rows that lack it, and its own regressors."""

    node: int
    n: int
    scatter: Array
    regressors: Regressors


@kernel
def sweep(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    unseen: Unseen,
    count: int,
) -> None:
    """Make ``count`` sweeps. The coefficients are drawn for the moves that change ``w``."""
    p, omega, rate, df = len(log_odds), state.omega[0], state.rate[0], state.df[0]
    subsets, order, j = make_subsets(p), np.empty(p, np.int64), unseen.node
    # The law from the prior and from the rows that hold the node.
    seen_df, seen_rate = df - unseen.n, rate.copy()
    for a in range(p):
        for b in range(p):
            seen_rate[a, b] -= unseen.scatter[a, b]
    # A new regression costs a factorisation, and is seldom accepted in a large graph.
    proposals = max(2, min(p, 20_000 // (p * p)))
    for _ in range(count):
        shift = draw_shift(rng, unseen.regressors, j, omega[j])
        given = shifted_rate(seen_rate, unseen.regressors, j, shift)
        laws = df, rate, seen_df, given
        redraw_regression(rng, omega, graph, log_odds, exchange, j, *laws, proposals)
        redraw_scale(rng, omega, graph.degree[j], j, seen_df, given)
        _invert(state)
        reduced = integrated_rate(seen_rate, unseen.regressors, j, omega[j, j])
        for a in range(p):
            if a != j:
                size = _list_candidates(rng, graph, log_odds, j, a, order, subsets.candidates)
                _redraw_column(rng, state, graph, log_odds, exchange, j, reduced, a, subsets, size)
    flush(covariance(state, 0))


@allocating
def _invert(state: Matrices) -> None:
    sigma = small_inverse(state.omega[0].copy())
    for a in range(len(sigma)):
        state.variance[0, a] = sigma[a, a]
        for b in range(len(sigma)):
            state.sigma[0, a, b] = sigma[a, b]
    state.waiting[0] = 0


@inner
def _list_candidates(
    rng: np.random.Generator,
    graph: Graph,
    log_odds: Array,
    j: int,
    a: int,
    order: Indices,
    out: Indices,
) -> int:
    """List nodes whose edges to ``a`` may change together, and return their number.

    An edge to ``j`` alters ``K`` between ``a`` and the other neighbours of ``j``, which come next.
    Other edges have no part in the modes, and are left to the ordinary sweep.
    """
    size = 0
    shuffle_neighbours(rng, graph, j, order)
    for turn in range(-1, graph.degree[j]):
        k = j if turn < 0 else order[turn]
        if k != a and size < MOST_CANDIDATES and abs(log_odds[a, k]) < np.inf:
            out[size] = k
            size += 1
    return size


@pasted
def _redraw_column(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    seen_rate: Array,
    a: int,
    subsets: Subsets,
    size: int,
) -> None:
    """Lend the state that other variance and linear term, draw column ``a``, and put all right."""
    rate, omega, sigma = state.rate[0], state.omega[0], state.sigma[0]
    imputed, rate[a, j] = rate[a, j], seen_rate[a, j]
    for b in range(len(rate)):
        if b != a and b != j:
            rate[a, j] -= (rate[a, b] - seen_rate[a, b]) * omega[j, b] / omega[j, j]
    withheld = (rate[a, a] - seen_rate[a, a]) / (rate[a, a] * omega[j, j])
    sigma[j, j] -= withheld
    state.variance[0, j] -= withheld

    redraw_column(rng, state, graph, log_odds, exchange, a, subsets, size)

    rate[a, j], row, shift = imputed, state.whitened[0, 0], withheld * omega[a, j]
    omega[a, a] += shift * omega[a, j]
    covariance_row(covariance(state, 0), a, row)
    for b in range(len(rate)):
        sigma[j, b] -= shift * row[b]
        sigma[b, j] -= shift * row[b]
    sigma[j, j] += withheld + shift * shift * row[a]
    state.variance[0, j] += withheld + shift * shift * row[a] - 2.0 * shift * row[j]
