"""Moves on the edges of a node that is mostly missing, with its missing cells integrated out.

Imputed cells agree with the current edges, so moves that condition on them hardly ever change one.
Write the matrix through the others' marginal precision ``K`` and the regression of node ``j`` on
its neighbours ``N``, with slopes ``beta`` and precision ``w``. The posterior is a G-Wishart kernel
in ``K`` on all rows, times a conjugate regression on the rows where ``j`` is seen.

The regression is proposed from that second factor, and ``K`` is kept wherever the graph lets it be.
Between neighbours that have no edge it must be ``-w beta beta'``, and the Metropolis ratio pays
for that change. Where the neighbours form a clique the move is a Gibbs step.
"""

import math

import numpy as np

from pymc_graphs.kernels.arrays import Array, Mask
from pymc_graphs.kernels.gwishart.exchange import Exchange, flip_survives
from pymc_graphs.kernels.gwishart.ratio import count_common, prior_log_odds
from pymc_graphs.kernels.gwishart.state import Graph
from pymc_graphs.kernels.numerics.jit import allocating, inner
from pymc_graphs.kernels.numerics.linalg import (
    dot,
    factor_block,
    factor_in_place,
    list_true,
    solve_upper,
)


@allocating
def _regress(
    rng: np.random.Generator, df: float, rate: Array, j: int, members: Mask, column: Array
) -> float:
    """Draw column ``j`` of the precision from the regression, and return its log integral."""
    p = len(rate)
    nodes, factor, slopes = np.empty(p, np.int64), np.empty((p, p)), np.empty(p)
    for k in range(p):
        column[k] = 0.0
    size = list_true(members, nodes)
    nodes[size] = j
    factor_block(rate, nodes, size + 1, factor)
    shape, half_squares = 0.5 * (df + size), 0.5 * factor[size, size] ** 2
    column[j] = rng.gamma(shape, 1.0 / half_squares)
    total = math.lgamma(shape) - shape * np.log(half_squares) + 0.5 * size * np.log(2.0 * np.pi)
    for a in range(size):
        slopes[a] = factor[size, a] + rng.standard_normal() / np.sqrt(column[j])
        total -= np.log(factor[a, a])
    solve_upper(factor, size, slopes)
    for a in range(size):
        column[nodes[a]] = -column[j] * slopes[a]
    return total


@allocating
def _log_marginal_kernel(omega: Array, df: float, rate: Array, j: int, work: Array) -> float:
    """Return the log G-Wishart kernel of ``K``; NaN unless it is positive definite."""
    p, total = len(omega), 0.0
    for a in range(p):
        for b in range(a + 1):
            work[a, b] = omega[a, b] - omega[a, j] * omega[b, j] / omega[j, j]
            total -= (0.5 if a == b else 1.0) * work[a, b] * rate[a, b]
    work[j, j] = 1.0
    factor_in_place(work, p)
    for a in range(p):
        total += (df - 2.0) * np.log(work[a, a])
    return total


@allocating
def redraw_regression(
    rng: np.random.Generator,
    omega: Array,
    graph: Graph,
    log_odds: Array,
    exchange: Exchange,
    j: int,
    df: float,
    rate: Array,
    seen_df: float,
    seen_rate: Array,
    proposals: int,
) -> None:
    """Propose new regressions for node ``j``, each with one random edge flipped or with none."""
    p = len(omega)
    proposed, work, column = np.empty((p, p)), np.empty((p, p)), np.empty(p)
    members = graph.adjacent[j].copy()
    current = _regress(rng, seen_df, seen_rate, j, members, column)
    current += _log_marginal_kernel(omega, df, rate, j, work)
    for _ in range(proposals):
        k, log_prior = int(rng.random() * p), 0.0
        for a in range(p):
            members[a] = graph.adjacent[j, a]
        if k != j:
            members[k] = not members[k]
            common = count_common(graph, j, k)
            log_prior = prior_log_odds(graph, exchange.priors, log_odds, j, k, common)
            log_prior *= 1.0 if members[k] else -1.0
        value = _regress(rng, seen_df, seen_rate, j, members, column)
        for a in range(p):
            for b in range(a + 1):
                entry = 0.0
                if a == j or b == j:
                    entry = column[b] if a == j else column[a]
                elif a == b or graph.adjacent[a, b]:
                    entry = omega[a, b] - omega[a, j] * omega[b, j] / omega[j, j]
                    entry += column[a] * column[b] / column[j]
                proposed[a, b] = proposed[b, a] = entry
        value += _log_marginal_kernel(proposed, df, rate, j, work)
        if value - current + log_prior > -rng.standard_exponential() and (
            k == j or flip_survives(rng, graph, exchange, j, k)
        ):
            current = value
            for a in range(p):
                for b in range(p):
                    omega[a, b] = proposed[a, b]


@inner
def redraw_scale(
    rng: np.random.Generator, omega: Array, degree: int, j: int, seen_df: float, seen_rate: Array
) -> None:
    """Multiply row and column ``j`` by a factor, which changes ``w`` and leaves ``K`` as it is.

    No other move can do that once ``K`` pins the products ``w beta beta'``. The factor has the
    density ``x**power exp(pull x - curvature x**2 / 2)``, which a normal at its mode bounds.
    """
    power, curvature = seen_df + degree - 1.0, omega[j, j] * seen_rate[j, j]
    pull = curvature - dot(omega[j], seen_rate[j], len(omega))
    mode = (pull + np.sqrt(pull * pull + 4.0 * curvature * power)) / (2.0 * curvature)
    while 0.0 < mode < np.inf:
        ratio = 1.0 + rng.standard_normal() / (mode * np.sqrt(curvature))
        if ratio > 0.0 and power * (np.log(ratio) - ratio + 1.0) > -rng.standard_exponential():
            for k in range(len(omega)):
                omega[j, k] *= ratio * mode
                omega[k, j] *= ratio * mode
            return
