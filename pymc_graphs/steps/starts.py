"""Giving a typical start to the latent variables that other steps move."""

import numpy as np

from pymc_graphs.backend.aliases import Point
from pymc_graphs.terms.plan import GraphPlan
from pymc_graphs.terms.starts import Start

# The shares of the way to a draw that are tried, until the model allows one.
_SHARES = 0.5 ** np.arange(8)


@np.errstate(all="ignore")
def spread_latents(rng: np.random.Generator, plan: GraphPlan, point: Point) -> None:
    for start in plan.starts:
        if start.rv in plan.variables or not start.is_untypical(point):
            continue
        old, step = point[start.key], _way_to_a_draw(rng, start, point)
        for share in _SHARES:
            moved = {start.key: np.asarray(old + share * step, old.dtype)}
            if start.is_possible(point | moved):
                point.update(moved)
                break


def _way_to_a_draw(rng: np.random.Generator, start: Start, point: Point) -> np.ndarray:
    """Where a variable's law gives no draw that its transform allows, jitter it as PyMC would."""
    old = point[start.key]
    jitter = rng.uniform(-1.0, 1.0, old.shape)
    try:
        way = start.draw(rng, point).reshape(old.shape) - old
    except (NotImplementedError, ValueError):
        return jitter
    return np.where(np.isfinite(way), way, jitter)
