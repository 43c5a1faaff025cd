"""Writing a prior's description into the model, and so into the trace: see `trace_format`."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_graphs.backend.aliases import Tensor
from pymc_graphs.backend.private import rv_size_is_none
from pymc_graphs.backend.symbolic import evaluate, is_constant
from pymc_graphs.distributions import trace_format


def default_dims(name: str, ndim: int) -> tuple[str, ...]:
    """Return the names that ArviZ gives the dimensions of a variable without ``dims``."""
    return tuple(f"{name}_dim_{axis}" for axis in range(ndim))


def record(name: str, value: Tensor, dims: tuple[str, ...] | None = None) -> None:
    """Put a constant in the trace once, and anything else in every draw."""
    value = pt.as_tensor_variable(value)
    if is_constant(value):
        # Not pm.Data, which the user could set without any effect on the model.
        model = pm.modelcontext(None)
        constant = pt.constant(evaluate(value).astype(float), model.name_for(name))
        model.register_data_var(constant, dims)
    else:
        pm.Deterministic(name, value, dims=dims)


def record_prior(rv: Tensor, graph: Tensor | None, population: Tensor | None) -> None:
    """Record all that is constant in one table, and each other hyperparameter by itself."""
    model = pm.modelcontext(None)
    op = rv.owner.op
    *batch, p, _ = rv.type.shape
    dims = model.named_vars_to_dims.get(rv.name) or default_dims(rv.name, rv.ndim)
    items: dict[str, ArrayLike] = {
        "format": trace_format.FORMAT_VERSION,
        trace_format.family_item(op.family): 1,
        "p": p,
        "order": np.arange(p),
    }
    if batch:  # so that a matrix is still known once the user has selected from the trace
        items["place"] = np.arange(np.prod(batch)).reshape(*batch, 1)
    if graph is not None:
        items[trace_format.graph_item(graph.name)] = 1
    if population is not None:
        items[trace_format.population_item(population.name)] = 1
    parameters = op.named_parameters(rv.owner)
    for (key, value), rank in zip(parameters.items(), op.ndims_params, strict=True):
        if key in op.unrecorded:
            continue
        if key in op.shared_arrays:
            record(trace_format.entry(rv.name, key), value[(0,) * (value.ndim - rank)])
            continue
        if value.type.shape[-2:] == (1, 1) and rank == 2:
            value, rank = value[..., 0, 0], 0
        if not is_constant(value):
            _record_variable(trace_format.entry(rv.name, key), value, rank, tuple(batch), dims)
        elif rank == 2:
            columns = np.moveaxis(evaluate(value), -1, 0)
            items |= {trace_format.column_item(key, k): column for k, column in enumerate(columns)}
        else:
            items[key] = evaluate(value) if rank else evaluate(value)[..., None]
    table = np.stack([np.broadcast_to(value, (*batch, p)) for value in items.values()], axis=-1)
    if dims[-2] not in model.coords:
        model.add_coord(dims[-2], range(p))
    _record_table(rv, trace_format.RECORD, table, dims, list(items))


def _record_table(
    rv: Tensor, kind: str, table: np.ndarray, dims: Sequence[str], items: list[str]
) -> None:
    """Record a table whose last axis holds ``items``, and whose others are the first ``dims``."""
    axis = trace_format.entry(rv.name, "item")
    pm.modelcontext(None).add_coord(axis, items)
    constant = pt.constant(table, dtype="float64")
    record(trace_format.entry(rv.name, kind), constant, (*dims[: table.ndim - 1], axis))


def _record_variable(
    name: str, value: Tensor, rank: int, batch: tuple[int, ...], dims: tuple[str, ...]
) -> None:
    """Give a hyperparameter the matrix's leading dimensions only if it varies along them."""
    leading, core = value.type.shape[: value.ndim - rank], value.type.shape[value.ndim - rank :]
    if all(length == 1 for length in leading):
        record(name, value[(0,) * len(leading)] if leading else value)
    else:
        record(name, pt.broadcast_to(value, batch + core), tuple(dims[: len(batch) + rank]))


def record_levels(matrix: Tensor, levels: list[list[Hashable] | None]) -> None:
    """Record, for each node of a copula, the categories that its codes stand for."""
    name = trace_format.entry(matrix.name, trace_format.LEVELS)
    if any(levels) and name not in (model := pm.modelcontext(None)):
        model.add_coord(f"{name}_json", [json.dumps(levels, default=str)])
        record(name, np.zeros(1), (f"{name}_json",))


def record_mixture(rv: Tensor) -> None:
    """Record the parameters of coefficients: as scalars, or else in the variable's shape."""
    model = pm.modelcontext(None)
    op = rv.owner.op
    given = dict(zip(op.parameters, op.dist_params(rv.owner), strict=True))
    named = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
    defaults = default_dims(rv.name, rv.ndim)
    dims = [dim or default for dim, default in zip(named, defaults, strict=True)]
    shape = op.size_param(rv.owner)
    if rv_size_is_none(shape) and rv.ndim:
        shape = pt.stack(pt.broadcast_shape(*given.values()))
    if not all(all(value.type.broadcastable) for value in given.values()):
        lengths = evaluate(shape)
        for dim, length in zip(dims, lengths, strict=True):
            if dim not in model.coords:
                model.add_coord(dim, range(length))
    items: dict[str, ArrayLike] = {"format": trace_format.FORMAT_VERSION}
    for key, value in given.items():
        if all(value.type.broadcastable):
            value = value.reshape(())
        if is_constant(value):
            items[key] = evaluate(value)
        elif value.ndim:
            record(trace_format.entry(rv.name, key), pt.broadcast_to(value, shape), tuple(dims))
        else:
            record(trace_format.entry(rv.name, key), value)
    columns = list(np.broadcast_arrays(*items.values()))
    if columns[0].ndim:
        columns = [np.broadcast_to(column, lengths) for column in columns]
    _record_table(rv, trace_format.MIXTURE, np.stack(columns, axis=-1), dims, list(items))


def record_varying_coefficients(variable: Tensor, population: Tensor) -> None:
    """Record that some coefficients vary about others, and have no spike of their own."""
    items = ["format", trace_format.population_item(population.name)]
    table = np.array([trace_format.FORMAT_VERSION, 1.0])
    _record_table(variable, trace_format.MIXTURE, table, (), items)


# What a ready-made model wants its trace to say.
#
# ``pm.do`` and ``model.copy()`` drop a model's attributes but keep its coordinates, so the notes
# are the label of a coordinate that no variable uses.


_COORDINATE = "pymc_graphs__notes"


@dataclass(frozen=True)
class Notes:
    # These become attributes of the posterior.
    attributes: dict[str, str | float] = field(default_factory=dict)
    # The priors whose scales were set from the data, so that advice to set them would only confuse.
    scaled_priors: list[str] = field(default_factory=list)


def write_notes(model: pm.Model, notes: Notes) -> None:
    model.add_coord(_COORDINATE, [json.dumps(asdict(notes))])


def read_notes(model: pm.Model) -> Notes:
    labels = model.coords.get(_COORDINATE)
    return Notes() if labels is None else Notes(**json.loads(labels[0]))


class NotedModel(pm.Model):
    """A model that `graph_model` or `sparse_sur` has made."""

    @property
    def data_warnings(self) -> tuple[str, ...]:
        """The text of each `DataWarning` that its data drew."""
        text = str(read_notes(self).attributes.get("data_warnings", ""))
        return tuple(text.split("\n")) if text else ()
