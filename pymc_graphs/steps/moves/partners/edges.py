"""Adding and removing edges under a point mass, while all else shifts to keep the fit.

An entry that leaves 0 takes the other free numbers along a straight line: the one on which, under
the tuned curvature, they stay at their best. That shear preserves volume. The entry's new value is
proposed from the normal law that the slope along this line implies, as in Green (1995).
"""

import numpy as np
from scipy.linalg import cho_solve

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.kernels.numerics.linalg import cholesky
from pymc_graphs.steps.correction.walk import SmoothPrior
from pymc_graphs.steps.moves.partners.ridge import Dynamics, Ridge, Visit

_MOST_FLIPS = 32


def flip_edges(
    rng: np.random.Generator,
    ridge: Ridge,
    dynamics: Dynamics,
    place: Array,
    prior: SmoothPrior,
    entries: EntryPrior,
) -> Array:
    """Offer a flip to some of the uncertain entries whose spike is a point mass."""
    spike, slab, odds = (part[ridge.cells] for part in entries)
    is_open = (ridge.copies == 2) & (spike == np.inf) & (odds > 0) & (odds < np.inf)
    if not is_open.any():
        return place
    # An entry at 0 adds nothing to this density, so it serves every graph.
    prior = prior._replace(
        precisions=np.where(ridge.matrix(is_open), entries.slab, prior.precisions)
    )
    mass, visit = dynamics.stiffness(ridge, prior.precisions), ridge.posterior(place, prior)
    for cell in rng.permutation(np.flatnonzero(is_open))[:_MOST_FLIPS]:
        is_free = mass.diagonal() < np.inf
        is_free[: len(is_open)] &= ~is_open | (place[: len(is_open)] != 0)
        line, curvature = _line(mass, is_free, cell)
        weight = float(np.log(odds[cell]) + 0.5 * np.log(slab[cell] / curvature))
        place, visit = _flip(rng, ridge, prior, place, visit, cell, line, curvature, weight)
    return place


def _line(mass: Array, is_free: np.ndarray, cell: int) -> tuple[Array, float]:
    """Return the change of all numbers for a unit of this entry, and the curvature along it."""
    others = np.flatnonzero(is_free & (np.arange(len(mass)) != cell))
    line = np.zeros(len(mass))
    line[others] = -cho_solve((cholesky(mass[np.ix_(others, others)]), True), mass[others, cell])
    line[cell] = 1.0
    return line, float(mass[cell, cell] + mass[cell, others] @ line[others])


def _flip(
    rng: np.random.Generator,
    ridge: Ridge,
    prior: SmoothPrior,
    place: Array,
    visit: Visit,
    cell: int,
    line: Array,
    curvature: float,
    weight: float,
) -> tuple[Array, Visit]:
    """``weight`` is the log of the prior odds, times the proposal's width over the slab's."""
    is_added, size = place[cell] == 0, place[cell]
    if is_added:
        size = visit.slope @ line / curvature + rng.standard_normal() / np.sqrt(curvature)
    moved = place + (size if is_added else -size) * line
    arrival = ridge.posterior(moved, prior)
    without, with_edge = (visit, arrival) if is_added else (arrival, visit)
    miss = size - without.slope @ line / curvature
    gain = with_edge.value - without.value + weight + 0.5 * curvature * miss**2
    if arrival.value > -np.inf and (gain if is_added else -gain) > -rng.standard_exponential():
        return moved, arrival
    return place, visit
