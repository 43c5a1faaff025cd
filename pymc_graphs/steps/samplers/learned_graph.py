"""The sampler of a `BernoulliGraph`, together with all the G-Wishart matrices on it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.special import logit

from pymc_graphs.backend.aliases import Point
from pymc_graphs.distributions.parameters import off_diagonal
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.gwishart.chain import GraphChain
from pymc_graphs.kernels.gwishart.ratio import Exchange
from pymc_graphs.kernels.gwishart.short_history import Unseen
from pymc_graphs.kernels.gwishart.state import make_graph
from pymc_graphs.steps.samplers.gwishart import GWishartSampler, GWishartState
from pymc_graphs.tables.checks import check_adjacency, check_probability
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.matrix import MatrixVariable, stacked


class LearnedGraphSampler(GWishartSampler):
    has_edges = True

    def __init__(
        self, graph: MatrixVariable, variables: list[MatrixVariable], aux_sweeps: int, point: Point
    ) -> None:
        super().__init__(variables, point)
        self._graph, self._aux_sweeps = graph, aux_sweeps
        graphs = np.arange(len(graph.indices)).reshape(graph.batch)
        counts = [0] * len(graph.indices)
        self._places = []
        for variable in self.variables:
            self._places.append([])
            for g in np.broadcast_to(graphs, variable.batch).ravel().tolist():
                self._places[-1].append((g, counts[g]))
                counts[g] += 1
        self.integrates_unseen = counts == [1]

    def refresh(self) -> None:
        super().refresh()
        self._graph.parameters.refresh()

    def _log_odds(self, point: Point) -> list[Array]:
        tables = []
        for values in self._graph.values(point):
            check_probability("pi", off_diagonal(values["pi"]))
            tables.append(np.full((self._graph.p, self._graph.p), logit(values["pi"])))
            np.fill_diagonal(tables[-1], -np.inf)
        return tables

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[GWishartState, bool]:
        state = GWishartState([], [], self._log_odds(point))
        places = [place for parts in self._places for place in parts]
        fixed = [values for variable in self.variables for values in variable.fixed_values()]
        for g, (index, log_odds) in enumerate(
            zip(self._graph.indices, state.log_odds, strict=True)
        ):
            check_adjacency(
                f"The initval of {self._graph.name!r}",
                point[self._graph.name][index],
                self._graph.p,
            )
            state.graphs.append(graph := make_graph(point[self._graph.name][index]))
            if np.any(np.where(graph.adjacent, log_odds == -np.inf, log_odds == np.inf)):
                raise ValueError(
                    f"The initval of {self._graph.name!r} breaks an edge that pi forces or forbids."
                )
            on_graph = [
                values for values, place in zip(fixed, places, strict=True) if place[0] == g
            ]
            b = [float(values["b"]) for values in on_graph]
            rate = [values["D"] for values in on_graph]
            state.chains.append(GraphChain(self._graph.p, b, rate, self._aux_sweeps))
        blank = self._start_matrices(rng, state, point, starts)
        for g, (chain, log_odds) in enumerate(zip(state.chains, state.log_odds, strict=True)):
            fresh = np.array([m for graph, m in blank if graph == g], np.int64)
            bare = np.array_equal(state.graphs[g].adjacent, log_odds == np.inf)
            if bare and not self._graph.has_initval and len(fresh) == len(chain.state.df):
                state.graphs[g] = chain.start(rng, log_odds)
            chain.fit_matrices(rng, state.graphs[g], fresh)
        return state, bool(blank)

    def begin(self, state: GWishartState, point: Point) -> bool:
        if self._graph.parameters.random:
            state.log_odds = self._log_odds(point)
        for g, index in enumerate(self._graph.indices):
            if not np.array_equal(state.graphs[g].adjacent, point[self._graph.name][index]):
                state.graphs[g] = make_graph(point[self._graph.name][index])
        return super().begin(state, point)

    def sweep(self, rng: np.random.Generator, state: GWishartState) -> None:
        for chain, graph, log_odds in zip(state.chains, state.graphs, state.log_odds, strict=True):
            chain.sweep(rng, graph, log_odds)

    def sweep_unseen(
        self, rng: np.random.Generator, state: GWishartState, unseen: Unseen, count: int
    ) -> None:
        state.chains[0].sweep_unseen(rng, state.graphs[0], state.log_odds[0], unseen, count)

    def has_free_edges(self, state: GWishartState) -> bool:
        return bool(np.isfinite(state.log_odds).any())

    @contextmanager
    def favouring_edges(self, state: GWishartState, bonus: float) -> Iterator[None]:
        plain, state.log_odds = state.log_odds, [odds + bonus for odds in state.log_odds]
        yield
        state.log_odds = plain

    def edges(self, state: GWishartState) -> Mask:
        return stacked([graph.adjacent for graph in state.graphs], self._graph.batch)

    def inclusion(self, state: GWishartState) -> np.ndarray:
        return stacked([chain.inclusion for chain in state.chains], self._graph.batch)

    def store(self, state: GWishartState, point: Point) -> None:
        super().store(state, point)
        point[self._graph.name] = self.edges(state).astype(np.int8)
        for v, places in enumerate(self._places):
            for i in range(len(places)):
                self._warn_about_rounding(state, v, i)

    def _exchange(self, rng: np.random.Generator, state: GWishartState, g: int) -> Exchange:
        state.chains[g].renew_auxiliary(rng, state.graphs[g])
        return state.chains[g].exchange

    def load(self, rng: np.random.Generator, state: GWishartState, stack: Array) -> None:
        super().load(rng, state, stack)
        for chain, graph in zip(state.chains, state.graphs, strict=True):
            chain.inclusion[:] = graph.adjacent
