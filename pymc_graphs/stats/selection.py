"""One graph that summarises the posterior."""

from collections.abc import Collection, Hashable
from typing import TypeAlias

import networkx as nx
import numpy as np
import pandas as pd

from pymc_graphs.backend.aliases import TableLike, Trace
from pymc_graphs.stats.coefficients import CoefficientTrace, names_coefficients
from pymc_graphs.stats.diagnostics import monte_carlo_error
from pymc_graphs.stats.edges import best_first, edge_summary, pair_table, traces_for
from pymc_graphs.stats.trace import GraphTrace, each_table, key_of, sampled_traces
from pymc_graphs.tables.checks import check_choice, check_count, check_fraction

# One graph, or those of a batch by `key_of`.
Graphs: TypeAlias = nx.Graph | dict[Hashable, nx.Graph]


def select_graph(
    idata: Trace,
    var_name: str | None = None,
    *,
    rule: str | None = None,
    threshold: float = 0.5,
    fdr: float | None = None,
    interval: float = 0.95,
    data: TableLike = None,
) -> Graphs:
    """Return one graph that summarises the posterior.

    Parameters
    ----------
    idata
        The result of sampling or of `ecm`.
    var_name : str, optional
        Needed where the trace holds several graphs, and for `SpikeSlabCoefficients`.
    rule : {"probability", "interval", "shrinkage"}, optional
        Keep an edge if its probability exceeds ``threshold``, if its credible interval excludes 0,
        or if its ``shrinkage`` exceeds ``threshold``. The default is the first where the prior has
        indicators, and the second otherwise.
    threshold : float, default 0.5
        For probabilities the default gives the median probability graph.
    fdr : float, optional
        In place of ``threshold``, keep as many of the most probable edges as leave the expected
        share of false ones at most ``fdr``.
    interval, data
        As for `edge_summary`.

    Returns
    -------
    networkx.Graph
        With every node. Each edge carries its row of `edge_summary`, less the Bayes factor.
        For a batch, a dictionary of such graphs by their labels on the leading dimensions.
        A square matrix of coefficients gives a ``networkx.DiGraph``, from row to column.

    See Also
    --------
    plot_graph : Draws it.
    edge_summary : All pairs, selected or not.
    """
    check_fraction("threshold", threshold)
    if fdr is not None and (rule not in (None, "probability") or threshold != 0.5):
        raise ValueError("fdr replaces threshold, and applies to rule='probability' only.")
    if names_coefficients(idata, var_name):
        coefficients = CoefficientTrace(idata, str(var_name))
        rule = rule or ("probability" if coefficients.has_indicators or fdr else "interval")
        check_choice("rule", rule, ("probability", "interval"))
        if rule == "probability":
            coefficients.require_indicators()
        graphs = {}
        for key, table in coefficients.tables(interval).items():
            graph = nx.DiGraph(kind="coefficient", **_leading(coefficients.draws.dims[2:-2]))
            graphs[key] = _add_selected(graph, coefficients.nodes, table, rule, threshold, fdr)
    else:
        graphs = {
            key_of(trace): _select(trace, rule, threshold, fdr, interval, data)
            for trace in traces_for(idata, var_name, data)
        }
    return graphs.get((), graphs)  # a graph that is in no batch has the empty key


def _select(
    trace: GraphTrace,
    rule: str | None,
    threshold: float,
    fdr: float | None,
    interval: float,
    data: TableLike,
) -> nx.Graph:
    table = best_first(pair_table(trace, interval, data))
    if not rule:
        rule = "probability" if "probability" in table or fdr is not None else "interval"
    check_choice("rule", rule, ("probability", "interval", "shrinkage"))
    if rule == "probability":
        trace.require_indicators()
    elif rule == "interval":
        trace.require_matrix()
        if trace.is_mode:
            raise ValueError("A mode has no intervals. Use rule='probability', or sample.")
    elif "shrinkage" not in table:
        raise ValueError(
            "rule='shrinkage' is for the lassos and the horseshoe, and needs the rows whose law "
            "the matrix gives. If the trace's observed table is not those, pass them as data."
        )
    graph = nx.Graph(kind=trace.kind, **_leading(trace.where))
    return _add_selected(graph, trace.labels.tolist(), table, rule, threshold, fdr)


def _leading(dims: Collection[Hashable]) -> dict[str, str]:
    """Return the attribute by which a graph of a batch says what its key is a label of."""
    return {"dims": "/".join(map(str, dims))} if dims else {}


def evidence_graph(idata: Trace, var_name: str | None, bayes_factor: float) -> Graphs:
    """As `select_graph`, with each edge that the evidence is not against, and that evidence."""
    selected = select_graph(idata, var_name)
    graphs = selected if isinstance(selected, dict) else {(): selected}
    table = edge_summary(idata, var_name, bayes_factor=bayes_factor)
    if "evidence" not in table:
        raise ValueError(
            "bayes_factor needs draws under a spike-and-slab or G-Wishart prior. Leave it out."
        )
    leading = table.columns[: table.columns.get_loc("source")]
    forbidden = table["evidence"].isna() & (table["probability"] < 0.5)
    for graph in graphs.values():
        graph.clear_edges()
        graph.graph["bayes_factor"] = bayes_factor
    for row in table[(table["evidence"] != "against") & ~forbidden].to_dict("records"):
        key = tuple(row.pop(name) for name in leading)
        graph = graphs[key[0] if len(key) == 1 else key]
        graph.add_edge(row.pop("source"), row.pop("target"), **row)
    return selected


def _add_selected(
    graph: nx.Graph,
    nodes: list[Hashable],
    table: pd.DataFrame,
    rule: str,
    threshold: float,
    fdr: float | None,
) -> nx.Graph:
    """Add the nodes, and the rows of a sorted table that the rule keeps."""
    if fdr is not None:
        check_fraction("fdr", fdr)
        kept = (1.0 - table["probability"]).expanding().mean() <= fdr
    elif rule == "interval":
        kept = (table["lower"] > 0) | (table["upper"] < 0)
    else:
        kept = table[rule] > threshold
    graph.add_nodes_from(nodes)
    for row in table[kept].to_dict("records"):
        graph.add_edge(row.pop("source"), row.pop("target"), **row)
    return graph


def top_graphs(idata: Trace, var_name: str | None = None, *, count: int = 5) -> pd.DataFrame:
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

    See Also
    --------
    select_graph : One graph, from the edges' probabilities.
    """
    return each_table(sampled_traces(idata, var_name), lambda trace: _top_graphs(trace, count))


def _top_graphs(trace: GraphTrace, count: int) -> pd.DataFrame:
    graphs = trace.graphs(trace.n_draws)
    labels = trace.labels.tolist()
    visits = pd.factorize(pd.Index([np.packbits(graph).tobytes() for graph in graphs]))[0]
    rows = []
    for code in np.argsort(-np.bincount(visits), kind="stable")[: check_count("count", count)]:
        hits = (visits == code).reshape(*trace.draws.shape[:2], 1).astype(float)
        pairs = np.flatnonzero(graphs[np.argmax(visits == code)])
        edges = [(labels[trace.rows[k]], labels[trace.columns[k]]) for k in pairs]
        rows.append((hits.mean(), monte_carlo_error(hits)[0], len(edges), edges))
    return pd.DataFrame(rows, columns=["probability", "mcse", "n_edges", "edges"])
