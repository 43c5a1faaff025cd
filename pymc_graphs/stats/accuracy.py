"""The Monte Carlo error of a whole run, which decides how long `pymc_graphs.sample` goes on."""

import numpy as np
import xarray as xr

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.stats.diagnostics import monte_carlo_error

_UNCERTAIN, _BLOCK = (0.1, 0.9), 2**22


def _inclusions(idata: Trace) -> list[xr.DataArray]:
    statistics = get_group(idata, "sample_stats").data_vars
    suffix = trace_format.entry("", "inclusion")
    return [values for name, values in statistics.items() if str(name).endswith(suffix)]


def expected_edges(idata: Trace) -> float:
    """Return the posterior mean of the number of edges, in all graphs together."""
    return sum(float(draws.to_numpy().mean(axis=(0, 1)).sum()) for draws in _inclusions(idata))


def edge_error(idata: Trace) -> float:
    """Return the root mean square error of the uncertain edges, in the graph where it is largest.

    It is the larger of two estimates: from each edge's own error, and from the spread of the
    chains' halves. The second is noisy for one edge, but holds for edges that hardly mix.
    """
    worst = 0.0
    for values in _inclusions(idata):
        if values.sizes["draw"] < 4:
            continue
        draws = values.to_numpy().reshape(*values.shape[:2], -1)
        means = draws.mean(axis=(0, 1), dtype=float)
        edges = np.flatnonzero((means > _UNCERTAIN[0]) & (means < _UNCERTAIN[1]))
        by_edge = by_halves = 0.0
        for block in np.array_split(edges, 1 + len(edges) * draws[..., 0].size // _BLOCK):
            if not len(block):
                continue
            part = draws[..., block].astype(float)
            halves = np.vstack([half.mean(axis=1) for half in np.array_split(part, 2, axis=1)])
            by_edge += np.sum(monte_carlo_error(part) ** 2)
            by_halves += np.sum(halves.var(axis=0, ddof=1)) / len(halves)
        worst = max(worst, np.sqrt(max(by_edge, by_halves) / max(len(edges), 1)))
    return float(worst)
