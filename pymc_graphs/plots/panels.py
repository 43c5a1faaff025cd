"""One panel for each graph of a batch."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pymc_graphs.plots.style import short, text_style
from pymc_graphs.stats.batches import each_item
from pymc_graphs.stats.trace import GraphTrace

T = TypeVar("T")
_MOST_ACROSS, _LONGEST_TITLE = 3, 40


def panels(
    items: Mapping[Any, T], draw: Callable[[T, Axes], Any], ax: Any, size: tuple[float, float]
) -> np.ndarray:
    """Draw each item in its own titled axes, of about ``size`` inches, and return those."""
    count = len(items)
    if ax is None:
        across = 2 if count == 4 else min(count, _MOST_ACROSS)
        down = -(-count // across)
        figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
        ax = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    if np.size(ax) != count:
        raise ValueError(
            f"ax must hold {count} axes, one for each graph of the batch. For one graph, select "
            "it first with idata.sel."
        )
    for own, (key, item) in zip(np.ravel(ax), items.items(), strict=True):
        draw(item, own)
        title = ", ".join(map(short, key)) if isinstance(key, tuple) else short(key, _LONGEST_TITLE)
        own.set_title(title, loc="left", **text_style([title]))
    return np.asarray(ax)


def each_panel(
    traces: list[GraphTrace],
    draw: Callable[[GraphTrace, Any], Axes],
    ax: Any,
    size: tuple[float, float],
) -> Any:
    """Draw one graph and return its axes, or a batch and return an array of them."""
    found = each_item(traces, lambda trace: trace)
    return panels(found, draw, ax, size) if isinstance(found, dict) else draw(found, ax)
