"""The sampler of a `BernoulliGraph`, together with all the G-Wishart matrices on it."""

from typing import Any

import numpy as np
from scipy.special import logit

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents
from pymc_graphs.distributions.gwishart import GWishartRV, random_graph
from pymc_graphs.distributions.parameters import off_diagonal
from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.gwishart.chain import GraphChain
from pymc_graphs.kernels.gwishart.exchange import Exchange
from pymc_graphs.kernels.gwishart.state import make_graph
from pymc_graphs.steps.inputs import Inputs, by_index, check_stays_symmetric
from pymc_graphs.steps.likelihoods.term import LatentTerm, Statistics
from pymc_graphs.steps.samplers.gwishart import GWishartSampler, GWishartState
from pymc_graphs.steps.variable import stacked
from pymc_graphs.tables.checks import check_adjacency, check_probability


def matrices_on(model: Any, graph: Tensor) -> list[Tensor]:
    """Return the graph's matrices, and refuse anything else that depends on it."""
    children = dependents(model, graph)
    for child in children:
        is_matrix = isinstance(child.owner.op, GWishartRV) and child in model.free_RVs
        if not is_matrix or random_graph(child.owner.inputs[2]) is not graph:
            raise ValueError(
                f"Cannot sample {graph.name!r}, because {child.name!r} depends on it and is not "
                "an unobserved GWishart. Put what you know about edges into the graph's pi, "
                "and compute summaries of the graph with pm.Deterministic. A term that must see "
                "the edges can read them from a matrix on the graph, as pt.neq(omega, 0)."
            )
    return children


class LearnedGraphSampler(GWishartSampler):
    has_edges = True

    def __init__(
        self,
        model: Any,
        rv: Tensor,
        aux_sweeps: int,
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        super().__init__(model, matrices_on(model, rv), point, compile_kwargs)
        self.name, self._op, self._aux_sweeps = rv.name, rv.owner.op, aux_sweeps
        self._batch, self._p = rv.type.shape[:-2], rv.type.shape[-1]
        self._indices = list(np.ndindex(self._batch))
        self._given = model.rvs_to_initial_values.get(rv) is not None
        self._pi = Inputs(model, {"pi": rv.owner.inputs[2]}, compile_kwargs)
        check_stays_symmetric(rv, self._pi, point)
        graphs, counts = (
            np.arange(len(self._indices)).reshape(self._batch),
            [0] * len(self._indices),
        )
        self._places = []
        for variable in self.variables:
            self._places.append([])
            for g in np.broadcast_to(graphs, variable.batch).ravel().tolist():
                self._places[-1].append((g, counts[g]))
                counts[g] += 1
        self.integrates_unseen = counts == [1]

    def refresh(self) -> None:
        super().refresh()
        self._pi.refresh()

    def _log_odds(self, point: Point) -> list[Array]:
        found = []
        for values in by_index(self._op, self._pi(point), self._batch):
            check_probability("pi", off_diagonal(values["pi"]))
            found.append(np.full((self._p, self._p), logit(values["pi"])))
            np.fill_diagonal(found[-1], -np.inf)
        return found

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[GWishartState, bool]:
        state = GWishartState([], [], self._log_odds(point))
        places = [place for parts in self._places for place in parts]
        fixed = [values for variable in self.variables for values in variable.fixed_values()]
        for g, (index, log_odds) in enumerate(zip(self._indices, state.log_odds, strict=True)):
            check_adjacency(f"The initval of {self.name!r}", point[self.name][index], self._p)
            state.graphs.append(graph := make_graph(point[self.name][index]))
            if np.any(np.where(graph.adjacent, log_odds == -np.inf, log_odds == np.inf)):
                raise ValueError(
                    f"The initval of {self.name!r} breaks an edge that pi forces or forbids."
                )
            own = [values for values, place in zip(fixed, places, strict=True) if place[0] == g]
            b, rate = ([values[key] for values in own] for key in ("b", "D"))
            state.chains.append(GraphChain(self._p, b, rate, self._aux_sweeps))
        blank = self._start_matrices(rng, state, point, starts)
        for g, (chain, log_odds) in enumerate(zip(state.chains, state.log_odds, strict=True)):
            fresh = np.array([m for graph, m in blank if graph == g], np.int64)
            bare = np.array_equal(state.graphs[g].adjacent, log_odds == np.inf)
            if bare and not self._given and len(fresh) == len(chain.state.df):
                state.graphs[g] = chain.start(rng, log_odds)
            chain.fit_matrices(rng, state.graphs[g], fresh)
        return state, bool(blank)

    def begin(self, state: GWishartState, point: Point) -> bool:
        if self._pi.random:
            state.log_odds = self._log_odds(point)
        for g, index in enumerate(self._indices):
            if not np.array_equal(state.graphs[g].adjacent, point[self.name][index]):
                state.graphs[g] = make_graph(point[self.name][index])
        return super().begin(state, point)

    def sweep(self, rng: np.random.Generator, state: GWishartState) -> None:
        for chain, graph, log_odds in zip(state.chains, state.graphs, state.log_odds, strict=True):
            chain.sweep(rng, graph, log_odds)

    def move_unseen(self, rng: np.random.Generator, state: GWishartState, term: LatentTerm) -> None:
        j = term.short_columns[rng.integers(len(term.short_columns))]
        graph = state.graphs[0], state.log_odds[0]
        state.chains[0].move_short_history(rng, *graph, j, *term.unseen_statistics(j))

    def edges(self, state: GWishartState) -> Mask:
        return stacked([graph.adjacent for graph in state.graphs], self._batch)

    def inclusion(self, state: GWishartState) -> np.ndarray:
        return stacked([chain.inclusion for chain in state.chains], self._batch)

    def store(self, state: GWishartState, point: Point) -> None:
        super().store(state, point)
        point[self.name] = self.edges(state).astype(np.int8)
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
