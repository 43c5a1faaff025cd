"""What the priors with edges share: the width of an edge, and its probability."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import TensorLike
from pymc_graphs.study.parts import NODES, Level, Network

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
