"""Variables that multiply a matrix, such as a log volatility: their density and their move."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_graphs.analysis.check import Check
from pymc_graphs.analysis.logp import StackLogp
from pymc_graphs.analysis.plan import Component, MatrixPlan, Term, register
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.private import log_densities, specialization_ir_rewrites_db
from pymc_graphs.backend.symbolic import (
    dependents,
    reached_through_bounds,
    scalar_op,
    unwrap,
    without_broadcast,
)
from pymc_graphs.components.missing_cells import row_laws
from pymc_graphs.distributions.parameters import is_graph_prior
from pymc_graphs.distributions.stepping import is_movable
from pymc_graphs.kernels.arrays import Array, Indices, outer
from pymc_graphs.step.moves import Chain, Move, Stage, register_move
from pymc_graphs.step.sampler import ACCEPTANCE, rescaling

# A cheaper logp for normal rows that each rescale one graph matrix, as volatilities do.
#
# PyMC would factor a covariance for every row, in every step of NUTS on the scales. This rewrite of
# its logp factors one. It leaves alone any model without a graph prior.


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


@row_laws.register(ScaledNormalRV)
def _row_laws(
    op: ScaledNormalRV, parameters: Sequence[Tensor], value: Tensor, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor, Indices, None]:
    mean, covariance, spreads = parameters
    p = shape[-1]
    spreads = pt.broadcast_to(spreads, shape).reshape((-1, p))
    precision = pt.linalg.inv(covariance[(0,) * (covariance.ndim - 2)])
    stack = precision / outer(spreads)
    return (value - mean).reshape((-1, p)), stack, np.arange(np.prod(shape[:-1], dtype=int)), None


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


# Finding the variables that multiply a matrix, such as a log volatility.
#
# Numbers find the direction of the joint move, and PyMC's logp judges it, so a wrong direction
# would only be rejected.


_PROBE = 0.1


@register
@dataclass(frozen=True)
class SharedScale(Component):
    """Adding 1 to ``rv`` adds ``slope`` to each log spread; if ``by_column``, to its own."""

    rv: Tensor
    key: str
    slope: float
    by_column: bool
    # The variables and potentials whose density the move changes, beside the matrix's prior.
    terms: list[Tensor]
    is_joint_move = True

    @classmethod
    def find(cls, check: Check, matrix: MatrixPlan) -> list["SharedScale"]:
        prior = matrix.variable.rv
        with check.attempt(prior.name, prior):
            found = find_shared_scales(check.model, prior, matrix.terms, check.start)
            scales = [shared for shared in found if shared.rv not in matrix.latents]
            for shared in scales:
                check.require_confined([shared.rv, prior], shared.terms)
            return scales
        return []

    def remarks(self, matrix: str) -> list[str]:
        return [f"Shared scale of {matrix}: {self.rv.name}"]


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


# A joint move of a matrix and of a variable that multiplies it, such as a log volatility.
#
# The data see only their product, so each pins the other, and only the priors tell them apart. The
# move shifts the variable and rescales the matrix to match.


_MOST_COLUMNS = 20


@dataclass
class SharedScaleState:
    # The log of the step for each node, and last for all nodes.
    log_steps: Array
    tuned: int = 0


@register_move
class ShareScale(Move):
    stage = Stage.POINT
    serves = SharedScale
    state: SharedScaleState

    @classmethod
    def find(cls, chain: Chain, model: pm.Model, compile_kwargs: CompileOptions) -> Iterator[Move]:
        for v, shared in cls.served(chain):
            density = StackLogp(model, [chain.sampler.variables[v].rv], shared.terms)
            yield cls(v, shared, density.compiled(compile_kwargs, with_gradient=False))

    def __init__(self, v: int, shared: SharedScale, density: StackLogp) -> None:
        super().__init__(v, shared)
        self._density = density

    def init(self, rng: np.random.Generator, chain: Chain) -> Chain:
        self.state = SharedScaleState(np.full(chain.sampler.variables[self.v].p + 1, -2.0))
        return chain

    @np.errstate(all="ignore")
    def step(self, rng: np.random.Generator, chain: Chain) -> Chain:
        """Try a step for all nodes, and one for each of some nodes."""
        shared, density, p = self.component, self._density, chain.sampler.variables[self.v].p
        point, log_steps = dict(chain.point), self.state.log_steps
        self.state.tuned += chain.tune
        gain = 2.0 / np.sqrt(4.0 + self.state.tuned) if chain.tune else 0.0
        with rescaling(rng, chain.sampler, chain.state, self.v) as scaling:
            value = density.logp(scaling.matrices, density.given(point))
            nodes = rng.permutation(p)[: _MOST_COLUMNS if shared.by_column else 0]
            for j in [p, *nodes]:
                step, old = np.exp(log_steps[j]) * rng.standard_normal(), point[shared.key]
                shift = step if j == p else step * (np.arange(p) == j)
                moved = {shared.key: np.asarray(old + shift, old.dtype)}
                log_ratio = scaling.propose(-shared.slope * shift * np.ones(p))
                proposed = density.logp(scaling.proposed, density.given(point | moved))
                if passed := scaling.settle(rng, log_ratio + proposed - value):
                    value = proposed
                    point.update(moved)
                log_steps[j] = min(1.0, log_steps[j] + gain * (passed - ACCEPTANCE))
        return chain.with_values(point).stored()
