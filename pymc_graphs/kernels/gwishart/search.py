"""Moves on the graph, with a whole column of each matrix integrated out.

This is the partial analytic structure of Wang and Li (2012), algorithm 1. A proposal first faces
the closed-form prior ratio. Delayed acceptance then corrects the survivors by an exchange step.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.candidates import (
    Candidates,
    count_paths,
    follow_graph,
    make_candidates,
    open_node,
    score_absent,
    score_member,
    score_roughly,
)
from pymc_graphs.kernels.gwishart.cliques import may_be_tight, update_tight_cliques
from pymc_graphs.kernels.gwishart.exchange import Exchange, flip_survives, swap_survives
from pymc_graphs.kernels.gwishart.focus import Focus
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, shuffle_neighbours, toggle
from pymc_graphs.kernels.gwishart.transport import transport
from pymc_graphs.kernels.numerics.elementary import exp_in_place
from pymc_graphs.kernels.numerics.jit import inner, kernel, pasted
from pymc_graphs.kernels.numerics.variates import choose_rival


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
        column.close_column(rng, state, m, j, candidates.members, size)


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
                odds = score_member(state, j, graph.degree[j], k, candidates)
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
