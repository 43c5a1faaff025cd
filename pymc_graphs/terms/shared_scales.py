"""Finding the variables that multiply a matrix, such as a log volatility.

Numbers find the direction of the joint move, and PyMC's logp judges it, so a wrong direction would
only be rejected.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, reached_through_bounds
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.conjugate.term import Term
from pymc_graphs.terms.refusals import Unsupported
from pymc_graphs.terms.variables import is_movable

_PROBE = 0.1


@dataclass(frozen=True)
class SharedScale:
    """Adding 1 to ``rv`` adds ``slope`` to each log spread; if ``by_column``, to its own."""

    rv: Tensor
    key: str
    slope: float
    by_column: bool
    # The variables and potentials whose density the move changes, beside the matrix's prior.
    terms: list[Tensor]


def find_shared_scales(
    model: pm.Model, prior: Tensor, terms: list[Term], start: Point
) -> Iterator[SharedScale]:
    """Yield each variable whose shift multiplies the scales of all a term's rows."""
    scaled = [term for term in terms if term.has_random_scales]
    if not scaled or not all(term.has_density for term in terms):
        return
    for rv in filter(is_movable, model.free_RVs):
        key, users = model.rvs_to_values[rv].name, dependents(model, rv)
        reached = [rv, *users, *reached_through_bounds(model, rv, users)]
        if prior in reached:
            continue
        for term in scaled:
            slopes = _slopes(term, start, key, 1.0)
            if abs(slopes[0]) > 1e-3 and np.allclose(slopes, slopes[0], rtol=1e-3):
                first = np.arange(term.p) == 0
                by_column = start[key].shape[-1:] == (term.p,) and np.allclose(
                    _slopes(term, start, key, first), slopes * first, atol=1e-4
                )
                users = dependents(model, prior)
                reached += users + reached_through_bounds(model, prior, users)
                yield SharedScale(rv, key, slopes[0], by_column, list(dict.fromkeys(reached)))
                break


def _slopes(term: Term, point: Point, key: str, direction: ArrayLike) -> Array:
    """Return how fast each node's log spread follows a variable; NaN unless all rows agree."""
    moved = point | {key: point[key] + _PROBE * np.asarray(direction)}
    try:
        before, after = (np.abs(term.scales(term.inputs(end))) for end in (point, moved))
    except Unsupported:
        return np.full(term.p, np.nan)
    slopes = (np.log(before / after) / _PROBE * np.ones(term.p)).reshape(-1, term.p)
    return np.where(np.ptp(slopes, axis=0) < 1e-4, slopes[0], np.nan)
