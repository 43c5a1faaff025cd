"""The marks in a picture of a network: its edges, and its nodes with their names."""

from collections.abc import Hashable, Iterable
from itertools import count
from typing import Any, NamedTuple
from unicodedata import east_asian_width

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection, PatchCollection, PathCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Circle, FancyArrowPatch, Wedge
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, AffineDeltaTransform
from matplotlib.typing import ColorType, LineStyleType

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.plots.layout import MOST_LABELLED, STRENGTHS, EdgeAttributes, is_doubtful, strength
from pymc_graphs.plots.style import NEGATIVE, NEUTRAL, POSITIVE, short, text_style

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


# The nodes of a network: their marks, names and rings.


# None is blue or orange, as the edges are. The first five also differ in grey.
_FILLS = (
    *("#FBF3A8", "#6DBE8C", "#7B5AA6", "#F3B8D3", "#484848"),
    *("#B5BD3C", "#B8397F", "#1B7A55", "#C9B8E8", "#A6A6A6"),
)
_PLAIN, _OUTLINE, _RING, _TRACK = "#F4F4F4", "#333333", "#555555", "#E2E2E2"
_MARKERS = "os^DvPX<>p*"
# The outer radius of a ring, in radii of its node.
RING = 1.28
# In points.
_SMALLEST_FONT, _LARGEST_FONT = 5.5, 12.0


class _FittedText(Text):
    """Text whose size is given in data units, so that it stays inside its node."""

    height = 1.0

    def draw(self, renderer: RendererBase) -> None:
        ends = self.get_transform().transform([(0.0, 0.0), (0.0, self.height)])
        points = abs(ends[1, 1] - ends[0, 1]) / renderer.points_to_pixels(1.0)
        self.set_fontsize(float(np.clip(points, 1.0, _LARGEST_FONT)))
        super().draw(renderer)


def _character_width(character: str) -> float:
    """Estimate a character's width, in units of the font's size."""
    if east_asian_width(character) in "WF" or character in "mwMW":
        return 1.0
    return 0.35 if character in "fijlrt/. " else 0.64


def _wrapped(name: str) -> list[str]:
    """Break a long name in two, after the space or underscore nearest to its middle."""
    breaks = [i + 1 for i, character in enumerate(name[:-1]) if character in " _"]
    if len(name) <= 6 or not breaks:
        return [name]
    middle = min(breaks, key=lambda i: abs(2 * i - len(name)))
    return [name[:middle].rstrip(), name[middle:]]


def _largest_font(text: str) -> float:
    """Return the size at which some lines just fit a circle of radius 1."""
    lines = text.split("\n")
    width = max(sum(map(_character_width, line)) for line in lines)
    return min(1.9 / float(np.hypot(width, 1.1 * len(lines) - 0.3)), 0.95)


class Captions(NamedTuple):
    """What stands in each node, its size in radii, and the names that gave way to short ones."""

    texts: list[str]
    size: float
    numbered: list[str]


def captions(nodes: list[Hashable], radius: float) -> Captions | None:
    """Fit the names into nodes of this radius in points; None if even numbers are illegible."""
    least = _SMALLEST_FONT / radius
    texts, numbered = [], []
    taken = {short(node) for node in nodes}
    numbers = (str(number) for number in count(1) if str(number) not in taken)
    for name in map(short, nodes):
        texts.append("\n".join(_wrapped(name)))
        if _largest_font(texts[-1]) < least:
            texts[-1] = _abbreviated(name, least, {*taken, *texts}) or next(numbers)
            numbered.append(f"{texts[-1]}: {name}".replace("\n", " "))
    size = min(map(_largest_font, texts))
    return Captions(texts, size, numbered) if size >= least else None


def _abbreviated(name: str, least: float, taken: set[str]) -> str | None:
    """Return the longest beginning that fits and that no other name has, if it says anything."""
    for length in range(len(name) - 1, 2, -1):
        start = name[:length].rstrip(" _")
        text = "\n".join(_wrapped(f"{start}."))
        if _largest_font(text) >= least:
            return (
                None if any(other != name and other.startswith(start) for other in taken) else text
            )
    return None


def draw_nodes(
    ax: Axes, xy: Array, radius: float, membership: pd.Series | None, named: bool
) -> tuple[list[str], list[Line2D]]:
    """Return the nodes' colours and the groups' keys. Groups differ in shape unless ``named``."""
    codes, names = np.zeros(len(xy), int), []
    if membership is not None:
        codes, names = pd.factorize(membership, sort=True, use_na_sentinel=False)
    fills = [_FILLS[i % len(_FILLS)] for i in range(len(names))] or [_PLAIN]
    shapes = "o" if named and len(fills) <= len(_FILLS) else _MARKERS
    markers = [MarkerStyle(shapes[i % len(shapes)]) for i in range(len(fills))]
    size = Affine2D().scale(2.0 * radius)
    paths = [marker.get_path().transformed(marker.get_transform() + size) for marker in markers]
    colours = [fills[code] for code in codes]
    marks = PathCollection(
        [paths[code] for code in codes],
        offsets=xy,
        offset_transform=ax.transData,
        transform=AffineDeltaTransform(ax.transData),  # type: ignore[arg-type]
        facecolors=colours,
        edgecolors=_OUTLINE,
        linewidths=0.7 if len(xy) < 100 else 0.25,
        zorder=3,
    )
    ax.add_collection(marks, autolim=False)
    key: dict[str, Any] = {"ls": "", "ms": 7, "mec": _OUTLINE, "mew": 0.5}
    return colours, [
        Line2D([], [], marker=marker, color=fill, label=short(name), **key)
        for name, marker, fill in zip(names, markers, fills, strict=False)
    ]


def draw_rings(ax: Axes, xy: Array, radius: float, shares: Array) -> Line2D:
    """Fill a ring around each node to its share, clockwise from the top. Return the key."""
    size = {"r": RING * radius, "width": (RING - 1.07) * radius}
    for colour, parts in ((_TRACK, np.ones(len(xy))), (_RING, shares)):
        arcs = [
            Wedge(tuple(place), theta1=90.0 - 360.0 * part, theta2=90.0, **size)
            for place, part in zip(xy, parts, strict=True)
        ]
        ax.add_collection(PatchCollection(arcs, fc=colour, lw=0, zorder=2.5), autolim=False)
    look: dict[str, Any] = {"marker": "o", "ms": 7, "mfc": "none", "mec": _RING, "mew": 2}
    return Line2D([], [], ls="", label="ring: share of variance explained", **look)


def name_inside(ax: Axes, names: list[str], xy: Array, height: float, colours: list[str]) -> None:
    style = text_style(names)
    style.update(ha="center", va="center", linespacing=0.95, zorder=4)
    for name, (x, y), fill in zip(names, xy, colours, strict=True):
        is_dark = np.dot(to_rgb(fill), (0.3, 0.59, 0.11)) < 0.5
        text = _FittedText(x, y, name, color="white" if is_dark else "black", **style)
        text.height = height
        text.set_in_layout(False)
        ax.add_artist(text)


def name_outside(ax: Axes, nodes: list[Hashable], places: Array, directions: Array) -> None:
    """Write names that start at ``places`` and lead away along ``directions``."""
    names = ["\n".join(_wrapped(name)) if len(name) > 14 else name for name in map(short, nodes)]
    style = text_style(names)
    style["fontsize"] = 9 if len(nodes) <= 20 else 7 if len(nodes) < 99 else 4
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for name, (x, y), (across, up) in zip(names, places, directions, strict=True):
        ha = "left" if across > 0.3 else "right" if across < -0.3 else "center"
        va = "bottom" if up > 0.5 else "top" if up < -0.5 else "center"
        ax.text(x, y, name, ha=ha, va=va, path_effects=halo, zorder=4, **style)
