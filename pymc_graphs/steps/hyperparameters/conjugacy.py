"""Recognising the hyperpriors that have a conjugate update."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.tensor.random.basic import BetaRV, GammaRV, InvGammaRV

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import IntervalTransform, TruncatedRV
from pymc_graphs.backend.symbolic import (
    dependents,
    evaluate,
    is_constant,
    is_random,
    moved_inputs,
    scalar_op,
    unwrap,
    value_ancestors,
)
from pymc_graphs.distributions.bernoulli_graph import BernoulliGraphRV
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.shrinkage import ShrinkageRV
from pymc_graphs.distributions.spike_slab import SpikeSlabRV
from pymc_graphs.distributions.transforms import PositiveDefinite

# For each hyperprior: the parameter that it is conjugate for, in which priors, and its transform.
RULES = {
    BetaRV: ("pi", (SpikeSlabRV, BernoulliGraphRV, SpikeSlabCoefficientsRV), transforms.logodds),
    GammaRV: ("lam", (ShrinkageRV,), transforms.log),
    InvGammaRV: ("v1", (SpikeSlabRV,), transforms.log),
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


def _arranges(tensor: Tensor, rv: Tensor) -> bool:
    """Tell whether each entry of a tensor is a constant, or a copy of an entry of ``rv``."""
    if (tensor := unwrap(tensor)) is rv or is_constant(tensor):
        return True
    moved = moved_inputs(tensor.owner) if tensor.owner else []
    return bool(moved) and all(
        _arranges(source, rv) if i in moved else not is_random(source)
        for i, source in enumerate(tensor.owner.inputs)
    )


def named_parameters(child: Tensor) -> dict[str, Tensor]:
    op = child.owner.op
    return dict(zip(op.parameters, op.dist_params(child.owner), strict=True))


def hyperprior(rv: Tensor) -> tuple[Any, list[Tensor]]:
    """Return the type of a variable's law and its parameters.

    An inverse Gamma law may be cut off below, and has that bound as a third parameter.
    """
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, TruncatedRV) and isinstance(op.base_rv_op, InvGammaRV):
        lower, upper = inputs[4:6]
        if is_constant(lower) and is_constant(upper) and np.all(evaluate(upper) == np.inf):
            return InvGammaRV, inputs[2:5]
    return type(op), inputs[2:]


def is_conjugate(model: Any, rv: Tensor) -> bool:
    """Tell whether a variable with fixed parameters serves only as ``pi``, ``lam`` or ``v1**2``.

    The last two must be scalars. The entries of a ``pi`` may be spread over the edges in any way.
    """
    law, parameters = hyperprior(rv)
    if law not in RULES or (rv.ndim and law is not BetaRV) or any(map(is_random, parameters)):
        return False
    role, families, transform = RULES[law]
    children = dependents(model, rv)
    for child in children:
        if child not in model.free_RVs or not isinstance(child.owner.op, families):
            return False
        others = named_parameters(child)
        use = unwrap(others.pop(role))
        use = _square(use) if role == "v1" else use
        direct = _arranges(use, rv) if role == "pi" else use is rv
        if not direct or rv in value_ancestors(others.values(), model.basic_RVs):
            return False
        if not isinstance(model.rvs_to_transforms[child], PositiveDefinite | None):
            return False
    own = model.rvs_to_transforms[rv]
    if isinstance(rv.owner.op, TruncatedRV):  # the point must hold log(value - lower)
        shifted = own and own.backward(pt.constant(0.0), *rv.owner.inputs) - parameters[2]
        return bool(
            children and isinstance(own, IntervalTransform) and np.isclose(evaluate(shifted), 1)
        )
    return bool(children) and type(own) is type(transform)
