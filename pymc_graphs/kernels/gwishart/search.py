"""The search over graphs: which edges to try, and the moves that flip or swap them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.cliques import (
    may_be_tight,
    schur_complement,
    shift_block,
    update_tight_cliques,
)
from pymc_graphs.kernels.gwishart.column import CROSS, VARIANCE
from pymc_graphs.kernels.gwishart.ratio import (
    Exchange,
    Priors,
    count_common,
    flip_survives,
    prior_log_odds,
    swap_survives,
)
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, shuffle_neighbours, toggle
from pymc_graphs.kernels.numerics.jit import allocating, inline, inner, kernel, pasted
from pymc_graphs.kernels.numerics.linalg import (
    exp_in_place,
    factor_in_place,
    log_in_place,
    position,
    solve_lower,
    solve_upper,
)
from pymc_graphs.kernels.numerics.variates import choose_rival

_LOG_ROOT_TAU = 0.5 * np.log(2.0 * np.pi)


class Candidates(NamedTuple):
    """What is known about the edges from one node. Only the first two are not indexed by node."""

    # The node's neighbours, in the order of the open column's factor, and in a random order.
    predictors: Indices
    order: Indices
    # The number of neighbours in common, and the log prior odds given the rest of the graph.
    common: Indices
    prior: Array
    # The result of the scoring functions, and their working memory.
    score: Array
    direction: Array
    precision: Array


@allocating
def make_candidates(p: int) -> Candidates:
    whole, real = np.empty((3, p), np.int64), np.empty((4, p))
    return Candidates(whole[0], whole[1], whole[2], real[0], real[1], real[2], real[3])


@inner
def open_node(
    state: Matrices, graph: Graph, priors: Priors, log_odds: Array, j: int, candidates: Candidates
) -> None:
    """Open column ``j`` of every matrix, and tabulate the prior odds of its edges."""
    predictors, _, common, prior = candidates[:4]
    size, p = graph.degree[j], len(prior)
    for k in range(p):
        common[k], prior[k] = 0, log_odds[j, k]
    for m in range(len(priors.b)):
        for k in range(p):  # `closed_form` where no neighbour is in common
            prior[k] += priors.by_count[m, 0] + priors.by_pair[m, j, k]
    for a in range(size):
        predictors[a] = graph.neighbours[j, a]
        for i in range(graph.degree[predictors[a]]):
            common[graph.neighbours[predictors[a], i]] += 1
    for k in range(p):
        if common[k] and k != j:
            prior[k] = prior_log_odds(graph, priors, log_odds, j, k, common[k])
    for m in range(len(priors.b)):
        column.open_column(state, m, j, predictors, size)


@inner
def count_paths(
    graph: Graph,
    priors: Priors,
    log_odds: Array,
    j: int,
    via: int,
    candidates: Candidates,
) -> None:
    """Account for the edge from ``j`` to ``via``, which has just flipped in the graph."""
    common, step = candidates.common, 1 if graph.adjacent[j, via] else -1
    for i in range(graph.degree[via]):
        k = graph.neighbours[via, i]
        if k != j:
            common[k] += step
            candidates.prior[k] = prior_log_odds(graph, priors, log_odds, j, k, common[k])


@inner
def score_predictor(state: Matrices, j: int, size: int, k: int, candidates: Candidates) -> float:
    """Return the log odds of the edge to predictor ``k``, given the other predictors."""
    total, place = candidates.prior[k], position(candidates.predictors, k)
    for m in range(len(state.df)):
        variance, cross = column.predictor_residuals(state, m, candidates.predictors, size, place)
        precision = state.rate[m, j, j] * variance
        total += 0.5 * (cross * cross / precision - np.log(precision)) + _LOG_ROOT_TAU
    return total


@inner
def score_absent(state: Matrices, j: int, size: int, without: int, candidates: Candidates) -> None:
    """Set ``score`` to the log odds of each absent edge, and to minus infinity elsewhere.

    Unless it is negative, ``without`` is a predictor that counts as absent.
    """
    score, precision = candidates.score, candidates.precision
    for k in range(len(score)):
        score[k] = candidates.prior[k]
    for m in range(len(state.df)):
        _add_fit(state, m, j, size, without, candidates)
        log_in_place(precision)
        for k in range(len(score)):
            score[k] += _LOG_ROOT_TAU - 0.5 * precision[k]
    _exclude_predictors(j, size, without, candidates)


@inner
def score_roughly(
    state: Matrices, log_odds: Array, j: int, size: int, without: int, candidates: Candidates
) -> None:
    """As `score_absent`, less the costly terms that differ little from edge to edge."""
    for k in range(len(log_odds)):
        candidates.score[k] = log_odds[j, k]
    for m in range(len(state.df)):
        _add_fit(state, m, j, size, without, candidates)
    _exclude_predictors(j, size, without, candidates)


@inline
def _add_fit(
    state: Matrices, m: int, j: int, size: int, without: int, candidates: Candidates
) -> None:
    """Add to ``score`` what each new entry would explain, and set its ``precision``."""
    predictors, _, _, _, score, direction, precision = candidates
    variance, cross, c = state.vectors[m, VARIANCE], state.vectors[m, CROSS], state.rate[m, j, j]
    if without < 0:
        for k in range(len(score)):
            precision[k] = c * variance[k]
            score[k] += 0.5 * cross[k] ** 2 / precision[k]
        return
    place = position(candidates.predictors, without)
    projected = column.last_row(state, m, predictors, size, place, direction)
    for k in range(len(score)):
        precision[k] = c * (variance[k] + direction[k] ** 2)
        score[k] += 0.5 * (cross[k] + direction[k] * projected) ** 2 / precision[k]


@inline
def _exclude_predictors(j: int, size: int, without: int, candidates: Candidates) -> None:
    candidates.score[j] = -np.inf
    for k in candidates.predictors[:size]:
        if k != without:
            candidates.score[k] = -np.inf


@inner
def follow_graph(
    state: Matrices,
    graph: Graph,
    priors: Priors,
    log_odds: Array,
    j: int,
    k: int,
    candidates: Candidates,
) -> None:
    """Bring the open column in line with the graph, in which edge (j, k) has just flipped."""
    predictors, size = candidates.predictors, graph.degree[j]
    if graph.adjacent[j, k]:
        predictors[size - 1] = k
        for m in range(len(state.df)):
            column.append(state, m, j, k, size - 1)
    else:
        place = position(candidates.predictors, k)
        for m in range(len(state.df)):
            column.remove(state, m, predictors, size + 1, place)
        for a in range(place, size):
            predictors[a] = predictors[a + 1]
    count_paths(graph, priors, log_odds, j, k, candidates)


# Finding the few edges that mix slowly, so that a sweep can spend more on them.
#
# An edge whose conditional probability swings between 0 and 1 is pinned by the entries around it,
# and such edges make most of the Monte Carlo error. Their list is revised a few times early in a
# chain. Any list leaves the posterior invariant, and after the last revision the chain is Markov.


# The last is within the default tuning of `pymc_graphs.sample`.
_REVISIONS = (15, 30, 60, 120, 250, 500, 1000)
# The variance of its conditional probability from which an edge counts as slow.
_SLOW = 0.03
# The correlation from which two nodes may compete to be the neighbour of a third.
_RIVALS = 0.3
_MOST_ROUNDS = 3


class Focus(NamedTuple):
    """What a sweep does beyond one visit to every node."""

    # Rows of a node and two others, of which it may trade one for the other. A node of -1 is none.
    moves: Indices
    # The nodes to visit again, and how often.
    nodes: Indices
    rounds: int


class FocusFinder:
    """Watches the conditional probabilities of a chain's edges, and keeps ``focus`` up to date."""

    def __init__(self, p: int) -> None:
        self.focus = Focus(np.empty((0, 3), np.int64), np.empty(0, np.int64), 0)
        self._sums, self._squares = np.zeros((2, p, p))
        self._sweeps = 0

    def observe(self, probabilities: Array, rates: Array) -> None:
        """Take note of one sweep. The matrices' ``rates`` tell which nodes are correlated."""
        if self._sweeps == _REVISIONS[-1]:
            return
        self._sweeps += 1
        self._sums += probabilities
        self._squares += probabilities * probabilities
        if self._sweeps in _REVISIONS:
            variance = self._squares / self._sweeps - (self._sums / self._sweeps) ** 2
            self.focus = choose_focus(np.minimum(variance, variance.T), rates)


def choose_focus(variance: Array, rates: Array) -> Focus:
    """Return extra work for up to p slow edges. Their nodes are revisited only if they are few."""
    p = len(variance)
    edges = np.argwhere(np.triu(variance > _SLOW, 1))
    edges = edges[np.argsort(-variance[*edges.T], kind="stable")[:p]]
    nodes = np.unique(edges)
    moves = _list_moves(edges, rates[0]) if len(rates) == 1 else []  # they need a single matrix
    rounds = min(_MOST_ROUNDS, p // max(1, len(nodes) + len(moves)))
    return Focus(np.array(moves, np.int64).reshape(-1, 3), nodes, rounds)


def _list_moves(edges: Indices, rate: Array) -> list[tuple[int, int, int]]:
    """Return a flip of each edge, and swaps among the first few edges of each node."""
    moves = [(j, k, -1) for j, k in edges]
    for j in np.unique(edges):
        others = edges[(edges == j).any(axis=1)].sum(axis=1) - j
        moves += [
            (j, a, b)
            for a, b in combinations(others[:4], 2)
            if rate[a, b] ** 2 > _RIVALS**2 * rate[a, a] * rate[b, b]
        ]
    return moves


# Flips and swaps that carry the entries around the edge along with it.
#
# Where the data tie nodes closely, the rest of the matrix has adapted to the present edges, and a
# move that holds it fixed is hardly ever accepted. Let ``M`` be the Schur complement on node ``j``,
# its neighbours and the newcomer. Given the rest, its density is ``|M|**(df/2 - 1) exp(-tr(M
# R)/2)`` for the rate ``R``, which is close to normal with mean ``df inv(R)`` and with the inner
# product ``<X, Y> = tr(X R Y R) / (2 df)`` as its precision.
#
# An edge's direction ``V`` is 1 at the edge, and orthogonal to all entries that are free in both
# graphs. The move slides along the old edge's direction until that entry is 0, and draws a step
# along the new one's from the normal law. Both are shears, so the Metropolis ratio has no Jacobian.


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


# Moves on the graph, with a whole column of each matrix integrated out.
#
# This is the partial analytic structure of Wang and Li (2012), algorithm 1. A proposal first faces
# the closed-form prior ratio. Delayed acceptance then corrects the survivors by an exchange step.


def sweep(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    focus: Focus,
    first: Array,
    inclusion: Array,
) -> None:
    """Visit every node, and then attend to the ``focus``. ``log_odds`` is the graph's prior.

    A visit to ``j`` estimates the probability of each of its edges, with far less variance than the
    graph itself has: by the conditional probability in the first stage, plus whatever the exchange
    step then undid. That has the same mean as the edge's new indicator. Row ``j`` of ``first`` gets
    the first visit's estimates, and ``inclusion`` the mean over all visits to either end.
    """
    # This loop is not compiled, so that each kernel in it is compiled once, and only if needed.
    p, law = len(graph.degree), (state, graph, log_odds, exchange)
    _visit_nodes(rng, *law, np.arange(p), first, 1.0)
    inclusion[:] = first
    for done in range(focus.rounds + 1):
        if done > 0:
            _visit_nodes(rng, *law, focus.nodes, inclusion, done + 1.0)
        if len(state.df) == 1 and len(focus.moves):
            transport(rng, *law, focus.moves)
    for m in range(len(state.df)):
        if may_be_tight(state.rate[m]):
            update_tight_cliques(rng, state, m, graph)
    inclusion[:] = 0.5 * (inclusion + inclusion.T)


@kernel
def _visit_nodes(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    nodes: Indices,
    means: Array,
    count: float,
) -> None:
    """Visit each node for the ``count``-th time, and bring its row of ``means`` up to date."""
    p = len(graph.degree)
    candidates, latest = make_candidates(p), np.empty(p)
    for j in nodes:
        _visit(rng, state, graph, log_odds, exchange, j, candidates, latest)
        for k in range(p):
            means[j, k] = (
                means[j, k] + (latest[k] - means[j, k]) / count if count > 1 else latest[k]
            )


@inner
def _visit(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    candidates: Candidates,
    inclusion: Array,
) -> None:
    """Redraw the edges of ``j``, and then its column of every matrix."""
    open_node(state, graph, exchange.priors, log_odds, j, candidates)
    _draw_edges(rng, state, graph, log_odds, exchange, j, candidates, inclusion)
    size = graph.degree[j]
    shuffle_neighbours(rng, graph, j, candidates.order)
    for old in candidates.order[:size]:
        _swap(rng, state, graph, log_odds, exchange, j, old, candidates)
    for m in range(len(state.df)):
        column.close_column(rng, state, m, j, candidates.predictors, size)


@pasted
def _draw_edges(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    candidates: Candidates,
    inclusion: Array,
) -> None:
    """Draw each edge of ``j`` in turn. One uniform number finds the next that changes."""
    score, p, k = candidates.score, len(inclusion), 0
    while k < p:
        score_absent(state, j, graph.degree[j], -1, candidates)
        exp_in_place(score)
        for i in range(p):
            score[i] = 1.0 if score[i] == np.inf else score[i] / (1.0 + score[i])
        unchanged, threshold, changed = 1.0, rng.random(), False
        while k < p and not changed:
            present = graph.adjacent[j, k]
            if present:
                odds = score_predictor(state, j, graph.degree[j], k, candidates)
                score[k] = 1.0 / (1.0 + np.exp(-odds))
            inclusion[k] = score[k]
            unchanged *= score[k] if present else 1.0 - score[k]
            if unchanged <= threshold:
                changed = flip_survives(rng, graph, exchange, j, k)
                if changed:
                    follow_graph(state, graph, exchange.priors, log_odds, j, k, candidates)
                else:
                    inclusion[k] += 1.0 if present else -1.0
                    unchanged, threshold = 1.0, rng.random()
            k += 1


@pasted
def _swap(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    old: int,
    candidates: Candidates,
) -> None:
    """Offer the place of the neighbour ``old`` to another node.

    Single flips cannot replace a neighbour by one that carries the same information, since the
    graphs with both and with neither are improbable. Most offers find no taker, so the first stage
    uses rough scores, and only a second one pays for the rest.
    """
    if log_odds[j, old] == np.inf:
        return
    priors, size, score = exchange.priors, graph.degree[j], candidates.score
    score_roughly(state, log_odds, j, size, old, candidates)
    new = _rival(rng, score, old, candidates.precision)
    if new < 0:
        return
    credited = score[new] - score[old]
    toggle(graph, j, old)
    count_paths(graph, priors, log_odds, j, old, candidates)
    score_absent(state, j, size, old, candidates)
    toggle(graph, j, old)
    count_paths(graph, priors, log_odds, j, old, candidates)
    passes = score[new] - score[old] - credited > -rng.standard_exponential()
    if passes and swap_survives(rng, graph, exchange, j, old, new):
        toggle(graph, j, new)
        follow_graph(state, graph, priors, log_odds, j, old, candidates)
        toggle(graph, j, new)
        follow_graph(state, graph, priors, log_odds, j, new, candidates)


@inner
def _rival(rng: np.random.Generator, score: Array, old: int, weights: Array) -> int:
    """Call `choose_rival` for the log weights ``score``. ``weights`` is working memory."""
    chance, p = rng.random(), len(score)
    # The move needs rivals that together weigh more than `chance` times the old one.
    least, strong = score[old] + np.log(chance / p), 0
    for k in range(p):  # without a branch, so that it vectorises
        strong += score[k] > least
    if strong <= 1:
        return -1
    best = score[old]
    for k in range(p):
        best = max(best, score[k])
    for k in range(p):
        weights[k] = score[k] - best
    exp_in_place(weights)
    incumbent, weights[old], rivals = weights[old], 0.0, 0.0
    for k in range(p):
        rivals += weights[k]
    return choose_rival(rng, weights, rivals, incumbent, chance)
