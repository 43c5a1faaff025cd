"""Moves of the labels of a partition, whose log density is a prior plus a sum over pairs.

A pair of nodes with one label adds its entry of ``gains``. The prior gives ``K`` communities of the
sizes ``n`` the weight ``exp(by_count[K]) * prod(Gamma(n + EVENNESS))``, and spreads that
evenly over their labellings. So a new community takes a random one of the labels that are free.

Each move is reversible. It works in place, and returns the change in the sum over pairs.
"""

import math

import numpy as np
from scipy.special import gammaln, logsumexp

from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.jit import allocating, inner, kernel

# The parameter of the components' Dirichlet shares. Above 1, it favours communities of like size.
EVENNESS = 3.0


def log_weights_by_count(p: int) -> Array:
    """Return those of a mixture of finite mixtures (Miller and Harrison 2018), for 0 to p + 1.

    There are ``k`` components with the probability ``2**-k``.
    """
    k, counts = np.arange(1, 3 * p + 200)[:, None], np.arange(p + 2)
    terms = gammaln(k + 1) - gammaln(np.maximum(k - counts, 0) + 1) - k * np.log(2.0)
    terms += gammaln(EVENNESS * k) - gammaln(EVENNESS * k + p) - counts * gammaln(EVENNESS)
    return logsumexp(np.where(k >= counts, terms, -np.inf), axis=0)


@allocating
def _sizes(labels: Indices) -> Indices:
    sizes = np.zeros(len(labels), np.int64)
    for label in labels:
        sizes[label] += 1
    return sizes


@inner
def _free_label(rng: np.random.Generator, sizes: Indices) -> int:
    while True:
        label = int(len(sizes) * rng.random())
        if sizes[label] == 0:
            return label


@kernel
def redraw_label(
    rng: np.random.Generator, labels: Indices, gains: Array, by_count: Array, i: int
) -> float:
    p, old, sizes = len(labels), labels[i], _sizes(labels)
    sizes[old] -= 1
    sums, count = np.zeros(p), 0
    for k in range(p):
        sums[labels[k]] += gains[i, k] if k != i else 0.0
        count += sizes[k] > 0
    # The largest of the log weights plus Gumbel noise is a draw. -1 is a new community.
    best = by_count[count + 1] - by_count[count] + math.lgamma(1.0 + EVENNESS)
    new, best = -1, best - np.log(rng.standard_exponential())
    for label in range(p):
        if sizes[label] > 0:
            score = sums[label] + np.log((sizes[label] + EVENNESS) / rng.standard_exponential())
            if score > best:
                new, best = label, score
    labels[i] = _free_label(rng, sizes) if new < 0 else new
    return sums[labels[i]] - sums[old]


@kernel
def split_or_merge(
    rng: np.random.Generator, labels: Indices, gains: Array, by_count: Array
) -> float:
    """Split the community of two random nodes, or merge their two (Dahl and Newcomb 2022).

    A split hands out the other nodes one by one, in a random order, each by its conditional law.
    """
    p, sizes = len(labels), _sizes(labels)
    order = np.argsort(rng.random(p))
    first, second = labels[order[0]], labels[order[1]]
    assigned, sides = order.copy(), np.zeros(p, np.int64)
    sides[1], placed, seconds = 1, 2, 1
    log_proposal, across = 0.0, gains[order[0], order[1]]
    for i in order[2:]:
        if labels[i] != first and labels[i] != second:
            continue
        to_first = to_second = 0.0
        for a in range(placed):
            to_first += gains[i, assigned[a]] * (1 - sides[a])
            to_second += gains[i, assigned[a]] * sides[a]
        log_odds = (
            to_second - to_first + np.log((seconds + EVENNESS) / (placed - seconds + EVENNESS))
        )
        is_second = log_odds > rng.logistic() if first == second else labels[i] == second
        log_proposal -= np.logaddexp(0.0, -log_odds if is_second else log_odds)
        across += to_first if is_second else to_second
        assigned[placed], sides[placed] = i, is_second
        placed, seconds = placed + 1, seconds + is_second
    merged_count = np.sum(sizes > 0) - (first != second)
    log_split = by_count[merged_count + 1] - by_count[merged_count] - across - log_proposal
    log_split += math.lgamma(seconds + EVENNESS) + math.lgamma(placed - seconds + EVENNESS)
    log_split -= math.lgamma(placed + EVENNESS)
    if (log_split if first == second else -log_split) <= -rng.standard_exponential():
        return 0.0
    new = _free_label(rng, sizes) if first == second else first
    for a in range(placed):
        if sides[a]:
            labels[assigned[a]] = new
    return -across if first == second else across


@kernel
def sweep(rng: np.random.Generator, labels: Indices, gains: Array, by_count: Array) -> None:
    for i in range(len(labels)):
        split_or_merge(rng, labels, gains, by_count)
        redraw_label(rng, labels, gains, by_count, i)
