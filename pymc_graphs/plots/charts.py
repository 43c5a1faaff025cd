"""The plots that have axes: of edges, centralities, paths of modes, windows and sample sizes."""

import math
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.modes.results import Mode, ModePath
from pymc_graphs.plots.style import (
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    Panels,
    axes,
    each_panel,
    first_individuals,
    legend_above,
    panel_title,
    panels,
    short,
    text_style,
)
from pymc_graphs.stats.centrality import centrality
from pymc_graphs.stats.coefficients import names_coefficients, network_traces
from pymc_graphs.stats.edges import best_first, edge_probabilities, pair_table
from pymc_graphs.stats.individuals import varies_by_individual
from pymc_graphs.stats.trace import GraphTrace, ModeTrace, open_traces, sampled_traces
from pymc_graphs.tables.checks import check_count
from pymc_graphs.tables.reading import Groups, node_groups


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
    idata = first_individuals(idata, var_name, ax)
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
    _label_pairs(ax, table, "\u2192" if trace.is_directed else "\u2013")
    ax.set_xlabel(label)
    return ax


def plot_prior_sensitivity(
    table: pd.DataFrame, *, count: int = 25, ax: Panels | None = None
) -> Panels:
    """Draw the edges that other priors move most, with the range over those priors.

    An edge whose verdict changes is orange and hollow.

    Parameters
    ----------
    table
        From `prior_sensitivity`.
    count : int, default 25
    ax : matplotlib.axes.Axes, optional
        For a batch, an array with one for each graph. They are returned.

    See Also
    --------
    prior_sensitivity : The numbers behind it.
    """
    if not {"source", "lowest", "robust"} <= set(getattr(table, "columns", ())):
        raise TypeError("Pass the result of prior_sensitivity.")
    count = check_count("count", count)
    if leading := list(table.columns[: table.columns.get_loc("source")]):
        parts = dict(iter(table.groupby(leading, sort=False)))
        size = 4.5, 1.4 + 0.22 * min(count, len(table) // len(parts))
        return panels(parts, lambda part, ax: _ranges(part, count, ax), ax, size, leading)
    return _ranges(table, count, cast(Axes | None, ax))


def _ranges(table: pd.DataFrame, count: int, ax: Axes | None) -> Axes:
    name = table.columns[table.columns.get_loc("lowest") - 1]
    table = table.assign(width=table["highest"] - table["lowest"]).nlargest(count, "width")
    table, places = table.sort_values(name), np.arange(len(table))
    ax = axes(ax, 6.5, 1.4 + 0.22 * len(table))
    colours = np.where(table["robust"], POSITIVE, NEGATIVE)
    ax.hlines(places, table["lowest"], table["highest"], colors=list(colours))
    fills = np.where(table["robust"], colours, "white")
    ax.scatter(table[name], places, 24, fills, edgecolors=list(colours), zorder=3)
    _label_pairs(ax, table, "\u2013")
    ax.set_xlabel(f"{name.replace('_', ' ')}, with its range over the priors")
    if name == "probability":
        ax.set_xlim(-0.02, 1.02)
    keys = [
        Line2D([], [], color=POSITIVE, marker="o", label="verdict holds"),
        Line2D([], [], color=NEGATIVE, marker="o", mfc="white", label="verdict changes"),
    ]
    legend_above(ax, 2, handles=keys)
    return ax


def _label_pairs(ax: Axes, table: pd.DataFrame, link: str) -> None:
    ends = zip(table["source"], table["target"], strict=True)
    names = [f"{short(source)} {link} {short(target)}" for source, target in ends]
    ax.set_yticks(np.arange(len(table)), names, fontsize=8, **text_style(names))
    ax.spines[["top", "right"]].set_visible(False)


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


# The plot of the nodes' centrality.


# Okabe and Ito's colours. The markers tell groups apart in grey too.
_COLOURS = ("#333333", "#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#0072B2", "#D55E00")
_MARKERS = "os^Dv<>PX"
_MOST_APART = len(_MARKERS)


def plot_centrality(
    idata: Trace,
    var_name: str | None = None,
    *,
    measure: str = "strength",
    groups: Groups = None,
    count: int = 30,
    interval: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the most central nodes, with intervals. The graphs of a batch lie side by side.

    Of more than nine subjects, each one's mean is a dot.

    Parameters
    ----------
    idata, var_name, measure, groups, interval
        As for `centrality`.
    count : int, default 30
        The most nodes to show.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    centrality : The numbers behind it.
    """
    table: pd.DataFrame = centrality(
        idata, var_name, measure=measure, groups=groups, interval=interval
    )
    leading = list(range(table.index.nlevels - 1))
    means = table["mean"].groupby(level=-1, sort=False).mean()
    nodes = means.sort_values(ascending=False, kind="stable").index[: check_count("count", count)]
    parts, dims = {"": table}, table.index.names[:-1]
    if leading:
        keys = table.index.droplevel(-1)
        parts = {panel_title(k, dims): table[keys == k].droplevel(leading) for k in keys.unique()}
    is_crowd = len(parts) > _MOST_APART and varies_by_individual(idata, var_name)
    ax = axes(ax, 6.0, 1.2 + len(nodes) * (0.14 + 0.08 * (3 if is_crowd else len(parts))))
    for i, (name, part) in enumerate(parts.items()):
        rows = part.loc[nodes]
        colour = _COLOURS[i % len(_COLOURS)]
        places = -np.arange(len(nodes)) - 0.7 * ((i + 0.5) / len(parts) - 0.5)
        if is_crowd:
            ax.scatter(rows["mean"], places, 8, _COLOURS[0], alpha=0.4, linewidths=0)
            continue
        ax.hlines(places, rows["lower"], rows["upper"], colors=colour, lw=1.2)
        ax.scatter(rows["mean"], places, 20, colour, marker=_MARKERS[i % len(_MARKERS)], label=name)
    names = [short(node) for node in nodes]
    ax.set_yticks(-np.arange(len(nodes)), names, fontsize=8, **text_style(names))
    shown = f"the mean of each {dims[0]}" if is_crowd else f"with {interval:.0%} interval"
    ax.set_xlabel(f"{measure.replace('_', ' ')}, {shown}")
    ax.spines[["top", "right"]].set_visible(False)
    if leading and not is_crowd:
        legend = ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        for text in legend.get_texts():
            text.set(**text_style([text.get_text()]))
    return ax


# Plots of modes over a grid of spike widths.


_MOST_SPIKE_LINES = 2000
# Each criterion's column of the summary, that of its standard error, and its label.
_CRITERIA = {
    "graph": (
        "graph_score",
        "graph_standard_error",
        "log likelihood of a held-out row, graph alone",
    ),
    "cv": ("score", "standard_error", "log likelihood of a held-out row"),
    "bic": ("bic", None, "BIC"),
}


def _path_axes(result: Mode | ModePath, ax: Axes | None) -> tuple[ModePath, Axes]:
    path = result.path if isinstance(result, Mode) else result
    if not isinstance(path, ModePath):
        raise TypeError("Pass the result of ecm_path or ecm_cv.")
    ax = axes(ax, 6.0, 4.0)
    ax.set(xscale="log", xlabel="spike width $v_0$")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(result, Mode):
        ax.axvline(result.v0, color=NEGATIVE, ls="--", lw=1)
    return path, ax


def plot_path(result: Mode | ModePath, *, ax: Axes | None = None) -> Axes:
    """Draw each partial correlation against ``v0``, like figure 1 of Li and McCormick (2019).

    Parameters
    ----------
    result
        From `ecm_path`; or from `ecm_cv`, whose choice is then marked.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    ecm_path : The modes behind it.
    plot_validation : How well each one predicts.

    References
    ----------
    Li, Z. R. and McCormick, T. H. (2019). An expectation conditional maximization approach for
    Gaussian graphical models. *Journal of Computational and Graphical Statistics* 28.
    """
    path, ax = _path_axes(result, ax)
    traces = [ModeTrace(mode) for mode in path.modes]
    pairs = np.arange(len(traces[0].rows))
    strength = np.array([trace.strength(pairs)[0, 0] for trace in traces])
    included = np.array([trace.inclusion(pairs)[0, 0] > 0.5 for trace in traces])
    never = np.flatnonzero(~included.any(axis=0))
    largest = never[np.argsort(-np.abs(strength[:, never]).max(axis=0))[:_MOST_SPIKE_LINES]]
    shown = np.concatenate([largest, np.flatnonzero(included.any(axis=0))])
    points = np.stack(
        np.broadcast_arrays(path.summary.index.to_numpy()[:, None], strength[:, shown]), -1
    )
    segments = np.stack([points[:-1], points[1:]], axis=2)
    edge = included[:-1, shown] & included[1:, shown]
    for chosen, colour, width in ((~edge, NEUTRAL, 0.4), (edge, POSITIVE, 0.9)):
        ax.add_collection(
            LineCollection(list(segments[chosen]), colors=colour, linewidths=width, alpha=0.7)
        )
    ax.scatter(
        points[included[:, shown], 0], points[included[:, shown], 1], s=4, color=POSITIVE, zorder=3
    )
    ax.autoscale_view()
    ax.set_ylabel("partial correlation")
    keys = [
        Line2D([], [], color=POSITIVE, label="edge"),
        Line2D([], [], color=NEUTRAL, label="no edge"),
    ]
    legend_above(ax, 2, handles=keys)
    return ax


def plot_validation(result: Mode | ModePath, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion that `ecm_cv` chose by against ``v0``, or the BIC of `ecm_path`.

    Parameters
    ----------
    result
        From `ecm_cv` or `ecm_path`.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    ecm_cv : The criteria.
    plot_path : The modes themselves.
    """
    path, ax = _path_axes(result, ax)
    table = path.summary
    name, error, label = _CRITERIA[path.criterion or ("cv" if "score" in table else "bic")]
    ax.errorbar(table.index, table[name], table.get(error), marker="o", ms=4, color=POSITIVE)
    ax.set_ylabel(label)
    return ax


def plot_rolling(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the number of edges of each kind, and of common edges, like figure 5 of Wang (2015).

    Parameters
    ----------
    result
        From `rolling_graphs`.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    rolling_graphs : The numbers behind it.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.
    """
    ax = axes(ax, 7.5, 3.5)
    ends = result["end"].to_numpy()
    for kind in result["kind"].to_numpy():
        colour, dashes = (POSITIVE, "-") if kind == "precision" else (NEGATIVE, "--")
        counts = result["n_edges"].sel(kind=kind)
        ax.plot(ends, counts, color=colour, ls=dashes, marker=".", label=f"{kind} graph")
    if result.sizes["kind"] > 1:
        ax.plot(ends, result["n_common"], color="#444444", ls=":", label="in both")
    ax.set(xlabel="end of the window", ylabel="edges", ylim=(0, None))
    legend_above(ax, 3)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_sample_plan(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw what a study can expect against its size. The band holds 80% of the sensitivities.

    Parameters
    ----------
    table
        From `plan_sample`.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    plan_sample : The numbers behind it.
    """
    if not {"sensitivity", "conclusive"} <= set(getattr(table, "columns", ())):
        raise TypeError("Pass the result of plan_sample.")
    ax = axes(ax, 6.0, 3.8)
    ax.fill_between(table.index, table["lower"], table["upper"], color=POSITIVE, alpha=0.15, lw=0)
    for name, colour, style, label in (
        ("sensitivity", POSITIVE, "o-", "edges found"),
        ("conclusive", "#444444", "s:", "pairs decided"),
        ("false_discovery", NEGATIVE, "^--", "finds that are false"),
    ):
        ax.plot(table.index, table[name], style, color=colour, ms=4, label=label)
    ax.set(xscale="log", xlabel="rows", ylabel="share", ylim=(-0.02, 1.02))
    ax.set_xticks(table.index, [f"{size:,}" for size in table.index])
    ax.minorticks_off()
    legend_above(ax, 3)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
