"""Moves on the graph, with a whole column of each matrix integrated out.

This is the partial analytic structure of Wang and Li (2012), algorithm 1. A proposal first faces
the closed-form prior ratio. Delayed acceptance then corrects the survivors by an exchange step.
"""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.cliques import update_tight_cliques
from pymc_graphs.kernels.gwishart.column import CROSS, VARIANCE, log_bayes_factor
from pymc_graphs.kernels.gwishart.ratio import (
    Priors,
    closed_form,
    closed_form_is_exact,
    exchange_estimate,
)
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, toggle
from pymc_graphs.kernels.jit import Array, Indices, Mask, inner, kernel

# The share of columns that try to exchange one neighbour for another.
_SWAP_RATE = 0.25


class Exchange(NamedTuple):
    """The priors, a draw from each, and the nodes at which that draw lags behind the graph."""

    priors: Priors
    auxiliary: Matrices
    stale: Mask


@kernel
def sweep(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    inclusion: Array,
) -> None:
    """Offer each pair one flip, and redraw every column. ``log_odds`` is the graph's prior.

    ``inclusion + inclusion.T`` is left holding an estimate of each edge's probability that has far
    less variance than the graph itself. It is the first stage's conditional probability, with a
    correction where the exchange step rejects, which stationarity shows to remove the bias.
    """
    p, layers = len(graph.degree), len(state.df)
    members, common, weights = np.empty(p, np.int64), np.empty(p, np.int64), np.empty(p)
    parity = int(rng.random() * 2)
    for j in range(p):
        size, row = graph.degree[j], inclusion[j]
        for k in range(p):
            common[k], row[k] = 0, 0.0
        for a in range(size):
            members[a] = graph.neighbours[j, a]
            _count_paths(graph, members[a], 1, common)
        for m in range(layers):
            column.open_column(state, m, j, members, size)
        # Each pair is the business of one of its two columns.
        _offer_flips(
            rng, state, graph, log_odds, exchange, j, (j + parity) % 2, j, members, common, row
        )
        _offer_flips(
            rng, state, graph, log_odds, exchange, j, j + 1 + parity, p, members, common, row
        )
        if graph.degree[j] and rng.random() < _SWAP_RATE:
            _swap(rng, state, graph, log_odds, exchange, j, members, common, weights)
        for m in range(layers):
            column.close_column(rng, state, m, j, members, graph.degree[j])
    for m in range(layers):
        update_tight_cliques(rng, state, m, graph)


@inner
def _count_paths(graph: Graph, neighbour: int, step: int, common: Indices) -> None:
    for i in range(graph.degree[neighbour]):
        common[graph.neighbours[neighbour, i]] += step


@inner
def _position(members: Indices, k: int) -> int:
    position = 0
    while members[position] != k:
        position += 1
    return position


@inner
def _offer_flips(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    first: int,
    stop: int,
    members: Indices,
    common: Indices,
    inclusion: Array,
) -> None:
    """Make a Metropolis move on the edge from ``j`` to every second node from ``first``."""
    vectors, rate, priors = state.vectors, state.rate, exchange.priors
    for k in range(first, stop, 2):
        total, present = log_odds[j, k], graph.adjacent[j, k]
        for m in range(len(rate)):
            variance, cross = vectors[m, VARIANCE, k], vectors[m, CROSS, k]
            if present:
                place = _position(members, k)
                variance, cross = column.member_residuals(state, m, members, graph.degree[j], place)
            total += log_bayes_factor(rate[m, j, j], variance, cross)
            if priors.diagonal[m]:  # closed_form's first case, spared a call in the innermost loop
                total += priors.by_count[m, common[k]] + priors.by_pair[m, j, k]
            else:
                total += closed_form(priors, m, graph, j, k, common[k])
        against = np.exp(-abs(total))
        likelier = 1.0 / (1.0 + against)
        inclusion[k] = likelier if total > 0.0 else against * likelier
        if present != (total > 0.0) or rng.random() < against:
            if flip_survives(rng, graph, exchange, j, k, common[k]):
                _follow_graph(state, graph, j, k, members, common)
            else:
                inclusion[k] += likelier if present else -likelier


@inner
def _flip(graph: Graph, exchange: Exchange, j: int, k: int) -> None:
    toggle(graph, j, k)
    for m in range(len(exchange.stale)):
        exchange.stale[m, j] = exchange.stale[m, k] = True


@inner
def flip_survives(
    rng: np.random.Generator, graph: Graph, exchange: Exchange, j: int, k: int, count: int
) -> bool:
    """Flip the edge, and flip it back unless the exchange step of every matrix accepts."""
    priors = exchange.priors
    _flip(graph, exchange, j, k)
    adding = graph.adjacent[j, k]
    for m in range(len(priors.b)):
        # Here the closed form is the largest value of the estimate, so no removal can fail.
        certain = not adding and count == 0 and priors.rate[m, j, k] == 0.0
        if priors.rounds[m] == 0 or certain or closed_form_is_exact(graph, j, k):
            continue
        excess = exchange_estimate(rng, priors, exchange.auxiliary, exchange.stale, m, graph, j, k)
        excess -= closed_form(priors, m, graph, j, k, count)
        if not (excess if adding else -excess) > -rng.standard_exponential():
            _flip(graph, exchange, j, k)
            return False
    return True


@inner
def _follow_graph(
    state: Matrices, graph: Graph, j: int, k: int, members: Indices, common: Indices
) -> None:
    """Bring the open column in line with the graph, in which edge (j, k) has just flipped."""
    size = graph.degree[j]
    if graph.adjacent[j, k]:
        members[size - 1] = k
        for m in range(len(state.df)):
            column.append(state, m, j, k, size - 1)
    else:
        position = _position(members, k)
        for m in range(len(state.df)):
            column.remove(state, m, members, size + 1, position)
        for a in range(position, size):
            members[a] = members[a + 1]
    _count_paths(graph, k, 1 if graph.adjacent[j, k] else -1, common)


@inner
def _swap(
    rng: np.random.Generator,
    state: Matrices,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    members: Indices,
    common: Indices,
    weights: Array,
) -> None:
    """Draw anew which node holds the place of a random neighbour of ``j``.

    Single flips cannot replace a neighbour by one that carries the same information, since the
    graphs with both and with neither are improbable. The exchange steps for the removal and the
    addition pass through the same middle graph in either direction, which keeps detailed balance.
    """
    old = members[int(rng.random() * graph.degree[j])]
    if log_odds[j, old] == np.inf:
        return
    toggle(graph, j, old)
    _follow_graph(state, graph, j, old, members, common)
    priors, vectors, rate = exchange.priors, state.vectors, state.rate
    best = -np.inf
    for k in range(len(weights)):
        weights[k] = -np.inf
        if k != j and not graph.adjacent[j, k]:
            weights[k] = log_odds[j, k]
            for m in range(len(rate)):
                variance, cross = vectors[m, VARIANCE, k], vectors[m, CROSS, k]
                weights[k] += log_bayes_factor(rate[m, j, j], variance, cross)
                weights[k] += closed_form(priors, m, graph, j, k, common[k])
            best = max(best, weights[k])
    new, total = old, 0.0
    for k in range(len(weights)):
        if weights[k] > best - 40.0:
            weight = np.exp(weights[k] - best)
            total += weight
            if rng.random() * total < weight:
                new = k
    toggle(graph, j, old)
    if new == old or not flip_survives(rng, graph, exchange, j, old, common[old]):
        new = old
    elif not flip_survives(rng, graph, exchange, j, new, common[new]):
        new = old
        _flip(graph, exchange, j, old)
    _follow_graph(state, graph, j, new, members, common)
