"""The default priors on the matrices of `learn_graph`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.distributions.bernoulli_graph import BernoulliGraph
from pymc_graphs.distributions.gwishart import GWishart
from pymc_graphs.distributions.horseshoe import GraphicalHorseshoe
from pymc_graphs.distributions.lasso import AdaptiveGraphicalLasso, CovarianceLasso, GraphicalLasso
from pymc_graphs.distributions.spike_slab import SpikeSlabCovariance, SpikeSlabPrecision
from pymc_graphs.study.study import NODES, Factor, Level, Study

SPIKE = 0.005
# The inverse Gamma prior on the variance of an edge's partial correlation.
_SLAB_SHAPE, _SLAB_RATE = 1.0, 0.08
# The sum of the parameters of each edge's Beta prior. Its presence in two groups then has the
# prior correlation 1 / (1 + this).
_SHARING = 1.0


def _least_slab_variance(n: float) -> float:
    """Keep the slab 3.5 sampling errors wide, and well clear of the spike.

    A narrower one could pass for the spike, and dense graphs would then come out complete.
    """
    return float(np.clip(3.5 / np.sqrt(n), 0.05, 0.4) ** 2)


def slab_variance(level: Level) -> float:
    """Return the variance that suits the level's edges."""
    variance = (_SLAB_RATE + level.squares / 2) / (_SLAB_SHAPE + level.edges / 2)
    return max(variance, _least_slab_variance(level.n))


def gwishart_b(level: Level) -> float:
    """Return the ``b`` that suits the level: a lone edge has the variance ``1 / (b + 1)``."""
    return max(3.0, 1.0 / slab_variance(level) - 1.0)


def declare_matrix(study: Study, level: Level, groups: Factor | None, suffix: str = "") -> Any:
    """Declare a matrix, or one for each group, with hyperpriors whose names end in ``suffix``."""
    name, precision = study.name + suffix, study.kind == "precision"
    dims = NODES if groups is None else (groups.dim, *NODES)
    common = {"scale": level.scale, "dims": dims}
    if study.prior == "spike_slab":
        family = SpikeSlabPrecision if precision else SpikeSlabCovariance
        law, least = pm.InverseGamma.dist(_SLAB_SHAPE, _SLAB_RATE), _least_slab_variance(level.n)
        slab = pt.sqrt(pm.Truncated(f"slab_variance{suffix}", law, lower=least))
        pi = _declare_pi(study, level, groups, suffix)
        return family(name, v0=0.0 if precision else SPIKE, v1=slab, pi=pi, **common)
    if study.prior == "gwishart":
        pi, b = _declare_pi(study, level, groups, suffix), gwishart_b(level)
        graph = BernoulliGraph(f"graph{suffix}", pi=pi, dims=dims)
        return GWishart(
            name, graph, b, (b - 2) * level.scale[..., None] ** 2 * np.eye(len(study.nodes))
        )
    if study.prior == "lasso":
        lasso = GraphicalLasso if precision else CovarianceLasso
        return lasso(name, lam=pm.Gamma(f"lam{suffix}", 1, 0.01), **common)
    if study.prior == "adaptive_lasso":
        return AdaptiveGraphicalLasso(name, **common)
    return GraphicalHorseshoe(name, tau=pm.HalfCauchy(f"tau{suffix}", 1), **common)


def _declare_pi(study: Study, level: Level, groups: Factor | None, suffix: str) -> Any:
    """Return ``pi``. Groups share one for each edge, and so their evidence about it."""
    known, p = None if suffix else study.pi, len(study.nodes)
    if groups is None:
        return pm.Beta(f"pi{suffix}", 1, 1) if known is None else known
    density = np.clip((level.edges + 1) / (p * (p - 1) / 2 + 2), 0.001, 0.9)
    mean = np.broadcast_to(density if known is None else known, (p, p))
    pm.Data(f"{study.name}__mean_pi", mean.copy(), dims=NODES)
    i, j = np.nonzero(np.triu((mean > 0) & (mean < 1), 1))
    if not len(i):
        return mean
    shared = pm.Beta("pi", _SHARING * mean[i, j], _SHARING * (1 - mean[i, j]))
    # The edges that are forbidden or forced point behind the shared ones, at 0 or at 1.
    places = len(i) + (mean == 1)
    places[i, j] = places[j, i] = np.arange(len(i))
    return pt.concatenate([shared, np.array([0, 1], shared.dtype)])[places]
