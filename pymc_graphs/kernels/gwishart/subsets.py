"""Changing several edges of one node at once, with its column integrated out.

Single flips cannot cross between two sets of neighbours that each fit, if the sets between them do
not. So this move scores every subset of a few candidates. As in `search`, a first stage uses the
closed form of the prior's constant, and the exchange step corrects each flip that survives it.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.exchange import Exchange, flip, flip_survives
from pymc_graphs.kernels.gwishart.ratio import Priors, count_common, prior_log_odds
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, covariance, toggle
from pymc_graphs.kernels.numerics.jit import allocating, inner, pasted
from pymc_graphs.kernels.numerics.panels import covariance_row

MOST_CANDIDATES = 7
_LOG_ROOT_TAU = 0.5 * np.log(2.0 * np.pi)


class Subsets(NamedTuple):
    """Working memory. Bit ``t`` of a subset's number says whether it holds ``candidates[t]``."""

    candidates: Indices
    # By subset: its size, its log prior in the first stage, and its log weight.
    sizes: Indices
    prior: Array
    score: Array
    # The candidates' precision and linear term, given the first so many members of a subset.
    gram: Array
    cross: Array
    # By candidate: the subset of its neighbours, and its count among the members that stay.
    adjacent: Indices
    common: Indices
    # The members of the open column, and the candidates whose edges are to flip.
    members: Indices
    flips: Indices


@allocating
def make_subsets(p: int) -> Subsets:
    m = MOST_CANDIDATES
    sizes, real = np.zeros(1 << m, np.int64), np.empty((2, 1 << m))
    whole = np.empty((4, m), np.int64)
    for s in range(1, 1 << m):
        sizes[s] = sizes[s & (s - 1)] + 1
    gram, cross, members = np.empty((m + 1, m, m)), np.empty((m + 1, m)), np.empty(p, np.int64)
    return Subsets(
        whole[0], sizes, real[0], real[1], gram, cross, whole[1], whole[2], members, whole[3]
    )


@pasted
def redraw_column(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    subsets: Subsets,
    count: int,
) -> None:
    """Draw the edges from ``j`` to ``count`` candidates, and its column of the only matrix.

    The choice of the candidates must not look at that column.
    """
    candidates, members = subsets.candidates[:count], subsets.members
    size = _open_without(state, graph, j, subsets, count)
    if count > 0:
        old = _score_subsets(state, graph, exchange.priors, log_odds, j, subsets, count, size)
        new = _choose_subset(rng, subsets.score[: 1 << count], old)
        if new != old:
            _change_subset(rng, graph, log_odds, exchange, j, subsets, old, new)
    for k in candidates:
        if graph.adjacent[j, k]:
            members[size] = k
            column.append(state, 0, j, k, size)
            size += 1
    column.close_column(rng, state, 0, j, members, size)


@inner
def _open_without(state: Matrices, graph: Graph, j: int, subsets: Subsets, count: int) -> int:
    """Open the column over the neighbours that are no candidates, and return their number."""
    size = 0
    for k in graph.neighbours[j, : graph.degree[j]]:
        stays = True
        for t in range(count):
            stays = stays and subsets.candidates[t] != k
        if stays:
            subsets.members[size] = k
            size += 1
    column.open_column(state, 0, j, subsets.members, size)
    return size


@inner
def _score_subsets(
    state: Matrices,
    graph: Graph,
    priors: Priors,
    log_odds: Array,
    j: int,
    subsets: Subsets,
    count: int,
    size: int,
) -> int:
    """Fill in ``prior`` and ``score``, and return the present subset.

    Each subset adds its lowest candidate to one that came before, by a step of Cholesky's method.
    """
    candidates, sizes, prior, score, gram, cross, adjacent, common, members, _ = subsets
    rows, vectors, c, present = state.whitened[0], state.vectors[0], state.rate[0, j, j], 0
    pivot, row = vectors[column.PIVOT], rows[size]
    for t in range(count):
        k = candidates[t]
        present += graph.adjacent[j, k] << t
        covariance_row(covariance(state, 0), k, row)
        cross[0, t], adjacent[t], common[t] = vectors[column.CROSS, k], 0, 0
        for a in range(size):
            common[t] += graph.adjacent[k, members[a]]
        for u in range(count):
            other = candidates[u]
            adjacent[t] += graph.adjacent[k, other] << u
            residual = row[other] - pivot[k] * pivot[other] / pivot[j]
            for a in range(size):
                residual -= rows[a, k] * rows[a, other]
            gram[0, t, u] = c * residual
    prior[0] = score[0] = 0.0
    for s in range(1, 1 << count):
        before = s & (s - 1)
        t, depth = sizes[s - before - 1], sizes[before]
        k, precision, pull = candidates[t], gram[depth, t, t], cross[depth, t]
        odds = log_odds[j, k] + priors.by_pair[0, j, k]
        odds += priors.by_count[0, common[t] + sizes[before & adjacent[t]]]
        fit = 0.5 * (pull * pull / precision - np.log(precision)) + _LOG_ROOT_TAU
        prior[s], score[s] = prior[before] + odds, score[before] + odds + fit
        for u in range(t):
            slope = gram[depth, t, u] / precision
            cross[depth + 1, u] = cross[depth, u] - slope * pull
            for v in range(u + 1):
                gram[depth + 1, u, v] = gram[depth, u, v] - slope * gram[depth, t, v]
    return present


@inner
def _choose_subset(rng: np.random.Generator, score: Array, old: int) -> int:
    """Draw a subset by its log weight, which is destroyed. If rounding forbids, keep ``old``."""
    best, total = 0.0, 0.0
    for s in range(len(score)):
        best = max(best, score[s])
    for s in range(len(score)):
        score[s] = np.exp(score[s] - best)
        total += score[s]
    left = rng.random() * total
    for new in range(len(score)):
        left -= score[new]
        if left < 0.0:
            return new
    return old


@pasted
def _change_subset(
    rng: np.random.Generator,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    subsets: Subsets,
    old: int,
    new: int,
) -> None:
    """Make all the flips, or none. Their order is random, so that the way back is as likely."""
    flips, count = subsets.flips, 0
    for t in range(MOST_CANDIDATES):
        if (old ^ new) >> t & 1:
            place = int(rng.random() * (count + 1))
            flips[count] = flips[place]
            flips[place], count = subsets.candidates[t], count + 1
    # The exchange step corrects the closed form along this way, which the first stage did not know.
    log_ratio = subsets.prior[old] - subsets.prior[new]
    for k in flips[:count]:
        odds = prior_log_odds(graph, exchange.priors, log_odds, j, k, count_common(graph, j, k))
        log_ratio += -odds if graph.adjacent[j, k] else odds
        toggle(graph, j, k)
    for k in flips[:count]:
        toggle(graph, j, k)
    if not log_ratio > -rng.standard_exponential():
        return
    for done in range(count):
        if not flip_survives(rng, graph, exchange, j, flips[done]):
            for k in flips[:done]:
                flip(graph, exchange, j, k)
            return
