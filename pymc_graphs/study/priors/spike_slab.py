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

# With communities the slabs may be this few sampling errors wide. Edges across them are many and
# small. A slab as narrow inside would raise the probabilities in a table of pure noise.
_ERRORS_INSIDE, _ERRORS_ACROSS = 1.5, 0.8
_RATE_ACROSS = 0.002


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
            least = least_slab_variance(level.n, _ERRORS_INSIDE, 4 * SPIKE)
            inside = _declare_variance("slab_variance", SLAB_RATE, least)
            least = least_slab_variance(level.n, _ERRORS_ACROSS, 4 * SPIKE)
            across = _declare_variance("slab_variance_across", _RATE_ACROSS, least)
            variance = pt.where(network.together, inside, across)
        slab = pt.sqrt(variance)
        pi = declare_pi(network)
        family = SpikeSlabPrecision if study.kind == "precision" else SpikeSlabCovariance
        spike = 0.0 if study.kind == "precision" else SPIKE
        return family(network.name, v0=spike, v1=slab, pi=pi, scale=level.scale, dims=network.dims)
