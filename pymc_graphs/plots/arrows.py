"""The edges of a directed graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from pymc_graphs.kernels.numerics.jit import Array


def draw_arrows(
    ax: Axes,
    nodes: Array,
    ends: Sequence[tuple[Any, Any]],
    colours: Sequence[Any],
    widths: Array,
    styles: Sequence[Any],
) -> None:
    """Draw bent arrows, so that both directions of a pair show, and a ring for each loop."""
    centre = nodes.mean(axis=0)
    radius = (np.ptp(nodes, axis=0).max() or 1.0) * min(0.04, 0.15 / np.sqrt(len(nodes)))
    for (start, end), colour, width, style in zip(ends, colours, widths, styles, strict=True):
        if np.array_equal(start, end):
            # Names lie outside a circle of nodes, so loops go inside.
            angle = np.arctan2(*(centre - start)[::-1])
            middle = start + radius * np.array([np.cos(angle), np.sin(angle)])
            ax.add_patch(Circle(middle, radius, fill=False, ec=colour, lw=width, ls=style))
            continue
        bend = {"connectionstyle": "arc3,rad=0.15", "shrinkA": 7, "shrinkB": 7, "color": colour}
        # A dashed head would be ragged, so the shaft is drawn apart from it.
        shaft = bend | {"shrinkB": 12 + 2 * width}
        ax.add_patch(FancyArrowPatch(start, end, arrowstyle="-", lw=width, ls=style, **shaft))
        size = 16 + 4 * width
        ax.add_patch(
            FancyArrowPatch(start, end, arrowstyle="-|>", lw=0, mutation_scale=size, **bend)
        )
