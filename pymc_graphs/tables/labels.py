"""Matching labelled arguments by their labels, so that none is silently read in the wrong order.

An axis that pandas numbered itself has no labels, unless its numbers are the labels sought.
"""

import sys
from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_graphs.backend.aliases import TensorLike

Labels = Sequence[Hashable] | None
# A dimension's name and its labels, either of which may be unknown.
Dim = tuple[Hashable, Labels]


def is_numbered(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis)))


def _is_network(value: TensorLike) -> bool:
    # NetworkX is slow to import, and whoever has a graph has imported it.
    return (nx := sys.modules.get("networkx")) is not None and isinstance(value, nx.Graph)


def without_weights(value: TensorLike) -> TensorLike:
    """Return a NetworkX graph with only its nodes and edges. Anything else passes through."""
    if not _is_network(value):
        return value
    bare = type(value)()
    bare.add_nodes_from(value)
    bare.add_edges_from(value.edges())
    return bare


def labelled_axes(value: TensorLike) -> tuple[np.ndarray, list[pd.Index]] | None:
    """Return the numbers and the axes of an argument that can carry labels; None for any other.

    The numbers of a NetworkX graph are its edges' weights, or 1 where an edge has none.
    """
    if _is_network(value):
        import networkx as nx

        if value.is_directed():
            raise ValueError("graph must be undirected. Call its to_undirected().")
        counted = set(value) == set(range(len(value)))
        index = pd.RangeIndex(len(value)) if counted else pd.Index(list(value), tupleize_cols=False)
        return nx.to_numpy_array(nx.Graph(value), nodelist=list(index)), [index] * 2
    if isinstance(value, xr.DataArray):
        # ArviZ numbers the dimensions that have no labels.
        axes = [(value.get_index(dim), pd.RangeIndex(size)) for dim, size in value.sizes.items()]
        return value.to_numpy(), [count if axis.equals(count) else axis for axis, count in axes]
    if type(value).__module__.startswith("polars") and hasattr(value, "columns"):
        # Its rows have no labels, so those of a square table follow its columns.
        columns, (n, p) = pd.Index(value.columns), value.shape
        return value.to_numpy(), [columns if n == p else pd.RangeIndex(n), columns]
    if isinstance(value, pd.DataFrame | pd.Series):
        axes = list(value.axes)
        if value.ndim == 2 and is_numbered(axes[0]) and len(set(value.shape)) == 1:
            axes[0] = axes[1]
        return value.to_numpy(), axes
    return None


def first_labels(values: Iterable[TensorLike], axis: int = -1) -> Labels:
    """Return the labels of the first argument that has any, on an axis counted from the last."""
    for value in values:
        if (parts := labelled_axes(value)) is not None:
            _, axes = parts
            if len(axes) >= -axis and not is_numbered(axes[axis]):
                return list(axes[axis])
    return None


def _matches(axis: pd.Index, labels: Labels) -> bool:
    return labels is not None and len(axis) == len(labels) and set(axis) == set(labels)


def positions(name: str, axis: pd.Index, labels: Labels, what: str = "the nodes") -> Sequence[int]:
    """Return where each of ``labels`` lies on ``axis``."""
    if labels is not None and _matches(axis, labels):
        place_of = {label: i for i, label in enumerate(axis)}
        if len(place_of) == len(axis) or list(axis) != list(labels):
            return [place_of[label] for label in labels]
    elif labels is not None and not is_numbered(axis):
        raise ValueError(
            f"the labels of {name} must be those of {what}. It lacks "
            f"{[label for label in labels if label not in axis][:5]} and adds "
            f"{[label for label in axis if label not in labels][:5]}. Relabel it, or pass an "
            f"array in the order of {what}."
        )
    return range(len(axis))


def align(name: str, value: TensorLike, labels: Labels) -> TensorLike:
    """Put a labelled vector or matrix in the order of the nodes. Anything else passes through."""
    if (parts := labelled_axes(value)) is None:
        return value
    values, axes = parts
    if not axes:
        return values
    order = list(axes[-1] if labels is None else labels)
    return values[np.ix_(*(positions(name, axis, order) for axis in axes))]


def align_to_dims(name: str, value: TensorLike, dims: Sequence[Dim]) -> TensorLike:
    """Lay a labelled array out so that it broadcasts against ``dims``, each a name and labels.

    An axis goes to the dimension of its name; else to the last that has its labels; else to where
    NumPy would put it. Anything without labels passes through.
    """
    if (parts := labelled_axes(value)) is None:
        return value
    values, axes = parts
    if len(axes) > len(dims):
        raise ValueError(f"{name} has {len(axes)} dimensions, but dims has only {len(dims)}.")
    axis_names = value.dims if isinstance(value, xr.DataArray) else [axis.name for axis in axes]
    names = [dim for dim, _ in dims]
    places = {
        a: names.index(dim) for a, dim in enumerate(axis_names) if dim is not None and dim in names
    }
    if len(set(places.values())) < len(places):  # pandas gives both axes of data.corr() one name
        places = {}
    for a in reversed(range(len(axes))):
        if a not in places:
            free = [d for d in reversed(range(len(dims))) if d not in places.values()]
            numbered = is_numbered(axes[a])
            fits = (d for d in free if not numbered and _matches(axes[a], dims[d][1]))
            places[a] = next(fits, free[0])
    for a, d in places.items():
        what = "the other arguments" if dims[d][0] is None else repr(dims[d][0])
        values = np.take(values, positions(name, axes[a], dims[d][1], what), axis=a)
    values = values.transpose(sorted(places, key=places.__getitem__))
    absent = [d for d in range(len(dims)) if d not in places.values()]
    values = np.expand_dims(values, tuple(absent))
    return values.reshape(values.shape[min(places.values(), default=len(dims)) :])


def model_dims(model: pm.Model, dims: str | Iterable[str | None]) -> list[Dim]:
    """Return each of a variable's ``dims`` with its labels in the model."""
    names = [dims] if isinstance(dims, str) else dims
    return [(dim, model.coords.get(dim)) for dim in names]


def align_together(values: dict[str, TensorLike], dims: Sequence[Dim]) -> dict[str, TensorLike]:
    """Align arguments that broadcast. Where ``dims`` has no labels, the first to have any leads."""
    ranks = [len(parts[1]) for parts in map(labelled_axes, values.values()) if parts is not None]
    dims = [(None, None)] * (max(ranks, default=0) - len(dims)) + list(dims)
    known = [
        (dim, first_labels(values.values(), d - len(dims)) if labels is None else labels)
        for d, (dim, labels) in enumerate(dims)
    ]
    return {name: align_to_dims(name, value, known) for name, value in values.items()}


def same_rows(indexes: Sequence[pd.Index]) -> bool:
    """Tell whether tables can be read side by side.

    Numbered rows go with any labels, but not with the same numbers in another order.
    """
    for a, b in combinations(indexes, 2):
        if len(a) != len(b):
            return False
        numbered = isinstance(a, pd.RangeIndex) or isinstance(b, pd.RangeIndex)
        if not a.equals(b) and (not numbered or _matches(a, list(b))):
            return False
    return True
