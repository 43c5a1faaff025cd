"""The spike and slab, with a learned slab. A precision matrix has a point mass for its spike."""

import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.study.parts import Network
from pymc_graphs.study.priors.edges import (
    SLAB_RATE,
    SLAB_SHAPE,
    SPIKE,
    declare_pi,
    least_slab_variance,
)
from pymc_graphs.study.study import Prior, Study


class SpikeSlabPrior(Prior):
    name = "spike_slab"
    variables = ("pi", "slab_variance")
    kinds = ("precision", "covariance")
    piloted_kinds = ("precision",)
    has_point_mass = has_edges = True

    def declare(self, study: Study, network: Network) -> Tensor:
        level = network.level
        law, least = pm.InverseGamma.dist(SLAB_SHAPE, SLAB_RATE), least_slab_variance(level.n)
        slab = pt.sqrt(pm.Truncated(f"slab_variance{network.suffix}", law, lower=least))
        pi = declare_pi(network)
        family = SpikeSlabPrecision if study.kind == "precision" else SpikeSlabCovariance
        spike = 0.0 if study.kind == "precision" else SPIKE
        return family(network.name, v0=spike, v1=slab, pi=pi, scale=level.scale, dims=network.dims)
