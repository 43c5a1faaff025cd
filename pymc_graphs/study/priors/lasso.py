"""The graphical lasso and the covariance lasso, with a learned penalty."""

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.lasso import CovarianceLasso, GraphicalLasso
from pymc_graphs.study.parts import Network
from pymc_graphs.study.study import Prior, Study


class LassoPrior(Prior):
    name = "lasso"
    variables = ("lam",)
    kinds = ("precision", "covariance")

    def declare(self, study: Study, network: Network) -> Tensor:
        family = GraphicalLasso if study.kind == "precision" else CovarianceLasso
        lam = pm.Gamma(f"lam{network.suffix}", 1, 0.01)
        return family(network.name, lam=lam, scale=network.level.scale, dims=network.dims)
