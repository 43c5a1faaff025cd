"""The adaptive graphical lasso, in which each entry has a penalty of its own."""

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso
from pymc_graphs.study.parts import Network
from pymc_graphs.study.study import Prior, Study


class AdaptiveLassoPrior(Prior):
    name = "adaptive_lasso"

    def declare(self, study: Study, network: Network) -> Tensor:
        return AdaptiveGraphicalLasso(network.name, scale=network.level.scale, dims=network.dims)
