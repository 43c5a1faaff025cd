"""Leading a chain to the mode in which the matrix has its full share of the covariance.

Where a factor takes over one node's variance, that node's edges can make up for any misfit. Such a
mode has little mass, but a chain that starts far off tends to fall into it, and stays for thousands
of draws. Nothing here keeps the posterior, so it serves tuning alone.
"""

import numpy as np

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.columns import reversible
from pymc_graphs.kernels.columns.entries import EntryPrior
from pymc_graphs.steps.correction.walk import SmoothPrior
from pymc_graphs.steps.moves.partners.ridge import Dynamics, Ridge

_HARDEST_PUSH = 30.0
# The spike's widths in the moves of a search, as partial correlations.
_WIDTHS = np.geomspace(0.15, 0.02, 120)
# The search measures the curvature again after so many moves.
_REFIT = 5


def pushed(
    ridge: Ridge, dynamics: Dynamics, place: Array, prior: SmoothPrior, strength: float
) -> SmoothPrior:
    """Give the prior a further power of the determinant, whose sign is that of ``strength``."""
    assert dynamics.curvature is not None
    # What the data tell of the diagonal, in the same units. The push must stay far below it.
    told = (dynamics.curvature.diagonal() * place**2)[np.flatnonzero(ridge.copies == 1)]
    push = strength * min(_HARDEST_PUSH, 0.05 * float(np.median(told)))
    return prior._replace(power=prior.power + push)


def narrow_the_spike(
    rng: np.random.Generator, ridge: Ridge, start: Array, prior: SmoothPrior, entries: EntryPrior
) -> Array:
    """Move under a wide spike that narrows, and then set the spike's entries to 0.

    A point mass gives the partners no room, so a chain under it keeps the first graph that fits.
    """
    place, dynamics, is_mass = start, Dynamics(), entries.spike == np.inf
    for count, width in enumerate(_WIDTHS):
        if count % _REFIT == 0:
            dynamics.measure(ridge, place)
        if dynamics.curvature is None:
            return start
        matrix = ridge.matrix(place)
        wide = 1.0 / (width**2 * np.outer(matrix.diagonal(), matrix.diagonal()))
        spike = np.where(is_mass, np.maximum(wide, entries.slab), entries.spike)
        in_slab = reversible.indicators(rng, matrix, entries._replace(spike=spike))
        precisions = np.where(in_slab, entries.slab, spike)
        np.fill_diagonal(precisions, 0.0)
        place = dynamics.travel(rng, ridge, place, prior._replace(precisions=precisions), True)
    is_zero = (is_mass & ~in_slab)[ridge.cells] & (ridge.copies == 2)
    place[np.flatnonzero(is_zero)] = 0.0
    return place if ridge.posterior(place, prior).value > -np.inf else start
