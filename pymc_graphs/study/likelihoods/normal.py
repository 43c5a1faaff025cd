"""Multivariate normal rows."""

import pymc as pm

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.study.parts import Block
from pymc_graphs.study.study import Likelihood, Study


class Normal(Likelihood):
    name = "normal"
    reduces_to_scatter = True

    def observe(self, study: Study, block: Block, parameters: dict[str, Tensor]) -> None:
        values = study.rows[block.rows]
        pm.MvNormal(block.name, block.mean, block.covariance, observed=values, dims=block.dims)
