"""The prior probability of an edge, and the Bayes factor that is taken against it."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from pymc_graphs.backend.aliases import Seed
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.distributions.spike_slab import SpikeSlabPrecision
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.columns.chain import CHEAP_TO_COLLAPSE, MatrixChain
from pymc_graphs.kernels.columns.priors import SizedSlab, SpikeSlab
from pymc_graphs.kernels.columns.sizes import RELATIVE_WIDTH
from pymc_graphs.stats.trace import GraphTrace
from pymc_graphs.tables.checks import check_count, check_fraction

# Each edge's prior probability, against which its Bayes factor is taken.
#
# Positive definiteness puts a spike-and-slab edge's probability below ``pi``, by a factor that only
# simulation gives. A large prior allows few sweeps, in which most edges never appear. So each sweep
# adds conditional probabilities, and the pairs share what they tell about that factor.


_LEAST_STAND_IN, _NODES_A_NEIGHBOUR = 100, 20


def mean_parameter(trace: GraphTrace, parameter: str) -> Array:
    """Return the posterior mean of an edge parameter, as a matrix with 1 on its diagonal."""
    pairs = np.arange(len(trace.rows))
    values = trace.pair_parameter(parameter, pairs).mean(axis=(0, 1))
    return trace.symmetric(np.broadcast_to(values, pairs.shape)) + np.eye(trace.p)


def shared_pi(trace: GraphTrace) -> Array:
    """Where groups share a pi for each edge, its posterior has learned from that very edge."""
    by_edge = trace_format.entry(trace.name, "mean_pi") in get_group(trace.idata, "constant_data")
    return mean_parameter(trace, "mean_pi" if by_edge else "pi")


def mean_slab(trace: GraphTrace, pi: Array) -> SpikeSlab:
    """Return a spike-and-slab prior, with its other hyperparameters at their posterior means."""
    lam = float(trace.parameter("lam").mean())
    common = trace.p, lam, mean_parameter(trace, "v0"), mean_parameter(trace, "v1"), pi
    if not trace.has_sizes:
        return SpikeSlab(*common)
    signs, classes = mean_parameter(trace, "signs"), mean_parameter(trace, "classes").round()
    sizes, weights = (trace.parameter(item).mean(axis=(0, 1)) for item in ("sizes", "weights"))
    return SizedSlab(*common, signs, classes, sizes, weights)


def prior_inclusion(trace: GraphTrace) -> Array:
    """Return each pair's prior probability, with hyperparameters at their posterior means."""
    pairs = trace.rows, trace.columns
    if trace.family == "gwishart" and trace.graph_name == trace.name:
        return trace.inclusion(np.arange(len(trace.rows))).mean(axis=(0, 1))  # a known graph
    pi = shared_pi(trace)
    return slab_inclusion(mean_slab(trace, pi)) if trace.is_spike_slab else pi[pairs]


def slab_inclusion(prior: SpikeSlab) -> Array:
    """Return the probability of each pair of the upper triangle. Parameters are p x p."""
    pairs = np.triu_indices(prior.p, 1)
    parameters = prior.v0, prior.v1, prior.pi, getattr(prior, "classes", prior.pi)
    if all(np.ptp(values[pairs]) == 0 for values in parameters):
        return np.full(len(pairs[0]), common_inclusion(prior))
    # Collapsed sweeps cost more than the scan, and tell more.
    effort = 1.0 if prior.suits_scanning else 0.1
    return implied_inclusion(prior, max(30, int(effort * min(1e9 / prior.p**3, 4000))))


def common_inclusion(prior: SpikeSlab) -> float:
    """Return the mean probability of the pairs, where they differ at most in their signs.

    In a large sparse graph the factor depends only on what one node can expect: its neighbours,
    and the variance of its other entries. So a smaller graph that matches those stands in for it.
    """
    p, v0, v1, pi = prior.p, prior.v0[0, 1], prior.v1[0, 1], float(prior.pi[0, 1])
    if pi in (0.0, 1.0):
        return pi
    size = min(p, max(_LEAST_STAND_IN, math.ceil(_NODES_A_NEIGHBOUR * pi * p)))
    ratio = (p - 1) / (size - 1)
    if v0 * np.sqrt(ratio) > 0.1 * v1:  # the wider spike would not be clear of the slab
        size, ratio = p, 1.0
    parameters = v0 * np.sqrt(ratio), v1, expit(logit(pi) + np.log(ratio))
    v0, v1, denser = (np.full((size, size), value) for value in parameters)
    prior = replace(prior, p=size, v0=v0, v1=v1, pi=denser)
    if isinstance(prior, SizedSlab):
        chosen = np.ix_(*2 * [np.arange(size) * p // size])
        prior = replace(prior, signs=prior.signs[chosen], classes=prior.classes[chosen])
    i, j = np.triu_indices(size, 1)
    sweeps = int(np.clip(4e4 / len(i), 30 if size > _LEAST_STAND_IN else 100, 4000))
    chance = _average(np.random.default_rng(0), prior, i, j, sweeps).mean()
    return float(expit(logit(chance) - np.log(ratio)))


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
    # A small graph takes the sweep that its posterior took, so that no other must be compiled.
    method = "auto" if prior.point_masses.all() and prior.p <= CHEAP_TO_COLLAPSE else "scan"
    chain = MatrixChain("precision", np.eye(prior.p) * 4.0 / prior.lam, method)
    total = np.zeros(len(i))
    no_scatter = np.zeros((prior.p, prior.p))
    for t in range(-min(2 * sweeps, 100), sweeps):
        chain.sweep(rng, 0.0, no_scatter, prior)
        if t >= 0 and not prior.suits_scanning:
            total += chain.inclusion[i, j]
        elif t >= 0:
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


def slab_widths(prior: SpikeSlab) -> Array:
    """Return the root mean square of each pair's slab."""
    if not isinstance(prior, SizedSlab):
        return prior.v1
    classes = prior.classes.astype(int).clip(0, len(prior.weights) - 1)
    narrow = (1.0 + RELATIVE_WIDTH**2) * prior.weights @ prior.sizes**2
    return np.sqrt(narrow[classes] + (prior.weights @ (prior.sizes == 0))[classes] * prior.v1**2)


def _features(prior: SpikeSlab, i: Indices, j: Indices) -> Array:
    """Return what the factor depends on: the pair's parameters, and how full its rows are."""
    widths = slab_widths(prior)
    spike, slab = np.log(prior.v0[i, j] + 1e-4 * widths[i, j]), np.log(widths[i, j])
    sizes = prior.pi * widths + (1.0 - prior.pi) * prior.v0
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


# The edge probability that a spike-and-slab prior implies: section 3.1 of Wang (2015).


def calibrate_pi(
    inclusion: float,
    p: int,
    v0: float = 0.02,
    v1: float = 1.0,
    lam: float = 1.0,
    *,
    sweeps: int = 2000,
    random_seed: Seed = None,
) -> float:
    """Return the ``pi`` under which an edge has the prior probability ``inclusion``.

    Positive definiteness favours small entries, so the spike-and-slab prior includes fewer edges
    than ``pi`` says. This runs a chain on the prior and steers ``pi`` by stochastic approximation.

    Parameters
    ----------
    inclusion : float
        The wanted prior probability of each edge, such as ``2 / (p - 1)``.
    p, v0, v1, lam
        As for `SpikeSlabPrecision`, with scalar values.
    sweeps : int, default 2000
        Length of the chain. The relative error is about ``2 / sqrt(sweeps * expected edges)``.
    random_seed : int or Generator, optional

    See Also
    --------
    SpikeSlabPrecision : The prior that it calibrates.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.

    Examples
    --------
    >>> pg.calibrate_pi(0.1, p=20, random_seed=0) > 0.1
    True
    """
    check_fraction("inclusion", inclusion)
    p, sweeps = check_count("p", p, 2), check_count("sweeps", sweeps, 10)
    spike, slab = np.array(float(v0)), np.array(float(v1))
    SpikeSlabPrecision.rv_op.check({"v0": spike, "v1": slab, "lam": np.array(lam)})
    rng = np.random.default_rng(random_seed)
    chain = MatrixChain("precision", np.eye(p) * 4.0 / lam)
    no_scatter = np.zeros((p, p))
    log_odds = [logit(inclusion)]
    spread = inclusion * (1.0 - inclusion)
    # One sweep's share of edges is noisy when few are expected, and then the steps must be small.
    gain = min(0.5, 0.05 * spread * p * p)
    for t in range(sweeps):
        prior = SpikeSlab(p, float(lam), spike, slab, expit(log_odds[-1]))
        chain.sweep(rng, 0.0, no_scatter, prior)
        shortfall = inclusion - chain.z.sum() / (p * (p - 1))
        log_odds.append(log_odds[-1] + gain * (1.0 + t / 50.0) ** -0.6 * shortfall / spread)
    return float(expit(np.mean(log_odds[sweeps // 3 :])))


# The odds of an edge so sure that no draw lacks it, and its probability rounds to 1.
#
# They are the sampler's conditional odds, with all else integrated out. Those need the likelihood
# of the entry, which is its posterior over its slab, and that posterior is taken to be normal. This
# gives the order of magnitude.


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
        widths = slab_widths(mean_slab(trace, np.zeros(1)))[trace.rows, trace.columns]
        return trace.entries(pairs), mean("v0"), widths[pairs], mean("pi")
    # Under a G-Wishart, the partial correlation of a lone edge has the variance 1 / (b + 1). Only
    # learn_graph records b, but a sure edge's odds hardly depend on it.
    pi = mean("pi") if trace.graph_name != trace.name else np.ones(1)
    width = (get_group(trace.idata, "posterior").attrs.get("b", 3.0) + 1.0) ** -0.5
    return np.arctanh(trace.strength(pairs)), np.zeros(1), np.full(1, width), pi
