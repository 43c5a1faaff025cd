"""Summaries of whole networks: centrality, the likeliest graphs, and differences."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from pymc_graphs._checks import check_choice, check_count, check_fraction
from pymc_graphs.kernels.jit import Array
from pymc_graphs.stats.diagnostics import mean_and_interval, monte_carlo_error
from pymc_graphs.stats.trace import GraphTrace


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
        ``mean``, ``lower`` and ``upper``, by node.
    """
    check_choice("measure", measure, ("strength", *_GRAPH_MEASURES))
    check_fraction("interval", interval)
    trace, draws = GraphTrace(idata, var_name), check_count("draws", draws)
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
    trace = GraphTrace(idata, var_name)
    graphs, labels = trace.graphs(trace.draws[..., 0, 0].size), trace.labels.tolist()
    visits = pd.factorize(pd.Index([np.packbits(graph).tobytes() for graph in graphs]))[0]
    rows = []
    for code in np.argsort(-np.bincount(visits), kind="stable")[: check_count("count", count)]:
        hits = (visits == code).reshape(*trace.draws.shape[:2], 1).astype(float)
        pairs = np.flatnonzero(graphs[np.argmax(visits == code)])
        edges = [(labels[trace.rows[k]], labels[trace.columns[k]]) for k in pairs]
        rows.append((hits.mean(), monte_carlo_error(hits)[0], len(edges), edges))
    return pd.DataFrame(rows, columns=["probability", "mcse", "n_edges", "edges"])


def compare_graphs(
    first: Any,
    second: Any = None,
    var_names: Sequence[str | None] = (None, None),
    *,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Return the difference between two networks on the same nodes, the largest first.

    Parameters
    ----------
    first, second
        Results of sampling. Leave out ``second`` if one model holds both networks; its draws are
        then compared in pairs.
    var_names : pair of str, optional
        The variable in each.
    interval : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        For each ``source`` and ``target``: the ``difference`` in (partial) correlation, first less
        second, with ``lower`` and ``upper``. If both priors have indicators, also
        ``probability_first``, ``probability_second``, and ``probability_differs``, that the edge is
        in exactly one network.
    """
    check_fraction("interval", interval)
    joint = second is None or second is first
    if (
        isinstance(var_names, str)
        or len(var_names) != 2
        or (joint and var_names[0] == var_names[1])
    ):
        raise ValueError("Give two results, or one result and two different var_names.")
    a, b = GraphTrace(first, var_names[0]), GraphTrace(first if joint else second, var_names[1])
    if set(a.labels) != set(b.labels) or a.kind != b.kind:
        raise ValueError("The two networks must have the same nodes, and be of the same kind.")
    order = b.labels.get_indexer(a.labels)
    twin = b.symmetric(np.arange(len(b.rows)))[order[a.rows], order[a.columns]].astype(int)
    count = min(a.draws[..., 0, 0].size, b.draws[..., 0, 0].size)
    mine, theirs = a.thinned(count), b.thinned(count)
    if not joint:  # separate runs may share a seed, which would tie their draws together
        shuffle = np.random.default_rng(0).permutation(count)
        theirs = theirs[0][shuffle], theirs[1][shuffle]
    parts = []
    for pairs in a.blocks():
        gaps = a.strength(pairs)[mine] - b.strength(twin[pairs])[theirs]
        columns = a.ends(pairs) | dict(
            zip(("difference", "lower", "upper"), mean_and_interval(gaps, interval), strict=True)
        )
        if a.has_indicators and b.has_indicators:
            x = a.inclusion(pairs).mean(axis=(0, 1)).clip(0, 1)
            y = b.inclusion(twin[pairs]).mean(axis=(0, 1)).clip(0, 1)
            columns |= {"probability_first": x, "probability_second": y}
            if joint:
                x, y = a.conditional_inclusion(pairs), b.conditional_inclusion(twin[pairs])
            columns["probability_differs"] = (
                (x + y - 2 * x * y).reshape(-1, len(pairs)).mean(axis=0)
            )
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values("difference", key=abs, ascending=False, ignore_index=True)
