"""The hyperpriors that have a conjugate update: on ``pi``, ``lam``, ``v1**2`` and ``weights``."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph.op import Op
from pytensor.tensor.random.basic import BetaRV, DirichletRV, GammaRV, InvGammaRV
from scipy.special import expit, log_expit, logsumexp

from pymc_graphs.analysis.check import Check
from pymc_graphs.analysis.inputs import Compilable, Inputs
from pymc_graphs.analysis.plan import Block, Plan, register
from pymc_graphs.analysis.refusals import Refusal
from pymc_graphs.analysis.variables import by_index
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.private import IntervalTransform, TruncatedRV
from pymc_graphs.backend.symbolic import (
    dependents,
    evaluate,
    is_constant,
    is_random,
    moved_inputs,
    scalar_op,
    substitute,
    unwrap,
    value_ancestors,
)
from pymc_graphs.distributions.matrix import MatrixRV, PositiveDefinite
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.columns.sizes import (
    LEAST_LOG_WEIGHT,
    MOST_LOG_ODDS,
    component_log_densities,
)
from pymc_graphs.kernels.latent.regression import slab_probability
from pymc_graphs.kernels.numerics.linalg import unpack
from pymc_graphs.kernels.numerics.variates import gamma_below
from pymc_graphs.step.base import BlockStep, Stats, Updater

# For each hyperprior: the parameter that it is conjugate for, and the transform that it must have.
_RULES = {
    BetaRV: ("pi", transforms.logodds),
    GammaRV: ("lam", transforms.log),
    InvGammaRV: ("v1", transforms.log),
    DirichletRV: ("weights", transforms.simplex),
}

# The parameters that may differ from edge to edge.
_SPREAD = ("pi", "v1")

_NEEDED = {
    "pi": ("v0", "v1", "scale"),
    "v1": ("v0", "pi", "scale"),
    "lam": ("scale",),
    "weights": ("v1", "pi", "signs", "classes", "sizes", "scale"),
}


def _square(tensor: Tensor) -> Tensor | None:
    """Return ``x`` if the tensor is written as the square root of ``x``."""
    if (op := scalar_op(tensor)) is None:
        return None
    inputs = tensor.owner.inputs
    halved = (
        isinstance(op, ps.Pow) and is_constant(inputs[1]) and np.all(evaluate(inputs[1]) == 0.5)
    )
    return unwrap(inputs[0]) if halved or isinstance(op, ps.Sqrt) else None


def _arranges(model: pm.Model, tensor: Tensor, rv: Tensor) -> bool:
    """Tell whether each entry of a tensor is a copy of an entry of ``rv``, or is free of ``rv``."""

    def is_free(part: Tensor) -> bool:
        return rv not in value_ancestors([part], model.basic_RVs)

    if (tensor := unwrap(tensor)) is rv or is_free(tensor):
        return True
    moved = [1, 2] if isinstance(scalar_op(tensor), ps.Switch) else moved_inputs(tensor.owner)
    return all(
        _arranges(model, source, rv) if i in moved else is_free(source)
        for i, source in enumerate(tensor.owner.inputs)
    )


def _named_parameters(child: Tensor) -> dict[str, Tensor]:
    op = child.owner.op
    return dict(zip(op.parameters, op.dist_params(child.owner), strict=True))


def _hyperprior(rv: Tensor) -> tuple[type, list[Tensor]]:
    """Return the type of a variable's law and its parameters.

    An inverse Gamma law may be cut off below, and has that bound as a third parameter.
    """
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, TruncatedRV) and isinstance(op.base_rv_op, InvGammaRV):
        lower, upper = inputs[4:6]
        if is_constant(lower) and is_constant(upper) and np.all(evaluate(upper) == np.inf):
            return InvGammaRV, inputs[2:5]
    return type(op), inputs[2:]


def is_conjugate(model: pm.Model, rv: Tensor) -> bool:
    """Tell whether a variable with fixed parameters serves only as its law's parameter in `_RULES`.

    A ``lam`` or a ``v1**2`` must be a scalar. A ``pi`` or a ``v1**2`` may be spread over the edges
    in any way, even at random.
    """
    law, parameters = _hyperprior(rv)
    if law not in _RULES or any(map(is_random, parameters)):
        return False
    role, transform = _RULES[law]
    if rv.ndim and role in ("lam", "v1"):
        return False
    children = dependents(model, rv)
    for child in children:
        if child not in model.free_RVs or role not in getattr(
            child.owner.op, "conjugate_parameters", ()
        ):
            return False
        others = _named_parameters(child)
        use = unwrap(others.pop(role))
        use = _square(use) if role == "v1" else use
        direct = use is not None and _arranges(model, use, rv) if role in _SPREAD else use is rv
        if not direct or rv in value_ancestors(others.values(), model.basic_RVs):
            return False
        if not isinstance(model.rvs_to_transforms[child], PositiveDefinite | None):
            return False
    actual = model.rvs_to_transforms[rv]
    if not children:
        return False
    if not isinstance(rv.owner.op, TruncatedRV):
        return type(actual) is type(transform)
    if not isinstance(actual, IntervalTransform):
        return False
    # The point must hold log(value - lower).
    excess = actual.backward(pt.constant(0.0), *rv.owner.inputs) - parameters[2]
    return bool(np.isclose(evaluate(excess), 1))


@dataclass(frozen=True)
class _Child(Compilable):
    """A prior that takes the hyperparameter, with those of its other parameters that matter."""

    compiled_parts = ("parameters",)

    op: Op
    key: str
    batch: tuple[int, ...]
    parameters: Inputs


@register
class Hyperparameter(Block):
    """A variable that `is_conjugate` accepts, and what its children say of it."""

    compiled_parts = ("_children",)

    @classmethod
    def find(cls, check: Check, plan: Plan) -> list[Self]:
        found, moved = [], plan.moved_with_graphs
        for rv in (rv for rv in check.model.free_RVs if rv not in moved):
            with suppress(Refusal), check.attempt(rv.name, rv):
                if is_conjugate(check.model, rv):
                    hyper = cls(check.model, rv)
                    hyper.verify(check)
                    found.append(hyper)
        return found

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        self.rv, self.key, self.users = rv, model.rvs_to_values[rv].name, dependents(model, rv)
        law, parameters = _hyperprior(rv)
        self.role, self.variables = _RULES[law][0], [rv]
        self.prior = [evaluate(value).astype(float) for value in parameters]
        self._children = []
        for child in self.users:
            others = _named_parameters(child)
            wanted = {key: others[key] for key in _NEEDED[self.role] if key in others}
            if "v0" in wanted and is_constant(wanted["v0"]) and not evaluate(wanted["v0"]).any():
                # Under point masses an entry shows its own indicator, whatever the other one is.
                other = "v1" if self.role == "pi" else "pi"
                wanted[other] = pt.constant(np.full((1,) * wanted[other].ndim, 0.5))
            if self.role in _SPREAD:  # its own entries show as -1, -2, ...
                shape = tuple(evaluate(rv.shape))
                marks = -1.0 - np.arange(np.prod(shape, dtype=int)).reshape(shape)
                marked = rv.type.filter_variable(pt.constant(marks, dtype=rv.dtype))
                use = others["pi"] if self.role == "pi" else _square(unwrap(others["v1"]))
                (wanted[self.role],) = substitute([use], {rv: marked})
                wanted[self.role] = pt.atleast_Nd(wanted[self.role], n=others[self.role].ndim)
            key, batch = model.rvs_to_values[child].name, child.type.shape[:-2]
            self._children.append(_Child(child.owner.op, key, batch, Inputs(model, wanted)))

    def __str__(self) -> str:
        return f"Conjugate {self.role}: {self.rv.name}"

    def verify(self, check: Check) -> None:
        def predict(before: Point, after: Point) -> float:
            old, new = (_hyper_log_density(self, before, end[self.key]) for end in (before, after))
            return new - old

        check.require([self.rv, *self.users], check.changing([self.rv]), predict)
        check.require_confined([self.rv], self.users)

    def _matrices(self, point: Point) -> Iterator[tuple[Op, Array, Point]]:
        """Yield each child's op, its matrices in the prior's units, and their other parameters."""
        for child in self._children:
            op, key, batch, parameters = child.op, child.key, child.batch, child.parameters
            if not isinstance(op, MatrixRV):
                yield op, point[key], parameters(point)
                continue
            each = by_index(op, parameters(point), batch)
            for index, values in zip(np.ndindex(batch), each, strict=True):
                matrix = point[key][index]
                if "scale" in values:
                    units = op.units(values.pop("scale"))
                    packed = matrix.ndim == 1
                    matrix = unpack(matrix, units) if packed else matrix * units * units[:, None]
                yield op, matrix, values

    def entries(self, point: Point) -> Iterator[tuple[Array, Point]]:
        """Yield each child's entries whose indicators involve it, and their other parameters.

        For a ``pi``, the parameter ``which`` is the flat position of each one's own.
        """
        for op, matrix, values in self._matrices(point):
            if not isinstance(op, MatrixRV):
                entries = matrix.ravel()
                values = {k: np.broadcast_to(v, matrix.shape).ravel() for k, v in values.items()}
            else:
                pairs = _pairs(len(matrix))
                entries = matrix.take(pairs)
                values = {k: v.take(pairs, mode="clip") for k, v in values.items()}
            marks = values.pop(self.role)
            if self.role == "pi":
                values["which"] = (-1 - marks).astype(int)
            entries, values = entries[marks < 0], {k: v[marks < 0] for k, v in values.items()}
            yield entries, values

    def sized_edges(self, point: Point, weights: Array) -> Iterator[tuple[Indices, Array]]:
        """Yield the class of each child's edges, and their `component_log_densities`."""
        for _, matrix, values in self._matrices(point):
            pairs, sizes = _pairs(len(matrix)), values.pop("sizes")
            pairs = pairs[
                (matrix.take(pairs) != 0) | (values.pop("pi").take(pairs, mode="clip") == 1)
            ]
            values = {key: value.take(pairs, mode="clip") for key, value in values.items()}
            logs = component_log_densities(
                matrix.take(pairs), sizes=sizes, weights=weights, **values
            )
            yield values["classes"].astype(int), logs

    def inverse_gamma(self) -> tuple[float, float, float]:
        """Return the shape, the rate and the lower bound of the prior on ``v1**2``."""
        shape, rate, *lower = map(float, self.prior)
        return shape, rate, lower[0] if lower else 0.0

    def gamma(self, point: Point) -> tuple[float, float]:
        """Return the shape and the rate of ``lam`` given the matrices."""
        shape, rate = float(self.prior[0]), 1.0 / float(self.prior[1])
        for op, matrix, _ in self._matrices(point):
            more_shape, more_rate = op.lam_statistics(matrix)
            shape, rate = shape + more_shape, rate + more_rate
        return shape, rate


@cache
def _pairs(p: int) -> Indices:
    """Return the flat positions below the diagonal."""
    return np.flatnonzero(np.tri(p, k=-1))


def mixture_log_densities(entries: Array, v0: Array, v1: Array, pi: Array) -> Array:
    """Return each entry's log density under a spike and slab, up to a constant."""
    spike, slab = (-0.5 * (entries / width) ** 2 - np.log(width) for width in (v0, v1))
    is_at_the_mass = (v0 == 0) & (entries == 0) & (pi < 1)
    spike = np.where(v0 > 0, spike, np.where(is_at_the_mass, 0.5 * np.log(2.0 * np.pi), -np.inf))
    slab = np.where(is_at_the_mass, -np.inf, slab)
    return np.logaddexp(np.log1p(-pi) + spike, np.log(pi) + slab)


def simplex_value(logs: Array) -> Array:
    """Apply PyMC's simplex transform, given the logs of weights in any unit."""
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]


def _log_weights(value: Array) -> Array:
    """Undo PyMC's simplex transform, and return a row for each class."""
    value = np.atleast_2d(value)
    logs = np.concatenate([value, -value.sum(axis=1, keepdims=True)], axis=1)
    return logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)


def _hyper_log_density(hyper: Hyperparameter, point: Point, value: Array) -> float:
    """Return the log density of its unconstrained ``value``, given the rest of the point."""
    if hyper.role == "lam":
        shape, rate = hyper.gamma(point)
        return float(shape * value - rate * np.exp(value))
    if hyper.role == "weights":
        logs = _log_weights(value)
        edges = hyper.sized_edges(point, np.exp(logs))
        return float(np.sum(hyper.prior[0] * logs) + sum(logsumexp(x, -1).sum() for _, x in edges))
    if hyper.role == "v1":
        shape, rate, lower = hyper.inverse_gamma()
        variance = lower + np.exp(value)
        total = value - (shape + 1.0) * np.log(variance) - rate / variance
        for entries, values in hyper.entries(point):
            total += mixture_log_densities(entries, v1=np.sqrt(variance), **values).sum()
        return float(total)
    a, b = hyper.prior
    total = np.sum(a * log_expit(value) + b * log_expit(-value))
    for entries, values in hyper.entries(point):
        pi = expit(value).ravel()[values.pop("which")]
        if values:
            total += mixture_log_densities(entries, pi=pi, **values).sum()
        else:
            total += np.log(np.where(entries, pi, 1.0 - pi)).sum()
    return float(total)


# The conjugate updates, which `pymc_graphs.sample` uses.


class _HyperUpdater(Updater):
    def __init__(self, hyper: Hyperparameter) -> None:
        self.name, self.variables, self.stats = hyper.rv.name, [hyper.rv], {}
        self._hyper = hyper

    def update(self, rng: np.random.Generator, point: Point, sweeps: int, tune: bool) -> Stats:
        draws = {"pi": _draw_pi, "v1": _draw_variance, "lam": _draw_lam, "weights": _draw_weights}
        point[self._hyper.key] = np.asarray(draws[self._hyper.role](rng, self._hyper, point))
        return {}


def _draw_pi(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Return the log odds of Beta draws."""
    old = expit(point[hyper.key])
    a, b = (np.full(old.shape, part).ravel() for part in hyper.prior)
    for entries, values in hyper.entries(point):
        which = values.pop("which")
        chances = slab_probability(entries, pi=old.ravel()[which], **values) if values else entries
        edges = rng.random(len(chances)) < chances
        a, b = a + np.bincount(which, edges, old.size), b + np.bincount(which, ~edges, old.size)
    if old.ndim == 0:  # NumPy draws for a number far more quickly than for an array
        a, b = a[0], b[0]
    odds = _log_gamma(rng, a) - _log_gamma(rng, b)
    return np.clip(odds, -MOST_LOG_ODDS, MOST_LOG_ODDS).reshape(old.shape)


def _draw_variance(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Return the log of an inverse Gamma draw's excess over its lower bound."""
    shape, rate, lower = hyper.inverse_gamma()
    old, floor = lower + np.exp(point[hyper.key]), max(lower, 1e-200)
    for entries, values in hyper.entries(point):
        edges = rng.random(len(entries)) < slab_probability(entries, v1=np.sqrt(old), **values)
        shape, rate = shape + 0.5 * edges.sum(), rate + 0.5 * float(np.sum(entries[edges] ** 2))
        floor = max(floor, values["v0"].max(initial=0.0) ** 2)
    new = rate / max(gamma_below(rng, shape, rate / floor), 1e-100)
    return np.log(max(new - lower, 1e-15 * new))


def _draw_lam(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Return the log of a Gamma draw."""
    shape, rate = hyper.gamma(point)
    return _log_gamma(rng, shape) - np.log(rate)


def _draw_weights(rng: np.random.Generator, hyper: Hyperparameter, point: Point) -> Array:
    """Give each edge a size, and return Dirichlet draws under PyMC's simplex transform."""
    old = np.exp(_log_weights(point[hyper.key]))
    counts = np.full(old.shape, hyper.prior[0])
    for classes, logs in hyper.sized_edges(point, old):
        ends = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        chosen = np.sum(rng.random((len(ends), 1)) * ends[:, -1:] > ends, axis=1)
        np.add.at(counts, (classes, chosen), 1.0)
    logs = _log_gamma(rng, counts)
    logs = np.maximum(logs - logs.max(axis=1, keepdims=True), LEAST_LOG_WEIGHT)
    return simplex_value(logs).reshape(point[hyper.key].shape)


def _log_gamma(rng: np.random.Generator, shape: float | Array) -> Array:
    """Return the log of a Gamma draw, which for a small shape would itself underflow."""
    return (
        np.log(rng.gamma(shape + 1.0)) - rng.standard_exponential(np.shape(shape) or None) / shape
    )


class ConjugateGibbs(BlockStep):
    name = "conjugate_gibbs"
    serves = Hyperparameter
    yields_to_nuts = False

    def _updater(
        self, model: pm.Model, block: Hyperparameter, point: Point, compile_kwargs: CompileOptions
    ) -> Updater:
        return _HyperUpdater(block.compiled(compile_kwargs))
