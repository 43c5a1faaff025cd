"""The step that draws conjugate hyperparameters."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from scipy.special import expit

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import TruncatedRV
from pymc_graphs.backend.symbolic import dependents, evaluate
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.lasso import LassoRV
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.latent.regression import slab_probability
from pymc_graphs.kernels.numerics.packing import unpack
from pymc_graphs.kernels.numerics.variates import gamma_below
from pymc_graphs.steps.base import GraphStep, Stats, Updater
from pymc_graphs.steps.hyperparameters.conjugacy import RULES, hyperprior, named_parameters
from pymc_graphs.steps.inputs import Inputs, by_index

_NEEDED = {"pi": ("v0", "v1", "scale"), "v1": ("v0", "pi", "scale"), "lam": ("scale",)}
# Beyond these log odds a probability would round to 0 or 1, where PyMC's logp can be infinite.
_MOST_LOG_ODDS = 30.0


class _HyperUpdater(Updater):
    def __init__(self, model: Any, rv: Tensor, compile_kwargs: dict[str, Any] | None) -> None:
        self.name, self.variables, self._key = rv.name, [rv], model.rvs_to_values[rv].name
        law, parameters = hyperprior(rv)
        self._role, self.stats = RULES[law][0], {}
        self._prior = [evaluate(value).astype(float) for value in parameters]
        self._children = []
        for child in dependents(model, rv):
            others = named_parameters(child)
            wanted = {key: others[key] for key in _NEEDED[self._role] if key in others}
            if self._role == "pi":  # its own entries show as -1, -2, ...
                shape = tuple(evaluate(rv.shape))
                marks = -1.0 - np.arange(np.prod(shape, dtype=int)).reshape(shape)
                marked = rv.type.filter_variable(pt.constant(marks, dtype=rv.dtype))
                own = others["pi"]
                wanted["pi"] = marked if own is rv else graph_replace(own, {rv: marked})
            inputs = Inputs(model, wanted, compile_kwargs)
            key, batch = model.rvs_to_values[child].name, child.type.shape[:-2]
            self._children.append((child.owner.op, key, batch, inputs))

    def _matrices(self, point: Point) -> Iterator[tuple[Any, Array, Point]]:
        """Yield each child's op, its matrices in the prior's units, and their other parameters."""
        for op, key, batch, inputs in self._children:
            if isinstance(op, SpikeSlabCoefficientsRV):
                yield op, point[key], inputs(point)
                continue
            for index, values in zip(
                np.ndindex(batch), by_index(op, inputs(point), batch), strict=True
            ):
                matrix = point[key][index]
                if "scale" in values:
                    units = op.units(values.pop("scale"))
                    packed = matrix.ndim == 1
                    matrix = unpack(matrix, units) if packed else matrix * units * units[:, None]
                yield op, matrix, values

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        draw = {"pi": self._draw_pi, "v1": self._draw_variance, "lam": self._draw_lam}[self._role]
        point[self._key] = np.asarray(draw(rng, point))
        return {}

    def _entries(self, point: Point) -> Iterator[tuple[Array, Point]]:
        """Yield each child's entries that have an indicator, and its parameters for each."""
        for op, matrix, values in self._matrices(point):
            if isinstance(op, SpikeSlabCoefficientsRV):
                wide = {k: np.broadcast_to(v, matrix.shape).ravel() for k, v in values.items()}
                yield matrix.ravel(), wide
                continue
            entries = matrix.take(pairs := _pairs(len(matrix)))
            yield entries, {k: v.take(pairs, mode="clip") for k, v in values.items()}

    def _draw_pi(self, rng: np.random.Generator, point: Point) -> Array:
        """Return the log odds of Beta draws."""
        old = expit(point[self._key])
        a, b = (np.ravel(part + 0.0 * old) for part in self._prior)
        for entries, values in self._entries(point):
            own = values["pi"] < 0
            which, entries = (-1 - values.pop("pi")[own]).astype(int), entries[own]
            if values:
                widths = values["v0"][own], values["v1"][own]
                entries = slab_probability(entries, *widths, old.ravel()[which])
            edges = rng.random(len(entries)) < entries
            a, b = a + np.bincount(which, edges, old.size), b + np.bincount(which, ~edges, old.size)
        odds = _log_gamma(rng, a) - _log_gamma(rng, b)
        return odds.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS).reshape(old.shape)

    def _draw_variance(self, rng: np.random.Generator, point: Point) -> float:
        """Return the log of an inverse Gamma draw's excess over its lower bound."""
        shape, rate, lower = (*map(float, self._prior), 0.0)[:3]
        old, floor = lower + np.exp(point[self._key]), max(lower, 1e-200)
        for entries, values in self._entries(point):
            edges = rng.random(len(entries)) < slab_probability(entries, v1=np.sqrt(old), **values)
            shape, rate = shape + 0.5 * edges.sum(), rate + 0.5 * float(np.sum(entries[edges] ** 2))
            floor = max(floor, values["v0"].max() ** 2)
        new = rate / max(gamma_below(rng, shape, rate / floor), 1e-100)
        return np.log(max(new - lower, 1e-15 * new))

    def _draw_lam(self, rng: np.random.Generator, point: Point) -> float:
        """Return the log of a Gamma draw: section 2.5 of Wang (2012)."""
        shape, rate = float(self._prior[0]), 1.0 / float(self._prior[1])
        for op, matrix, _ in self._matrices(point):
            p = len(matrix)
            shape += p * (p + 1) / 2 if isinstance(op, LassoRV) else p
            rate += 0.5 * (np.abs(matrix).sum() if isinstance(op, LassoRV) else matrix.trace())
        return _log_gamma(rng, shape) - np.log(rate)


@cache
def _pairs(p: int) -> Indices:
    """Return the flat positions below the diagonal."""
    return np.flatnonzero(np.tri(p, k=-1))


def _log_gamma(rng: np.random.Generator, shape: Any) -> Any:
    """Return the log of a Gamma draw, which for a small shape would itself underflow."""
    return np.log(rng.gamma(shape + 1.0)) - rng.standard_exponential(np.shape(shape)) / shape


class ConjugateGibbs(GraphStep):
    """Takes variables that `is_conjugate` accepts. PyMC cannot pick it: that needs the model."""

    name = "conjugate_gibbs"

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return type(op) in RULES or isinstance(op, TruncatedRV)

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        return [_HyperUpdater(model, rv, compile_kwargs) for rv in rvs]
