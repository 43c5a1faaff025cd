"""The plot of the nodes' centrality."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.modes.problem import Groups
from pymc_graphs.plots.panels import panel_title
from pymc_graphs.plots.style import axes, short, text_style
from pymc_graphs.stats.centrality import centrality
from pymc_graphs.stats.members import varies_by_member
from pymc_graphs.tables.checks import check_count

# Okabe and Ito's colours. The markers tell groups apart in grey too.
_COLOURS = ("#333333", "#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#0072B2", "#D55E00")
_MARKERS = "os^Dv<>PX"
_MOST_APART = len(_MARKERS)


def plot_centrality(
    idata: Trace,
    var_name: str | None = None,
    *,
    measure: str = "strength",
    groups: Groups = None,
    count: int = 30,
    interval: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the most central nodes, with intervals. The graphs of a batch lie side by side.

    Of more than nine subjects, each one's mean is a dot.

    Parameters
    ----------
    idata, var_name, measure, groups, interval
        As for `centrality`.
    count : int, default 30
        The most nodes to show.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    centrality : The numbers behind it.
    """
    table: pd.DataFrame = centrality(
        idata, var_name, measure=measure, groups=groups, interval=interval
    )
    leading = list(range(table.index.nlevels - 1))
    means = table["mean"].groupby(level=-1, sort=False).mean()
    nodes = means.sort_values(ascending=False, kind="stable").index[: check_count("count", count)]
    parts, dims = {"": table}, table.index.names[:-1]
    if leading:
        keys = table.index.droplevel(-1)
        parts = {panel_title(k, dims): table[keys == k].droplevel(leading) for k in keys.unique()}
    is_crowd = len(parts) > _MOST_APART and varies_by_member(idata, var_name)
    ax = axes(ax, 6.0, 1.2 + len(nodes) * (0.14 + 0.08 * (3 if is_crowd else len(parts))))
    for i, (name, part) in enumerate(parts.items()):
        rows = part.loc[nodes]
        colour = _COLOURS[i % len(_COLOURS)]
        places = -np.arange(len(nodes)) - 0.7 * ((i + 0.5) / len(parts) - 0.5)
        if is_crowd:
            ax.scatter(rows["mean"], places, 8, _COLOURS[0], alpha=0.4, linewidths=0)
            continue
        ax.hlines(places, rows["lower"], rows["upper"], colors=colour, lw=1.2)
        ax.scatter(rows["mean"], places, 20, colour, marker=_MARKERS[i % len(_MARKERS)], label=name)
    names = [short(node) for node in nodes]
    ax.set_yticks(-np.arange(len(nodes)), names, fontsize=8, **text_style(names))
    shown = f"the mean of each {dims[0]}" if is_crowd else f"with {interval:.0%} interval"
    ax.set_xlabel(f"{measure.replace('_', ' ')}, {shown}")
    ax.spines[["top", "right"]].set_visible(False)
    if leading and not is_crowd:
        legend = ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
        for text in legend.get_texts():
            text.set(**text_style([text.get_text()]))
    return ax
