"""The second stage of delayed acceptance, for a move that the closed-form ratio has let pass."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.arrays import Mask
from pymc_graphs.kernels.gwishart.ratio import (
    Priors,
    closed_form,
    closed_form_is_exact,
    count_common,
    exchange_estimate,
    largest_estimate,
)
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, toggle
from pymc_graphs.kernels.numerics.jit import inner, pasted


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
