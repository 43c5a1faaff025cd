"""The edges of a network: lines, arrows and loops."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.typing import ColorType, LineStyleType

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.plots.layout import MOST_LABELLED, STRENGTHS, EdgeAttributes, is_doubtful, strength
from pymc_graphs.plots.style import NEGATIVE, NEUTRAL, POSITIVE

_DOTS = 0, (1, 2)
# A network whose correlations all fall short of this looks weak.
_LEAST_TOP = 0.25
# A loop's radius and the distance to its centre, in radii of its node.
_LOOP, _LOOP_CENTRE = 0.6, 1.25
LOOP_REACH = _LOOP + _LOOP_CENTRE
# As Matplotlib's arc3 counts them, the slightest first.
_BENDS = 0.05 * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6, -6])


class Look(NamedTuple):
    colour: ColorType
    width: float
    dashes: LineStyleType


class Scale(NamedTuple):
    """The strength ``top`` is drawn in full colour, ``width`` points wide."""

    top: float
    width: float

    def look(self, value: float, probability: float = 1.0) -> Look:
        opacity = 0.2 + 0.8 * probability
        if np.isnan(value):
            return Look((*to_rgb("#666666"), opacity), 0.3 * self.width, "solid")
        share = min(abs(value) / self.top, 1.0)
        # Weak edges are paler, not transparent, so that many of them do not add up to a strong one.
        depth = min(0.1 + 1.8 * share**1.25, 1.0)
        full = np.array(to_rgb(NEGATIVE if value < 0 else POSITIVE))
        red, green, blue = 1.0 - depth * (1.0 - full)
        width = self.width * (0.04 + 0.96 * share**1.1)
        return Look((red, green, blue, opacity), width, _dashes(width) if value < 0 else "solid")


class Geometry(NamedTuple):
    places: dict[Hashable, Array]
    # Of a node, with any ring.
    radius: float
    # For each node, the unit vector towards its loop and any name outside it.
    directions: dict[Hashable, Array]


def _edges(graph: nx.Graph) -> list[tuple[Hashable, Hashable, EdgeAttributes]]:
    """The diagonal of a symmetric matrix is no edge."""
    return [edge for edge in graph.edges(data=True) if graph.is_directed() or edge[0] != edge[1]]


def _strengths(graph: nx.Graph) -> Array:
    strengths = np.array([strength(row) for *_, row in _edges(graph) if not is_doubtful(row)])
    return strengths[~np.isnan(strengths)]


def shared_scale(graphs: Iterable[nx.Graph], like: nx.Graph, width: float) -> Scale:
    """Return one scale for all graphs whose edges are in the units of those of ``like``."""
    least = 0.0 if like.is_directed() else _LEAST_TOP  # coefficients have units
    alike = (graph for graph in graphs if graph.is_directed() == like.is_directed())
    top = max(np.abs(_strengths(graph)).max(initial=least) for graph in alike)
    return Scale(top or 1.0, width)


def draw_links(ax: Axes, graph: nx.Graph, geometry: Geometry, scale: Scale) -> None:
    """Draw doubtful edges as dots, and above them the others, the strongest last."""
    edges = sorted(_edges(graph), key=lambda edge: np.nan_to_num(abs(strength(edge[2]))))
    dots = Look(to_rgb(NEUTRAL), min(0.8, 8.0 / len(geometry.places)), _DOTS)
    doubtful, others = [], []
    for a, b, row in edges:
        if is_doubtful(row):
            doubtful.append((a, b, dots))
        else:
            others.append((a, b, scale.look(strength(row), row.get("probability", 1.0))))
    for layer in filter(None, (doubtful, others)):
        if not graph.is_directed():
            _draw_lines(ax, geometry, layer)
            continue
        for a, b, look in layer:
            if a == b:
                _draw_loop(ax, geometry, a, look)
            else:
                _draw_arrow(ax, geometry, a, b, look, graph.has_edge(b, a))


def keys(graph: nx.Graph, scale: Scale, signs: set[bool]) -> list[Line2D]:
    """Return the legend's entries. ``signs`` holds True if some edge is negative."""
    entries: list[Line2D] = []
    if signs:
        what = STRENGTHS.get(graph.graph.get("kind"), "partial_correlation").replace("_", " ")
        unit = 10.0 ** np.floor(np.log10(scale.top))
        large = np.floor(scale.top / unit + 1e-9) * unit
        small = float(f"{large / 3:.1g}")
        examples = [large, small]
        if True in signs:
            examples.append(-small)
        for value in examples:
            colour, width, dashes = scale.look(value)
            label = f"{value:+g}".replace("-", "\u2212")
            if not entries:
                label = f"{what} {label}"
            line = Line2D([], [], color=colour, lw=width, ls=dashes, label=label)
            line.set_solid_capstyle("butt")
            entries.append(line)
    if "bayes_factor" in graph.graph:
        against = f"no line: Bayes factor under 1/{graph.graph['bayes_factor']:g}"
        entries.append(Line2D([], [], color=NEUTRAL, ls=_DOTS, lw=0.8, label="inconclusive"))
        entries.append(Line2D([], [], ls="", label=against))
    return entries


def signs_in(graphs: Iterable[nx.Graph]) -> set[bool]:
    return {bool(value < 0) for graph in graphs for value in _strengths(graph)}


def _detour(offsets: Array, span: Array, radius: float) -> float:
    """Return the least bend that keeps an edge from seeming to end at a node on its way.

    ``offsets`` holds the nodes and ``span`` the edge's end, both seen from its start.
    """
    length = np.hypot(*span)
    if len(offsets) > MOST_LABELLED or length == 0:
        return 0.0
    along, across = offsets @ span / length**2, offsets @ [span[1], -span[0]] / length
    between = (along > 0.01) & (along < 0.99)
    reached = 2.0 * length * _BENDS[:, None] * (along * (1.0 - along))[between]
    gaps = np.abs(reached - across[between]).min(axis=1, initial=1.2 * radius)
    return float(_BENDS[np.argmax(gaps)])


def _draw_lines(ax: Axes, geometry: Geometry, edges: list[tuple[Hashable, Hashable, Look]]) -> None:
    xy = np.array(list(geometry.places.values()))
    along = np.linspace(0.0, 1.0, 15)[:, None]
    ends = []
    for a, b, _ in edges:
        start, span = geometry.places[a], geometry.places[b] - geometry.places[a]
        bulge = 2.0 * _detour(xy - start, span, geometry.radius) * np.array([span[1], -span[0]])
        ends.append(start + along * span + along * (1.0 - along) * bulge)
    colours, widths, dashes = map(list, zip(*(look for *_, look in edges), strict=True))
    lines = LineCollection(
        ends, colors=colours, linewidths=widths, linestyles=dashes, clip_on=False
    )
    ax.add_collection(lines, autolim=False)


def _draw_head(
    ax: Axes, start: tuple[float, float], end: tuple[float, float], look: Look, **path: Any
) -> None:
    size = 13.0 + 3.5 * look.width
    path.update(arrowstyle="-|>", lw=0, shrinkA=0, shrinkB=0, color=look.colour)
    ax.add_artist(FancyArrowPatch(start, end, mutation_scale=size, **path))


def _draw_arrow(
    ax: Axes, geometry: Geometry, a: Hashable, b: Hashable, look: Look, is_mutual: bool
) -> None:
    start, end = (tuple(geometry.places[node]) for node in (a, b))
    offsets = np.array(list(geometry.places.values())) - start
    span = np.subtract(end, start)
    bend = 0.15 if is_mutual else _detour(offsets, span, geometry.radius)
    target = Circle(end, 1.05 * geometry.radius, transform=ax.transData)
    path: dict[str, Any] = {"connectionstyle": f"arc3,rad={bend}", "patchB": target}
    # A dashed head would be ragged, so the shaft is drawn apart from it.
    shaft: dict[str, Any] = {"color": look.colour, "lw": look.width, "ls": look.dashes}
    shaft |= {"arrowstyle": "-", "shrinkB": 4.5 + 1.2 * look.width, "capstyle": "butt"}
    ax.add_artist(FancyArrowPatch(start, end, **shaft, **path))
    _draw_head(ax, start, end, look, **path)


def _draw_loop(ax: Axes, geometry: Geometry, node: Hashable, look: Look) -> None:
    radius = geometry.radius
    out = complex(*geometry.directions[node])
    centre = complex(*geometry.places[node]) + _LOOP_CENTRE * radius * out
    ring = Circle((centre.real, centre.imag), _LOOP * radius, fill=False)
    ring.set(ec=look.colour, lw=0.7 * look.width, ls=look.dashes)
    ax.add_artist(ring)
    # The head lies along the last stretch of the ring before it meets the node.
    ends = centre + _LOOP * radius * out * np.exp(1j * np.radians([65.0, 132.0]))
    start, end = ((z.real, z.imag) for z in ends)
    _draw_head(ax, start, end, look._replace(width=0.5 * look.width))


def _dashes(width: float) -> LineStyleType:
    """Matplotlib measures dashes in line widths. A wide line's must still fit a short edge."""
    unit = min(1.0, 2.0 / width)
    return 0, (2.5 * unit, unit)
