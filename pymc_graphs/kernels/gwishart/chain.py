"""Markov chains for G-Wishart matrices, on a known graph and on a random one."""

from collections.abc import Sequence

import numpy as np

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.gwishart import column, search, short_history
from pymc_graphs.kernels.gwishart.cliques import NodeSets, clique_sweep, edge_sets, maximal_cliques
from pymc_graphs.kernels.gwishart.column import CROSS, VARIANCE, column_sweep
from pymc_graphs.kernels.gwishart.law import Structure, settle
from pymc_graphs.kernels.gwishart.ratio import Exchange, make_priors
from pymc_graphs.kernels.gwishart.search import FocusFinder
from pymc_graphs.kernels.gwishart.short_history import Unseen
from pymc_graphs.kernels.gwishart.state import (
    Graph,
    Matrices,
    load,
    make_graph,
    make_matrices,
    refresh,
)
from pymc_graphs.kernels.numerics.jit import kernel

METHODS = ("auto", "column", "edgewise", "clique")
_WARM_SWEEPS = 20
_MOST_CLIQUES = 100_000


class KnownGraphChain:
    """Updates one matrix on a fixed graph. The caller fills ``state`` by `load`."""

    def __init__(self, adjacency: np.ndarray, method: str) -> None:
        self._structure = Structure(adjacency)
        adjacent = self._structure.graph.adjacent
        self.state = make_matrices(1, len(adjacent))
        self._sets: NodeSets | None = None
        if method == "edgewise":
            self._sets = edge_sets(adjacent)
        elif method == "clique":
            self._sets = maximal_cliques(adjacent, _MOST_CLIQUES)
            if self._sets is None:
                raise ValueError("The graph has too many maximal cliques. Use method='auto'.")
        elif method == "auto" and self._structure.incomplete:
            # Cliques mix best, but their number can grow exponentially.
            self._sets = maximal_cliques(adjacent, 3 * len(adjacent) // 2)
        if self._sets is not None:
            method = "sets"
        elif method == "auto":
            method = "column and clique" if self._structure.incomplete else "exact"
        self.update = method

    def sweep(self, rng: np.random.Generator) -> None:
        state, graph = self.state, self._structure.graph
        if self.update == "exact":
            draw = self._structure.draw_complete(rng, state.df[0], state.rate[0])
            load(state, 0, state.df[0], state.rate[0], draw)
        elif self._sets is not None:
            clique_sweep(rng, state, 0, self._sets)
            refresh(state, 0)
        elif self.update == "column":
            column_sweep(rng, state, 0, graph)
            refresh(state, 0)
        else:
            settle(rng, state, 0, graph, 1)


class GraphChain:
    """Holds the working memory and the auxiliary prior draws. ``aux_sweeps=0`` needs none.

    The caller fills ``state`` by `load` before each call.
    """

    def __init__(self, p: int, b: Sequence[float], rate: Sequence[Array], aux_sweeps: int) -> None:
        count = len(b)
        priors = make_priors(np.array(b, float), np.reshape(rate, (count, p, p)), aux_sweeps)
        self.state = make_matrices(count, p)
        auxiliary = make_matrices(count if aux_sweeps else 0, p)
        self.exchange = Exchange(priors, auxiliary, np.zeros((count, p), bool))
        self._warm, self._finder = False, FocusFinder(p)
        self._first, self.inclusion = np.zeros((2, p, p))
        for m in range(len(auxiliary.df)):
            load(auxiliary, m, b[m], rate[m], np.diag(b[m] / rate[m].diagonal()))

    def start(self, rng: np.random.Generator, log_odds: Array) -> Graph:
        """Return a random graph that suits the data."""
        return make_graph(starting_graph(rng, self.state, log_odds))

    def fit_matrices(self, rng: np.random.Generator, graph: Graph, which: Indices) -> None:
        """Bring these matrices to the posterior on ``graph``, before the graph may move."""
        for m in which.tolist():
            settle(rng, self.state, m, graph, _WARM_SWEEPS)

    def renew_auxiliary(self, rng: np.random.Generator, graph: Graph) -> None:
        """Sweep the auxiliary prior draws, as must be done before each sweep of the graph."""
        auxiliary = self.exchange.auxiliary
        for m in range(len(auxiliary.df)):
            if self._warm and self.exchange.priors.diagonal[m]:  # which ties no clique closely
                column_sweep(rng, auxiliary, m, graph)
                refresh(auxiliary, m)
            else:
                settle(rng, auxiliary, m, graph, 1 if self._warm else _WARM_SWEEPS)
        self.exchange.stale[:], self._warm = False, True

    def sweep(self, rng: np.random.Generator, graph: Graph, log_odds: Array) -> None:
        """Update ``graph``, ``state`` and ``inclusion`` in place: see `search.sweep`."""
        self.renew_auxiliary(rng, graph)
        focus, estimates = self._finder.focus, (self._first, self.inclusion)
        search.sweep(rng, self.state, graph, log_odds, self.exchange, focus, *estimates)
        self._finder.observe(self._first, self.state.rate)
        for m in range(len(self.state.df)):
            refresh(self.state, m)

    def sweep_unseen(
        self, rng: np.random.Generator, graph: Graph, log_odds: Array, unseen: Unseen, count: int
    ) -> None:
        """Sweep the only matrix. What was ``unseen`` must be drawn before anything reads it."""
        self.renew_auxiliary(rng, graph)
        short_history.sweep(rng, self.state, graph, log_odds, self.exchange, unseen, count)
        refresh(self.state, 0)


# A starting graph near the posterior's mass, by stepwise regression of each node.


_MOST_NEIGHBOURS = 30


def starting_graph(rng: np.random.Generator, state: Matrices, log_odds: Array) -> Mask:
    """Return the edges that both ends select, under a random penalty, and a few random ones."""
    p = len(log_odds)
    adjacent = np.triu(rng.random((p, p)) < 0.5 / p, 1)
    adjacent |= adjacent.T
    for m, df in enumerate(state.df):
        penalty = rng.uniform(0.7, 1.3) * np.maximum(np.log(df) - 2.0 * log_odds, 2.0)
        chosen = _select_neighbours(state, m, -np.expm1(-penalty / df))
        adjacent |= chosen & chosen.T
    return (adjacent & (log_odds > -np.inf)) | (log_odds == np.inf)


@kernel
def _select_neighbours(state: Matrices, m: int, hurdle: Array) -> Mask:
    """Keep the regressors whose squared partial correlation, in the rate, clears ``hurdle``."""
    variance, cross, p = state.vectors[m, VARIANCE], state.vectors[m, CROSS], len(hurdle)
    chosen, predictors = np.zeros((p, p), np.bool_), np.empty(p, np.int64)
    for j in range(p):
        size = 0
        column.open_regression(state, m, j)
        for _ in range(_MOST_NEIGHBOURS):
            best, margin = -1, 0.0
            for k in range(p):
                if k != j and not chosen[j, k]:
                    gain = cross[k] ** 2 / (variance[k] * variance[j]) - hurdle[j, k]
                    if gain > margin:
                        best, margin = k, gain
            if best < 0:
                break
            column.append_regressor(state, m, best, size)
            predictors[size], chosen[j, best] = best, True
            size += 1
            for a in range(size - 2, -1, -1):
                residual, product = column.predictor_residuals(state, m, predictors, size, a)
                explained = product * product / residual
                if explained < hurdle[j, predictors[a]] * (explained + variance[j]):
                    column.remove(state, m, predictors, size, a)
                    chosen[j, predictors[a]] = False
                    size -= 1
                    for b in range(a, size):
                        predictors[b] = predictors[b + 1]
    return chosen
