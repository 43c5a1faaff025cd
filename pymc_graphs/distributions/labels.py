"""The labels of a model's nodes, and the graph priors behind an expression."""

from collections.abc import Sequence
from typing import TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.type import RandomType

from pymc_graphs.backend.aliases import Tensor, TensorLike
from pymc_graphs.backend.symbolic import value_ancestors
from pymc_graphs.tables.labels import Labels

# The names of a variable's dimensions, as PyMC takes them.
Dims: TypeAlias = str | Sequence[str | None] | None


def node_labels(name: str, dims: Dims, model: pm.Model) -> Labels:
    if dims is None:
        return None
    if isinstance(dims, str) or len(dims) < 2 or len(set(dims)) < len(dims):
        raise ValueError(
            f"dims of {name!r} must end in two different names with the same labels, such as "
            f"('node', 'node_'); got {dims!r}."
        )
    *leading, rows, columns = (model.coords.get(dim) for dim in dims)
    if rows is not None and columns is not None and tuple(rows) != tuple(columns):
        raise ValueError(f"dims of {name!r} must have the same labels in the same order.")
    labels = rows or columns
    if any(axis is not None and len(set(axis)) < len(axis) for axis in (*leading, labels)):
        raise ValueError(f"dims of {name!r} repeat a label. Give each node its own.")
    return labels


def is_graph_prior(tensor: Tensor) -> bool:
    return tensor.owner is not None and hasattr(tensor.owner.op, "family")


def priors_behind(matrix: Tensor) -> list[Tensor]:
    """Return the graph priors that ``matrix`` is made from directly."""
    used = value_ancestors([matrix])
    rvs = [
        v for v in used if v.owner and any(isinstance(i.type, RandomType) for i in v.owner.inputs)
    ]
    direct = value_ancestors([matrix], stop=rvs)
    return sorted((v for v in rvs if v in direct and is_graph_prior(v)), key=str)


def labels_behind(matrix: TensorLike, model: pm.Model) -> Labels:
    """Return the node labels of the one graph prior that ``matrix`` is made from, if any."""
    priors = priors_behind(matrix) if isinstance(matrix, pt.TensorVariable) else []
    if len(priors) != 1:
        return None
    dims = model.named_vars_to_dims.get(priors[0].name)
    return node_labels(priors[0].name, dims, model) or getattr(priors[0].tag, "node_labels", None)
