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

# Edges across communities are many and small, so their slab may be this few sampling errors wide.
_ERRORS_IN_COMMUNITIES = 1.5
_RATE_INSIDE, _RATE_ACROSS = SLAB_RATE, SLAB_RATE / 16


def _declare_variance(name: str, rate: float, least: float) -> Tensor:
    return pm.Truncated(name, pm.InverseGamma.dist(SLAB_SHAPE, rate), lower=least)


class SpikeSlabPrior(Prior):
    name = "spike_slab"
    variables = ("pi", "slab_variance")
    kinds = ("precision", "covariance")
    piloted_kinds = ("precision",)
    has_point_mass = has_edges = True

    def declare(self, study: Study, network: Network) -> Tensor:
        level = network.level
        if network.together is None:
            least = least_slab_variance(level.n)
            variance = _declare_variance(f"slab_variance{network.suffix}", SLAB_RATE, least)
        else:
            least = least_slab_variance(level.n, _ERRORS_IN_COMMUNITIES, 4 * SPIKE)
            inside = _declare_variance("slab_variance", _RATE_INSIDE, least)
            across = _declare_variance("slab_variance_across", _RATE_ACROSS, least)
            variance = pt.where(network.together, inside, across)
        slab = pt.sqrt(variance)
        pi = declare_pi(network)
        family = SpikeSlabPrecision if study.kind == "precision" else SpikeSlabCovariance
        spike = 0.0 if study.kind == "precision" else SPIKE
        return family(network.name, v0=spike, v1=slab, pi=pi, scale=level.scale, dims=network.dims)
