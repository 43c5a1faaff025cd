"""Summaries of whole networks: centrality, and the likeliest graphs."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from pymc_graphs._checks import check_choice, check_count, check_fraction
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.stats.batches import each_table
from pymc_graphs.stats.diagnostics import mean_and_interval, monte_carlo_error
from pymc_graphs.stats.trace import GraphTrace, sampled_traces


def _closeness(adjacency: Array) -> Array:
    hops = csgraph.shortest_path(adjacency, unweighted=True)
    np.fill_diagonal(hops, np.inf)
    return (1.0 / hops).sum(axis=1) / (len(hops) - 1)


def _betweenness(adjacency: Array) -> Array:
    return np.array(list(nx.betweenness_centrality(nx.from_numpy_array(adjacency)).values()))


_GRAPH_MEASURES = {
    "degree": lambda adjacency: adjacency.sum(axis=1),
    "closeness": _closeness,
    "betweenness": _betweenness,
}


def _edge_sizes(trace: GraphTrace, most: int, interval: float) -> Array:
    """Return absolute strengths as (draw, pair), without the noise of pairs that are no edge."""
    index, parts = trace.thinned(most), []
    for pairs in trace.blocks():
        draws = trace.strength(pairs)
        parts.append(np.abs(draws[index]))
        if not trace.has_indicators:
            _, lower, upper = mean_and_interval(draws, interval)
            parts[-1] *= (lower > 0) | (upper < 0)
    return np.hstack(parts) * (trace.graphs(most) if trace.has_indicators else True)


def centrality(
    idata: Any,
    var_name: str | None = None,
    *,
    measure: str = "strength",
    interval: float = 0.95,
    draws: int = 400,
) -> pd.DataFrame:
    """Return the posterior of each node's centrality, the most central first.

    Parameters
    ----------
    idata
        The result of sampling.
    var_name : str, optional
        Needed only where the trace holds several graphs.
    measure : {"strength", "degree", "closeness", "betweenness"}
        Strength is the sum of the absolute (partial) correlations on a node's edges: those of each
        draw, or for the lassos and the horseshoe those whose ``interval`` excludes 0. The others
        need a prior with indicators, and count every edge as one step. Closeness is the mean
        reciprocal distance, so it is defined on disconnected graphs; betweenness is normalised.
    interval : float, default 0.95
    draws : int, default 400
        The most draws to use, evenly spaced.

    Returns
    -------
    pandas.DataFrame
        ``mean``, ``lower`` and ``upper``, by any leading dimensions and by node.
    """
    check_choice("measure", measure, ("strength", *_GRAPH_MEASURES))
    check_fraction("interval", interval)
    options = measure, interval, check_count("draws", draws)
    return each_table(sampled_traces(idata, var_name), lambda trace: _centrality(trace, *options))


def _centrality(trace: GraphTrace, measure: str, interval: float, draws: int) -> pd.DataFrame:
    pairs = _edge_sizes(trace, draws, interval) if measure == "strength" else trace.graphs(draws)
    function = _GRAPH_MEASURES.get(measure, _GRAPH_MEASURES["degree"])
    values = np.array([function(trace.symmetric(row)) for row in pairs])
    columns = dict(
        zip(("mean", "lower", "upper"), mean_and_interval(values, interval), strict=True)
    )
    table = pd.DataFrame(columns, trace.labels.rename("node"))
    return table.sort_values("mean", ascending=False, kind="stable")


def top_graphs(idata: Any, var_name: str | None = None, *, count: int = 5) -> pd.DataFrame:
    """Return the graphs that the stored draws visit most often.

    Beyond a dozen nodes hardly any graph is visited twice, and edge probabilities say more.

    Parameters
    ----------
    idata
        The result of sampling, under a prior with indicators.
    var_name : str, optional
        Needed only where the trace holds several graphs.
    count : int, default 5

    Returns
    -------
    pandas.DataFrame
        ``probability``, its Monte Carlo error ``mcse``, ``n_edges``, and the list of ``edges``.
    """
    return each_table(sampled_traces(idata, var_name), lambda trace: _top_graphs(trace, count))


def _top_graphs(trace: GraphTrace, count: int) -> pd.DataFrame:
    graphs, labels = trace.graphs(trace.draws[..., 0, 0].size), trace.labels.tolist()
    visits = pd.factorize(pd.Index([np.packbits(graph).tobytes() for graph in graphs]))[0]
    rows = []
    for code in np.argsort(-np.bincount(visits), kind="stable")[: check_count("count", count)]:
        hits = (visits == code).reshape(*trace.draws.shape[:2], 1).astype(float)
        pairs = np.flatnonzero(graphs[np.argmax(visits == code)])
        edges = [(labels[trace.rows[k]], labels[trace.columns[k]]) for k in pairs]
        rows.append((hits.mean(), monte_carlo_error(hits)[0], len(edges), edges))
    return pd.DataFrame(rows, columns=["probability", "mcse", "n_edges", "edges"])
