"""Estimates and predictions from the matrix's draws."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_graphs.kernels.linalg import inverse
from pymc_graphs.stats.trace import GraphTrace


def stein_estimate(idata: Any, var_name: str | None = None) -> xr.DataArray:
    """Return the Bayes estimate of the covariance matrix under Stein's loss.

    It is the inverse of the precision's posterior mean: equation (6) of Wang (2012).

    Parameters
    ----------
    idata
        The result of sampling, with a precision or a covariance prior.
    var_name : str, optional
        Needed only where the trace holds several matrices.
    """
    trace = GraphTrace(idata, var_name)
    count = trace.draws[..., 0, 0].size
    total = sum(trace.precisions(count), np.zeros((trace.p, trace.p)))
    return trace.labelled(inverse(total / count), "covariance")
