"""The odds of an edge so sure that no draw lacks it, and its probability rounds to 1.

They are the sampler's conditional odds, with all else integrated out. Those need the likelihood of
the entry, which is its posterior over its slab, and that posterior is taken to be normal. This
gives the order of magnitude.
"""

import numpy as np
from scipy.special import logit

from pymc_graphs.backend.versions import get_group
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.stats.trace import GraphTrace

# The averages of the sweeps are stored in single precision, and so say little beyond this.
SURE = 1.0 - 1e-6
_MOST_LOG_ODDS = 600.0


def slab_log_odds(draws: Array, v0: Array, v1: Array, pi: Array) -> Array:
    """Return the posterior log odds of entries, by (chain, draw, entry), that are in their slab."""
    variance = np.maximum(draws.var(axis=(0, 1)), 1e-300)
    curvature, shift = (
        np.maximum(1.0 / variance - v1**-2.0, 0.0),
        draws.mean(axis=(0, 1)) / variance,
    )

    def evidence(width: Array) -> Array:
        growth = 1.0 + curvature * width**2
        return 0.5 * ((shift * width) ** 2 / growth - np.log(growth))

    with np.errstate(all="ignore"):
        log_odds = np.nan_to_num(logit(pi) + evidence(v1) - evidence(v0), nan=_MOST_LOG_ODDS)
    return np.clip(log_odds, logit(SURE), _MOST_LOG_ODDS)


def bayes_factors(log_odds: Array, prior: Array) -> Array:
    """An edge that the prior forces or forbids has none."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((prior > 0) & (prior < 1), np.exp(log_odds - logit(prior)), np.nan)


def edge_log_odds(trace: GraphTrace, probabilities: Array) -> Array:
    """Return each pair's posterior log odds."""
    log_odds = logit(np.minimum(probabilities, SURE))
    if trace.kind == "graph":
        return log_odds
    for block in trace.blocks():
        if len(pairs := block[probabilities[block] >= SURE]):
            log_odds[pairs] = slab_log_odds(*_entries(trace, pairs))
    return log_odds


def _entries(trace: GraphTrace, pairs: Indices) -> tuple[Array, Array, Array, Array]:
    def mean(item: str) -> Array:
        return trace.pair_parameter(item, pairs).mean(axis=(0, 1))

    if trace.is_spike_slab:
        return trace.entries(pairs), mean("v0"), mean("v1"), mean("pi")
    # Under a G-Wishart, the partial correlation of a lone edge has the variance 1 / (b + 1). Only
    # learn_graph records b, but a sure edge's odds hardly depend on it.
    pi = mean("pi") if trace.graph_name != trace.name else np.ones(1)
    width = (get_group(trace.idata, "posterior").attrs.get("b", 3.0) + 1.0) ** -0.5
    return np.arctanh(trace.strength(pairs)), np.zeros(1), np.full(1, width), pi
