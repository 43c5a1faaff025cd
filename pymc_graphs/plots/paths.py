"""Plots of modes over a grid of spike widths."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from pymc_graphs.modes.results import Mode, ModePath
from pymc_graphs.plots.style import NEGATIVE, NEUTRAL, POSITIVE, axes, legend_above
from pymc_graphs.stats.trace import ModeTrace

_MOST_SPIKE_LINES = 2000
# Each criterion's column of the summary, that of its standard error, and its label.
_CRITERIA = {
    "graph": (
        "graph_score",
        "graph_standard_error",
        "log likelihood of a held-out row, graph alone",
    ),
    "cv": ("score", "standard_error", "log likelihood of a held-out row"),
    "bic": ("bic", None, "BIC"),
}


def _path_axes(result: Mode | ModePath, ax: Axes | None) -> tuple[ModePath, Axes]:
    path = result.path if isinstance(result, Mode) else result
    if not isinstance(path, ModePath):
        raise TypeError("Pass the result of ecm_path or ecm_cv.")
    ax = axes(ax, 6.0, 4.0)
    ax.set(xscale="log", xlabel="spike width $v_0$")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(result, Mode):
        ax.axvline(result.v0, color=NEGATIVE, ls="--", lw=1)
    return path, ax


def plot_path(result: Mode | ModePath, *, ax: Axes | None = None) -> Axes:
    """Draw each partial correlation against ``v0``, like figure 1 of Li and McCormick (2019).

    Parameters
    ----------
    result
        From `ecm_path`; or from `ecm_cv`, whose choice is then marked.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    ecm_path : The modes behind it.
    plot_validation : How well each one predicts.

    References
    ----------
    Li, Z. R. and McCormick, T. H. (2019). An expectation conditional maximization approach for
    Gaussian graphical models. *Journal of Computational and Graphical Statistics* 28.
    """
    path, ax = _path_axes(result, ax)
    traces = [ModeTrace(mode) for mode in path.modes]
    pairs = np.arange(len(traces[0].rows))
    strength = np.array([trace.strength(pairs)[0, 0] for trace in traces])
    included = np.array([trace.inclusion(pairs)[0, 0] > 0.5 for trace in traces])
    never = np.flatnonzero(~included.any(axis=0))
    largest = never[np.argsort(-np.abs(strength[:, never]).max(axis=0))[:_MOST_SPIKE_LINES]]
    shown = np.concatenate([largest, np.flatnonzero(included.any(axis=0))])
    points = np.stack(
        np.broadcast_arrays(path.summary.index.to_numpy()[:, None], strength[:, shown]), -1
    )
    segments = np.stack([points[:-1], points[1:]], axis=2)
    edge = included[:-1, shown] & included[1:, shown]
    for chosen, colour, width in ((~edge, NEUTRAL, 0.4), (edge, POSITIVE, 0.9)):
        ax.add_collection(
            LineCollection(list(segments[chosen]), colors=colour, linewidths=width, alpha=0.7)
        )
    ax.scatter(
        points[included[:, shown], 0], points[included[:, shown], 1], s=4, color=POSITIVE, zorder=3
    )
    ax.autoscale_view()
    ax.set_ylabel("partial correlation")
    keys = [
        Line2D([], [], color=POSITIVE, label="edge"),
        Line2D([], [], color=NEUTRAL, label="no edge"),
    ]
    legend_above(ax, 2, handles=keys)
    return ax


def plot_validation(result: Mode | ModePath, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion that `ecm_cv` chose by against ``v0``, or the BIC of `ecm_path`.

    Parameters
    ----------
    result
        From `ecm_cv` or `ecm_path`.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    ecm_cv : The criteria.
    plot_path : The modes themselves.
    """
    path, ax = _path_axes(result, ax)
    table = path.summary
    name, error, label = _CRITERIA[path.criterion or ("cv" if "score" in table else "bic")]
    ax.errorbar(table.index, table[name], table.get(error), marker="o", ms=4, color=POSITIVE)
    ax.set_ylabel(label)
    return ax
