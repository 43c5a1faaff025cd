"""Finding the few edges that mix slowly, so that a sweep can spend more on them.

An edge whose conditional probability swings between 0 and 1 is pinned by the entries around it, and
such edges make most of the Monte Carlo error. Their list is revised a few times early in a chain.
Any list leaves the posterior invariant, and after the last revision the chain is Markov.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices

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
