"""How central each node is."""

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csgraph

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.stats.coefficients import network_traces
from pymc_graphs.stats.communities import learned_groups
from pymc_graphs.stats.diagnostics import mean_and_interval
from pymc_graphs.stats.individuals import node_variance_ratios, stretched
from pymc_graphs.stats.trace import GraphTrace, each_array, each_table
from pymc_graphs.tables.checks import check_choice, check_count, check_fraction
from pymc_graphs.tables.reading import Groups, node_groups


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
_ARROW_MEASURES = ("out_strength", "in_strength")
_SUMS = ("strength", "expected_influence", "bridge_strength")
MEASURES = (*_SUMS, *_ARROW_MEASURES, "predictability", *_GRAPH_MEASURES)


def _edge_weights(trace: GraphTrace, most: int, interval: float) -> Array:
    """Return strengths as (draw, pair), without the noise of pairs that are no edge."""
    index = trace.thinned(most)
    if trace.has_indicators:
        strengths = np.hstack([trace.strength(pairs)[index] for pairs in trace.blocks()])
        return strengths * trace.graphs(most)
    if trace.is_varying:  # all their pairs are edges
        return np.hstack([trace.strength(pairs)[index] for pairs in trace.blocks()])
    parts = []
    for pairs in trace.blocks():
        draws = trace.strength(pairs)
        _, lower, upper = mean_and_interval(draws, interval)
        parts.append(draws[index] * ((lower > 0) | (upper < 0)))
    return np.hstack(parts)


def resolve_groups(trace: GraphTrace, measure: str, groups: Groups) -> Groups:
    """Bridge strength needs groups, for which the trace's own communities serve."""
    if measure == "bridge_strength" and groups is None:
        groups = learned_groups(trace.idata, trace.labels.tolist())
    if (measure == "bridge_strength") != (groups is not None):
        raise ValueError(
            "groups, which gives each node a group, goes with measure='bridge_strength' and with "
            "no other. Pass both or neither."
        )
    return groups


def centrality_draws(
    trace: GraphTrace, measure: str, groups: Groups, interval: float, most: int
) -> Array:
    """Return the measure as (draw, node), for the `GraphTrace.thinned` draws."""
    suitable = (
        (*_SUMS, *_ARROW_MEASURES) if trace.is_directed else set(MEASURES) - {*_ARROW_MEASURES}
    )
    check_choice(f"For {trace.name!r}, measure", measure, [m for m in MEASURES if m in suitable])
    if measure == "predictability":
        factors = [omega.diagonal() * inverse(omega).diagonal() for omega in trace.precisions(most)]
        return np.maximum(1.0 - 1.0 / np.array(factors), 0.0)
    if measure in _GRAPH_MEASURES:
        return np.array([_GRAPH_MEASURES[measure](trace.symmetric(g)) for g in trace.graphs(most)])
    weights = _edge_weights(trace, most, interval)
    if (membership := node_groups(groups, trace.labels.tolist())) is not None:
        codes = pd.factorize(membership)[0]
        weights = weights * (codes[trace.rows] != codes[trace.columns])
    if measure != "expected_influence":
        weights = np.abs(weights)
    if not trace.is_directed:
        return np.array([trace.symmetric(row).sum(axis=1) for row in weights])
    arrows = weights.reshape(-1, trace.p, trace.p) * ~np.eye(trace.p, dtype=bool)
    outgoing, incoming = arrows.sum(axis=2), arrows.sum(axis=1)
    if measure in ("out_strength", "expected_influence"):
        return outgoing
    return incoming if measure == "in_strength" else outgoing + incoming


def centrality(
    idata: Trace,
    var_name: str | None = None,
    *,
    measure: str = "strength",
    interval: float = 0.95,
    draws: int = 400,
    groups: Groups = None,
    pairwise: bool = False,
) -> pd.DataFrame | xr.DataArray:
    """Return the posterior of each node's centrality, the most central first.

    Parameters
    ----------
    idata
        The result of sampling.
    var_name : str, optional
        Needed only where the trace holds several graphs.
    measure : str, default "strength"
        ``"strength"``, ``"expected_influence"``, ``"bridge_strength"``
            The sum of the absolute (partial) correlations on a node's edges; the sum with their
            signs; and the first sum over edges to other ``groups`` alone. The edges are those of
            each draw, or for the lassos and the horseshoe those whose ``interval`` excludes 0.
            A subject's own network has every edge.
        ``"out_strength"``, ``"in_strength"``
            For a square matrix of coefficients, such as ``lagged``: the sum of the absolute effects
            on other nodes, and of those from them. There the strengths count both directions, and
            the expected influence is outgoing. The coefficients are in the data's units.
        ``"predictability"``
            The share of the node's variance that the other nodes explain.
        ``"degree"``, ``"closeness"``, ``"betweenness"``
            These need a prior with indicators, and count every edge as one step. Closeness is the
            mean reciprocal distance, so it is defined on disconnected graphs; betweenness is
            normalised.
    interval : float, default 0.95
    draws : int, default 400
        The most draws to use, evenly spaced.
    groups : mapping or sequence, optional
        For bridge strength, a group for each node. By default, the `communities` of the trace.
    pairwise : bool, default False
        Return instead the probability that each node outranks each other one.

    Returns
    -------
    pandas.DataFrame or xarray.DataArray
        ``mean``, ``lower`` and ``upper``, by any leading dimensions and by node. With ``pairwise``,
        the probability that the row's node has the larger value. Ties count for neither.

    See Also
    --------
    plot_centrality : Draws the result.
    compare_graphs : Its differences between networks.
    """
    check_choice("measure", measure, MEASURES)
    traces = network_traces(idata, var_name)
    groups = resolve_groups(traces[0], measure, groups)
    check_fraction("interval", interval)
    draws = check_count("draws", draws)

    def ranks(trace: GraphTrace) -> xr.DataArray:
        values = centrality_draws(trace, measure, groups, interval, draws)
        values = stretched(values, node_variance_ratios(trace, values, draws)[0]).round(12)
        shares = [np.mean(of_node[:, None] > values, axis=0) for of_node in values.T]
        return trace.labelled(np.array(shares), "probability")

    def summary(trace: GraphTrace) -> pd.DataFrame:
        values = centrality_draws(trace, measure, groups, interval, draws)
        wider = stretched(values, node_variance_ratios(trace, values, draws)[0])
        least = -np.inf if measure == "expected_influence" else 0.0
        _, lower, upper = mean_and_interval(wider.clip(least), interval)
        columns = {"mean": values.mean(axis=0), "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, trace.labels.rename("node"))
        return table.sort_values("mean", ascending=False, kind="stable")

    return each_array(traces, ranks) if pairwise else each_table(traces, summary)
