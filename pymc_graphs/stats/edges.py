"""Edge probabilities, the table of edges, and the selected graph."""

from collections.abc import Hashable
from typing import TypeAlias

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from pymc_graphs.backend.aliases import TableLike, Trace
from pymc_graphs.stats.batches import each_array, each_table, key_of
from pymc_graphs.stats.coefficients import CoefficientTrace, names_coefficients
from pymc_graphs.stats.diagnostics import mean_and_interval, monte_carlo_error, split_r_hat
from pymc_graphs.stats.prior_odds import prior_inclusion
from pymc_graphs.stats.thresholding import unshrunk_strength
from pymc_graphs.stats.trace import GraphTrace, open_traces
from pymc_graphs.tables.checks import check_choice, check_fraction

# One graph, or those of a batch by `key_of`.
Graphs: TypeAlias = nx.Graph | dict[Hashable, nx.Graph]


def edge_probabilities(idata: Trace, var_name: str | None = None) -> xr.DataArray:
    """Return the posterior probability of each edge, under a spike-and-slab or G-Wishart prior.

    Parameters
    ----------
    idata
        The result of sampling or of `ecm`.
    var_name : str, optional
        Needed where the trace holds several graphs, and for `SpikeSlabCoefficients`.

    Returns
    -------
    xarray.DataArray
        A labelled symmetric p x p matrix with a zero diagonal, behind any leading dimensions.
        For coefficients, the probability of each one's slab, with the variable's own dimensions.

    See Also
    --------
    edge_summary : The same as a table, with errors and sizes.
    plot_inclusion : Draws the matrix.
    """
    if names_coefficients(idata, var_name):
        return CoefficientTrace(idata, str(var_name)).probabilities()
    return each_array(open_traces(idata, var_name), _probabilities)


def _probabilities(trace: GraphTrace) -> xr.DataArray:
    means = [trace.inclusion(pairs).mean(axis=(0, 1)) for pairs in trace.blocks()]
    return trace.labelled(trace.symmetric(np.concatenate(means).clip(0.0, 1.0)), "probability")


def edge_summary(
    idata: Trace,
    var_name: str | None = None,
    *,
    interval: float = 0.95,
    data: TableLike = None,
    bayes_factor: float = 10.0,
) -> pd.DataFrame:
    """Return a table with a row for each pair of nodes, the best supported first.

    Parameters
    ----------
    idata
        The result of sampling or of `ecm`.
    var_name : str, optional
        Needed where the trace holds several graphs, and for `SpikeSlabCoefficients`.
    interval : float, default 0.95
        Mass of the equal-tailed credible interval.
    data : table, optional
        For ``shrinkage``: the rows, less their mean, whose law the matrix gives. Needed only where
        the likelihood has a regression, rescales the matrix, or has several terms.
    bayes_factor : float, default 10
        The factor, or its reciprocal, from which the ``evidence`` counts as conclusive.

    Returns
    -------
    pandas.DataFrame
        ``source``, ``target``
            The two nodes. For a batch, a column for each leading dimension comes first.
        ``probability``, ``mcse``, ``r_hat``, ``bayes_factor``
            For priors with indicators: the edge's posterior probability, with its Monte Carlo error
            and R-hat; and its posterior odds over the odds that the prior implies, with any random
            hyperparameter at its posterior mean.
        ``evidence``
            The last column wherever there is a Bayes factor: ``"for"``, ``"against"`` or
            ``"inconclusive"``. It is missing where the prior forces or forbids the edge.
        ``partial_correlation``, ``lower``, ``upper``
            Posterior mean and interval. For a covariance graph the first is ``correlation``. For
            coefficients it is ``coefficient``, and ``source`` and ``target`` are row and column.
        ``excludes_zero``, ``shrinkage``, ``r_hat``
            For the lassos and the horseshoe: whether the interval excludes 0; the mean as a share
            of its value without shrinkage (Wang 2012, section 2.3), which is no probability; and
            the R-hat of the (partial) correlation.

    See Also
    --------
    select_graph : One graph from this table.
    plot_edge_intervals : Draws its first rows.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.
    """
    if isinstance(bayes_factor, bool) or not 1 <= bayes_factor < np.inf:
        raise ValueError(f"bayes_factor must be a number of at least 1; got {bayes_factor!r}.")
    if names_coefficients(idata, var_name):
        table = CoefficientTrace(idata, str(var_name)).summary(interval)
    else:
        table = each_table(
            _traces(idata, var_name, data), lambda trace: _summary(trace, interval, data)
        )
    if "bayes_factor" in table:
        factors = table["bayes_factor"]
        codes = np.select(
            [factors.isna(), factors > bayes_factor, factors < 1 / bayes_factor], [-1, 0, 2], 1
        )
        table["evidence"] = pd.Categorical.from_codes(codes, ["for", "inconclusive", "against"])
    return table


def _traces(idata: Trace, var_name: str | None, data: TableLike) -> list[GraphTrace]:
    traces = open_traces(idata, var_name)
    if data is not None and len(traces) > 1:
        raise ValueError(
            "data holds the rows of one matrix, but this is a batch. Select one first, as in "
            f"idata.sel(**{traces[0].where})."
        )
    return traces


def _summary(trace: GraphTrace, interval: float, data: TableLike) -> pd.DataFrame:
    table = _pair_table(trace, interval, data)
    if trace.has_indicators and not trace.is_mode:
        with np.errstate(invalid="ignore", over="ignore"):  # forced edges have no Bayes factor
            factor = np.exp(logit(table["probability"]) - logit(prior_inclusion(trace)))
        table.insert(5, "bayes_factor", factor)
    return _best_first(table)


def _pair_table(trace: GraphTrace, interval: float, data: TableLike) -> pd.DataFrame:
    check_fraction("interval", interval)
    parts = []
    for pairs in trace.blocks():
        columns = trace.ends(pairs)
        if trace.has_indicators:
            draws = trace.inclusion(pairs)
            columns["probability"] = draws.mean(axis=(0, 1)).clip(0.0, 1.0)
            columns["mcse"], columns["r_hat"] = monte_carlo_error(draws), split_r_hat(draws)
        if trace.kind != "graph":
            draws = trace.strength(pairs)
            mean, lower, upper = mean_and_interval(draws, interval)
            columns |= {trace.strength_name: mean, "lower": lower, "upper": upper}
        if not trace.has_indicators:
            columns |= {"excludes_zero": (lower > 0) | (upper < 0), "r_hat": split_r_hat(draws)}
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True)
    if trace.is_mode:
        return table.drop(columns=["mcse", "r_hat", "lower", "upper"])
    if not trace.has_indicators and (reference := unshrunk_strength(trace, data)) is not None:
        table.insert(6, "shrinkage", table[trace.strength_name] / reference)
    return table


def _best_first(table: pd.DataFrame) -> pd.DataFrame:
    names = [
        name for name in ("partial_correlation", "correlation", "probability") if name in table
    ]
    order = np.lexsort([-table[name].abs().round(6) for name in names])
    return table.iloc[order].reset_index(drop=True)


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
        rule = rule or "probability"
        check_choice("rule", rule, ("probability", "interval"))
        graphs = {}
        for key, table in coefficients.tables(interval).items():
            graph = nx.DiGraph(kind="coefficient")
            graphs[key] = _add_selected(graph, coefficients.nodes, table, rule, threshold, fdr)
    else:
        graphs = {
            key_of(trace): _select(trace, rule, threshold, fdr, interval, data)
            for trace in _traces(idata, var_name, data)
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
    table = _best_first(_pair_table(trace, interval, data))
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
    return _add_selected(
        nx.Graph(kind=trace.kind), trace.labels.tolist(), table, rule, threshold, fdr
    )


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
