"""Each edge's prior probability, against which its Bayes factor is taken.

Positive definiteness puts a spike-and-slab edge's probability below ``pi``, by a factor that only
simulation gives. A large prior allows few sweeps, in which most edges never appear. So each sweep
adds conditional probabilities, and the pairs share what they tell about that factor.
"""

import numpy as np
from scipy.special import expit, logit

from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.columns.chain import MatrixChain
from pymc_graphs.kernels.columns.shrinkage import SpikeSlab
from pymc_graphs.stats.trace import GraphTrace


def prior_inclusion(trace: GraphTrace) -> Array:
    """Return each pair's prior probability, with hyperparameters at their posterior means."""
    pairs = np.arange(len(trace.rows))
    if trace.family == "gwishart" and trace.graph_name == trace.name:
        return trace.inclusion(pairs).mean(axis=(0, 1))  # a known graph

    def mean(parameter: str) -> Array:
        values = trace.pair_parameter(parameter, pairs).mean(axis=(0, 1))
        return np.broadcast_to(values, pairs.shape)

    # Where groups share a pi for each edge, its posterior has learned from that very edge.
    shared = trace_format.entry(trace.name, "mean_pi") in get_group(trace.idata, "constant_data")
    pi_name = "mean_pi" if shared else "pi"
    if not trace.is_spike_slab:
        return mean(pi_name)
    matrices = (trace.symmetric(mean(name)) + np.eye(trace.p) for name in ("v0", "v1", pi_name))
    prior = SpikeSlab(trace.p, float(trace.parameter("lam").mean()), *matrices)
    return implied_inclusion(prior, int(np.clip(1e9 / trace.p**3, 30, 4000)))


def implied_inclusion(prior: SpikeSlab, sweeps: int) -> Array:
    """Return the probability of each pair of the upper triangle. Parameters are p x p."""
    pairs = np.triu_indices(prior.p, 1)
    pi = prior.pi[pairs]
    free = (pi > 0) & (pi < 1)
    if not free.any():
        return pi
    i, j = pairs[0][free], pairs[1][free]
    rng = np.random.default_rng(0)
    halves = np.array([_average(rng, prior, i, j, sweeps // 2) for _ in range(2)])
    pi[free] = _smoothed(halves, logit(pi[free]), _features(prior, i, j))
    return pi


def _average(
    rng: np.random.Generator, prior: SpikeSlab, i: Indices, j: Indices, sweeps: int
) -> Array:
    """Return the pairs' mean conditional probabilities over a chain of its own."""
    chain = MatrixChain("precision", np.eye(prior.p) * 4.0 / prior.lam)
    total = np.zeros(len(i))
    no_scatter = np.zeros((prior.p, prior.p))
    for t in range(-min(2 * sweeps, 100), sweeps):
        chain.sweep(rng, 0.0, no_scatter, prior)
        if t >= 0:
            total += _conditional(prior, chain, i, j) if t % 2 else _conditional(prior, chain, j, i)
    return total / sweeps


def _conditional(prior: SpikeSlab, chain: MatrixChain, j: Indices, k: Indices) -> Array:
    """Return P(slab) with the entry integrated out of column ``j``, as the scan does."""
    sigma = chain.inverse
    slope = sigma[j, k] / sigma[j, j]
    curvature = prior.lam * np.maximum(sigma[k, k] - slope * sigma[j, k], 0.0)
    shift = curvature * chain.matrix[j, k] + prior.lam * slope

    def evidence(width: Array) -> Array:
        growth = 1.0 + curvature * width**2
        return 0.5 * ((shift * width) ** 2 / growth - np.log(growth))

    return expit(logit(prior.pi[j, k]) + evidence(prior.v1[j, k]) - evidence(prior.v0[j, k]))


def _features(prior: SpikeSlab, i: Indices, j: Indices) -> Array:
    """Return what the factor depends on: the pair's parameters, and how full its rows are."""
    spike, slab = np.log(prior.v0[i, j] + 1e-4 * prior.v1[i, j]), np.log(prior.v1[i, j])
    sizes = prior.pi * prior.v1 + (1.0 - prior.pi) * prior.v0
    load = np.log(sizes.sum(axis=1) - sizes.diagonal())
    low, high = np.minimum(load[i], load[j]), np.maximum(load[i], load[j])
    features = np.column_stack([spike, slab, logit(prior.pi[i, j]), low, high])
    features -= features.mean(axis=0)
    # Fitting differences too small to matter would only add noise.
    return np.column_stack([np.ones(len(i)), features[:, np.ptp(features, axis=0) > 0.05]])


def _smoothed(halves: Array, offset: Array, features: Array) -> Array:
    """Fit a logistic regression, and keep as much of each residual as two chains agree on."""
    simulated = halves.mean(axis=0)
    fitted = offset
    for _ in range(30):
        chance = expit(fitted)
        information = features.T @ (features * (chance * (1.0 - chance))[:, None])
        step = features @ np.linalg.lstsq(information, features.T @ (simulated - chance), 1e-10)[0]
        fitted = fitted + step / max(1.0, np.abs(step).max())
    chance = expit(fitted)
    first, second = (halves - chance) / np.sqrt(chance * (1.0 - chance) + 1e-300)
    total = np.sum((first + second) ** 2) / 4.0
    share = np.clip(first @ second / total, 0.0, 1.0) if total > 0 else 0.0
    return chance + share * (simulated - chance)
