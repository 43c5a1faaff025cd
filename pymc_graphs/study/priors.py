"""The values of ``prior``, each with the default hyperpriors of `learn_graph`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.distributions.gwishart import BernoulliGraph, GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.study.study import NODES, Level, Network, Prior, Study

SPIKE = 0.005
# The inverse Gamma prior on the variance of an edge's partial correlation.
SLAB_SHAPE, SLAB_RATE = 1.0, 0.08
# The sum of the parameters of each edge's Beta prior. Its presence in two groups then has the
# prior correlation 1 / (1 + this).
_SHARING = 1.0


def least_slab_variance(n: float, errors: float = 3.5, narrowest: float = 0.05) -> float:
    """Keep the slab so many sampling errors wide, and well clear of the spike.

    A narrower one could pass for the spike, and dense graphs would then come out complete.
    """
    return float(np.clip(errors / np.sqrt(n), narrowest, 0.4) ** 2)


def slab_variance(level: Level) -> float:
    """Return the variance that suits the level's edges."""
    variance = (SLAB_RATE + level.squares / 2) / (SLAB_SHAPE + level.edges / 2)
    return max(variance, least_slab_variance(level.n))


def declare_pi(network: Network) -> TensorLike:
    """Return ``pi``. Groups share one for each edge, and so their evidence about it."""
    level, known = network.level, network.pi
    if network.together is not None and known is None:
        return pt.where(network.together, pm.Beta("pi", 2, 1), pm.Beta("pi_across", 1, 1))
    if network.groups is None:
        return pm.Beta(f"pi{network.suffix}", 1, 1) if known is None else known
    p = level.scale.shape[-1]
    density = np.clip((level.edges + 1) / (p * (p - 1) / 2 + 2), 0.001, 0.9)
    mean = np.broadcast_to(density if known is None else known, (p, p))
    pm.Data(f"{network.name}__mean_pi", mean.copy(), dims=NODES)
    i, j = np.nonzero(np.triu((mean > 0) & (mean < 1), 1))
    if not len(i):
        return mean
    shared = pm.Beta("pi", _SHARING * mean[i, j], _SHARING * (1 - mean[i, j]))
    # The edges that are forbidden or forced point behind the shared ones, at 0 or at 1.
    places = len(i) + (mean == 1)
    places[i, j] = places[j, i] = np.arange(len(i))
    return pt.concatenate([shared, np.array([0, 1], shared.dtype)])[places]


# The spike and slab, with a learned slab. A precision matrix has a point mass for its spike.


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


class GWishartPrior(Prior):
    """The G-Wishart on a learned graph."""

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


class LassoPrior(Prior):
    """The graphical lasso and the covariance lasso, with a learned penalty."""

    name = "lasso"
    variables = ("lam",)
    kinds = ("precision", "covariance")

    def declare(self, study: Study, network: Network) -> Tensor:
        family = GraphicalLasso if study.kind == "precision" else CovarianceLasso
        lam = pm.Gamma(f"lam{network.suffix}", 1, 0.01)
        return family(network.name, lam=lam, scale=network.level.scale, dims=network.dims)


class AdaptiveLassoPrior(Prior):
    """The adaptive graphical lasso, in which each entry has a penalty of its own."""

    name = "adaptive_lasso"

    def declare(self, study: Study, network: Network) -> Tensor:
        return AdaptiveGraphicalLasso(network.name, scale=network.level.scale, dims=network.dims)


class HorseshoePrior(Prior):
    """The graphical horseshoe, with a learned global scale."""

    name = "horseshoe"
    variables = ("tau",)

    def declare(self, study: Study, network: Network) -> Tensor:
        tau, scale = pm.HalfCauchy(f"tau{network.suffix}", 1), network.level.scale
        return GraphicalHorseshoe(network.name, tau=tau, scale=scale, dims=network.dims)


# The values of ``prior``, each with the default hyperpriors of `learn_graph`.


_ENTRIES = (SpikeSlabPrior(), GWishartPrior(), LassoPrior(), AdaptiveLassoPrior(), HorseshoePrior())
PRIORS: dict[str, Prior] = {prior.name: prior for prior in _ENTRIES}


def priors_with_edges() -> list[str]:
    return [name for name, prior in PRIORS.items() if prior.has_edges]
