"""The nodes of a network: their marks, names and rings."""

from collections.abc import Hashable
from itertools import count
from typing import Any, NamedTuple
from unicodedata import east_asian_width

import numpy as np
import pandas as pd
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PatchCollection, PathCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Wedge
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, AffineDeltaTransform

from pymc_graphs.kernels.arrays import Array
from pymc_graphs.plots.style import short, text_style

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
