"""Plots of the evidence for edges."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.modes.problem import Groups
from pymc_graphs.plots.panels import Panels, each_panel, first_members
from pymc_graphs.plots.style import (
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    axes,
    legend_above,
    short,
    text_style,
)
from pymc_graphs.stats.coefficients import names_coefficients
from pymc_graphs.stats.directed import network_traces
from pymc_graphs.stats.edges import best_first, edge_probabilities, pair_table
from pymc_graphs.stats.trace import GraphTrace, open_traces, sampled_traces
from pymc_graphs.tables.checks import check_count
from pymc_graphs.tables.reading import node_groups


def plot_inclusion(
    idata: Trace, var_name: str | None = None, *, groups: Groups = None, ax: Panels | None = None
) -> Panels:
    """Draw the matrix of edge probabilities.

    Parameters
    ----------
    idata
        The result of sampling or of `ecm`.
    var_name : str, optional
    groups : mapping or sequence, optional
        A group for each node. Nodes are then ordered by group, with lines between groups.
    ax : matplotlib.axes.Axes, optional
        For a batch, an array with one for each graph. They are returned.

    See Also
    --------
    edge_probabilities : The numbers behind it.
    plot_graph : The selected edges, as a network.
    """
    traces = open_traces(idata, var_name)
    return each_panel(traces, lambda trace, ax: _inclusion(trace, groups, ax), ax, (5.0, 4.3))


def _inclusion(trace: GraphTrace, groups: Groups, ax: Axes | None) -> Axes:
    matrix = edge_probabilities(trace.alone()).to_numpy()
    nodes, p = trace.labels.to_numpy().tolist(), trace.p
    ax = axes(ax, 7.0, 6.0)
    ticks = np.arange(0, p, math.ceil(p / 50))
    names = [short(nodes[i]) for i in ticks]
    if (membership := node_groups(groups, nodes)) is not None:
        order = membership.sort_values(kind="stable").index
        matrix = matrix[np.ix_(order, order)]
        sizes = membership.value_counts(dropna=False).sort_index()
        for end in sizes.cumsum()[:-1]:
            ax.axhline(end - 0.5, color=NEUTRAL, lw=0.5)
            ax.axvline(end - 0.5, color=NEUTRAL, lw=0.5)
        names = [short(nodes[order[i]]) for i in ticks]
        if p > 50:
            ticks, names = sizes.cumsum() - sizes / 2 - 0.5, [short(name) for name in sizes.index]
    image = ax.imshow(
        np.where(np.eye(p, dtype=bool), np.nan, matrix),
        cmap=colormaps["Blues"].with_extremes(bad="#dddddd"),
        vmin=0,
        vmax=1,
        interpolation="nearest",
    )
    style = text_style(names)
    style["fontsize"] = 9 if len(names) <= 25 else 6
    ax.set_xticks(ticks, names, rotation=90, **style)
    ax.set_yticks(ticks, names, **style)
    ax.figure.colorbar(image, ax=ax, label="edge probability", shrink=0.8)
    return ax


def plot_edge_intervals(
    idata: Trace,
    var_name: str | None = None,
    *,
    count: int = 25,
    interval: float = 0.95,
    ax: Panels | None = None,
) -> Panels:
    """Draw the (partial) correlations of the first rows of `edge_summary`, with their intervals.

    A hollow point marks an edge that `select_graph` leaves out by default. A square matrix of
    coefficients is drawn in the same way.

    Parameters
    ----------
    idata
        The result of sampling, or of `ecm`, which gives points alone.
    var_name : str, optional
    count : int, default 25
    interval : float, default 0.95
    ax : matplotlib.axes.Axes, optional
        For a batch, an array with one for each graph. They are returned.

    See Also
    --------
    edge_summary : The numbers behind it.
    """
    idata = first_members(idata, var_name, ax)
    read = network_traces if names_coefficients(idata, var_name) else open_traces
    traces = read(idata, var_name)
    count = check_count("count", count)
    size = 4.5, 1.2 + 0.22 * min(count, len(traces[0].rows))
    return each_panel(traces, lambda trace, ax: _intervals(trace, count, interval, ax), ax, size)


def _intervals(trace: GraphTrace, count: int, interval: float, ax: Axes | None) -> Axes:
    table, name = best_first(pair_table(trace, interval, None)).head(count), trace.strength_name
    if name not in table:
        raise ValueError("This is only a graph. Name one of its matrices in var_name.")
    table = table.sort_values(name)
    ax = axes(ax, 6.5, 1.2 + 0.22 * len(table))
    places = np.arange(len(table))
    colours = np.where(table[name] < 0, NEGATIVE, POSITIVE)
    kept = table["probability"] > 0.5 if "probability" in table else table["excludes_zero"]
    ax.axvline(0, color=NEUTRAL, lw=0.8)
    label = name.replace("_", " ")
    if "lower" in table:
        ax.hlines(places, table["lower"], table["upper"], colors=list(colours))
        label += f", with {interval:.0%} interval"
    fills = np.where(kept, colours, "white")
    ax.scatter(table[name], places, 24, fills, edgecolors=list(colours), zorder=3)
    link = "\u2192" if trace.is_directed else "\u2013"
    names = [
        f"{short(a)} {link} {short(b)}"
        for a, b in zip(table["source"], table["target"], strict=True)
    ]
    ax.set_yticks(places, names, fontsize=8, **text_style(names))
    ax.set_xlabel(label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_graph_size(
    idata: Trace, var_name: str | None = None, *, ax: Panels | None = None
) -> Panels:
    """Draw each chain's number of edges against the draw. Converged chains overlap.

    Parameters
    ----------
    idata
        The result of sampling, under a prior with indicators.
    var_name : str, optional
    ax : matplotlib.axes.Axes, optional
        For a batch, an array with one for each graph. They are returned.

    See Also
    --------
    edge_summary : Has each edge's R-hat.
    """
    return each_panel(sampled_traces(idata, var_name), _graph_size, ax, (5.0, 3.0))


def _graph_size(trace: GraphTrace, ax: Axes | None) -> Axes:
    sizes = trace.graphs(trace.n_draws).sum(axis=1).reshape(trace.draws.shape[:2])
    ax = axes(ax, 6.5, 3.0)
    for chain, line in enumerate(sizes):
        ax.plot(line, lw=0.8, alpha=0.75, label=f"chain {chain}")
    ax.set(xlabel="stored draw", ylabel="edges")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend_above(ax, min(4, len(sizes)))
    ax.spines[["top", "right"]].set_visible(False)
    return ax
