"""Matching labelled arguments to the nodes, so that none is silently read in the wrong order."""

from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor.random.type import RandomType

from pymc_graphs._symbolic import Tensor, value_ancestors


def node_labels(name: str, dims: Any, model: Any) -> Sequence[Any] | None:
    if dims is None:
        return None
    if isinstance(dims, str) or len(dims) != 2 or dims[0] == dims[1]:
        raise ValueError(
            f"dims of {name!r} must be two different names with the same labels, such as "
            f"('node', 'node_'); got {dims!r}."
        )
    rows, columns = (model.coords.get(dim) for dim in dims)
    if rows is not None and columns is not None and tuple(rows) != tuple(columns):
        raise ValueError(f"dims of {name!r} must have the same labels in the same order.")
    labels = rows or columns
    if labels is not None and len(set(labels)) < len(labels):
        raise ValueError(f"dims of {name!r} repeat a label. Give each node its own.")
    return labels


def priors_behind(matrix: Tensor) -> list[Tensor]:
    """Return the graph priors that ``matrix`` is made from directly."""
    used = value_ancestors([matrix])
    rvs = [
        v for v in used if v.owner and any(isinstance(i.type, RandomType) for i in v.owner.inputs)
    ]
    direct = value_ancestors([matrix], stop=rvs)
    return sorted((v for v in rvs if v in direct and hasattr(v.owner.op, "family")), key=str)


def labels_behind(matrix: Any, model: Any) -> Sequence[Any] | None:
    """Return the node labels of the one graph prior that ``matrix`` is made from, if any."""
    priors = priors_behind(matrix) if isinstance(matrix, pt.TensorVariable) else []
    if len(priors) != 1:
        return None
    return node_labels(priors[0].name, model.named_vars_to_dims.get(priors[0].name), model)


def _as_pandas(value: Any) -> pd.DataFrame | pd.Series | None:
    """Return a labelled argument as a table or a series, and None for any other."""
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        value = value.to_pandas()
    if isinstance(value, nx.Graph):
        if value.is_directed():
            raise ValueError("graph must be undirected. Call its to_undirected().")
        counted = set(value) == set(range(len(value)))
        index = pd.RangeIndex(len(value)) if counted else pd.Index(list(value), tupleize_cols=False)
        matrix = nx.to_numpy_array(nx.Graph(value), nodelist=list(index), weight=None)
        return pd.DataFrame(matrix, index=index, columns=index)
    return value if isinstance(value, pd.DataFrame | pd.Series) else None


def first_labels(values: Iterable[Any]) -> Sequence[Any] | None:
    """Return the labels of the first argument that has any."""
    tables = (table for table in map(_as_pandas, values) if table is not None)
    axes = (table.axes[-1] for table in tables)
    return next((list(axis) for axis in axes if not isinstance(axis, pd.RangeIndex)), None)


def align(name: str, value: Any, labels: Sequence[Any] | None) -> Any:
    """Put a labelled argument in the order of the nodes. Anything else passes through."""
    table = _as_pandas(value)
    if table is None:
        return value
    order = list(table.axes[-1] if labels is None else labels)
    positions: list[Any] = []
    for axis in table.axes:
        found = {label: i for i, label in enumerate(axis)}
        if len(axis) == len(order) and set(found) == set(order):
            positions.append([found[label] for label in order])
        elif isinstance(axis, pd.RangeIndex):
            positions.append(range(len(axis)))
        else:
            raise ValueError(
                f"the labels of {name} must be those of the nodes. It lacks "
                f"{[label for label in order if label not in found][:5]} and adds "
                f"{[label for label in axis if label not in order][:5]}. Relabel it, or pass an "
                "array in the order of the nodes."
            )
    return table.to_numpy()[np.ix_(*positions)]
