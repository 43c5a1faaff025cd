"""One panel for each graph of a batch."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pymc_graphs.plots.style import short, text_style
from pymc_graphs.stats.batches import key_of
from pymc_graphs.stats.trace import GraphTrace

T = TypeVar("T")
# The axes of one graph, or one for each graph of a batch.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
_MOST_ACROSS, _LONGEST_TITLE = 3, 40


def panels(
    items: Mapping[Hashable, T],
    draw: Callable[[T, Axes], Axes],
    ax: Panels | None,
    size: tuple[float, float],
) -> np.ndarray:
    """Draw each item in its own titled axes, of about ``size`` inches, and return those."""
    count = len(items)
    if ax is None:
        across = 2 if count == 4 else min(count, _MOST_ACROSS)
        down = math.ceil(count / across)
        figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
        ax = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    grid = np.asarray(ax)
    if grid.size != count:
        raise ValueError(
            f"ax must hold {count} axes, one for each graph of the batch. For one graph, select "
            "it first with idata.sel."
        )
    for panel, (key, item) in zip(grid.ravel(), items.items(), strict=True):
        draw(item, panel)
        title = ", ".join(map(short, key)) if isinstance(key, tuple) else short(key, _LONGEST_TITLE)
        panel.set_title(title, loc="left", **text_style([title]))
    return grid


def each_panel(
    traces: list[GraphTrace],
    draw: Callable[[GraphTrace, Axes | None], Axes],
    ax: Panels | None,
    size: tuple[float, float],
) -> Panels:
    """Draw one graph and return its axes, or a batch and return an array of them."""
    if traces[0].where:
        return panels({key_of(trace): trace for trace in traces}, draw, ax, size)
    return draw(traces[0], cast(Axes | None, ax))
