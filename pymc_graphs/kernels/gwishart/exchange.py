"""The second stage of delayed acceptance, for a move that the closed-form ratio has let pass."""

from typing import NamedTuple

import numpy as np

from pymc_graphs.kernels.gwishart.ratio import (
    Priors,
    closed_form,
    closed_form_is_exact,
    count_common,
    exchange_estimate,
)
from pymc_graphs.kernels.gwishart.state import Graph, Matrices, toggle
from pymc_graphs.kernels.numerics.jit import Mask, inner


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
        # Here the closed form is the largest value of the estimate, so no removal can fail.
        certain = not adding and count == 0 and priors.rate[m, j, k] == 0.0
        if priors.rounds[m] == 0 or certain or closed_form_is_exact(graph, j, k):
            continue
        excess = exchange_estimate(rng, priors, exchange.auxiliary, exchange.stale, m, graph, j, k)
        excess -= closed_form(priors, m, graph, j, k, count)
        if not (excess if adding else -excess) > -rng.standard_exponential():
            flip(graph, exchange, j, k)
            return False
    return True


@inner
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
