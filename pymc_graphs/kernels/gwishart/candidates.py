"""The odds of every edge at an open column, with the closed form for the prior's constant."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.elementary import log_in_place
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.column import CROSS, VARIANCE
from pymc_graphs.kernels.gwishart.ratio import Priors, closed_form
from pymc_graphs.kernels.gwishart.state import Graph, Matrices
from pymc_graphs.kernels.jit import Array, Indices, inner, kernel

_LOG_ROOT_TAU = 0.5 * np.log(2.0 * np.pi)


class Candidates(NamedTuple):
    """What is known about the edges from one node. Only the first two are not indexed by node."""

    # The node's neighbours, in the order of the open column's factor, and in a random order.
    members: Indices
    order: Indices
    # The number of neighbours in common, and the log prior odds given the rest of the graph.
    common: Indices
    prior: Array
    # The part of `prior` that holds where no neighbour is in common.
    base: Array
    # The result of `score_absent`, and its working memory.
    score: Array
    direction: Array
    precision: Array


@kernel
def make_candidates(p: int) -> Candidates:
    whole, real = np.empty((3, p), np.int64), np.empty((5, p))
    return Candidates(whole[0], whole[1], whole[2], real[0], real[1], real[2], real[3], real[4])


@inner
def open_node(
    state: Matrices, graph: Graph, priors: Priors, log_odds: Array, j: int, candidates: Candidates
) -> None:
    """Open column ``j`` of every matrix, and tabulate the prior odds of its edges."""
    members, _, common, prior, base = candidates[:5]
    size = graph.degree[j]
    for k in range(len(base)):
        base[k] = log_odds[j, k]
    for m in range(len(priors.b)):
        for k in range(len(base)):
            base[k] += priors.by_count[m, 0] + priors.by_pair[m, j, k]
    for k in range(len(base)):
        common[k], prior[k] = 0, base[k]
    for a in range(size):
        members[a] = graph.neighbours[j, a]
        for i in range(graph.degree[members[a]]):
            common[graph.neighbours[members[a], i]] += 1
    for a in range(size):
        count_paths(graph, priors, log_odds, j, members[a], 0, candidates)
    for m in range(len(priors.b)):
        column.open_column(state, m, j, members, size)


@inner
def count_paths(
    graph: Graph,
    priors: Priors,
    log_odds: Array,
    j: int,
    via: int,
    step: int,
    candidates: Candidates,
) -> None:
    """Account for ``step`` more edges from ``j`` to ``via``, which the graph already shows."""
    for i in range(graph.degree[via]):
        k = graph.neighbours[via, i]
        if k != j:
            candidates.common[k] += step
            total = log_odds[j, k]
            for m in range(len(priors.b)):
                total += closed_form(priors, m, graph, j, k, candidates.common[k])
            candidates.prior[k] = total


@inner
def position(candidates: Candidates, k: int) -> int:
    """Return the place of member ``k`` in the factor."""
    place = 0
    while candidates.members[place] != k:
        place += 1
    return place


@inner
def score_member(state: Matrices, j: int, size: int, k: int, candidates: Candidates) -> float:
    """Return the log odds of the edge to member ``k``, given the other members."""
    total, place = candidates.prior[k], position(candidates, k)
    for m in range(len(state.df)):
        variance, cross = column.member_residuals(state, m, candidates.members, size, place)
        precision = state.rate[m, j, j] * variance
        total += 0.5 * (cross * cross / precision - np.log(precision)) + _LOG_ROOT_TAU
    return total


@inner
def score_absent(state: Matrices, j: int, size: int, without: int, candidates: Candidates) -> None:
    """Set ``score`` to the log odds of each absent edge, and to minus infinity elsewhere.

    Unless it is negative, ``without`` is a member that counts as absent.
    """
    members, _, _, prior, _, score, direction, precision = candidates
    vectors, p = state.vectors, len(score)
    for k in range(p):
        score[k], direction[k] = prior[k], 0.0
    for m in range(len(state.df)):
        c, projected = state.rate[m, j, j], 0.0
        if without >= 0:
            place = position(candidates, without)
            projected = column.last_row(state, m, members, size, place, direction)
        for k in range(p):
            precision[k] = c * (vectors[m, VARIANCE, k] + direction[k] * direction[k])
            cross = vectors[m, CROSS, k] + direction[k] * projected
            score[k] += 0.5 * cross * cross / precision[k]
        log_in_place(precision)
        for k in range(p):
            score[k] += _LOG_ROOT_TAU - 0.5 * precision[k]
    score[j] = -np.inf
    for a in range(size):
        if members[a] != without:
            score[members[a]] = -np.inf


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
    members, size = candidates.members, graph.degree[j]
    if graph.adjacent[j, k]:
        members[size - 1] = k
        for m in range(len(state.df)):
            column.append(state, m, j, k, size - 1)
    else:
        place = position(candidates, k)
        for m in range(len(state.df)):
            column.remove(state, m, members, size + 1, place)
        for a in range(place, size):
            members[a] = members[a + 1]
    count_paths(graph, priors, log_odds, j, k, 1 if graph.adjacent[j, k] else -1, candidates)
