"""The plot of a network's size over time."""

import xarray as xr
from matplotlib.axes import Axes

from pymc_graphs.plots.style import NEGATIVE, POSITIVE, axes, legend_above


def plot_rolling(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the number of edges of each kind, and of common edges, like figure 5 of Wang (2015).

    Parameters
    ----------
    result
        From `rolling_graphs`.
    ax : matplotlib.axes.Axes, optional

    See Also
    --------
    rolling_graphs : The numbers behind it.

    References
    ----------
    Wang, H. (2015). Scaling it up: stochastic search structure learning in graphical models.
    *Bayesian Analysis* 10.
    """
    ax = axes(ax, 7.5, 3.5)
    ends = result["end"].to_numpy()
    for kind in result["kind"].to_numpy():
        colour, dashes = (POSITIVE, "-") if kind == "precision" else (NEGATIVE, "--")
        counts = result["n_edges"].sel(kind=kind)
        ax.plot(ends, counts, color=colour, ls=dashes, marker=".", label=f"{kind} graph")
    if result.sizes["kind"] > 1:
        ax.plot(ends, result["n_common"], color="#444444", ls=":", label="in both")
    ax.set(xlabel="end of the window", ylabel="edges", ylim=(0, None))
    legend_above(ax, 3)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
