"""The graphical horseshoe, with a learned global scale."""

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.study.parts import Network
from pymc_graphs.study.study import Prior, Study


class HorseshoePrior(Prior):
    name = "horseshoe"
    variables = ("tau",)

    def declare(self, study: Study, network: Network) -> Tensor:
        tau, scale = pm.HalfCauchy(f"tau{network.suffix}", 1), network.level.scale
        return GraphicalHorseshoe(network.name, tau=tau, scale=scale, dims=network.dims)
