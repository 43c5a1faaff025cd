"""Edge probabilities, and the table of edges."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, hyp2f1

from pymc_graphs.backend.aliases import TableLike, Trace
from pymc_graphs.backend.versions import get_group
from pymc_graphs.distributions import trace_format
from pymc_graphs.kernels.arrays import Array, unit_diagonal
from pymc_graphs.kernels.numerics.linalg import inverse
from pymc_graphs.stats.coefficients import CoefficientTrace, names_coefficients
from pymc_graphs.stats.diagnostics import (
    mean_and_interval,
    monte_carlo_error,
    share_within,
    split_r_hat,
)
from pymc_graphs.stats.individuals import (
    spread_of_edges,
    stretched,
    variance_ratios,
    with_spread_of_coefficients,
    with_wider_coefficients,
)
from pymc_graphs.stats.prior_odds import bayes_factors, edge_log_odds, prior_inclusion
from pymc_graphs.stats.trace import GraphTrace, each_array, each_table, open_traces
from pymc_graphs.tables.checks import check_finite, check_fraction, check_positive
from pymc_graphs.tables.labels import positions
from pymc_graphs.tables.reading import read_cells


def edge_probabilities(idata: Trace, var_name: str | None = None) -> xr.DataArray:
    """Return the posterior probability of each edge, under a spike-and-slab or G-Wishart prior.

    Parameters
    ----------
    idata
        The result of sampling or of `ecm`.
    var_name : str, optional
        Needed where the trace holds several graphs, and for `SpikeSlabCoefficients`.

    Returns
    -------
    xarray.DataArray
        A labelled symmetric p x p matrix with a zero diagonal, behind any leading dimensions.
        For coefficients, the probability of each one's slab, with the variable's own dimensions.

    See Also
    --------
    edge_summary : The same as a table, with errors and sizes.
    plot_inclusion : Draws the matrix.
    """
    if names_coefficients(idata, var_name):
        return CoefficientTrace(idata, str(var_name)).probabilities()
    return each_array(open_traces(idata, var_name), _probabilities)


def _probabilities(trace: GraphTrace) -> xr.DataArray:
    means = [trace.inclusion(pairs).mean(axis=(0, 1)) for pairs in trace.blocks()]
    return trace.labelled(trace.symmetric(np.concatenate(means).clip(0.0, 1.0)), "probability")


def edge_summary(
    idata: Trace,
    var_name: str | None = None,
    *,
    interval: float = 0.95,
    data: TableLike = None,
    bayes_factor: float = 10.0,
    negligible: float | None = None,
) -> pd.DataFrame:
    """Return a table with a row for each pair of nodes, the best supported first.

    Parameters
    ----------
    idata
        The result of sampling or of `ecm`.
    var_name : str, optional
        Needed where the trace holds several graphs, and for `SpikeSlabCoefficients`.
    interval : float, default 0.95
        Mass of the equal-tailed credible interval.
    data : table, optional
        For ``shrinkage``: the rows, less their mean, whose law the matrix gives. Needed only where
        the likelihood has a regression, rescales the matrix, or has several terms.
    bayes_factor : float, default 10
        The factor, or its reciprocal, from which the ``evidence`` counts as conclusive.
    negligible : float, optional
        The size of an edge below which you would not care about it, such as 0.05 for a partial
        correlation. Adds ``probability_negligible``, that the edge is smaller than this or absent.

    Returns
    -------
    pandas.DataFrame
        ``source``, ``target``
            The two nodes. For a batch, a column for each leading dimension comes first.
        ``probability``, ``mcse``, ``r_hat``, ``bayes_factor``
            For priors with indicators: the edge's posterior probability, with its Monte Carlo error
            and R-hat; and its posterior odds over the odds that the prior implies, with any random
            hyperparameter at its posterior mean. The R-hat is the plain split one, and not ArviZ's
            rank-normalised one. Where the probability rounds to 1, the factor comes from a normal
            approximation of the edge's posterior, and only its order of magnitude counts.
        ``evidence``
            The last column wherever there is a Bayes factor: ``"for"``, ``"against"`` or
            ``"inconclusive"``. It is missing where the prior forces or forbids the edge.
        ``partial_correlation``, ``lower``, ``upper``
            Posterior mean and interval. For a covariance graph the first is ``correlation``. For
            coefficients it is ``coefficient``, and ``source`` and ``target`` are row and column.
            Where people differ in an edge or a lag more than the model allows, its interval is
            widened to match.
        ``excludes_zero``, ``shrinkage``, ``r_hat``
            For the lassos and the horseshoe: whether the interval excludes 0; the mean as a share
            of its value without shrinkage (Wang 2012, section 2.3), which is no probability; and
            the R-hat of the (partial) correlation. A subject's or a group's own edges and lags
            have the first and the last.
        ``subject_sd``
            Where subjects or studies vary about this network: the standard deviation of the edge
            among them. Sort by it for the edges in which they differ most.

    See Also
    --------
    select_graph : One graph from this table.
    plot_edge_intervals : Draws its first rows.

    References
    ----------
    Wang, H. (2012). Bayesian graphical lasso models and efficient posterior computation. *Bayesian
    Analysis* 7.
    """
    check_bayes_factor(bayes_factor)
    if negligible is not None:
        check_positive("negligible", negligible)
    if names_coefficients(idata, var_name):
        table = CoefficientTrace(idata, str(var_name)).summary(interval, negligible)
        table = with_wider_coefficients(idata, str(var_name), table, interval)
        table = with_spread_of_coefficients(idata, str(var_name), table)
    else:
        table = each_table(
            traces_for(idata, var_name, data),
            lambda trace: _summary(trace, interval, data, negligible),
        )
    if "bayes_factor" in table:
        table["evidence"] = verdicts(table["bayes_factor"].to_numpy(), bayes_factor)
    return table


def check_bayes_factor(bayes_factor: float) -> None:
    if isinstance(bayes_factor, bool) or not 1 <= bayes_factor < np.inf:
        raise ValueError(f"bayes_factor must be a number of at least 1; got {bayes_factor!r}.")


def verdicts(factors: Array, threshold: float) -> pd.Categorical:
    cases = [np.isnan(factors), factors > threshold, factors < 1 / threshold]
    return pd.Categorical.from_codes(
        np.select(cases, [-1, 0, 2], 1), ["for", "inconclusive", "against"]
    )


def traces_for(idata: Trace, var_name: str | None, data: TableLike) -> list[GraphTrace]:
    traces = open_traces(idata, var_name)
    if data is not None and len(traces) > 1:
        raise ValueError(
            "data holds the rows of one matrix, but this is a batch. Select one first, as in "
            f"idata.sel(**{traces[0].where})."
        )
    return traces


def _summary(
    trace: GraphTrace, interval: float, data: TableLike, negligible: float | None
) -> pd.DataFrame:
    table = pair_table(trace, interval, data)
    if trace.has_indicators and not trace.is_mode:
        log_odds = edge_log_odds(trace, table["probability"].to_numpy())
        table.insert(5, "bayes_factor", bayes_factors(log_odds, prior_inclusion(trace)))
    if negligible is not None:
        if trace.is_mode:
            raise ValueError("negligible needs draws, and a mode has none. Use learn_graph.")
        shares = [share_within(trace.strength(pairs), negligible) for pairs in trace.blocks()]
        table["probability_negligible"] = np.concatenate(shares)
    if (spreads := spread_of_edges(trace)) is not None:
        table["subject_sd"] = spreads
    return best_first(table)


def pair_table(trace: GraphTrace, interval: float, data: TableLike) -> pd.DataFrame:
    check_fraction("interval", interval)
    parts, ratios = [], variance_ratios(trace)
    for pairs in trace.blocks():
        columns = trace.ends(pairs)
        if trace.has_indicators:
            draws = trace.inclusion(pairs)
            columns["probability"] = draws.mean(axis=(0, 1)).clip(0.0, 1.0)
            columns["mcse"], columns["r_hat"] = monte_carlo_error(draws), split_r_hat(draws)
        if trace.kind != "graph":
            draws = trace.strength(pairs)
            mean, lower, upper = mean_and_interval(draws, interval)
            if ratios is not None:
                wider = stretched(draws, ratios[pairs]).clip(-1.0, 1.0)
                _, lower, upper = mean_and_interval(wider, interval)
            columns |= {trace.strength_name: mean, "lower": lower, "upper": upper}
        if not trace.has_indicators:
            columns |= {"excludes_zero": (lower > 0) | (upper < 0), "r_hat": split_r_hat(draws)}
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True)
    if trace.is_mode:
        return table.drop(columns=["mcse", "r_hat", "lower", "upper"])
    if not trace.has_indicators and (reference := unshrunk_strength(trace, data)) is not None:
        table.insert(6, "shrinkage", table[trace.strength_name] / reference)
    return table


def best_first(table: pd.DataFrame) -> pd.DataFrame:
    names = [
        name
        for name in ("partial_correlation", "correlation", "coefficient", "probability")
        if name in table
    ]
    order = np.lexsort([-table[name].abs().round(6) for name in names])
    return table.iloc[order].reset_index(drop=True)


# The reference for the thresholding rule of Wang (2012), section 2.3.
#
# The rule divides a posterior mean (partial) correlation by its mean under the conjugate prior
# ``W(3, I)``, which shrinks no edge, and keeps the edge if more than half of it is left.


def unshrunk_strength(trace: GraphTrace, data: TableLike) -> Array | None:
    """Return each pair's mean under the reference; None if the trace does not tell the data."""
    if trace.is_varying:
        return None
    statistics = _observed_statistics(trace) if data is None else _given_statistics(trace, data)
    if statistics is None:
        return None
    n, scatter = statistics
    rate = scatter + np.diag(trace.parameter("scale").mean(axis=(0, 1)) ** 2)
    # A pair's block of omega is Wishart, and so is the inverse of its block of sigma.
    if trace.kind == "precision":
        matrix, df, sign = inverse(rate), n + trace.p + 2.0, -1.0
    else:
        matrix, df, sign = rate, n + 4.0, 1.0
    rho = unit_diagonal(matrix)[trace.rows, trace.columns]
    factor = 2.0 / df * np.exp(2.0 * (gammaln((df + 1) / 2) - gammaln(df / 2)))
    # The mean of a sample correlation. Beyond df = 150 two terms of the series are within 1e-4.
    series = hyp2f1(0.5, 0.5, df / 2 + 1, rho**2) if df < 150 else 1.0 + rho**2 / (2 * df + 4)
    return sign * rho * factor * series


def _given_statistics(trace: GraphTrace, data: TableLike) -> tuple[float, Array]:
    table = read_cells(data)
    if len(table.columns) != trace.p:
        raise ValueError(f"data must have {trace.p} columns; its shape is {table.values.shape}.")
    labels, numbers = list(trace.labels), list(range(trace.p))
    if labels == numbers and set(table.columns) != set(labels):
        # Where the model gave its nodes no names, PyMC read the table by position too.
        rows = table.values
    else:
        columns = pd.RangeIndex(trace.p) if list(table.columns) == numbers else table.columns
        rows = table.values[:, positions("data", columns, labels)]
    check_finite("data", rows)
    return len(rows), rows.T @ rows


def _candidates(trace: GraphTrace) -> Iterator[tuple[float, Array]]:
    groups = get_group(trace.idata, "constant_data"), get_group(trace.idata, "posterior")
    for name, observed in get_group(trace.idata, "observed_data").data_vars.items():
        key = trace_format.entry(str(name), "n")
        counts = [float(group[key].mean()) for group in groups if key in group]
        if trace.is_copula or observed.ndim < 2 or observed.shape[-1] != trace.p:
            continue
        if counts and observed.ndim > 2:  # several studies
            continue
        rows = observed.to_numpy().reshape(-1, trace.p)
        if counts:
            yield counts[0], rows
        else:
            yield len(rows), rows.T @ rows
            rows = rows - rows.mean(axis=0)
            yield len(rows) - 1, rows.T @ rows


def _observed_statistics(trace: GraphTrace) -> tuple[float, Array] | None:
    """Return the observed table's ``(n, S)``, raw or centred, if the posterior came from it.

    A trace does not say what mean or rescaling the likelihood applied. But the log posterior's
    gradient has mean zero, which ties the diagonal of the right ``S`` to the draws.
    """
    precisions = list(trace.precisions(int(np.clip(2e9 / trace.p**3, 20, 400))))
    lam = trace.parameter("lam").mean()
    scale = trace.parameter("scale").mean(axis=(0, 1))
    best, least = None, np.inf
    for n, scatter in _candidates(trace):
        if trace.kind == "precision":
            left = np.array([n * inverse(omega).diagonal() for omega in precisions])
            right = np.broadcast_to(scatter.diagonal() + lam * scale**2, left.shape)
        else:
            left = np.array([((omega @ scatter) * omega).sum(axis=1) for omega in precisions])
            right = np.array([n * omega.diagonal() + lam / scale**2 for omega in precisions])
        gaps = (left - right) / right.mean(axis=0)
        gap = np.abs(gaps.mean(axis=0)).mean()
        if gap < min(least, 0.02 + 3.0 * gaps.std(axis=0).mean() / np.sqrt(len(gaps))):
            best, least = (n, scatter), gap
    return best
