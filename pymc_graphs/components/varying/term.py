"""The term of a `VaryingPrecision`, which is conjugate once its matrices are integrated out."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import HalfNormalRV, LogNormalRV
from scipy.special import multigammaln

from pymc_graphs.analysis.check import Check, precision_at
from pymc_graphs.analysis.forms import Form
from pymc_graphs.analysis.inputs import Inputs
from pymc_graphs.analysis.plan import (
    Component,
    GraphPlan,
    MatrixPlan,
    Parts,
    Statistics,
    Term,
    register,
)
from pymc_graphs.analysis.planning import find_starts, plan_matrix, sort_dependents
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.analysis.variables import MatrixVariable, moving_with, parents
from pymc_graphs.backend.aliases import CompileOptions, Point, Tensor
from pymc_graphs.backend.symbolic import (
    core_op,
    dependents,
    evaluate,
    is_constant,
    unwrap,
    value_ancestors,
)
from pymc_graphs.components.scalars import Curve, SlicedScalar, Use, register_use
from pymc_graphs.components.varying import is_varying
from pymc_graphs.distributions.matrix import PositiveDefinite
from pymc_graphs.distributions.stepping import is_guard
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.varying import Frames


def wishart_log_density(nu: float, matrices: Array, centres: Array) -> float:
    """Sum the log densities of a stack of individuals, but for terms of the individuals alone."""
    p = matrices.shape[-1]
    ratios = np.linalg.solve(centres, matrices)
    fits = np.linalg.slogdet(ratios)[1] - ratios.trace(axis1=-2, axis2=-1)
    return float(np.sum(0.5 * nu * (fits + p * np.log(0.5 * nu)) - multigammaln(0.5 * nu, p)))


@register
class VaryingTerm(Term):
    """Its statistics come from the individuals' own terms, which its ``plan`` holds."""

    label = "integrated out"
    has_many_cycles = True
    plan: GraphPlan
    own_scales: "IndividualScales | None"
    takes = "precision"
    is_latent = True

    @classmethod
    def split(cls, rv: Tensor) -> Parts | None:
        if not is_varying(rv):
            return None
        centre, nu = rv.owner.op.dist_params(rv.owner)
        return Parts({"data": rv}, {"wishart_nu": nu}, centre)

    @classmethod
    def matrix_behind(cls, rv: Tensor) -> Tensor | None:
        return rv.owner.op.named_parameters(rv.owner)["centre"] if is_varying(rv) else None

    @classmethod
    def verify(cls, check: Check, prior: Tensor, twins: list[Tensor], terms: Sequence[Any]) -> None:
        """Also plan the matrices' own dependents, which decide if they can be integrated out."""
        super().verify(check, prior, twins, terms)
        for term in terms:
            term.plan = _plan_individuals(check, prior, term.rv)
            term.own_scales = _find_scales(check, prior, term)
            term._follow_plan()

    def _follow_plan(self) -> None:
        scales = [] if self.own_scales is None else self.own_scales.variables
        self.latents, self.description = self.plan.variables + scales, str(self.plan)

    def restricted(self, is_offered: Callable[[Tensor], bool]) -> Self:
        term = copy(self)
        term.plan = self.plan.restricted(is_offered)
        term._follow_plan()
        return term

    def compiled(self, compile_kwargs: CompileOptions) -> Self:
        fast = super().compiled(compile_kwargs)
        fast.plan = self.plan.compiled(compile_kwargs)
        return fast

    def set_up(
        self, model: pm.Model, prior: Tensor, form: Form, tensors: dict[str, Tensor]
    ) -> None:
        if not isinstance(model.rvs_to_transforms.get(self.rv), PositiveDefinite) or form.stacked:
            raise Unsupported("is observed, has a transform of its own, or has other centres too")
        self.factors = [factor for factor, _ in form.factors]

    def frames(self, values: Point, precision: Array) -> Frames:
        owners, scales = self.row_frames(values, self.rv.type.shape[:-1])
        return Frames(np.array(precision.reshape(-1, self.p, self.p), order="C"), owners, scales)

    def wishart_nu(self, values: Point) -> Array:
        """Return each individual's ``nu``."""
        return np.broadcast_to(values["wishart_nu"], self.rv.type.shape[:-2]).astype(float).ravel()

    def statistics(self, values: Point) -> Statistics:
        return self.collect([])

    def data_statistics(self, values: Point, for_rank: bool) -> None:
        return None

    @property
    def has_hidden_size(self) -> bool:
        return True

    def log_density(self, values: Point, precision: Array) -> float:
        centres, nu = self.frames(values, precision).centres(), self.wishart_nu(values)
        matrices = values["data"].reshape(centres.shape)
        parts = ((value, nu == value) for value in np.unique(nu))
        return sum(wishart_log_density(v, matrices[alike], centres[alike]) for v, alike in parts)


def _plan_individuals(check: Check, prior: Tensor, own: Tensor) -> GraphPlan:
    """Return the plan of the matrices ``own``, or raise `Unsupported` if they must be seen."""
    model = check.model
    variable = MatrixVariable(model, own, check.start)
    matrix = plan_matrix(check, variable, *sort_dependents(check, own))
    if matrix.nonconjugate:
        raise Unsupported("has a likelihood that is not conjugate")
    plan, moving = GraphPlan(None, [matrix], find_starts(check, [own])), moving_with(model, prior)
    users = (user for rv in plan.variables for user in dependents(model, rv))
    for user in {*plan.variables, *users} - {own}:
        if parents(model, user, model.basic_RVs) & (moving - {own}) and not is_guard(user):
            raise Unsupported("has dependents that see its centre too")
    return plan


@register
@dataclass(eq=False)
class Population(Component):
    """A matrix that others vary about, with the scalars that serve only as their ``nu``."""

    nus: list[SlicedScalar]

    def __post_init__(self) -> None:
        self.latents = [nu.rv for nu in self.nus]

    @classmethod
    def find(cls, check: Check, matrix: MatrixPlan) -> list["Population"]:
        if not (varying := {term.rv for term in matrix.of_kind(VaryingTerm)}):
            return []
        model, moving = check.model, moving_with(check.model, matrix.variable.rv)
        scalars = (rv for rv in model.free_RVs if rv.ndim == 0 and rv not in moving)
        rvs = [rv for rv in scalars if set(dependents(model, rv)) <= varying]
        return [cls(SlicedScalar.among(check, rvs))]


# Log normal scales that give each matrix of a `VaryingPrecision` units of its own.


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
class IndividualScales:
    """Each scale of `VaryingTerm.frames` is proportional to an entry of ``rv`` to this ``power``.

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


def _find_scales(check: Check, prior: Tensor, term: VaryingTerm) -> IndividualScales | None:
    model, moving = check.model, moving_with(check.model, prior)
    for rv in model.free_RVs if term.has_random_scales else ():
        with check.attempt(prior.name, rv):
            scales = read_scales(model, rv, term, check.start)
            if moving.isdisjoint(parents(model, rv, model.basic_RVs)):
                _check_scales(check, prior, term, scales)
                return scales
    return None


def read_scales(model: pm.Model, rv: Tensor, term: VaryingTerm, start: Point) -> IndividualScales:
    """Return ``rv`` as the scales of a term's individuals, or raise `Unsupported`."""
    if type(rv.owner.op) is not LogNormalRV or model.rvs_to_transforms[rv] is not transforms.log:
        raise Unsupported("is not log normal")
    key = model.rvs_to_values[rv].name
    if start[key].shape != term.rv.type.shape[:-1] or dependents(model, rv) != [term.rv]:
        raise Unsupported("has no row for each individual, or has other users")

    def uses(variable: Tensor, *tensors: Tensor) -> bool:
        return variable in value_ancestors(tensors, model.basic_RVs)

    others = (tensor for name, tensor in term.tensors.items() if name in ("wishart_nu", "index"))
    if uses(rv, *others) or any(uses(rv, f) and _viewed(f) is not rv for f in term.factors):
        raise Unsupported("is more than a factor")
    # A product of views is linear in the logs, so one random change tells which one it is.
    change = np.random.default_rng(0).uniform(0.5, 1.0, start[key].shape)
    before, after = (term.scales(term.inputs(start | {key: start[key] + c})) for c in (0, change))
    powers = np.log(after / before) / change
    power = round(float(powers.flat[0]))
    if abs(power) != 1 or not np.allclose(powers, power, atol=1e-4):
        raise Unsupported("does not scale each node of each individual once")
    mean, width = rv.owner.op.dist_params(rv.owner)
    spread = read_spread(model, unwrap(width), rv)
    if spread is not None and (uses(spread.rv, mean) or start[spread.key].shape != (term.p,)):
        spread = None
    return IndividualScales(rv, key, power, Inputs(model, {"mean": mean, "width": width}), spread)


def _viewed(tensor: Tensor) -> Tensor:
    tensor = unwrap(tensor)
    while isinstance(core_op(tensor), DimShuffle):
        tensor = unwrap(tensor.owner.inputs[0])
    return tensor


def _check_scales(check: Check, prior: Tensor, term: VaryingTerm, scales: IndividualScales) -> None:
    def log_density(point: Point) -> float:
        excess, widths = scales.law(point)
        total = -np.sum(0.5 * (excess / widths) ** 2 + np.log(widths))
        total += term.log_density(term.inputs(point), precision_at(check, prior, point))
        return float(total) + (0.0 if scales.spread is None else scales.spread.log_density(point))

    terms, change = [*scales.variables, term.rv], check.changing(scales.variables)
    check.require_density(terms, change, log_density)
    check.require_confined(scales.variables, terms)


def _curve_of_nu(values: Point) -> Curve:
    matrices, centres = values["matrices"], values["centre"]
    least = matrices.shape[-1] - 1
    return lambda nu: wishart_log_density(nu, matrices, centres) if nu > least else -np.inf


@register_use
def _use_as_nu(user: Tensor) -> Use | None:
    if not is_varying(user):
        return None
    others = user.owner.op.named_parameters(user.owner) | {"matrices": user}
    return Use(_curve_of_nu, others.pop("nu"), others)
