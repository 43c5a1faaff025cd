"""Carrying the leading dimensions of a batch of graphs through a summary of one."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs.stats.trace import GraphTrace


def key_of(trace: GraphTrace) -> Hashable:
    """Return a graph's label in its batch; a tuple where there are several leading dimensions."""
    labels = tuple(trace.where.values())
    return labels[0] if len(labels) == 1 else labels


def each_array(
    traces: Sequence[GraphTrace], summary: Callable[[GraphTrace], xr.DataArray]
) -> xr.DataArray:
    """Stack the summaries along the leading dimensions."""
    parts = [summary(trace) for trace in traces]
    if not traces[0].where:
        return parts[0]
    leading = {dim: list(dict.fromkeys(t.where[dim] for t in traces)) for dim in traces[0].where}
    values = np.reshape(parts, (*map(len, leading.values()), *parts[0].shape))
    coords = leading | {dim: parts[0][dim] for dim in parts[0].dims}
    return xr.DataArray(values, coords, list(coords), parts[0].name)


def with_labels(table: pd.DataFrame, labels: Mapping[Hashable, Hashable]) -> pd.DataFrame:
    """Put constant columns in front. A name that the table already has gets an underscore."""
    table = table.copy()
    for place, (name, label) in enumerate(labels.items()):
        table.insert(place, f"{name}_" if name in table else name, [label] * len(table))
    return table


def each_table(
    traces: Sequence[GraphTrace], summary: Callable[[GraphTrace], pd.DataFrame]
) -> pd.DataFrame:
    """Join the summaries, with a first column, or an index level, for each leading dimension."""
    parts = [summary(trace) for trace in traces]
    if not traces[0].where:
        return parts[0]
    if parts[0].index.name is not None:
        keys = [tuple(trace.where.values()) for trace in traces]
        return pd.concat(parts, keys=keys, names=list(traces[0].where))
    labelled = (with_labels(part, trace.where) for part, trace in zip(parts, traces, strict=True))
    return pd.concat(labelled, ignore_index=True)
