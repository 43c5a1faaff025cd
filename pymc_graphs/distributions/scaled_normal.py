"""A cheaper logp for normal rows that each rescale one graph matrix, as volatilities do.

PyMC would factor a covariance for every row, in every step of NUTS on the scales. This rewrite of
its logp factors one. It leaves alone any model without a graph prior.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import log_densities, specialization_ir_rewrites_db
from pymc_graphs.backend.symbolic import scalar_op, unwrap, without_broadcast
from pymc_graphs.distributions.parameters import is_graph_prior


class ScaledNormalRV(RandomVariable):
    """Normal rows with the covariance ``covariance * outer(spreads, spreads)``."""

    name = "graphs_scaled_normal"
    signature = "(p),(p,p),(p)->(p)"
    dtype = "floatX"

    def rng_fn(self, rng: np.random.Generator, *arguments: object) -> NoReturn:
        raise NotImplementedError("This variable exists only while PyMC builds a logp.")


@log_densities.register(ScaledNormalRV)
def _logp(
    op: ScaledNormalRV,
    values: Sequence[Tensor],
    rng: Tensor,
    size: Tensor,
    *parameters: Tensor,
    **kwargs: Any,
) -> Tensor:
    (value,) = values
    mean, covariance, spreads = parameters
    covariance = covariance[(0,) * (covariance.ndim - 2)]
    root = pt.linalg.cholesky(covariance)
    whitened = ((value - mean) / spreads) @ pt.linalg.inv(root).T
    sizes = pt.log(pt.abs(spreads)).sum(axis=-1) + pt.log(pt.diagonal(root)).sum()
    logp = -0.5 * ((whitened**2).sum(axis=-1) + value.shape[-1] * np.log(2.0 * np.pi)) - sizes
    return check_parameters(logp, ~pt.isnan(logp), msg="posdef covariance")


def _factors(tensor: Tensor, power: int) -> list[tuple[Tensor, int]]:
    """Take a product of stacks apart, into single matrices and stacks of rows or columns."""
    op = scalar_op(tensor)
    if (
        unwrap(tensor).ndim <= 2
        or 1 in tensor.type.shape[-2:]
        or not isinstance(op, ps.Mul | ps.TrueDiv)
    ):
        return [(tensor, power)]
    signs = [1, -1] if isinstance(op, ps.TrueDiv) else [1] * len(tensor.owner.inputs)
    parts = zip(tensor.owner.inputs, signs, strict=True)
    return [factor for source, sign in parts for factor in _factors(source, power * sign)]


@node_rewriter([MvNormalRV])
def _factor_once(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    rng, size, mean, covariance = node.inputs
    factors = _factors(covariance, 1)
    matrices = [(unwrap(f), power) for f, power in factors if 1 not in f.type.shape[-2:]]
    if len(factors) == 1 or len(matrices) != 1:
        return None
    matrix, power = matrices[0]
    if matrix.ndim != 2 or power != 1 or not any(map(is_graph_prior, ancestors([matrix]))):
        return None
    p = node.outputs[1].type.shape[-1]
    if p is None:
        return None
    # A covariance is symmetric, so the two sides' scales are proportional.
    left = right = pt.ones_like(matrix[0])
    for factor, power in factors:
        if factor.type.shape[-1] == 1:
            left = left * factor[..., 0] ** float(power)
        elif factor.type.shape[-2] == 1:
            right = right * factor[..., 0, :] ** float(power)
    spreads = pt.sqrt(left * right) * pt.sign(right)
    mean = without_broadcast(mean) + np.zeros(p, mean.dtype)
    new = ScaledNormalRV(dtype=node.op.dtype).make_node(rng, size, mean, matrix, spreads)
    return new.outputs if node.outputs[1].type.is_super(new.outputs[1].type) else None


specialization_ir_rewrites_db.register("pymc_graphs_factor_once", _factor_once, "basic")
