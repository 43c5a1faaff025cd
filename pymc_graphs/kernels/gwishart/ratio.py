"""The ratio ``I(G - e) / I(G + e)`` of the prior's normalising constants.

Under ``G + e`` the 2 x 2 Schur complement ``K`` on the edge's ends is Wishart and independent of
all else, and ``omega_e = K_12 + F``. The ratio is the density of ``omega_e`` at zero, so it is the
mean of ``g(-F)``, with ``g`` the density of ``K_12``. The exchange step puts one draw of ``g(-F)``
in the ratio's place. That is algorithm 2 of Wang and Li (2012) with one more entry integrated out,
which removes all noise where ``F`` is small, as it is in sparse graphs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_graphs.kernels.arrays import Array, Indices, Mask
from pymc_graphs.kernels.gwishart.column import update_column
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, covariance, toggle
from pymc_graphs.kernels.numerics.jit import allocating, inline, inner, kernel, pasted
from pymc_graphs.kernels.numerics.linalg import factor_block
from pymc_graphs.kernels.numerics.panels import covariance_row

# Under a diagonal rate, the estimate varies by about 1 / b, and a column explains about 1 / b of
# the variance of its neighbours. So beyond this b, their redraws are thinned as 1 / b**2.
_TIGHTEST = 10.0


class Priors(NamedTuple):
    """The prior of each matrix on the graph, with tables for `closed_form`."""

    b: Array
    rate: Array
    diagonal: Mask
    # The closed form is by_count[common neighbours] + by_pair[j, k] when rate is diagonal.
    by_count: Array
    by_pair: Array
    # Rounds of the auxiliary chain before each exchange; 0 trusts the closed form.
    rounds: Indices
    # The share of those rounds' column updates that are made.
    share: Array


def make_priors(b: Array, rate: Array, aux_sweeps: int) -> Priors:
    """Tabulate priors, given as stacks. Correlated rates mix slowly and get more rounds."""
    p = rate.shape[-1]
    half = 0.5 * (b[:, None] + np.arange(p))
    by_count = gammaln(half) - gammaln(half + 0.5) - np.log(2.0 * np.sqrt(np.pi))
    sizes = rate.diagonal(axis1=1, axis2=2)
    products = sizes[:, :, None] * sizes[:, None, :]
    squares = np.where(np.eye(p, dtype=bool), 0.0, rate**2 / products)
    by_pair = 0.5 * np.log(products) + 0.5 * (b[:, None, None] + 1.0) * np.log1p(-squares)
    diagonal = ~squares.any(axis=(1, 2))
    inflation = np.ones(len(b))
    inflation[~diagonal] = (np.linalg.inv(rate[~diagonal]) * rate[~diagonal]).max(axis=(1, 2))
    rounds = np.ceil(aux_sweeps * inflation).astype(np.int64)
    share = np.where(diagonal, np.minimum(_TIGHTEST / b, 1.0) ** 2, 1.0)
    return Priors(b, rate, diagonal, by_count, by_pair, rounds, share)


@inner
def count_common(graph: Graph, j: int, k: int, out: Indices | None = None) -> int:
    """Return the number of common neighbours, and list them in ``out`` if it is given."""
    count = 0
    for i in range(graph.degree[j]):
        common = graph.adjacent[k, graph.neighbours[j, i]]
        if out is not None:  # noqa: SIM102 (Numba prunes only a plain test)
            if common:
                out[count] = graph.neighbours[j, i]
        count += common  # without a branch, which would often be mispredicted
    return count


@inline
def closed_form(priors: Priors, m: int, graph: Graph, j: int, k: int, count: int) -> float:
    """Return the log ratio as if the ``count`` common neighbours were a separating clique.

    For an identity rate this is the formula of Mohammadi, Massam and Letac.
    """
    if count == 0 or priors.diagonal[m]:
        return priors.by_count[m, count] + priors.by_pair[m, j, k]
    return _closed_form_by_schur(priors, m, graph, j, k, count)


@inline
def prior_log_odds(
    graph: Graph, priors: Priors, log_odds: Array, j: int, k: int, count: int
) -> float:
    """Return an edge's log odds under the graph's prior, with every matrix's `closed_form`."""
    total = log_odds[j, k]
    for m in range(len(priors.b)):
        total += closed_form(priors, m, graph, j, k, count)
    return total


@allocating
def _closed_form_by_schur(
    priors: Priors, m: int, graph: Graph, j: int, k: int, count: int
) -> float:
    nodes, factor = np.empty(count + 2, np.int64), np.empty((count + 2, count + 2))
    count_common(graph, j, k, nodes)
    nodes[count], nodes[count + 1] = j, k
    factor_block(priors.rate[m], nodes, count + 2, factor)
    first, unexplained = factor[count, count] ** 2, factor[count + 1, count + 1] ** 2
    second = unexplained + factor[count + 1, count] ** 2
    power = 0.5 * (priors.b[m] + count + 1.0)
    return (
        priors.by_count[m, count]
        + 0.5 * np.log(first * second)
        + power * np.log(unexplained / second)
    )


@allocating
def closed_form_is_exact(graph: Graph, j: int, k: int) -> bool:
    """Tell whether the common neighbours are a clique that every other path from j to k meets."""
    p = len(graph.degree)
    queue, seen = np.empty(p, np.int64), np.zeros(p, np.bool_)
    count = count_common(graph, j, k, queue)
    for a in range(count):
        seen[queue[a]] = True
        for b in range(a):
            if not graph.adjacent[queue[a], queue[b]]:
                return False
    queue[0], seen[j] = j, True
    head, tail = 0, 1
    while head < tail:
        node = queue[head]
        head += 1
        for i in range(graph.degree[node]):
            other = graph.neighbours[node, i]
            if other == k:
                if node != j:
                    return False
            elif not seen[other]:
                seen[other], queue[tail] = True, other
                tail += 1
    return True


@kernel
def log_matern(order: float, x: float) -> float:
    """Return ``log E exp(-x**2 / (4 G))`` for ``G ~ Gamma(order)``, a scaled Bessel ``K``.

    The trapezoid rule in ``log G`` converges geometrically; its error here is below 1e-9.
    """
    quarter, curvature = 0.25 * x * x, np.sqrt(order * order + x * x)
    mode, step = 0.5 * (order + curvature), min(0.3, 0.6 / np.sqrt(curvature))
    peak = order * np.log(mode) - mode - quarter / mode
    total = 1.0
    for direction in (-step, step):
        t, term = np.log(mode), 1.0
        while term > 1e-12:
            t += direction
            g = np.exp(t)
            term = np.exp(order * t - g - quarter / g - peak)
            total += term
    return peak + np.log(total * step) - math.lgamma(order)


@inline
def largest_estimate(priors: Priors, m: int, j: int, k: int) -> float:
    """Return a bound on `exchange_estimate`: ``log g(0)``, where ``g`` is symmetric."""
    return priors.by_count[m, 0] + priors.by_pair[m, j, k] if priors.rate[m, j, k] == 0 else np.inf


@pasted
def exchange_estimate(
    rng: np.random.Generator,
    priors: Priors,
    auxiliary: Matrices,
    stale: Mask,
    m: int,
    graph: Graph,
    j: int,
    k: int,
) -> float:
    """Bring the auxiliary prior draw to the proposed ``graph``, and return ``log g(-F)``.

    The draw persists from one proposal to the next, so it is close to stationary except near the
    ``stale`` nodes, whose edges have changed. Each round redraws the columns around the edge, and
    two random ones so that many rounds give an exact draw. The edge's own ends always come last.
    """
    p, share, rounds = len(graph.degree), priors.share[m], priors.rounds[m]
    for node in range(p):
        if stale[m, node] and ((node != j and node != k) or rng.random() < share):
            update_column(rng, auxiliary, m, graph, node)
        stale[m, node] = False
    for done in range(1, rounds + 1):
        first, second = int(rng.random() * p), int(rng.random() * p)
        for node in range(p):
            near = graph.adjacent[j, node] or graph.adjacent[k, node] or node in (first, second)
            if near and node != j and node != k and rng.random() < share:
                update_column(rng, auxiliary, m, graph, node)
        if done == rounds or rng.random() < share:
            update_column(rng, auxiliary, m, graph, j)
            update_column(rng, auxiliary, m, graph, k)

    row, rate = auxiliary.whitened[m, 0], priors.rate[m]
    covariance_row(covariance(auxiliary, m), j, row)
    schur = -row[k] / (row[j] * auxiliary.variance[m, k] - row[k] ** 2)
    paths = auxiliary.omega[m, j, k] - schur
    shape = log_matern(0.5 * priors.b[m], paths * np.sqrt(rate[j, j] * rate[k, k]))
    return priors.by_count[m, 0] + priors.by_pair[m, j, k] + rate[j, k] * paths + shape


# The second stage of delayed acceptance, for a move that the closed-form ratio has let pass.


class Exchange(NamedTuple):
    """The priors, a draw from each, and the nodes at which that draw lags behind the graph."""

    priors: Priors
    auxiliary: Matrices
    stale: Mask


@inner
def flip(graph: Graph, exchange: Exchange, j: int, k: int) -> None:
    toggle(graph, j, k)
    for m in range(len(exchange.stale)):
        exchange.stale[m, j] = exchange.stale[m, k] = True


@inner
def flip_survives(
    rng: np.random.Generator, graph: Graph, exchange: Exchange, j: int, k: int
) -> bool:
    """Flip the edge, and flip it back unless the exchange step of every matrix accepts."""
    priors, count = exchange.priors, count_common(graph, j, k)
    flip(graph, exchange, j, k)
    adding = graph.adjacent[j, k]
    for m in range(len(priors.b)):
        if priors.rounds[m] == 0:
            continue
        expected, slack = closed_form(priors, m, graph, j, k, count), rng.standard_exponential()
        # Most removals would pass even the largest estimate, and so need none.
        certain = not adding and largest_estimate(priors, m, j, k) - expected <= slack
        if certain or closed_form_is_exact(graph, j, k):
            continue
        auxiliary, stale = exchange.auxiliary, exchange.stale
        estimate = exchange_estimate(rng, priors, auxiliary, stale, m, graph, j, k)
        log_ratio = estimate - expected if adding else expected - estimate
        if not log_ratio > -slack:
            flip(graph, exchange, j, k)
            return False
    return True


@pasted
def swap_survives(
    rng: np.random.Generator, graph: Graph, exchange: Exchange, j: int, old: int, new: int
) -> bool:
    """Remove the edge to ``old`` and add that to ``new``, or do neither. A negative node is none.

    Either direction passes through the same middle graph, which keeps detailed balance.
    """
    if old >= 0 and not flip_survives(rng, graph, exchange, j, old):
        return False
    if new >= 0 and not flip_survives(rng, graph, exchange, j, new):
        if old >= 0:
            flip(graph, exchange, j, old)
        return False
    return True
