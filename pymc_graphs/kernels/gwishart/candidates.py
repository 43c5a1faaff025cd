"""The odds of every edge at an open column, with the closed form for the prior's constant."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.gwishart import column
from pymc_graphs.kernels.gwishart.column import CROSS, VARIANCE
from pymc_graphs.kernels.gwishart.ratio import Priors, prior_log_odds
from pymc_graphs.kernels.gwishart.state import Graph, Matrices
from pymc_graphs.kernels.numerics.elementary import log_in_place
from pymc_graphs.kernels.numerics.jit import allocating, inline, inner
from pymc_graphs.kernels.numerics.linalg import position

_LOG_ROOT_TAU = 0.5 * np.log(2.0 * np.pi)


class Candidates(NamedTuple):
    """What is known about the edges from one node. Only the first two are not indexed by node."""

    # The node's neighbours, in the order of the open column's factor, and in a random order.
    members: Indices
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
    members, _, common, prior = candidates[:4]
    size, p = graph.degree[j], len(prior)
    for k in range(p):
        common[k], prior[k] = 0, log_odds[j, k]
    for m in range(len(priors.b)):
        for k in range(p):  # `closed_form` where no neighbour is in common
            prior[k] += priors.by_count[m, 0] + priors.by_pair[m, j, k]
    for a in range(size):
        members[a] = graph.neighbours[j, a]
        for i in range(graph.degree[members[a]]):
            common[graph.neighbours[members[a], i]] += 1
    for k in range(p):
        if common[k] and k != j:
            prior[k] = prior_log_odds(graph, priors, log_odds, j, k, common[k])
    for m in range(len(priors.b)):
        column.open_column(state, m, j, members, size)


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
def score_member(state: Matrices, j: int, size: int, k: int, candidates: Candidates) -> float:
    """Return the log odds of the edge to member ``k``, given the other members."""
    total, place = candidates.prior[k], position(candidates.members, k)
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
    score, precision = candidates.score, candidates.precision
    for k in range(len(score)):
        score[k] = candidates.prior[k]
    for m in range(len(state.df)):
        _add_fit(state, m, j, size, without, candidates)
        log_in_place(precision)
        for k in range(len(score)):
            score[k] += _LOG_ROOT_TAU - 0.5 * precision[k]
    _exclude_members(j, size, without, candidates)


@inner
def score_roughly(
    state: Matrices, log_odds: Array, j: int, size: int, without: int, candidates: Candidates
) -> None:
    """As `score_absent`, less the costly terms that differ little from edge to edge."""
    for k in range(len(log_odds)):
        candidates.score[k] = log_odds[j, k]
    for m in range(len(state.df)):
        _add_fit(state, m, j, size, without, candidates)
    _exclude_members(j, size, without, candidates)


@inline
def _add_fit(
    state: Matrices, m: int, j: int, size: int, without: int, candidates: Candidates
) -> None:
    """Add to ``score`` what each new entry would explain, and set its ``precision``."""
    members, _, _, _, score, direction, precision = candidates
    variance, cross, c = state.vectors[m, VARIANCE], state.vectors[m, CROSS], state.rate[m, j, j]
    if without < 0:
        for k in range(len(score)):
            precision[k] = c * variance[k]
            score[k] += 0.5 * cross[k] ** 2 / precision[k]
        return
    place = position(candidates.members, without)
    projected = column.last_row(state, m, members, size, place, direction)
    for k in range(len(score)):
        precision[k] = c * (variance[k] + direction[k] ** 2)
        score[k] += 0.5 * (cross[k] + direction[k] * projected) ** 2 / precision[k]


@inline
def _exclude_members(j: int, size: int, without: int, candidates: Candidates) -> None:
    candidates.score[j] = -np.inf
    for k in candidates.members[:size]:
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
    members, size = candidates.members, graph.degree[j]
    if graph.adjacent[j, k]:
        members[size - 1] = k
        for m in range(len(state.df)):
            column.append(state, m, j, k, size - 1)
    else:
        place = position(candidates.members, k)
        for m in range(len(state.df)):
            column.remove(state, m, members, size + 1, place)
        for a in range(place, size):
            members[a] = members[a + 1]
    count_paths(graph, priors, log_odds, j, k, candidates)
