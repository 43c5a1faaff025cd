"""Flips and swaps that carry the entries around the edge along with it.

Where the data tie nodes closely, the rest of the matrix has adapted to the present edges, and a
move that holds it fixed is hardly ever accepted. Let ``M`` be the Schur complement on node ``j``,
its neighbours and the newcomer. Given the rest, its density is ``|M|**(df/2 - 1) exp(-tr(M R)/2)``
for the rate ``R``, which is close to normal with mean ``df inv(R)`` and with the inner product
``<X, Y> = tr(X R Y R) / (2 df)`` as its precision.

An edge's direction ``V`` is 1 at the edge, and orthogonal to all entries that are free in both
graphs. The move slides along the old edge's direction until that entry is 0, and draws a step along
the new one's from the normal law. Both are shears, so the Metropolis ratio has no Jacobian.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart.blocks import schur_complement, shift_block
from pymc_graphs.kernels.gwishart.exchange import Exchange, swap_survives
from pymc_graphs.kernels.gwishart.ratio import Priors, count_common, prior_log_odds
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, toggle
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel
from pymc_graphs.kernels.numerics.linalg import factor_in_place, solve_lower, solve_upper

# A move costs the cube of the number of entries that it carries, so it spares larger nodes.
_MOST_KEPT = 12


@kernel
def transport(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    moves: Indices,
) -> None:
    """Try each of the moves of a `Focus` that the graph allows. It must have one matrix."""
    nodes = np.empty(len(log_odds) + 1, np.int64)
    for t in range(len(moves)):
        j, old, new = moves[t, 0], moves[t, 1], moves[t, 2]
        if new < 0 and rng.random() < 0.5:  # either end can host a flip
            j, old = old, j
        if new >= 0 and graph.adjacent[j, old] == graph.adjacent[j, new]:
            continue
        if not graph.adjacent[j, old]:
            old, new = new, old
        kept, size = _gather(graph, j, old, new, nodes)
        if kept > _MOST_KEPT:
            continue
        block = nodes[:size]
        schur, change, log_ratio = _propose(rng, state, graph, block, kept, old, new)
        log_ratio += _log_prior_ratio(graph, exchange.priors, log_odds, j, old, new)
        if log_ratio > -rng.standard_exponential() and swap_survives(
            rng, graph, exchange, j, old, new
        ):
            shift_block(state, 0, block, schur, change)


@inner
def _gather(graph: Graph, j: int, old: int, new: int, nodes: Indices) -> tuple[int, int]:
    """List the neighbours that stay, then ``new``, ``old`` and ``j``. Count the first, and all."""
    kept = 0
    for k in graph.neighbours[j, : graph.degree[j]]:
        if k != old:
            nodes[kept] = k
            kept += 1
    size = kept
    for k in (new, old, j):
        if k >= 0:
            nodes[size] = k
            size += 1
    return kept, size


@inner
def _log_prior_ratio(
    graph: Graph, priors: Priors, log_odds: Array, j: int, old: int, new: int
) -> float:
    """Return the change in the log prior, by way of the graph with neither edge."""
    total = 0.0
    if old >= 0:
        total -= prior_log_odds(graph, priors, log_odds, j, old, count_common(graph, j, old))
        toggle(graph, j, old)
    if new >= 0:
        total += prior_log_odds(graph, priors, log_odds, j, new, count_common(graph, j, new))
    if old >= 0:
        toggle(graph, j, old)
    return total


@allocating
def _propose(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    block: Indices,
    kept: int,
    old: int,
    new: int,
) -> tuple[Array, Array, float]:
    """Return ``M``, its change, and the log Metropolis ratio without the graphs' prior."""
    size, df = len(block), state.df[0]
    rate, change = np.empty((size, size)), np.zeros((size, size))
    for a in range(size):
        for b in range(size):
            rate[a, b] = state.rate[0, block[a], block[b]]
    schur = schur_complement(state, 0, block)
    entries = _list_entries(graph, block, kept)
    free = len(entries) - (size - 1 - kept)
    gram, slope = _normal_law(rate, df, schur, entries)
    factor_in_place(gram, free)
    solve_lower(gram, free, slope)
    # Project out the free entries, which leaves the law of the steps along the edges' directions.
    for e in range(free, len(entries)):
        solve_lower(gram, free, gram[e])
        for f in range(free):
            slope[e] -= gram[e, f] * slope[f]
        for d in range(free, e + 1):
            for f in range(free):
                gram[e, d] -= gram[e, f] * gram[d, f]

    steps, log_ratio = np.zeros(len(entries)), 0.0
    if old >= 0:
        steps[-1] = -state.omega[0, block[-1], old]
        precision = gram[-1, -1]
        log_ratio += 0.5 * (np.log(precision / (2.0 * np.pi)) - slope[-1] ** 2 / precision)
    if new >= 0:
        precision, noise = gram[free, free], rng.standard_normal()
        pull = slope[free] - (gram[-1, free] * steps[-1] if old >= 0 else 0.0)
        steps[free] = pull / precision + noise / np.sqrt(precision)
        log_ratio -= 0.5 * (np.log(precision / (2.0 * np.pi)) - noise * noise)
    for e in range(free, len(entries)):
        for f in range(free):
            steps[f] -= gram[e, f] * steps[e]
    solve_upper(gram, free, steps)
    for e in range(len(entries)):
        a, b = entries[e, 0], entries[e, 1]
        change[a, b] = change[b, a] = 2.0 * steps[e] if a == b else steps[e]
    return schur, change, log_ratio + _log_density_ratio(rate, df, schur, change)


@allocating
def _list_entries(graph: Graph, block: Indices, kept: int) -> Indices:
    """Return the entries that are free in both graphs, and last the new edge and the old."""
    size, count = len(block), 0
    entries = np.empty((size * (size + 1) // 2, 2), np.int64)
    for a in range(size):
        entries[count, 0] = entries[count, 1] = a
        count += 1
        for b in range(a):
            if a == size - 1 or graph.adjacent[block[a], block[b]]:
                entries[count, 0], entries[count, 1] = a, b
                count += 1
    return entries[:count]


@allocating
def _normal_law(rate: Array, df: float, schur: Array, entries: Indices) -> tuple[Array, Array]:
    """Return the approximation's precision, and its gradient at ``M``.

    The coordinates are the multiples of ``e_a e_b' + e_b e_a'``, for each entry ``(a, b)``.
    """
    size, count = len(rate), len(entries)
    gram, slope, product = np.empty((count, count)), np.empty(count), np.zeros((size, size))
    for a in range(size):
        for c in range(size):
            for b in range(size):
                product[a, b] += rate[a, c] * schur[c, b]
    for e in range(count):
        a, b = entries[e, 0], entries[e, 1]
        slope[e] = rate[a, b]
        for c in range(size):
            slope[e] -= product[a, c] * rate[b, c] / df
        for f in range(e + 1):
            c, d = entries[f, 0], entries[f, 1]
            gram[e, f] = (rate[a, c] * rate[b, d] + rate[a, d] * rate[b, c]) / df
    return gram, slope


@allocating
def _log_density_ratio(rate: Array, df: float, schur: Array, change: Array) -> float:
    """Return the change in the exact log density; NaN unless the new block is positive definite."""
    size = len(rate)
    before, after, linear, roots = schur.copy(), schur.copy(), 0.0, 1.0
    for a in range(size):
        for b in range(size):
            after[a, b] += change[a, b]
            linear += change[a, b] * rate[a, b]
    factor_in_place(before, size)
    factor_in_place(after, size)
    for a in range(size):
        roots *= after[a, a] / before[a, a]
    return (df - 2.0) * np.log(roots) - 0.5 * linear
