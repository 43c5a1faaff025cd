"""Deciding whether a graph's step can move some latent rows, and what must move with them."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.backend.symbolic import (
    dependents,
    holds_a_draw,
    reached_through_bounds,
    value_ancestors,
)
from pymc_graphs.distributions.series import series_behind
from pymc_graphs.terms.conjugate.sorting import check_scales
from pymc_graphs.terms.inputs import ForwardDraw, Inputs
from pymc_graphs.terms.layers.density import Density
from pymc_graphs.terms.layers.effects import Effects, read_effects
from pymc_graphs.terms.layers.layer import Layer, LayerTerm
from pymc_graphs.terms.layers.separation import addends
from pymc_graphs.terms.layers.spellings import Rows
from pymc_graphs.terms.matrix import leader
from pymc_graphs.terms.refusals import Unsupported
from pymc_graphs.terms.rest import log_densities
from pymc_graphs.terms.variables import family, is_smooth

# The most numbers that the companions may have, alone and times the cells of the rows.
_MOST_COMPANIONS, _MOST_RESPONSES = 400, 1e7


def is_missing_data(rv: Tensor) -> bool:
    """Tell whether PyMC made a variable for missing cells that are independent of the others."""
    op = getattr(rv.owner, "op", None)
    law = rv.owner.inputs[0].owner.op if isinstance(op, PartialObservedRV) else op
    # A custom distribution may have no way to draw.
    drawable = getattr(law, "ndim_supp", None) == 0 and not type(law).__name__.startswith("Custom")
    return drawable and str(rv.name).endswith("_unobserved")


def read_layer(model: pm.Model, prior: Tensor, rows: Rows, start: Point) -> Layer | Effects:
    """Return how the prior's step can move these rows, or raise `Unsupported`."""
    users, moving = dependents(model, rows.variable), moving_with(model, prior)
    if not _stands_apart(model, prior, rows, users, moving):
        raise Unsupported("has users that see more of the matrix than the rows")
    if any(series_behind(user) is not None for user in users):
        raise Unsupported("is moved with a series")
    term = LayerTerm(model, rows.variable, prior, rows.form, {"data": rows.variable})
    check_scales(term, start)
    frame = Inputs(model, {"mean": rows.mean} if rows.root is None else {"root": rows.root})
    with suppress(Unsupported):
        return Effects(rows, term, frame, users, read_effects(model, rows, users, term.p, start))

    missing = [rv for rv in users if is_missing_data(rv) and not dependents(model, rv)]
    shape = start[rows.variable.name].shape
    if len(missing) == len(users) or 0 in shape:
        raise Unsupported("has no data")
    companions = _companions(model, rows, users, moving, start)
    shape = shape[::-1] if rows.white_flipped else shape
    residuals = pt.tensor("residuals", shape=shape, dtype="float64")
    table = (rows.mean + residuals).astype(rows.seen.dtype)
    changes = {rows.seen: table.T if rows.flipped else table}
    logps = log_densities(model, [*users, *companions], changes)
    parts = addends([logp for user, logp in logps.items() if user not in missing])
    if holds_a_draw(parts):
        raise Unsupported("has users that are redrawn")
    density = Density(model, parts, residuals, companions)
    density.separate(start)
    draws = {rv: ForwardDraw(model, rv) for rv in missing}
    return Layer(rows, term, frame, users, draws, companions, density)


def moving_with(model: pm.Model, prior: Tensor) -> set[Tensor]:
    """Return what the prior's step may change between two updates of the point."""
    graph = leader(model, prior)
    matrices = [prior] if graph is prior else dependents(model, graph)
    return {*matrices, *(rv for matrix in matrices for rv in dependents(model, matrix))}


def parents(model: pm.Model, term: Tensor, stop: list[Tensor]) -> set[Tensor]:
    return value_ancestors([term] if term in model.potentials else term.owner.inputs, stop)


def _stands_apart(
    model: pm.Model, prior: Tensor, rows: Rows, users: list[Tensor], moving: set[Tensor]
) -> bool:
    """Tell whether each user sees the rows and, of all that moves with the matrix, nothing else."""
    variable, stop = rows.variable, [*model.basic_RVs, rows.seen]
    others = ({variable} | moving) - {rows.seen, *users}
    if not users or any(others & parents(model, user, stop) for user in users):
        return False
    frame = variable.owner.inputs if rows.root is None else [rows.root]
    if (moving - {prior}) & value_ancestors(frame, model.basic_RVs):
        return False
    return not reached_through_bounds(model, variable, users) and not any(map(family, users))


def _companions(
    model: pm.Model, rows: Rows, users: list[Tensor], moving: set[Tensor], start: Point
) -> list[Tensor]:
    """Return the smooth parameters of the mean and of the users, as many as are affordable."""
    if rows.root is None:
        inside, covariance = {*users, rows.variable}, rows.variable.owner.inputs[-1]
    else:
        inside, covariance = set(users), rows.root
    barred = {rows.variable} | inside | moving | value_ancestors([covariance], model.basic_RVs)
    sizes = {}
    for rv in model.free_RVs:
        if is_smooth(rv) and rv not in barred:
            children = dependents(model, rv)
            confined = inside.issuperset(children)
            if children and confined and not reached_through_bounds(model, rv, children):
                sizes[rv] = start[model.rvs_to_values[rv].name].size
    ordered = sorted(sizes, key=sizes.__getitem__)
    most = min(_MOST_COMPANIONS, _MOST_RESPONSES / start[rows.variable.name].size)
    return ordered[: np.searchsorted(np.cumsum([sizes[rv] for rv in ordered]), most, side="right")]
