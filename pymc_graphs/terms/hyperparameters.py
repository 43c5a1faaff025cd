"""The hyperpriors that have a conjugate update: on ``pi``, ``lam`` and ``v1**2``."""

from collections.abc import Iterator
from copy import copy
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph.op import Op
from pytensor.tensor.random.basic import BetaRV, GammaRV, InvGammaRV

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
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.gwishart import BernoulliGraphRV
from pymc_graphs.distributions.lasso import LassoRV
from pymc_graphs.distributions.matrix import PositiveDefinite
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.distributions.spike_slab import SpikeSlabRV
from pymc_graphs.kernels.arrays import Array, Indices
from pymc_graphs.kernels.numerics.linalg import unpack
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.matrix import by_index

# For each hyperprior: the parameter that it is conjugate for, in which priors, and its transform.
_RULES = {
    BetaRV: ("pi", (SpikeSlabRV, BernoulliGraphRV, SpikeSlabCoefficientsRV), transforms.logodds),
    GammaRV: ("lam", (ShrinkageRV,), transforms.log),
    InvGammaRV: ("v1", (SpikeSlabRV,), transforms.log),
}

_NEEDED = {"pi": ("v0", "v1", "scale"), "v1": ("v0", "pi", "scale"), "lam": ("scale",)}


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
    """Tell whether a variable with fixed parameters serves only as ``pi``, ``lam`` or ``v1**2``.

    The last two must be scalars. A ``pi`` or a ``v1**2`` may be spread over the edges in any way,
    even at random.
    """
    law, parameters = _hyperprior(rv)
    if law not in _RULES or (rv.ndim and law is not BetaRV) or any(map(is_random, parameters)):
        return False
    role, families, transform = _RULES[law]
    children = dependents(model, rv)
    for child in children:
        if child not in model.free_RVs or not isinstance(child.owner.op, families):
            return False
        others = _named_parameters(child)
        use = unwrap(others.pop(role))
        use = _square(use) if role == "v1" else use
        direct = use is rv if role == "lam" else use is not None and _arranges(model, use, rv)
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


class _Child(NamedTuple):
    """A prior that takes the hyperparameter, with those of its other parameters that matter."""

    op: Op
    key: str
    batch: tuple[int, ...]
    parameters: Inputs


class Hyperparameter:
    """A variable that `is_conjugate` accepts, and what its children say of it."""

    def __init__(self, model: pm.Model, rv: Tensor) -> None:
        self.rv, self.key, self.users = rv, model.rvs_to_values[rv].name, dependents(model, rv)
        law, parameters = _hyperprior(rv)
        self.role = _RULES[law][0]
        self.prior = [evaluate(value).astype(float) for value in parameters]
        self._children = []
        for child in self.users:
            others = _named_parameters(child)
            wanted = {key: others[key] for key in _NEEDED[self.role] if key in others}
            if "v0" in wanted and is_constant(wanted["v0"]) and not evaluate(wanted["v0"]).any():
                # Under point masses an entry shows its own indicator, whatever the other one is.
                other = "v1" if self.role == "pi" else "pi"
                wanted[other] = pt.constant(np.full((1,) * wanted[other].ndim, 0.5))
            if self.role != "lam":  # its own entries show as -1, -2, ...
                shape = tuple(evaluate(rv.shape))
                marks = -1.0 - np.arange(np.prod(shape, dtype=int)).reshape(shape)
                marked = rv.type.filter_variable(pt.constant(marks, dtype=rv.dtype))
                use = others["pi"] if self.role == "pi" else _square(unwrap(others["v1"]))
                (wanted[self.role],) = substitute([use], {rv: marked})
                wanted[self.role] = pt.atleast_Nd(wanted[self.role], n=others[self.role].ndim)
            key, batch = model.rvs_to_values[child].name, child.type.shape[:-2]
            self._children.append(_Child(child.owner.op, key, batch, Inputs(model, wanted)))

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = copy(self)
        fast._children = [
            child._replace(parameters=child.parameters.compiled(compile_kwargs))
            for child in self._children
        ]
        return fast

    def _matrices(self, point: Point) -> Iterator[tuple[Op, Array, Point]]:
        """Yield each child's op, its matrices in the prior's units, and their other parameters."""
        for op, key, batch, parameters in self._children:
            if isinstance(op, SpikeSlabCoefficientsRV):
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
            if isinstance(op, SpikeSlabCoefficientsRV):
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

    def inverse_gamma(self) -> tuple[float, float, float]:
        """Return the shape, the rate and the lower bound of the prior on ``v1**2``."""
        shape, rate, *lower = map(float, self.prior)
        return shape, rate, lower[0] if lower else 0.0

    def gamma(self, point: Point) -> tuple[float, float]:
        """Return the shape and the rate of ``lam`` given the rest: section 2.5 of Wang (2012)."""
        shape, rate = float(self.prior[0]), 1.0 / float(self.prior[1])
        for op, matrix, _ in self._matrices(point):
            p = len(matrix)
            shape += p * (p + 1) / 2 if isinstance(op, LassoRV) else p
            rate += 0.5 * (np.abs(matrix).sum() if isinstance(op, LassoRV) else matrix.trace())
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
