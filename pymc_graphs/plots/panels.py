"""One panel for each graph of a batch."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.modes.results import Mode
from pymc_graphs.plots.style import short, text_style
from pymc_graphs.stats.batches import key_of
from pymc_graphs.stats.members import varies_by_member
from pymc_graphs.stats.trace import SAMPLE_DIMS, GraphTrace

T = TypeVar("T")
# The axes of one graph, or one for each graph of a batch.
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
_MOST_ACROSS, _LONGEST_TITLE, _MOST_MEMBERS = 3, 40, 12


def panels(
    items: Mapping[Hashable, T],
    draw: Callable[[T, Axes], Axes],
    ax: Panels | None,
    size: tuple[float, float],
    dims: Sequence[Hashable] = (),
) -> np.ndarray:
    """Draw each item in its own titled axes, of about ``size`` inches, and return those.

    The keys are labels on ``dims``, if those are known.
    """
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
        title = panel_title(key, dims)
        panel.set_title(title, loc="left", **text_style([title]))
    return grid


def panel_title(key: Hashable, dims: Sequence[Hashable]) -> str:
    """A bare number says nothing by itself, so it follows the name of its dimension."""
    labels = list(key) if isinstance(key, tuple) else [key]
    if len(dims) == len(labels):
        pairs = zip(dims, labels, strict=True)
        labels = [label if isinstance(label, str) else f"{dim} {label}" for dim, label in pairs]
    return short(labels[0], _LONGEST_TITLE) if len(labels) == 1 else ", ".join(map(short, labels))


def first_members(idata: Trace, var_name: str | None, ax: Panels | None) -> Trace:
    """Return the trace with no more subjects than a figure can show, unless there are axes."""
    if ax is not None or var_name is None or isinstance(idata, Mode | GraphTrace):
        return idata
    draws = get_group(idata, "posterior").get(var_name)
    if draws is None or not varies_by_member(idata, var_name):
        return idata
    *leading, _, _ = (dim for dim in draws.dims if dim not in SAMPLE_DIMS)
    if (count := math.prod(draws.sizes[dim] for dim in leading)) <= _MOST_MEMBERS:
        return idata
    dim, labels = leading[0], draws.get_index(leading[0]).tolist()
    kept = labels[: max(1, _MOST_MEMBERS * len(labels) // count)]
    warnings.warn(
        f"{var_name!r} has {len(labels)} entries along {dim!r}, and only the first {len(kept)} are "
        f"drawn. To choose others, pass idata.sel(**{{{dim!r}: {labels[-2:]}}}).",
        stacklevel=3,
    )
    return idata.sel(**{str(dim): kept})


def each_panel(
    traces: list[GraphTrace],
    draw: Callable[[GraphTrace, Axes | None], Axes],
    ax: Panels | None,
    size: tuple[float, float],
) -> Panels:
    """Draw one graph and return its axes, or a batch and return an array of them."""
    if traces[0].where:
        return panels(
            {key_of(trace): trace for trace in traces}, draw, ax, size, list(traces[0].where)
        )
    return draw(traces[0], cast(Axes | None, ax))
