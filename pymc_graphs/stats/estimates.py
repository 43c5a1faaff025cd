"""Estimates from the matrix's draws."""

import warnings
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_graphs.backend.aliases import Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.kernels.arrays import Array
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.stats.batches import each_array
from pymc_graphs.stats.trace import GraphTrace, sampled_traces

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
    factors = np.maximum(1.0 - 2.0 / degrees_of_freedom(trace, nu).ravel(), 0.0)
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


def degrees_of_freedom(trace: GraphTrace, nu: NameOrValue) -> Array:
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
