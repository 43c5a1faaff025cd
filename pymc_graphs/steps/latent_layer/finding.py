"""Deciding whether a graph's step can move some latent rows, and what must move with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.backend.symbolic import (
    dependents,
    evaluate,
    is_constant,
    reached_through_bounds,
    value_ancestors,
)
from pymc_graphs.distributions.coefficients import SpikeSlabCoefficientsRV
from pymc_graphs.distributions.gwishart import GWishartRV, random_graph
from pymc_graphs.distributions.spike_slab import has_point_mass
from pymc_graphs.steps.latent_layer.effects import Effects, read_effects
from pymc_graphs.steps.latent_layer.separation import Labels, Tracer, addends
from pymc_graphs.steps.latent_layer.spellings import Rows, read_layers
from pymc_graphs.steps.likelihoods.rest import log_densities

# The most numbers that the companions may have, alone and times the cells of the rows.
_MOST_COMPANIONS, _MOST_RESPONSES = 400, 1e7


@dataclass
class Layer:
    """Latent rows, and the density of all else as a function of their ``residuals``."""

    rows: Rows
    shape: tuple[int, ...]
    # The variables and potentials that depend on the rows, and among them the missing data.
    users: list[Tensor]
    missing: list[Tensor]
    # The value variables of small parameters that only the rows and their users depend on.
    companions: list[Tensor]
    residuals: Tensor
    # The other inputs, beginning with the companions.
    given: list[Tensor]
    # The log density of the users that are not missing, and of the companions.
    parts: list[Tensor]

    @property
    def variables(self) -> list[Tensor]:
        return [self.rows.variable, *self.missing]

    def tracer(self, point: Point) -> Tracer:
        values = {value: np.asarray(point[value.name], value.dtype) for value in self.given}
        return Tracer(self.parts, {self.residuals: np.zeros(self.shape)} | values)

    def row_labels(self) -> Labels:
        return np.arange(np.prod(self.shape[:-1])).reshape(*self.shape[:-1], 1)


def is_missing_data(rv: Tensor) -> bool:
    """Tell whether PyMC made a variable for missing cells that are independent of the others."""
    op = getattr(rv.owner, "op", None)
    law = rv.owner.inputs[0].owner.op if isinstance(op, PartialObservedRV) else op
    # A custom distribution may have no way to draw.
    drawable = getattr(law, "ndim_supp", None) == 0 and not type(law).__name__.startswith("Custom")
    return drawable and str(rv.name).endswith("_unobserved")


def find_layers(model: Any, prior: Tensor, point: Point | None = None) -> list[Layer | Effects]:
    """Return the latent rows of a graph prior whose users' density is a sum over those rows."""
    found: list[Layer | Effects] = []
    for rows in read_layers(model, prior):
        users = dependents(model, rows.variable)
        if not _stands_apart(model, prior, rows, users):
            continue
        if effects := read_effects(model, rows, users, prior.type.shape[-1]):
            found.append(effects)
            continue
        point = model.initial_point() if point is None else point
        if (layer := _build(model, prior, rows, users, point)) is not None:
            labels = {layer.residuals: layer.row_labels()}
            if layer.tracer(point).units(labels) is not None:
                found.append(layer)
    return found


def _moving(model: Any, prior: Tensor) -> set[Tensor]:
    """Return what the prior's step may change between two updates of the point."""
    graph = random_graph(prior.owner.inputs[2]) if isinstance(prior.owner.op, GWishartRV) else None
    matrices = dependents(model, graph) if graph in model.free_RVs else [prior]
    return {*matrices, *(rv for matrix in matrices for rv in dependents(model, matrix))}


def _parents(model: Any, term: Tensor, stop: list[Tensor]) -> set[Tensor]:
    return value_ancestors([term] if term in model.potentials else term.owner.inputs, stop)


def _stands_apart(model: Any, prior: Tensor, rows: Rows, users: list[Tensor]) -> bool:
    """Tell whether each user sees the rows and, of all that moves with the matrix, nothing else."""
    variable, moving, stop = rows.variable, _moving(model, prior), [*model.basic_RVs, rows.seen]
    others = ({variable} | moving) - {rows.seen, *users}
    if not users or any(others & _parents(model, user, stop) for user in users):
        return False
    frame = variable.owner.inputs if rows.root is None else [rows.root]
    if (moving - {prior}) & value_ancestors(frame, model.basic_RVs):
        return False
    return not reached_through_bounds(model, variable, users) and not any(map(_is_ours, users))


def _build(
    model: Any, prior: Tensor, rows: Rows, users: list[Tensor], point: Point
) -> Layer | None:
    variable, moving = rows.variable, _moving(model, prior)
    missing = [rv for rv in users if is_missing_data(rv) and not dependents(model, rv)]
    shape = point[variable.name].shape[:: -1 if rows.white_flipped else 1]
    if len(missing) == len(users) or 0 in shape:
        return None

    owned = [variable] if rows.root is None else []
    companions = _companions(model, rows, {*users, *owned}, moving, point)
    residuals = pt.tensor("residuals", shape=shape, dtype="float64")
    table = (rows.mean + residuals).astype(rows.seen.dtype)
    terms = [*users, *companions]
    logps = log_densities(model, terms, {rows.seen: table.T if rows.flipped else table})
    parts = addends([logp for term, logp in logps.items() if term not in missing])
    used = set(ancestors(parts))
    if any(isinstance(v.type, RandomType) for v in used):
        return None
    values = [model.rvs_to_values[rv] for rv in companions]
    given = values + [v for v in model.value_vars if v in used and v not in values]
    return Layer(rows, shape, users, missing, values, residuals, given, parts)


def _is_ours(rv: Tensor) -> bool:
    return hasattr(rv.owner.op, "family") or isinstance(rv.owner.op, SpikeSlabCoefficientsRV)


def _is_smooth(rv: Tensor) -> bool:
    op = rv.owner.op
    if isinstance(op, SpikeSlabCoefficientsRV):  # only without a spike
        v0, _, pi = op.dist_params(rv.owner)
        return is_constant(pi) and bool(np.all(evaluate(pi) == 1)) and not has_point_mass(v0)
    return rv.dtype.startswith("float") and not (_is_ours(rv) or isinstance(op, PartialObservedRV))


def _companions(
    model: Any, rows: Rows, inside: set[Tensor], moving: set[Tensor], point: Point
) -> list[Tensor]:
    """Return the smooth parameters of the mean and of the users, as many as are affordable."""
    covariance = rows.variable.owner.inputs[-1] if rows.root is None else rows.root
    barred = {rows.variable} | inside | moving | value_ancestors([covariance], model.basic_RVs)
    found = []
    for rv in model.free_RVs:
        if _is_smooth(rv) and rv not in barred:
            users = dependents(model, rv)
            if users and inside.issuperset(users) and not reached_through_bounds(model, rv, users):
                found.append(rv)
    sizes = {rv: point[model.rvs_to_values[rv].name].size for rv in found}
    found.sort(key=sizes.__getitem__)
    most = min(_MOST_COMPANIONS, _MOST_RESPONSES / point[rows.variable.name].size)
    return found[: np.searchsorted(np.cumsum([sizes[rv] for rv in found]), most, side="right")]
