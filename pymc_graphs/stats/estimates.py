"""Estimates and predictions from the matrix's draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs import _record
from pymc_graphs._checks import check_fraction
from pymc_graphs._compat import get_group
from pymc_graphs._tables import read_cells
from pymc_graphs.distributions.labels import align
from pymc_graphs.kernels.jit import Array
from pymc_graphs.kernels.linalg import inverse
from pymc_graphs.kernels.missing import find_patterns, impute
from pymc_graphs.stats.diagnostics import mean_and_interval
from pymc_graphs.stats.trace import GraphTrace


def stein_estimate(idata: Any, var_name: str | None = None) -> xr.DataArray:
    """Return the Bayes estimate of the covariance matrix under Stein's loss.

    It is the inverse of the precision's posterior mean: equation (6) of Wang (2012). For a copula
    each draw is first brought to unit variances.

    Parameters
    ----------
    idata
        The result of sampling, with a precision or a covariance prior.
    var_name : str, optional
        Needed only where the trace holds several matrices.
    """
    trace = GraphTrace(idata, var_name)
    swept = get_group(idata, "sample_stats").get(_record.entry(trace.name, "mean"))
    count = trace.draws[..., 0, 0].size
    # The mean over all sweeps no longer applies once the user has cut draws away.
    whole = swept is not None and swept.attrs["stored_draws"] == count
    if swept is not None and whole and trace.kind == "precision" and not trace.is_copula:
        mean = swept.to_numpy().reshape(-1, trace.p, trace.p).mean(axis=0)
    else:
        mean = sum(trace.precisions(count), np.zeros((trace.p, trace.p))) / count
    return trace.labelled(inverse(mean), "covariance")


def predict(
    idata: Any,
    data: Any,
    var_name: str | None = None,
    *,
    mean: Any = None,
    interval: float = 0.95,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Predict the cells that a table lacks from those that it has, under a normal likelihood.

    Parameters
    ----------
    idata
        The result of sampling.
    data : table
        New rows. Columns that it leaves out, and NaN cells, are predicted. A table without labels
        must have a column for every node.
    var_name : str, optional
        Needed only where the trace holds several matrices.
    mean : str or array, optional
        The rows' mean: the name of a vector in the posterior, or numbers. It is required unless the
        trace is from `learn_graph`. The matrix must be the rows' precision or covariance as it is.
    interval : float, default 0.95
        Mass of the predictive interval.
    random_seed : int or Generator, default 0

    Returns
    -------
    pandas.DataFrame
        ``row``, ``column``, ``mean``, ``lower`` and ``upper`` for each predicted cell.
    """
    check_fraction("interval", interval)
    trace, table = GraphTrace(idata, var_name), read_cells(data)
    if trace.is_copula or get_group(idata, "posterior").attrs.get("likelihood") == "student_t":
        raise ValueError("predict needs a normal likelihood. Refit with likelihood='normal'.")
    frame = pd.DataFrame(table.values, columns=table.columns)
    if list(table.columns) == list(range(trace.p)) and set(table.columns) != set(trace.labels):
        frame.columns = trace.labels
    if unknown := [label for label in frame.columns if label not in trace.labels]:
        raise ValueError(
            f"data has columns that are not nodes: {unknown[:5]}. Drop or rename them."
        )
    values = frame.reindex(columns=trace.labels).to_numpy()
    missing, rng = np.isnan(values), np.random.default_rng(random_seed)
    if not missing.any():
        raise ValueError("data has nothing to predict. Drop those columns, or set cells to NaN.")

    patterns, most = find_patterns(missing), int(np.clip(2e7 / missing.sum(), 50, 1000))
    centres = _centres(trace, mean)[trace.thinned(most)]
    expected, draws, unit = np.zeros(missing.sum()), [], np.ones(len(values))
    for omega, centre in zip(trace.precisions(most), centres, strict=True):
        rows, omega = np.ascontiguousarray(values - centre), np.array(omega, order="C")
        impute(rng, rows, omega, patterns, 0.0 * unit)
        expected += (rows + centre)[missing] / len(centres)
        for _ in range(-(-2 * most // len(centres))):
            impute(rng, rows, omega, patterns, unit)
            draws.append((rows + centre)[missing])
    _, lower, upper = mean_and_interval(np.array(draws), interval)
    i, j = np.nonzero(missing)
    columns = {"row": list(table.index[i]), "column": trace.labels[j]}
    return pd.DataFrame(columns | {"mean": expected, "lower": lower, "upper": upper})


def _centres(trace: GraphTrace, mean: Any) -> Array:
    """Return the rows' mean as (chain, draw, node)."""
    posterior = get_group(trace.idata, "posterior")
    if mean is None:
        if "prior" not in posterior.attrs:
            raise ValueError(
                "Pass mean: the name of the model's mean vector, or its value, such as 0."
            )
        values = trace.parameter("centre")
    elif isinstance(mean, str):
        if mean not in posterior:
            raise ValueError(f"mean must name a variable of the posterior; got {mean!r}.")
        values = trace.with_sample_dims(posterior[mean]).to_numpy()
        values = values if values.ndim > 2 else values[..., None]
    else:
        values = np.asarray(align("mean", mean, list(trace.labels)), dtype=float)
        values = np.atleast_1d(values)[None, None]
    if values.ndim != 3 or values.shape[-1] not in (1, trace.p):
        raise ValueError(f"mean must be a scalar or a vector of length {trace.p}.")
    return np.broadcast_to(values, trace.draws.shape[:3])
