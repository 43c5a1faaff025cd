"""Conjugate updates for a Beta ``pi`` and a Gamma ``lam``, which `pymc_graphs.sample` uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.distributions import transforms
from pytensor.tensor.random.basic import BetaRV, GammaRV
from scipy.special import expit

from pymc_graphs._symbolic import Tensor, dependents, evaluate, is_random, unwrap, value_ancestors
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraphRV
from pymc_graphs.distributions.lasso import LassoRV
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.distributions.spike_slab import SpikeSlabRV
from pymc_graphs.distributions.transforms import PositiveDefinite
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.packing import unpack
from pymc_graphs.kernels.regression import slab_probability
from pymc_graphs.steps.base import GraphStep, Updater
from pymc_graphs.steps.inputs import Inputs, Point

# For each hyperprior: the parameter that it is conjugate for, in which priors, and its transform.
_RULES = {
    BetaRV: ("pi", (SpikeSlabRV, BernoulliGraphRV), transforms.logodds),
    GammaRV: ("lam", (ShrinkageRV,), transforms.log),
}


def is_conjugate(model: Any, rv: Tensor) -> bool:
    """Tell whether a scalar with fixed parameters serves only as ``pi``, or only as ``lam``."""
    if type(rv.owner.op) not in _RULES or rv.ndim or any(map(is_random, rv.owner.inputs[2:])):
        return False
    role, families, transform = _RULES[type(rv.owner.op)]
    children = dependents(model, rv)
    for child in children:
        if child not in model.free_RVs or not isinstance(child.owner.op, families):
            return False
        others = child.owner.op.named_parameters(child.owner)
        if unwrap(others.pop(role)) is not rv or rv in value_ancestors(
            others.values(), model.basic_RVs
        ):
            return False
        if not isinstance(model.rvs_to_transforms[child], PositiveDefinite | None):
            return False
    return bool(children) and type(model.rvs_to_transforms[rv]) is type(transform)


class _HyperUpdater(Updater):
    def __init__(self, model: Any, rv: Tensor, compile_kwargs: dict[str, Any] | None) -> None:
        self.name, self.variables, self._key = rv.name, [rv], model.rvs_to_values[rv].name
        self._role = _RULES[type(rv.owner.op)][0]
        self._prior = [float(evaluate(value)) for value in rv.owner.inputs[2:]]
        self._children = []
        for child in dependents(model, rv):
            others = child.owner.op.named_parameters(child.owner)
            del others[self._role]
            wanted = {key: others[key] for key in ("v0", "v1", "scale") if key in others}
            inputs = Inputs(model, wanted, compile_kwargs)
            self._children.append((child.owner.op, model.rvs_to_values[child].name, inputs))

    @staticmethod
    def _scaled(op: ShrinkageRV, value: Array, scale: Array) -> Array:
        units = op.units(scale)
        return value * np.outer(units, units) if value.ndim == 2 else unpack(value, units)

    def update(self, rng: np.random.Generator, point: Point, sweeps: int) -> dict[str, int]:
        draw = self._draw_pi if self._role == "pi" else self._draw_lam
        point[self._key] = np.asarray(draw(rng, point))
        return {}

    def _draw_pi(self, rng: np.random.Generator, point: Point) -> float:
        """Return the log odds of a Beta draw, given indicators that are drawn first."""
        (a, b), pi = self._prior, expit(point[self._key])
        for op, key, inputs in self._children:
            values = inputs(point)
            matrix = self._scaled(op, point[key], values["scale"]) if values else point[key]
            lower = np.tri(len(matrix), k=-1, dtype=bool)
            edges = matrix[lower]
            if values:
                v0, v1 = (v[lower] if v.size > 1 else v[0] for v in (values["v0"], values["v1"]))
                edges = rng.random(len(edges)) < slab_probability(edges, v0, v1, pi)
            a, b = a + np.count_nonzero(edges), b + len(edges) - np.count_nonzero(edges)
        return _log_gamma(rng, a) - _log_gamma(rng, b)

    def _draw_lam(self, rng: np.random.Generator, point: Point) -> float:
        """Return the log of a Gamma draw: section 2.5 of Wang (2012)."""
        shape, rate = self._prior[0], 1.0 / self._prior[1]
        for op, key, inputs in self._children:
            matrix = self._scaled(op, point[key], inputs(point)["scale"])
            p = len(matrix)
            shape += p * (p + 1) / 2 if isinstance(op, LassoRV) else p
            rate += 0.5 * (np.abs(matrix).sum() if isinstance(op, LassoRV) else matrix.trace())
        return _log_gamma(rng, shape) - np.log(rate)


def _log_gamma(rng: np.random.Generator, shape: float) -> float:
    """Return the log of a Gamma draw, which for a small shape would itself underflow."""
    return float(np.log(rng.gamma(shape + 1.0)) - rng.standard_exponential() / shape)


class ConjugateGibbs(GraphStep):
    """Takes variables that `is_conjugate` accepts. PyMC cannot pick it: that needs the model."""

    name = "conjugate_gibbs"

    @classmethod
    def _suits(cls, op: Any) -> bool:
        return type(op) in _RULES

    def _make_updaters(
        self, model: Any, rvs: list[Tensor], point: Point, compile_kwargs: dict[str, Any] | None
    ) -> Sequence[Updater]:
        return [_HyperUpdater(model, rv, compile_kwargs) for rv in rvs]
