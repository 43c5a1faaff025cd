"""The picture of a network."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Any, cast

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.modes.results import Mode
from pymc_graphs.plots import marks
from pymc_graphs.plots.layout import (
    MOST_LABELLED,
    free_directions,
    is_ring,
    layout,
    node_radius,
    pull_matrix,
)
from pymc_graphs.plots.marks import (
    LOOP_REACH,
    RING,
    Geometry,
    captions,
    draw_links,
    draw_nodes,
    draw_rings,
    name_inside,
    name_outside,
    shared_scale,
    signs_in,
)
from pymc_graphs.plots.style import Panels, axes, first_individuals, panels, text_style
from pymc_graphs.stats.centrality import centrality_draws
from pymc_graphs.stats.coefficients import names_coefficients
from pymc_graphs.stats.communities import learned_groups
from pymc_graphs.stats.selection import Graphs, evidence_graph, select_graph
from pymc_graphs.stats.trace import GraphTrace, key_of, open_traces
from pymc_graphs.tables.reading import Groups, node_groups


def plot_graph(
    idata: Trace | Graphs,
    var_name: str | None = None,
    *,
    groups: Groups = None,
    pos: Mapping[Hashable, Sequence[float]] | None = None,
    labels: bool | None = None,
    ax: Panels | None = None,
    bayes_factor: float | None = None,
    predictability: bool | Mapping[Hashable, float] | pd.Series = False,
    **selection: Any,
) -> Panels:
    """Draw the selected graph.

    An edge's colour and dashes show its sign. Its width and depth of colour show the strength of
    the (partial) correlation, on the legend's scale, and its opacity the probability. A square
    matrix of coefficients is drawn with arrows from row to column, and with loops for its diagonal.

    Parameters
    ----------
    idata
        The result of sampling, of `ecm` or of `select_graph`. A batch, or a dictionary of graphs,
        gets a panel for each, with one layout and one scale. Of many subjects, the first 12 are
        drawn; pick others with ``idata.sel``.
    var_name : str, optional
        Needed where the trace holds several graphs, and for coefficients.
    groups : mapping or sequence, optional
        A group for each node, shown by colour. By default, any `communities` of the trace.
    pos : mapping, optional
        Coordinates for each node. By default up to 8 nodes lie on a circle. In larger graphs,
        stronger edges tend to be shorter.
    labels : bool, optional
        Whether to name the nodes; by default up to 60 are named. Names go inside the nodes. If
        some do not fit, all go around a circle of nodes; in other layouts those are cut short, or
        else numbered, with a key.
    ax : matplotlib.axes.Axes, optional
        For a batch, an array with one for each graph. They are returned. ``lagged`` is a batch
        even if it has one lag, so its axes come in an array.
    bayes_factor : float, optional
        Show the ``evidence`` of `edge_summary` at this factor, in place of a selection: a line if
        it is for the edge, grey dots if it is inconclusive, and nothing if it is against.
    predictability : bool or mapping, default False
        Draw a ring around each node, filled to the share of its variance that the others explain.
        A selected graph does not hold those shares, so with one, pass them by node.
    **selection
        Passed to `select_graph`.

    See Also
    --------
    select_graph : The rules of selection.
    plot_inclusion : The probabilities of all pairs.
    plot_edge_intervals : The edges' sizes, with intervals.
    """
    is_selected = isinstance(idata, nx.Graph | dict)
    if not is_selected:
        idata = first_individuals(idata, var_name, ax)
    if bayes_factor is None:
        shown = idata if is_selected else select_graph(idata, var_name, **selection)
    elif is_selected or selection:
        raise ValueError("bayes_factor replaces a selection. Pass it with the trace alone.")
    else:
        shown = evidence_graph(idata, var_name, bayes_factor)
    graphs: dict[Hashable, nx.Graph] = shown if isinstance(shown, dict) else {(): shown}
    names = list(dict.fromkeys(node for graph in graphs.values() for node in graph))
    if not names:
        raise ValueError("idata holds no nodes. Pass a trace, or a graph from select_graph.")
    if pos is not None and (absent := [node for node in names if node not in pos]):
        raise ValueError(f"pos must place every node; it lacks {absent[:5]}.")
    if groups is None and not is_selected and not isinstance(idata, Mode | GraphTrace):
        groups = learned_groups(idata, names)
    membership = node_groups(groups, names)
    shares = _shares(idata, var_name, predictability, graphs, names)
    pull = pull_matrix(graphs.values(), names)
    xy = layout(pull) if pos is None else np.array([pos[node] for node in names], float)
    if xy.shape != (len(names), 2) or not np.isfinite(xy).all():
        raise ValueError(
            "pos must give each node two finite coordinates. Leave it out for a layout."
        )
    named = len(names) <= MOST_LABELLED if labels is None else labels
    picture = _Picture(graphs, names, xy, pull, membership, shares, named)

    side = float(np.clip(1.45 * np.sqrt(len(names)), 4.5, 8.0))
    if isinstance(shown, dict):
        side = max(0.85 * side, 4.0 if len(names) <= 8 else 5.2)
        dims = next(iter(graphs.values())).graph.get("dims", "")
        return panels(
            {key: key for key in graphs},
            picture.draw,
            ax,
            (side, side + 0.7),
            dims.split("/") if dims else (),
        )
    return picture.draw((), axes(cast(Axes | None, ax), side, side + 0.5))


def _shares(
    idata: Trace | Graphs,
    var_name: str | None,
    given: bool | Mapping[Hashable, float] | pd.Series,
    graphs: dict[Hashable, nx.Graph],
    names: list[Hashable],
) -> dict[Hashable, Array]:
    """Return how far to fill the rings of each graph."""
    if given is False or given is None:
        return {}
    remedy = 'Pass pg.centrality(idata, measure="predictability")["mean"] as predictability.'
    if given is True:
        if isinstance(idata, nx.Graph | dict) or names_coefficients(idata, var_name):
            raise ValueError(f"predictability=True needs the draws of a matrix. {remedy}")
        return {
            key_of(trace): centrality_draws(trace, "predictability", None, 0.95, 100).mean(axis=0)
            for trace in open_traces(idata, var_name)
        }
    table = pd.Series(given)
    shares = {}
    for key in graphs:
        by_panel = names[0] not in table.index.tolist() and key != () and key in table.index
        by_node = table.loc[key] if by_panel and table.index.nlevels > 1 else table
        shares[key] = np.array([by_node.get(node, np.nan) for node in names], float)
        if not np.all((shares[key] >= 0) & (shares[key] <= 1)):
            raise ValueError(f"predictability must give each node a share from 0 to 1. {remedy}")
    return shares


@dataclass
class _Picture:
    """What all panels have in common."""

    graphs: dict[Hashable, nx.Graph]
    names: list[Hashable]
    xy: Array
    pull: Array
    membership: pd.Series | None
    shares: dict[Hashable, Array]
    named: bool

    def draw(self, key: Hashable, ax: Axes) -> Axes:
        graphs = list(self.graphs.values())
        graph, xy = self.graphs[key], self.xy
        radius = outer = node_radius(xy)
        if self.shares:
            outer *= 1.1
            radius = outer / RING
        has_loops = any(other.is_directed() and nx.number_of_selfloops(other) for other in graphs)
        reach = outer * (LOOP_REACH if has_loops else 1.0) + 0.25 * outer
        points = self._frame(ax, reach)
        inside = captions(self.names, radius * points) if self.named else None
        if inside is not None and inside.numbered and is_ring(xy):
            inside = None
        outside = self.named and inside is None
        directions = free_directions(xy, self.pull, 2.5 * outer) if outside or has_loops else xy
        places = dict(zip(self.names, xy, strict=True))
        towards = dict(zip(self.names, directions, strict=True))

        width = float(np.clip(0.5 * outer * points, 2.0, 8.0))
        scale = shared_scale(graphs, graph, width * (0.7 if graph.is_directed() else 1.0))
        draw_links(ax, graph, Geometry(places, outer, towards), scale)
        rings = [draw_rings(ax, xy, radius, self.shares[key])] if self.shares else []
        colours, groups = draw_nodes(ax, xy, radius, self.membership, inside is not None)
        if inside is not None:
            name_inside(ax, inside.texts, xy, inside.size * radius, colours)
        elif outside:
            name_outside(ax, self.names, xy + reach * directions, directions)

        # A key stands once, under the first panel that it serves.
        alike = [other for other in graphs if _kind(other) == _kind(graph)]
        alike = [other for other in alike if other.edges] or alike
        keys = marks.keys(graph, scale, signs_in(alike)) if graph is alike[0] else []
        notes = [] if graph.edges else ["No edge selected"]
        if graph is graphs[0]:
            keys += groups + rings
            if inside is not None:
                notes += inside.numbered
        _legend(ax, keys, notes, int(np.ptp(xy, axis=0).max() * points / 4.5))
        return ax

    def _frame(self, ax: Axes, margin: float) -> float:
        """Set the limits, and return about how many points long a data unit is."""
        low, high = self.xy.min(axis=0) - margin, self.xy.max(axis=0) + margin
        ax.update_datalim([low, high])
        ax.margins(0.01)
        # Axes that keep their size leave the legend where the layout expects it.
        shared = ax in ax.get_shared_x_axes() and ax in ax.get_shared_y_axes()
        ax.set_aspect("equal", "box" if shared else "datalim")
        ax.set_axis_off()
        cell = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        points = float(np.min(cell.size / (high - low)) * 72.0 / ax.figure.dpi)
        if not isinstance(ax.figure.figure.get_layout_engine(), ConstrainedLayoutEngine):
            return points
        # The layout will take back the margins of the hidden axes. Limits only ever widen to keep
        # the aspect, so let the box begin in the data's shape.
        if ax.get_subplotspec() is not None and ax.get_in_layout():
            shape = (high - low) / ax.figure.bbox.size
            ax.set_position(ax.get_position(original=True).shrunk_to_aspect(shape[1] / shape[0]))
            ax.set_in_layout(True)
        return 1.2 * points


def _kind(graph: nx.Graph) -> tuple[str | None, bool]:
    return graph.graph.get("kind"), graph.is_directed()


def _legend(ax: Axes, keys: list[Line2D], notes: list[str], width: int) -> None:
    """Put the notes, in lines of about ``width`` characters, and the keys under the axes."""
    if not keys and not notes:
        return
    whole = "   ".join(note.replace(" ", "\N{NO-BREAK SPACE}") for note in notes)
    title = fill(whole, max(width, 30), break_on_hyphens=False).replace("\N{NO-BREAK SPACE}", " ")
    legend = ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        ncols=3 if len(keys) < 10 else 4,
        frameon=False,
        fontsize=8,
        handlelength=3.0,
        columnspacing=1.2,
        title=title or None,
        title_fontsize=8,
    )
    for text in (*legend.get_texts(), legend.get_title()):
        text.set(**text_style([text.get_text()]))
