"""Log normal scales that give each matrix of a `VaryingPrecision` units of its own."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import HalfNormalRV, LogNormalRV

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.symbolic import (
    core_op,
    dependents,
    evaluate,
    is_constant,
    unwrap,
    value_ancestors,
)
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.terms.conjugate.members import MembersTerm
from pymc_graphs.terms.inputs import Inputs
from pymc_graphs.terms.refusals import Unsupported


@dataclass(frozen=True)
class Spread:
    """A half normal variable that serves only as a standard deviation. The point holds its log."""

    rv: Tensor
    key: str
    limit: float

    def log_density(self, point: Point) -> float:
        return float(np.sum(point[self.key] - 0.5 * (np.exp(point[self.key]) / self.limit) ** 2))


def read_spread(model: pm.Model, rv: Tensor, user: Tensor) -> Spread | None:
    if rv not in model.free_RVs or type(rv.owner.op) is not HalfNormalRV:
        return None
    parameters = rv.owner.op.dist_params(rv.owner)
    if model.rvs_to_transforms[rv] is not transforms.log or not all(map(is_constant, parameters)):
        return None
    start, limits = (np.unique(evaluate(part)) for part in parameters)
    if start.any() or len(limits) > 1 or dependents(model, rv) != [user]:
        return None
    return Spread(rv, model.rvs_to_values[rv].name, float(limits[0]))


@dataclass(frozen=True)
class MemberScales:
    """Each scale of `MembersTerm.frames` is proportional to an entry of ``rv`` to this ``power``.

    The point holds the log of ``rv``.
    """

    rv: Tensor
    key: str
    power: int
    # The ``mean`` and the ``width`` of the logs, and the width as a variable with an entry by node.
    prior: Inputs
    spread: Spread | None

    @property
    def variables(self) -> list[Tensor]:
        return [self.rv] if self.spread is None else [self.rv, self.spread.rv]

    def law(self, point: Point) -> tuple[Array, Array]:
        """Return how far each factor's log lies above its prior mean, and its prior's width."""
        values, logs = self.prior(point), point[self.key]
        parts = self.power * (logs - values["mean"]), np.broadcast_to(values["width"], logs.shape)
        excess, widths = (
            np.array(part, float, order="C").reshape(-1, logs.shape[-1]) for part in parts
        )
        return excess, widths


def read_scales(model: pm.Model, rv: Tensor, term: MembersTerm, start: Point) -> MemberScales:
    """Return ``rv`` as the scales of a term's members, or raise `Unsupported`."""
    if type(rv.owner.op) is not LogNormalRV or model.rvs_to_transforms[rv] is not transforms.log:
        raise Unsupported("is not log normal")
    key = model.rvs_to_values[rv].name
    if start[key].shape != term.rv.type.shape[:-1] or dependents(model, rv) != [term.rv]:
        raise Unsupported("has no row for each member, or has other users")

    def uses(variable: Tensor, *tensors: Tensor) -> bool:
        return variable in value_ancestors(tensors, model.basic_RVs)

    others = (tensor for name, tensor in term.tensors.items() if name in ("likeness", "index"))
    if uses(rv, *others) or any(uses(rv, f) and _viewed(f) is not rv for f in term.factors):
        raise Unsupported("is more than a factor")
    # A product of views is linear in the logs, so one random change tells which one it is.
    change = np.random.default_rng(0).uniform(0.5, 1.0, start[key].shape)
    before, after = (term.scales(term.inputs(start | {key: start[key] + c})) for c in (0, change))
    powers = np.log(after / before) / change
    power = round(float(powers.flat[0]))
    if abs(power) != 1 or not np.allclose(powers, power, atol=1e-4):
        raise Unsupported("does not scale each node of each member once")
    mean, width = rv.owner.op.dist_params(rv.owner)
    spread = read_spread(model, unwrap(width), rv)
    if spread is not None and (uses(spread.rv, mean) or start[spread.key].shape != (term.p,)):
        spread = None
    return MemberScales(rv, key, power, Inputs(model, {"mean": mean, "width": width}), spread)


def _viewed(tensor: Tensor) -> Tensor:
    tensor = unwrap(tensor)
    while isinstance(core_op(tensor), DimShuffle):
        tensor = unwrap(tensor.owner.inputs[0])
    return tensor
