"""The sampler of G-Wishart matrices whose graphs are given."""

from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.kernels.gwishart.chain import GraphChain, KnownGraphChain
from pymc_graphs.kernels.gwishart.exchange import Exchange
from pymc_graphs.kernels.gwishart.state import make_graph
from pymc_graphs.steps.likelihoods.term import Statistics
from pymc_graphs.steps.samplers.gwishart import GWishartSampler, GWishartState


class KnownGraphSampler(GWishartSampler):
    def __init__(
        self,
        model: Any,
        rv: Tensor,
        method: str,
        point: Point,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        super().__init__(model, [rv], point, compile_kwargs)
        (variable,) = self.variables
        if "graph" in variable.parameters.random:
            raise ValueError(f"The graph of {rv.name!r} must be fixed or a BernoulliGraph.")
        self.name, self._method = rv.name, method
        self._places = [[(g, 0) for g in range(len(variable.indices))]]
        # No edge ever flips, so nothing reads this.
        self._idle = GraphChain(2, [3.0], [np.eye(2)], 0).exchange

    def init(
        self, rng: np.random.Generator, point: Point, starts: list[Statistics]
    ) -> tuple[GWishartState, bool]:
        graphs = [make_graph(values["graph"]) for values in self.variables[0].fixed_values()]
        chains = [KnownGraphChain(graph.adjacent, self._method) for graph in graphs]
        log_odds = [np.where(graph.adjacent, np.inf, -np.inf) for graph in graphs]
        state = GWishartState(chains, graphs, log_odds)
        return state, bool(self._start_matrices(rng, state, point, starts))

    def sweep(self, rng: np.random.Generator, state: GWishartState) -> None:
        for i, chain in enumerate(state.chains):
            chain.sweep(rng)
            if chain.update.startswith("column"):
                self._warn_about_rounding(state, 0, i)

    def _exchange(self, rng: np.random.Generator, state: GWishartState, g: int) -> Exchange:
        return self._idle
