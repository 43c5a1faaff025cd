"""Colours, axes and label handling that all plots share."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.modes.results import Mode
from pymc_graphs.stats.individuals import varies_by_individual
from pymc_graphs.stats.trace import SAMPLE_DIMS, GraphTrace, key_of

# Okabe and Ito's colours, which stay distinct under colour blindness.
POSITIVE, NEGATIVE, NEUTRAL = "#0072B2", "#D55E00", "#999999"
_LONGEST_LABEL = 24


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    # Imported late so that importing the package chooses no backend.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def legend_above(ax: Axes, columns: int, **kwargs: Any) -> None:
    ax.legend(
        ncols=columns, frameon=False, fontsize=8, loc="lower right", bbox_to_anchor=(1, 1), **kwargs
    )


def short(label: Hashable, longest: int = _LONGEST_LABEL) -> str:
    """Return a label as text, without its middle if it is long."""
    text = " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"


@cache
def _characters(path: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(path).get_charmap())


def text_style(labels: Iterable[str]) -> dict[str, Any]:
    """Return text properties that keep ``$`` literal and add installed fonts for other scripts."""
    families = list(rcParams["font.family"])
    missing = {ord(character) for label in labels for character in label if character.isprintable()}
    missing -= _characters(font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if not missing:
            break
        usable = font.style == "normal" and not font.name.startswith("Last Resort")
        if usable and missing & _characters(font.fname):
            missing -= _characters(font.fname)
            families.append(font.name)
    return {"parse_math": False, "usetex": False, "fontfamily": families}


# One panel for each graph of a batch.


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


def first_individuals(idata: Trace, var_name: str | None, ax: Panels | None) -> Trace:
    """Return the trace with no more subjects than a figure can show, unless there are axes."""
    if ax is not None or var_name is None or isinstance(idata, Mode | GraphTrace):
        return idata
    draws = get_group(idata, "posterior").get(var_name)
    if draws is None or not varies_by_individual(idata, var_name):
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
