"""Latent rows whose users' density is a sum over those rows.

Both spellings are read as residuals. For standard normals times a root, the point gets back the
normals that give those residuals under its own matrix.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_graphs.analysis.check import Check, precision_at
from pymc_graphs.analysis.inputs import ForwardDraw, Inputs
from pymc_graphs.analysis.logp import log_densities
from pymc_graphs.analysis.plan import MatrixPlan, kinds_of_term, register
from pymc_graphs.analysis.refusals import Unsupported
from pymc_graphs.analysis.variables import moving_with, parents
from pymc_graphs.backend.aliases import Point, Tensor
from pymc_graphs.backend.private import PartialObservedRV
from pymc_graphs.backend.symbolic import (
    dependents,
    holds_a_draw,
    reached_through_bounds,
    value_ancestors,
)
from pymc_graphs.components.latent_layer.density import Density, Ownership, addends
from pymc_graphs.components.latent_layer.random_effects import (
    RandomEffectRows,
    check_effects,
    read_effects,
)
from pymc_graphs.components.latent_layer.tables import (
    LatentComponent,
    LatentTable,
    LayerTerm,
    is_normal_table,
    read_spellings,
    residuals_log_density,
)
from pymc_graphs.distributions.stepping import is_smooth, step_family
from pymc_graphs.kernels.arrays import Array


@register
@dataclass(eq=False)
class Layer(LatentComponent):
    compiled_parts = ("term", "frame", "density")
    has_many_cycles = True

    # The users that are missing data. They are integrated out, and drawn at the end of a draw.
    missing: dict[Tensor, ForwardDraw]
    # Small parameters that only the rows and their users depend on, such as a mean.
    nuisances: list[Tensor]
    # That of the users that are not missing, and of the nuisance parameters.
    density: Density

    def __post_init__(self) -> None:
        self.latents = [self.rows.variable, *self.missing]
        self.covered = [self.rows.variable, *self.users]

    @classmethod
    def find(cls, check: Check, matrix: MatrixPlan) -> Sequence[LatentComponent]:
        """Rows that are random effects have exact draws, and need no layer."""
        prior, tables, found = matrix.variable.rv, [], []
        with check.attempt(prior.name, prior):
            tables = list(read_spellings(check.model, prior))
        for rows in tables:
            with check.attempt(prior.name, rows.variable):
                layer = read_layer(check.model, prior, rows, check.start)
                check.require_confined([rows.variable], layer.users)
                if isinstance(layer, Layer):
                    _check_layer(check, prior, layer)
                else:
                    check_effects(check, prior, layer)
                found.append(layer)
        return found

    @classmethod
    def likely_matrices(cls, rv: Tensor) -> list[Tensor]:
        """Those of centred rows, and of the rows behind missing data."""
        tables = filter(is_normal_table, value_ancestors([rv]) if is_missing_data(rv) else [rv])
        return [table.owner.inputs[-1] for table in tables]

    def read(self, point: Point) -> Array:
        """Return the residuals at a point, as flat rows."""
        frame, value = self.frame(point), np.asarray(point[self.term.name], float)
        if "root" in frame:
            white = value.T if self.rows.white_flipped else value
            residuals = white @ frame["root"].T
        else:
            residuals = value - frame["mean"]
        return np.ascontiguousarray(residuals.reshape(-1, self.term.p))

    def write(self, point: Point, residuals: Array) -> None:
        """Set the variable so that it has these residuals, given the rest of the point."""
        frame, residuals = self.frame(point), residuals.reshape(self.density.shape)
        if "root" in frame:
            columns = np.linalg.solve(frame["root"], residuals.T)
            value = columns if self.rows.white_flipped else columns.T
        else:
            value = residuals + frame["mean"]
        point[self.term.name] = np.array(value, point[self.term.name].dtype, order="C")


# The most numbers that the nuisance parameters may have, alone and times the cells of the rows.
_MOST_NUISANCES, _MOST_RESPONSES = 400, 1e7


def is_missing_data(rv: Tensor) -> bool:
    """Tell whether PyMC made a variable for missing cells that are independent of the others."""
    op = getattr(rv.owner, "op", None)
    law = rv.owner.inputs[0].owner.op if isinstance(op, PartialObservedRV) else op
    # A custom distribution may have no way to draw.
    drawable = getattr(law, "ndim_supp", None) == 0 and not type(law).__name__.startswith("Custom")
    return drawable and str(rv.name).endswith("_unobserved")


def read_layer(
    model: pm.Model, prior: Tensor, rows: LatentTable, start: Point
) -> Layer | RandomEffectRows:
    """Return how the prior's step can move these rows, or raise `Unsupported`."""
    users, moving = dependents(model, rows.variable), moving_with(model, prior)
    if not _stands_apart(model, prior, rows, users, moving):
        raise Unsupported("has users that see more of the matrix than the rows")
    if any(kind.split(user) for kind in kinds_of_term() if kind.draws_parameters for user in users):
        raise Unsupported("is moved by the term of a user")
    term = LayerTerm(model, rows.variable, prior, rows.form, {"data": rows.variable})
    term.require_node_scales(start)
    frame = Inputs(model, {"mean": rows.mean} if rows.root is None else {"root": rows.root})
    with suppress(Unsupported):
        return RandomEffectRows(
            rows, term, frame, users, read_effects(model, rows, users, term.p, start)
        )

    missing = [rv for rv in users if is_missing_data(rv) and not dependents(model, rv)]
    shape = start[rows.variable.name].shape
    if len(missing) == len(users) or 0 in shape:
        raise Unsupported("has no data")
    nuisances = _nuisances(model, rows, users, moving, start)
    shape = shape[::-1] if rows.white_flipped else shape
    residuals = pt.tensor("residuals", shape=shape, dtype="float64")
    table = (rows.mean + residuals).astype(rows.seen.dtype)
    changes = {rows.seen: table.T if rows.flipped else table}
    logps = log_densities(model, [*users, *nuisances], changes)
    parts = addends([logp for user, logp in logps.items() if user not in missing])
    if holds_a_draw(parts):
        raise Unsupported("has users that are redrawn")
    density = Density(model, parts, residuals, nuisances)
    density.separate(start)
    draws = {rv: ForwardDraw(model, rv) for rv in missing}
    return Layer(rows, term, frame, users, draws, nuisances, density)


def _stands_apart(
    model: pm.Model, prior: Tensor, rows: LatentTable, users: list[Tensor], moving: set[Tensor]
) -> bool:
    """Tell whether each user sees the rows and, of all that moves with the matrix, nothing else."""
    variable, stop = rows.variable, [*model.basic_RVs, rows.seen]
    others = ({variable} | moving) - {rows.seen, *users}
    if not users or any(others & parents(model, user, stop) for user in users):
        return False
    frame = variable.owner.inputs if rows.root is None else [rows.root]
    if (moving - {prior}) & value_ancestors(frame, model.basic_RVs):
        return False
    return not reached_through_bounds(model, variable, users) and not any(map(step_family, users))


def _nuisances(
    model: pm.Model, rows: LatentTable, users: list[Tensor], moving: set[Tensor], start: Point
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
    most = min(_MOST_NUISANCES, _MOST_RESPONSES / start[rows.variable.name].size)
    return ordered[: np.searchsorted(np.cumsum([sizes[rv] for rv in ordered]), most, side="right")]


def _check_layer(check: Check, prior: Tensor, layer: Layer) -> None:
    """The matrix, the residuals and the nuisance parameters all change, as they do in a draw."""
    rows, term, density = layer.rows, layer.term, layer.density
    seen = Inputs(check.model, {"rows": rows.seen, "mean": rows.mean})

    def change(before: Point, distance: float) -> Point:
        residuals = layer.read(check.points.moved(before, [rows.variable], distance))
        after = check.points.moved(before, [prior, *layer.nuisances], distance)
        layer.write(after, residuals)
        values = seen(after)
        table = values["rows"].T if rows.flipped else values["rows"]
        check.require_equal("the rows", table, residuals.reshape(density.shape) + values["mean"])
        return after

    def rows_log_density(before: Point, end: Point) -> float:
        residuals, frame = layer.read(end).reshape(density.shape), layer.frame(end)
        total = residuals_log_density(
            term, term.inputs(before), residuals, precision_at(check, prior, end)
        )
        if "root" in frame:  # the Jacobian from the residuals to the standard normals
            total += len(residuals) * np.linalg.slogdet(frame["root"])[1]
        return total

    def others_log_density(before: Point, end: Point) -> float:
        nuisances = {value.name: end[value.name] for value in density.nuisances}
        parts = density.parts(layer.read(end), density.given(before | nuisances))
        return sum(float(part.sum()) for part in parts)

    others = [user for user in layer.users if user not in layer.missing] + layer.nuisances
    check.require(
        [rows.variable],
        change,
        lambda old, new: rows_log_density(old, new) - rows_log_density(old, old),
    )
    check.require(
        others, change, lambda old, new: others_log_density(old, new) - others_log_density(old, old)
    )
    check.require_confined(layer.nuisances, layer.covered)
    check.require_confined(list(layer.missing), [])
    for point, _ in islice(check.points, 2):
        _check_units(check, layer, point, density.cells, [])
        _check_units(check, layer, point, density.columns, density.by_column)


def _check_units(
    check: Check, layer: Layer, point: Point, units: Ownership, scaled: list[int]
) -> None:
    """Change a random half of the units, and then the others. The half that stays must not move."""
    density, residuals, given = layer.density, layer.read(point), layer.density.given(point)
    old, half = density.parts(residuals, given), check.points.rng.random(units.shape) < 0.5
    for changed in (half, ~half):
        factors = np.where(changed, 0.8, 1.0)
        moved = [
            np.asarray(value * factors, value.dtype) if i in scaled else value
            for i, value in enumerate(given)
        ]
        new = density.parts(residuals * factors, moved)
        # The label -1, of entries that depend on no unit, finds the False at the end.
        is_changed = np.append(changed, False)
        for before, after, labels in zip(old, new, units.labels, strict=True):
            stays = ~is_changed[labels]
            check.require_equal("the units of the density", after[stays], before[stays])
