"""The sampler of G-Wishart matrices whose graphs are given."""

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.kernels.gwishart.chain import GraphChain, KnownGraphChain
from pymc_graphs.kernels.gwishart.ratio import Exchange
from pymc_graphs.kernels.gwishart.state import make_graph
from pymc_graphs.steps.samplers.gwishart import GWishartSampler, GWishartState
from pymc_graphs.terms.conjugate.term import Statistics
from pymc_graphs.terms.matrix import MatrixVariable


class KnownGraphSampler(GWishartSampler):
    def __init__(self, variable: MatrixVariable, method: str, point: Point) -> None:
        super().__init__([variable], point)
        self._method = method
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
