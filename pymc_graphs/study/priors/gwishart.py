"""The G-Wishart on a learned graph."""

import numpy as np

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraph
from pymc_graphs.distributions.gwishart import GWishart
from pymc_graphs.study.parts import Level, Network
from pymc_graphs.study.priors.edges import declare_pi, slab_variance
from pymc_graphs.study.study import Prior, Study


class GWishartPrior(Prior):
    name = "gwishart"
    variables = ("pi", "graph")
    piloted_kinds = ("precision",)
    has_edges = True

    def declare(self, study: Study, network: Network) -> Tensor:
        graph = BernoulliGraph(f"graph{network.suffix}", pi=declare_pi(network), dims=network.dims)
        b = _degrees_of_freedom(network.level)
        D = (b - 2) * network.level.scale[..., None] ** 2 * np.eye(len(study.nodes))
        return GWishart(network.name, graph, b, D)

    def check_communities(self, has_pi: bool) -> None:
        if has_pi:
            raise ValueError(
                "Under prior='gwishart', communities differ only in pi, so it cannot be given. "
                "Leave it out, or use prior='spike_slab'."
            )

    def attributes(self, level: Level) -> dict[str, float]:
        return {"b": _degrees_of_freedom(level)}


def _degrees_of_freedom(level: Level) -> float:
    """Return the ``b`` that suits the level: a lone edge has the variance ``1 / (b + 1)``."""
    return max(3.0, 1.0 / slab_variance(level) - 1.0)
