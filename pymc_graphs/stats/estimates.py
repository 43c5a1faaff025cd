"""Estimates and predictions from the matrix's draws."""

import math
import warnings
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_graphs.backend.aliases import Seed, TableLike, Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.latent.missing import find_patterns, impute
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.stats.batches import each_array, each_table
from pymc_graphs.stats.diagnostics import mean_and_interval
from pymc_graphs.stats.trace import GraphTrace, sampled_traces
from pymc_graphs.tables.checks import check_fraction
from pymc_graphs.tables.labels import align, positions
from pymc_graphs.tables.reading import Table, read_cells

# The name of a variable of the posterior, or numbers; None for what the trace records.
NameOrValue: TypeAlias = str | ArrayLike | None


def partial_correlations(idata: Trace, var_name: str | None = None) -> xr.DataArray:
    """Return the draws of the partial correlations, with the matrix's dimensions.

    The diagonal is 1. A covariance matrix is inverted first.

    Parameters
    ----------
    idata
        The result of sampling.
    var_name : str, optional
        Needed only where the trace holds several matrices.

    See Also
    --------
    edge_summary : Their means and intervals.

    Examples
    --------
    >>> rho = pg.partial_correlations(idata)  # doctest: +SKIP
    >>> (rho.sel(node="PKA", node_="PKC") > 0.1).mean()  # doctest: +SKIP
    """
    trace = sampled_traces(idata, var_name)[0]
    trace.require_matrix()
    draws = trace.with_sample_dims(get_group(idata, "posterior")[trace.name])
    omega = draws.to_numpy() if trace.kind == "precision" else np.linalg.inv(draws.to_numpy())
    root = np.sqrt(omega.diagonal(axis1=-2, axis2=-1))
    values = 0.0 - omega / (root[..., :, None] * root[..., None, :])
    values[..., np.arange(trace.p), np.arange(trace.p)] = 1.0
    return draws.copy(data=values).rename("partial_correlation")


def stein_estimate(
    idata: Trace, var_name: str | None = None, *, nu: NameOrValue = None
) -> xr.DataArray:
    """Return the Bayes estimate of the covariance matrix under Stein's loss.

    It is the inverse of the precision's posterior mean: equation (6) of Wang (2012). For a copula
    each draw is first brought to unit variances. For Student t rows the covariance is
    ``nu / (nu - 2)`` times the scale matrix.

    Parameters
    ----------
    idata
        The result of sampling, with a precision or a covariance prior.
    var_name : str, optional
        Needed only where the trace holds several matrices.
    nu : str or float, optional
        As for `predict`.

    See Also
    --------
    predict : Some columns from the others.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.
    """
    return each_array(sampled_traces(idata, var_name), lambda trace: _stein_estimate(trace, nu))


def _stein_estimate(trace: GraphTrace, nu: NameOrValue) -> xr.DataArray:
    trace.require_matrix()
    factors = np.maximum(1.0 - 2.0 / _degrees_of_freedom(trace, nu).ravel(), 0.0)
    if np.mean(factors == 0) > 0.5:
        raise ValueError(
            "The rows are Student t with nu of 2 or less, so they have no covariance. For their "
            "scale matrix, pass nu=np.inf."
        )
    swept = trace.statistic(trace.name, "mean")
    count = trace.n_draws
    plain = trace.kind == "precision" and not trace.is_copula and np.ptp(factors) == 0
    # The mean over all sweeps no longer applies once the user has cut draws away.
    if swept is not None and swept.attrs["stored_draws"] == count and plain:
        mean = factors[0] * swept.to_numpy().reshape(-1, trace.p, trace.p).mean(axis=0)
    else:
        terms = map(np.multiply, factors, trace.precisions(count))
        mean = sum(terms, np.zeros((trace.p, trace.p))) / count
    return trace.labelled(inverse(mean), "covariance")


def predict(
    idata: Trace,
    data: TableLike,
    var_name: str | None = None,
    *,
    mean: NameOrValue = None,
    nu: NameOrValue = None,
    interval: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Predict the cells that a table lacks from those that it has, for normal or Student t rows.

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
        trace is from `learn_graph`, and all rows of a group have one mean. The matrix must be the
        rows' precision or covariance as it is.
    nu : str or float, optional
        The rows' degrees of freedom: the name of a scalar in the posterior, or a number;
        ``np.inf`` for normal rows. The Gibbs steps record it, so it is needed only where a warning
        asks for it.
    interval : float, default 0.95
        Mass of the predictive interval.
    random_seed : int or Generator, default 0

    Returns
    -------
    pandas.DataFrame
        ``row``, ``column``, ``mean``, ``lower`` and ``upper`` for each predicted cell. A batch
        predicts every row under each of its matrices, and a first column says which.

    See Also
    --------
    stein_estimate : The covariance matrix.
    ecm : Imputes without intervals.
    """
    check_fraction("interval", interval)
    traces = sampled_traces(idata, var_name)
    table = read_cells(data)
    return each_table(traces, lambda trace: _predict(trace, table, mean, nu, interval, random_seed))


def _predict(
    trace: GraphTrace,
    table: Table,
    mean: NameOrValue,
    nu: NameOrValue,
    interval: float,
    random_seed: Seed,
) -> pd.DataFrame:
    if trace.is_copula:
        raise ValueError(
            "predict needs a normal or Student t likelihood. Refit with likelihood='normal'."
        )
    frame = pd.DataFrame(table.values, columns=table.columns)
    if list(table.columns) == list(range(trace.p)) and set(table.columns) != set(trace.labels):
        frame.columns = trace.labels
    if unknown := [label for label in frame.columns if label not in trace.labels]:
        raise ValueError(
            f"data has columns that are not nodes: {unknown[:5]}. Drop or rename them."
        )
    values = frame.reindex(columns=trace.labels).to_numpy()
    missing = np.isnan(values)
    if not missing.any():
        raise ValueError("data has nothing to predict. Drop those columns, or set cells to NaN.")

    rng = np.random.default_rng(random_seed)
    patterns = find_patterns(missing)
    seen = np.sum(~missing, axis=1)
    most = int(np.clip(2e7 / missing.sum(), 50, 1000))
    centres = _centres(trace, mean)[trace.thinned(most)]
    dfs = _degrees_of_freedom(trace, nu)[trace.thinned(most)]
    unit = np.ones(len(values))
    expected, draws = np.zeros(missing.sum()), []
    for omega, centre, df in zip(trace.precisions(most), centres, dfs, strict=True):
        rows = np.ascontiguousarray(values - centre)
        omega = np.array(omega, order="C")
        impute(rng, rows, omega, patterns, 0.0 * unit)
        expected += (rows + centre)[missing] / len(centres)
        # With its gaps at their conditional means, a row has the distance of its observed cells.
        distances = ((rows @ omega) * rows).sum(axis=1)
        for _ in range(math.ceil(2 * most / len(centres))):
            spread = unit if df == np.inf else np.sqrt((df + distances) / rng.chisquare(df + seen))
            impute(rng, rows, omega, patterns, spread)
            draws.append((rows + centre)[missing])
    _, lower, upper = mean_and_interval(np.array(draws), interval)
    i, j = np.nonzero(missing)
    columns = {"row": list(table.index[i]), "column": trace.labels[j]}
    return pd.DataFrame(columns | {"mean": expected, "lower": lower, "upper": upper})


def _degrees_of_freedom(trace: GraphTrace, nu: NameOrValue) -> Array:
    """Return the rows' Student t ``nu`` as (chain, draw); infinity for normal rows."""
    posterior = get_group(trace.idata, "posterior")
    recorded = trace.statistic(trace.name, "nu")
    is_unknown = recorded is None or bool(recorded.isnull().any())
    if nu is None and is_unknown and "likelihood" in posterior.attrs:  # from learn_graph
        nu = "nu" if posterior.attrs["likelihood"] == "student_t" else np.inf
    if nu is None:
        nu = np.inf if trace.is_copula else recorded
        if nu is None or np.any(np.isnan(nu)):
            warnings.warn(
                "The trace does not show that the rows are normal or Student t with "
                f"{trace.name!r} as it is, unscaled. They are taken to be normal. Pass nu=np.inf "
                "to confirm that, or for Student t rows their nu, as a number or a name.",
                stacklevel=1,
            )
            nu = np.inf
    elif isinstance(nu, str):
        if nu not in posterior:
            raise ValueError(f"nu must name a variable of the posterior; got {nu!r}.")
        nu = trace.part_of(posterior[nu])
    values = trace.with_sample_dims(nu).to_numpy() if isinstance(nu, xr.DataArray) else np.array(nu)
    if values.ndim not in (0, 2) or not np.all(values > 0):
        raise ValueError("nu must be one positive number for all rows, or np.inf.")
    return np.broadcast_to(values.astype(float), trace.draws.shape[:2])


def _centres(trace: GraphTrace, mean: NameOrValue) -> Array:
    """Return the rows' mean as (chain, draw, node)."""
    posterior = get_group(trace.idata, "posterior")
    if mean is None:
        key = trace_format.entry(trace.name, "centre")
        if key not in posterior and key not in get_group(trace.idata, "constant_data"):
            raise ValueError(
                "Pass mean: the name of the model's mean vector, or its value, such as 0. It must "
                "hold all else that the model knows of these rows: their covariates, their "
                "subject's mean and their lags."
            )
        values = trace.parameter("centre")
    elif isinstance(mean, str):
        if mean not in posterior:
            raise ValueError(f"mean must name a variable of the posterior; got {mean!r}.")
        draws = trace.with_sample_dims(trace.part_of(posterior[mean]))
        values = draws.to_numpy() if draws.ndim > 2 else draws.to_numpy()[..., None]
        if draws.ndim == 3:
            labels = draws.get_index(draws.dims[2])
            if set(labels) == set(trace.labels):
                values = values[..., positions("mean", labels, list(trace.labels))]
    else:
        if isinstance(mean, xr.DataArray):
            mean = trace.part_of(mean)
        values = np.asarray(align("mean", mean, list(trace.labels)), dtype=float)
        values = np.atleast_1d(values)[None, None]
    if values.ndim != 3 or values.shape[-1] not in (1, trace.p):
        raise ValueError(f"mean must be a scalar or a vector of length {trace.p}.")
    return np.broadcast_to(values, trace.draws.shape[:3])
