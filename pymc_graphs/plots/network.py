"""The picture of a network."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from pymc_graphs._tables import node_groups
from pymc_graphs.kernels.numerics.jit import Array
from pymc_graphs.plots.arrows import draw_arrows
from pymc_graphs.plots.panels import panels
from pymc_graphs.plots.style import NEGATIVE, NEUTRAL, POSITIVE, axes, short, text_style
from pymc_graphs.stats.edges import evidence_graph, select_graph

_MOST_ON_CIRCLE = 15
_MOST_LABELLED = 60
_STRENGTHS = {
    "precision": "partial_correlation",
    "covariance": "correlation",
    "coefficient": "coefficient",
}


def plot_graph(
    idata: Any,
    var_name: str | None = None,
    *,
    groups: Mapping[Hashable, Hashable] | Sequence[Hashable] | pd.Series | None = None,
    pos: Mapping[Hashable, Sequence[float]] | None = None,
    labels: bool | None = None,
    ax: Any = None,
    bayes_factor: float | None = None,
    **selection: Any,
) -> Any:
    """Draw the selected graph.

    An edge's colour and dashes show its sign, its width the strength of the (partial)
    correlation, and its opacity the probability. A square matrix of coefficients is drawn with
    arrows from row to column, and with loops for its diagonal.

    Parameters
    ----------
    idata
        The result of sampling, or of `select_graph`. A batch gets a panel for each graph, with one
        layout.
    var_name : str, optional
        Needed where the trace holds several graphs, and for coefficients.
    groups : mapping or sequence, optional
        A group for each node, shown by colour.
    pos : mapping, optional
        Coordinates for each node. By default small graphs lie on a circle, and larger ones are
        laid out by their edges.
    labels : bool, optional
        Whether to name the nodes; by default up to 60 are named.
    ax : matplotlib.axes.Axes, optional
        For a batch, an array with one for each graph. They are returned.
    bayes_factor : float, optional
        Show the ``evidence`` of `edge_summary` at this factor, in place of a selection: a line if
        it is for the edge, grey dots if it is inconclusive, and nothing if it is against.
    **selection
        Passed to `select_graph`.
    """
    selected = isinstance(idata, nx.Graph | dict)
    if bayes_factor is None:
        found = idata if selected else select_graph(idata, var_name, **selection)
    elif selected or selection:
        raise ValueError("bayes_factor replaces a selection. Pass it with the trace alone.")
    else:
        found = evidence_graph(idata, var_name, bayes_factor)
    graph = nx.compose_all(list(found.values())) if isinstance(found, dict) else found
    graph = (
        nx.restricted_view(nx.Graph(graph), [], list(nx.selfloop_edges(graph)))
        if graph.is_directed()
        else graph
    )
    graph = nx.restricted_view(graph, [], _inconclusive(graph))
    nodes, p = list(graph), len(graph)
    membership = node_groups(groups, nodes)
    on_circle = pos is None and (p <= _MOST_ON_CIRCLE or not graph.edges)
    if pos is not None and (absent := [node for node in nodes if node not in pos]):
        raise ValueError(f"pos must place every node; it lacks {absent[:5]}.")
    xy = np.array([pos[node] for node in nodes], float) if pos else _layout(graph, on_circle)

    side = 6.0 if p <= 20 else 8.0
    places = dict(zip(nodes, xy, strict=True))
    draw = partial(_draw, places=places, membership=membership, labels=labels, on_circle=on_circle)
    if isinstance(found, dict):
        return panels(found, draw, ax, (0.75 * side, 0.75 * side + 0.6))
    return draw(found, axes(ax, side, side + 0.4))


def _draw(
    graph: nx.Graph,
    ax: Axes,
    places: dict[Hashable, Array],
    membership: pd.Series | None,
    labels: bool | None,
    on_circle: bool,
) -> Axes:
    nodes, xy, p = list(places), np.array(list(places.values())), len(places)
    doubts = _draw_doubts(ax, graph, places)
    handles = _draw_edges(ax, nx.restricted_view(graph, [], _inconclusive(graph)), places) + doubts
    handles += _draw_nodes(ax, xy, membership)
    if labels or (labels is None and p <= _MOST_LABELLED):
        _name_nodes(ax, nodes, xy, on_circle)
    legend = ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        ncols=3,
        frameon=False,
        fontsize=8,
        title=None if graph.edges else "No edge selected",
    )
    for text in legend.get_texts():
        text.set(**text_style([text.get_text()]))
    ax.margins(0.14 if p <= _MOST_LABELLED else 0.03)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _strength(attributes: dict[str, Any]) -> float:
    return next((attributes[key] for key in _STRENGTHS.values() if key in attributes), np.nan)


def _circle(count: int) -> Array:
    angles = 2.0 * np.pi * np.arange(count) / count
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _layout(graph: nx.Graph, on_circle: bool) -> Array:
    """Place connected nodes by their distance in the graph, and isolated ones in a ring outside."""
    if on_circle:
        return _circle(len(graph))
    linked = [node for node in graph if graph.degree[node]]
    core = nx.Graph()
    core.add_nodes_from(linked)
    for a, b, attributes in graph.edges(data=True):
        core.add_edge(a, b, weight=float(np.nan_to_num(abs(_strength(attributes)), nan=0.3)))
    if len(core) > _MOST_LABELLED and core.number_of_edges() > 1.5 * len(core):
        with np.errstate(invalid="ignore"):  # it divides by each node's distance from itself
            places = nx.forceatlas2_layout(core, max_iter=300, weight="weight", linlog=True, seed=0)
    else:
        hops = nx.floyd_warshall_numpy(core, weight=None)
        # Separate components sit a little farther apart than the farthest connected nodes.
        hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2.0 + 2.0
        distances = {
            a: dict(zip(linked, row, strict=True)) for a, row in zip(linked, hops, strict=True)
        }
        places = nx.kamada_kawai_layout(core, dist=distances, pos=nx.spring_layout(core, seed=0))
    inner = np.array([places[node] for node in linked])
    inner -= np.median(inner, axis=0)
    radii = np.hypot(*inner.T)
    # Pull in stragglers, which would otherwise shrink the rest of the picture.
    reach = 1.15 * np.quantile(radii, 0.9)
    xy = np.empty((len(graph), 2))
    isolated = np.array([not graph.degree[node] for node in graph])
    xy[~isolated] = _apart(inner / np.maximum(radii, reach)[:, None])
    xy[isolated] = 1.15 * _circle(int(isolated.sum()))
    return xy


def _apart(xy: Array) -> Array:
    """Push crowded nodes apart within the unit disc, to leave room for their labels."""
    room = (1.3 if len(xy) <= _MOST_LABELLED else 0.7) / np.sqrt(len(xy))
    for _ in range(40):
        gaps = xy[:, None] - xy
        distances = np.linalg.norm(gaps, axis=2, keepdims=True)
        xy = xy + 0.3 * (gaps * np.maximum(room / (distances + 1e-9) - 1.0, 0.0)).sum(axis=1)
        xy /= np.maximum(np.hypot(*xy.T), 1.0)[:, None]
    return xy


def _inconclusive(graph: nx.Graph) -> list[tuple[Hashable, Hashable]]:
    return [(a, b) for a, b, evidence in graph.edges(data="evidence") if evidence == "inconclusive"]


def _draw_doubts(ax: Axes, graph: nx.Graph, places: dict[Hashable, Array]) -> list[Line2D]:
    if "bayes_factor" not in graph.graph:
        return []
    ends, dots = [(places[a], places[b]) for a, b in _inconclusive(graph)], (0, (1, 2))
    if graph.is_directed():
        looks: Any = ([look] * len(ends) for look in (NEUTRAL, 0.8, dots))
        draw_arrows(ax, np.array(list(places.values())), ends, *looks)
    else:
        ax.add_collection(LineCollection(ends, colors=NEUTRAL, linewidths=0.8, linestyles=[dots]))
    against = f"no line: Bayes factor under 1/{graph.graph['bayes_factor']:g}"
    return [
        Line2D([], [], color=NEUTRAL, ls=dots, lw=0.8, label="inconclusive"),
        Line2D([], [], ls="", label=against),
    ]


def _draw_edges(ax: Axes, graph: nx.Graph, places: dict[Hashable, Array]) -> list[Line2D]:
    edges = sorted(graph.edges(data=True), key=lambda edge: abs(_strength(edge[2])))
    if not edges:
        return []
    strengths = np.array([_strength(attributes) for *_, attributes in edges])
    colours = np.where(np.isnan(strengths), NEUTRAL, np.where(strengths < 0, NEGATIVE, POSITIVE))
    opacity = [0.1 + 0.8 * attributes.get("probability", 1.0) ** 2 for *_, attributes in edges]
    thickness = min(1.0, 6.0 / np.sqrt(len(graph)))
    widths = thickness * (0.5 + 7.0 * np.nan_to_num(np.abs(strengths), nan=0.15).clip(0.0, 1.0))
    shades = [to_rgba(colour, alpha) for colour, alpha in zip(colours, opacity, strict=True)]
    styles = [(0, (3, 1)) if strength < 0 else "solid" for strength in strengths]
    ends = [(places[a], places[b]) for a, b, _ in edges]
    if graph.is_directed():
        draw_arrows(ax, np.array(list(places.values())), ends, shades, widths, styles)
    else:
        ax.add_collection(LineCollection(ends, colors=shades, linewidths=widths, linestyles=styles))
    if np.isnan(strengths).all():
        return []
    what = _STRENGTHS.get(graph.graph.get("kind"), "partial_correlation").replace("_", " ")
    return [
        Line2D([], [], color=colour, ls=style, lw=thickness * 2.6, label=f"{what} {value}")
        for colour, style, value in ((POSITIVE, "-", "+0.3"), (NEGATIVE, (0, (3, 1)), "\u22120.3"))
    ]


def _draw_nodes(ax: Axes, xy: Array, membership: pd.Series | None) -> list[Line2D]:
    colours: Any = "#444444"
    handles = []
    if membership is not None:
        codes, names = pd.factorize(membership, sort=True, use_na_sentinel=False)
        palette = colormaps["tab10" if len(names) <= 10 else "tab20"]
        colours = palette(codes % palette.N)
        handles = [
            Line2D([], [], ls="", marker="o", color=palette(i % palette.N), label=short(name))
            for i, name in enumerate(names)
        ]
    size = np.clip(4000.0 / len(xy), 22.0, 140.0)
    ax.scatter(xy[:, 0], xy[:, 1], s=size, c=colours, edgecolors="white", linewidths=0.5, zorder=3)
    return handles


def _name_nodes(ax: Axes, nodes: list[Hashable], xy: Array, on_circle: bool) -> None:
    names = [short(node) for node in nodes]
    style = text_style(names)
    for name, place in zip(names, xy, strict=True):
        across, up = place if on_circle else (0.0, 1.0)
        ax.annotate(
            name,
            tuple(place),
            xytext=(9.0 * across, 8.0 * up),
            textcoords="offset points",
            ha="left" if across > 0.1 else "right" if across < -0.1 else "center",
            va="bottom" if up > 0.5 else "top" if up < -0.5 else "center",
            fontsize=10 if len(nodes) <= 20 else 8 if len(nodes) <= _MOST_LABELLED else 4,
            path_effects=[patheffects.withStroke(linewidth=2, foreground="white")],
            zorder=4,
            **style,
        )
