"""A joint move of a matrix and of a variable that multiplies it, such as a log volatility.

The data see only their product, so each pins the other, and only the priors tell them apart. The
move shifts the variable and rescales the matrix to match. Numbers find the direction, and PyMC's
logp judges the move, so a wrong direction would only be rejected.
"""

from typing import Any

import numpy as np

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import dependents, reached_through_bounds
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.steps.likelihoods.rest import Rest
from pymc_graphs.steps.likelihoods.term import Term
from pymc_graphs.steps.scaling import Scaling

_MOST_COLUMNS, _PROBE = 20, 0.1


class SharedScale:
    """Adding 1 to ``rv`` adds ``slope`` to each log spread; if ``by_column``, to its own."""

    def __init__(
        self,
        model: Any,
        prior: Tensor,
        rv: Tensor,
        slope: float,
        by_column: bool,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self._key, self._slope, self._by_column = model.rvs_to_values[rv].name, slope, by_column
        terms = [rv]
        for source in (rv, prior):
            terms += (users := dependents(model, source)) + reached_through_bounds(
                model, source, users
            )
        self._density = Rest(model, [prior], list(dict.fromkeys(terms)), compile_kwargs, False)

    @np.errstate(all="ignore")
    def move(
        self,
        rng: np.random.Generator,
        point: Point,
        scaling: Scaling,
        log_steps: Array,
        gain: float,
    ) -> None:
        """Try a step for all nodes, and one for each of some nodes. Adapt them by ``gain``."""
        p, density = len(log_steps) - 1, self._density
        value = density.logp(scaling.matrices, density.given(point))
        for j in [p, *rng.permutation(p)[: _MOST_COLUMNS * self._by_column]]:
            step, old = np.exp(log_steps[j]) * rng.standard_normal(), point[self._key]
            shift = step if j == p else step * (np.arange(p) == j)
            moved = {self._key: np.asarray(old + shift, old.dtype)}
            log_ratio = scaling.propose(-self._slope * shift * np.ones(p))
            proposed = density.logp(scaling.proposed, density.given(point | moved))
            if passed := scaling.settle(rng, log_ratio + proposed - value):
                value = proposed
                point.update(moved)
            log_steps[j] = min(1.0, log_steps[j] + gain * (passed - 0.4))


def find_shared_scales(
    model: Any,
    prior: Tensor,
    terms: list[Term],
    point: Point,
    compile_kwargs: dict[str, Any] | None,
) -> list[SharedScale]:
    """Return a move for each variable whose shift multiplies the scales of all a term's rows."""
    found, scaled = [], [term for term in terms if term.has_random_scales]
    for rv in model.free_RVs if scaled else ():
        key, p = model.rvs_to_values[rv].name, prior.type.shape[-1]
        if point[key].dtype.kind != "f" or hasattr(rv.owner.op, "family"):
            continue
        if prior in dependents(model, rv):
            continue
        for term in scaled:
            slopes = _slopes(term, point, key, 1.0)
            if abs(slopes[0]) > 1e-3 and np.allclose(slopes, slopes[0], rtol=1e-3):
                first = np.arange(p) == 0
                by_column = point[key].shape[-1:] == (p,) and np.allclose(
                    _slopes(term, point, key, first), slopes * first, atol=1e-4
                )
                found.append(SharedScale(model, prior, rv, slopes[0], by_column, compile_kwargs))
                break
    return found


def _slopes(term: Term, point: Point, key: str, direction: Any) -> Array:
    """Return how fast each node's log spread follows a variable; NaN unless all rows agree."""
    moved = point | {key: np.asarray(point[key] + _PROBE * direction, point[key].dtype)}
    before, after = (np.abs(term.scales(term.inputs(own))) for own in (point, moved))
    slopes = (np.log(before / after) / _PROBE * np.ones(term.p)).reshape(-1, term.p)
    return np.where(np.ptp(slopes, axis=0) < 1e-4, slopes[0], np.nan)
