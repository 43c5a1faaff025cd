"""Edge probabilities, the table of edges, and the selected graph."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs._checks import check_fraction
from pymc_graphs.stats.trace import GraphTrace


def edge_probabilities(idata: Any, var_name: str | None = None) -> xr.DataArray:
    """Return the posterior probability of each edge.

    Parameters
    ----------
    idata
        The result of sampling.
    var_name : str, optional
        Needed only where the trace holds several graphs.

    Returns
    -------
    xarray.DataArray
        A labelled symmetric p x p matrix with a zero diagonal.
    """
    trace = GraphTrace(idata, var_name)
    means = [trace.inclusion(pairs).mean(axis=(0, 1)) for pairs in trace.blocks()]
    return trace.square(np.concatenate(means), "probability")


def edge_summary(
    idata: Any, var_name: str | None = None, *, interval: float = 0.95
) -> pd.DataFrame:
    """Return a table with a row for each pair of nodes, the best supported first."""
    return _summarise(GraphTrace(idata, var_name), interval)


def _summarise(trace: GraphTrace, interval: float) -> pd.DataFrame:
    check_fraction("interval", interval)
    parts = []
    for pairs in trace.blocks():
        strength = trace.strength(pairs)
        lower, upper = np.quantile(strength, [(1 - interval) / 2, (1 + interval) / 2], axis=(0, 1))
        columns = {
            "source": trace.labels[trace.rows[pairs]],
            "target": trace.labels[trace.columns[pairs]],
            "probability": trace.inclusion(pairs).mean(axis=(0, 1)),
            trace.strength_name: strength.mean(axis=(0, 1)),
            "lower": lower,
            "upper": upper,
        }
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts)
    order = np.lexsort((-table[trace.strength_name].abs(), -table["probability"].round(6)))
    return table.iloc[order].reset_index(drop=True)


def select_graph(idata: Any, var_name: str | None = None, *, threshold: float = 0.5) -> nx.Graph:
    """Return the graph of the edges whose probability exceeds ``threshold``."""
    check_fraction("threshold", threshold)
    trace = GraphTrace(idata, var_name)
    table = _summarise(trace, 0.95)
    graph = nx.Graph(kind=trace.kind)
    graph.add_nodes_from(trace.labels.tolist())
    for row in table[table["probability"] > threshold].to_dict("records"):
        graph.add_edge(row.pop("source"), row.pop("target"), **row)
    return graph
