"""Edge probabilities, and the table of edges."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_graphs.backend.aliases import TableLike, Trace
from pymc_graphs.stats.batches import each_array, each_table
from pymc_graphs.stats.coefficients import CoefficientTrace, names_coefficients
from pymc_graphs.stats.diagnostics import (
    mean_and_interval,
    monte_carlo_error,
    share_within,
    split_r_hat,
)
from pymc_graphs.stats.members import (
    spread_of_edges,
    stretched,
    variance_ratios,
    with_spread_of_coefficients,
    with_wider_coefficients,
)
from pymc_graphs.stats.prior_odds import prior_inclusion
from pymc_graphs.stats.sure_edges import bayes_factors, edge_log_odds
from pymc_graphs.stats.thresholding import unshrunk_strength
from pymc_graphs.stats.trace import GraphTrace, open_traces
from pymc_graphs.tables.checks import check_fraction, check_positive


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
    if isinstance(bayes_factor, bool) or not 1 <= bayes_factor < np.inf:
        raise ValueError(f"bayes_factor must be a number of at least 1; got {bayes_factor!r}.")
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
        factors = table["bayes_factor"]
        codes = np.select(
            [factors.isna(), factors > bayes_factor, factors < 1 / bayes_factor], [-1, 0, 2], 1
        )
        table["evidence"] = pd.Categorical.from_codes(codes, ["for", "inconclusive", "against"])
    return table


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
